"""Running a method of inference, and giving each output its share of what it found."""

from collections.abc import Sequence

import numpy as np

from km2s.core import (
    Caveat,
    DataError,
    FloatArray,
    IdentificationWarning,
    IntArray,
    PluginError,
    name_of,
)
from km2s.core.engine import Trace
from km2s.inference._confidence import Confidence
from km2s.inference._found import Found
from km2s.inference._gaussian import Gaussian
from km2s.inference._planning import Plan
from km2s.inference._protocol import Draws, Inference, Normal, points, span, statistic_of
from km2s.inference._replicates import Replicates
from km2s.inference._sparse import Matrix, dense, identity
from km2s.inference._uncertainty import Uncertainty

_MAX_LINKED = 8_000  # Joint points. Their covariance matrix then takes 0.5 GB.


def sampled(
    inference: Inference,
    trace: Trace,
    groups: Sequence[Sequence[int]],
    rng: np.random.Generator,
    joint: bool,
) -> dict[int, tuple[Uncertainty, Confidence]]:
    """The uncertainty and the limits of each output that holds numbers.

    With `joint`, the groups' last outputs can be compared.
    """
    plans = [Plan(trace, group) for group in groups]
    members = [group[-1] for group in groups] if joint else []
    found = _uncertainties(inference, trace, [plan.group for plan in plans], rng, members)
    recipes = {i: recipe for plan in plans for i, recipe in plan.recipes.items()}
    with np.errstate(all="ignore"):
        return {i: (found.outputs[i], recipe(found)) for i, recipe in recipes.items()}


def _uncertainties(
    inference: Inference,
    trace: Trace,
    groups: Sequence[Sequence[int]],
    rng: np.random.Generator,
    members: list[int],
) -> Found:
    statistic = statistic_of(trace, groups)
    found, estimate = inference(statistic, rng), statistic.estimate
    trace.free_pullbacks()  # The checks that follow need as much memory again.
    edges = np.cumsum([points(value).size for value in trace.outputs])
    places = np.split(np.arange(len(estimate)), edges[:-1])
    if isinstance(found, Draws) and found.values.shape[1:] == estimate.shape:
        draws = found.values.astype(np.float64, copy=not found.values.flags.writeable)
        draws[np.isinf(draws)] = np.nan
        counts = [_failed(found, number, trace, group) for number, group in enumerate(groups)]
        failed = {i: count for group, count in zip(groups, counts, strict=True) for i in group}
        own = (
            Replicates(estimate[at], draws[:, span(at)], failed[i]) for i, at in enumerate(places)
        )
        return Found([*own])
    if isinstance(found, Normal) and (
        callable(found.covariance) or found.covariance.shape == estimate.shape * 2
    ):
        size = sum(len(places[i]) for i in members)
        if size > _MAX_LINKED and "cluster" in statistic.sample.roles:
            raise DataError(
                f"These results have {size:,} points in all. With clusters, which can link any "
                f"two, the limit is {_MAX_LINKED:,}.",
                "Use a shorter grid or fewer subgroups.",
            )
        return _gaussians(found, estimate, places, members, int(rng.integers(2**63)))
    raise PluginError(
        f"{name_of(inference)} must return Draws of shape (B, {len(estimate)}), or a Normal with a "
        f"covariance of shape {estimate.shape * 2}."
    )


def _gaussians(
    found: Normal, estimate: FloatArray, places: list[IntArray], members: list[int], seed: int
) -> Found:
    def block(positions: IntArray) -> Matrix:
        if not callable(found.covariance):
            return found.covariance[np.ix_(positions, positions)]
        return found.covariance(positions) if positions.size else np.empty((0, 0))

    together = np.concatenate([np.empty(0, dtype=np.intp), *(places[i] for i in members)])
    shared = block(together)
    shared = np.nan_to_num(shared) if isinstance(shared, np.ndarray) else shared
    # Each member is its own part of all of them together.
    edges, whole = np.cumsum([0, *(len(places[i]) for i in members)]), identity(len(together))
    loadings = {
        i: whole[start:end] for i, start, end in zip(members, edges, edges[1:], strict=False)
    }
    outputs = [
        Gaussian(
            estimate[own],
            dense(block(own)),
            None if found.influence is None else found.influence[span(own)],
            found.simulations,
            seed,
            shared if i in loadings else None,
            loadings.get(i),
        )
        for i, own in enumerate(places)
    ]
    return Found(outputs, places, block)


def _failed(draws: Draws, number: int, trace: Trace, group: Sequence[int]) -> int:
    """How many replicates of a group failed. Its outputs are told why."""
    causes = {cause: n for (own, cause), n in draws.failures.items() if own == number}
    if count := sum(causes.values()):
        finding = (
            f"{count} of {len(draws.values)} replicates failed. They count against every limit, "
            "which is infinite if they are too many for the level, and the standard error is of "
            "the others. The commonest cause: "
            f"{min(causes, key=lambda cause: (-causes[cause], cause))}"
        )
        trace.add_caveat(group, Caveat(finding, kind="replicates", category=IdentificationWarning))
    return count
