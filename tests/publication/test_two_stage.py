"""Against pandas' summaries and a Cox model by Newton's method."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from paper_cohort import LATE, MODEL, QUIET, fit_of, tables

import jmh_polars as jmh
from jmh_polars.publication import two_stage, variability_quartiles


def summaries(landmark):
    visits, subjects = (table.to_pandas() for table in tables())
    subjects = subjects.set_index("id").assign(landmark=landmark)
    y = visits[visits.time <= visits.id.map(subjects.landmark)].groupby("id").y
    each = pd.DataFrame(
        {"n": y.size(), "mean": y.mean(), "SD": y.std(), "ARV": y.apply(lambda v: v.diff().abs().mean())}
    )
    each = each.join(subjects).query("n >= 3 and exit > landmark")
    power = np.polyfit(np.log(each["mean"]), np.log(each.SD), 1)[0]
    return each.assign(CV=each.SD / each["mean"], VIM=each.SD / each["mean"] ** power)


def cox(each, design, cause):
    """Breslow's estimates, and their errors from the information."""
    entry, exit, site, weight = (each[name].to_numpy() for name in ("entry", "exit", "site", "weight"))
    events, beta = np.flatnonzero(each.cause == cause), np.zeros(design.shape[1])
    at_risk = (entry < exit[events, None]) & (exit[events, None] <= exit) & (site == site[events, None])
    for _ in range(12):
        share = at_risk * weight * np.exp(design @ beta)
        share /= share.sum(axis=1, keepdims=True)
        means = share @ design
        information = design.T * (weight[events] @ share) @ design - means.T * weight[events] @ means
        beta += np.linalg.solve(information, weight[events] @ (design[events] - means))
    return beta, np.sqrt(np.diag(np.linalg.inv(information)))


@pytest.mark.parametrize("late", [False, True])
def test_each_measure_s_ratios_are_those_of_a_cox_model(late):
    visits, subjects = tables()
    fit = fit_of("weight", "family", hazard=LATE, family="t") if late else fit_of()
    subjects = subjects.with_columns(when=1.1 + pl.col("entry") / 4)
    table = two_stage(fit, visits, subjects, landmark="when" if late else 1, groups=3)
    each = summaries(subjects["when"].to_numpy() if late else 1)
    each = (
        each.assign(entry=each[["entry", "landmark"]].max(axis=1)) if late else each.assign(entry=1, site=0, weight=1)
    )
    for measure in ("SD", "CV", "ARV", "VIM"):
        each = each.sort_values(measure)
        group = 3 * (each.weight.cumsum() - each.weight).to_numpy() // each.weight.sum()
        design = np.column_stack([group == 1, group == 2, each.x, each["mean"] - 130])
        for cause in (1, 2):
            rows, (beta, error) = table.filter(measure=measure, cause=str(cause)), cox(each, design, cause)
            assert rows["events"].to_list() == [sum(each.cause[group == j] == cause) for j in range(3)]
            assert np.log(rows["hazard_ratio"].to_numpy()) == pytest.approx([0, *beta[:2]], abs=2e-3)
            if not late:
                reach = np.log((rows["conf_high"] / rows["hazard_ratio"]).to_numpy())
                assert reach == pytest.approx([0, *1.959964 * error[:2]], rel=2e-3)
    joint = variability_quartiles(fit, visits, subjects, groups=3)
    assert table.filter(measure="joint model")["conf_low"].equals(joint["conf_low"])


def test_under_a_lag_everyone_has_the_same_window_and_follow_up_starts_after_it():
    visits, subjects = tables()
    lagged = two_stage(MODEL.fit(visits, subjects, exclude_last=0.75, control=QUIET), visits, subjects, landmark=1)
    plain = two_stage(fit_of(), visits.filter(pl.col("time") <= 1), subjects, landmark=1.75)
    ours, theirs = (t.filter(measure="ARV").select("subjects", "events", "conf_low") for t in (lagged, plain))
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy())


def test_readings_at_one_time_are_one_visit():
    visits, subjects = tables()
    pairs = pl.concat([visits.with_columns(pl.col("y") + shift * (1 + pl.col("time"))) for shift in (-3, 3)])
    ours, theirs = (two_stage(fit_of(), t, subjects, landmark=1).select("subjects", "high") for t in (pairs, visits))
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), nan_ok=True)


def test_a_group_without_events_has_no_ratio():
    visits, subjects = tables()
    rare = subjects.with_columns(cause=pl.when(pl.col("cause") == 1, pl.col("exit") > 1).then(0).otherwise("cause"))
    with pytest.warns(jmh.ModelWarning, match="no event of cause 1"):
        table = two_stage(fit_of(), visits, rare, landmark=1).filter(measure="SD")
    whole = two_stage(fit_of(), visits, subjects, landmark=1).filter(measure="SD", cause="2")
    assert table.filter(cause="1")["hazard_ratio"].null_count() == 4
    assert table.filter(cause="2")["hazard_ratio"].to_numpy() == pytest.approx(whole["hazard_ratio"], rel=2e-3)


def test_means_about_zero_have_no_cv():
    visits, subjects = tables()
    with pytest.warns(jmh.ModelWarning, match="CV and VIM are left out"):
        table = two_stage(fit_of(), visits.with_columns(pl.col("y") - 130), subjects, landmark=1)
    assert set(table["measure"]) == {"SD", "ARV", "joint model"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"landmark": 0.1}, "no event among the 0"),
        ({"landmark": [1]}, "one time"),
        ({"landmark": 1, "min_visits": 1}, "at least 2"),
    ],
)
def test_bad_landmarks_are_named(options, message):
    with pytest.raises(jmh.JMHError, match=message):
        two_stage(fit_of(), *tables(), **options)
