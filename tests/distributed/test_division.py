"""Tables in parts give the encoding, the notes and the errors of the whole."""

import numpy as np
import polars as pl
import pytest
from small_cohort import MODEL, PERIODS, START_STOP, SUBJECTS, VISITS, changed, contents

from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.cohort import concatenate
from jmh_polars.cohort.digests import fingerprint, full_digest
from jmh_polars.cohort.notes import DROP_RULES
from jmh_polars.cohort.preparation import prepare_parts
from jmh_polars.distributed.hosts import host_of
from jmh_polars.errors import DataError
from jmh_polars.formula import parse_model

ID = pl.col("id")  # the workers have the ids 1, 2, 3 and 10, 11, 20


def intake(client, visits=VISITS, subjects=SUBJECTS, drop=(), **model):
    selection = Selection(parse_model(**MODEL | model), drop=frozenset(drop))
    with host_of(client) as site:
        encoding, cohorts, notes = prepare_parts(selection, site.divide(selection, visits, subjects), quiet=True)
        cohort = concatenate(cohorts.ask(lambda part: part))
        by_id = cohort.take(cohort.ids.cast(pl.Int64).arg_sort().to_numpy())
        return encoding.to_json(), repr(notes), fingerprint(cohorts), full_digest(cohorts), contents(by_id)


def assert_close(a, b):
    if isinstance(a, dict):
        assert_close(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_close(*pair)
    else:
        assert a == (pytest.approx(b, rel=1e-12, abs=1e-12) if isinstance(b, float) else b)


SOUND = {
    "knots and centres": {
        "mean": "y ~ bs(t, df=3, degree=1) + poly(age, 2)",
        "hazard": "Surv(exit, cause) ~ scale(age)",
    },
    "a level, a cause and a stratum on one worker": {
        "subjects": SUBJECTS.with_columns(
            sex=pl.when(ID == 20).then(pl.lit("Asked")).otherwise("sex"), cause=pl.Series([1, 1, 0, 3, 0, 2])
        ),
        "hazard": "Surv(exit, cause) ~ strata(sex)",
    },
    "a term within strata": {"hazard": "Surv(exit, cause) ~ age + strata(sex)"},
    "ties across workers": {"subjects": changed(changed(SUBJECTS, "exit", [3], 2 + 2e-8), "exit", [5], 2 + 4e-8)},
    "a column that varies on one worker": {"visits": changed(VISITS, "dose", [9, 10], 8.0), "mean": "y ~ dose"},
    "start-stop on one worker of a long table": {
        "visits": PERIODS.with_columns(t=pl.col("entry"), y=pl.col("exit") * pl.col("age")),
        "subjects": None,
        "hazard": START_STOP,
    },
    "ids as text and as numbers": {"visits": VISITS.with_columns(ID.cast(pl.String).str.zfill(3))},
    "losses": {
        "visits": changed(changed(changed(VISITS, "y", [0], None), "t", [8], None), "id", [1], None).vstack(
            pl.DataFrame({"id": [2, 99], "t": [9.0, 0.0], "y": [1.0, 1.0], "dose": [1.0, 1.0]})
        ),
        "subjects": changed(SUBJECTS, "age", [5], np.inf),
        "drop": DROP_RULES,
    },
}


@pytest.mark.parametrize("case", SOUND.values(), ids=SOUND)
@pytest.mark.slow
def test_the_same_encoding_notes_and_cohort(client, case):
    assert_close(intake(client, **case), intake(None, **case))


LATE = changed(VISITS, "t", [2, 4, 10], 50.0)
FAULTY = {
    "3 visits": {"visits": LATE},
    "'exit' is negative": {"visits": changed(VISITS, "t", [2], 50.0), "subjects": changed(SUBJECTS, "exit", [5], -1.0)},
    "'y' is infinite": {"visits": changed(changed(VISITS, "t", [2], 50.0), "y", [8, 9], np.inf)},
    "not in subjects: 4 visits": {"subjects": SUBJECTS.filter(~ID.is_in([2, 11]))},
    "duplicate ids": {"subjects": pl.concat([SUBJECTS, SUBJECTS])},
    "2 of its 11 values are words": {"visits": changed(VISITS.cast({"y": pl.String}), "y", [0, 9], "high")},
    r"negative \(-1\) in 3 rows": {"subjects": changed(SUBJECTS, "cause", [0, 1, 4], -1)},
    "undefined: 4 visits": {"mean": "y ~ log(t)"},
    "no events": {"subjects": SUBJECTS.with_columns(cause=0)},
    "no usable visit": {"visits": VISITS.clear(), "subjects": SUBJECTS.clear()},
    "constant at 1": {"visits": VISITS.with_columns(y=1.0)},
    "collinear": {"mean": "y ~ age + I(2 * age)"},
    "constant within each stratum": {"hazard": 'Surv(exit, cause) ~ I(sex == "Male") + strata(sex)'},
    "Did you mean 'Age'": {"subjects": SUBJECTS.rename({"age": "Age"}).to_pandas()},
    "query given as visits fails": {"visits": VISITS.lazy().with_columns(pl.col("y").cast(pl.Int8))},
}


@pytest.mark.parametrize(("words", "case"), FAULTY.items(), ids=FAULTY)
def test_the_same_error(client, words, case):
    with pytest.raises(DataError, match=words) as local:
        intake(None, **case)
    with pytest.raises(DataError) as found:
        intake(client, **case)
    assert str(found.value).split("Polars says")[0] == str(local.value).split("Polars says")[0]


def test_workers_read_a_path_as_a_local_fit_does(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VISITS.write_parquet("visits", partition_by="id")
    (tmp_path / "visits" / "_temporary").mkdir()
    VISITS.write_parquet("visits/_temporary/0.parquet")
    subjects = SUBJECTS.cast({"sex": pl.Enum(["Male", "Female"])})
    subjects.to_pandas().set_index("id").to_parquet("subjects.parquet")
    SUBJECTS.write_csv("subjects.csv")
    assert_close(intake(client, "visits", "subjects.parquet"), intake(None, VISITS, subjects))
    assert_close(intake(client, "visits", "subjects.csv"), intake(None))
