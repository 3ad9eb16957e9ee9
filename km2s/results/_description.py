"""What a result is of, as fields. Its title, its header and its row in a table are made here."""

import math
from collections.abc import Sequence

from attrs import evolve, field, frozen

from km2s.core import Term
from km2s.results._header import Lines, Source, common

_GLOSSES = {"mean": "average", "distribution": "distribution", "quantile": "quantile"}


@frozen
class Design:
    """What a `Setup` says of itself."""

    name: str
    options: tuple[str, ...] = ()
    footnote: str = ""
    counterfactual: bool = False

    @property
    def clauses(self) -> tuple[str, ...]:
        return self.name, *self.options


@frozen
class Comparison:
    """A contrast's label and the kind that it declares, and what the setup calls such an effect."""

    label: str
    kind: str = ""
    acronym: str = ""


@frozen(kw_only=True)
class Description:
    """An effect, one of its arms, or any other estimate.

    Attributes
    ----------
    term, kind
        The functional's words, and the kind that it declares.
    comparison, arms
        An effect has a comparison and the names of two arms, and an arm has its own name.
    counts : tuple
        The events and the rows of each arm of an effect, if both have any rows.
    null : float or None
        Its value when there is no effect.
    code : int
        That of its arm, or of an effect's treated arm, in the role "treatment". It picks a colour.
    subgroup, bound, between : str
        The subgroup that it is in, whether it is the "Lower" or the "Upper" bound, and
        which two results it is the gap between.
    axis, style
        Those of its `Curve`.
    figures : tuple
        The setup's facts, each a name and a number.
    method : str
        The method of inference.
    remarks : tuple
        Further lines for the end of its header.
    events_so_far : tuple
        If it is read at a time, then for each point the events that each arm has had by then.
    odds : float or None
        For a bound, the hidden confounding that it allows for.
    """

    term: Term
    kind: str = ""
    comparison: Comparison | None = None
    arms: tuple[str, ...] = ()
    counts: tuple[tuple[int, int], ...] = ()
    null: float | None = None
    code: int = 1
    subgroup: str = ""
    bound: str = ""
    between: str = ""
    axis: str = ""
    style: str = "line"
    design: Design | None = None
    figures: tuple[tuple[str, float], ...] = ()
    source: Source = field(factory=Source)
    method: str = "none"
    remarks: Lines = ()
    events_so_far: tuple[tuple[int, ...], ...] = ()
    odds: float | None = None

    @property
    def quantity(self) -> str:
        """What is estimated, such as "difference in CDF at 5"."""
        text = self._compared(self.term.label)
        if self.between not in ("", text):
            text = f"{text}, {self.between}"
        return text + self.condition

    @property
    def order(self) -> str:
        """Whose value it is: "drug minus placebo", "drug to placebo" or "drug arm"."""
        if self.comparison is None:
            return "".join(f"{name} arm" for name in self.arms)
        return (" minus " if self.comparison.kind == "difference" else " to ").join(self.arms)

    @property
    def contrast(self) -> str:
        """What a tidy table has under that name."""
        if self.between or self.comparison is None or self.comparison.kind == "difference":
            return self.between or self.order
        return f"{self.comparison.label}, {self.order}"

    @property
    def title(self) -> str:
        subject = self.quantity
        if self.comparison and self.comparison.acronym:
            subject = f"{self.comparison.acronym}: {subject}"
        elif self.comparison:
            subject = capitalised(subject)
        if self.bound:
            subject = f"{self.bound} bound. {subject}"
        where = f"where {self.subgroup}" if self.subgroup else ""
        return ", ".join(filter(None, (subject, self.order, where)))

    @property
    def lines(self) -> Lines:
        """Its header."""
        lines = []
        if self.comparison and self.comparison.acronym and self.kind in _GLOSSES:
            gloss = f"the {_GLOSSES[self.kind]} treatment effect, for those named below"
            lines.append((self.comparison.acronym, gloss))
        if self.design:
            lines.append(("Setup", "; ".join(self.design.clauses)))
        lines += [(name.capitalize(), f"{value:.4g}") for name, value in self.figures]
        return (*lines, *self.source.lines, ("Inference", self.method), *self.remarks)

    @property
    def x_label(self) -> str:
        """What a figure calls its index."""
        time = self.source.time
        names = {"time": time, "horizon": f"horizon, {time}", "quantile": "quantile level"}
        return names.get(self.axis, self.axis)

    @property
    def measure(self) -> str:
        """What heads a column of such effects, such as "risk ratio" or "Cox hazard ratio"."""
        if self.comparison is None:
            return "estimate"
        if self.comparison.kind in ("difference", "ratio") and self.term.compounds:
            noun = self.term.at_half if self.term.point == 0.5 else ""
            return f"{noun or self.term.noun} {self.comparison.label}"
        return self.comparison.label

    def in_tables(self, point: float | None) -> str:
        """The name of its row, as a journal has it.

        A difference goes by the functional alone, since the row shows each arm's value too.
        """
        return self._row_name(point) + self.condition

    def _row_name(self, point: float | None) -> str:
        words = self.term.in_tables(point)
        if self.between:
            return self._compared(words) + (f", {self.between}" if self.comparison else "")
        if self.comparison is None:
            return ", ".join(filter(None, (words, self.order)))
        if self.comparison.kind == "ratio" and self.term.noun:
            return self.term.in_tables(point, ratio=True)
        return words if self.comparison.kind == "difference" else self._compared(words)

    def shared_with(self, others: Sequence["Description"]) -> "Description":
        """The same, with only those figures and counts of the sample that the others have too."""
        every = [self, *others]
        sources = [one.source for one in every]
        size = self.source.size if all(s.size == self.source.size for s in sources) else ""
        return evolve(
            self,
            figures=common([one.figures for one in every]),
            source=evolve(self.source, size=size, cells=common([s.cells for s in sources])),
            method="; ".join(dict.fromkeys(one.method for one in every)),
        )

    @property
    def condition(self) -> str:
        """The end of its name, if it is conditional on lasting past some time."""
        since = self.source.since
        return "" if since is None else f", given lasting past {since:g}"

    def _compared(self, words: str) -> str:
        if self.comparison is None:
            return words
        if self.comparison.kind == "difference":
            return f"difference in {words}"
        text = f"{self.comparison.label} of {words}"
        if not self.term.noun and self.term.restricted is not None:  # A contrast of whole laws.
            text = self.comparison.label
            if self.term.restricted < math.inf:
                text += f" to {self.term.restricted:g}"
        # A difference of two ratios must not pass for a ratio.
        return f"difference in {text}" if self.between else text


def capitalised(text: str) -> str:
    """The text with its first letter in upper case, and the others as they are."""
    return text[:1].upper() + text[1:]
