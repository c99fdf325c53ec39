"""Whatever takes tables reads only the model's columns, in the roles that the model gives them."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from slow_cases import with_slow

import jmh_polars as jmh

VISITS, SUBJECTS = (table.cast({"id": pl.Int64}) for table in jmh.simulate(200, scenario="blood_pressure", seed=1))
SUBJECTS = SUBJECTS.with_columns(stage=pl.col("id") % 3)
MODEL = jmh.JointModel(mean="sbp ~ years + (1 | id)", hazard="Surv(exit, cause) ~ I(stage > 1)", time="years")
CONTROL = jmh.Control(threads=1)


@pytest.fixture(params=["paths", "categoricals"])
def tables(request, tmp_path):
    if request.param == "categoricals":
        return VISITS.to_pandas(), SUBJECTS.to_pandas().astype(dict.fromkeys(["id", "stage", "cause"], "category"))
    (tmp_path / "v").mkdir()
    VISITS.head(9).with_columns(note=1).write_parquet(tmp_path / "v" / "0.parquet")
    VISITS.tail(-9).with_columns(note=pl.lit("x")).write_parquet(tmp_path / "v" / "1.parquet")
    SUBJECTS.with_columns(note=pl.Series(["a", "A"] * 100)).write_csv(tmp_path / "s.csv")
    return tmp_path / "v", tmp_path / "s.csv"


@pytest.mark.parametrize("tables", with_slow(["paths", "categoricals"], "categoricals"), indirect=True)
@pytest.mark.slow
def test_predictions_plots_and_the_report(tables, tmp_path):
    fit = MODEL.fit(*tables, control=CONTROL)
    found, expected = (fit.random_effects(*given, landmark="last_visit") for given in (tables, (VISITS, SUBJECTS)))
    assert_frame_equal(found, expected)
    assert jmh.plot.patient(fit, *tables, id=1, landmark=3, horizon=6).axes
    fit.report(tmp_path / "report.html", *tables)
    assert "stage" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_landmarking_and_cross_validation(tables):
    found, expected = (
        jmh.landmark(MODEL, *given, at=[3], control=CONTROL).predict(*given, window=5)
        for given in (tables, (VISITS, SUBJECTS))
    )
    assert_frame_equal(found, expected)
    found, expected = (
        jmh.cross_validate(MODEL, *given, landmark=3, window=8, folds=2, seed=1, control=CONTROL)
        for given in (tables, (VISITS, SUBJECTS))
    )
    assert_frame_equal(found, expected)


def test_a_lazy_query_is_run_once_and_its_order_does_not_matter():
    runs = []

    def lazy(table):
        def shuffled(rows):
            runs.append(len(rows))
            return rows.sample(fraction=1, shuffle=True, seed=len(runs))

        return table.lazy().map_batches(shuffled, predicate_pushdown=False, projection_pushdown=False)

    fit = MODEL.fit(VISITS, SUBJECTS, control=CONTROL)
    marks = jmh.landmark(MODEL, VISITS, SUBJECTS, at=[2, 3], control=CONTROL)
    for call in [
        lambda *tables: MODEL.fit(*tables, control=CONTROL).tidy(),
        lambda *tables: fit.predict(*tables, landmark="last_visit", window=1),
        lambda *tables: fit.bootstrap(*tables, replicates=2, seed=1).draws(),
        lambda *tables: marks.predict(*tables, window=5),
        lambda *tables: jmh.landmark(MODEL, *tables, at=[2, 3], control=CONTROL).tidy(),
        lambda *tables: jmh.cross_validate(MODEL, *tables, landmark=3, window=8, folds=2, control=CONTROL),
        lambda _, subjects: jmh.aalen_johansen(subjects, MODEL, by="stage"),
    ]:
        runs.clear()
        assert_frame_equal(call(lazy(VISITS), lazy(SUBJECTS)), call(VISITS, SUBJECTS))
        assert runs.count(len(SUBJECTS)) == 1 and runs.count(len(VISITS)) <= 1
