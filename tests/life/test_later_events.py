"""Fits with transitions= and recurrent=: against R, naive sums and a dense integral, and the rules for their rows."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from life_cohorts import CONTROL, ILLNESS, RELAPSES, Dense, assert_dense_maximum, cohort, edges, model

import jmh_polars as jmh
from jmh_polars.association import bind, resolve
from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.questions.risk_sets import numbers_at_risk
from jmh_polars.likelihood.shard import Shard

DATA = Path(__file__).parent / "data"
COURSES = {"states": {"transitions": RELAPSES}, "recurrent": {"recurrent": "admission", "frailty": False}}
pytestmark = pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")


def any_visits(rows):
    ids = rows["id"].unique().sort().to_numpy().repeat(2)
    return pl.DataFrame({"id": ids, "t": 0.0, "y": np.random.default_rng(0).normal(size=len(ids))})


def unlinked(hazard, **arguments):
    return jmh.JointModel(
        "y ~ 1", "~ 1", f"Surv(start, stop, event) ~ {hazard}", "t", "none", censored="none", **arguments
    )


@pytest.mark.parametrize("kind", ["plain", "robust"])
@pytest.mark.parametrize("data", COURSES)
def test_without_an_association_each_cause_is_coxph(data, kind):
    """With ties, late entries, gaps, strata and a covariate that changes."""
    rows, weights = pl.read_csv(DATA / f"{data}.csv"), "w" if kind == "robust" else None
    fit = unlinked("x + dose + strata(site)", **COURSES[data]).fit(
        any_visits(rows), rows, weights=weights, control=CONTROL
    )
    expected = pl.read_csv(DATA / "coxph.csv").filter(data=data, kind=kind)
    both = expected.join(fit.tidy(), on=["cause", "term"])
    assert len(both) == len(expected) == 2 * len(fit.fitted.encoding.causes)
    assert ((both["estimate"] - both["estimate_right"]) / both["std_error"]).abs().max() < 0.002
    assert (both["std_error"] / both["std_error_right"] - 1).abs().max() < 0.003


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([RELAPSES, None]), st.integers(0, 10_000))
def test_risk_sets_are_naive_counts(transitions, seed):
    rng, graph, rows = np.random.default_rng(seed), edges(transitions), []
    for i in range(60):
        state, time = "well", int(rng.integers(3))
        while state != "death" and time < 8:
            start = time + int(rng.random() < 0.2)
            own = [edge for edge in graph if edge[1] == state] + [(None, state, state, "none")]
            cause, before, state, label = own[rng.integers(len(own))]
            rows.append((i, start, time := start + int(rng.integers(1, 3)), label, before, cause))
    rows = pl.DataFrame(rows, ["id", "start", "stop", "event", "before", "cause"], orient="row")
    course = COURSES["states" if transitions else "recurrent"]
    encoding, prepared, _ = prepare(unlinked("1", **course).spec, any_visits(rows), rows)
    features = bind(resolve("none"), encoding)
    with Shard(prepared, features, Layout.of(encoding, features), 1) as shard:
        grid = Plan.of(shard, features).grid
        at_risk = grid.risk_sums(numbers_at_risk(shard, grid))[0]
    origin = {cause: before for cause, before, *_ in graph}
    for k, time, events, count in zip(grid.jumps.cause, grid.jumps.time, grid.jumps.events, at_risk, strict=True):
        cause = encoding.causes[k]
        assert count == len(rows.filter(pl.col("start") < time, pl.col("stop") >= time, before=origin[cause]))
        assert events == len(rows.filter(stop=time, cause=cause))


@pytest.mark.parametrize("transitions", [RELAPSES, None], ids=["states", "recurrent"])
def test_the_likelihood_is_a_dense_integral(transitions):
    tables = cohort(200, transitions, late=0.5)
    fit = model(baseline="weibull", **COURSES["states" if transitions else "recurrent"]).fit(*tables, control=CONTROL)
    assert_dense_maximum(fit, tables, partial(Dense, transitions=transitions), directions=2)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["unspecified", "spline"])
def test_events_within_a_period_count_as_if_each_ended_one(baseline):
    """Rows are joined across recurrent events, unless a covariate sets them apart: here by a rounding error."""
    visits, rows = cohort(300, late=0.5)
    apart = rows.with_columns(pl.col("x") + 1e-9 * (pl.int_range(pl.len()) % 2))
    changing = model(
        "Surv(start, stop, event) ~ x + x:t", association="value", baseline=baseline, **COURSES["recurrent"]
    )
    one, other = (changing.fit(visits, table, se="robust", control=CONTROL).tidy() for table in (rows, apart))
    assert ((one["estimate"] - other["estimate"]) / one["std_error"]).abs().max() < 0.01
    assert (one["std_error"] / other["std_error"] - 1).abs().max() < 0.005


def test_two_transitions_are_compared_by_their_difference():
    fit = model(transitions=ILLNESS).fit(*cohort(400, ILLNESS), control=CONTROL)
    keys = [("association", cause, "omega[Intercept]") for cause in ("ill->death", "well->death")]
    assert fit.compare_causes("ill->death", "well->death").equals(fit.contrast({keys[0]: 1, keys[1]: -1}))
    with pytest.raises(jmh.ModelError, match="both have"):
        fit.compare_causes("ill->death", "well->death", terms="age")


def test_clustered_events_without_a_frailty_are_warned_of():
    visits, rows = cohort(300, frailty=1.0)
    plain = unlinked("x", **COURSES["recurrent"])
    assert "robust ones are" in plain.fit(visits, rows, control=CONTROL).message
    assert "robust" not in model(**COURSES["recurrent"]).fit(*cohort(300), control=CONTROL).message


@pytest.mark.parametrize(
    ("course", "events", "message"),
    [
        ({"transitions": ILLNESS}, ["death", "ill"], r"goes on after 'death'.*1 row \(id 0\)"),
        ({"transitions": ILLNESS}, ["ill", "ill"], r"from 'ill' to 'ill'.*1 row.*Keep only the first"),
        ({"transitions": ILLNESS}, ["ill", "well"], "'well' in 1 row, but no transition leads"),
        ({"transitions": ILLNESS}, ["none", "ill"], "Nobody makes the transition well->death"),
        ({"transitions": {"well": ["ill"], "ill": ["death"]}}, ["none", "death"], "from 'well' to 'death'"),
        (COURSES["recurrent"], ["death", "admission"], "goes on after 'death'.*add it to recurrent="),
        (COURSES["recurrent"], ["none", "death"], "recurrent= names 'admission'"),
        ({}, ["ill", "death"], "give the model recurrent= or transitions="),
    ],
)
def test_an_impossible_history_is_refused(course, events, message):
    rows = pl.DataFrame({"id": [0, 0, 1], "start": [0, 1, 0], "stop": [1, 2, 3], "event": [*events, "none"]})
    with pytest.raises(jmh.DataError, match=message):
        unlinked("1", **course).fit(any_visits(rows), rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": ["well", "ill"]}, "is a dict"),
        ({"transitions": {"ill": ["death"], "well": ["ill"]}}, "No transition leads from 'ill'"),
        ({"transitions": {"well": ["well"]}}, "use recurrent="),
        ({"transitions": {"well": ["none"]}}, "means no event"),
        ({"transitions": ILLNESS, "hazard": "Surv(stop, event) ~ x"}, "needs start-stop rows"),
        ({"frailty": False}, "Name it with recurrent="),
    ],
)
def test_a_graph_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(jmh.ModelError, match=message):
        replace(model(), **arguments)
