"""What a result is when there is no effect, which is what its tests and p-values are of."""

from km2s.core import Caveat, Km2sWarning, Operation
from km2s.core.engine import Average, Slot
from km2s.inference import value_at_equal_arms


def null_of(output: Slot) -> tuple[float | None, list[Caveat]]:
    """The value that its last piece declares, or else that at equal arms, and what must be said."""
    value = output.inputs[0]
    if value.parts.null is not None:
        return value.parts.null, []
    null = value_at_equal_arms(output)
    if null not in (None, 0, 1):  # It may hold a margin, which its author means to test against 0.
        finding = (
            f"Tests and p-values are of {null:g}, which is this value when the arms are alike."
        )
        remedy = "To choose, end it with km2s.functional(f, null=...), or pass null= to the test."
        return null, [Caveat(finding, remedy, category=Km2sWarning)]
    if null is None and _is_a_ratio(value):
        finding = "Tests and p-values are of 0, since this ratio is not known to compare two arms."
        return None, [Caveat(finding, "If no effect is 1, write top.pair(bottom) >> Ratio().")]
    return null, []


def _is_a_ratio(value: Slot) -> bool:
    """Whether it divides two estimates, and does not merely divide by a mean weight."""
    quotient = value.piece == Operation("/") and len(value.estimated) == 2
    return quotient and value.law is None and not isinstance(value.operands[1].piece, Average)
