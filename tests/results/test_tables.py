"""Tables for a manuscript."""

import pickle
import re

import docx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import BOTH, glm_scores, quiet, recid_study, simulation_of, study_of
from lifelines import CoxPHFitter
from maketables import ETable
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.functionals import CDF, Gini, HazardRatio, Mean, Quantile, Ratio, Restrict, RestrictedMean

ANALYTIC = {"inference": Analytic(), "rng": 0}
ODD = r"R&D_1 <b>5%</b> \input{x} $a^2 [#]"


@quiet
def test_a_frame_says_what_was_estimated(recid):
    results = recid_study(recid).effects(
        [RestrictedMean(13), RestrictedMean(26), Mean()], inference=Analytic()
    )
    frame = pd.concat(result.to_frame() for result in results)
    assert list(frame.term) == ["ATE"] * 3
    assert list(frame.functional) == ["restricted mean at 13", "restricted mean at 26", "mean"]
    assert set(frame.contrast) == {"treated minus control"}
    assert "p_value" not in results[0].treated.to_frame()


@BOTH
def test_a_p_value_is_that_of_the_test_at_its_point(recid, inference):
    *points, curve = recid_study(recid).effects(
        [CDF(12), CDF(24), CDF([12, 24])], contrast=Ratio(), inference=inference, rng=0
    )
    assert_allclose(curve.to_frame().p_value, [point.test("zero").pvalue for point in points])


