"""Slips in labels and codes, and valid columns that look like slips."""

import numpy as np
import pandas as pd
import pytest
from helpers import point, quiet, study_of

import km2s
from km2s import Analytic, DataError, Km2sWarning
from km2s.functionals import CDF

N = 400


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    y, end = rng.exponential(size=N), rng.exponential(2, N)
    columns = {"time": np.minimum(y, end), "event": y <= end, "treatment": np.arange(N) % 2}
    frame = pd.DataFrame(columns | {"x": rng.normal(size=N)})
    return frame.assign(status=np.where(frame.event, "Dead", "Alive").astype(object))


def relabelled(df, column, old, new, rows=8):
    changed = df[column].copy()
    changed[changed.index[changed == old][:rows]] = new
    return df.assign(**{column: changed})


@pytest.mark.parametrize(
    "label", ["Dead\u200b", "\u200eDead", "De\xadad", "Dead\u2060", "Dead\u200d"]
)
def test_invisible_characters_go(df, label):
    study = study_of(relabelled(df, "status", "Dead", label), event="status", ended="Dead")
    assert point(study, CDF(1)) == point(study_of(df), CDF(1))


@pytest.mark.parametrize("label", ["Dead.", "Daed", "Deadd", "Ded", "'Dead'", "NA", "#N/A", "?"])
def test_a_near_miss_or_a_code_for_missing_that_would_be_censored_warns(df, label):
    with pytest.warns(Km2sWarning, match="8 rows") as caught:
        study = study_of(relabelled(df, "status", "Dead", label), event="status", ended="Dead")
    assert repr(label) in str(caught[0].message)
    assert study.effect(CDF(1), inference=None).caveats[0].severity == "serious"


@pytest.mark.parametrize("label", ["Placebo.", "Placbo", "N/A"])
def test_so_does_one_that_would_be_an_arm_a_subgroup_or_a_category(df, label):
    df["arm"] = np.where(df.treatment, "Drug", "Placebo").astype(object)
    df["other"] = np.where(df.x > 0, "Drug", "Placebo").astype(object)
    df = relabelled(relabelled(df, "arm", "Placebo", label), "other", "Placebo", label)
    for options in (
        {"treatment": "arm", "treated": "Drug", "control": "Placebo"},
        {"subgroups": "other"},
        {"covariates": ["other"]},
    ):
        with pytest.warns(Km2sWarning, match=label):
            study_of(df, **options)


@pytest.mark.parametrize(
    "levels",
    [
        ["ER+", "ER-"],
        ["Arm A", "Arm B"],
        ["Dose 10", "Dose 1.0"],
        ["typical", "atypical"],
        ["Stage III", "Stage II"],
        ["Male", "Female"],
        ["<65", "≥65"],
        ["<65", ">65"],
    ],
)
def test_labels_that_are_meant_to_be_alike_pass_in_silence(df, levels):
    df["g"] = np.where(np.arange(N) % 11 == 0, levels[1], levels[0])
    study = study_of(df, covariates=["g"], subgroups="g")
    assert study.data.sample.design().sum() in (37, N - 37)
    assert "Notes" not in str(study)


def test_several_values_taken_as_censoring_are_named(df):
    df["code"] = np.arange(N) // 2 % 4
    with pytest.warns(Km2sWarning, match=r"censoring: 0 \(100 rows\), 3 \(100 rows\).*competing="):
        study_of(df, event="code", ended=1, competing=2)
    (caveat,) = study_of(df, event=df.code % 3, ended=1).effect(CDF(1), inference=None).caveats
    assert (caveat.severity, caveat.kind) == ("note", "coding")
    assert "0 (200 rows), 2 (100 rows)" in caveat.finding and "competing=" in caveat.remedy
    assert "Notes" not in str(study_of(df, event=df.code % 3, ended=1, competing=2))


def test_text_of_a_few_whole_numbers_is_a_number_with_a_note(df):
    df["g"] = (1 + np.arange(N) % 3).astype(str)
    study = study_of(df, covariates=["g"])
    assert study.data.sample.design().shape[1] == 1
    assert "categorical type" in " ".join(str(study).split())
    assert "Notes" not in str(study_of(df, covariates="C(g) + x"))


def test_codes_with_digits_are_categories_and_measurements_are_not(df):
    for codes in ([f"{i % 40}x" for i in range(N)], [f"{i % 3}x" for i in range(N)]):
        assert study_of(df.assign(g=codes), covariates=["g"]).data.sample.design().shape[1] > 1
    for measures in ("{} kg", "{}kg", "{},5", "<{}"):
        values = [
            measures.format(i % 40) if i % 3 or "<" not in measures else "7" for i in range(N)
        ]
        with pytest.raises(DataError, match="not plain numbers"):
            study_of(df.assign(g=values), covariates=["g"])


@quiet
def test_a_missing_subgroup_leaves_only_the_effect_by_it(df):
    df["g"] = np.where(np.arange(N) < 50, None, np.where(df.x > 0, "a", "b"))
    study = study_of(df, subgroups=["g"], missing="drop")
    assert point(study, CDF(1)) == point(study_of(df), CDF(1))
    results = study.effect_by("g", CDF(1), inference=Analytic())
    assert list(results) == ["a", "b"]
    assert results["a"].estimate == pytest.approx(point(study_of(df[df.g == "a"]), CDF(1)))
    assert "50 rows of 400 in which 'g' is missing" in " ".join(results.notes)
    with pytest.raises(DataError, match="50 in 'g'"):
        study_of(df, subgroups=["g"])
    assert len(study_of(df, subgroups="g", covariates=["g"], missing="drop").data.sample) == 350


@quiet
def test_work_that_would_take_minutes_is_refused_at_once(df):
    with pytest.raises(DataError, match="at most 10,000,000, since each becomes a row"):
        study_of(df[:40], counts=np.full(40, 10**6))
    many = pd.concat([df] * 10).assign(arm=np.arange(4000) % 20, site=np.arange(4000) // 20)
    study = study_of(
        many.astype({"site": "category"}),
        treatment="arm",
        control=0,
        treated=1,
        covariates=["site"],
    )
    with pytest.raises(DataError, match="3,800 coefficients, and the limit is 2,000"):
        point(study, CDF(1))
    means = km2s.solve(lambda s, theta: s.time[:, None] - theta, np.zeros(300))
    with pytest.raises(DataError, match="rows × equations²"):
        means(study_of(df).data.sample)


def test_roles_of_ones_own_are_a_mapping(df):
    with pytest.raises(DataError, match="binary maps roles to columns"):
        km2s.prepare(df, time="time", event="event", binary=["treatment"])
