"""Dates and text of Stata, SAS and SPSS, against what pandas and the calendar say."""

import datetime as dt
import struct

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from jmh_polars import read_table
from jmh_polars.errors import DataError, DataWarning

DAY, MOMENT = dt.date(2015, 3, 1), dt.datetime(2015, 3, 1, 12, 30, 5)
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def formatted(folder, suffix, display, *values):
    WRITERS[suffix](pd.DataFrame({"x": values}, dtype=float), folder / f"a.{suffix}", variable_format={"x": display})
    return folder / f"a.{suffix}"


def column(path, **options):
    return read_table(path, **options).collect().to_series().to_list()


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm", "tq", "th", "ty"])
def test_statas_dates_are_those_of_pandas(tmp_path, unit):
    days = pd.to_datetime(["2015-03-01 12:30:05", "1959-12-31 00:00:00", None, "1931-08-17 01:00:00"])
    pd.DataFrame({"x": days}).to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"x": unit})
    expected = pl.from_pandas(pd.read_stata(tmp_path / "a.dta")["x"]).cast(pl.Datetime if unit == "tc" else pl.Date)
    assert column(tmp_path / "a.dta") == expected.to_list()


DAYS, SECONDS = (DAY - dt.date(1960, 1, 1)).days, (MOMENT - dt.datetime(1960, 1, 1)).total_seconds()
SPSS = (MOMENT - dt.datetime(1582, 10, 14)).total_seconds()
FORMATS = [
    *[("dta", display, DAYS, DAY) for display in ("%-td", "%tdCCYY-NN-DD", "%d", "%dD_m_Y")],
    *[("dta", display, SECONDS * 1000, MOMENT) for display in ("%tcDDmonCCYY_HH:MM:SS", "%-tc", "%tcCCYY", "%tcHH:MM")],
    ("dta", "%tC", (SECONDS + 25) * 1000, MOMENT),
    ("dta", "%tmMon_CCYY", 662, DAY),
    ("dta", "%tcHH:MM", 3_600_000, dt.time(1)),
    ("dta", "%tg", 5, 5),
    *[("xpt", f, DAYS, DAY) for f in ("E8601DA10.", "B8601DA8.", "IS8601DA10.", "YYMMDD10.", "DDMMYYP10.", "MONYY7.")],
    *[("xpt", display, SECONDS, MOMENT) for display in ("IS8601DT19.", "E8601DT19.", "DATETIME22.3", "DTDATE9.")],
    ("xpt", "TIME8.", 90_000, dt.timedelta(hours=25)),
    ("xpt", "BEST12.", 5, 5),
    *[("sav", display, SPSS, DAY) for display in ("MOYR8", "QYR8", "WKYR10", "ADATE10", "EDATE10", "SDATE10")],
    ("sav", "DATETIME23.2", SPSS + 0.25, MOMENT.replace(microsecond=250_000)),
    ("sav", "MONTH3", 5, 5),
]


@pytest.mark.parametrize(("suffix", "display", "stored", "meant"), FORMATS)
def test_date_formats(tmp_path, suffix, display, stored, meant):
    path = formatted(tmp_path, suffix, display, stored, None)
    assert column(path) == [meant, None]
    assert column(path, numbers=["x"]) == [stored, None]


def test_numbers_that_are_no_dates(tmp_path):
    path = formatted(tmp_path, "dta", "%td", DAYS, 99_999_999)
    assert column(path, missing=[99_999_999]) == [DAY, None]
    with pytest.raises(DataError, match="99999999 is no such date"):
        read_table(path)
    with pytest.raises(DataError, match="business calendar"):
        read_table(formatted(tmp_path, "dta", "%tbnyse", 5))


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_statas_text(tmp_path, version):
    sites = ["Malmö", "Zürich", "Århus"]
    table = pd.DataFrame({"län": sites, "note": sites, "coded": pd.Categorical(sites)})
    options = {"convert_strl": ["note"]} if version > 114 else {}
    table = table if version > 117 else table.rename(columns={"län": "lan"})
    table.to_stata(tmp_path / "a.dta", version=version, write_index=False, **options)
    assert read_table(tmp_path / "a.dta").collect().to_dict(as_series=False) == table.to_dict("list")


