"""How pieces are wired together, and the flat list of steps that a wiring comes down to."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

from attrs import frozen

from km2s.core.engine.calls import division_by_zero
from km2s.core.errors import IdentificationError
from km2s.core.parts import Parts

# The typed surface is in `postmap` and `estimand`. One list of steps holds pieces of all types.
Piece: TypeAlias = Callable[[Any], Any]


@frozen(eq=False)
class Chain:
    """One piece after another. With no pieces it is the identity."""

    pieces: tuple["Wiring", ...]


@frozen(eq=False)
class Fork:
    """Several pieces applied to one input, giving a tuple."""

    pieces: tuple["Wiring", ...]


@frozen(eq=False)
class Scope:
    """`inner` applied to the sample that `entry` makes, as if that were the observed one."""

    entry: "Wiring"
    inner: "Wiring"


@frozen
class Offered:
    """What the piece behind a value offers under this name, or None unless just one piece does.

    The nearest such piece counts. Applied to a tuple, it gives a tuple.
    """

    name: str


Wiring: TypeAlias = "Piece | Chain | Fork | Scope | Offered | Compound"


class Compound:
    """A piece that is nothing but other pieces, wired together."""

    __slots__ = ()
    wiring: Chain | Fork | Scope
    _starts_from_the_sample: ClassVar[bool] = False


@frozen
class Step:
    """Apply `piece` to the value in one slot or, with no piece, make a tuple of several.

    `scope` is the slot of the sample that the step works on.
    """

    piece: Piece | None
    inputs: tuple[int, ...]
    scope: int


@frozen
class Program:
    """Steps in order. Slot 0 holds the input, and step i fills slot i + 1."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, source: object) -> list[Any]:
        """The outputs."""
        values: list[Any] = []
        for error in self.fill(source, values).values():
            raise error
        return [values[slot] for slot in self.outputs]

    def fill(self, source: object, values: list[Any]) -> dict[int, IdentificationError]:
        """Fill every slot that this input identifies, and say of the others why it does not.

        Runs that share a list of `values` replace its slots one at a time, so that memory passes
        from one to the next. Freed all at once it would go back to the system, and on a million
        rows fetching it again costs a quarter of the time.
        """
        values += [None] * (len(self.steps) + 1 - len(values))
        values[0] = source
        failed: dict[int, IdentificationError] = {}
        for slot, step in enumerate(self.steps, start=1):
            if failed and (causes := [failed[part] for part in step.inputs if part in failed]):
                failed[slot] = causes[0]
            elif step.piece is None:
                values[slot] = tuple([values[part] for part in step.inputs])
            else:
                try:
                    values[slot] = step.piece(values[step.inputs[0]])
                except IdentificationError as error:
                    failed[slot] = error
                except ZeroDivisionError as error:
                    failed[slot] = division_by_zero(error, step.piece, values[step.inputs[0]])
        return failed


class Flattening:
    """The steps of the wirings met so far. Equal pieces on the same input make one step."""

    def __init__(self, earlier: "Flattening | None" = None) -> None:
        self.steps: list[Step] = [*earlier.steps] if earlier else []
        self._slots: dict[Hashable, int] = dict(earlier._slots) if earlier else {}

    def emit(self, wiring: Wiring, slot: int = 0, scope: int = 0) -> int:
        """Add the steps that apply a wiring to a slot, and return the slot of its value."""
        if isinstance(wiring, Compound):
            if (key := (wiring.wiring, slot)) not in self._slots:
                self._slots[key] = self.emit(wiring.wiring, slot, scope)
            return self._slots[key]
        if isinstance(wiring, Fork):
            members = [self.emit(piece, slot, scope) for piece in wiring.pieces]
            return self._add(None, members, scope)
        if isinstance(wiring, Chain):
            for piece in wiring.pieces:
                slot = self.emit(piece, slot, scope)
            return slot
        if isinstance(wiring, Scope):
            sample = self.emit(wiring.entry, slot, scope)
            return self.emit(wiring.inner, sample, sample)
        if isinstance(wiring, Offered):
            return self._offer(wiring.name, slot, scope)
        replacement = Parts.of(wiring).wired_as
        if replacement is not None:
            return self.emit(replacement, slot, scope)
        return self._add(wiring, [slot], scope)

    def _offer(self, name: str, slot: int, scope: int) -> int:
        """Add the steps that make what is offered behind a slot, and return the slot of that."""
        if slot and self.steps[slot - 1].piece is None:
            members = [self._offer(name, part, scope) for part in self.steps[slot - 1].inputs]
            return self._add(None, members, scope)
        sources = self._offering(name, slot)
        if len(sources) != 1:
            return self._add(_Nothing(), [slot], scope)
        (step,) = sources
        offer = Parts.of(step.piece).offered_values[name]
        of_sample = isinstance(offer, Compound) and offer._starts_from_the_sample
        return self.emit(offer, step.scope if of_sample else step.inputs[0], step.scope)

    def _offering(self, name: str, slot: int) -> list[Step]:
        """The nearest steps, at or behind a slot, whose pieces offer something under this name."""
        pending, found = {slot}, []
        while max(pending, default=0) > 0:
            latest = max(pending)
            pending.remove(latest)
            step = self.steps[latest - 1]
            if name in Parts.of(step.piece).offered_values:
                found.append(step)
            else:
                pending.update(step.inputs)
        return found

    def _add(self, piece: Piece | None, inputs: Sequence[int], scope: int) -> int:
        slot = self._slots.setdefault((fingerprint(piece), *inputs), len(self.steps) + 1)
        if slot > len(self.steps):
            self.steps.append(Step(piece, tuple(inputs), scope))
        return slot


@frozen
class _Nothing:
    def __call__(self, _: object, /) -> None:
        return None


def flatten(outputs: Iterable[Wiring]) -> Program:
    """The steps that compute the outputs."""
    flat = Flattening()
    ends = tuple([flat.emit(output) for output in outputs])
    return Program(tuple(flat.steps), ends)


def fingerprint(piece: object) -> Hashable:
    """What makes two pieces the same: class and value if hashable, else being one object."""
    try:
        hash(piece)
    except TypeError:
        return id(piece)
    return type(piece), piece
