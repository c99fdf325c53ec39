import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh

VISITS, SUBJECTS = jmh.simulate(400, "linear", seed=5)
VISITS = VISITS.select("id", "time", "y")
MODEL = jmh.JointModel("y ~ x1 + x2 + x3 + time + (1 | id)", "~ x3 + (1 | id)", "Surv(event_time, cause) ~ x1 + x3")
CONSTANT = replace(MODEL, variance="~ 1")
UNCHECKED = jmh.Control(checks=False)  # as the folds' own fits are
ASK = {"landmark": 1, "horizons": [3, 4], "folds": 2}
KEY = ["model", "repeat", "fold", "landmark", "horizon", "cause", "metric"]


@pytest.fixture(scope="module")
def plain():
    return jmh.cross_validate(MODEL, VISITS, SUBJECTS, **ASK)


@pytest.fixture
def splits(monkeypatch):
    """The ids of each training and each held-out table, as they reach `fit` and `predict`."""
    seen, fit, predict = {"train": [], "test": []}, jmh.JointModel.fit, jmh.Fit.predict

    def watch(kind, method):
        def watched(self, visits, subjects, **options):
            seen[kind].append(set(subjects["id"]))
            assert set(visits["id"]) <= seen[kind][-1]
            return method(self, visits, subjects, **options)

        return watched

    monkeypatch.setattr(jmh.JointModel, "fit", watch("train", fit))
    monkeypatch.setattr(jmh.Fit, "predict", watch("test", predict))
    return seen


def among(ids, *tables):
    return [table.filter(pl.col("id").is_in(list(ids))) for table in tables]


def by_hand(model, subjects, held_out, ask, **options):
    fit = model.fit(*among(set(subjects["id"]) - held_out, VISITS, subjects), se="none", control=UNCHECKED, **options)
    visits, subjects = among(held_out, VISITS, subjects)
    scores = jmh.evaluate(fit.predict(visits, subjects, **ask), subjects, model, **options)
    if isinstance(ask["landmark"], str):
        return scores
    index = fit.prognostic_index(visits, subjects, landmark=ask["landmark"])
    overall = jmh.concordance(index, subjects, model, landmark=ask["landmark"], weights=options.get("weights"))
    return scores.vstack(overall)


def assert_fold_is(scores, expected, **fold):
    assert_frame_equal(scores.filter(**fold).select(expected.columns), expected, rel_tol=1e-9)


def test_each_subject_is_held_out_once_a_repeat_and_models_share_folds(splits):
    models = {"full": MODEL, "constant": CONSTANT}
    scores = jmh.cross_validate(models, VISITS, SUBJECTS, landmark=1, horizons=4, folds=3, repeats=2)
    everyone, test = set(SUBJECTS["id"]), splits["test"]
    assert splits["train"] == [everyone - held_out for held_out in test]
    assert test[:6] == test[6:] and test[0] not in test[3:6]
    for repeat in (test[:3], test[3:6]):
        assert set().union(*repeat) == everyone and sorted(map(len, repeat)) == [133, 133, 134]
    assert scores.columns == [*KEY, "value", "std_error", "status", "message"]
    assert scores.height == scores.select(KEY).n_unique() == 2 * 2 * 3 * 2 * 5
    assert scores.select("status", "message").unique().rows() == [("ok", None)]
    expected = by_hand(CONSTANT, SUBJECTS, test[4], {"landmark": 1, "horizons": 4})
    assert_fold_is(scores, expected, model="constant", repeat=2, fold=2)


def test_knots_come_from_the_training_fold(splits):
    model = replace(MODEL, hazard="Surv(event_time, cause) ~ x1 + ns(x3, df=3)")
    scores = jmh.cross_validate(model, VISITS, SUBJECTS, **ASK)
    assert_fold_is(scores, by_hand(model, SUBJECTS, splits["test"][0], {"landmark": 1, "horizons": [3, 4]}), fold=1)


def test_clusters_stay_together_and_weights_reach_fit_and_scores(splits):
    subjects = SUBJECTS.with_columns(family=pl.format("F{}", pl.col("id") % 61), w=1 + pl.col("id") % 3)
    options = {"weights": "w", "cluster": "family"}
    scores = jmh.cross_validate(MODEL, VISITS, subjects, **ASK, **options)
    first, second = ({id % 61 for id in held_out} for held_out in splits["test"])
    assert not first & second and {len(first), len(second)} == {30, 31}
    expected = by_hand(MODEL, subjects, splits["test"][1], {"landmark": 1, "horizons": [3, 4]}, **options)
    assert_fold_is(scores, expected, fold=2)


def test_the_seed_decides_the_folds(plain):
    assert_frame_equal(jmh.cross_validate(MODEL, VISITS, SUBJECTS, **ASK, repeats=2).filter(repeat=1), plain)
    assert not jmh.cross_validate(MODEL, VISITS, SUBJECTS, **ASK, seed=1).equals(plain)


def as_stream(table):
    return pa.RecordBatchReader.from_stream(table.to_arrow())


