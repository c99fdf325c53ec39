import csv
import gzip
import io

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jmh_polars.errors import WriteError
from jmh_polars.files.read import read_table
from jmh_polars.files.write import write_table

TABLE = pl.DataFrame({"term": ['sex["é, <b>"]', None], "estimate": [-0.1 - 0.2, 1e-300], "n": [-1, 2]})


@pytest.mark.parametrize("suffix", [".parquet", ".arrow", ".feather", ".csv", ".TSV", ".csv.gz", ".tsv.gz"])
def test_each_format_comes_back_exactly(tmp_path, suffix):
    write_table(TABLE.lazy(), tmp_path / f"a{suffix}")
    assert_frame_equal(read_table(tmp_path / f"a{suffix}").collect(), TABLE, check_exact=True)


def test_the_suffix_decides_the_bytes(tmp_path):
    write_table(TABLE, tmp_path / "a.tsv.gz")
    assert gzip.decompress((tmp_path / "a.tsv.gz").read_bytes()).startswith(b"term\testimate\tn\n")


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, "enum"])
def test_formulas_stay_text_and_numbers_stay_numbers(capsys, dtype):
    risky, harmless = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\rx", " =1"], ["-1.5", "a=b", "é"]
    labels = pl.Series(risky + harmless, dtype=pl.Enum(risky + harmless) if dtype == "enum" else dtype)
    write_table(pl.DataFrame({"=name": labels, "x": -1.5}), "-")
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out, newline="")))
    assert rows == [["'=name", "x"], *(["'" + label, "-1.5"] for label in risky), *([s, "-1.5"] for s in harmless)]


def test_parquet_keeps_labels_as_they_are(tmp_path):
    write_table(pl.DataFrame({"=a": ["=b"]}), tmp_path / "a.parquet")
    assert pl.read_parquet(tmp_path / "a.parquet").to_dicts() == [{"=a": "=b"}]


def test_a_refusal_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("earlier")
    with pytest.raises(WriteError, match="cannot hold the column 'x'"):
        write_table(pl.DataFrame({"x": [[1]]}), path)
    with pytest.raises(WriteError, match=r"one of \.parquet"):
        write_table(TABLE, tmp_path / "a.docx")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_names_that_look_like_patterns_come_back(tmp_path):
    table = pl.DataFrame({"^a$": ["x", "y"], "*": [1.5, 2.5], "line": [1, 2]})
    write_table(table, tmp_path / "a.csv")
    assert read_table(tmp_path / "a.csv").collect().to_dicts() == table.to_dicts()


def test_any_table_is_written_and_swapped_arguments_are_named(tmp_path):
    write_table(TABLE.to_arrow(), tmp_path / "a.csv")
    assert_frame_equal(read_table(tmp_path / "a.csv").collect(), TABLE, check_exact=True)
    with pytest.raises(WriteError, match="order of arguments"):
        write_table(tmp_path / "a.csv", TABLE)
