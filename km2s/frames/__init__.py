"""In: from a data frame to a sample. Input is validated here, once. No name is public."""

from km2s.frames._coding import text_of
from km2s.frames._described import Described
from km2s.frames._entry import on_the_clock
from km2s.frames._layout import Layout
from km2s.frames._origin import Origin
from km2s.frames._reading import read_sample
from km2s.frames._source import Frame, Spec

__all__ = [
    "Described",
    "Frame",
    "Layout",
    "Origin",
    "Spec",
    "on_the_clock",
    "read_sample",
    "text_of",
]
