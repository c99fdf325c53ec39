"""A value of a labelled column answers to its code and to its label, wherever it is named."""

import datetime as dt
import warnings

import polars as pl
import pyreadstat
import pytest

import jmh_polars as jmh
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.cohort.preparation import prepare_parts
from jmh_polars.distributed.hosts import host_of

DAY = dt.date(2010, 1, 1)
SOME, ALL = {4280: "Congestive"}, {4280: "Congestive", 4281: "Left", 25: "Diabetes"}


@pytest.fixture
def labelled(tmp_path):
    def write(values, labels, suffix="dta", **columns):
        table = pl.DataFrame({"id": range(len(values)), "x": values, "date": DAY, **columns})
        getattr(pyreadstat, f"write_{suffix}")(
            table, str(tmp_path / f"a.{suffix}"), variable_value_labels={"x": labels}
        )
        return tmp_path / f"a.{suffix}"

    return write


def read(path, **options):
    return jmh.read_table(path, **options).collect()["x"].to_list()


@pytest.mark.parametrize("code", [9, "9", 9.0, "refused"])
@pytest.mark.parametrize("numbers", [[], ["x"]])
def test_missing_takes_either(labelled, code, numbers):
    assert read(labelled([120, 9], {9: "refused"}), missing={"x": [code]}, numbers=numbers) == [120, None]


def test_labelled_text(labelled):
    path = labelled(["1", "9", "NA"], {"1": "never", "9": "refused", "NA": "North America"}, "sav")
    assert read(path) == ["never", "refused", "North America"]
    for code in (9, "refused"):
        assert read(path, missing={"x": [code]}) == ["never", None, "North America"]
    assert read(labelled(["I50", "E11"], {"I50": "Failure", "E11": "Diabetes"}, "sav"), text=["x"]) == ["I50", "E11"]


def test_the_count_of_encode_is_no_value(labelled):
    path = labelled([1, 2, 3], {1: "120", 2: "3", 3: "999"})
    assert read(path, missing=[1, 999]) == ["120", "3", None]
    with pytest.warns(jmh.DataWarning, match="labels are other numbers"):
        assert read(path, numbers=["x"]) == [1, 2, 3]


def test_a_mix_of_labels_and_codes_is_told(labelled):
    with pytest.warns(jmh.DataWarning, match="in place of those codes"):
        assert read(labelled([4280, 4281], SOME), text=["x"]) == ["Congestive", "4281"]


@pytest.mark.parametrize("labels", [SOME, ALL])
@pytest.mark.parametrize(
    ("condition", "picked"),
    [
        (pl.col("x").is_in([4280, 4281]), [0, 1]),
        (pl.col("x") > 4000, [0, 1]),
        (pl.col("x").cast(pl.String).str.starts_with("428"), [0, 1]),
        (pl.col("x") == 4281, [1]),
        (pl.col("x") == "Congestive", [0]),
        (pl.col("x") != "Congestive", [1, 2]),
    ],
)
def test_diagnoses_by_either(labelled, labels, condition, picked):
    assert cases(labelled([4280, 4281, 25], labels), condition) == picked


def cases(path, condition):
    dated = jmh.event_dates(pl.DataFrame({"id": range(3)}), path, {"on": condition}, date="date")
    return dated.table.drop_nulls()["id"].to_list()


@pytest.mark.parametrize("condition", [pl.col("x") == 3, pl.col("x") == "3", pl.col("x").is_in([1, 3])])
def test_a_diagnosis_after_encode_is_its_label(labelled, condition):
    assert cases(labelled([1, 2, 3], {1: "20", 2: "3", 3: "4"}), condition) == [1]


def test_a_condition_that_mixes_codes_and_labels_is_told(labelled):
    with pytest.warns(jmh.DataWarning, match="picks 1 record.* by their codes, which were used, and 1 by their value"):
        assert cases(labelled([4280, 4281, 25], ALL), pl.col("x").is_in(["Congestive", "4281"])) == [1]


@pytest.mark.parametrize("labels", [SOME, ALL])
@pytest.mark.parametrize("names", [[4280, 4281], ["Congestive", "4281"]])
def test_tests_by_either(labelled, labels, names):
    path = labelled([4280, 4281, 25], labels, value=[1.5, 2.5, 3.5])
    assert jmh.pivot_visits(path, {"y": names}, time="date", test="x").table["y"].to_list() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("hazard", "censored", "labels", "events"),
    [
        ("Surv(exit, x) ~ 1", 0, {0: "alive", 1: "ill", 2: "dead"}, {"ill": 2, "dead": 1}),
        ("Surv(exit, x) ~ 1", "alive", {0: "alive"}, {"1": 2, "2": 1}),
        ("Surv(exit, x == 2) ~ 1", None, {0: "alive", 1: "ill", 2: "dead"}, {"1": 1}),
        ('Surv(exit, x == "ill") ~ 1', None, {1: "ill"}, {"1": 2}),
    ],
)
def test_a_model_by_either(labelled, hazard, censored, labels, events):
    path = labelled([0, 1, 1, 2], labels, exit=[1.0, 2, 3, 4], time=0.0, y=[1.0, 3, 2, 5])
    selection = Selection(jmh.JointModel("y ~ 1", hazard=hazard, censored=censored, id="id").spec)
    with host_of(None) as host, warnings.catch_warnings(action="error"):
        assert prepare_parts(selection, host.divide(selection, path, None))[2].events == events
