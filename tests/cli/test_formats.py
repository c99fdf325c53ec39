"""Files from Excel, SAS, Stata and SPSS give the results of the same tables in CSV."""

import io

import polars as pl
import polars_readstat
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

WRITERS = {
    "xlsx": pl.DataFrame.write_excel,
    "dta": polars_readstat.write_readstat,
    "sav": polars_readstat.write_readstat,
    "xpt": polars_readstat.write_xpt,
}


def printed(result):
    return pl.read_csv(io.StringIO(result.stdout), schema_overrides={"cause": pl.String, "id": pl.String})


@pytest.mark.parametrize("suffix", WRITERS)
def test_fit_and_predict(run, study, suffix):
    WRITERS[suffix](study.visits, f"v.{suffix}")
    WRITERS[suffix](study.subjects, f"s.{suffix}")
    assert_frame_equal(printed(run(f"fit v.{suffix} s.{suffix} MODEL --tidy -")), study.fit.tidy())
    risk = study.fit.predict(study.visits, study.subjects, landmark=5, horizons=8)
    assert_frame_equal(printed(run(f"predict bp.jmh v.{suffix} s.{suffix} --landmark 5 --horizons 8")), risk)


def test_each_table_finds_its_own_sheet(run, study):
    with xlsxwriter.Workbook("both.xlsx") as book:
        study.subjects.write_excel(book, "People")
        study.visits.write_excel(book, "BP")
    assert_frame_equal(printed(run("fit both.xlsx both.xlsx MODEL --tidy -")), study.fit.tidy())
