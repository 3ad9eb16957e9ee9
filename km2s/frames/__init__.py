"""In: from a data frame to a sample. Input is validated here, once. No name is public."""

from km2s.frames._coding import text_of
from km2s.frames._described import Described
from km2s.frames._origin import Origin
from km2s.frames._reading import Layout, read_sample
from km2s.frames._source import Frame, Spec

__all__ = ["Described", "Frame", "Layout", "Origin", "Spec", "read_sample", "text_of"]
