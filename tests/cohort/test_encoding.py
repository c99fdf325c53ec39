"""New data under a frozen encoding, and designs at any time."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cohort import PERIODS, START_STOP, SUBJECTS, VISITS, changed, contents, matrix, prepared

from jmh_polars.cohort import encode
from jmh_polars.errors import DataError, DataWarning

ID = pl.col("id")
ENCODING = prepared().encoding
NEW = SUBJECTS.drop("exit", "cause")


def for_prediction(visits=VISITS, subjects=NEW, encoding=ENCODING, **arguments):
    return encode(encoding, visits, subjects, outcome=False, **arguments)


def test_without_the_outcome_subjects_come_by_id_and_stay_at_risk():
    cohort = for_prediction(VISITS, NEW.reverse())
    rows = cohort.follow_up
    assert cohort.ids.to_list() == [1, 2, 3, 10, 11, 20]
    assert (set(rows.start), set(rows.stop), set(rows.cause)) == ({-np.inf}, {np.inf}, {0})


def test_outcome_columns_are_ignored():
    spoilt = SUBJECTS.with_columns(exit=-1, cause=pl.lit("?"), entry=pl.lit("?"), drug=1)
    assert contents(for_prediction(VISITS, spoilt)) == contents(for_prediction())
    encoding = prepared(VISITS, PERIODS, hazard=START_STOP).encoding
    assert contents(for_prediction(VISITS, spoilt, encoding)) == contents(
        for_prediction(VISITS, NEW.with_columns(drug=1), encoding)
    )


def test_later_visits_are_ignored_before_any_check():
    late = pl.col("t") > 1.5
    visits = VISITS.join(NEW, on="id").with_columns(
        y=pl.when(late).then(np.inf).otherwise("y"), sex=pl.when(late).then(pl.lit("?")).otherwise("sex")
    )
    cohort = for_prediction(visits, until=1.5 - 1e-13)
    assert contents(cohort) == contents(for_prediction(VISITS.filter(~late)))


def test_each_subject_may_have_its_own_cut_off():
    cutoffs = NEW.select("id", last=pl.Series([1.0, 0, 9, 0, 0, 2]))
    long = VISITS.join(NEW, on="id").join(cutoffs, on="id")
    for cohort in (
        for_prediction(VISITS, NEW.join(cutoffs, on="id"), until="last"),
        for_prediction(VISITS, NEW, until=cutoffs.reverse().cast({"id": pl.String})),
        for_prediction(long, None, until="last"),
    ):
        assert np.diff(cohort.offsets).tolist() == [2, 1, 3, 0, 1, 0][: len(cohort)]
        assert cohort.until.tolist() == [1, 0, 9, 0, 0, 2][: len(cohort)]
        assert cohort.follow_up.u.columns[0].tolist() == NEW["age"].to_list()[: len(cohort)]


@pytest.mark.parametrize(
    ("until", "message"),
    [
        ("last", "'last', given as the landmark"),
        ("dose", "varies"),
        (NEW[1:, ["id", "age"]], r"missing: 1 subject \(id 1\)"),
        (NEW, "one other"),
    ],
)
def test_unusable_cut_offs(until, message):
    with pytest.raises(DataError, match=message):
        for_prediction(until=until)


@pytest.mark.parametrize("visits", [None, VISITS.clear(), VISITS.lazy().filter(False), pl.DataFrame()])
def test_subjects_without_any_visits(visits):
    cohort = for_prediction(visits, until=3)
    assert (len(cohort), len(cohort.y)) == (6, 0)
    assert cohort.x.columns[1].tolist() == cohort.follow_up.u.columns[0].tolist() == NEW["age"].to_list()


def test_no_subjects_give_an_empty_cohort():
    assert (
        len(for_prediction(VISITS, NEW.clear(), until=3))
        == len(for_prediction(VISITS.join(NEW, on="id").clear(), None))
        == 0
    )


@pytest.mark.parametrize("id", NEW["id"])
def test_one_subject_alone_equals_that_subject_in_a_batch(id):
    encoding = prepared(mean="y ~ scale(age) + sex * bs(t, degree=2) + dose").encoding
    batch = for_prediction(encoding=encoding)
    alone = for_prediction(VISITS, NEW.filter(id == ID), encoding)
    assert contents(alone) == contents(batch.take([batch.ids.index_of(id)]))


def test_ids_that_never_meet_are_warned_of():
    with pytest.warns(DataWarning, match="No visit belongs.*'P1'"):
        for_prediction(VISITS.with_columns(id=pl.format("P{}", ID)))


def test_a_covariate_may_vary_in_new_data_although_it_did_not_at_the_fit():
    cohort = for_prediction(VISITS.with_columns(age="dose"))
    assert cohort.x.columns[1].tolist() == VISITS["dose"].to_list()


def test_labels_meet_whatever_their_dtype():
    subjects = SUBJECTS.with_columns(old=pl.col("age") > 60, site=pl.Series(list("121122")))
    encoding = prepared(VISITS, subjects, hazard="Surv(exit, cause) ~ sex + old + site").encoding
    recast = subjects.cast({"sex": pl.Enum(["Male", "Female"]), "old": pl.Int8, "site": pl.Float64})
    assert contents(encode(encoding, VISITS, recast)) == contents(encode(encoding, VISITS, subjects))


@pytest.mark.parametrize(
    ("terms", "column", "value", "message"),
    [
        ("sex", "sex", "Other", "'sex' has the level 'Other'"),
        ("factor(site)", "site", 7, r"'site' has the level '7', which the fit never saw: 1 subject \(id 1\)"),
        ("strata(site)", "site", 7, r"stratum '7' of strata\(site\)"),
        ("strata(sex, old)", "old", False, r"never saw the stratum 'Male, false'.*\(id 3\)"),
        ("age", "cause", 3, "'cause' has the level '3'"),
    ],
)
def test_an_unseen_level_is_named(terms, column, value, message):
    subjects = SUBJECTS.with_columns(site=ID % 2, old=pl.col("sex") == "Male")
    encoding = prepared(VISITS, subjects, hazard=f"Surv(exit, cause) ~ {terms}").encoding
    with pytest.raises(DataError, match=message):
        encode(encoding, VISITS, changed(subjects, column, [2 if column == "old" else 0], value))


def test_start_stop_rows_keep_the_history_up_to_the_cut_off():
    encoding = prepared(VISITS, PERIODS, hazard=START_STOP).encoding
    rows = for_prediction(VISITS, PERIODS.drop("exit", "cause"), encoding, until=1).follow_up
    assert rows.offsets.tolist() == [0, 2, 3, 4, 5, 6, 7]
    assert (rows.start[:3].tolist(), rows.stop[:3].tolist()) == ([-np.inf, 1, -np.inf], [1, np.inf, np.inf])
    assert rows.u.columns[1].tolist() == [0, 1, 1, 0, 0, 1, 1]


def carried(table, time, column, id, as_of):
    rows = table.filter(id == ID).sort(time, *(["y"] if "y" in table else []))
    before = rows.filter(pl.col(time) < as_of)
    return before[column][-1] if len(before) else rows[column][0]


MOVING = prepared(
    VISITS,
    PERIODS,
    mean="y ~ dose + drug + sex:t + I(t * age) + (t | id)",
    variance="~ log(dose + 1)",
    hazard=START_STOP,
    covariates=["dose", "age"],
)


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 3, 4, 5]), st.integers(-4, 12), st.floats(-1, 7)), min_size=1, max_size=5)
)
def test_designs_at_any_time_equal_a_row_by_row_look_up(points):
    encoding, cohort, _ = MOVING
    subject, halves, time = map(np.array, zip(*points, strict=True))
    designs = encoding.designs_at(cohort, subject, time, halves / 2, "xzwvu")
    doses = encoding.covariate_at(cohort, "dose", subject, halves / 2)
    assert (designs["x"][0], designs["v"]) == (1.0, ())
    for j, (id, t) in enumerate(zip(cohort.ids.gather(subject), time, strict=True)):
        dose = carried(VISITS, "t", "dose", id, halves[j] / 2)
        drug, age, sex = (carried(PERIODS, "entry", name, id, halves[j] / 2) for name in ("drug", "age", "sex"))
        assert [c[j] for c in designs["x"][1:]] == [dose, drug, t * age, t * (sex == "Female"), t * (sex == "Male")]
        assert [designs["z"][1][j], doses[j], *(c[j] for c in designs["u"])] == [t, dose, age, drug]
        assert designs["w"][1][j] == pytest.approx(np.log(dose + 1))


def test_designs_just_after_each_visit_are_the_visits_own():
    encoding, cohort, _ = MOVING
    subject = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    x = encoding.designs_at(cohort, subject, cohort.time, cohort.time + 1e-9, "x")["x"]
    np.testing.assert_array_equal(np.column_stack(x[1:]), matrix(cohort.x, cohort.offsets)[:, 1:])


def test_only_real_changes_are_listed():
    encoding, cohort, _ = MOVING

    def changes(*arguments):
        subject, time = encoding.covariate_changes(cohort, *arguments)
        return list(zip(cohort.ids.gather(subject), time.tolist(), strict=True))

    assert changes("w") == changes("", ("dose",)) == [(2, 2), (3, 1.5), (1, 3), (11, 4)]
    assert changes("u") == [(1, 1), (1, 3)]
    assert changes("x") == [(2, 2), (3, 1.5), (1, 1), (1, 3), (11, 4)]
    assert changes("z", ("age",)) == []
    assert encoding.carried("x") == (False, True, True, False, False, False)
    assert encoding.depends_on_time("x") == (False, False, False, True, True, True)


def test_a_subject_without_visits_takes_its_covariates_from_subjects():
    point = np.array([2]), np.ones(1), np.ones(1)
    with pytest.raises(DataError, match=r"'dose' is needed between visits.*\(id 20\)"):
        MOVING.encoding.designs_at(MOVING.cohort, *point, "x")
    encoding, cohort, _ = prepared(VISITS, SUBJECTS.with_columns(dose=9), mean="y ~ dose")
    assert encoding.designs_at(cohort, *point, "x")["x"][1].tolist() == [9]


def test_a_later_visit_never_stands_in_for_a_changing_covariate():
    encoding = prepared(mean="y ~ dose").encoding
    cohort = for_prediction(VISITS.join(NEW, on="id").filter(ID == 10), None, encoding, until=0)
    with pytest.raises(DataError, match="'dose' is needed"):
        encoding.designs_at(cohort, np.array([0]), np.ones(1), np.ones(1), "x")


def test_a_level_held_only_without_visits_is_not_taken_for_the_reference():
    encoding, cohort, _ = prepared(VISITS, changed(SUBJECTS, "sex", [5], "Other"))
    assert (encoding.x_names[2:], encoding.u_names[1:]) == (("sex[Male]", "t"), ("sex[Male]", "sex[Other]"))
    with pytest.raises(DataError, match="level 'Other'"):
        encoding.designs_at(cohort, np.array([2]), np.ones(1), np.ones(1), "x")


def test_a_visit_at_an_event_but_for_rounding_is_not_before_it():
    cohort = prepared(changed(VISITS, "t", [2], 3 - 1e-14), mean="y ~ dose").cohort
    assert 3.0 in cohort.time


@pytest.mark.parametrize(
    ("term", "degree", "knots"),
    [
        ("t:age", 1, []),
        ("I(scale(t)^2 * t / age)", 3, []),
        ("poly(t, 2)", 2, []),
        ("bs(t, degree=2, knots=[1])", 2, [-1, 1, 4]),
        ("ns(I(t / 2), knots=[0.6])", 3, [-1, 1.2, 4]),
        ("bs(log(t + 2), degree=1, knots=[1])", None, [-1, np.e - 2, 4]),
        ("I((t - 2) * (t > 2))", 1, [2]),
        ("I(2 < t)", 0, [2]),
        ("abs(t - 0.7)", 1, [0.7]),
        ("sqrt(t + 10)", None, []),
        ("sqrt(t + 1)", None, [-1 + 3.5 / 4**j for j in (3, 2, 1)]),
        ("I(t > dose)", None, []),
    ],
)
def test_degrees_and_knots_in_time(term, degree, knots):
    encoding = prepared(mean=f"y ~ {term}").encoding
    assert encoding.time_degrees("x")[:2] == (0, degree)
    assert encoding.time_knots == pytest.approx(knots, abs=1e-12)