def test_results_stand_side_by_side_in_every_format(recid, tmp_path):
    adjusted, crude = (
        recid_study(recid, **options).effect(RestrictedMean(70), inference=Analytic())
        for options in ({}, {"covariates": None})
    )
    table = km2s.table({ODD: adjusted, "Crude": [crude]}, title=ODD, notes=False)
    assert table.to_frame()[["term", ODD]].to_numpy().tolist() == [
        ["Restricted mean to 70", "0.1 (−2.7, 3.2)"]
    ]
    assert ODD in str(table)
    table.to_docx(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    spans, heads, row = ([cell.text for cell in row.cells] for row in document.tables[0].rows)
    assert document.paragraphs[0].text == ODD
    assert spans == ["", *["Events/rows"] * 2, *[ODD] * 4, *["Crude"] * 4]
    assert heads[3:7] == ["treated", "control", "Effect (95% CI)", "p-value"]
    own = recid[recid.workprg == 1]
    assert row[:2] == ["Restricted mean to 70", f"{own.returned[own.durat <= 70].sum()}/{len(own)}"]
    values = (f"{arm.estimate:.1f}" for arm in (adjusted.treated, adjusted.control))
    assert row[3:7] == [*values, "0.1 (−2.7,\N{NO-BREAK SPACE}3.2)", "0.91"]
    for html in (table.to_html(), table._repr_html_()):
        assert html.count("R&amp;D_1 &lt;b&gt;5%") == 2
        assert "<b>" not in html
    latex = table.to_latex()
    assert latex.count(r"R\&D\_1 \textless{}b\textgreater{}5\%") == 2
    assert latex.count(r"\textbackslash{}input\{x\} \$a\textasciicircum{}2 {[}\#]") == 2
    assert "($-$2.7,~3.2)" in latex
    with pytest.raises(km2s.DataError, match="dict of results"):
        km2s.table([adjusted])


@quiet
def test_a_table_keeps_caveats_and_each_subgroups_counts(recid):
    results = recid_study(recid, subgroups="black").effect_by("black", Mean(), inference=None)
    table = km2s.table({"Mean": results})
    assert "unplaced" in str(table)
    assert "unplaced" not in str(km2s.table({"Mean": results}, notes=False))
    own = recid[recid.black == 1]
    frame = table.to_frame()
    assert list(frame)[:5] == ["term", "Mean", "p-value", "Rows", "Events"]
    assert frame.iloc[-1, 3:5].tolist() == [str(len(own)), str(own.returned.sum())]


@quiet
def test_rows_have_readable_names_and_one_number_of_decimals(recid):
    study = recid_study(recid)
    risk, *others = study.effects([CDF(24), Restrict(60) >> Gini(), Quantile(0.2)], **ANALYTIC)
    pairs = (CDF(24), Ratio()), (Restrict(60), HazardRatio())
    results = [risk, *(study.effect(f, contrast=c, **ANALYTIC) for f, c in pairs), *others]
    frame = km2s.table({"IPTW": results}, percent=True, labels={"treated": "Work"}).to_frame()
    assert frame.term.tolist() == [
        "Risk at 24",
        "Risk ratio at 24",
        "Hazard ratio to 60",
        "Gini coefficient, restricted to 60",
        "Quantile at 0.2",
    ]
    assert frame.Work[0] == f"{risk.treated.estimate:.1%}"
    assert frame.IPTW[0].replace("−", "-") == "{:.1f} ({:.1f}, {:.1f})".format(
        *100 * np.array([risk.estimate, *risk.interval()])
    )
    assert "%" not in frame.Work[3]
    for cells in frame[["Work", "control", "IPTW"]].to_numpy():
        assert len({len(d) for d in re.findall(r"\.(\d+)", " ".join(cells))}) <= 1
    with pytest.raises(km2s.DataError, match=r"no such name here, only .*'Risk at 24'"):
        km2s.table({"IPTW": risk}, labels={"Risk at 25": "Returned"})


@pytest.mark.parametrize("by", ["arm", "cause"])
def test_rows_are_matched_on_their_arm_and_cause(recid, by):
    kind = np.where(recid.index % 2, "d", "high")
    data = recid.assign(
        arm=np.where(recid.workprg, kind, "none"), cause=np.where(recid.returned, kind, "none")
    )
    roles = {
        "arm": lambda own, _: {"treatment": "arm", "treated": own, "control": "none"},
        "cause": lambda own, other: {"event": "cause", "ended": own, "competing": other},
    }[by]
    low, high = (
        recid_study(data, covariates=None, **roles(*pair)).effect(CDF(24), **ANALYTIC)
        for pair in (("d", "high"), ("high", "d"))
    )
    frame = km2s.table({"Crude": [low, high], "Adjusted": [high, low]}).to_frame()
    assert [re.findall(r"\b(?:d|high)\b", term) for term in frame.term] == [["d"], ["high"]]
    assert frame.Crude.tolist() == frame.Adjusted.tolist() != frame.Crude[::-1].tolist()


@quiet
def test_a_row_says_whom_it_is_for_and_in_what_unit(recid):
    study = recid_study(recid, subgroups="black")
    risks = study.effect_by("black", CDF(24), **ANALYTIC)
    gap = risks[1] - risks[0]
    frame = km2s.table({"a": [risks[0], gap], "b": risks[1]}, percent=True).to_frame()
    assert frame.term[[0, 2]].tolist() == ["Risk at 24, black = 0", "Risk at 24, black = 1"]
    assert frame.a[1].replace("−", "-").startswith(f"{100 * gap.estimate:.1f} points (")
    ratios = study.effect_by("black", CDF(24), contrast=Ratio(), **ANALYTIC)
    assert str(ratios[1] - ratios[0]).lower().startswith("difference in ratio of")
    targets = [recid_study(recid, target=t).effect(CDF(24), **ANALYTIC) for t in ("all", "treated")]
    assert km2s.table({"a": targets}).to_frame().term[1].endswith("for the treated")
    curves = km2s.table({"a": study.effect_by("black", CDF([12, 24]), **ANALYTIC)})
    assert "all its points at once" in " ".join(str(curves).split())


@pytest.mark.parametrize(
    "setup, words", [("instrumental", "compliers"), ("changes_in_changes", "counterfactual")]
)
def test_the_foot_says_whom_a_design_is_about(setup, words):
    result = study_of(simulation_of(setup, 500, rng=0).data, setup).effect(CDF(1), inference=None)
    assert words in str(km2s.table({"a": result}))


@pytest.mark.parametrize("heading", ["Events", "Rows", "p-value", "term", "two\nlines"])
def test_any_heading_works(recid, heading, tmp_path):
    table = km2s.table({heading: recid_study(recid, covariates=None).effect(CDF(24), **ANALYTIC)})
    plain = km2s.table({"a": recid_study(recid, covariates=None).effect(CDF(24), **ANALYTIC)})
    assert table.to_frame().to_numpy().tolist() == plain.to_frame().to_numpy().tolist()
    assert len(str(table).splitlines()) == len(str(plain).splitlines())
    assert table.to_latex().count("\n") == plain.to_latex().count("\n")


def test_latex_breaks_a_long_table_turns_a_wide_one_and_prints_what_was_typed(recid):
    long, short = recid_study(recid).effects([CDF(range(5, 65)), RestrictedMean(60)], **ANALYTIC)
    latex = km2s.table({"μmol TNF-γ HbA₁c a--b ≥1:1": long}, title="Table 2. Risks").to_latex()
    assert r"$\mu$mol TNF-$\gamma$ HbA\textsubscript{1}c a-{}-b $\geq$1:1" in latex
    assert latex.isascii()
    assert r"\caption{Risks}" in latex
    assert re.findall(r"begin\{(\w+)", latex) == ["longtable"]
    wide = km2s.table(dict.fromkeys("abc", short)).to_latex()
    assert re.findall(r"begin\{(\w+)", wide) == ["landscape", "table", "tabular"]
    assert wide.startswith(r"% Needs \usepackage{array,booktabs,pdflscape}")


def test_a_result_stands_beside_a_lifelines_model(recid):
    result = recid_study(recid).effect(CDF([12, 24]), inference=Analytic(), rng=0)
    cox = CoxPHFitter().fit(recid[["durat", "returned", "workprg"]], "durat", "returned")
    cells = ETable([result, cox], coef_fmt="b:.4f (se:.4f)").df
    assert f"{result.estimate[1]:.4f} ({result.se[1]:.4f})" in cells.iloc[1, 0]
    assert "1,445" in cells.iloc[:, 0].tolist()


def test_table_one(recid):
    study = recid_study(
        recid.assign(band=pd.cut(recid.educ, [0, 8, 11, 20])), covariates=["age", "felon", "band"]
    )
    table = study.table_one().to_frame().set_index("term")
    weight, own = study.weights().weight, recid[recid.workprg == 1]
    assert table.treated.age == f"{own.age.mean():.0f} ({own.age.std():.0f})"
    assert table.treated.felon == f"{own.felon.sum()} ({own.felon.mean():.1%})"
    assert (
        table["treated, weighted"].felon
        == f"{np.average(own.felon, weights=weight[own.index]):.1%}"
    )
    balance = study.diagnose().to_frame("balance").set_index("covariate")
    assert table.SMD.felon == f"{balance.before.felon:.2f}"
    assert (table.treated.Rows, len(table)) == ("672", 6)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_table_one_shows_the_users_variables_and_not_a_formulas_terms(recid, kind):
    data = recid.assign(school=recid.educ // 7, stay=recid.tserved.mask(recid.index % 9 == 0))
    study = recid_study(kind(data), covariates="age + I(age ** 2) + C(school)")
    assert list(study.table_one().to_frame()["term"]) == ["Rows", "age"] + [
        f"school: {level}" for level in range(3)
    ]
    labels = {"stay": "Months served", "school = 0": "primary"}
    found = study.table_one(["school", "stay"], medians=["stay"], labels=labels).to_frame()
    overall = dict(zip(found["term"], found["Overall"], strict=True))
    assert (
        overall["school: primary"]
        == f"{(data.school == 0).sum()} ({(data.school == 0).mean():.1%})"
    )
    quartiles = data.stay.quantile([0.5, 0.25, 0.75])
    assert overall["Months served"] == "{:.0f} ({:.0f}, {:.0f})".format(*quartiles)
    assert overall["Months served: missing"] == str(data.stay.isna().sum())
    with pytest.raises(km2s.DataError, match="no median"):
        study.table_one(medians=["school"])


def test_table_one_names_units_and_prints_no_weights_where_there_are_none(recid):
    data = recid.assign(wait=pd.to_timedelta(recid.tserved, "D"))
    table = recid_study(data, covariates=None).table_one(["wait"])
    assert "wait, days, mean (SD)" in str(table)
    assert "Weighted" not in str(table)
    assert "treated, weighted" in table.to_frame()


def test_a_pickled_study_leaves_unused_columns_behind(recid):
    stored = pickle.dumps(recid_study(recid.assign(name="A. Prisoner")))
    assert b"Prisoner" not in stored
    assert "felon" in str(pickle.loads(stored).table_one())
    with pytest.raises(km2s.DataError, match="pickled"):
        pickle.loads(stored).table_one(["rules"])


def test_scores_and_weights_come_in_the_order_and_with_the_index_of_the_frame(recid):
    data = recid.sample(frac=1, random_state=0).assign(age=lambda d: d.age.mask(d.index == 7))
    found = recid_study(data, covariates=["age"], missing="drop").weights()
    assert found.index.equals(data.index)
    assert found.loc[7].isna().all()
    kept = data.dropna(subset="age")
    p = glm_scores(kept.workprg, kept.age, None)
    assert_allclose(found.dropna(), np.transpose([p, np.where(kept.workprg, 1 / p, 1 / (1 - p))]))


@quiet
def test_events_are_counted_up_to_a_rows_time(recid):
    def so_far(time):
        arms = (recid[recid.workprg == arm] for arm in (1, 0))
        return [f"{own.returned[own.durat <= time].sum()}/{len(own)}" for own in arms]

    in_years = km2s.functional(lambda f: km2s.Distribution(f.support / 12, f.mass, f.horizon / 12))
    asked = {
        CDF(12): [12],
        CDF([6, 24]): [6, 24],
        RestrictedMean(36): [36],
        Restrict(30) >> Quantile(0.1): [30],
        Quantile(0.1): [np.inf],
        in_years >> CDF(1): [np.inf],
    }
    table = km2s.table({"All": recid_study(recid).effects([*asked], inference=None)})
    shown = table.to_frame()[["treated events/rows", "control events/rows"]]
    assert shown.to_numpy().tolist() == [so_far(time) for own in asked.values() for time in own]
    assert "and otherwise over all follow-up" in " ".join(str(table).split())


def test_latex_names_the_fonts_that_it_needs_and_wraps_a_long_heading(recid):
    result = recid_study(recid).effect(CDF(12), **ANALYTIC)
    plain, polish = (km2s.table({name: result}).to_latex() for name in ("ϕ", "Śląskie «oui»"))
    assert r"$\phi$" in plain
    assert "fontenc" not in plain
    assert polish.splitlines()[0].endswith(r"\usepackage[T1]{fontenc}")
    assert r"\begin{table*}" in plain
    assert r"\multicolumn{4}{>{\centering\arraybackslash}p{" in plain
    with pytest.raises(km2s.DataError, match="digits is a number of decimals"):
        km2s.table({"All": result}, digits=-1)


def test_small_rates_keep_their_digits_beside_their_ratio(recid):
    study = recid_study(recid, time=30 * recid.durat)
    rates = study.effect(km2s.functionals.AverageHazard(900), contrast=Ratio(), **ANALYTIC)
    assert km2s.table({"All": rates}).to_frame()["treated"][0] == f"{rates.treated.estimate:.5f}"
