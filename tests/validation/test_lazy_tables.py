"""A lazy query may give its rows in another order each time that it is collected. No answer may depend on that."""

import itertools

import pytest
from hazard_cohort import DATA, HAZARD, QUIET, fit_of, model
from polars.testing import assert_frame_equal

import jmh_polars as jmh

AT = {"landmark": 2, "horizons": 5}


def restless(frame):
    seeds = itertools.count()
    return frame.lazy().map_batches(
        lambda rows: rows.sample(fraction=1, shuffle=True, seed=next(seeds)), projection_pushdown=False
    )


def risks(fit, table):
    return table(fit.predict(*DATA, **AT))


USES = {
    "predict": lambda fit, v, s, _: fit.predict(v, s, **AT),
    "own landmarks": lambda fit, v, s, _: fit.predict(v, s, landmark="entry", window=1),
    "last visit": lambda fit, v, s, _: fit.forecast(v, s, landmark="last_visit", window=1),
    "residuals": lambda fit, v, s, _: fit.residuals(v, s),
    "martingale": lambda fit, v, s, _: fit.martingale_residuals(v, s),
    "outliers": lambda fit, v, s, _: fit.outliers(v, s),
    "evaluate": lambda fit, v, s, table: jmh.evaluate(risks(fit, table), s, fit, cluster="entry"),
    "calibration": lambda fit, v, s, table: jmh.calibration(risks(fit, table), s, fit),
    "curves": lambda fit, v, s, _: jmh.aalen_johansen(s, fit, by="site", times=[2, 4]),
    "bootstrap": lambda fit, v, s, _: fit.bootstrap(v, s, replicates=2, seed=1).draws(),
    "landmark": lambda fit, v, s, _: jmh.landmark(fit.model, v, s, at=2, control=QUIET).predict(v, s, window=2),
    "cross_validate": lambda fit, v, s, _: jmh.cross_validate(model(HAZARD), v, s, **AT, folds=2, control=QUIET),
}


@pytest.mark.parametrize("use", USES)
def test_a_restless_query_gives_the_answer_of_its_result(use):
    fit = fit_of("by cause")
    expected = USES[use](fit, *DATA, lambda frame: frame)
    assert_frame_equal(USES[use](fit, *map(restless, DATA), restless), expected, rel_tol=1e-9)
