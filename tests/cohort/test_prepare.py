"""What a cohort holds, and all that must not change it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cohort import PERIODS, START_STOP, SUBJECTS, VISITS, changed, contents, matrix, prepared

from jmh_polars.cohort import Encoding, Notes, encode, outcomes
from jmh_polars.cohort.design.rank import design_moments
from jmh_polars.errors import DataError

LONG = SUBJECTS.join(VISITS, on="id", how="left")
EXPECTED = contents(prepared().cohort)


def test_the_cohort_of_six_subjects():
    encoding, cohort, notes = prepared()
    assert cohort.ids.to_list() == [2, 10, 20, 3, 1, 11]
    assert cohort.offsets.tolist() == [0, 2, 3, 3, 6, 9, 11]
    assert cohort.time.tolist() == [0, 2, 0.5, 0, 1.5, 1.5, 0, 1, 3, -1, 4]
    assert cohort.y.tolist() == [131, 140, 128, 150, 141, 149, 120, 124, 119, 110, 115]
    assert cohort.x.names == ("Intercept", "age", "sex[Male]", "t")
    assert cohort.x.per_subject == (True, True, True, False)
    assert [c.tolist() for c in cohort.x.columns[:3]] == [[1] * 6, [61, 58, 66, 72, 50, 45], [1, 0, 0, 1, 0, 1]]
    assert cohort.x.columns[3] is cohort.z.columns[1] is cohort.time
    assert cohort.x.columns[1] is cohort.w.columns[1]
    rows = cohort.follow_up
    assert (rows.stop.tolist(), rows.cause.tolist()) == ([2, 2, 3, 4, 5, 6], [2, 1, 2, 0, 1, 0])
    assert (rows.start == -np.inf).all()
    assert (encoding.causes, encoding.strata, rows.u.names) == (("1", "2"), (), ("age", "sex[Male]"))
    counts = {"subjects": 6, "visits": 11, "subjects_without_visits": 1, "events": {"1": 2, "2": 2}}
    assert notes == Notes(**counts, last_exit=6.0, followed=((0, 0.0, 6.0),))
    assert notes.lines() == []


@given(st.permutations(range(len(VISITS))), st.permutations(range(len(PERIODS))), st.integers(1, 8))
def test_row_order_column_order_and_chunks_change_nothing(visit_order, period_order, cut):
    def scrambled(table, order):
        table = table[order].select(table.columns[::-1])
        return pl.concat([table[:cut], table[cut:]], rechunk=False)

    model = {"mean": "y ~ scale(age) + dose + drug + poly(t, 2)", "hazard": START_STOP}
    found = prepared(scrambled(VISITS, visit_order), scrambled(PERIODS, period_order), **model)
    assert contents(found.cohort) == contents(prepared(VISITS, PERIODS, **model).cohort)


def test_visits_stacked_exam_by_exam():
    assert contents(prepared(VISITS.sort("t")).cohort) == EXPECTED


ID = pl.col("id")
NUMBERS = [ID, ID.cast(pl.UInt8), ID.cast(pl.Float64), ID.cast(pl.Decimal(9, 0)), ID.cast(pl.String)]
NUMBERS += [
    ID.cast(pl.String).cast(pl.Categorical),
    ID.cast(pl.String).cast(pl.Enum(["3", "20", "2", "11", "10", "1"])),
]


@pytest.mark.parametrize("in_visits", NUMBERS, ids=str)
@pytest.mark.parametrize("in_subjects", NUMBERS, ids=str)
def test_the_dtype_of_the_id_changes_nothing(in_visits, in_subjects):
    subjects = SUBJECTS.with_columns(in_subjects)
    cohort = prepared(VISITS.with_columns(in_visits), subjects).cohort
    assert contents(cohort) == EXPECTED
    assert cohort.ids.dtype == subjects["id"].dtype


@pytest.mark.parametrize(
    "spelling",
    [pl.format("P{}", ID), ID.cast(pl.String).str.zfill(4), ID * 10**17 + 1, ID.cast(pl.UInt64) + 2**63, ID + 0.5],
    ids=str,
)
def test_other_spellings_of_the_id_change_nothing(spelling):
    assert contents(prepared(*(table.with_columns(id=spelling) for table in (VISITS, SUBJECTS))).cohort) == EXPECTED


def test_integers_meet_padded_text_unless_that_is_ambiguous():
    padded = SUBJECTS.with_columns(ID.cast(pl.String).str.zfill(3))
    assert contents(prepared(VISITS, padded).cohort) == EXPECTED
    with pytest.raises(DataError, match="'001' and '1' are the same number"):
        prepared(VISITS, changed(padded, "id", [5], "1"))
    with pytest.raises(DataError, match="too large for Float32"):
        prepared(VISITS, SUBJECTS.with_columns((ID + 2**25).cast(pl.Float32)))


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        lambda table: table.to_arrow().to_reader(),
        pl.DataFrame.to_pandas,
        lambda table: table.to_pandas().convert_dtypes().set_index("id").assign(unused=object()),
        lambda table: table.with_columns(pl.selectors.float().cast(pl.Float32)),
    ],
)
def test_kinds_of_table(convert):
    assert contents(prepared(convert(VISITS), convert(SUBJECTS)).cohort) == EXPECTED


def test_an_ordered_pandas_categorical_keeps_its_order():
    subjects = SUBJECTS.to_pandas().astype({"sex": pd.CategoricalDtype(["Male", "Female"], ordered=True)})
    assert prepared(VISITS, subjects).encoding.u_names == ("age", "sex[Female]")


def test_polars_input_does_not_import_pandas():
    code = (
        "import sys; from jmh_polars import cohort, formula; from jmh_polars.simulate import simulate, true_model;"
        "cohort.prepare(formula.parse_model(**true_model('blood_pressure')), *simulate(200, 'blood_pressure', seed=1));"
        "sys.exit('pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_lazy_input_computes_only_the_columns_in_use():
    failing = pl.col("sex").cast(pl.Int64)
    assert contents(prepared(VISITS, SUBJECTS.lazy().with_columns(unused=failing)).cohort) == EXPECTED
    with pytest.raises(DataError, match="lazy query given as subjects fails"):
        prepared(VISITS, SUBJECTS.lazy().with_columns(age=failing))


def test_one_long_table_equals_two():
    _, cohort, notes = prepared(LONG, None, quiet=True)
    assert contents(cohort) == EXPECTED
    assert notes.missing_in_visits == {"t": 1, "y": 1}


def test_covariates_repeated_in_visits_are_not_expanded():
    repeated = VISITS.join(SUBJECTS.select("id", "age", "sex"), on="id")
    assert contents(prepared(repeated).cohort) == EXPECTED


def test_the_mean_looks_in_visits_first_and_the_hazard_in_subjects():
    cohort = prepared(VISITS.with_columns(age="dose")).cohort
    assert cohort.x.columns[1].tolist() == [3, 4, 7, 0, 5, 5, 1, 1, 2, 8, 6]
    assert cohort.follow_up.u.columns[0].tolist() == [61, 58, 66, 72, 50, 45]


def test_the_hazard_falls_back_on_visits():
    visits = changed(VISITS.with_columns(bmi=ID * 2.0), "bmi", [0], None)
    cohort = prepared(visits, SUBJECTS.filter(ID != 20), hazard="Surv(exit, cause) ~ bmi").cohort
    assert cohort.follow_up.u.columns[0].tolist() == [4, 20, 6, 2, 22]


def test_the_exit_may_share_its_name_with_the_time_of_visits():
    cohort = prepared(VISITS, SUBJECTS.rename({"exit": "t"}), hazard="Surv(t, cause) ~ age + sex").cohort
    assert contents(cohort) == EXPECTED


def test_without_a_hazard_subjects_come_by_id():
    encoding, cohort, _ = prepared(VISITS.reverse(), None, mean="y ~ t + (1 | id)", variance="~ 1", hazard=None)
    assert (cohort.ids.to_list(), cohort.follow_up, encoding.causes, encoding.u_names) == (
        [1, 2, 3, 10, 11],
        None,
        (),
        (),
    )


def test_knots_and_centres_count_visits_in_the_mean_and_subjects_in_the_hazard():
    cohort = prepared(VISITS, PERIODS, mean="y ~ center(age)", hazard="Surv(entry, exit, cause) ~ center(age)").cohort
    assert matrix(cohort.x, cohort.offsets)[:, 1].sum() == pytest.approx(0, abs=1e-12)
    assert cohort.follow_up.u.columns[0].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1, 365.25, 3e7])
def test_times_equal_but_for_rounding_are_ties_in_any_unit(unit):
    subjects = changed(changed(SUBJECTS, "exit", [1], 2 * (1 + 4e-15)), "exit", [5], 2 * (1 + 1e-6))
    visits = changed(VISITS, "t", [4], 2 * (1 + 1e-12))
    tables = visits.with_columns(pl.col("t") * unit), subjects.with_columns(pl.col("exit") * unit)
    _, cohort, notes = prepared(*tables)
    stop = cohort.follow_up.stop
    assert (cohort.ids.to_list()[:3], notes.merged_times) == ([2, 10, 20], 1)
    assert cohort.time[1] == stop[0] == stop[1] == 2 * unit < stop[2]
    with pytest.raises(DataError, match="after the subject's exit"):
        prepared(*tables, tie_tolerance=0)


def test_one_huge_time_does_not_merge_the_rest():
    assert prepared(VISITS, changed(SUBJECTS, "exit", [4], 1e15)).notes.merged_times == 0


def test_a_float32_visit_at_exit_is_not_after_it():
    visits = changed(VISITS, "t", [2], 7.3).cast({"t": pl.Float32})
    assert prepared(visits, changed(SUBJECTS, "exit", [0], 7.3)).cohort.time.max() == 7.3


def test_start_stop_rows():
    cohort = prepared(VISITS, PERIODS, mean="y ~ drug", hazard=START_STOP).cohort
    rows = cohort.follow_up
    assert rows.offsets.tolist() == [0, 1, 2, 3, 5, 8, 9]
    assert (rows.start.tolist(), rows.stop.tolist()) == ([0, 0, 0, 0, 2, 0, 1, 3, 2.5], [2, 2, 3, 1, 4, 1, 3, 5, 6])
    assert (rows.u.per_subject, rows.u.columns[1].tolist()) == ((True, False), [1, 0, 1, 0, 0, 0, 1, 0, 1])
    assert rows.cause.tolist() == [2, 1, 2, 0, 1, 0]
    # Subject 1's visits at 1 and 3 see the drug that starts then; 11's before its entry sees its first row.
    assert cohort.x.columns[1].tolist() == [1, 1, 0, 0, 0, 0, 0, 1, 0, 1, 1]


def test_splitting_a_row_changes_nothing():
    middle = (pl.col("entry") + pl.col("exit")) / 2
    halves = pl.concat(
        [PERIODS.with_columns(exit=middle, cause=pl.col("cause") * 0), PERIODS.with_columns(entry=middle + 1e-14)]
    )
    hazard = "Surv(entry, exit, cause) ~ scale(age) + scale(drug)"
    assert contents(prepared(VISITS, halves, hazard=hazard).cohort) == contents(
        prepared(VISITS, PERIODS, hazard=hazard).cohort
    )


def test_a_long_table_may_hold_start_stop_rows():
    visits = pl.concat([PERIODS.with_columns(t=pl.col("entry") + shift, y=ID + shift) for shift in (0.0, 0.5)])
    two = prepared(visits.select("id", "t", "y"), PERIODS, hazard=START_STOP).cohort
    assert contents(prepared(visits, None, hazard=START_STOP).cohort) == contents(two)


def test_strata_weights_and_clusters():
    subjects = SUBJECTS.with_columns(site=pl.Series([7, 7, 8, 7, 8, 7]), w=ID / 2, family=pl.format("f{}", ID % 2))
    hazard = "Surv(exit, cause) ~ age + strata(sex) + strata(site)"
    encoding, cohort, _ = prepared(VISITS, subjects, hazard=hazard, weights="w", cluster="family")
    assert encoding.strata == ("Female, 7", "Male, 7", "Male, 8")
    assert cohort.follow_up.stratum.tolist() == [1, 0, 0, 2, 0, 2]
    assert cohort.weights.tolist() == [1, 5, 10, 1.5, 0.5, 5.5]
    assert cohort.cluster.to_list() == ["f0", "f0", "f0", "f1", "f1", "f1"]
    assert prepared(cluster="id").cohort.cluster.to_list() == [2, 10, 20, 3, 1, 11]


@pytest.mark.parametrize(
    ("cause", "censored", "causes", "codes"),
    [
        (pl.Series([10, 2, 0, 10, 0, 2]), None, ("2", "10"), [1, 2, 1, 0, 2, 0]),
        (pl.Series([1.0, 2, 0, 1, 0, 3]), None, ("1", "2", "3"), [2, 1, 3, 0, 1, 0]),
        (pl.Series(["1", "2", "0", "1", "0", "2"]), None, ("1", "2"), [2, 1, 2, 0, 1, 0]),
        (pl.Series([1, 2, 2, 1, 1, 2]), 1, ("2",), [1, 0, 1, 1, 0, 0]),
        (pl.Series([1, 1, 1, 1, 1, 1]), None, ("1",), [1] * 6),
        (pl.Series([True, True, False, True, False, True]), None, ("1",), [1, 1, 1, 0, 1, 0]),
        (pl.Series(["mi", "dead", "ok", "mi", "ok", "dead"]), "ok", ("dead", "mi"), [1, 2, 1, 0, 2, 0]),
        (
            pl.Series(["b", "a", "c", "b", "c", "a"], dtype=pl.Enum(["b", "c", "a"])),
            "c",
            ("b", "a"),
            [2, 1, 2, 0, 1, 0],
        ),
    ],
)
def test_kinds_of_cause(cause, censored, causes, codes):
    encoding, cohort, _ = prepared(VISITS, SUBJECTS.with_columns(cause=cause), censored=censored)
    assert (encoding.causes, cohort.follow_up.cause.tolist()) == (causes, codes)


def test_outcomes_alone():
    encoding, cohort, _ = prepared()
    for table in (SUBJECTS.select("id", "exit", "cause"), LONG.lazy()):
        found, causes = outcomes(encoding.spec, table)
        assert (found.ids.to_list(), causes) == (cohort.ids.to_list(), encoding.causes)
        assert found.follow_up.stop.tolist() == cohort.follow_up.stop.tolist()
        assert found.follow_up.cause.tolist() == cohort.follow_up.cause.tolist()


def test_outcomes_of_a_part_can_keep_the_causes_of_the_whole():
    subjects = SUBJECTS.with_columns(pl.col("cause").replace_strict({0: "alive", 1: "dead", 2: "stroke"}))
    encoding = prepared(VISITS, subjects, censored="alive").encoding
    part, causes = outcomes(encoding.spec, subjects.filter(cause="stroke"), causes=encoding.causes)
    assert (causes, part.follow_up.cause.tolist()) == (("dead", "stroke"), [2, 2])


def test_encoding_and_notes_survive_json_and_hold_no_ids():
    visits, periods = (table.with_columns(id=pl.format("patient{}", ID)) for table in (VISITS, PERIODS))
    model = {"mean": "y ~ ns(t, 2) + scale(dose) + sex", "hazard": f"{START_STOP} + strata(sex)"}
    periods = periods.with_columns(pl.col("cause").clip(0, 1))  # too few for two terms in each of two causes
    encoding, cohort, notes = prepared(changed(visits, "y", [0], None), periods, **model, quiet=True)
    text = json.dumps([encoding.to_json(), notes.to_json()], allow_nan=False)
    assert "patient" not in text
    reloaded = Encoding.from_json(json.loads(text)[0])
    assert (reloaded, Notes.from_json(json.loads(text)[1])) == (encoding, notes)
    assert contents(encode(reloaded, visits[1:], periods)) == contents(cohort)


@given(st.lists(st.integers(0, 5), max_size=8))
def test_take_equals_encoding_those_subjects(indices):
    model = {"mean": "y ~ age + dose + t + (t | id)", "hazard": START_STOP}
    encoding, cohort, _ = prepared(VISITS, PERIODS, **model, weights="age", cluster="sex")
    taken = cohort.take(indices)
    assert taken.ids.to_list() == [cohort.ids[i] for i in indices]
    assert taken.cluster.to_list() == [cohort.cluster[i] for i in indices]
    assert taken.x.columns[3] is taken.z.columns[1] is taken.time
    for position, id in enumerate(taken.ids):
        alone = encode(encoding, VISITS, PERIODS.filter(id == ID), weights="age")
        assert contents(taken.take([position])) == contents(alone)


def test_moments_of_parts_pool_to_those_of_the_expanded_design():
    cohort = prepared().cohort
    pooled = design_moments(cohort.take([0, 1, 2]))["x"] + design_moments(cohort.take([3, 4, 5]))["x"]
    expanded = matrix(cohort.x, cohort.offsets)
    np.testing.assert_allclose(pooled.mean, expanded.mean(axis=0))
    np.testing.assert_allclose(pooled.scatter, np.cov(expanded.T) * (len(expanded) - 1), atol=1e-10)
