"""Frames and formulas are read as the libraries that make them mean them."""

from decimal import Decimal

import duckdb
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import point, quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import DataError
from km2s.functionals import RestrictedMean

ORDER = ["low", "mid", "high"]


def value(data, **options):
    return point(study_of(data, **{"covariates": ["x"]} | options), RestrictedMean(15))


@pytest.mark.parametrize("backend", ["arrow", "pandas", "array"])
def test_an_ordered_dictionary_keeps_its_order(df, backend):
    table = pa.Table.from_pandas(df.assign(dose=pd.Categorical.from_codes(df.x % 3, ORDER, True)))
    data = table.to_pandas(types_mapper=pd.ArrowDtype) if backend == "pandas" else table
    dose = table["dose"].chunk(0) if backend == "array" else "dose"
    found = km2s.prepare(data, time="time", event="event", categorical={"dose": dose})
    assert list(found.levels["dose"]) == ORDER


@pytest.mark.filterwarnings("ignore::polars.exceptions.PerformanceWarning")
def test_lazy_frames(df):
    lazy = pl.from_pandas(df).lazy().with_columns(bad=pl.col("region").cast(pl.Int64))
    assert value(lazy) == value(df)
    with pytest.raises(DataError, match="lazy frame.*collect it first"):
        value(lazy, event=df.event.to_numpy())


@pytest.mark.parametrize(
    "identifiers",
    [
        pa.array([Decimal(10**17 + i) for i in range(120)], pa.decimal128(18)),
        [bytes([200, i]) for i in range(120)],
        [bytes([i]) for i in range(120)],
        pl.Series([2**100 + i for i in range(120)], dtype=pl.Int128),
    ],
)
def test_identifiers_are_exact(df, identifiers):
    assert "120 clusters" in str(study_of(df, cluster=identifiers))


def test_columns_that_narwhals_or_numpy_would_refuse(df):
    table = pa.Table.from_pandas(df)
    doubled = table.append_column("region", table["region"])
    assert point(
        km2s.unconfounded(
            doubled, time="time", event="event", treatment="treatment", covariates=["x"]
        ),
        RestrictedMean(15),
    ) == value(df)
    assert value(pl.from_pandas(df).cast({"x": pl.Int128})) == value(df)
    relation = duckdb.from_df(df).select("to_hours((time * 24)::int) as span, event, treatment, x")
    study = km2s.unconfounded(
        relation, time="span", event="event", treatment="treatment", covariates=["x"]
    )
    assert point(study, RestrictedMean(15)) == value(df)


def test_integer_names_dates_and_dotted_names(df):
    numbered = df.set_axis(range(5), axis=1)
    study = km2s.unconfounded(numbered, time=0, event=1, treatment=2, covariates=[3], strata=4)
    assert point(study, RestrictedMean(15)) == value(df, strata="region")
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(df.x, "D")
    for dates in (entry, entry.dt.date):
        assert value(df.assign(x=dates)) == pytest.approx(value(df))
    dotted = df.assign(**{"ph.ecog": df.x % 3})
    assert value(dotted, covariates="C(ph.ecog) + np.log(x)") == pytest.approx(
        value(df, covariates="C(x % 3) + np.log(x)")
    )


def test_a_column_can_be_a_category_in_one_term_and_a_number_in_another(df):
    df, formula = df.assign(year=2000 + df.index % 4), "C(year) + x:year"
    design = study_of(df, covariates=formula).data.sample.design()
    assert_allclose(design, formulaic.model_matrix(formula, df).to_numpy()[:, 1:])


def test_a_sum_of_booleans_is_not_taken_for_an_or(df):
    df = df.assign(a=df.x > 30, b=df.x % 2 == 0)
    for formula in ("I(a + b)", "I((x > 30) + ~b)"):
        with pytest.raises(DataError, match=r"logical or.*1\*a \+ b"):
            value(df, covariates=formula)
    assert study_of(df, covariates="I(1*a + b)").data.sample.design().max() == 2


@quiet
def test_nan_inside_a_category_is_missing(df):
    formula = "C(np.floor(np.log(x - 25)))"
    with pytest.raises(DataError, match="NaN or infinite in"):
        value(df, covariates=formula)
    assert value(df, covariates=formula, missing="drop") == value(df[df.x > 25], covariates=formula)


def test_a_formula_too_large_is_refused_before_it_is_built(monkeypatch):
    rng = np.random.default_rng(0)
    data = km2s.simulate.paper(1, 3000, rng=0).data
    data |= {
        name: np.char.add("level ", rng.permutation(np.arange(3000) % 300).astype(str))
        for name in "ce"
    }
    data |= {f"v{j}": rng.normal(size=3000) for j in range(30)}
    monkeypatch.setattr(formulaic, "model_matrix", None)
    for formula in ("c*e", f"({' + '.join(f'v{j}' for j in range(30))})**3"):
        with pytest.raises(DataError, match="2,000 columns"):
            study_of(data, covariates=formula)
