"""Against a model written by hand for each subgroup."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from paper_cohort import LATE, MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.publication import subgroups

RATIO = ["hazard_ratio", "conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("by", "options", "simpler"),
    [
        ("x", {}, {"mean": "y ~ time + (1 | id)", "variance": "~ (1 | id)", "hazard": "Surv(exit, cause) ~ 1"}),
        ("arm", {"association": "value"}, {}),
        (
            "site",
            {"hazard": LATE, "weights": "weight", "cluster": "family", "family": "t"},
            {"hazard": "Surv(entry, exit, cause) ~ x"},
        ),
    ],
)
def test_ratios_and_test_equal_those_of_a_fit_to_each(by, options, simpler):
    fit, (visits, subjects), expected = fit_of(**options), tables(), []
    arguments = {"weights": options.get("weights"), "cluster": options.get("cluster"), "control": QUIET}
    for own in subjects.sort(by).partition_by(by):
        alone = replace(fit.model, **simpler).fit(visits.join(own, on="id", how="semi"), own, **arguments)
        term = "log_variance" if by == "arm" else "omega[Intercept]"
        expected.append(alone.contrast({("association", 1, term): np.log(4)}))
    expected, table = pl.concat(expected), subgroups(fit, *tables(), by=by, sd_ratio=2).filter(cause="1")
    logs = expected.select("estimate", "conf_low", "conf_high").to_numpy()
    assert np.log(table.select(RATIO).to_numpy()) == pytest.approx(logs, abs=0.01)
    z = expected["estimate"].diff()[1] / np.hypot(*expected["std_error"])
    assert table["p_interaction"][0] == pytest.approx(math.erfc(abs(z) / 2**0.5), abs=0.01)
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


def test_a_query_whose_rows_change_order_gives_the_same():
    visits, subjects = tables()
    shuffled = subjects.lazy().map_batches(lambda table: table.sample(fraction=1, shuffle=True))
    found, expected = (subgroups(fit_of(), visits, table, by="x").select(RATIO) for table in (shuffled, subjects))
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-3)


def test_terms_that_a_subgroup_cannot_estimate_are_left_out_of_its_fit():
    visits, subjects = tables()
    region = pl.when(pl.col("site") == 0).then(pl.lit("north")).otherwise("arm").cast(pl.Enum(["north", "a", "b"]))
    subjects = subjects.with_columns(region=region)
    model = replace(MODEL, variance="~ x * site + (1 | id)", hazard="Surv(exit, cause) ~ x + region + x:site")
    table = subgroups(model.fit(visits, subjects, control=QUIET), visits, subjects, by="site").filter(cause="1")
    for site, terms in enumerate(["x", "x + arm"]):
        own = subjects.filter(site=site)
        model = replace(MODEL, hazard=f"Surv(exit, cause) ~ {terms}")
        alone = model.fit(visits.join(own, on="id", how="semi"), own, control=QUIET)
        expected = jmh.variability_ratios(alone, sd=15, reference=10)["hazard_ratio"][0]
        assert table["hazard_ratio"][site] == pytest.approx(expected, rel=2e-3)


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