def with_unreadable_column(table):
    return table.lazy().with_columns(broken=pl.format("x{}", "id").cast(pl.Int64))


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sample(fraction=1, shuffle=True, seed=1),
        lambda table: table.with_columns(id=pl.format("P{}", "id")),
        lambda table: table.with_columns(pl.col("id").cast(pl.String if "y" in table else pl.UInt16)),
        lambda table: table.to_pandas(),
        as_stream,
        with_unreadable_column,
    ],
)
def test_the_form_of_the_tables_changes_nothing(plain, change):
    assert_frame_equal(jmh.cross_validate(MODEL, change(VISITS), change(SUBJECTS), **ASK), plain, check_exact=True)


def test_one_long_table_and_split_rows_change_nothing(plain):
    assert_frame_equal(jmh.cross_validate(MODEL, VISITS.join(SUBJECTS, on="id"), **ASK), plain)
    half = pl.col("event_time") / 2
    early = SUBJECTS.with_columns(entry=0.0, event_time=half, cause=0 * pl.col("cause"))
    rows = pl.concat([early, SUBJECTS.with_columns(entry=half)])
    model = replace(MODEL, hazard="Surv(entry, event_time, cause) ~ x1 + x3")
    assert_frame_equal(jmh.cross_validate(model, VISITS, rows, **ASK), plain, abs_tol=1e-3)


@pytest.mark.parametrize("association", ["none", "value"])
def test_associations_strata_and_covariates_that_change(splits, association):
    later = SUBJECTS.filter(pl.col("event_time") > 0.5).with_columns(entry=0.5, dose=pl.col("x2"))
    first = SUBJECTS.with_columns(
        pl.col("event_time").clip(None, 0.5), pl.col("cause") * (pl.col("event_time") <= 0.5), entry=0.0, dose=0.0
    )
    rows = pl.concat([first, later])
    model = replace(MODEL, hazard="Surv(entry, event_time, cause) ~ dose + x3 + strata(x1)", association=association)
    scores = jmh.cross_validate(model, VISITS, rows, **ASK)
    assert_fold_is(scores, by_hand(model, rows, splits["test"][0], {"landmark": 1, "horizons": [3, 4]}), fold=1)


def test_late_entrants_train_but_are_not_scored_before_entry(splits):
    subjects = SUBJECTS.with_columns(entry=(pl.col("id") % 4 == 0) * pl.col("event_time") / 3)
    model = replace(CONSTANT, hazard="Surv(entry, event_time, cause) ~ x1 + x3")
    with pytest.warns(jmh.DataWarning, match="2 of the 2 folds.*later entry"):
        scores = jmh.cross_validate(model, VISITS, subjects, **ASK)
    with pytest.warns(jmh.DataWarning, match="later entry"):
        expected = by_hand(model, subjects, splits["test"][0], {"landmark": 1, "horizons": [3, 4]})
    assert_fold_is(scores, expected, fold=1)


def test_several_landmarks_share_the_fits(plain, splits):
    scores = jmh.cross_validate(MODEL, VISITS, SUBJECTS, landmark=[3, 1], horizons=[3, 4], folds=2)
    assert len(splits["train"]) == 2
    assert_frame_equal(scores.filter(landmark=1), plain)
    assert scores.filter(landmark=3)["horizon"].unique().drop_nulls().to_list() == [4]
    assert_frame_equal(jmh.cross_validate(MODEL, VISITS, SUBJECTS, landmark=1, window=[2, 3], folds=2), plain)


@pytest.mark.parametrize("landmark", ["review", "last_visit"])
def test_a_landmark_for_each_subject(splits, landmark):
    subjects = SUBJECTS.with_columns(review=1.5 + pl.col("x2")).reverse()
    ask = {"landmark": landmark, "window": 0.1 if landmark == "last_visit" else 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ModelWarning)  # some last visits are close to the end of follow-up
        scores = jmh.cross_validate(MODEL, VISITS, subjects, folds=2, **ask)
        assert_fold_is(scores, by_hand(MODEL, subjects, splits["test"][0], ask), fold=1)


def test_models_are_compared_on_the_subjects_that_all_can_use():
    subjects = SUBJECTS.with_columns(z=pl.when(pl.col("id") > 20).then("x2"))
    models = {"model": MODEL, "with z": replace(MODEL, hazard="Surv(event_time, cause) ~ x1 + z")}
    with pytest.warns(jmh.DataWarning) as caught:
        scores = jmh.cross_validate(models, VISITS, subjects, **ASK)
    losses, common = (str(warning.message) for warning in caught)
    assert losses.startswith("For 'with z'") and common.startswith("Only some of the models can use 20 subjects")
    complete = among(range(21, 401), VISITS, SUBJECTS)
    assert_frame_equal(scores.filter(model="model"), jmh.cross_validate(MODEL, *complete, **ASK))


