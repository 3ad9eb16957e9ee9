"""Several estimands as one, so that their results are joint."""

from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from attrs import frozen

from km2s.core.arrays import FloatArray
from km2s.core.engine.program import Chain, Fork
from km2s.core.errors import PluginError
from km2s.core.estimand import Estimand
from km2s.core.protocols import Nuisance, Pullback

K = TypeVar("K", bound=Hashable)
A = TypeVar("A")


@frozen(eq=False, repr=False)
class Stack(Estimand[Mapping[K, A]], Generic[K, A]):
    """Labelled estimands, whose value is the dict of theirs. `stack` makes one."""

    members: Mapping[K, Estimand[A]]

    def within(self, role: str, level: Hashable) -> "Stack[K, A]":
        return stack({key: part.within(role, level) for key, part in self.members.items()})

    def reweighted(self, weights: Nuisance[FloatArray]) -> "Stack[K, A]":
        return stack({key: part.reweighted(weights) for key, part in self.members.items()})


def stack(members: Mapping[K, Estimand[A]]) -> Stack[K, A]:
    """Join labelled estimands. `Dataset.estimate` then gives `Results`, with a joint band.

    Examples
    --------
    >>> from km2s import Sample, kaplan_meier
    >>> from km2s.functionals import CDF, Mean
    >>> f = kaplan_meier()
    >>> stack({"mean": f >> Mean(), "early": f >> CDF(1)})(Sample([1, 3], [1, 1]))
    {'mean': 2.0, 'early': 0.5}
    """
    parts = dict(members) if isinstance(members, Mapping) else {}
    if not parts or not all(isinstance(part, Estimand) for part in parts.values()):
        raise PluginError('stack takes a dict of estimands, as in stack({"mean": f >> Mean()}).')
    return Stack(Chain((Fork(tuple(parts.values())), _Label(tuple(parts)))), parts)


@frozen
class _Label:
    keys: tuple[Hashable, ...]

    def __call__(self, values: tuple[object, ...], /) -> dict[Hashable, object]:
        return dict(zip(self.keys, values, strict=True))

    def pullback(self, _: object, /) -> Pullback:
        return lambda gradient: gradient
