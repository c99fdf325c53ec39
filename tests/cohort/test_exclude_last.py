"""The lagged analysis equals a fit to visits that were filtered by hand."""

import polars as pl
import pytest
from click.testing import CliRunner

import jmh_polars as jmh
from jmh_polars.cli import main

VISITS, SUBJECTS = jmh.simulate(600, seed=3)
SUBJECTS = SUBJECTS.with_columns(event_time=(pl.col("event_time") * 20).ceil() / 20)  # some visits lie on the limit
EARLY = (
    VISITS.join(SUBJECTS["id", "event_time"], "id")
    .filter(pl.col("event_time") - pl.col("time") > 0.6 - 1e-9)
    .drop("event_time")
)
MODEL = jmh.JointModel(**jmh.true_model())


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(VISITS, SUBJECTS, exclude_last=0.6)


def test_it_equals_the_fit_to_filtered_visits_and_keeps_every_subject(fit):
    assert fit.tidy().equals(MODEL.fit(EARLY, SUBJECTS).tidy())
    assert f"600 subjects ({600 - EARLY['id'].n_unique()} without a visit)" in repr(fit)
    assert f"shortly before exit: {len(VISITS) - len(EARLY):,} visits" in " ".join(repr(fit).split())


@pytest.mark.slow
def test_what_reads_outcomes_leaves_them_out_too_but_a_prediction_does_not(fit, tmp_path):
    fit.save(tmp_path / "fit.jmh")
    loaded, by_hand = jmh.load(tmp_path / "fit.jmh"), MODEL.fit(EARLY, SUBJECTS)
    assert len(loaded.residuals(VISITS, SUBJECTS)) == len(EARLY)
    assert (
        loaded.bootstrap(VISITS, SUBJECTS, replicates=2, seed=1)
        .draws()
        .equals(by_hand.bootstrap(EARLY, SUBJECTS, replicates=2, seed=1).draws())
    )
    assert loaded.predict(VISITS, SUBJECTS, landmark=2, horizons=3).equals(
        by_hand.predict(VISITS, SUBJECTS, landmark=2, horizons=3)
    )
    loaded.report(tmp_path / "report.html", VISITS, SUBJECTS)
    assert "not a special case" not in (tmp_path / "report.html").read_text()


def test_landmarking_and_cross_validation_pass_it_on():
    marks = [
        jmh.landmark(MODEL, *given, at=[2], **options)
        for given, options in [((VISITS, SUBJECTS), {"exclude_last": 0.6}), ((EARLY, SUBJECTS), {})]
    ]
    assert marks[0].tidy().equals(marks[1].tidy())
    assert "within 0.6 of exit" in repr(marks[0])
    scores = [
        jmh.cross_validate(MODEL, VISITS, SUBJECTS, landmark=2, horizons=4, folds=2, exclude_last=lag)["value"]
        for lag in (None, 0.6)
    ]
    assert 0 < (scores[0] - scores[1]).abs().max() < 0.1


def test_fits_that_differ_in_it_are_not_compared(fit):
    unlinked = jmh.JointModel(**jmh.true_model(), association="none")
    with pytest.raises(jmh.ModelError, match=r"exclude_last=0 and the other 0\.6"):
        jmh.compare(unlinked.fit(VISITS, SUBJECTS), fit)
    assert jmh.compare(unlinked.fit(VISITS, SUBJECTS, exclude_last=0.6), fit)["df"][1] == 4


def test_the_command_line_takes_it(fit, tmp_path):
    VISITS.write_parquet(tmp_path / "v.parquet")
    SUBJECTS.write_parquet(tmp_path / "s.parquet")
    formulas = [part for name in ("mean", "variance", "hazard") for part in (f"--{name}", getattr(MODEL, name))]
    files = [str(tmp_path / name) for name in ("v.parquet", "s.parquet")]
    result = CliRunner().invoke(
        main, ["fit", *files, *formulas, "--exclude-last", "0.6", "--save", str(tmp_path / "f.jmh")]
    )
    assert result.exit_code == 0 and jmh.load(tmp_path / "f.jmh").tidy().equals(fit.tidy())


@pytest.mark.parametrize("period", [-1, "2 years", float("nan"), True])
def test_a_period_that_is_no_length_is_refused(period):
    with pytest.raises(jmh.ModelError, match="length of time"):
        MODEL.fit(VISITS, SUBJECTS, exclude_last=period)


def test_it_needs_exits_and_must_leave_some_visits():
    with pytest.raises(jmh.ModelError, match="hazard="):
        jmh.JointModel("y ~ time").fit(VISITS, exclude_last=1)
    with pytest.raises(jmh.DataError, match=r"no usable visit.*shortly before exit"):
        MODEL.fit(VISITS, SUBJECTS, exclude_last=365)
