"""Post-maps: functionals of a distribution, maps between distributions, and contrasts."""

from km2s.functionals._contrasts import Difference, MannWhitney, Ratio
from km2s.functionals._counterfactual import Counterfactual
from km2s.functionals._curves import CDF, Survival
from km2s.functionals._hazard_ratio import CoxHazardRatio, HazardRatio
from km2s.functionals._inequality import Gini, Lorenz
from km2s.functionals._mapping import MapCDF
from km2s.functionals._moments import AverageHazard, Mean, RestrictedMean, Variance
from km2s.functionals._quantiles import InterquantileRange, Quantile
from km2s.functionals._reshaping import LiftHorizon, Rearrange, Restrict

__all__ = [
    "CDF",
    "AverageHazard",
    "Counterfactual",
    "CoxHazardRatio",
    "Difference",
    "Gini",
    "HazardRatio",
    "InterquantileRange",
    "LiftHorizon",
    "Lorenz",
    "MannWhitney",
    "MapCDF",
    "Mean",
    "Quantile",
    "Ratio",
    "Rearrange",
    "Restrict",
    "RestrictedMean",
    "Survival",
    "Variance",
]
