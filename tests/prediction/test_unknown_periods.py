"""No risk is zero in silence, and what can be fitted can be predicted from time zero."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import jmh_polars as jmh

VISITS, SUBJECTS = jmh.simulate(250, seed=1)
CONTROL = jmh.Control(threads=1, progress=False, checks=False)
EXIT, CAUSE, X1 = pl.col("event_time"), pl.col("cause"), pl.col("x1")
MODEL = jmh.JointModel("y ~ time + (1 | id)", hazard="Surv(event_time, cause) ~ x2")


def fitted(subjects=SUBJECTS, visits=VISITS, **changes):
    return replace(MODEL, **changes).fit(visits, subjects, se="none", control=CONTROL, drop="visits_after_exit")


def predict(fit, landmark, horizon, x1=0):
    return fit.predict(None, pl.DataFrame({"id": 1, "x1": x1, "x2": 0.0}), landmark=landmark, horizons=horizon)["risk"]


def test_before_time_zero_and_between_events():
    fit = fitted()
    for landmark, horizon in [(-3, -1), (-3, 2), (-0.002, -0.001)]:
        with pytest.warns(jmh.ModelWarning, match="follow-up begins at 0, after the landmark of 1 subject"):
            predict(fit, landmark, horizon)
    with pytest.warns(jmh.ModelWarning, match="no event between"):
        assert predict(fitted(SUBJECTS.with_columns(cause=CAUSE * (EXIT > 3))), 0, 3).sum() == 0
    assert predict(fit, 0, [0, 1e-6, 2]).sum() > 0


def test_a_stratum_that_ends_early_warns_after_saving_too(tmp_path):
    cut = (X1 == 1) & (EXIT > 2)
    subjects = SUBJECTS.with_columns(event_time=pl.when(cut).then(2.0).otherwise(EXIT), cause=CAUSE * ~cut)
    fitted(subjects, hazard="Surv(event_time, cause) ~ x2 + strata(x1)").save(tmp_path / "fit.jmh")
    fit = jmh.load(tmp_path / "fit.jmh")
    assert predict(fit, 1, 4).min() > 0 and predict(fit, 1, 2, x1=1).min() > 0
    with pytest.warns(jmh.ModelWarning, match="The stratum '1' was followed from 0 to 2"):
        predict(fit, 1, 4, x1=1)


def test_a_stratum_without_events_of_a_cause():
    subjects = SUBJECTS.with_columns(cause=CAUSE * ((X1 == 0) | (CAUSE == 1)))
    fit = fitted(subjects, hazard="Surv(event_time, cause) ~ x2 + strata(x1)")
    with pytest.warns(jmh.ModelWarning, match="no event of the cause '2' in the stratum"):
        assert predict(fit, 0, 2, x1=1)[1] == 0


def test_a_gap_in_which_nobody_was_at_risk():
    subjects = SUBJECTS.filter(~EXIT.is_between(1, 2)).with_columns(entry=2.0 * (EXIT > 2))
    visits = VISITS.join(subjects, on="id", how="semi")
    fit = fitted(subjects, visits, mean="y ~ time", hazard="Surv(entry, event_time, cause) ~ x2")
    assert predict(fit, 2, 4).min() > 0
    with pytest.warns(jmh.ModelWarning, match=r"nobody at risk.*from 0 to 0\.9\d+, from 2 to"):
        predict(fit, 0, 4)


def test_a_landmark_fit_knows_nothing_of_the_time_before_its_landmark():
    fit = jmh.landmark(MODEL, VISITS, SUBJECTS, at=2, se="none", control=CONTROL).fits[2]
    assert predict(fit, 2, 4).min() > 0
    with pytest.warns(jmh.ModelWarning, match="follow-up begins at 2"):
        predict(fit, 1, 4)


@pytest.mark.parametrize("shift", [4, 40])
def test_default_landmarks_lie_within_follow_up(shift):
    visits = VISITS.with_columns(pl.col("time") - shift)
    fit = fitted(visits=visits, variance="~ (1 | id)")
    curves = jmh.plot.incidence(fit, visits, SUBJECTS).axes[0].lines
    assert 0 <= min(min(line.get_xdata()) for line in curves) < SUBJECTS["event_time"].median()
    risks = jmh.plot.patient(fit, visits.filter(pl.col("time") < -1), SUBJECTS, id=1, horizon=3).axes[1].lines
    assert risks[0].get_xdata()[0] == 0
    with pytest.raises(jmh.DataError, match="Only 0 subjects"):
        jmh.plot.incidence(fit, visits, SUBJECTS, landmark=-1)


@pytest.mark.filterwarnings("ignore:The association's term")
@pytest.mark.parametrize(
    ("term", "association"),
    [
        ("sqrt(time)", "slope"),
        ("log(time)", "value"),
        pytest.param("I(time^0.8)", "slope", marks=pytest.mark.slow),
        ("I(time^-0.2)", "value"),
    ],
)
def test_terms_without_a_value_at_zero_predict_from_zero(term, association):
    visits = VISITS.filter(pl.col("time") > 0)
    fit = fitted(visits=visits, mean=f"y ~ x1 * {term} + (1 | id)", association=association)
    at_zero, near = (fit.predict(visits, SUBJECTS, landmark=at, horizons=3)["risk"] for at in (0, 1e-5))
    np.testing.assert_allclose(at_zero, near, atol=1e-6)
    assert fit.forecast(visits, SUBJECTS, landmark=0, times=1)["mean"].is_finite().all()
    jmh.plot.patient(fit, visits, SUBJECTS, id=1, landmark=0, horizon=3)


def test_cross_validation_from_zero_loses_only_the_index():
    model = replace(MODEL, mean="y ~ log(time) + (1 | id)", association="value")
    with pytest.warns(jmh.ModelWarning) as caught:
        scores = jmh.cross_validate(
            model, VISITS.filter(pl.col("time") > 0), SUBJECTS, landmark=0, horizons=3, folds=2, control=CONTROL
        )
    assert len(caught) == 1 and "C-index* is null" in scores["message"][0]
    assert set(scores.filter(pl.col("value").is_null())["metric"]) == {"c_index_star"}
