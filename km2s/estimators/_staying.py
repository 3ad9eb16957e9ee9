"""Whether those who stay on a protocol can stand for those who leave it."""

import numpy as np
from attrs import frozen

from km2s.core import Caveat, FloatArray, OverlapWarning, Sample
from km2s.estimators._waits import LEFT, Waits
from km2s.nuisance import Hazards

# An arm is in doubt from when it rests on under so many rows' worth, if more than this share of its
# weight is on those rows. In any sample the last few rows are few, but they then weigh little.
_FEW, _RESTING = 10, 0.15
_UNEVEN = 2  # Ten rows or more count as few only if they are so many times their worth.
_TINY = 30  # Rows. An arm of no more has a note of its own.
_TIMES_TRIED = 60
# It is also in doubt from when this share of it had left with under this chance of staying.
_MANY, _NO_CHANCE = 0.05, 0.01


@frozen(eq=False)
class Staying:
    """One arm of the observed sample, with each subject's `weight` at the start."""

    sample: Sample
    waits: Waits
    hazards: Hazards
    weight: FloatArray
    name: str

    @staticmethod
    def of(
        sample: Sample, waits: Waits, hazards: Hazards, balancing: FloatArray, name: str
    ) -> "Staying":
        weight = (sample.weight * balancing)[waits.subjects]
        return Staying(sample, waits, hazards, weight / weight.mean(), name)

    def weights_at(self, times: FloatArray) -> list[FloatArray]:
        """At each time, those of the subjects at risk. At the start their mean is 1."""
        rows = self.waits.subjects
        entries, exits = self.sample.late_entry[rows], self.sample.time[rows]
        there = [np.flatnonzero((entries < time) & (time <= exits)) for time in times]
        counts, subjects = [len(own) for own in there], np.concatenate(there)
        lasting = self.waits.at(subjects, self.waits.times.searchsorted(times).repeat(counts))
        weights = self.weight[subjects] * lasting.weights(self.hazards)
        return np.split(weights, np.cumsum(counts)[:-1])

    def over_time(self, times: FloatArray) -> dict[str, list[float]]:
        """How many have left and how many follow, what those are worth, and the largest weight."""
        left = np.sort(self.waits.rows.time[self.waits.rows.event == 1])
        weights = self.weights_at(times)
        return {
            "left": left.searchsorted(times).tolist(),
            "following": [len(own) for own in weights],
            "effective": [*map(_worth, weights)],
            "largest_weight": [float(own.max(initial=0.0)) for own in weights],
        }

    def coefficients(self) -> dict[str, FloatArray]:
        """The log hazard ratios of leaving, for each variable. A constant column has NaN.

        So have all, if nobody leaves.
        """
        variables = self.waits.rows.covariates
        design = self.waits.rows.design()
        design -= design.mean(axis=0)
        scale = np.where(
            np.ptp(design, axis=0) * len(self.waits.times) > 0, design.std(axis=0), np.nan
        )
        found = np.linalg.lstsq(np.nan_to_num(design / scale), np.log(self.hazards.ratio), None)[0]
        edges = np.cumsum([values[0].size for values in variables.values()], dtype=np.intp)
        return dict(zip(variables, np.split(found / scale, edges), strict=False))

    def doubts(self) -> list[tuple[float, Caveat]]:
        """Each with the time from which it holds."""
        if not self.waits.times.size or len(self.weight) <= _TINY:
            return []
        return [*filter(None, (self._resting_on_few(), self._always_leaving()))]

    def _resting_on_few(self) -> tuple[float, Caveat] | None:
        exits = np.sort(self.sample.time[self.waits.subjects])
        places = np.geomspace(1, len(exits), _TIMES_TRIED).astype(np.intp)
        times = np.unique(exits[-places])
        for time, weights in zip(times.tolist(), self.weights_at(times), strict=True):
            share = weights.sum() / self.weight.sum()
            worth, count = _worth(weights), len(weights)
            if share > _RESTING and worth < _FEW and (count < _FEW or count > _UNEVEN * worth):
                finding = (
                    f"From time {time:g} on, {self.name} rests on a few rows: {len(weights):,} "
                    f"carry {share:.0%} of the weight that it had at first, and are worth fewer "
                    f"than {_FEW} equal ones."
                )
                remedy = "Read the curve no further than that. See study.diagnose()."
                return time, Caveat(finding, remedy, kind="few rows", category=OverlapWarning)
        return None

    def _always_leaving(self) -> tuple[float, Caveat] | None:
        """Such subjects leave no heavy weights behind them, since none like them stays."""
        left = self.sample[LEFT][self.waits.subjects] > 0
        last = self.waits.history.last[left]
        baseline = np.append(0.0, self.hazards.baselines[0])
        hopeless = (
            baseline[self.waits.passed[0][last]] - np.log(_NO_CHANCE) / self.hazards.ratio[last]
        )
        by = np.append(self.waits.times, np.inf)[baseline[1:].searchsorted(hopeless)]
        order = by.argsort()
        many = self.weight[left][order].cumsum() >= _MANY * self.weight.sum()
        if not many.any() or (time := float(by[order][many][0])) == np.inf:
            return None
        finding = (
            f"In {self.name}, some kind of subject nearly always leaves: {_MANY:.0%} of it or more "
            f"left with covariates that give under a {_NO_CHANCE:.0%} chance of staying past time "
            f"{time:g}. Nobody stands in for them after that."
        )
        remedy = (
            "Read the curve no further, leave out such subjects, or let the protocol allow them to "
            "leave. See study.diagnose()."
        )
        doubt = Caveat(finding, remedy, kind="overlap", category=OverlapWarning)
        return time + 1e-6 * abs(time), doubt


def _worth(weights: FloatArray) -> float:
    """Kish's effective number of rows."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.size else 0.0
