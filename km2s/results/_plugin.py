"""Results as the lines of a table: for `km2s.table`, and for maketables beside other models."""

from collections.abc import Mapping

from attrs import frozen

from km2s.frames import Frame


@frozen
class Line:
    """One estimate. What it lacks, such as an error without inference, is NaN."""

    term: str
    estimate: float
    se: float
    low: float
    high: float
    pvalue: float
    facts: Mapping[str, float]
    time: str
    at_most: bool  # Whether the p-value is the least that the replicates can show.


class Tabular:
    """The plug-in attributes of maketables."""

    __slots__ = ()
    __maketables_default_stat_keys__ = ["N", "events"]  # noqa: RUF012  It must be a list.

    def _lines(self, level: float) -> list[Line]:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Frame:
        import pandas

        rows = {v.term: (v.estimate, v.se, v.pvalue, v.low, v.high) for v in self._lines(0.95)}
        return pandas.DataFrame.from_dict(rows, "index", columns=["b", "se", "p", "ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._lines(0.95)[0].time

    def __maketables_stat__(self, key: str) -> float | None:
        found = {line.facts.get({"N": "rows"}.get(key, key)) for line in self._lines(0.95)}
        return found.pop() if len(found) == 1 else None