def test_faults_of_the_whole_cohort_are_refused_or_dropped(plain):
    late = VISITS.vstack(pl.DataFrame({"id": [1], "time": [50.0], "y": [0.0]}))
    with pytest.raises(jmh.DataError, match="visits_after_exit"):
        jmh.cross_validate(MODEL, late, SUBJECTS, **ASK)
    assert_frame_equal(jmh.cross_validate(MODEL, late, SUBJECTS, **ASK, drop="visits_after_exit"), plain)


def test_labelled_causes_with_one_censored_subject():
    """One held-out fold has nobody censored, which `evaluate` refuses unless the labels are those of the whole."""
    censored = SUBJECTS.filter(cause=0)["id"].to_list()
    visits, subjects = among(set(SUBJECTS["id"]) - set(censored[1:]), VISITS, SUBJECTS)
    labels = {0: "alive", 1: "stroke", 2: "death"}
    labelled = subjects.with_columns(pl.col("cause").replace_strict(labels))
    scores = jmh.cross_validate(replace(CONSTANT, censored="alive"), visits, labelled, **ASK)
    numbered = jmh.cross_validate(CONSTANT, visits, subjects, **ASK)
    expected = numbered.with_columns(pl.col("cause").cast(pl.Int64).replace_strict(labels))
    assert_frame_equal(scores.sort(KEY), expected.sort(KEY), abs_tol=1e-3)


def test_an_unseen_level_fails_its_fold_alone(plain):
    site = pl.when(id=7).then(pl.lit("rare")).otherwise(pl.format("site {}", pl.col("id") % 2))
    model = replace(MODEL, mean="y ~ x1 + x2 + x3 + site + time + (1 | id)")
    with pytest.warns(jmh.ModelWarning, match="1 of the 2 folds of 'model' failed.*'rare'"):
        scores = jmh.cross_validate(model, VISITS, SUBJECTS.with_columns(site=site), **ASK)
    assert_frame_equal(scores.select(KEY), plain.select(KEY))
    failed, rest = scores.filter(status="failed"), scores.filter(status="ok")
    assert failed.height == rest.height == plain.height // 2
    assert failed["value"].is_null().all() and failed["message"].str.contains("never saw").all()
    assert rest["value"].is_not_null().all()


def test_a_cause_with_one_event_fails_one_fold_and_is_undefined_in_the_other():
    rare = SUBJECTS.filter(pl.col("event_time").is_between(1.5, 2.5))["id"][0]
    subjects = SUBJECTS.with_columns(cause=pl.when(id=rare).then(3).otherwise("cause"))
    model = replace(CONSTANT, hazard="Surv(event_time, cause) ~ 1", association="none")
    with pytest.warns(jmh.JMHWarning) as caught:
        scores = jmh.cross_validate(model, VISITS, subjects, **ASK)
    assert {warning.category for warning in caught} == {jmh.ModelWarning, jmh.DataWarning}
    assert scores.filter(status="failed")["message"].str.contains("'3'.*no events").all()
    assert sorted(scores.filter(cause="3", metric="auc", horizon=4)["status"]) == ["failed", "undefined"]
    assert sorted(scores.filter(cause="1", metric="auc", horizon=4)["status"]) == ["failed", "ok"]


def test_a_fit_that_stops_early_is_scored_and_flagged():
    with pytest.warns(jmh.ConvergenceWarning, match="2 of the 2 folds.*'not_converged'"):
        scores = jmh.cross_validate(MODEL, VISITS, SUBJECTS, **ASK, control=jmh.Control(max_iterations=2))
    assert set(scores["status"]) == {"not_converged"} and scores["message"].is_not_null().all()
    assert np.isfinite(scores["value"].to_numpy()).all()


def test_a_dask_cluster_gives_the_same_frame(plain):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False, "n_workers": 2}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        assert_frame_equal(jmh.cross_validate(MODEL, VISITS, SUBJECTS, **ASK, client=client), plain, check_exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": [MODEL]}, "several by name"),
        ({"models": {}}, "several by name"),
        ({"models": replace(MODEL, hazard=None)}, "no hazard"),
        ({"models": {"a": MODEL, "b": jmh.JointModel("y ~ (1 | pid)", hazard=MODEL.hazard)}}, "different columns"),
        ({"models": replace(MODEL, variance="~ X3")}, "Did you mean 'x3'"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 401}, "400 subjects cannot"),
        ({"folds": 3, "cluster": "x1"}, "2 clusters cannot"),
        ({"repeats": 0.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"control": "fast"}, "jmh.Control"),
        ({"window": 2}, "either horizons"),
        ({"horizons": None}, "either horizons"),
        ({"horizons": [1, 3]}, "after a landmark"),
        ({"landmark": [1, 4]}, "before a horizon"),
        ({"horizons": None, "window": 0}, "cannot be 0"),
        ({"landmark": "x2"}, "give window="),
        ({"landmark": "review", "horizons": None, "window": 1}, "given as the landmark"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(splits, change, message):
    with pytest.raises(jmh.JMHError, match=message):
        jmh.cross_validate(**{"models": MODEL, "visits": VISITS, "subjects": SUBJECTS, **ASK, **change})
    assert not splits["train"]
