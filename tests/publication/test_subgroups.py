"""Against a model with main effects and interactions written by hand."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from paper_cohort import LATE, MODEL, QUIET, fit_of, tables
from written_features import Written

import jmh_polars as jmh
from jmh_polars.publication import subgroups

RATIO = ["hazard_ratio", "conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("by", "options"),
    [
        ("x", {}),
        ("arm", {"association": "value"}),
        ("site", {"hazard": LATE, "weights": "weight", "cluster": "family", "family": "t"}),
    ],
)
def test_ratios_and_test_equal_those_of_an_interaction(by, options):
    fit, (visits, subjects) = fit_of(**options), tables()
    subjects = subjects.with_columns(g=(pl.col(by) == pl.col(by).max()).cast(pl.Float64))

    def features(p):
        level, spread = (p.mean, p.log_variance) if by == "arm" else (p.latent_mean, p.latent_log_variance)
        return {"m": level, "mg": level * p.covariate("g"), "v": spread, "vg": spread * p.covariate("g")}

    lacking = {"x": [], "arm": ["mean", "variance", "hazard"], "site": ["mean", "variance"]}[by]
    model = replace(fit.model, association=Written(features), **{f: f"{getattr(fit.model, f)} + g" for f in lacking})
    by_hand = model.fit(visits, subjects, weights=options.get("weights"), cluster=options.get("cluster"), control=QUIET)
    v, vg, rise = ("association", 1, "v"), ("association", 1, "vg"), np.log(4)
    expected = by_hand.contrast({v: rise}, {v: rise, vg: rise}).select("estimate", "conf_low", "conf_high")
    table = subgroups(fit, *tables(), by=by, sd_ratio=2).filter(cause="1")
    assert np.log(table.select(RATIO).to_numpy()) == pytest.approx(expected.to_numpy(), abs=0.01)
    assert table["p_interaction"][0] == pytest.approx(by_hand.wald("vg", cause=1)["p_value"][0], abs=0.01)
    counts = subjects.group_by(by).agg(pl.len(), (pl.col("cause") == 1).sum()).sort(by)
    assert table.select("subjects", "events").rows() == counts.drop(by).rows()


def test_one_long_pandas_table_gives_the_same_and_missing_groups_are_left_out():
    visits, subjects = tables()
    subjects = subjects.with_columns(arm=pl.when(pl.col("family") >= 10).then("arm"))
    with pytest.warns(jmh.DataWarning, match="Left out 20 subjects without 'arm'"):
        found = subgroups(fit_of(), visits.join(subjects, on="id").to_pandas(), by=["arm", "x"])
    known = subjects.drop_nulls("arm")
    kept = visits.join(known, on="id", how="semi"), known
    expected = subgroups(MODEL.fit(*kept, control=QUIET), kept[0].lazy(), kept[1].lazy(), by="arm")
    assert found.filter(by="arm").select(RATIO).to_numpy() == pytest.approx(expected.select(RATIO).to_numpy(), rel=2e-3)
    assert found.select("cause", "by").rows() == [(k, by) for k in "12" for by in ("arm", "arm", "x", "x")]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("weight", "300 values"),
        ("time", "changes within subjects"),
        ("cause", "part of the outcome"),
        ("arms", "Did you mean 'arm'"),
        ("lucky", "'true' of 'lucky' has no event of cause '2'"),
        ([], "by= takes"),
    ],
)
def test_columns_that_cannot_divide_are_named(by, message):
    visits, subjects = tables()
    with pytest.raises(jmh.JMHError, match=message):
        subgroups(fit_of(), visits, subjects.with_columns(lucky=(pl.col("cause") < 2) & (pl.col("x") == 1)), by=by)
