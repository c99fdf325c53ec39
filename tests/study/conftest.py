import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import jmh_polars as jmh
from jmh_polars.cli import main
from jmh_polars.cli.demo_study import dated_records

STUDY = """
[subjects]
file = "people.csv"
origin = "entered"
end = "last_seen"
[events]
"=failure" = "heart_failure"
death = "died"
[visits]
file = "readings.csv"
[model]
mean = "sbp ~ age + years + (1 + years | id)"
variance = "~ age + years + (1 | id)"
hazard = "Surv(exit, cause) ~ age + sex"
[control]
checks = false
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write s.toml beside a small cohort's records: the study above, with each (old, new) change and `more` lines."""
    monkeypatch.chdir(tmp_path)
    for name, table in dated_records(*jmh.simulate(500, "blood_pressure", seed=3)).items():
        table.write_csv(name)

    def write(*changes, more=""):
        text = STUDY
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        Path("s.toml").write_text(text + more, encoding="utf-8")

    write()
    return write


@pytest.fixture
def run():
    def run(arguments="s.toml", code=0):
        result = CliRunner().invoke(main, ["study", *shlex.split(arguments)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stderr

    return run


@pytest.fixture
def reports(monkeypatch):
    """Spare the drawing, and keep what each report was asked."""
    asked = []

    def report(fit, path, *tables, **keys):
        asked.append(keys)
        Path(path).write_text("page")

    monkeypatch.setattr(jmh.Fit, "report", report)
    return asked
