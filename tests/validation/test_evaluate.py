from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from validation_cases import ANSWERS, FOLDER, MODEL, TIED, model_of, tied_risks

from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.validation.evaluate import calibration, compare_risks, concordance, evaluate

KEY = ["landmark", "horizon", "cause", "metric"]
RISK = tied_risks("sharp", landmarks=[2], horizons=[3, 5])
DELAYED = model_of("Surv(entry, exit, cause)")
SCORES = evaluate(RISK, TIED, MODEL)


def assert_same(found, expected=SCORES):
    assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-12)


def beside_r(found, name):
    answers = pl.DataFrame(ANSWERS[name], strict=False).cast({column: found.schema[column] for column in KEY})
    both = answers.join(found, on=KEY, suffix="_found")
    assert len(both) == len(answers)
    return both


def undefined(scores):
    return set(scores.filter(pl.col("value").is_null())["metric"])


def small(exits, causes, horizon, cause=1):
    subjects = pl.DataFrame({"id": range(len(exits)), "exit": exits, "cause": causes})
    return subjects.select("id", landmark=0, horizon=horizon, cause=cause, risk=0.25), subjects


# Without ties, R's standard errors equal ours; on these ties they differ by up to 1.5%.
# Ours are checked exactly, against finite differences, in test_metrics.py.
TIED_ERRORS = 0.02


def test_agrees_with_riskregression_and_pec_on_heavily_tied_times():
    both = beside_r(evaluate(tied_risks("sharp"), TIED, MODEL), "metrics")
    assert both["value_found"].to_list() == pytest.approx(both["value"].to_list(), abs=1e-9)
    both = both.drop_nulls("std_error")
    assert both["std_error_found"].to_list() == pytest.approx(both["std_error"].to_list(), rel=TIED_ERRORS)


def test_agrees_with_riskregression_and_pec_without_ties():
    # JMH's risks for a simulated cohort, in columns horizon_cause, scored with the calls and versions of tied.R.
    subjects, expected = pl.read_csv(FOLDER / "untied.csv"), pl.read_csv(FOLDER / "untied_scores.csv")
    risk = pl.concat(
        subjects.select("id", landmark=3, horizon=horizon, cause=cause, risk=f"{horizon}_{cause}")
        for horizon in (4, 5, 6)
        for cause in (1, 2)
    )
    found = evaluate(risk, subjects, MODEL).filter(pl.col("metric") != "mape")
    assert_frame_equal(found, expected.cast(found.schema).sort(KEY), rel_tol=0, abs_tol=1e-6)


def test_paired_differences_agree_with_riskregression():
    both = beside_r(compare_risks(tied_risks("blunt"), tied_risks("sharp"), TIED, MODEL), "contrasts")
    assert both["difference_found"].to_list() == pytest.approx(both["difference"].to_list(), abs=1e-9)
    assert both["std_error_found"].to_list() == pytest.approx(both["std_error"].to_list(), rel=TIED_ERRORS)
    for column, tolerance in (("p_value", 0.01), ("conf_low", 0.001), ("conf_high", 0.001)):
        assert both[f"{column}_found"].to_list() == pytest.approx(both[column].to_list(), abs=tolerance)


def test_five_subjects_worked_by_hand():
    # The censoring at 2 leaves G = 3/4, so the last three count 4/3 each: a case, a competing event and a survivor.
    subjects = pl.DataFrame({"id": range(5), "exit": [1, 2, 3, 4, 6], "cause": [1, 0, 1, 2, 0]})
    risk = subjects.select("id", landmark=0, horizon=5, cause=1, risk=pl.Series([0.9, 0.5, 0.3, 0.4, 0.2]))
    with pytest.warns(DataWarning, match="last known incidence"):
        scores = dict(evaluate(risk, subjects, MODEL).select("metric", "value").rows())
    assert scores["brier"] == pytest.approx((0.1**2 + 4 / 3 * (0.7**2 + 0.4**2 + 0.2**2)) / 5)
    assert scores["auc"] == pytest.approx((1 + 4 / 3 / 2) / (1 + 4 / 3))
    assert scores["c_index"] == pytest.approx((4 + 16 / 9) / (4 + 2 * 16 / 9))
    assert scores["mape"] == pytest.approx((0.25 + 0.4 + 0.5 + 0.1) / 4)


