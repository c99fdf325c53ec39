"""Prediction of states and of recurrences: against survfit, the risks of competing causes, and dense integrals."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from life_cohorts import CONTROL, ILLNESS, RELAPSES, Dense, DenseBetweenExams, cohort, model, seen_at_exams

import jmh_polars as jmh

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")


def test_without_an_association_the_chances_are_survfits():
    rows = pl.read_csv(DATA / "states.csv").filter(pl.col("id") % 3 != 0)
    visits = rows.select("id", t=0.0, y="stop")
    unlinked = jmh.JointModel(
        "y ~ 1", "~ 1", "Surv(start, stop, event) ~ x", "t", "none", censored="none", transitions=RELAPSES
    )
    fit, expected = unlinked.fit(visits, rows, control=CONTROL), pl.read_csv(DATA / "survfit.csv")
    new = expected.select("from", "x").unique().with_row_index("id")
    new = new.with_columns(start=0.0, stop=0.5, event=pl.col("from").replace("well", "none"))
    found = fit.predict(None, new, landmark=1.01, horizons=[3, 7]).join(new, on="id")
    both = expected.cast({"horizon": pl.Float64}).join(found, on=["from", "x", "horizon", "state"])
    assert len(both) == 24
    assert (both["probability"] - both["probability_right"]).abs().max() < 1e-3


def test_states_that_nobody_leaves_have_the_risks_of_competing_causes():
    visits, rows = cohort(400, ILLNESS, late=0.3)
    rows = rows.unique("id", keep="first")
    visits = visits.join(rows, on="id").filter(pl.col("t") <= pl.col("stop")).select(visits.columns)
    well = rows.filter(pl.col("start") < 3, pl.col("stop") > 3).sort("id").head(20)
    risks, chances = (
        one.fit(visits, rows, control=CONTROL).predict(visits, well, landmark=3, horizons=[4, 7], intervals=True)
        for one in (model(), model(transitions={"well": ["ill", "death"]}))
    )
    both = risks.join(chances, left_on=["id", "horizon", "cause"], right_on=["id", "horizon", "state"])
    assert len(both) == len(risks)
    assert (both["risk"] - both["probability"]).abs().max() < 3e-4
    assert (both["std_error_right"] / both["std_error"] - 1).abs().max() < 0.02


def known_at(landmark, visits, rows, i):
    rows = rows.filter(pl.col("start") < landmark, id=i)
    event = pl.when(pl.col("stop") > landmark).then(pl.lit("none")).otherwise("event")
    return visits.filter(pl.col("t") <= landmark, id=i), rows.with_columns(
        pl.col("stop").clip(None, landmark), event=event
    )


def ahead(dense, x, effects, start, stop):
    """For each of many short steps, each cause's cumulative hazard at each node."""
    times, rates = np.linspace(start, stop, 300), {cause: dense.rate(cause, x, effects) for cause, *_ in dense.edges}
    for pair in pairwise(times):
        yield {cause: rate * dense.cumulative(cause, *pair) for cause, rate in rates.items()}


def test_recurrences_are_a_dense_integral_given_those_so_far():
    tables = cohort(200, frailty=0.6, late=0.5)
    fit = model(recurrent="admission", baseline="weibull").fit(*tables, control=CONTROL)
    found, dense = fit.predict(*tables, landmark=4, horizons=7), Dense(fit.tidy())
    followed = tables[1].filter((pl.max("stop").over("id") > 4) & (pl.col("start") < 4))
    for i in followed["id"].value_counts().sort("count", "id")["id"][[0, -20, -1]]:
        visits, rows = known_at(4, *tables, i)
        effects, weight = dense.nodes(visits)
        alive, free, count, first = 1.0, 1.0, 0.0, 0.0
        for hazards in ahead(dense, rows["x"][0], effects, 4, 7):
            again, death = hazards["admission"], hazards["death"]
            count += alive * again * -np.expm1(-death) / death
            first += free * again * -np.expm1(-again - death) / (again + death)
            alive, free = alive * np.exp(-death), free * np.exp(-again - death)
        expected = np.average([first, 1 - alive, count], axis=1, weights=weight * dense.follow_up(rows, effects)[0])
        own = found.filter(id=i)
        assert [*own["risk"], own["expected"][0]] == pytest.approx(expected, rel=2e-3)
    dead = tables[1].filter(pl.col("stop") < 4, event="death")["id"].implode()
    assert found.filter(pl.col("id").is_in(dead))["expected"].unique().to_list() == [0]


@pytest.mark.filterwarnings("ignore:The last exam without the illness is after")
def test_someone_last_seen_well_may_be_ill_already():
    tables = seen_at_exams(cohort(300, ILLNESS, late=0.5))
    watched = model(transitions=ILLNESS, interval_censored={"ill": "last_well"}, baseline="weibull")
    fit = watched.fit(*tables, control=CONTROL)
    found, dense = fit.predict(*tables, landmark=4, horizons=[4, 7]), DenseBetweenExams(fit.tidy())
    undiagnosed = tables[1].unique("id", keep="first").filter(pl.col("last_well") < 3.5, pl.col("stop") > 4)
    for row in undiagnosed.sort("id")[[0, 1, 2]].rows(named=True):
        effects, weight = dense.nodes(known_at(4, *tables, row["id"])[0])
        now, then = (np.array(dense.well_and_ill(row, effects, time)[:2]) @ weight for time in (4, 7))
        expected = np.array([*now, 0, *then, now.sum() - then.sum()]) / now.sum()
        assert found.filter(id=row["id"])["probability"].to_list() == pytest.approx(expected, abs=3e-4)


@pytest.mark.filterwarnings("ignore:exclude_last counts back")
def test_what_happens_after_the_landmark_changes_nothing():
    visits, rows = cohort(300, RELAPSES, late=0.3)
    fit = model(transitions=RELAPSES).fit(visits, rows, exclude_last=0.5, control=CONTROL)
    cut = [pl.concat(parts) for parts in zip(*(known_at(4, visits, rows, i) for i in range(40)), strict=True)]
    whole = [table.filter(pl.col("id") < 40) for table in (visits, rows)]
    for ask in (fit.predict, fit.forecast):
        one, other = (ask(*tables, landmark=4, window=2).select(pl.col(pl.Float64)) for tables in (cut, whole))
        assert one.to_numpy() == pytest.approx(other.to_numpy(), abs=1e-6)
    sums = fit.predict(*whole, landmark=4, window=2).group_by("id").agg(pl.sum("probability"))
    assert sums["probability"].to_numpy() == pytest.approx(1)
