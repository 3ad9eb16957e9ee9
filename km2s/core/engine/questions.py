"""The questions that a plain function asks of a distribution, whose derivatives are known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from km2s.core.arrays import FloatArray, guarded
from km2s.core.distribution import Distribution
from km2s.core.slopes import at_or_above, sparsity

_MANY_TIMES = 256  # To ask for the CDF at more is as good as reading the masses.


@frozen(eq=False)
class Question:
    """An `answer`, its change when the masses change, and its pullback to them."""

    quantile: bool
    points: FloatArray
    answer: FloatArray
    forward: Callable[[FloatArray], FloatArray]
    backward: Callable[[FloatArray], FloatArray]


class Interview:
    """The questions put to one distribution: noted the first time, and from then on replayed.

    A replay shows the function any masses, but answers from the observed ones, plus any offsets.
    So what it reads and what it asks can be moved one at a time. A `live` replay answers all but
    quantiles from the masses shown, and so is the function itself. With `always_live`, only
    quantiles are ever noted.
    """

    def __init__(self, observed: Distribution, always_live: bool) -> None:
        self.observed, self._always_live, self.live = observed, always_live, always_live
        self.questions: list[Question] = []
        self._ahead: list[tuple[Question, FloatArray]] | None = None

    @property
    def answers(self) -> FloatArray:
        """All the answers, end to end."""
        return np.concatenate([np.empty(0), *(question.answer for question in self.questions)])

    def subject(self, mass: FloatArray, offsets: FloatArray | None, live: bool) -> Distribution:
        """What the function is to be given. With no offsets, its questions are noted."""
        self.live = live or self._always_live
        if offsets is not None:
            pairs = zip(self.questions, self._split(offsets), strict=True)
            self._ahead = [(q, offset) for q, offset in pairs if q.quantile or not self.live]
        subject = object.__new__(_Subject)
        subject.__dict__.update(self.observed.__dict__, mass=guarded(mass), interview=self)
        return subject

    def forward(self, change: FloatArray) -> FloatArray:
        """The change in the answers."""
        return np.concatenate([np.empty(0), *(q.forward(change) for q in self.questions)])

    def backward(self, gradient: FloatArray) -> FloatArray:
        """A gradient in the answers, as one in the masses."""
        parts = zip(self.questions, self._split(gradient), strict=True)
        return sum((q.backward(g) for q, g in parts if g.any()), np.zeros(self.observed.shape))

    def integral(self, function: Callable[[FloatArray], FloatArray]) -> float:
        f = self.observed
        values = np.broadcast_to(function(f.support), f.shape).astype(np.float64, copy=False)
        if not np.isfinite(answer := np.atleast_1d(values @ f.mass)).all():
            values = np.where(f.mass == 0, 0.0, values)
            answer = np.atleast_1d(values @ f.mass)
        question = Question(
            False, answer, answer, lambda d: np.atleast_1d(values @ d), lambda g: g * values
        )
        return float(self._reply(question)[0])

    def at(self, points: FloatArray, quantile: bool) -> FloatArray:
        f, flat = self.observed, points.ravel()
        if self._ahead and np.array_equal(self._ahead[0][0].points, flat):
            return self._reply(self._ahead[0][0]).reshape(points.shape)
        answer = f.quantile(flat) if quantile else f.cdf(flat)
        times = np.nan_to_num(answer) if quantile else flat
        slope = -sparsity(f, flat) if quantile and self._ahead is None else 1.0
        question = Question(
            quantile,
            flat.copy(),
            answer,
            lambda change: slope * np.append(0.0, change.cumsum())[f.count(times)],
            lambda gradient: at_or_above(f, times, slope * gradient),
        )
        return self._reply(question).reshape(points.shape)

    def _reply(self, question: Question) -> FloatArray:
        if self._ahead is None:
            self.questions.append(question)
            return question.answer.copy()
        if not self._ahead:
            raise LookupError("it asks more questions than it did")
        return question.answer + self._ahead.pop(0)[1]

    def _split(self, values: FloatArray) -> list[FloatArray]:
        return np.split(values, np.cumsum([len(q.answer) for q in self.questions], dtype=int))[:-1]


class _Subject(Distribution):
    """A distribution that answers through an interview. A copy of it has none, and is plain."""

    __slots__ = ()
    interview: Interview | None = None

    def integrate(self, function: Callable[[FloatArray], FloatArray]) -> float:
        if self.interview is None or self.interview.live:
            return super().integrate(function)
        return self.interview.integral(function)

    # Each returns a float or an array, as the overloads of Distribution say.
    def cdf(self, y: Any) -> Any:
        if self.interview is None or self.interview.live or np.size(y) > _MANY_TIMES:
            return super().cdf(y)
        return _ask(self.interview, y, False)

    def quantile(self, tau: Any) -> Any:
        return _ask(self.interview, tau, True) if self.interview else super().quantile(tau)

    def with_mass(self, mass: FloatArray) -> "_Subject":
        twin = super().with_mass(mass)
        twin.__dict__.pop("interview", None)
        return twin


def _ask(interview: Interview, points: ArrayLike, quantile: bool) -> float | FloatArray:
    answer = interview.at(np.asarray(points, dtype=np.float64), quantile)
    return answer if answer.ndim else float(answer)
