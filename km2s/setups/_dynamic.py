"""A treatment that starts during the spell: cloning, censoring and weighting."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Caveat,
    Censoring,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    KaplanMeier,
    OverlapWarning,
    Pullback,
    Sample,
    Tail,
    View,
    gather,
    warn,
)
from km2s.estimators import Arm, WeightedForLeaving, WeightedKaplanMeier
from km2s.nuisance import Cox
from km2s.setups._setup import Caption, Columns, Setup, Weighting
from km2s.setups._waiting import Weights, Window, effective_at_risk, start_times

# A strategy is in doubt from when it rests on under so many rows' worth, if more than this share of
# its weight is on those rows. In any sample the last few rows are few, but they then weigh little.
_FEW, _RESTING = 10, 0.15
_TINY = 30  # Rows. A sample of no more has a note of its own.
_TIMES_SHOWN = 8  # In the window, and again after it.
_STARTS = Caption(
    "The rows that have started and that are still waiting; then those that still follow the "
    "treated and the control strategy, and what they are worth under their weights.",
    "Starts, and rows behind each strategy",
    {arm: f"following the {arm} strategy" for arm in ("treated", "control")}
    | {"started": "started so far"},
)


def dynamic(
    *,
    within: float,
    versus: Literal["later", "never"] = "later",
    censoring: Censoring = KaplanMeier(),
) -> Setup:
    """The setup behind `km2s.dynamic`, for the role "started" and the extra "start", its time.

    Every row is in both arms from time 0. A Cox model of the wait gives its weight in each, and
    each arm is the Kaplan-Meier curve under those weights. To start is to leave the protocol of
    "never", so that arm is `WeightedForLeaving`, whose weights change with time.
    """
    if isinstance(within, bool) or not isinstance(within, Real) or not 0 <= within < math.inf:
        raise DataError(
            f"within is the length of the window for a start, in the units of time; got {within!r}."
        )
    if versus not in ("later", "never"):
        raise DataError(f'versus must be "later" or "never"; got {versus!r}.')
    window = Window(float(within), versus == "never")
    model = Cox(ties="grouped").hazards("event", start_times)  # Starts often come in whole months.
    waiting = SAMPLE.pair(SAMPLE >> View(window.waiting) >> model)
    weights = waiting >> Weights(window)

    arms = [
        Arm(cells=(), signs={(): 1.0}, weight=weights >> _Column(code), censoring=censoring)
        for code in (0, 1)
    ]
    staying = WeightedForLeaving(
        view=SAMPLE >> View(window.never_started), name=f'"{window.labels[0]}"'
    )
    table = SAMPLE.pair(weights) >> _Starts(window)
    if window.never:
        table = table.pair(staying.over_time(arms[0], _Starts(window).times)) >> _with_staying

    def strategy(code: int) -> Estimand[Distribution]:
        estimator = staying if window.never and code == 0 else WeightedKaplanMeier()
        return gather(estimator(arms[code]), SAMPLE, arms[code].weight) >> _Followed(window, code)

    return Setup(
        treated=strategy(1),
        control=strategy(0),
        labels=window.labels[::-1],
        name="start during the spell, for everyone at time 0",
        options=["waiting: Cox model on the covariates at time 0"],
        footnote="Every row is in both arms, until it departs from one.",
        acronyms={"mean": "ATE", "distribution": "DTE", "quantile": "QTE"},
        facts={"share starting": Estimand.of(window.share)},
        weighting=Weighting(
            "strategy",
            waiting >> Weights(window).chance,
            weights=weights,
            view=View(window.with_strategy),
        ),
        tables={"starts": table},
        captions={"starts": _STARTS},
    )


@frozen
class _Column:
    code: int

    def __call__(self, weights: FloatArray, /) -> FloatArray:
        return weights[:, self.code]

    def pullback(self, weights: FloatArray, /) -> Pullback:
        return Batched(lambda gradient: gradient[..., None] * (np.arange(2) == self.code))


@frozen
class _Followed:
    """(curve, sample, weights) → the curve, with the rows that follow the strategy as its own.

    A row is at risk under a strategy until it departs from it, whatever its weight in the end.
    """

    window: Window
    code: int
    label = "a strategy"

    def __call__(self, given: tuple[Distribution, Sample, FloatArray], /) -> Distribution:
        (f, sample, weight), name = given, self.window.labels[self.code]
        if not sample.is_observed:
            return f
        waits = self.window.waits(sample)
        following = weight > 0 if self.code else ~waits.departing
        followers = Tail(
            name,
            f.horizon,
            0.0,
            times=waits.following(self.code).exits,
            ended=np.sort(sample.time[(sample.ended == 1) & following]),
            doubt=_resting_on_few(sample, weight, name),
        )
        cells = tuple(evolve(tail, cell=name) for tail in f.tails)
        return evolve(f, tails=cells).with_rows([followers])

    def row_weights(self, given: tuple[Distribution, Sample, FloatArray], /) -> FloatArray:
        return given[2]

    def pullback(self, given: tuple[Distribution, Sample, FloatArray], /) -> Pullback:
        return Batched(lambda gradient: (gradient, None, None))


def _resting_on_few(sample: Sample, weight: FloatArray, name: str) -> tuple[float, Caveat] | None:
    """The time from which a few rows carry much of a strategy, with what is to be said of that."""
    time, weight = sample.time[weight > 0], (weight * sample.weight)[weight > 0]
    times = np.append(np.unique(time), math.inf)
    first = times[(effective_at_risk(time, weight, times) < _FEW).argmax()]
    late = time >= first
    if (share := weight[late].sum() / weight.sum()) <= _RESTING or len(sample) <= _TINY:
        return None
    finding = (
        f'From time {first:g} on, "{name}" rests on a few rows: {late.sum():,} carry {share:.0%} '
        f"of its weight, and are worth fewer than {_FEW} equal ones."
    )
    remedy = (
        "Censor every spell at the last time that you need and blank any later start, which "
        "lightens the late rows. Or choose a window and a versus= that more rows follow."
    )
    return float(first), Caveat(finding, remedy, kind="few rows", category=OverlapWarning)


@frozen
class _Starts:
    """(sample, weights) → the starts so far, and the rows behind each strategy, over time."""

    window: Window

    def __call__(self, given: tuple[Sample, FloatArray], /) -> Columns:
        (sample, weights), waits = given, self.window.waits(given[0])
        times = self.times(sample)
        table = {
            "time": times,
            "started": np.sort(waits.wait[waits.started]).searchsorted(times, "right"),
            "waiting": len(sample) - np.sort(waits.wait).searchsorted(times, "right"),
        }
        for code, word in ((1, "treated"), (0, "control")):
            weight = weights[:, code]
            table[word] = waits.following(code).at(times).counts
            table[f"{word}_effective"] = effective_at_risk(
                sample.time, weight * sample.weight, times
            )
            if doubt := _resting_on_few(sample, weight, self.window.labels[code]):
                warn(doubt[1].finding, OverlapWarning, remedy=doubt[1].remedy, kind=doubt[1].kind)
        return {name: values.tolist() for name, values in table.items()}

    def times(self, sample: Sample, /) -> FloatArray:
        """Some in the window, and some after it."""
        within, levels = self.window.within, np.arange(1, _TIMES_SHOWN + 1) / (_TIMES_SHOWN + 1)
        later = np.quantile(sample.time, levels, method="lower")
        return np.union1d(np.linspace(0, within, _TIMES_SHOWN // 2 + 1), later[later > within])


def _with_staying(given: tuple[Columns, Mapping[str, list[float]]]) -> Columns:
    """The table, with what the rows of "never" are worth under their weights at each time."""
    return {**given[0], "control_effective": given[1]["effective"]}