def test_columns_and_their_order():
    assert SCORES.columns == [*KEY, "value", "std_error"]
    assert SCORES.dtypes == [pl.Float64, pl.Float64, pl.String, pl.String, pl.Float64, pl.Float64]
    assert SCORES.equals(SCORES.sort(KEY))


def test_row_order_dtypes_and_containers_change_nothing():
    risk = RISK.sample(fraction=1, shuffle=True, seed=1).cast({"id": pl.String, "cause": pl.Float64})
    subjects = TIED.sample(fraction=1, shuffle=True, seed=2)
    assert evaluate(risk.lazy(), subjects.to_pandas(), SimpleNamespace(model=MODEL)).equals(SCORES)
    assert evaluate(risk.to_pandas(), subjects.to_arrow().to_reader(), MODEL).equals(SCORES)


def test_times_equal_but_for_rounding_are_ties():
    subjects = TIED.with_columns(exit=pl.col("exit") * 0.1 + pl.col("id") * 1e-15)
    risk = RISK.with_columns((pl.col("landmark", "horizon") / 10).cast(pl.Float32))
    assert_same(evaluate(risk, subjects, MODEL).with_columns(pl.col("landmark", "horizon") * 10))


def test_labels_and_booleans_as_causes():
    labels = {"0": "alive", "1": "cardiac", "2": "other"}
    named = pl.col("cause").cast(pl.String).replace(labels)
    found = evaluate(RISK.with_columns(named), TIED.with_columns(named), model_of(censored="alive"))
    assert_same(found, SCORES.with_columns(named))
    first, dead = RISK.filter(cause="1"), TIED.with_columns(pl.col("cause") > 0)
    assert_same(
        evaluate(first.with_columns(cause=True), dead, MODEL), evaluate(first, dead.cast({"cause": pl.Int8}), MODEL)
    )


def test_long_tables_start_stop_rows_and_strata_score_as_one_row_a_subject():
    assert_same(evaluate(RISK, pl.concat([TIED, TIED]), model_of(terms="sharp + strata(arm)")))
    half = pl.col("exit") / 2
    rows = pl.concat(
        [TIED.select("id", entry=0.0, exit=half, cause=0), TIED.select("id", entry=half, exit="exit", cause="cause")],
        how="vertical_relaxed",
    )
    assert_same(evaluate(RISK, rows, DELAYED))


def test_subjects_who_enter_after_the_landmark_are_left_out_with_a_warning():
    entered = TIED.filter(pl.col("entry") <= 2)
    with pytest.warns(DataWarning, match=f"leave out {len(TIED) - len(entered)} subjects .* later entry"):
        found = evaluate(RISK, TIED, DELAYED)
    assert_same(found, evaluate(RISK.join(entered, on="id", how="semi"), entered, MODEL))


def test_a_gap_after_the_landmark_censors():
    whole = TIED.select("id", "cause", entry=0.0, exit=pl.col("exit").cast(pl.Float64))
    gapped = (pl.col("id") % 3 == 0) & (pl.col("exit") > 4)
    before = whole.with_columns(exit=pl.when(gapped).then(3.5).otherwise("exit"), cause=pl.col("cause") * ~gapped)
    rows = pl.concat([before, whole.filter(gapped).with_columns(entry=4.0)])
    assert_same(evaluate(RISK, rows, DELAYED), evaluate(RISK, before, MODEL))


def test_weights_equal_clustered_copies():
    subjects = TIED.with_columns(copies=1 + pl.col("id") % 3)
    copies = subjects.select("id", copy=pl.int_ranges("copies")).explode("copy")

    def copied(table):
        return table.join(copies, on="id").with_columns(person="id", id=10 * pl.col("id") + pl.col("copy"))

    expected = evaluate(copied(RISK), copied(subjects), MODEL, cluster="person")
    assert_same(evaluate(RISK, subjects, MODEL, weights="copies"), expected)
    assert_same(evaluate(RISK, subjects.with_columns(pl.col("copies") / 7), MODEL, weights="copies"), expected)


