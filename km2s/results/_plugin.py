"""Results in maketables, beside other models."""

from collections.abc import Sequence

from km2s.frames import Frame
from km2s.results._entries import entries_of
from km2s.results._estimated import Estimated


class Tabular:
    """The plug-in attributes of maketables."""

    __slots__ = ()
    __maketables_default_stat_keys__ = ["N", "events"]  # noqa: RUF012  It must be a list.

    def _by_name(self) -> Sequence[tuple[str, Estimated]]:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Frame:
        import pandas

        rows = {}
        for name, result in self._by_name():
            quantity = result.description.quantity
            for entry in entries_of(result, 0.95):
                term = quantity if entry.point is None else f"{quantity} at {entry.point:g}"
                term = term if name == quantity else f"{term}, {name}"
                rows[term] = entry.value, entry.se, entry.pvalue, entry.low, entry.high
        return pandas.DataFrame.from_dict(rows, "index", columns=["b", "se", "p", "ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._by_name()[0][1].description.source.time

    def __maketables_stat__(self, key: str) -> float | None:
        found = {result.facts.get({"N": "rows"}.get(key, key)) for _, result in self._by_name()}
        return found.pop() if len(found) == 1 else None
