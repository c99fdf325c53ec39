"""A table gives the same cohort whether it comes from Polars, pandas, Arrow or a path."""

import pandas as pd
import polars as pl
import polars_readstat
import pyarrow as pa
import pytest
import xlsxwriter
from small_cohort import SUBJECTS, VISITS, contents, prepared

from jmh_polars.cohort.preparation import encode
from jmh_polars.errors import DataError, DataWarning

WRITERS = {
    "csv": pl.DataFrame.write_csv,
    "arrow": pl.DataFrame.write_ipc,
    "xlsx": pl.DataFrame.write_excel,
    "dta": polars_readstat.write_readstat,
    "data": pl.DataFrame.write_parquet,
}
EXPECTED = contents(prepared().cohort)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_path_of_any_format(tmp_path, suffix):
    untidy = pl.Series("note", ["a", "A"] * 3)
    WRITERS[suffix](VISITS, visits := tmp_path / f"v.{suffix}")
    WRITERS[suffix](SUBJECTS.with_columns(untidy), subjects := tmp_path / f"s.{suffix}")
    assert contents(prepared(visits, str(subjects)).cohort) == EXPECTED
    assert contents(prepared(visits.as_uri(), tmp_path / "s.*").cohort) == EXPECTED
    with pytest.raises(DataError, match="Did you mean 'note'"):
        prepared(visits, subjects, hazard="Surv(exit, cause) ~ notes")


def test_each_table_finds_its_sheet(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "both.xlsx") as book:
        SUBJECTS.write_excel(book, "People")
        VISITS.write_excel(book, "BP")
    assert contents(prepared(path, path).cohort) == EXPECTED


def test_ids_and_a_fits_labels_keep_their_spelling_in_a_text_file(tmp_path):
    padded = pl.col("id").cast(pl.String).str.zfill(3)
    subjects = SUBJECTS.with_columns(padded, sex=pl.col("sex").replace({"Male": "1.10", "Female": "1.1"}))
    fitted = prepared(VISITS, subjects.cast({"sex": pl.Enum(["1.1", "1.10"])}))
    subjects.write_csv(tmp_path / "s.csv")
    assert contents(encode(fitted.encoding, VISITS, tmp_path / "s.csv")) == contents(
        encode(fitted.encoding, VISITS, subjects)
    )


def test_another_letter_case_never_displaces_the_very_name(tmp_path):
    VISITS.with_columns(Age=0.0).write_parquet(tmp_path / "v.parquet")
    assert contents(prepared(tmp_path / "v.parquet").cohort) == EXPECTED
    SUBJECTS.rename({"sex": "SEX"}).write_csv(tmp_path / "s.csv")
    with pytest.warns(DataWarning, match="'SEX' was read as 'sex'"):
        assert contents(prepared(tmp_path / "v.parquet", tmp_path / "s.csv").cohort) == EXPECTED


def test_an_option_is_said_to_belong_to_read_table(tmp_path):
    VISITS.with_columns(t=0, y=pl.lit("1,234")).write_csv(tmp_path / "v.csv")
    with pytest.raises(DataError, match=r"`decimal`.*jmh.read_table"):
        prepared(tmp_path / "v.csv")


def test_a_folder_with_leftovers_and_unlike_notes(tmp_path):
    (tmp_path / "_temporary").mkdir()
    VISITS.write_parquet(tmp_path / "_temporary" / "0.parquet")
    VISITS.head(5).with_columns(note=1).write_parquet(tmp_path / "0.parquet")
    VISITS.tail(-5).with_columns(note=pl.lit("x")).write_parquet(tmp_path / "1.parquet")
    assert contents(prepared(tmp_path).cohort) == EXPECTED


@pytest.mark.parametrize("route", ["pandas", "arrow", "parquet"])
def test_a_numbered_category_is_a_factor_only_as_a_term(tmp_path, route):
    def given(table, name):
        table = table.to_pandas().astype("category")
        table.to_parquet(tmp_path / name)
        return {"pandas": table, "arrow": pa.table(table), "parquet": tmp_path / name}[route]

    subjects = SUBJECTS.with_columns(stage=pl.Series([2, 10, 2, 10, 1, 1]))
    labelled = subjects.cast({"stage": pl.String}).cast({"stage": pl.Enum(["1", "2", "10"])})
    model = {"mean": "y ~ t + I(age > 60) + (1 | id)", "variance": "~ 1"}
    found = prepared(given(VISITS, "v"), given(subjects, "s"), hazard="Surv(exit, cause) ~ stage", **model)
    expected = prepared(VISITS, labelled, hazard="Surv(exit, cause) ~ stage", **model)
    assert found.cohort.ids.dtype == pl.Int64
    assert contents(found.cohort) == contents(expected.cohort)
    linear = prepared(VISITS, subjects, hazard="Surv(exit, cause) ~ stage", **model).encoding
    assert contents(encode(linear, VISITS, given(subjects, "s"))) == contents(encode(linear, VISITS, subjects))


def test_a_stream_that_was_read_is_not_an_empty_table():
    encoding, stream = prepared().encoding, VISITS.to_arrow().to_reader()
    assert contents(encode(encoding, stream, SUBJECTS)) == contents(encode(encoding, VISITS, SUBJECTS))
    with pytest.raises(DataError, match="can be read only once"):
        encode(encoding, stream, SUBJECTS)
    for empty in (VISITS.to_arrow().schema.empty_table(), pd.DataFrame()):
        assert contents(encode(encoding, empty, SUBJECTS)) == contents(encode(encoding, None, SUBJECTS))