@pytest.mark.parametrize("shift", [pl.col("id") % 3, (pl.col("id") * 0.37).sqrt()])
def test_own_landmarks_are_scored_together_on_the_time_since_them(shift):
    risk = RISK.with_columns(pl.col("landmark", "horizon") + shift)
    found = evaluate(risk, TIED.with_columns(pl.col("exit") + shift), MODEL)
    assert found["horizon"].unique().sort().to_list() == [1, 3]
    assert_same(found, SCORES.with_columns(landmark=pl.lit(None, pl.Float64), horizon=pl.col("horizon") - 2))


@pytest.mark.parametrize("landmark", [pl.col("id") / 1000, pl.col("id") % 2 * 2])
def test_own_landmarks_need_a_common_window(landmark):
    with pytest.raises(DataError, match="common window"):
        evaluate(RISK.with_columns(landmark=landmark), TIED, MODEL)


def test_common_landmarks_stay_apart_when_no_subject_is_at_risk_at_both():
    subjects = TIED.with_columns(entry=0)
    later_subjects = subjects.with_columns(pl.col("id") + 1000, pl.col("entry", "exit") + 50)
    later = pl.col("landmark", "horizon") + 50
    risk = pl.concat([RISK, RISK.with_columns(pl.col("id") + 1000, later)])
    with pytest.warns(DataWarning, match="later entry"):
        found = evaluate(risk, pl.concat([subjects, later_subjects]), DELAYED)
    assert_same(found, pl.concat([SCORES, SCORES.with_columns(later)]))


def test_subjects_without_an_outcome_or_any_prediction_are_left_out_with_a_warning():
    kept = pl.col("id") > 50
    expected = evaluate(RISK.filter(kept), TIED.filter(kept), MODEL)
    with pytest.warns(DataWarning, match="without any prediction"):
        assert_same(evaluate(RISK.filter(kept), TIED, MODEL), expected)
    with pytest.warns(DataWarning, match="50 subjects with missing values"):
        assert_same(evaluate(RISK, TIED.with_columns(exit=pl.when(kept).then("exit")), MODEL), expected)
    weighted = TIED.with_columns(weight=kept.cast(pl.Int8))
    assert_same(evaluate(RISK, weighted, MODEL, weights="weight", drop="zero_weights"), expected)


def test_those_who_left_by_the_landmark_need_no_risk():
    assert_same(evaluate(RISK.join(TIED.filter(pl.col("exit") > 2), on="id", how="semi"), TIED, MODEL))


@pytest.mark.parametrize(
    ("exits", "causes", "horizon", "null", "reason"),
    [
        ([1, 2, 3, 4], [2, 0, 1, 0], 2, {"auc", "c_index"}, "nobody has an event"),
        ([1, 1, 1], [1, 1, 1], 2, {"auc", "c_index"}, "nobody without an event"),
        ([1, 2, 3], [1, 2, 0], 3, {"auc", "brier"}, "beyond the horizon"),
        ([1, 3, 3], [1, 1, 0], 3, {"auc", "brier", "c_index"}, "beyond the horizon"),
        ([1, 2, 3], [1, 2, 0], 4, {"auc", "brier", "c_index", "mape"}, "beyond the horizon"),
        ([0, 0], [1, 0], 4, {"auc", "brier", "c_index", "mape"}, "at risk at the landmark"),
    ],
)
def test_undefined_metrics_are_null_with_one_warning(exits, causes, horizon, null, reason):
    with pytest.warns(DataWarning, match=reason) as caught:
        scores = evaluate(*small(exits, causes, horizon), MODEL)
    assert undefined(scores) == null and len(caught) == 1
    assert not scores["value"].is_nan().any()


def test_a_horizon_after_everyone_has_had_an_event_is_scored():
    assert not undefined(evaluate(*small([1, 2, 3], [1, 0, 2], 9), MODEL))


def changed(column, value):
    return RISK.with_columns(pl.when(pl.col("id") == AT_RISK).then(value).otherwise(column).alias(column))


AT_RISK = TIED.filter(pl.col("exit") > 2)["id"][0]


