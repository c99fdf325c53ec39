import bz2
import datetime as dt
import sys
import zipfile

import polars as pl
import polars_readstat
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from jmh_polars.errors import DataError, DataWarning
from jmh_polars.files.read import read_table

TABLE = pl.DataFrame(
    {
        "id": [1, 2, 3],
        "seen": [dt.date(2020, 1, 2), None, dt.date(1955, 3, 4)],
        "sbp": [1.234, None, 1.23456789012345e-9],
        "site": ["Zurich", None, "Bern"],
    }
)
WRITERS = {
    "a.parquet": pl.DataFrame.write_parquet,
    "a.feather": pl.DataFrame.write_ipc,
    "a.arrows": pl.DataFrame.write_ipc_stream,
    "a.XLSX": pl.DataFrame.write_excel,
    "text.xls": pl.DataFrame.write_csv,
    "a.dta": polars_readstat.write_readstat,
    "a.sav": polars_readstat.write_readstat,
    "a.xpt": polars_readstat.write_xpt,
}


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, name):
    WRITERS[name](TABLE, tmp_path / name)
    assert_frame_equal(read_table(tmp_path / name).collect(), TABLE, rel_tol=1e-14, abs_tol=0)
    chosen = read_table(tmp_path / name, ["sbp", "id"], text=["id"], missing=[1.234, 2]).collect()
    assert chosen.head(2).rows() == [(None, "1"), (None, "2")]
    with pytest.raises(DataError, match="no column 'dbp'"):
        read_table(tmp_path / name, ["dbp"])


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "text.xls"])
@pytest.mark.parametrize("kept", [0.5, 0.99])
def test_a_file_cut_short_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](pl.concat([TABLE] * 301), path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(DataError, match="cut short"):
        read_table(path)


def test_folders_and_patterns(tmp_path):
    TABLE.drop_nulls().write_parquet(tmp_path / "bp", partition_by="site")
    (tmp_path / "bp" / "_SUCCESS").touch()
    assert read_table(tmp_path / "bp", ["id", "site"]).collect().rows() == [(3, "Bern"), (1, "Zurich")]
    assert read_table(tmp_path / "bp" / "*" / "*.parquet", ["id"]).collect().rows() == [(3,), (1,)]
    TABLE.cast({"id": pl.String}).write_parquet(tmp_path / "bp" / "z.parquet")
    with pytest.raises(DataError, match="differ in the column 'id'"):
        read_table(tmp_path / "bp")


def test_paths_that_lead_nowhere(tmp_path):
    with pytest.raises(DataError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="holds no Parquet"):
        read_table(tmp_path)


@pytest.mark.parametrize(("name", "module"), [("a.XLSX", "fastexcel"), ("a.dta", "pyreadstat")])
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module):
    WRITERS[name](TABLE, tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=f"pip install {module}$"):
        read_table(tmp_path / name)


def test_the_sheet_is_found_or_asked_for(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", notes=[["Read me"]], empty=[], a=[["id", "x"], [1, 2]], b=[["id", "y"], [3, 4]]
    )
    assert read_table(path, ["id", "y"]).collect().rows() == [(3, 4)]
    assert read_table(path, sheet="a").collect().rows() == [(1, 2)]
    with pytest.raises(DataError, match=r"'a', 'b'.*`sheet`"):
        read_table(path)
    with pytest.raises(DataError, match="empty"):
        read_table(path, sheet="empty")


def test_a_sheets_numbers_are_never_taken_for_thousands(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["Title"], [], ["id", "x", "y"], ["007", 1.234, "2,5"], ["008", 5, "3"]])
    for decimal in (None, ","):
        with pytest.warns(DataWarning, match="header is on line 3"):
            assert read_table(path, text=["id"], decimal=decimal).collect().row(0) == ("007", 1.234, 2.5)


def test_a_formulas_error_is_not_a_missing_value(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("C3", ["x", 1, 2])
        sheet.write_formula("C6", "=1/0", value="#DIV/0!")
    with pytest.raises(DataError, match="'#ERROR!' on row 6"):
        read_table(tmp_path / "a.xlsx")


def test_value_labels_and_user_missing_values(tmp_path):
    path = tmp_path / "a.sav"
    polars_readstat.write_readstat(
        pl.DataFrame({"sex": [2, 1, 9], "sbp": [120.5, 999, 888], "dose": ["1.5", "2", ""]}),
        path,
        value_labels={"sex": {1: "Male", 2: "Female", 9: "Unknown"}, "sbp": {888: "Cuff broke", 999: "Refused"}},
        missing_ranges={"sex": [9], "sbp": [999]},
    )
    with pytest.warns(DataWarning, match="888.0 = 'Cuff broke'"):
        table = read_table(path).collect()
    assert table.rows() == [("Female", 120.5, 1.5), ("Male", None, 2), (None, 888, None)]
    assert table["sex"].dtype == pl.Enum(["Male", "Female"])
    table = read_table(path, ["sex", "sbp"], numbers=["sex"], missing=["Cuff broke"]).collect()
    assert table.rows() == [(2, 120.5), (1, None), (None, None)]


def test_statas_short_floats_read_as_they_were_typed(tmp_path):
    polars_readstat.write_readstat(pl.DataFrame({"x": [120.3]}, {"x": pl.Float32}), tmp_path / "a.dta")
    assert read_table(tmp_path / "a.dta").collect().item() == 120.3


def test_a_stata_file_cut_in_its_labels_is_refused(tmp_path):
    path = tmp_path / "a.dta"
    polars_readstat.write_readstat(pl.DataFrame({"sex": [1, 2]}), path, value_labels={"sex": {1: "M", 2: "F"}})
    assert read_table(path).collect()["sex"].to_list() == ["M", "F"]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match="cut short"):
        read_table(path)


def test_the_sheet_with_the_required_columns_beats_one_with_more_optional_ones(tmp_path):
    path = workbook(tmp_path / "a.xlsx", bp=[["id", "sbp"], [1, 120]], people=[["id", "age", "sex"], [1, 60, "F"]])
    assert read_table(path, ["id", "sbp"], optional=["age", "sex"]).collect().rows() == [(1, 120)]
    with pytest.raises(DataError, match="sheet 'people': there is no column 'sbp'"):
        read_table(path, ["id", "sbp"], sheet="people")


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!"])
def test_excels_newer_errors_matter_only_in_a_column_that_is_read(tmp_path, error):
    with xlsxwriter.Workbook(tmp_path / "old.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["id", "site", "x"])
        sheet.write_row("A2", [1, "Bern", 5])
        sheet.write("A3", 2)
        sheet.write_formula("B3", "=B1:B2", value="#NUM!")
        sheet.write_formula("C3", "=NA()", value="#N/A")
    with zipfile.ZipFile(tmp_path / "old.xlsx") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#NUM!", error.encode()))
    assert read_table(tmp_path / "a.xlsx", ["id", "x"]).collect().rows() == [(1, 5), (2, None)]
    assert read_table(tmp_path / "a.xlsx", ["site"], missing=[error]).collect().rows() == [("Bern",), (None,)]
    for name, shown in (("a.xlsx", error), ("old.xlsx", "#ERROR!")):
        with pytest.raises(DataError, match=f"'site' has '{shown}' on row 3, where a formula failed"):
            read_table(tmp_path / name)


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_every_level(tmp_path, level):
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress(TABLE.write_csv().encode(), level))
    assert_frame_equal(read_table(tmp_path / "a.csv.bz2").collect(), TABLE)
