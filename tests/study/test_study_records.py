"""Each shape of records, against tables worked out by hand."""

from pathlib import Path

import pytest

from jmh_polars.study.plan import read_plan
from jmh_polars.study.sources import read_sources
from jmh_polars.study.steps import prepare

TOP = """
time_unit = "days"
[subjects]
file = "people.csv"
origin = "entry"
end = ["exit_date", 2001-01-31]
{subjects}
[diagnoses]
file = "codes.csv"
code = "icd"
codes = {{ stroke_on = ["I63*", "I64"] }}
[events]
stroke = "stroke_on"
death = "died"
[model]
mean = {mean}
hazard = "Surv({surv}exit, cause) ~ 1"
[visits]
file = "v.csv"
"""
PEOPLE = """id,born,entry,exit_date,died
007,2000-12-22,2001-01-01,2001-01-21,
7,2000-12-02,2001-01-01,2001-03-01,2001-01-26
999,2000-12-31,2001-01-01,2001-03-01,
"""
CODES = "id,icd,date\n007,I639,2001-01-11\n7,I640,2001-01-05\n999,I64,2001-02-05\n"
BOTH = '["sbp ~ 1 + (1 | id)", "dbp ~ 1 + (1 | id)"]'


@pytest.fixture
def prepared(tmp_path):
    def prepared(visits, more="", mean='"sbp ~ 1 + (1 | id)"', subjects="", surv=""):
        study = TOP.format(mean=mean, subjects=subjects, surv=surv) + more
        for name, text in {"people.csv": PEOPLE, "codes.csv": CODES, "v.csv": visits, "s.toml": study}.items():
            Path(tmp_path, name).write_text(text)
        plan = read_plan(str(tmp_path / "s.toml"))
        return prepare(plan, read_sources(plan))

    return prepared


def test_codes_ends_and_ids(prepared):
    visits = "id,date,sbp\n007,2001-01-03,120\n007,2001-01-03,120\n007,2001-01-12,130\n999,2000-12-31,140\n"
    data = prepared(visits + "7,2001-01-02,999\n", "missing = [999]")
    outcomes = [("007", 10, "stroke"), ("7", 25, "death"), ("999", 30, "censored")]
    assert data.subjects.select("id", "exit", "cause").rows() == outcomes
    assert data.visits.select("id", "days", "sbp").rows() == [("007", 2, 120), ("999", -1, 140), ("7", 1, None)]


def test_age_as_the_time_scale(prepared):
    data = prepared("id,date,sbp\n7,2001-01-03,120\n", subjects='birth = "born"', surv="entry, ")
    assert data.subjects.select("entry", "exit").rows() == [(10, 20), (30, 55), (1, 31)]
    assert data.visits["days"].to_list() == [32]


def test_a_typing_error_enters_no_mean_and_costs_no_other_biomarker(prepared):
    rows = ["2,1,140", "2,1,14", "2,1,150", "2,2,80", "3,1,1400", "3,2,90", "4,1,0", "4,3,5"]
    visits = "id,date,test,value\n" + "".join(f"7,2001-01-0{row}\n" for row in rows)
    more = 'tests = {sbp = 1, dbp = "2"}\n[cleaning]\nvalid = {sbp = [40, 300], dbp = [20, inf]}\nsame_time = "mean"'
    data = prepared(visits, more, BOTH)
    assert data.visits.select("days", "sbp", "dbp").rows() == [(1, 145, 80), (2, None, 90)]
    assert data.steps["Cleaning sbp"].left_out.height == 4


def test_repeat_columns(prepared):
    visits = "id,on_0,on_1,p_0,p_1,p_note\n7,2001-01-01,2001-01-09,120,130,x\n999,2001-01-02,,140,,3\n"
    data = prepared(visits, 'date = "on_{}"\ncolumns = {sbp = "p_{}"}')
    assert data.visits.select("id", "days", "sbp").rows() == [("7", 0, 120), ("7", 8, 130), ("999", 1, 140)]
