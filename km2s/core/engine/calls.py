"""Calling a piece, and checking what goes in and what comes back."""

import reprlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from km2s.core.arrays import FloatArray
from km2s.core.engine.leaves import leaves_of
from km2s.core.errors import DataError, IdentificationError, PluginError
from km2s.core.parts import Classes, Parts, name_of
from km2s.core.protocols import Gradient, Pullback
from km2s.core.sample import Sample

B = TypeVar("B")


class NoDerivative(PluginError):
    """A derivative was needed of a piece that has none."""


def pullback_of(piece: object, *arguments: object) -> Pullback:
    """The piece's pullback at these arguments, or an error that names the piece."""
    if (pullback := Parts.of(piece).pullback) is None:
        raise NoDerivative(
            f"{name_of(piece)} has no derivative, which Analytic() needs.",
            "Use inference=km2s.Bootstrap(), or give it one. A first step gets one for free if it "
            "is written with km2s.solve or km2s.sample_mean.",
        )
    return pullback(*arguments)


def require_type(piece: object, value: object) -> None:
    """Refuse a value that is not of the class that the piece says it takes."""
    if not isinstance(value, takes := Parts.of(piece).takes):
        raise PluginError(
            f"{name_of(piece)} takes {_in_words(takes)}, but was given {type(value).__name__}."
        )


def require_entry_allowed(piece: object, given: object) -> None:
    """Refuse to give a sample with delayed entry to a piece that has not declared for it."""
    if _has_entry(given) and not Parts.of(piece).allows_entry:
        raise DataError(
            f"Some rows enter late, and {name_of(piece)} does not allow for that.",
            "Do without it, as the default estimator and censoring do. Or keep the rows that have "
            "entered by some time, and pass that as since=. A piece of your own that reads no "
            "time, or counts its rows at risk by a RiskSet, can declare allows_entry = True, or be "
            "wrapped in km2s.allowing_entry.",
        )


def _has_entry(given: object) -> bool:
    if isinstance(given, tuple):
        return any(map(_has_entry, given))
    return isinstance(given, Sample) and given.entry is not None


def require_meeting(before: object, after: object) -> None:
    """Refuse to compose two pieces whose declared types do not meet."""
    for piece in (before, after):
        if isinstance(piece, type):
            raise PluginError(f"Got the class {piece.__name__}: write {piece.__name__}(...).")
        if not callable(piece):
            raise PluginError(
                f"Got {reprlib.repr(piece)} where a function or a km2s object belongs, as in "
                "effect(Mean()), effects([Mean(), CDF()]), contrast=Ratio(), propensity=Logit(), "
                'propensity=KnownScore(0.5) or censoring=CoxCensoring(["age"]).'
            )
    gives, takes = Parts.of(before).gives, Parts.of(after).takes
    options = gives if isinstance(gives, tuple) else (gives,)
    if gives is not object and not any(issubclass(option, takes) for option in options):
        raise PluginError(
            f"{name_of(before)} gives {_in_words(gives)}, but {name_of(after)} takes "
            f"{_in_words(takes)}, so the one cannot be followed by the other."
        )


def call(piece: Callable[..., B], *arguments: object) -> B:
    """Call a piece, and say so plainly if its last argument may be of the wrong type."""
    require_type(piece, arguments[-1])
    require_entry_allowed(piece, arguments)
    try:
        return piece(*arguments)
    except ZeroDivisionError as error:
        raise division_by_zero(error, piece, arguments[-1]) from error
    except (AttributeError, TypeError) as error:
        if not isinstance(error, PluginError) and not hasattr(error, "__notes__"):
            given = type(arguments[-1]).__name__
            error.add_note(f"{name_of(piece)} was given {given}. Is that the type it takes?")
        raise


def division_by_zero(error: ZeroDivisionError, piece: object, given: object) -> IdentificationError:
    """Python's floats raise this where numpy's give NaN, as a ratio does if an arm has no event.

    In a piece that takes anything but numbers it is a fault, and is raised again.
    """
    if not all(isinstance(value, float) for value in leaves_of(given)):
        raise error
    return IdentificationError(
        f"{name_of(piece)} divides by zero when it is given {given}.",
        "If an arm has had no event yet, take a later time, or compare the arms by a difference.",
    )


def per_row(values: object, sample: Sample, piece: object, *, columns: bool = False) -> FloatArray:
    """What `piece` returned, checked to be one number a row or, with `columns`, one or more."""
    array = np.asarray(values)
    shape = array.shape[:1] if columns and array.ndim == 2 else array.shape
    if shape != sample.shape or array.dtype.kind not in "fiub":
        raise PluginError(
            f"{name_of(piece)} returned {type(values).__name__} of shape "
            f"{getattr(values, 'shape', array.shape)}; expected numbers of shape {sample.shape}, "
            "one a row."
        )
    return array.astype(np.float64, copy=False)


def mirror(gradient: Gradient, value: object, piece: object) -> Gradient:
    """What the pullback of `piece` returned, checked to have the shape of `value`."""
    if gradient is None:
        return None
    if isinstance(value, tuple):
        if isinstance(gradient, tuple) and len(gradient) == len(value):
            return tuple(mirror(g, v, piece) for g, v in zip(gradient, value, strict=True))
        came, expected = type(gradient).__name__, f"a tuple of {len(value)} gradients"
    else:
        shape = () if isinstance(value, float) else getattr(value, "shape", None)
        if shape is None or np.shape(gradient) == shape:
            return gradient
        came, expected = f"shape {np.shape(gradient)}", f"shape {shape}"
    raise PluginError(f"The derivative of {name_of(piece)} returned {came}; expected {expected}.")


def _in_words(classes: Classes) -> str:
    return " or ".join(c.__name__ for c in (classes if isinstance(classes, tuple) else [classes]))
