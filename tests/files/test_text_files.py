import datetime as dt
import gzip
import warnings

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.files.read import read_table
from jmh_polars.files.text import decoding

CLEAN = "id,seen,sbp,site\n007,2020-01-31,1120.5,Zürich\n010,2021-02-03,,Köln\n011,2019-12-01,-3.25,Köln\n"
EXPECTED = pl.DataFrame(
    {
        "id": ["007", "010", "011"],
        "seen": [dt.date(2020, 1, 31), dt.date(2021, 2, 3), dt.date(2019, 12, 1)],
        "sbp": [1120.5, None, -3.25],
        "site": ["Zürich", "Köln", "Köln"],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "table [1].csv"

    def read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, *columns, **options).collect()

    return read


def with_dates(format):
    text = CLEAN
    for date in EXPECTED["seen"]:
        text = text.replace(date.isoformat(), date.strftime(format))
    return text


QUIET = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands commas": CLEAN.replace("1120.5", '"1,120.5"'),
    "thousands points": EUROPEAN.replace("1120", "1.120"),
    "thousands spaces": EUROPEAN.replace("1120", "1\u202f120"),
    "minus sign": CLEAN.replace(",-3", ",\u22123"),
    **{f"missing {code}": CLEAN.replace(",,", f",{code},") for code in ("NA", ".", " ", '""', "NaN", "#N/A", ".a")},
    "blank rows": "\n" + CLEAN.replace("\n010", "\n\n  \n,,,\n010") + ",,,\n\n",
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "rows end in a separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "padded": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Köln", ' "Köln" '),
    "decomposed accent": CLEAN.replace("Köln", "Ko\u0308ln", 1),
    "header again": CLEAN.replace("\n010", f"\n{HEADER}\n010"),
    **{
        format: with_dates(format)
        for format in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d%b%Y", "%d %B %Y", '"%b %d, %Y"', "%F 00:00")
    },
}
NOTICED = {
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252.*Zürich"),
    "one stray byte": (CLEAN.encode().replace("ü".encode(), b"\xfc"), "read as cp1252"),
    "title": ("Blood pressure, by visit\n\n" + CLEAN, "header is on line 3"),
    "padded title": ("Visits;;;\nExported;2024-01-01;;\n" + EUROPEAN, "header is on line 3"),
    "footer": (CLEAN + "\nSource: registry\n(3 rows),,,\n", "line 6: 'Source: registry'"),
    "total": (CLEAN + "Total,,1117.25,\n", "line 5: 'Total 1117.25'"),
}


@pytest.mark.parametrize("columns", [None, EXPECTED.columns])
@pytest.mark.parametrize("variant", QUIET)
def test_variants_read_like_the_clean_file(read, variant, columns):
    assert_frame_equal(read(QUIET[variant], columns, text=["id"]), EXPECTED, check_exact=True)