@pytest.mark.parametrize(
    ("risk", "message"),
    [
        (changed("risk", None), rf"'risk' is missing .* 1 subject \(id {AT_RISK}\)"),
        (changed("risk", np.nan), "'risk' is missing"),
        (RISK.filter((pl.col("id") != AT_RISK) | (pl.col("horizon") == 3)), "'risk' is missing .* horizon 5"),
        (changed("risk", 12.0), "outside 0 to 1"),
        (changed("risk", -0.1), "outside 0 to 1"),
        (pl.concat([RISK, RISK.head(1)]), "duplicate rows"),
        (changed("id", 999), r"not in subjects: 4 rows \(id 999\)"),
        (changed("landmark", None), "'landmark' of risk is missing"),
        (changed("horizon", 1), "before the landmark"),
        (changed("cause", None), "'cause' of risk is missing"),
        (RISK.with_columns(cause=pl.lit("death")), "same labels"),
        (RISK.rename({"risk": "risks"}), "Did you mean 'risks'"),
        (RISK.clear(), "no rows"),
    ],
)
def test_bad_risks_are_refused(risk, message):
    with pytest.raises(DataError, match=message):
        evaluate(risk, TIED, MODEL)


def test_bad_arguments_are_refused():
    with pytest.raises(ModelError, match="JointModel or a fit"):
        evaluate(RISK, TIED, "Surv(exit, cause)")
    with pytest.raises(ModelError, match="level"):
        compare_risks(RISK, RISK, TIED, MODEL, level=95)
    with pytest.raises(ModelError, match="groups"):
        calibration(RISK, TIED, MODEL, groups=0)
    with pytest.raises(ModelError, match="after the landmark"):
        concordance(RISK, TIED, MODEL, landmark=2, horizon=1)


def test_equal_risks_do_not_differ():
    same = compare_risks(RISK, RISK, TIED, MODEL)
    assert same.select("difference", "std_error", "p_value").unique().rows() == [(0, 0, 1)]


def test_only_paired_risks_are_compared():
    with pytest.raises(DataError, match="same landmarks, horizons and causes"):
        compare_risks(RISK, RISK.filter(horizon=3), TIED, MODEL)
    with pytest.raises(DataError, match="same subjects"):
        compare_risks(RISK, RISK.filter(pl.col("id") != AT_RISK), TIED, MODEL)


def test_the_calibration_table_gives_mape():
    table = calibration(RISK, TIED, MODEL)
    cells = table.group_by(KEY[:3], maintain_order=True).agg(
        pl.col("subjects").sum(),
        mape=(pl.col("observed") - pl.col("predicted")).abs().mean(),
        apart=(pl.col("min_risk") > pl.col("max_risk").shift()).all(),
    )
    assert cells["mape"].to_list() == pytest.approx(SCORES.filter(metric="mape")["value"].to_list())
    assert cells["apart"].all() and set(cells["subjects"]) == {(TIED["exit"] > 2).sum()}


def test_calibration_past_follow_up_keeps_the_predictions_alone():
    with pytest.warns(DataWarning, match="observed is null"):
        table = calibration(*small([1, 2, 3], [1, 2, 0], 4), MODEL)
    assert table.select("predicted", "observed", "conf_low").rows() == [(0.25, None, None)]


def test_an_index_is_scored_by_its_ranks():
    index = RISK.filter(horizon=5).select("id", "cause", index=100 * pl.col("risk") - 30)
    expected = SCORES.filter(horizon=5, metric="c_index").with_columns(metric=pl.lit("c_index_star"))
    assert_same(concordance(index, TIED, MODEL, landmark=2, horizon=5), expected)


def test_an_index_is_scored_over_all_follow_up_by_default():
    index = RISK.filter(horizon=5).select("id", "cause", index="risk")
    ended = TIED.with_columns(pl.col("exit").clip(upper_bound=6), pl.col("cause") * (pl.col("exit") <= 6))
    expected = concordance(index, TIED, MODEL, horizon=5).with_columns(horizon=pl.lit(None, pl.Float64))
    assert_same(concordance(index, ended, MODEL), expected)
