"""Visits at which only some of the biomarkers were read."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from two_pressures import CONTROL, MODEL, tables

import jmh_polars as jmh


def test_a_missing_covariate_costs_only_the_biomarker_that_uses_it():
    visits, subjects = tables()
    row = pl.int_range(pl.len())
    visits = visits.drop_nulls("sbp").with_columns(pl.when(row % 2 == 0).then("dbp"), fasting=row % 3 % 2)
    model = replace(MODEL, mean=[MODEL.mean[0], "dbp ~ fasting + (1 | id)"], variance=[MODEL.variance, "~ 1"])
    unasked = visits.with_columns(pl.when(pl.col("dbp").is_not_null()).then("fasting"))
    found, expected = (model.fit(one, subjects, control=CONTROL) for one in (unasked, visits))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)

    unknown = visits.with_columns(pl.when(row % 4 > 0).then("fasting"))
    with pytest.warns(jmh.DataWarning, match="fasting"):
        found = model.fit(unknown, subjects, control=CONTROL)
    expected = model.fit(visits.with_columns(pl.when(row % 4 > 0).then("dbp")), subjects, control=CONTROL)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_the_order_of_the_biomarkers_changes_nothing_with_unpaired_repeats():
    rng, both = np.random.default_rng(1), [[1, 0.6], [0.6, 1]]
    of_visit, own = (rng.multivariate_normal([0, 0], both, (200, 5, repeats)) for repeats in (1, 2))
    y = (rng.normal(size=(200, 1, 1, 2)) + np.sqrt(0.4) * of_visit + np.sqrt(0.6) * own).reshape(-1, 2)
    y[rng.random(len(y)) < 0.3, 1] = np.nan
    id, time, _ = np.indices((200, 5, 2)).reshape(3, -1)
    visits = pl.DataFrame({"id": id, "time": time * 1.0, "a": y[:, 0], "b": y[:, 1]}, nan_to_null=True)
    means = ["a ~ 1 + (1 | id)", "b ~ 1 + (1 | id)"]
    fits = [jmh.JointModel(one, correlation="same_time").fit(visits, control=CONTROL) for one in (means, means[::-1])]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=0.01)
    one, other = (fit.tidy().filter(pl.col("term").str.starts_with("cor(")).row(0, named=True) for fit in fits)
    assert (one["estimate"], one["std_error"]) == pytest.approx((other["estimate"], other["std_error"]), abs=1e-3)
    assert abs(one["estimate"] - 0.6) < 3 * one["std_error"]
