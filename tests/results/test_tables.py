"""Tables for a manuscript."""

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import BOTH, glm_scores, quiet, recid_study
from lifelines import CoxPHFitter
from maketables import ETable
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.functionals import CDF, Mean, Ratio, RestrictedMean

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
    cells = [
        ["Difference in restricted mean at 70", "0.1 (−2.7, 3.2)"],
        ["p-value", "0.91"],
        ["Rows", "1,445"],
        ["Events", "552"],
    ]
    assert table.to_frame()[["term", ODD]].to_numpy().tolist() == cells
    assert ODD in str(table)
    table.to_docx(tmp_path / "table.docx")
    rows = docx.Document(tmp_path / "table.docx").tables[0].rows
    assert [[cell.text for cell in row.cells[:2]] for row in rows][:5] == [["", ODD], *cells]
    for html in (table.to_html(), table._repr_html_()):
        assert html.count("R&amp;D_1 &lt;b&gt;5%") == 2
        assert "<b>" not in html
    latex = table.to_latex()
    assert latex.count(r"R\&D\_1 \textless{}b\textgreater{}5\%") == 2
    assert latex.count(r"\textbackslash{}input\{x\} \$a\textasciicircum{}2 {[}\#]") == 2
    assert "0.1 ($-$2.7, 3.2)" in latex
    with pytest.raises(km2s.DataError, match="dict of results"):
        km2s.table([adjusted])


@quiet
def test_a_table_keeps_caveats_and_each_subgroups_counts(recid):
    results = recid_study(recid, subgroups="black").effect_by("black", Mean(), inference=None)
    table = km2s.table({"Mean": results})
    assert "unplaced" in str(table)
    assert "unplaced" not in str(km2s.table({"Mean": results}, notes=False))
    own = recid[recid.black == 1]
    assert table.to_frame().iloc[-1].tolist()[-2:] == [str(len(own)), str(own.returned.sum())]
    both = km2s.table({"Mean": results, "Again": results})
    assert both.to_frame().Again.iloc[-1] == f"{len(own)}; {own.returned.sum()}"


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
        == f"({np.average(own.felon, weights=weight[own.index]):.1%})"
    )
    balance = study.diagnose().to_frame("balance").set_index("covariate")
    assert table.SMD.felon == f"{balance.before.felon:.2f}"
    assert (table.treated.Rows, len(table)) == ("672", 6)


def test_scores_and_weights_come_in_the_order_and_with_the_index_of_the_frame(recid):
    data = recid.sample(frac=1, random_state=0).assign(age=lambda d: d.age.mask(d.index == 7))
    found = recid_study(data, covariates=["age"], missing="drop").weights()
    assert found.index.equals(data.index)
    assert found.loc[7].isna().all()
    kept = data.dropna(subset="age")
    p = glm_scores(kept.workprg, kept.age, None)
    assert_allclose(found.dropna(), np.transpose([p, np.where(kept.workprg, 1 / p, 1 / (1 - p))]))
