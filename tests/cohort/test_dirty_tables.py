"""Tables with several faults at once."""

import contextlib

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cohort import PERIODS, START_STOP, SUBJECTS, VISITS, changed, contents, prepared

from jmh_polars.cohort import encode
from jmh_polars.cohort.notes import DROP_RULES
from jmh_polars.errors import DataError

ID = pl.col("id")
VALUES = [None, np.nan, np.inf, -np.inf, -1.0, 0.0, 1.0, 2.0, 9.0]
DTYPES = [pl.String, pl.Boolean, pl.Int8, pl.Float32, pl.Date]


@st.composite
def spoilt(draw, table, dtypes=()):
    """The table with some rows repeated or gone, some numbers replaced, and perhaps a column of another dtype."""
    rows = st.lists(st.integers(0, len(table) - 1), max_size=2)
    numeric = st.sampled_from([name for name, dtype in table.schema.items() if dtype.is_numeric()])
    for _ in range(draw(st.integers(0, 2))):
        table = changed(table, draw(numeric), draw(rows), draw(st.sampled_from(VALUES)))
    table = pl.concat([table, table[draw(rows)]]).filter(~pl.int_range(pl.len()).is_in(draw(rows)))
    if dtypes and draw(st.integers(0, 3)) == 3:
        table = table.with_columns(pl.col(draw(numeric)).cast(draw(st.sampled_from(dtypes)), strict=False))
    return table


@settings(max_examples=150)
@given(spoilt(VISITS), spoilt(SUBJECTS))
def test_dropping_keeps_what_a_row_by_row_filter_keeps(visits, subjects):
    def finite(*names):
        return pl.all_horizontal(pl.col(names).is_finite())

    with contextlib.suppress(DataError):
        _, cohort, notes = prepared(visits, subjects, mean="y ~ dose", drop=DROP_RULES, quiet=True)
        known = subjects.cast({"id": pl.Float64}).filter(ID.is_not_nan(), finite("exit", "cause", "age"))
        staying = known.unique().filter(pl.col("exit") >= 0)
        kept = (
            visits.cast({"id": pl.Float64})
            .join(staying, on="id")
            .filter(finite("t", "y", "dose"), pl.col("t") <= pl.col("exit"))
        )
        ids = cohort.ids.cast(pl.Float64)
        assert sorted(zip(cohort.follow_up.stop, ids, strict=True)) == sorted(staying.select("exit", "id").rows())
        assert (np.diff(cohort.follow_up.stop) >= 0).all()
        found = zip(np.repeat(ids, np.diff(cohort.offsets)), cohort.time, cohort.y, strict=True)
        assert sorted(found) == sorted(kept.select("id", "t", "y").rows())
        assert (notes.subjects, notes.visits) == (len(staying), len(kept))


MODEL = {"mean": "y ~ dose + drug + sex + t", "hazard": START_STOP, "covariates": ["dose"]}
ENCODING = prepared(VISITS, PERIODS, **MODEL).encoding


def result(read, *tables):
    try:
        cohort = read(*tables)
    except DataError as error:
        return type(error)
    assert all(np.isfinite(column).all() for column in (cohort.y, *cohort.x.columns, *cohort.follow_up.u.columns))
    assert (cohort.follow_up.start < cohort.follow_up.stop).all()
    return contents(cohort)


@pytest.mark.filterwarnings("ignore:No visit belongs")
@settings(max_examples=100)
@given(spoilt(VISITS, DTYPES), spoilt(PERIODS, DTYPES), st.sampled_from([(), DROP_RULES]))
def test_any_tables_give_a_sound_cohort_or_a_data_error_whatever_their_order(visits, periods, drop):
    for read in (
        lambda *tables: prepared(*tables, **MODEL, drop=drop, quiet=True).cohort,
        lambda *tables: encode(ENCODING, *tables, drop=drop, quiet=True),
        lambda *tables: encode(ENCODING, *tables, outcome=False, until=1, drop=drop, quiet=True),
        lambda _, long: encode(
            ENCODING, long.with_columns(t="exit", y="age", dose=1), outcome=False, until=2, quiet=True
        ),
    ):
        assert result(read, visits, periods) == result(read, visits.reverse(), periods.reverse())
