import shlex
import shutil

import polars as pl
import pytest
from click.testing import CliRunner

import jmh_polars as jmh
from jmh_polars.cli import main

FORMULAS = {
    "mean": "sbp ~ age + sex + years + (1 + years | id)",
    "variance": "~ years + (1 | id)",
    "hazard": "Surv(exit, cause) ~ age + sex",
    "time": "years",
}


class Study:
    """A small cohort as frames, and the library's own fit to it. `flags` is that model on the command line."""

    def __init__(self, folder):
        tables = jmh.simulate(400, "blood_pressure", seed=4)
        self.visits, self.subjects = (t.with_columns(pl.col("id").cast(pl.String).str.zfill(3)) for t in tables)
        self.fit = jmh.JointModel(**FORMULAS).fit(self.visits, self.subjects)
        self.flags = shlex.join(word for name, text in FORMULAS.items() for word in (f"--{name}", text))
        self.folder = folder
        self.visits.write_csv(folder / "v.csv")
        self.subjects.write_csv(folder / "s.csv")
        self.fit.save(folder / "bp.jmh")


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))


@pytest.fixture
def run(study, tmp_path, monkeypatch):
    """Run a command in a folder with v.csv, s.csv and bp.jmh, and check its exit code. MODEL is the study's flags."""
    shutil.copytree(study.folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        result = CliRunner().invoke(main, shlex.split(command.replace("MODEL", study.flags)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
