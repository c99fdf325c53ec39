"""Each input rule: what is refused and with which words, what is dropped, and how it is counted."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from small_cohort import PERIODS, START_STOP, SUBJECTS, VISITS, changed, contents, prepared

from jmh_polars.errors import DataError, DataWarning, ModelError

ID = pl.col("id")


@pytest.mark.parametrize("gap", [None, np.nan])
def test_missing_values_are_counted_by_column_and_warned_of_once(gap):
    visits = changed(changed(VISITS, "y", [0, 1], gap), "t", [1, 8], gap)
    with pytest.warns(DataWarning) as caught:
        _, cohort, notes = prepared(visits, changed(SUBJECTS, "age", [2], gap))
    assert [str(warning.message) for warning in caught] == [
        "Left out 1 subject with missing values (age: 1). Left out 3 visits with missing values (t: 2, y: 2). "
        "The subjects left out had 3 visits."
    ]
    assert (notes.subjects, notes.visits, notes.subjects_without_visits) == (5, 5, 2)
    assert contents(cohort) == contents(prepared(VISITS[[2, 3, 4, 9, 10]], SUBJECTS.filter(ID != 3)).cohort)


@pytest.mark.parametrize(("column", "gap"), [("exit", None), ("cause", None), ("sex", None), ("sex", " ")])
def test_a_subject_with_a_missing_outcome_or_hazard_covariate_is_left_out(column, gap):
    _, cohort, notes = prepared(VISITS, changed(SUBJECTS, column, [2], gap), quiet=True)
    assert (3 in cohort.ids, notes.missing_in_subjects, notes.orphaned_visits) == (False, {column: 1}, 3)


def test_a_blank_cause_that_stands_for_censoring_is_pointed_out():
    with pytest.warns(DataWarning, match="Nobody who remains is censored. If a missing 'cause' means no event"):
        prepared(VISITS, SUBJECTS.with_columns(pl.col("cause").replace(0, None)), hazard="Surv(exit, cause) ~ age")


def test_a_missing_mean_covariate_loses_the_visits_but_not_the_subject():
    _, cohort, notes = prepared(
        VISITS, changed(SUBJECTS, "sex", [0], None), hazard="Surv(exit, cause) ~ age", quiet=True
    )
    assert (len(cohort), notes.visits, notes.missing_in_visits) == (6, 8, {"sex": 3})


def test_a_mean_covariate_missing_in_one_period_loses_its_visits():
    model = {"mean": "y ~ drug", "hazard": "Surv(entry, exit, cause) ~ age"}
    _, cohort, notes = prepared(VISITS, changed(PERIODS, "drug", [1], None), **model, quiet=True)
    assert (124 in cohort.y, notes.missing_in_visits) == (False, {"drug": 1})


def test_rows_without_an_id_are_missing():
    _, _, notes = prepared(changed(VISITS, "id", [0], None), changed(SUBJECTS, "id", [5], None), quiet=True)
    assert (notes.missing_in_visits, notes.missing_in_subjects) == ({"id": 1}, {"id": 1})


def test_gaps_in_unused_columns_and_empty_visits_after_exit_do_no_harm():
    planned = pl.concat([VISITS, pl.DataFrame({"id": [2], "t": [9.0]})], how="diagonal")
    cohort = prepared(changed(planned, "dose", [0], None), quiet=True).cohort
    assert contents(cohort) == contents(prepared().cohort)


def test_a_level_that_only_lost_rows_hold_gets_no_column():
    subjects = changed(changed(SUBJECTS, "sex", [2], "Asked"), "age", [2], None)
    assert prepared(VISITS, subjects, quiet=True).encoding.u_names == ("age", "sex[Male]")


DROPPABLE = {
    "visits_after_exit": (
        (changed(VISITS, "t", [2, 4], 5.5), SUBJECTS),
        r"'t' greater than 'exit': 2 visits \(ids 1, 2\)",
        (VISITS[[0, 1, 3, *range(5, 11)]], SUBJECTS),
    ),
    "unknown_ids": (
        (changed(VISITS, "id", [0, 1], 99), SUBJECTS),
        r"'id' of visits has ids that are not in subjects: 2 visits \(id 99\)",
        (VISITS[2:], SUBJECTS),
    ),
    "repeated_subjects": (
        (VISITS, pl.concat([SUBJECTS, SUBJECTS[:2]])),
        r"'id' of subjects has duplicate ids.*2 extra rows \(ids 1, 2\)",
        (VISITS, SUBJECTS),
    ),
    "invalid_times": (
        (VISITS, changed(SUBJECTS, "exit", [2, 4], -1.0)),
        r"'exit' is negative: 2 rows \(ids 3, 11\)",
        (VISITS.filter(~ID.is_in([3, 11])), SUBJECTS.filter(~ID.is_in([3, 11]))),
    ),
    "infinite_values": (
        (changed(VISITS, "y", [0, 3], np.inf), SUBJECTS),
        r"'y' is infinite: 2 rows \(ids 1, 2\)",
        (VISITS[[1, 2, *range(4, 11)]], SUBJECTS),
    ),
}


@pytest.mark.parametrize("rule", DROPPABLE)
def test_offenders_are_refused_unless_dropping_is_asked_for(rule):
    tables, message, clean = DROPPABLE[rule]
    with pytest.raises(DataError, match=rf'{message}.*drop=\["{rule}"\]'):
        prepared(*tables)
    _, cohort, notes = prepared(*tables, drop=rule, quiet=True)
    assert notes.dropped == {rule: 2}
    assert any("Dropped as asked" in line for line in notes.lines())
    assert contents(cohort) == contents(prepared(*clean, quiet=True).cohort)


def test_duplicates_that_differ_are_never_dropped():
    subjects = pl.concat([SUBJECTS, changed(SUBJECTS[:1], "age", [0], 51.0)])
    with pytest.raises(DataError, match=r"rows that differ: 1 extra row \(id 1\).*start-stop"):
        prepared(VISITS, subjects, drop=["repeated_subjects"])


def test_dropping_an_empty_period_never_turns_an_event_into_censoring():
    periods = changed(changed(PERIODS, "exit", [2], 3.0), "exit", [4], 0.0)
    with pytest.raises(DataError, match=r"'entry' is not before the exit 'exit': 2 rows \(ids 1, 3\)"):
        prepared(VISITS, periods, hazard=START_STOP)
    cohort = prepared(VISITS, periods, hazard=START_STOP, drop=["invalid_times"]).cohort
    assert (cohort.ids.to_list(), len(cohort.follow_up.stop)) == ([2, 10, 20, 3, 11], 5)


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("entry", 1, 0.5, r"overlap.*1 row \(id 1\)"),
        ("entry", 1, 0.0, r"overlap.*1 row \(id 1\)"),
        ("cause", 4, 1, r"event before the subject's last row: 1 row \(id 3\)"),
        ("entry", 3, -1.0, "'entry' is negative"),
        ("exit", 3, np.inf, "'exit' is infinite"),
        ("age", 1, 1.0, r"'age' gives each subject one weight, but varies between its rows: 1 subject \(id 1\)"),
        ("sex", 1, "Male", "'sex' gives each subject one cluster"),
        ("age", 3, -1.0, r"weight 'age' is negative: 1 subject \(id 2\)"),
        ("age", 3, 0.0, "zero_weights"),
    ],
)
def test_broken_start_stop_rows_and_weights(column, row, value, message):
    with pytest.raises(DataError, match=message):
        prepared(VISITS, changed(PERIODS, column, [row], value), hazard=START_STOP, weights="age", cluster="sex")


def test_zero_weights_can_be_dropped():
    cohort = prepared(VISITS, SUBJECTS.with_columns(w=ID != 3), weights="w", drop=["zero_weights"]).cohort
    assert cohort.ids.to_list() == [2, 10, 20, 1, 11]


def test_a_hazard_covariate_that_varies_between_visits_points_at_start_stop_rows():
    with pytest.raises(DataError, match=r"'dose'.*4 subjects \(ids 1, 2, 3, 11\).*Surv\(entry, exit, cause\)"):
        prepared(hazard="Surv(exit, cause) ~ dose")


def test_a_long_table_must_repeat_one_outcome():
    with pytest.raises(DataError, match=r"'exit'.*varies: 1 subject \(id 1\)"):
        prepared(changed(VISITS.join(SUBJECTS, on="id", maintain_order="left"), "exit", [0], 9.0), None)


@pytest.mark.parametrize(
    ("cause", "censored", "message"),
    [
        ([0] * 6, None, "'cause' has no events: all 6 subjects are censored"),
        (pl.Series(list("ababab"), dtype=pl.Enum(list("abc"))), "a", "cause 'c' of column 'cause' has no events"),
        ([1, 2, 0, -9, 0, 2], None, r"negative \(-9\) in 1 row"),
        ([1, 2, 0, 1.5, 0, 2.0], None, "must hold causes"),
        (list("ababab"), None, "censored="),
        (list("ababab"), "alive", "'alive' does not occur"),
        (list("abAbab"), "a", "'A' beside censored='a'"),
        ([date(2020, 1, 1)] * 6, None, "dtype Date"),
    ],
)
def test_broken_causes(cause, censored, message):
    with pytest.raises(DataError, match=message):
        prepared(VISITS, SUBJECTS.with_columns(cause=pl.Series(cause, strict=False)), censored=censored)


def test_a_cause_whose_events_were_all_lost_is_refused():
    with pytest.raises(DataError, match=r"cause '2'.*no events.*age: 2"):
        prepared(VISITS, changed(SUBJECTS, "age", [1, 5], None))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (date(2020, 1, 1), "dtype Date.*total_days"),
        (timedelta(days=3), "dtype Duration.*total_days"),
        ("2.5", "as text"),
    ],
)
def test_times_must_be_numbers(value, message):
    with pytest.raises(DataError, match=f"'t'.*{message}"):
        prepared(VISITS.with_columns(t=pl.lit(value)))
    with pytest.raises(DataError, match=f"'exit'.*{message}"):
        prepared(VISITS, SUBJECTS.with_columns(exit=pl.lit(value)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["50", "61", "unknown", "58", "45", "66"], "words such as 'unknown'"),
        (["0", "1", "NA", "NA", "NA", "NA"], "words such as 'NA'"),
        (["1", "1", "1", "1", "1", "?"], r"words such as '\?'"),
        (["1,5", "2,5", "1,5", "2,5", "1,5", "1,5"], "numbers as text"),
    ],
)
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_a_number_column_with_a_stray_word_is_no_factor(values, message, dtype):
    with pytest.raises(DataError, match=rf"'age'.*{message}.*factor\(age\)"):
        prepared(VISITS, SUBJECTS.with_columns(age=pl.Series(values, dtype=dtype)))


def test_a_stray_word_is_named_in_the_response_and_in_pandas():
    with pytest.raises(DataError, match=r"'y'.*'refused'"):
        prepared(changed(VISITS.cast({"y": pl.String}), "y", [0], "refused"))
    with pytest.raises(DataError, match=r"'age'.*'old'"):
        prepared(VISITS, SUBJECTS.to_pandas().assign(age=[50, 61.5, "old", 58, None, 66]))


def test_numbered_labels_are_a_factor_when_clean_or_declared():
    subjects = SUBJECTS.with_columns(site=pl.Series(list("121212")), stage=pl.Series(["1", "2", "1", "3+", "2", "2"]))
    encoding = prepared(
        VISITS, subjects, mean="y ~ site + factor(stage)", hazard="Surv(exit, cause) ~ strata(stage)"
    ).encoding
    assert encoding.x_names[1:] == ("site[2]", "factor(stage)[2]", "factor(stage)[3+]")
    assert encoding.strata == ("1", "2", "3+")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"mean": "y ~ one"}, "'one' of the mean is constant over all 11 rows"),
        ({"mean": "y ~ age + t + born"}, "'born' of the mean is collinear with 'age' over"),
        ({"mean": "y ~ age + t + I(age + t)"}, "collinear with 'age', 't'"),
        ({"mean": "y ~ 0 + sex + one"}, "'one' of the mean is collinear"),
        ({"mean": "y ~ (t + I(t * 365.25) | id)"}, "of the mean's random effects is collinear"),
        ({"variance": "~ age + born"}, "of the variance is collinear"),
        ({"hazard": "Surv(exit, cause) ~ age + born"}, "of the hazard is collinear"),
        ({"hazard": "Surv(exit, cause) ~ 0 + one"}, "'one' of the hazard is constant"),
        ({"hazard": "Surv(exit, cause) ~ sex + strata(sex)"}, "constant within each stratum"),
        ({"mean": "y ~ I(age * 1e200)"}, "too large"),
        ({"mean": "I(y * 0) ~ t"}, "biomarker 'I.* is constant"),
    ],
)
def test_constant_and_collinear_columns(model, message):
    with pytest.raises(DataError, match=message):
        prepared(VISITS, SUBJECTS.with_columns(one=0.1, born=2020.3 - pl.col("age")), **model)


@pytest.mark.parametrize("terms", ["I(age * 1e-12) + I(t * 1e12)", "I(age + 1e9)", "born + I(born^2) + born:t + t"])
def test_units_and_origins_do_not_look_like_collinearity(terms):
    encoding = prepared(VISITS, SUBJECTS.with_columns(born=2020 - pl.col("age")), mean=f"y ~ {terms}").encoding
    assert len(encoding.x_names) == terms.count(" + ") + (1 if "1e9" in terms else 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"mean": "y ~ Age"},
            "'Age', used in the mean or the variance, is not in visits or subjects. Did you mean 'age'",
        ),
        ({"mean": "age ~ t", "variance": "~ 1"}, "'age'.*is not in visits\\."),
        ({"time": "years"}, r"'years', the time of a visit \(time=\), is not in visits"),
        ({"subjects": SUBJECTS.rename({"id": "ID"}).to_pandas()}, "'id'.*is not in subjects. Did you mean 'ID'"),
        ({"subjects": None, "mean": "y ~ t", "variance": "~ 1"}, "'exit', the exit time"),
        ({"weights": "w"}, "'w', given as weights="),
        ({"visits": "visits.csv"}, "There is no file visits.csv, which was given as visits"),
        ({"visits": None}, "visits must be"),
        ({"visits": VISITS.clear()}, "no usable visit"),
        ({"visits": VISITS.with_columns(y=None)}, r"no usable visit.*\(y: 11\)"),
        ({"visits": VISITS.join(SUBJECTS, on="id").clear(), "subjects": None}, "no usable visit"),
        ({"subjects": SUBJECTS.clear()}, r"not in subjects: 11 visits \(ids 1, 2, 3, 10, 11\)"),
        ({"subjects": SUBJECTS.with_columns(age=pl.concat_list("age"))}, "'age' has dtype List"),
        ({"subjects": SUBJECTS.with_columns(id=pl.concat_list("id"))}, "Ids must be integers or text"),
    ],
)
def test_tables_that_lack_what_the_model_needs(arguments, message):
    with pytest.raises(DataError, match=message):
        prepared(**arguments)


@pytest.mark.parametrize(
    "arguments", [{"drop": ["late"]}, {"drop": True}, {"weights": [1.0] * 6}, {"tie_tolerance": -1}]
)
def test_arguments_that_cannot_be_used(arguments):
    with pytest.raises(ModelError, match=next(iter(arguments))):
        prepared(**arguments)
