"""Faults that lay where two options meet, and that no identity shows."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from analysis import CONTROL, Analysis
from identities import other_units, reversed_causes, split_rows
from installed_plugins import installed  # noqa: F401
from uses import predict, standardised_risks

import jmh_polars as jmh
from jmh_polars.output.plots.draws import read_and_draw

pytestmark = pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")


def test_subgroups_count_people_and_not_their_rows():
    a = Analysis.of(("start-stop covariates",))
    assert jmh.subgroups(a.fit, *a.tables, by="smoker").filter(cause="stroke")["subjects"].sum() == 300


def test_a_landmark_fit_refuses_the_visits_that_it_did_not_see():
    a = Analysis.of(())
    fit = jmh.landmark(a.model, *a.tables, at=2.5, control=CONTROL).fits[2.5]
    for use in (fit.simulate, lambda *tables: jmh.subgroups(fit, *tables, by="smoker")):
        with pytest.raises(jmh.DataError, match="For a landmark fit"):
            use(*a.tables)


def test_power_warns_of_weights_and_refuses_to_space_visits_before_entry():
    a = Analysis.of(("weights",))
    with pytest.warns(jmh.ModelWarning, match="case-cohort"), pytest.raises(jmh.ModelError, match="n_visits="):
        jmh.power(a.fit, a.visits.with_columns(pl.col("t") - 10), a.subjects, n=100, n_visits=5)


def test_a_simulation_keeps_a_covariate_of_the_biomarkers_name():
    a = Analysis.of(())
    subjects = a.subjects.with_columns(sbp=130 + pl.col("id") % 7)
    fit = jmh.add_terms(a.model, hazard="sbp").fit(a.visits, subjects, control=CONTROL)
    assert "sbp" in fit.simulate(a.visits, subjects, seed=1)[1].columns


@pytest.mark.parametrize(
    ("term", "association", "warned"),
    [
        ("old + old:I(t > 4)", "shared", True),
        ("x:I(t > 4) + smoker:t", "latent:I(t > 4)", False),
        ("x", "value:I(t > 4)", True),
    ],
)
def test_a_smooth_baseline_warns_of_a_product_that_is_mostly_time(term, association, warned):
    a = Analysis.of(("weibull",))
    model = jmh.add_terms(replace(a.model, association=association), hazard=term)
    with warnings.catch_warnings(record=True, action="always") as said:
        tables = a.visits, a.subjects.with_columns(old=50 + pl.col("id") % 25)
        model.fit(*tables, se="none", control=replace(CONTROL, max_iterations=1))
    assert any("Centre the covariate" in str(one.message) for one in said) == warned


@pytest.mark.slow
def test_the_errors_of_standardised_risks_do_not_depend_on_an_origin():
    a = Analysis.of(("terms in time", "OverTime", "slope", "delayed entry"))
    one, other = (standardised_risks(one)["std_error"] for one in (a, other_units(a)))
    assert one.to_list() == pytest.approx(other.to_list(), rel=0.025)


def test_illness_between_exams_has_errors_with_a_term_in_time():
    """A piece of the time grid can leave a sliver of an unseen time."""
    fit = Analysis.of(("terms in time", "between exams")).fit
    assert fit.converged and len(fit.history()) < 50 and not fit.tidy()["std_error"].has_nulls()


def test_the_line_of_a_skewed_fit_is_the_average_subjects():
    a = Analysis.of(("skewed",))
    cohort, drawn = read_and_draw(a.fit.fitted, *a.tables, (), None)
    first = (cohort.y - drawn.population)[cohort.offsets[:-1][np.diff(cohort.offsets) > 0]]
    assert abs(first.mean()) < first.std() / len(first) ** 0.5


@pytest.mark.slow
def test_sites_that_are_also_strata_stay_sites_in_a_simulation():
    a = Analysis.of(("sites",))
    model = replace(a.model, hazard="Surv(stop, event) ~ x + strata(practice)")
    fit = model.fit(*a.tables, se="robust", control=CONTROL)
    again = model.fit(*fit.simulate(*a.tables, n=1500, seed=1), se="none", control=CONTROL)
    assert again.solution.parameters.site[0, 0] > 0.4 * fit.solution.parameters.site[0, 0]
    assert "clustered by practice" in str(fit) and not jmh.plot.incidence(fit, *a.tables).axes[0].collections


@pytest.mark.slow
def test_sites_whose_covariance_is_singular_have_standard_errors(monkeypatch):
    """One shift of each site serves three hazards."""
    monkeypatch.setattr("option_cohort.SUBJECTS", 1200)
    a = Analysis.of(("transitions", "sites", "weibull"))
    assert a.fit.converged and not a.fit.tidy()["std_error"].has_nulls()


@pytest.mark.slow
def test_with_later_events_a_null_site_is_a_new_one():
    a = Analysis.of(("transitions", "sites"))
    some = a.subjects.filter(pl.col("id") < 5)
    null, unseen = (
        a.fit.predict(a.visits, some.with_columns(practice=one), landmark=1, horizons=5) for one in (None, 99)
    )
    assert null.equals(unseen)


@pytest.mark.slow
@pytest.mark.usefixtures("installed")
def test_a_vast_hazard_at_a_far_node_leaves_the_other_nodes_alone():
    """Twenty years from time zero, the SD at the furthest nodes is in the thousands."""
    a = Analysis.of(("nonlinear plugin", "variance slope"))
    far = other_units(split_rows(reversed_causes(a))).fit
    assert far.converged and "standard errors" not in far.message


@pytest.mark.slow
def test_with_a_frailty_each_stratum_shares_an_error():
    a = Analysis.of(("strata", "frailty"))
    one, other = (
        predict(one).sort("id", "horizon", pl.col("cause").cast(pl.String))["std_error"]
        for one in (a, reversed_causes(a))
    )
    assert one.to_list() == pytest.approx(other.to_list(), rel=0.01)
