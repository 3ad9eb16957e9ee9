"""The questions that a plain function asks of distributions: `cdf`, `quantile` and `integrate`.

An estimated CDF is a step function, so finite differences of these would be 0 or huge. Their
derivatives are known, though. While a function is being differentiated, its questions are recorded
on a tape. In later runs each gets its recorded answer, moved as that of a smooth law would be by
any change in the masses or in the question's own argument. With f the density, and q = Q(τ):

    dF(y) = (change of mass up to y) + f(y)·dy
    dQ(τ) = (dτ − change of mass up to q) / f(q)
    d∫φ dF = Σ φ·d(mass) + Σ dφ·mass + Σ (φ(c−) − φ(c+))·f(c)·dc,   over the jumps c of φ

These are the usual Hadamard derivatives (van der Vaart 1998, chapters 20 and 21).
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core.arrays import NEAR, FloatArray, IntArray
from km2s.core.distribution import ANSWERED_BY, Distribution
from km2s.core.engine.numerical.thresholds import Thresholds
from km2s.core.slopes import at_or_above, density, sparsity

Function: TypeAlias = Callable[[FloatArray], FloatArray]

# Each answer that is moved by itself costs two runs. With more than this many in one question, it
# is cheaper to count the question as a reading of the masses.
_MANY_ANSWERS = 256


@frozen(eq=False, slots=False)
class _Points:
    """Some `times` in a recorded distribution, with the number of its atoms up to each.

    `quantiles` are the times at which the function has asked for one, with the sparsity there.
    """

    f: Distribution
    times: FloatArray
    counts: IntArray
    quantiles: dict[float, float] = field(factory=dict)

    def counts_in(self, f: Distribution) -> IntArray:
        """The number of atoms up to the same atoms in f or, if it has others, the same times."""
        return self.counts if f.shape == self.f.shape else f.count(self.times)

    def gain(self, f: Distribution) -> FloatArray:
        """How much more mass f has up to them."""
        if f is self.f:
            return np.zeros(len(self.times))
        gain: FloatArray = _up_to(f.mass, self.counts_in(f)) - _up_to(self.f.mass, self.counts)
        return gain

    def drift(self, f: Distribution) -> FloatArray:
        """How far those atoms have moved in f, as they do if times are divided by their mean."""
        if f.shape != self.f.shape or not f.mass.size:
            return np.zeros(len(self.times))
        atom = (self.counts - 1).clip(0)
        drift: FloatArray = f.support[atom] - self.f.support[atom]
        return drift

    def slide(self, f: Distribution, times: FloatArray) -> FloatArray:
        """The mass that a smooth law has between those atoms and these other times."""
        shift = np.where(times == self.times, 0.0, times - self.times) - self.drift(f)  # ∞ stays.
        return np.multiply(self.density if shift.any() else 0.0, shift, dtype=np.float64)

    @cached_property
    def density(self) -> FloatArray:
        """At a quantile this is exactly 1 / its sparsity, so that the two cancel where they should.

        They do in the mean below a quantile, whose error needs no density at all.
        """
        found = density(self.f, self.times)
        for time, slope in self.quantiles.items():
            found[np.abs(self.times - time) <= NEAR * abs(time)] = 1 / slope if slope else 0.0
        return found


@frozen(eq=False)
class _Cdf:
    answer: FloatArray
    at: _Points

    def again(self, f: Distribution, times: FloatArray) -> FloatArray:
        return self.answer + self.at.gain(f) + self.at.slide(f, times)

    def forward(self, change: FloatArray) -> FloatArray:
        return _up_to(change, self.at.counts)

    def backward(self, gradient: FloatArray) -> FloatArray:
        return at_or_above(self.at.f, self.at.times, gradient)


@frozen(eq=False)
class _Quantile:
    answer: FloatArray
    at: _Points
    levels: FloatArray
    sparsity: FloatArray

    def again(self, f: Distribution, levels: FloatArray) -> FloatArray:
        excess = levels - self.levels - self.at.gain(f)
        return self.answer + self.at.drift(f) + self.sparsity * excess

    def forward(self, change: FloatArray) -> FloatArray:
        return -self.sparsity * _up_to(change, self.at.counts)

    def backward(self, gradient: FloatArray) -> FloatArray:
        return at_or_above(self.at.f, self.at.times, -self.sparsity * gradient)


@frozen(eq=False)
class _Integral:
    """`values` are φ's at the atoms, and `at` are the places of its `thresholds`."""

    answer: FloatArray
    at: _Points
    values: FloatArray
    thresholds: Thresholds

    def again(self, f: Distribution, asked: tuple[Function, FloatArray]) -> FloatArray:
        function, values = asked
        total = np.atleast_1d(_counted(values, f) @ f.mass)
        if not self.at.times.size:
            return total
        now = self.thresholds.followed(function)
        if len(now.left) != len(self.at.times):
            # One that has left the range has no place. One more is a step, which the checks see.
            return total * np.nan if len(now.left) < len(self.at.times) else total
        # Atoms that a threshold has crossed go back to the side that they were on. The mass that it
        # would have crossed in a smooth law takes their place.
        whole: FloatArray = total + now.drops @ self.at.slide(f, now.left)
        return whole - now.crossed(function, f, self.at.counts_in(f))

    def forward(self, change: FloatArray) -> FloatArray:
        return np.atleast_1d(self.values @ change)

    def backward(self, gradient: FloatArray) -> FloatArray:
        return gradient * self.values


