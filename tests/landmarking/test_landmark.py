from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from written_features import Written

import jmh_polars as jmh
from jmh_polars.errors import DataError, DataWarning, ModelError, ModelWarning, PluginError

VISITS, SUBJECTS = jmh.simulate(500, seed=1)
VISITS = VISITS.select("id", "time", "y")
SHARED = jmh.JointModel(**jmh.true_model())
VALUE = replace(SHARED, association="value")


def assert_same_fit(ours, theirs, tolerance=1e-3):
    """Estimates agree to a share of their standard errors, and the errors to that share of themselves."""
    assert ours["term"].to_list() == theirs["term"].to_list()
    assert_allclose((ours["estimate"] - theirs["estimate"]) / ours["std_error"], 0, atol=tolerance)
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=tolerance)


def by_hand(landmark, subjects=SUBJECTS):
    subjects = subjects.filter(pl.col("event_time") > landmark)
    return VISITS.filter(pl.col("time") <= landmark).join(subjects, on="id", how="semi"), subjects


@pytest.fixture(scope="module")
def fits():
    return jmh.landmark(VALUE, VISITS, SUBJECTS, at=[2, 1])


def test_a_landmark_is_the_fit_to_the_survivors_and_their_visits_so_far():
    options = {"weights": "w", "cluster": "site"}
    subjects = SUBJECTS.with_columns(w=1.0 + pl.col("id") % 3, site=pl.col("id") // 5, arm=pl.col("id") % 2)
    model = replace(SHARED, hazard=SHARED.hazard + " + strata(arm)")
    fits = jmh.landmark(model, VISITS, subjects, at=[1, 2], **options)
    assert_same_fit(fits.tidy().filter(landmark=2), model.fit(*by_hand(2, subjects), **options).tidy())
    assert fits.fits[2].baseline_hazard()["time"].min() > 2


def test_a_window_censors_follow_up():
    late = pl.col("event_time") > 3.5
    censored = SUBJECTS.with_columns(
        event_time=pl.min_horizontal("event_time", 3.5), cause=pl.when(late).then(0).otherwise("cause")
    )
    fits = jmh.landmark(SHARED, VISITS, SUBJECTS, at=1.5, variant="window", window=2)
    assert_same_fit(fits.tidy(), SHARED.fit(*by_hand(1.5, censored)).tidy())
    assert fits.predict(VISITS, SUBJECTS.head(2))["horizon"].unique().to_list() == [3.5]


def test_frozen_values_are_the_shared_model_in_other_coordinates(fits):
    """With random intercepts and the same covariates throughout, only gamma differs: it absorbs alpha times beta."""
    ours, shared = fits.fits[2], SHARED.fit(*by_hand(2))
    assert ours.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-4)
    alphas = [fit.tidy().filter(submodel="association") for fit in (ours, shared)]
    assert_same_fit(alphas[0], alphas[1].with_columns(alphas[0]["term"]), tolerance=0.01)
    risks = [fit.predict(VISITS, SUBJECTS.head(9), landmark=2, horizons=[4])["risk"] for fit in (ours, shared)]
    assert_allclose(*risks, atol=1e-3)


def test_covariates_are_frozen_in_the_fit_and_in_its_predictions():
    model = replace(SHARED, hazard="Surv(start, event_time, cause) ~ x1 + dose")
    rng = np.random.default_rng(0)
    subjects = SUBJECTS.with_columns(dose=rng.normal(size=500))
    periods = pl.concat(
        subjects.filter(pl.col("event_time") > start).with_columns(
            pl.col("dose") * factor,
            start=pl.lit(start),
            event_time=pl.min_horizontal("event_time", stop),
            cause=pl.when(pl.col("event_time") > stop).then(0).otherwise("cause"),
        )
        for start, stop, factor in [(0.0, 0.5, -3.0), (0.5, 3.0, 1.0), (3.0, 99.0, 7.0)]
    )
    fits = jmh.landmark(model, VISITS, periods, at=[2])
    plain = replace(SHARED, hazard="Surv(event_time, cause) ~ x1 + dose").fit(*by_hand(2, subjects))
    assert_same_fit(fits.tidy(), plain.tidy())
    visits, survivors = by_hand(2, subjects)
    risks = fits.predict(visits, periods.join(survivors, on="id", how="semi"), horizons=[5])
    assert_allclose(risks["risk"], plain.predict(visits, survivors, landmark=2, horizons=[5])["risk"], atol=1e-4)


