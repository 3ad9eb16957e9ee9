"""Start-stop rows on their way in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import point, quiet, switching

import km2s
from km2s.functionals import CDF
from km2s.nuisance import Probit

ROLES = {"id": "id", "entry": "start", "time": "stop", "event": "event", "treatment": "a"}


def study_of(data, door=km2s.per_protocol, **options):
    return door(data, **ROLES | {"covariates": ["x", "m"]} | options)


@pytest.fixture(scope="module")
def data():
    rows = switching(200).assign(w=1.0, site=lambda d: d.id % 40, left=np.nan)
    rows["later"] = rows.start > 3
    return rows.sort_values(["id", "start"], ignore_index=True)


def changed(data, column, value, row=1):
    """The second row of the first subject that has four, with another value."""
    subject = data.id[data.start == 3].iloc[0]
    at = (data.id == subject) & (data.start == row)
    return data.assign(**{column: data[column].mask(at, value)}), subject


@pytest.mark.parametrize(
    ("column", "value", "options", "reason"),
    [
        ("start", 1.5, {}, "have a gap: one ends at 1, and the next begins at 1.5"),
        ("start", 0.5, {}, "overlap"),
        ("event", True, {}, "event comes before the last row"),
        ("w", 0.0, {"weights": "w"}, "weight, 'w', changes"),
        ("site", 99, {"cluster": "site"}, "cluster, 'site', changes"),
        ("site", 99, {"strata": "site"}, "stratum, 'site', changes"),
        ("m", np.nan, {}, "'m' is missing in a later row"),
        ("m", np.nan, {"missing": "drop"}, "choose them by their future"),
        ("left", -1, {"deviation": "left"}, "before the entry"),
    ],
)
def test_a_broken_history_is_an_error_that_names_the_subject(data, column, value, options, reason):
    broken, subject = changed(data, column, value)
    with pytest.raises(km2s.DataError, match=reason) as caught:
        study_of(broken, **options)
    assert f"1 subject (id = {subject})" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"entry": None}, "entry= is its start"),
        ({"id": None, "entry": None}, "Nothing says when"),
        ({"door": km2s.unconfounded, "counts": "w"}, "cannot repeat the histories"),
        ({"baseline": [], "propensity": Probit()}, "give them to that"),
        ({"deviation": "left", "covariates": ["left"]}, "not known at time 0"),
        ({"baseline": "x + I(x**2)"}, "baseline is a list of columns"),
        ({"treatment": "later"}, "first row has the same value of 'later'.*km2s.dynamic"),
        ({"covariates": ["x", "a"], "baseline": []}, "'a' is the treatment, which shows when"),
        ({"covariates": "x + start", "baseline": []}, "'start' is the entry, which shows when"),
        ({"id": "left"}, "fit in no history"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(data, options, reason):
    with pytest.raises(km2s.DataError, match=reason):
        study_of(data, **options)


def test_a_subject_whose_first_row_is_incomplete_is_dropped_whole(data):
    broken, subject = changed(data, "m", np.nan, row=0)
    with pytest.raises(km2s.DataError, match='every row of a subject.*missing="drop"'):
        study_of(broken)
    study = study_of(broken, missing="drop")
    assert np.array_equal(study.data.kept, data.id != subject)
    assert point(study, CDF(5)) == point(study_of(data[data.id != subject]), CDF(5))


def test_a_last_row_with_no_length_keeps_its_event(data):
    ended = data[data.event]
    apart = pd.concat([ended.assign(start=ended.stop), data.assign(event=False)])
    assert point(study_of(apart), CDF(5)) == point(study_of(data), CDF(5))


def test_names_for_ids_other_frames_and_formulas_serve(data):
    named = pl.from_pandas(data.assign(id="p" + data.id.astype(str)))
    found = point(study_of(named, covariates="x + I(2 * m)", baseline=["x", "m"]), CDF(5))
    assert found == pytest.approx(point(study_of(data), CDF(5)))


def test_a_treatment_that_is_only_ever_switched_to_is_no_arm(data):
    first = data.groupby("id").a.transform("first")
    labels = np.where(data.a == first, np.where(first, "drug", "placebo"), "rescue")
    study = study_of(data.assign(a=labels), treated="drug")
    assert study.data.sample.levels["treatment"] == ("placebo", "drug")
    assert point(study, CDF(5)) == point(study_of(data), CDF(5))


def test_under_unconfoundedness_a_subject_is_its_first_row_with_its_last_time(data):
    how = {"stop": "max", "event": "max", "a": "first", "x": "first", "m": "first"}
    estimator = km2s.estimators.WeightedKaplanMeier()
    short = study_of(
        data.groupby("id").agg(how), km2s.unconfounded, id=None, entry=None, estimator=estimator
    )
    ours, theirs = (
        study.effect(CDF(5), inference=km2s.Bootstrap(19), rng=0)
        for study in (study_of(data, km2s.unconfounded), short)
    )
    assert (ours.estimate, ours.se, ours.facts) == (theirs.estimate, theirs.se, theirs.facts)
    assert "use km2s.per_protocol" in " ".join(ours.notes)


@quiet
def test_a_landmark_takes_each_subject_as_it_then_is(data):
    study = study_of(data, km2s.unconfounded, since=3)
    assert np.array_equal(study.data.sample.covariates["m"], data.m[data.start == 3])
    assert np.array_equal(study.data.sample["treatment"], data.a[data.start == 3])
    notes = " ".join(study.effect(CDF(5), inference=None).notes)
    assert f"leaves out {200 - (data.start == 3).sum()} of 200 subjects" in notes
    assert "those that it has just after 3" in notes


@quiet
def test_trimming_takes_whole_subjects(data):
    shuffled = data.sample(frac=1, random_state=0)
    study = study_of(shuffled, trim=0.3)
    kept = pd.Series(study.data.kept, shuffled.index).groupby(shuffled.id)
    assert (kept.nunique() == 1).all()
    assert kept.first().sum() == len(study.data.sample) < 200
    alone = study_of(shuffled[study.data.kept])
    assert point(study, CDF(5)) == pytest.approx(point(alone, CDF(5)))
    assert np.allclose(study.weights().dropna(), alone.weights())


def test_a_deviation_in_another_precision_is_at_the_same_time(data):
    first = data.groupby("id").a.transform("first")
    years = data.assign(start=data.start / 53, stop=data.stop / 53, a=first)
    years["left"] = years.start.where(data.a != first)
    single = years.astype({"start": "float32", "stop": "float32"})
    found, exact = (point(study_of(d, deviation="left"), CDF(0.1)) for d in (single, years))
    assert found == pytest.approx(exact)


def test_deviations_in_another_unit_are_warned_of(data):
    with pytest.warns(km2s.Km2sWarning, match="comes after the end.*in their units"):
        study_of(data.assign(left=(30 * data.stop).where(data.id % 3 == 0)), deviation="left")


def test_the_remedy_for_imbalance_in_a_supposed_trial_works():
    data = switching(1500)
    with pytest.warns(km2s.OverlapWarning, match="when baseline= is left out"):
        point(study_of(data, baseline=[]), CDF(5))
    assert np.isfinite(point(study_of(data), CDF(5)))


def test_changes_are_found_for_names_given_in_any_iterable():
    history = km2s.core.History([0, 0, 0], [0, 1, 2], [1, 2, 3], {"a": [1, 1, 2], "b": [1, 2, 3]})
    changes = history.of_changes(name for name in ["a"])
    assert (changes.time.tolist(), changes.variables["a"].tolist()) == ([2, 3], [1, 2])


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_an_event_that_is_blank_before_the_last_row_drops_nobody(data, missing):
    last = data.stop == data.groupby("id").stop.transform("max")
    blank = data.assign(event=data.event.astype(float).where(last))
    with pytest.raises(km2s.DataError, match="by their future.*value for no event"):
        study_of(blank, missing=missing)


def test_a_first_row_with_no_end_drops_nobody(data):
    broken, subject = changed(data, "stop", np.nan, row=0)
    with pytest.raises(km2s.DataError, match=f"id = {subject}.*where the next begins"):
        study_of(broken, missing="drop")


def test_rows_that_miss_each_other_by_a_change_of_precision_are_told_so(data):
    years = data.assign(start=(data.start / 53).astype("float32"), stop=data.stop / 53)
    with pytest.raises(km2s.DataError, match="differ only by rounding"):
        study_of(years)


def test_dropout_by_a_later_value_is_warned_of_under_the_doubly_robust_estimator_too():
    rows = switching(600).sort_values(["id", "start"])
    rows["ill"] = 1.0 * ((rows.m > 0.5) & (rows.start > 0))
    drops = (rows.ill == 1) & (np.random.default_rng(0).random(len(rows)) < 0.4)
    rows = rows[drops.groupby(rows.id).cumsum() - drops == 0]
    options = {"covariates": ["x", "ill"], "estimator": km2s.estimators.DoublyRobust()}
    study = study_of(rows, km2s.unconfounded, **options)
    with pytest.warns(km2s.IdentificationWarning, match=r"current values of \['ill'\]"):
        study.effect(CDF(5), inference=None)
    advice = " ".join(study_of(rows, km2s.unconfounded, covariates=["ill"]).diagnose().notes)
    assert "Try censoring=CoxCensoring(['ill'])." in advice  # It cannot be a stratum.


@quiet
@pytest.mark.parametrize("parts", [7, 12, 52, 365.25])
def test_periods_in_a_larger_unit_and_single_precision_keep_their_events(data, parts):
    single = data.assign(start=data.start / parts, stop=data.stop / parts)
    study = study_of(single.astype({"start": "float32", "stop": "float32"}))
    periods = np.arange(1, 9)
    assert point(study, CDF(periods / parts)) == pytest.approx(point(study_of(data), CDF(periods)))


@quiet
@pytest.mark.parametrize("covariates", [["x", "m"], "x + I(2 * m)"])
def test_a_landmark_judges_missing_values_by_the_row_then_in_force(data, covariates):
    options = {"door": km2s.unconfounded, "since": 3, "covariates": covariates}
    early = data.assign(m=data.m.mask(data.start < 3))
    assert point(study_of(early, **options), CDF(5)) == point(study_of(data, **options), CDF(5))
    broken, subject = changed(data, "m", np.nan, row=3)
    found = point(study_of(broken, **options, missing="drop"), CDF(5))
    assert found == point(study_of(data[data.id != subject], **options), CDF(5))
