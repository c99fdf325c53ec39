"""Later events through the command line, a study file, a Dask cluster and a plot."""

import datetime

import polars as pl
import pytest
from click.testing import CliRunner
from life_cohorts import CONTROL, ILLNESS, cohort, model, seen_at_exams
from polars.testing import assert_frame_equal

import jmh_polars as jmh
from jmh_polars.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning")]
EXAMS = {"transitions": ILLNESS, "interval_censored": {"ill": "last_well"}, "baseline": "weibull"}
STATES = "--transitions well=ill --transitions well=death --transitions ill=death"
GRAPH = 'transitions = { well = ["ill", "death"], ill = ["death"] }\n'
COURSES = {
    "states": ({"transitions": ILLNESS}, STATES, GRAPH),
    "frailty": ({"recurrent": "admission"}, "--recurrent admission", 'recurrent = "admission"'),
    "exams": (
        EXAMS,
        f"{STATES} --interval-censored ill=last_well --baseline weibull",
        GRAPH + 'interval_censored = { ill = "last_well" }\nbaseline = "weibull"',
    ),
}
STUDY = """
subjects = {{ file = "people.csv", origin = 2000-01-01, end = "end" }}
diagnoses = {{ file = "codes.csv", code = "event", codes = {{ {event} = "{event}" }} }}
events = {{ {event} = "{event}", death = "died" }}
visits = {{ file = "visits.csv" }}
control = {{ threads = 1 }}
[model]
mean = "y ~ t + (1 | id)"
variance = "~ (1 | id)"
hazard = "Surv(entry, exit, cause) ~ x"
time = "t"
"""


@pytest.fixture(scope="module", params=COURSES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def tables(name):
    drawn = cohort(400, COURSES[name][0].get("transitions"), frailty=0.6)
    return seen_at_exams(drawn) if name == "exams" else drawn


@pytest.fixture(scope="module")
def fit(name, tables):
    return model(**COURSES[name][0]).fit(*tables, control=CONTROL)


def run(words, *more):
    result = CliRunner().invoke(main, [*words.split(), *more])
    assert result.exit_code == 0, result.output


def test_the_command_line_fits_saves_and_predicts(name, tables, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table, path in zip(tables, ("v.csv", "s.csv"), strict=True):
        table.write_csv(path)
    formulas = ["--mean", "y ~ t + (1 | id)", "--variance", "~ (1 | id)", "--hazard", "Surv(start, stop, event) ~ x"]
    run(f"fit v.csv s.csv --time t --censored none --threads 1 --save f.jmh {COURSES[name][1]}", *formulas)
    run("predict f.jmh v.csv s.csv --landmark 3 --horizons 5 --intervals -o risk.csv")
    expected = fit.predict(*tables, landmark=3, horizons=[5], intervals=True).select(pl.col(pl.Float64))
    assert_frame_equal(
        pl.read_csv("risk.csv").sort("id", maintain_order=True)[expected.columns],
        expected,
        check_dtypes=False,
        abs_tol=1e-5,
    )
    if name != "exams":
        run("validate f.jmh v.csv s.csv --landmark 3 --horizons 5")


def test_a_study_file_gives_the_fit_of_the_rows(name, tables, fit, tmp_path, monkeypatch):
    def dated(column):
        return pl.lit(datetime.date(2000, 1, 1)) + pl.duration(days=(pl.col(column) * 365.25).round())

    monkeypatch.chdir(tmp_path)
    rows = tables[1].with_columns(date=dated("stop"), last_well=dated("last_well" if name == "exams" else "stop"))
    people = rows.unique("id", keep="last").with_columns(end="date", died=pl.when(event="death").then("date"))
    people.write_csv("people.csv")
    rows.write_csv("codes.csv")
    tables[0].select("id", "y", date=dated("t")).write_csv("visits.csv")
    (tmp_path / "s.toml").write_text(STUDY.format(event="admission" if name == "frailty" else "ill") + COURSES[name][2])
    run("study s.toml")
    found, expected = pl.read_csv("s_results/tables/estimates.csv"), fit.tidy()
    both = expected.join(found, on=["submodel", "cause", "term"], nulls_equal=True)
    assert len(both) == len(expected)
    assert ((both["estimate"] - both["estimate_right"]) / both["std_error"]).abs().max() < 0.3  # dates are rounded


def test_a_cluster_gives_the_same_fit(tables, fit):
    from dask.distributed import Client

    with Client(processes=False, protocol="tcp", host="127.0.0.1", n_workers=2, dashboard_address=None) as client:
        found = fit.model.fit(*tables, control=CONTROL, client=client)
    assert_frame_equal(found.tidy(), fit.tidy(), rel_tol=1e-3, abs_tol=1e-4)


def test_a_patient_is_plotted(name, tables, fit, tmp_path):
    someone = tables[1].filter(pl.col("stop") > 6)["id"][0]
    jmh.plot.patient(fit, *tables, id=someone, landmark=3, horizon=6)
