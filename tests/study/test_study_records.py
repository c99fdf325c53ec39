"""Each shape of records, against tables worked out by hand."""

from pathlib import Path

import polars as pl
import pyreadstat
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
    def prepared(visits, more="", mean='"sbp ~ 1 + (1 | id)"', subjects="", surv="", changes=()):
        study = TOP.format(mean=mean, subjects=subjects, surv=surv) + more
        for old, new in changes:
            study = study.replace(old, new)
        for name, text in {"people.csv": PEOPLE, "codes.csv": CODES, "v.csv": visits, "s.toml": study}.items():
            Path(tmp_path, name).write_text(text)
        plan = read_plan(str(tmp_path / "s.toml"))
        return prepare(plan, *read_sources(plan))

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


def test_follow_up_from_an_age(prepared):
    data = prepared(
        "id,date,sbp\n7,2001-01-03,120\n",
        subjects='birth = "born"\nfrom_age = 25',
        surv="entry, ",
        changes=[('stroke = "stroke_on"\ndeath = "died"', 'either = ["stroke_on", "died"]')],
    )
    assert data.subjects.select("entry", "exit").rows() == [(30, 55), (25, 31)]


@pytest.mark.parametrize(
    ("stored", "labels", "codes"),
    [
        ([4280, 4281, 25], {4280: "Congestive"}, "4280, 4281"),
        ([4280, 4281, 25], {4280: "Congestive"}, '"Congestive", 4281'),
        ([4280, 4281, 25], {4280: "Congestive", 4281: "Left", 25: "Diabetes"}, '"428*"'),
        ([428.0, 428.1, 25], {}, '"428.0", "428.1"'),
        ([428.0, 428.1, 25], {428.0: "Congestive"}, '"428.*"'),
        ([1, 2, 3], {1: "20", 2: "3", 3: "4"}, "20, 3"),
        (["I50", "I11", "J10"], {"I50": "Failure", "J10": "Influenza"}, '"I*"'),
        (["I50", "I11", "J10"], {"I50": "Failure", "J10": "Influenza"}, '"Failure", "I11"'),
    ],
)
def test_codes_or_labels(prepared, tmp_path, stored, labels, codes):
    table = pl.DataFrame({"id": ["007", "7", "999"], "icd": stored, "date": "2001-01-05", "value": 120})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels={"icd": labels} if labels else None)
    changes = [
        ('death = "died"', ""),
        ("codes.csv", "a.sav"),
        ('"I63*", "I64"', codes),
        *[("v.csv", "a.sav")] * ("*" not in codes),
    ]
    tests = f'test = "icd"\ntests.sbp = [{codes}]' * ("*" not in codes)
    data = prepared("id,date,sbp\n007,2001-01-03,120\n7,2001-01-03,120\n", tests, changes=changes)
    assert data.subjects["cause"].to_list() == ["stroke", "stroke", "censored"]
    assert sorted(data.visits["id"]) == ["007", "7"]


def test_prescriptions_and_bursts(prepared, tmp_path):
    (tmp_path / "rx.csv").write_text("id,date,atc\n7,2001-01-03,C09A\n7,2000-12-30,N02\n999,2000-12-30,C09B\n")
    visits = "id,date,sbp\n" + "".join(f"7,2001-01-{day:02},120\n" for day in (2, 3, 4, 8, 20))
    more = '[prescriptions]\nfile = "rx.csv"\ncode = "atc"\ncodes.treated = "C09*"\nlasts = 10\n[cleaning]\n'
    hazard = [("cause) ~ 1", "cause) ~ treated_at_origin")]
    data = prepared(visits, more + "mark_bursts = 3", '"sbp ~ treated + burst + (1 | id)"', changes=hazard)
    assert data.visits.select("treated", "burst").rows() == [(0, 1), (0, 1), (1, 1), (1, 0), (0, 0)]
    assert data.subjects["treated_at_origin"].to_list() == [0, 0, 1]
    assert prepared(visits, more + "bursts = 3", changes=hazard).visits["days"].to_list() == [7, 19]


def test_a_path_of_windows(prepared, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "r.csv").write_text("id,date,sbp\n7,2001-01-03,120\n")
    assert prepared("", changes=[('"v.csv"', r"'data\r.csv'")]).visits.height == 1


@pytest.mark.parametrize(
    ("visits", "keys"),
    [
        ("id,date,sbp\n7,2001-01-02,120\n7,2001-01-02,120\n7,2001-01-04,130\n", ""),
        ("id,date,test,value\n7,2001-01-02,s,120\n7,2001-01-02,s,120\n7,2001-01-04,s,130\n", 'tests.sbp = "s"'),
        (
            "id,on0,on1,a0,b0,a1,b1\n7,2001-01-02,2001-01-04,120,120,130,\n",
            'date = "on{}"\ncolumns.sbp = ["a{}", "b{}"]',
        ),
    ],
)
def test_equal_readings_of_a_visit_count_where_their_variance_is_modelled(prepared, visits, keys):
    within = [("[model]", '[model]\nwithin_visit = "~ 1"')]
    assert prepared(visits, keys, changes=within).visits.select("days", "sbp").rows() == [(1, 120), (1, 120), (3, 130)]
    assert prepared(visits, keys).visits["sbp"].to_list() == [120, 130]
    assert prepared(visits, keys + "\n[cleaning]\nkeep_duplicates = false", changes=within).visits.height == 2
