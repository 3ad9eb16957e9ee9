import numpy as np
import pandas as pd
import pytest
from helpers import RECID, SETUPS, glm_scores, product_limit, recid_study, simulation_of, study_of
from numpy.testing import assert_allclose

import km2s


def test_cells_and_numbers_at_risk(recid):
    diagnostics = recid_study(recid).diagnose()
    cells, at_risk = diagnostics.to_frame("cells"), diagnostics.to_frame("at_risk")
    for t, rows in recid.groupby("workprg"):
        top = product_limit(rows.durat, rows.returned, None, [81])[0]
        assert_allclose(
            cells.iloc[t, 1:].astype(float),
            [len(rows), rows.returned.sum(), rows.cens.mean(), 81, 1 - top, top],
        )
        own = at_risk[at_risk.cell == cells.cell[t]]
        assert own.at_risk.tolist() == [(rows.durat >= time).sum() for time in own.time]


@pytest.mark.parametrize("target", ["all", "treated"])
def test_overlap_and_balance(recid, target):
    t = recid.workprg == 1
    p = glm_scores(recid.workprg, recid[RECID].to_numpy(), None)
    w = np.where(t, 1 / p, 1 / (1 - p)) * (p if target == "treated" else 1)
    diagnostics = recid_study(recid, target=target).diagnose()
    control = diagnostics.to_frame("overlap").iloc[1]
    expected = [p[~t].max(), w[~t].sum() ** 2 / (w[~t] ** 2).sum(), w[~t].max() / w[~t].mean()]
    assert_allclose(control[["max", "effective_size", "largest_weight"]].astype(float), expected)
    x = recid.tserved
    scale = np.sqrt((x[t].var(ddof=0) + x[~t].var(ddof=0)) / 2)
    gaps = [
        x[t].mean() - x[~t].mean(),
        np.average(x[t], weights=w[t]) - np.average(x[~t], weights=w[~t]),
    ]
    ratios = [
        np.cov(x[t], aweights=v[t], ddof=0) / np.cov(x[~t], aweights=v[~t], ddof=0)
        for v in (0 * w + 1, w)
    ]
    balance = diagnostics.to_frame("balance").set_index("covariate")
    assert_allclose(balance.loc["tserved"], [*gaps / scale, *ratios])
    assert np.isnan(balance.variance_ratio_after["felon"])


def test_every_level_of_a_category_has_a_balance_row(recid):
    data = recid.assign(school=pd.cut(recid.educ, [0, 8, 11, 30], labels=["low", "mid", "high"]))
    balance = recid_study(data, covariates=["school"]).diagnose().to_frame("balance")
    assert set(balance.covariate) == {"school: low", "school: mid", "school: high"}
    assert_allclose(balance.after, 0, atol=1e-9)


def test_the_first_stage_is_the_difference_in_take_up():
    frame = pd.DataFrame(simulation_of("instrumental", 2000, rng=0).data).drop(columns="x")
    take_up = frame.groupby("instrument").treatment.agg(["mean", "size"])
    (off, on), se = (
        take_up["mean"],
        np.sqrt((take_up["mean"] * (1 - take_up["mean"]) / take_up["size"]).sum()),
    )
    found = study_of(frame, "instrumental").diagnose().to_frame("first_stage").iloc[0]
    assert_allclose(found, [on - off, se, ((on - off) / se) ** 2, off, 1 - on])


def test_support_and_ties():
    data = {
        "time": [1, 2, 10, 20, 1, 3, 5, 6],
        "event": [1] * 8,
        "group": [0] * 4 + [1] * 4,
        "period": [0, 0, 1, 1] * 2,
    }
    diagnostics = study_of(data, "changes_in_changes").diagnose()
    assert diagnostics.to_frame("support")["outside_controls"][0] == 0.5
    data["time"][5] = 2
    assert study_of(data, "changes_in_changes").diagnose().to_frame("ties")["gap_in_means"] == [5]


@pytest.mark.parametrize("setup", SETUPS)
def test_every_table_prints_and_every_plot_is_labelled(setup):
    diagnostics = study_of(simulation_of(setup, 400, rng=0).data, setup).diagnose()
    for name in set(diagnostics.names) - {"scores"}:
        assert f"\n{name}\n" in str(diagnostics)
    for name in set(diagnostics.names) - {"arms", "scores", "ties"}:
        ax = diagnostics.plot(name)
        assert ax.has_data()
        assert all((ax.get_xlabel(), ax.get_ylabel(), ax.get_title("left")))
    with pytest.raises(km2s.DataError, match="Did you mean 'cells'"):
        diagnostics.to_frame("cell")


def test_diagnostics_run_where_no_effect_can_be_estimated():
    data = {
        "time": [1, 2, 3, 4],
        "event": [1, 0, 0, 0],
        "treatment": [0, 0, 1, 1],
        "x": [-2, -1, 1, 2],
    }
    diagnostics = study_of(data).diagnose()
    assert "separate the arms" in " ".join(diagnostics.notes)
    assert_allclose(diagnostics.to_frame()["top_quantile"], [0.5, 0])


def test_balance_is_judged_under_the_setups_own_weights():
    data = study_of(km2s.simulate.paper(3, 500, rng=0).data).data
    score = km2s.nuisance.scores(km2s.nuisance.Logit())
    overlap = km2s.core.SAMPLE.pair(score) >> (lambda given: abs(given[0]["treatment"] - given[1]))
    f1, f0 = (km2s.kaplan_meier({"treatment": t}).reweighted(overlap) for t in (1, 0))
    for shown in (score, None):
        weighting = km2s.setups.Weighting("treatment", shown, weights=overlap)
        found = km2s.Study(data, km2s.Setup(treated=f1, control=f0, weighting=weighting)).diagnose()
        assert abs(found.to_frame("balance")["after"][0]) < 1e-9  # Exact, for these weights.
        assert ("scores" in found.names) == (shown is not None)