@pytest.mark.parametrize("columns", [None, EXPECTED.columns])
@pytest.mark.parametrize("variant", NOTICED)
def test_variants_that_deserve_a_notice(read, variant, columns):
    content, notice = NOTICED[variant]
    with pytest.warns(DataWarning, match=notice):
        assert_frame_equal(read(content, columns, text=["id"]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        (
            "x\n01/02/2024\n",
            "'01/02/2024' on line 2.*`date_format`",
            {"date_format": "%m/%d/%Y"},
            [dt.date(2024, 1, 2)],
        ),
        ("x\n31/01/55\n", "'31/01/55' on line 2.*`date_format`", {"date_format": "%d/%m/%y"}, [dt.date(1955, 1, 31)]),
        ("x;y\n5;1\n1.234;2\n", "'1.234' on line 3.*`decimal`", {"decimal": ","}, [5, 1234]),
        ("x;y\n5;1\n1,234;2\n", "'1,234' on line 3.*`decimal`", {"decimal": ","}, [5, 1.234]),
        ('x,y\n"1,234",2\n', "'1,234' on line 2.*`decimal`", {"decimal": "."}, [1234]),
        ("x\ty\n1.234\t2,5\n", "'1.234' on line 2.*`decimal`", {"decimal": ","}, [1234]),
        ('x,y\n1,"a\nb"\n\n2,c\nhigh,d\n', "'high' on line 6.*`missing`", {"missing": ["high"]}, [1, 2, None]),
        ("x\nno\nno\nno\n1.5\n2.5\n", "'no' on line 2.*`text`", {"text": ["x"]}, ["no"] * 3 + ["1.5", "2.5"]),
        ("x\n<1\n<1\n<2\n5\n", "'<1' on line 2", {"missing": {"x": ["<1", "<2"]}}, [None, None, None, 5]),
        ("x,y\nmmHg,kg\n1,2\n3,4\n", "'mmHg' on line 2.*`skip_lines`", {"skip_lines": [2]}, [1, 3]),
        ("x,y,z\n1,2,3\n4,5", "line 3 has 2 fields.*`ragged`", {"ragged": True}, [1, 4]),
        ("x,y,z\n1,2,\n4,5,5,\n", "line 3 has 4 fields.*`ragged`", {"ragged": True}, [1, 4]),
        ("x,y\n1,2\n4,5,6\n", "line 3 has 3 fields.*'6'.*`skip_lines`", {"skip_lines": [3]}, [1]),
        ("x\nalive\nAlive.\n", "'alive' on line 2 and 'Alive.' on line 3", {"text": ["x"]}, ["alive", "Alive."]),
        (b"x\n" + "Пловдив".encode("cp1251"), "`encoding`", {"encoding": "cp1251"}, ["Пловдив"]),
        ("x y\n1 2\n", "no column 'x'.*`separator`", {"separator": " "}, [1]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, option, values):
    with pytest.raises(DataError, match=message):
        read(content, ["x"], optional=["y"])
    assert read(content, ["x"], optional=["y"], **option)["x"].to_list() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n\n", "no rows"),
        ("1,2\n3,4\n", "line 1 holds values"),
        ("x,y,x\n1,2,1\n1,2,3\n", "columns 1 and 3 are both named 'x' but differ on line 3"),
        ('x,y\n1,a\n2,"b\n3,c\n', "line 3 opens a quote"),
        ('x,y\n1,"a\n2,b\n3,"c"\n', "line 2 opens a quote"),
        ("x;y\n1.5;1\n2,5;1\n", "mixes decimal points .'1.5' on line 2"),
        ("x\n13/01/2024\n01/13/2024\n", "mixes dates"),
        ("x\n2024-01-31\n2024-02-30\n", "holds dates, but also '2024-02-30' on line 3"),
        ("x\n" + "".join(f"{n} mmHg\n" for n in range(100, 120)), "'100 mmHg' on line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (bytes(range(256)), "neither text nor a known format"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_only_the_columns_asked_for_are_checked(read):
    content = "note,x,mess,mess\n5'11\",1,2,3\nb,,4,high\n,,,7\n"
    assert read(content, ["x"], optional=["absent"]).to_dict(as_series=False) == {"x": [1, None, None]}
    with pytest.warns(DataWarning, match="'x' was read as 'X'"):
        assert read(content, ["X"]).columns == ["X"]


def test_a_column_is_judged_on_all_its_rows(read):
    whole = "x,y\n" + "1,\n" * 5000
    assert read(whole + "1.5,2\n").row(-1) == (1.5, 2)
    with pytest.raises(DataError, match="'high' on line 5002"):
        read(whole + "high,2\n")


@pytest.mark.parametrize("ids", [["007", "7"], ["12345678901234567", "12345678901234568"]])
def test_ids_keep_their_digits(read, ids):
    content = "\n".join(["id", *ids])
    with pytest.warns(DataWarning, match="kept as text"):
        assert read(content)["id"].to_list() == ids
    assert read(content, numbers=["id"])["id"].to_list() == list(map(int, ids))


def test_ids_written_as_floats(read):
    assert read("id\n12.0\n1e+05\n7\n", text=["id"])["id"].to_list() == ["12", "100000", "7"]
    assert read("id\n1.0\n1.1\n1.10\n", text=["id"])["id"].to_list() == ["1.0", "1.1", "1.10"]
    with pytest.raises(DataError, match="lost its last digits"):
        read("id\n1.23457E+15\n", text=["id"])


def test_missing_codes_match_by_value_and_spare_ids(read):
    assert read("id,x\n999,999.0\n2,1.5\n", text=["id"], missing=[999]).rows() == [("999", None), ("2", 1.5)]


def test_other_columns_settle_an_order_or_a_mark(read):
    assert read("a,b\n01/02/2024,01/13/2024\n")["a"].to_list() == [dt.date(2024, 1, 2)]
    assert read("a;b\n1,234;0,5\n").rows() == [(1.234, 0.5)]
    with pytest.warns(DataWarning, match="'1.234' on line 2 was read as 1234"):
        assert read("a;b\n1.234;0,5\n").rows() == [(1234, 0.5)]


def test_times_of_day_booleans_and_compact_dates(read):
    content = "t,b,d,n\n2024-01-31T23:30:05.5+01:00,TRUE,20240131,2024131\n1/31/2024 12:15 AM,false,20240201,2024021\n"
    assert read(content)["t"].to_list() == [
        dt.datetime(2024, 1, 31, 23, 30, 5, 500000),
        dt.datetime(2024, 1, 31, 0, 15),
    ]
    assert read(content, ["b", "d"], date_format="%Y%m%d").row(0) == (True, dt.date(2024, 1, 31))
    assert read("n\n1201\n1202\n", date_format="%Y%m%d")["n"].to_list() == [1201, 1202]


def test_a_last_subject_without_values_is_no_footer(read):
    assert read("id,x\nP1,1\nP2,\n").rows() == [("P1", 1), ("P2", None)]
    assert read("id,x\nP 1,1\nP 2,\n").rows() == [("P 1", 1), ("P 2", None)]


def test_blocks_keep_rows_and_line_numbers(read, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_SIZE", 50)
    content = "x,note\n" + "".join(f'{n},"two\nlines"\n' for n in range(40))
    assert read(content).rows() == [(n, "two\nlines") for n in range(40)]
    with pytest.raises(DataError, match="'high' on line 82"):
        read(content + "high,a\n")


@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.text('ab ,;\t"\n|é', max_size=6)), min_size=1, max_size=6),
    st.sampled_from([",", "\t", "|"]),
)
def test_what_polars_writes_comes_back(read, rows, separator):
    frame = pl.DataFrame([(x, f"a{text}z") for x, text in rows], schema=["x", "note"], orient="row")
    assert_frame_equal(
        read(frame.write_csv(separator=separator), ["x", "note"], text=["note"]), frame, check_exact=True
    )


@given(st.text('xy10.,;"\n\r -/\x00é', max_size=40), st.sampled_from([None, ["x"]]))
def test_any_text_is_read_or_refused_in_words(read, text, columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            assert read("x,y\n" + text, columns).height > 0
        except DataError as error:
            assert "table [1].csv: " in str(error)


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"separator": "ab"}, {"encoding": "nope"}, {"skip_lines": [0]}, {"text": "x", "numbers": "x"}],
)
def test_bad_options(read, option):
    with pytest.raises(ModelError):
        read("x\n1\n", **option)