def respelt(folder, suffix, text):
    """A file whose one cell holds these bytes."""
    path = folder / f"a.{suffix}"
    WRITERS[suffix](pd.DataFrame({"site": ["Q" * len(text)], "x": [1.5]}), path)
    path.write_bytes(path.read_bytes().replace(b"Q" * len(text), text))
    return path


def test_text_in_a_transport_file(tmp_path):
    assert column(respelt(tmp_path, "xpt", "Malmö".encode())) == ["Malmö"]
    with pytest.warns(DataWarning, match="cp1252"):
        assert column(respelt(tmp_path, "xpt", "Malmö".encode("latin-1"))) == ["Malmö"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_another_code_page_is_asked_for(tmp_path, suffix):
    path = respelt(tmp_path, suffix, "Москва".encode("cp1251"))
    assert column(path, encoding="cp1251") == ["Москва"]
    assert column(path, columns=["x"]) == [1.5]
    with pytest.raises(DataError, match="`encoding`"):
        read_table(path)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [240, 0], ids=["one library", "files joined"])
def test_a_transport_file_of_two_data_sets(tmp_path, version, skipped):
    path, files = tmp_path / "a.xpt", []
    for name, table in {"BP": {"id": [1, 1], "sbp": [120.5, 130]}, "PEOPLE": {"id": [1], "age": [60]}}.items():
        pyreadstat.write_xport(pd.DataFrame(table), path, table_name=name, file_format_version=version)
        files.append(path.read_bytes())
    path.write_bytes(files[0] + files[1][skipped:])
    assert read_table(path, ["id", "sbp"]).collect().rows() == [(1, 120.5), (1, 130)]
    assert read_table(path, sheet="people").collect().rows() == [(1, 60)]
    with pytest.raises(DataError, match=r"'BP', 'PEOPLE' could each be.*`sheet`"):
        read_table(path)


def test_a_cport_file_is_named(tmp_path):
    (tmp_path / "a.xpt").write_bytes(b"**COMPRESSED** " * 16)
    with pytest.raises(DataError, match="PROC CPORT"):
        read_table(tmp_path / "a.xpt")


def test_missing_codes_in_statas_short_floats(tmp_path):
    pd.DataFrame({"x": [120, 999.9, 99_999_999]}, dtype="float32").to_stata(tmp_path / "a.dta", write_index=False)
    assert column(tmp_path / "a.dta", missing=[999.9, 99_999_999]) == [120, None, None]


def test_an_old_stata_file_that_has_lost_its_labels(tmp_path):
    pd.DataFrame({"sex": pd.Categorical(["F", "M"])}).to_stata(path := tmp_path / "a.dta", write_index=False)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.warns(DataWarning, match="value labels of the column 'sex' are not in the file"):
        assert column(path) == [0, 1]


def test_the_last_day_of_sas(tmp_path):
    last = dt.date(9999, 12, 31)
    assert column(formatted(tmp_path, "xpt", "DATE9.", 2936547, DAYS)) == [last, DAY]
    assert column(formatted(tmp_path, "xpt", "DATE9.", 2936547, DAYS), missing=[last]) == [None, DAY]
    path = formatted(tmp_path, "xpt", "DATETIME20.", 2936547 * 86400 + 86399, SECONDS)
    assert column(path, missing={"x": ["9999-12-31"]}) == [None, MOMENT]


def test_the_missing_double_of_old_stata(tmp_path):
    header = struct.pack("<4Bhi32s18s", 105, 2, 1, 0, 1, 2, b"", b"")
    about = b"d" + struct.pack("<9s4s12s9s32s3s", b"sbp", b"", b"%10.0g", b"", b"", b"")
    (tmp_path / "a.dta").write_bytes(header + about + struct.pack("<2d", 120.5, 2.0**333))
    assert column(tmp_path / "a.dta") == [120.5, None]
