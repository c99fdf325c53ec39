"""Parquet and Arrow as Spark, pandas and PyArrow leave them."""

import datetime as dt
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from jmh_polars import read_table
from jmh_polars.errors import DataError, DataWarning


def put(folder, name, **columns):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / name)


def rows(path, *arguments, **options):
    return read_table(path, *arguments, **options).collect().rows()


@pytest.mark.parametrize("tail", ["", "*", "**", "**/*.parquet"])
def test_a_writers_own_files_are_no_data(tmp_path, tail):
    folder = tmp_path / "_study" / ".year=2020" / "run=1" / "bp"
    put(folder, "part-0.parquet", id=[1])
    for name in ("_temporary/0/part-0.parquet", ".staging/part-0.parquet", "_metadata", "_common_metadata"):
        put(folder, name, id=[2])
    for name in ("_SUCCESS", ".part-0.parquet.crc", "part-0.parquet.crc", "._part-0.parquet", "bp_$folder$", "README"):
        (folder / name).write_bytes(b"crc")
    assert rows(folder / tail) == [(1,)]
    assert rows(folder / "_temporary" / "*") == rows(folder / "_temp*" / "0") == [(2,)]


@pytest.mark.parametrize("tail", ["", "*", "*/*.parquet"])
def test_no_partition_is_left_out(tmp_path, tail):
    folder = tmp_path / "bp"
    put(folder, "_site=a%2Fb/0.parquet", id=[1])
    put(folder, "_site=__HIVE_DEFAULT_PARTITION__/0.parquet", id=[2])
    put(tmp_path, "elsewhere/0.parquet", id=[3])
    (folder / "_site=c").symlink_to(tmp_path / "elsewhere")
    assert sorted(rows(folder / ".." / "bp" / tail)) == [(1, "a/b"), (2, None), (3, "c")]
    assert sorted(rows(folder / tail, ["_site"]), key=str) == [("a/b",), ("c",), (None,)]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("site=b/rows.csv", b"id\n2\n", "site=b/rows.csv seems to be a part"),
        ("part-00001", b"", "part-00001 seems to be a part"),
        ("site=b/0.parquet", b"", "site=b/0.parquet: cannot be read as Parquet"),
        ("_delta_log/1.json", b'{"remove":{"path":"0.parquet"}}', "Delta table"),
        ("site=b", "gone", "leads nowhere"),
        ("site=a/again", "..", "count twice"),
    ],
)
def test_a_part_that_cannot_be_read_is_refused(tmp_path, name, content, words):
    put(tmp_path, "site=a/0.parquet", id=[1])
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content) if isinstance(content, bytes) else (tmp_path / name).symlink_to(content)
    with pytest.raises(DataError, match=words):
        read_table(tmp_path)


def test_another_table_in_the_folder_is_mentioned(tmp_path):
    put(tmp_path, "2020.parquet", id=[1])
    (tmp_path / "2021.csv").write_text("id\n2\n")
    with pytest.warns(DataWarning, match="and not '2021.csv'"):
        assert rows(tmp_path) == [(1,)]


@pytest.mark.parametrize(
    "values",
    [
        ["007", "12"],
        ["1.1", "1.10"],
        ["1", "1.0"],
        ["1e3", "nan"],
        ["12345678901234567890", "12345678901234567891"],
        ["a b", "ü=%"],
        [-1, 2020],
        [0.5, 2.0],
        [True, False],
        [dt.date(2020, 1, 2), None],
        [dt.datetime(2020, 1, 2, 3), dt.datetime(2020, 1, 2, 4)],
    ],
    ids=str,
)
def test_partitions_come_back_as_they_were_written(tmp_path, values):
    pq.write_to_dataset(pa.table({"id": [1, 2], "site": values}), tmp_path, partition_cols=["site"])
    found = read_table(tmp_path).collect().sort("id")["site"].to_list()
    assert [(value, type(value)) for value in found] == [(value, type(value)) for value in values]


def test_options_apply_to_partitions(tmp_path):
    for id, month in enumerate(["01", "10", "99"]):
        put(tmp_path, f"month={month}/year=2020/0.parquet", id=[id])
    found = rows(tmp_path, numbers=["month"], text=["year"], missing=[99])
    assert found == [(0, 1, "2020"), (1, 10, "2020"), (2, None, "2020")]


