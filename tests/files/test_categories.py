"""Categories stay categories, in their order, whichever way they come."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jmh_polars import read_table
from jmh_polars.errors import DataError, DataWarning
from jmh_polars.files.frames import to_polars


def through(write):
    def route(table, folder):
        write(table, folder / "a")
        return folder / "a"

    return route


def write_stream(table, path):
    with pa.ipc.new_stream(path, pa.table(table).schema) as writer:
        writer.write(pa.table(table))


ROUTES = {
    "pandas": lambda table, _: table,
    "arrow": lambda table, _: pa.table(table),
    "reader": lambda table, _: pa.table(table).to_reader(1),
    "feather": through(pd.DataFrame.to_feather),
    "stream": through(write_stream),
    "parquet": through(lambda table, path: table.to_parquet(path, row_group_size=2)),
}
CATEGORIES = {
    "ordered": (pd.Categorical(["lo", None, "hi"], ["none", "lo", "hi"], ordered=True), ["lo", None, "hi"]),
    "numbered": (pd.Categorical([10, None, 2]), ["10", None, "2"]),
    "floats": (pd.Categorical([10.0, None, 0.5], ordered=True), ["10", None, "0.5"]),
    "falling": (pd.Categorical([1, None, 2], [2, 1], ordered=True), ["1", None, "2"]),
    "cut": (pd.cut([11, 99, 6], [5, 10, 20]), ["(10, 20]", None, "(5, 10]"]),
    "cut left": (pd.cut([11, 99, 6], [5, 10.5, np.inf], right=False), ["[10.5, inf)", "[10.5, inf)", "[5.0, 10.5)"]),
}
NOT_IN_PARQUET = ("falling", "cut", "cut left")


@pytest.mark.parametrize(
    ("route", "kind"), [(r, k) for r in ROUTES for k in CATEGORIES if r != "parquet" or k not in NOT_IN_PARQUET]
)
def test_levels_keep_their_order(tmp_path, route, kind):
    values, labels = CATEGORIES[kind]
    found = to_polars(ROUTES[route](pd.DataFrame({"g": values}), tmp_path), "visits").lazy().collect()["g"]
    assert found.to_list() == labels
    assert found.dtype == pl.Enum([str(level).removesuffix(".0") for level in values.categories])


def test_intervals_are_read_without_pandas(tmp_path):
    pd.DataFrame({"g": CATEGORIES["cut"][0]}).to_feather(tmp_path / "a")
    code = "import sys, jmh_polars; print(jmh_polars.read_table(sys.argv[1]).collect()['g'].to_list())"
    run = subprocess.run([sys.executable, "-c", code, tmp_path / "a"], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == str(CATEGORIES["cut"][1])


@pytest.mark.parametrize("route", ROUTES)
def test_what_has_no_order_gains_none(tmp_path, route):
    table = pd.DataFrame({"g": pd.Categorical(["b", "a"], ["b", "a"])})
    assert to_polars(ROUTES[route](table, tmp_path), "visits").collect_schema()["g"] == pl.Categorical


def test_numbers_that_were_only_compressed_stay_numbers():
    assert to_polars(pa.table({"x": pa.array([5, 3, 5]).dictionary_encode()}), "visits")["x"].to_list() == [5, 3, 5]


def ordered(*levels):
    return pa.table({"g": pa.DictionaryArray.from_arrays([0], levels, ordered=True)})


def test_the_levels_of_parts_are_merged_or_refused(tmp_path):
    pq.write_table(ordered("mid", "hi"), tmp_path / "a.parquet")
    pl.DataFrame({"g": ["lo"]}, {"g": pl.Enum(["lo", "mid"])}).write_parquet(tmp_path / "b.parquet")
    found = read_table(tmp_path).collect()["g"]
    assert (found.to_list(), found.dtype) == (["mid", "lo"], pl.Enum(["lo", "mid", "hi"]))
    pq.write_table(ordered("hi", "lo"), tmp_path / "c.parquet")
    with pytest.raises(DataError, match="Give its levels one order"):
        read_table(tmp_path)
    with pytest.raises(DataError, match="order the levels differently"):
        to_polars(pa.concat_tables([ordered("a", "b"), ordered("b", "a")]), "visits")


def test_an_order_that_was_not_stored_is_not_invented(tmp_path):
    pq.write_table(ordered("lo", "hi"), tmp_path / "a.parquet", use_dictionary=False)
    with pytest.raises(DataError, match="without the dictionary"):
        read_table(tmp_path)


def test_an_enum_survives_beside_a_column_that_polars_cannot_scan(tmp_path):
    table = pl.DataFrame({"g": ["a"]}, {"g": pl.Enum(["z", "a"])}).to_arrow()
    pq.write_table(table.append_column("t", pa.array([0], pa.timestamp("s", "+05:30"))), tmp_path / "a.parquet")
    assert read_table(tmp_path, ["g"]).collect()["g"].dtype == pl.Enum(["z", "a"])


def test_other_columns_of_pandas():
    table = pd.DataFrame(
        {
            "sparse": pd.arrays.SparseArray([0.0, 1.5]),
            "gaps": pd.arrays.SparseArray([np.nan, 2.0]),
            "dummy": pd.arrays.SparseArray([False, True]),
            "flag": pd.Categorical([True, False]),
            "arrow": pd.arrays.ArrowExtensionArray(pa.DictionaryArray.from_arrays([1, 0], ["z", "a"], ordered=True)),
            "seen": pd.to_datetime(["2020-01-02 01:30+05:30", None]),
        },
        pd.CategoricalIndex([2, 1], name="arm"),
    )
    found = to_polars(table, "visits")
    assert found.row(0) == ("2", 0.0, None, False, True, "a", pd.Timestamp("2020-01-02 01:30"))
    assert found.row(1) == ("1", 1.5, 2.0, True, False, "z", None)
    assert found["arrow"].dtype == pl.Enum(["z", "a"])


def test_an_arrow_table_has_the_index_of_pandas():
    table = pa.table(pd.DataFrame({"age": [50, 60]}, pd.RangeIndex(1, 3, name="id")))
    assert to_polars(table, "subjects", ["id"]).rows() == [(1,), (2,)]
    with pytest.raises(DataError, match="reset_index"):
        to_polars(table.slice(1), "subjects", ["id"])


def test_categories_as_partitions(tmp_path):
    table = pd.DataFrame({"id": [1, 2], "n": pd.Categorical([10, 2]), "g": pd.Categorical(["lo", "hi"], ordered=True)})
    table.to_parquet(tmp_path, partition_cols=["n", "g"])
    assert read_table(tmp_path, ["n"]).collect_schema()["n"] == pl.Enum(["2", "10"])
    assert read_table(tmp_path, ["n"], numbers=["n"]).collect().rows() == [(10,), (2,)]
    with pytest.warns(DataWarning, match="'g' was ordered"):
        read_table(tmp_path)