_Question: TypeAlias = _Cdf | _Quantile | _Integral
_KINDS = {"cdf": _Cdf, "quantile": _Quantile, "integrate": _Integral}


class Tape:
    """The questions of one function, recorded in its first run and answered again in later ones.

    The answers about the function's own input distributions, `inputs`, count as inputs too. They
    can be moved one by one, which finds the derivative in all the masses from a few runs. A
    distribution that the function makes for itself is answered from its masses.

    A search for a root asks other questions in every run. It needs `only_quantiles`, under which
    the other two kinds are answered as they always are.

    Attributes
    ----------
    size : int
        The number of answers that count as inputs.
    moving_integrals : dict
        For each integral whose integrand has been seen to change, the number of its atoms.
    holding : bool
        While this is set, those integrals keep their recorded answers.
    """

    def __init__(self, inputs: Sequence[Distribution], only_quantiles: bool) -> None:
        self._inputs, self._only_quantiles = inputs, only_quantiles
        self._questions: list[_Question] = []
        self._offset: dict[int, tuple[int, slice]] = {}  # By question: its input, and its answers.
        self._quantiles: dict[Distribution, dict[float, float]] = {}
        self._recorded, self.size = False, 0
        self.moving_integrals: dict[int, int] = {}
        self.holding = False

    @property
    def estimated_times(self) -> list[tuple[Distribution, FloatArray]]:
        """The quantiles, and the times that have moved, each with its distribution."""
        return [
            (question.at.f, question.at.times)
            for question in self._questions
            if isinstance(question, _Quantile) or "density" in vars(question.at)
        ]

    @contextmanager
    def playing(self, shown: Sequence[Distribution], offsets: FloatArray | None) -> Iterator[None]:
        """Answer the questions of one run, in which the function is `shown` these as its inputs.

        With `offsets`, its answers about them are the recorded ones plus those, whatever masses it
        is shown. Without, they follow the masses.
        """
        self._shown, self._offsets, self._place = shown, offsets, 0
        self._given: dict[Hashable, FloatArray] = {}
        with _answered_by(self._answer):
            yield
        self._recorded = True

    def forward(self, changes: Sequence[FloatArray]) -> FloatArray:
        """The change in the answers, end to end, for a change in each input's masses."""
        parts = (self._questions[q].forward(changes[i]) for q, (i, _) in self._offset.items())
        return np.concatenate([np.empty(0), *parts])

    def backward(self, gradient: FloatArray) -> list[FloatArray]:
        """A gradient in the answers, as one in each input's masses."""
        totals = [np.zeros(f.shape) for f in self._inputs]
        for question, (i, own) in self._offset.items():
            if gradient[own].any():
                totals[i] += self._questions[question].backward(gradient[own])
        return totals

    # `Any` is the argument or the answer of a question: a float, an array or a function.
    def _answer(self, f: Distribution, kind: str, argument: Any) -> Any:
        if self._only_quantiles and kind != "quantile":
            with _answered_by(None):
                return getattr(f, kind)(argument)
        points = _points(f, kind, argument)  # An integrand asks its own questions here, first.
        asked = (self._repeating(argument), points) if kind == "integrate" else points
        with _answered_by(None):
            answer = (
                self._replay(f, kind, asked) if self._recorded else self._record(f, kind, asked)
            )
        if points.size <= _MANY_ANSWERS or kind == "integrate":
            self._given[_key(f, kind, points)] = answer
        return _shaped(answer, argument)

    def _record(self, f: Distribution, kind: str, asked: Any) -> FloatArray:
        known = self._quantiles.setdefault(f, {})
        question: _Question
        if kind == "cdf":
            question = _Cdf(f.cdf(asked), _Points(f, asked, f.count(asked), known))
        elif kind == "quantile":
            answer, slope = f.quantile(asked), sparsity(f, asked)
            times = np.nan_to_num(answer)
            question = _Quantile(answer, _Points(f, times, f.count(times)), asked, slope)
            known.update(zip(answer.tolist(), slope.tolist(), strict=True))
        else:
            values, found = _counted(asked[1], f), Thresholds.of(asked[0], asked[1], f.support)
            at = _Points(f, found.left, found.counts(f), known)
            question = _Integral(np.atleast_1d(values @ f.mass), at, values, found)
        if f in self._shown and (count := len(question.answer)) <= _MANY_ANSWERS:
            own, self.size = slice(self.size, self.size + count), self.size + count
            self._offset[len(self._questions)] = self._shown.index(f), own
        self._questions.append(question)
        return question.answer

    def _replay(self, f: Distribution, kind: str, asked: Any) -> FloatArray:
        number, self._place = self._place, self._place + 1
        question = self._questions[number] if number < len(self._questions) else None
        if question is None or not isinstance(question, _KINDS[kind]):
            raise LookupError("it asks other questions than it did")
        if isinstance(question, _Integral):
            if not np.array_equal(asked[1], question.values):
                self.moving_integrals[number] = int(np.count_nonzero(question.at.f.mass))
            if self.holding and number in self.moving_integrals:
                return question.answer
        if self._offsets is None or number not in self._offset:
            return question.again(f, asked)
        return question.again(question.at.f, asked) + self._offsets[self._offset[number][1]]

    def _repeating(self, function: Function) -> Function:
        """An integrand, for the search for its thresholds, which is no part of the run.

        If it asks questions itself, it gets the answers that this run has given. Any other answer
        is NaN, since the steps of a CDF inside it are smoothed already and are no thresholds.
        """

        def repeat(f: Distribution, kind: str, argument: Any) -> Any:
            points = _points(f, kind, argument)
            unknown = np.full(1 if kind == "integrate" else len(points), np.nan)
            return _shaped(self._given.get(_key(f, kind, points), unknown), argument)

        def repeating(times: FloatArray) -> FloatArray:
            with _answered_by(repeat):
                return function(times)

        return repeating


