"""Inference: the bootstrap, influence functions, bands and tests."""

from km2s.inference._analytic import Analytic, influence, standard_error
from km2s.inference._bootstrap import Bootstrap
from km2s.inference._hypotheses import TestResult

__all__ = ["Analytic", "Bootstrap", "TestResult", "influence", "standard_error"]