def test_parts_may_differ_in_columns_that_are_not_read(tmp_path):
    put(tmp_path, "a.parquet", id=[1], note=["x"], only=[1], sbp=[120])
    put(tmp_path, "b.parquet", sbp=pa.array([120.3], pa.float32()), note=[2.5], id=pa.array([2], pa.int32()))
    put(tmp_path, "c.parquet", id=[3], note=[None], sbp=[None])
    assert rows(tmp_path, ["id", "sbp"]) == [(1, 120), (2, 120.3), (3, None)]
    with pytest.raises(DataError, match=r"a.parquet and b.parquet differ in the column 'note': String and Float64"):
        read_table(tmp_path, ["id", "note"])
    with pytest.raises(DataError, match="differ in the column 'only': one lacks it"):
        read_table(tmp_path, ["id"], optional=["only"])


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_types_that_polars_lacks(tmp_path, capfd, write):
    evening = dt.datetime(2020, 1, 1, 20, tzinfo=dt.UTC)
    columns = {
        "id": [1, 2],
        "seen": pa.array([evening, None], pa.timestamp("us", "+05:30")),
        "wide": pa.array([Decimal("1.5"), None], pa.decimal256(50, 2)),
        "nested": pa.array([[evening], None], pa.list_(pa.timestamp("us", "-03:30"))),
    }
    write(pa.table(columns), tmp_path / "a")
    assert rows(tmp_path, ["id", "seen", "wide"]) == [(1, dt.datetime(2020, 1, 2, 1, 30), 1.5), (2, None, None)]
    lazy = read_table(tmp_path, ["wide", "id"])
    assert lazy.filter(pl.col("id") > 1).select("wide").collect().rows() == [(None,)]
    assert (lazy.select(pl.len()).collect().item(), lazy.head(1).collect().rows()) == (2, [(1.5, 1)])
    with pytest.raises(DataError, match="'nested' has the type"):
        read_table(tmp_path)
    assert "panicked" not in capfd.readouterr().err


def test_a_type_that_only_polars_has(tmp_path):
    pl.DataFrame({"id": [2**100]}, {"id": pl.Int128}).write_parquet(tmp_path / "a.parquet")
    assert rows(tmp_path) == [(2**100,)]


@pytest.mark.parametrize("ids", [pd.RangeIndex(1, 4), pd.RangeIndex(30, 0, -10), pd.Index([7, 3, 4])], ids=str)
@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, feather.write_feather])
def test_an_id_that_pandas_stored_as_its_index(tmp_path, ids, write):
    write(pd.DataFrame({"age": [50, 60, 70]}, ids.rename("id")), tmp_path / "a")
    assert rows(tmp_path / "a", ["id", "age"]) == list(zip(ids, [50, 60, 70], strict=True))
    assert read_table(tmp_path / "a", ["id"]).filter(pl.col("id") == ids[2]).collect().rows() == [(ids[2],)]


def test_an_index_that_no_longer_fits_its_rows_is_refused(tmp_path):
    table = pa.table(pd.DataFrame({"age": [50, 60, 70]}, pd.RangeIndex(1, 4, name="id")))
    pq.write_table(table.slice(1), tmp_path / "a.parquet")
    assert rows(tmp_path, ["age"]) == [(60,), (70,)]
    with pytest.raises(DataError, match="reset_index"):
        read_table(tmp_path, ["id"])


@pytest.mark.parametrize("store_schema", [False, True])
def test_sparks_timestamps_reach_the_year_9999(tmp_path, store_schema):
    ends = [dt.datetime(9999, 12, 31), dt.datetime(1600, 1, 1), dt.datetime(2020, 1, 2, 3, 4, 5, 6), None]
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pq.write_table(pa.table({"end": ends}), tmp_path / "a.parquet", **options)
    assert read_table(tmp_path).collect()["end"].to_list() == ends


@pytest.mark.parametrize("dtypes", [[pl.Float32], [pl.Float32, pl.Float64], [pl.Float16], [pl.Decimal(9, 1)]], ids=str)
def test_missing_codes_are_compared_in_the_columns_precision(tmp_path, dtypes):
    column = pl.Series("sbp", [120.5, 999.9, -9])
    for dtype in dtypes:
        column = column.cast(dtype)
    column.to_frame().write_parquet(tmp_path / "a.parquet")
    assert rows(tmp_path, missing=[999.9, "-9"]) == [(120.5,), (None,), (None,)]


def test_nothing_to_read(tmp_path, monkeypatch):
    pl.DataFrame().write_parquet(tmp_path / "a.parquet")
    monkeypatch.chdir(tmp_path)
    for path, words in {"a.parquet": "no columns", "": "no such file"}.items():
        with pytest.raises(DataError, match=words):
            read_table(path)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, feather.write_feather])
def test_each_part_keeps_its_own_index_and_partition(tmp_path, write):
    for site, ids in {"01": range(1, 3), "02": range(3, 3), "03": range(7, 10)}.items():
        (tmp_path / f"site={site}").mkdir()
        write(pd.DataFrame({"x": list(ids)}, pd.RangeIndex(ids, name="id"), dtype=int), tmp_path / f"site={site}" / "a")
    expected = [(j, j, "01" if j < 3 else "03") for j in (1, 2, 7, 8, 9)]
    assert rows(tmp_path) == expected
    assert rows(tmp_path, ["x", "site"]) == [row[1:] for row in expected]
    assert read_table(tmp_path).head(3).collect().rows() == expected[:3]