@contextmanager
def _answered_by(respondent: Callable[[Distribution, str, Any], Any] | None) -> Iterator[None]:
    token = ANSWERED_BY.set(respondent)
    try:
        yield
    finally:
        ANSWERED_BY.reset(token)


def _points(f: Distribution, kind: str, argument: Any) -> FloatArray:
    """The numbers that make up a question: its times, its levels, or φ at the atoms."""
    if kind == "integrate":
        return np.broadcast_to(argument(f.support), f.shape).astype(np.float64, copy=False)
    return np.array(argument, dtype=np.float64).ravel()


def _key(f: Distribution, kind: str, points: FloatArray) -> Hashable:
    return kind, float(points @ f.mass) if kind == "integrate" else (f, points.tobytes())


def _shaped(answer: FloatArray, argument: Any) -> float | FloatArray:
    shape = () if callable(argument) else np.shape(argument)
    return answer.reshape(shape).copy() if shape else float(answer[0])


def _counted(values: FloatArray, f: Distribution) -> FloatArray:
    """The values, where an atom with no mass counts for nothing even if its value is not finite."""
    return values if np.isfinite(values @ f.mass) else np.where(f.mass == 0, 0.0, values)


def _up_to(mass: FloatArray, counts: IntArray) -> FloatArray:
    return np.append(0.0, mass.cumsum())[counts] if counts.size else np.empty(0)