def test_a_frozen_value_is_the_trajectory_at_the_landmark():
    """b0 + b1 s is the random intercept of a clock that starts at s, and the last dose is carried forward."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(0, 1, 501)[VISITS["id"].to_numpy()]
    visits = VISITS.with_columns(dose=rng.normal(size=len(VISITS)))
    visits = visits.with_columns(y=pl.col("y") + pl.col("time") * slopes + 2 * pl.col("dose"))
    level = Written(lambda p: p.mean)
    model = jmh.JointModel("y ~ dose + time + (time | id)", hazard="Surv(event_time, cause) ~ x1", association=level)
    ours = jmh.landmark(model, visits, SUBJECTS, at=2).fits[2]

    survivors = by_hand(2)[1]
    seen = visits.filter(pl.col("time") <= 2).join(survivors, on="id", how="semi")
    by_formula = Written(lambda p: p.mean - p.latent_mean + p.effect("b[Intercept]"))
    shifted = replace(model, mean="y ~ dose + time + (I(time - 2) | id)", association=by_formula)
    theirs = shifted.fit(seen, survivors)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)
    assert_same_fit(*(fit.tidy().filter(pl.col("submodel") != "covariance") for fit in (ours, theirs)), tolerance=0.01)


def test_those_who_enter_by_the_landmark_need_no_correction_and_the_rest_are_left_out():
    subjects = SUBJECTS.with_columns(entry=pl.col("event_time") * (pl.col("id") % 7) / 8)
    model = replace(SHARED, hazard="Surv(entry, event_time, cause) ~ x1 + x2 + x3")
    plain = SHARED.fit(*by_hand(2, subjects.filter(pl.col("entry") <= 2)))
    assert_same_fit(jmh.landmark(model, VISITS, subjects, at=[2]).tidy(), plain.tidy())


def test_every_layout_of_tables_gives_the_same_fit():
    visits = VISITS.filter((pl.col("id") % 10 > 0) | (pl.col("time") > 1.5))  # some have no visit by the landmark
    subjects = SUBJECTS.join(visits, on="id", how="semi")
    expected = jmh.landmark(VALUE, visits, subjects, at=1)
    assert expected.at_risk[1] == subjects.filter(pl.col("event_time") > 1).height
    long = visits.join(subjects, on="id").sample(fraction=1, shuffle=True, seed=1)
    labels = pl.col("cause").replace_strict({0: "alive", 1: "1", 2: "2"})
    for model, tables in [
        (VALUE, [long.lazy()]),
        (
            VALUE,
            [long.drop("event_time", "cause").to_pandas(), subjects.select("id", "event_time", "cause").to_arrow()],
        ),
        (VALUE, [visits.with_columns(pl.col("id").cast(pl.String)), subjects.reverse()]),
        (replace(VALUE, censored="alive"), [visits, subjects.with_columns(labels)]),
    ]:
        fits = jmh.landmark(model, *tables, at=1)
        assert_frame_equal(fits.tidy(), expected.tidy())
        assert_allclose(fits.predict(*tables, window=1)["risk"], expected.predict(visits, subjects, window=1)["risk"])


def test_tidy_and_status_have_a_landmark_column(fits):
    assert fits.tidy().columns == ["landmark", *fits.fits[1].tidy().columns]
    assert fits.tidy()["landmark"].unique(maintain_order=True).to_list() == [1, 2]
    assert fits.status().rows() == [(time, len(by_hand(time)[1]), True, None) for time in (1, 2)]


def test_each_landmark_predicts_with_its_own_fit(fits):
    people = SUBJECTS.head(4)
    risks = fits.predict(VISITS, people, horizons=[1.5, 4])
    assert risks.select("landmark", "horizon").unique().sort(pl.all()).rows() == [(1, 1.5), (1, 4), (2, 4)]
    assert_frame_equal(risks.filter(landmark=2), fits.fits[2].predict(VISITS, people, landmark=2, horizons=[4]))
    assert_frame_equal(risks.filter(landmark=2), fits.predict(VISITS, people, landmark=2, window=2))
    with pytest.raises(ModelError, match="no fit at landmark 3, only at 1, 2"):
        fits.predict(VISITS, people, landmark=3, window=2)
    with pytest.raises(ModelError, match="must follow the landmarks"):
        fits.predict(VISITS, people, horizons=[0.5, 4])


def test_a_window_bounds_the_horizons():
    fits, people = jmh.landmark(SHARED, VISITS, SUBJECTS, at=[0.1 * 3, 2], variant="window", window=2), SUBJECTS.head(2)
    risks = fits.predict(VISITS, people, horizons=[2, 2.3, 4])
    reached = risks.select(pl.col("landmark").round(9), "horizon").unique().sort(pl.all())
    assert reached.rows() == [(0.3, 2), (0.3, 2.3), (2, 2.3), (2, 4)]
    assert_frame_equal(fits.predict(VISITS, people, landmark=0.3), risks.filter(pl.col("landmark") < 1, horizon=2.3))
    for arguments, message in [
        ({"horizons": [3, 4.5]}, "by at most the window, 2"),
        ({"horizons": 4, "landmark": [0.3, 2]}, "by at most the window, 2"),
        ({"window": [1, 3]}, "at most 2, as in the fits"),
        ({"window": 1, "horizons": 3}, "either horizons="),
    ]:
        with pytest.raises(ModelError, match=message):
            fits.predict(VISITS, people, **arguments)


def test_the_risks_of_all_landmarks_are_scored_at_once_and_are_calibrated():
    fits = jmh.landmark(VALUE, *jmh.simulate(4_000, seed=3), at=[1, 2], variant="window", window=2, se="none")
    visits, subjects = jmh.simulate(1_500, seed=2)
    risks = fits.predict(visits, subjects, window=2)
    scores = jmh.evaluate(risks, subjects, fits)
    assert_frame_equal(scores, pl.concat(jmh.evaluate(risks.filter(landmark=time), subjects, VALUE) for time in (1, 2)))
    assert scores.filter(metric="auc")["value"].min() > 0.6
    groups = jmh.calibration(risks, subjects, fits)
    assert ((groups["observed"] - groups["predicted"]) / groups["std_error"]).abs().max() < 3.5


def test_a_cluster_gives_the_same_fits_failures_and_warnings():
    distributed = pytest.importorskip("distributed")
    model, found = replace(VALUE, variance="~ 1"), []
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        for where in (None, client):
            with pytest.warns(ModelWarning) as warned:
                fits = jmh.landmark(model, VISITS, SUBJECTS, at=[1, 2, 50], client=where)
            found.append((fits.tidy().rows(), fits.failures, [str(warning.message) for warning in warned]))
    assert found[0] == found[1]


def test_the_summary_shows_each_landmarks_hazard_ratios(fits):
    estimate = fits.tidy().filter(landmark=2, cause="1", term="log_variance")["estimate"].item()
    line = next(line for line in str(fits).partition("Landmark 2. Cause 1")[2].splitlines() if "log_variance" in line)
    assert float(line.split()[2]) == pytest.approx(np.exp(estimate), abs=0.005)
    assert "Landmark 2" in fits._repr_html_()


def test_a_landmark_that_fails_is_reported_and_the_others_go_on():
    late = pl.col("event_time") > 4
    subjects = SUBJECTS.with_columns(cause=pl.when(late).then(pl.col("cause") % 2).otherwise("cause"))
    with pytest.warns(ModelWarning) as warned:
        fits = jmh.landmark(SHARED, VISITS, subjects, at=[1, 4, 50])
    assert [str(warning.message)[:14] for warning in warned] == ["At landmark 4:", "At landmark 50"]
    assert list(fits.fits) == [1]
    assert "cause '2' of column 'cause' has no events" in fits.failures[4]
    assert "Nobody is at risk" in fits.failures[50]
    assert "Nobody is at risk" in str(fits)
    assert fits.status()["converged"].to_list() == [True, False, False]
    with pytest.warns(ModelWarning, match="no risks from landmark 4, 50"):
        fits.predict(VISITS, subjects.head(1), window=1)
    with pytest.raises(DataError, match=r"No landmark could be fitted\.\nAt 50, 60: Nobody"):
        jmh.landmark(SHARED, VISITS, subjects, at=[50, 60])


def test_a_warning_common_to_the_landmarks_is_given_once():
    with pytest.warns(ModelWarning, match="At landmark 1, 2: .*'log_variance' was dropped") as warned:
        jmh.landmark(replace(VALUE, variance="~ 1"), VISITS, SUBJECTS, at=[1, 2])
    assert len(warned) == 1


def test_subjects_without_an_outcome_are_counted():
    subjects = SUBJECTS.with_columns(pl.when(pl.col("id") > 3).then("event_time"))
    with pytest.warns(DataWarning, match="3 subjects"):
        jmh.landmark(SHARED, VISITS, subjects, at=[1])


def test_the_summary_counts_the_visits_that_a_landmark_lost():
    visits = VISITS.with_columns(pl.when(pl.col("time") != 1.5).then("y"))
    with pytest.warns(DataWarning, match="At landmark 2: "):
        facts = dict(jmh.landmark(SHARED, visits, SUBJECTS, at=[1, 2], se="none").summary().facts)
    assert facts["Landmark 1"] == f"{len(by_hand(1)[1])} subjects, {len(by_hand(1)[0]):,} visits"
    assert f"Left out {len(by_hand(2)[1])} visits" in facts["Landmark 2"]


@dataclass(frozen=True)
class Faulty(jmh.LandmarkVariant):
    fault: str

    def groups(self, landmarks):
        return [landmarks[:1]] if self.fault == "groups" else [landmarks]

    def build(self, study, landmarks):
        return {"returns": None}[self.fault]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"at": []}, ModelError, "one or more finite times"),
        ({"at": [1, np.nan]}, ModelError, "one or more finite times"),
        ({"at": "12"}, ModelError, "one or more finite times"),
        ({"at": [1, 1.0]}, ModelError, "twice"),
        ({"variant": "window"}, ModelError, "needs window="),
        ({"variant": "window", "window": -1}, ModelError, "needs window="),
        ({"window": 2}, ModelError, 'variant="window"'),
        ({"variant": "windows"}, PluginError, "Did you mean 'window'"),
        ({"variant": Faulty("groups")}, PluginError, "each landmark in one group"),
        ({"variant": Faulty("returns")}, PluginError, "must return a LandmarkData"),
        ({"variant": Faulty("raises")}, PluginError, r"Faulty.build\(\) is broken.*KeyError"),
        ({"control": {"threads": 1}}, ModelError, "must be a jmh.Control"),
        ({"model": "y ~ time"}, ModelError, "takes a JointModel"),
        ({"model": replace(SHARED, hazard=None)}, ModelError, "needs a hazard"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        jmh.landmark(**{"model": SHARED, "visits": VISITS, "subjects": SUBJECTS, "at": [1, 2]} | arguments)
