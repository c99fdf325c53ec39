"""`jmh-polars demo`"""

import os
import time
from collections.abc import Iterator

import click
import polars as pl

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, finish, progress_setting, say, show
from jmh_polars.cli.demo_study import STUDY, dated_records
from jmh_polars.cli.outputs import write
from jmh_polars.errors import WriteError
from jmh_polars.estimation.control import Control
from jmh_polars.files.atomic import atomic_write
from jmh_polars.fit import Fit
from jmh_polars.model import JointModel
from jmh_polars.output.display import Summary, Table
from jmh_polars.output.numbers import interval, number
from jmh_polars.output.summary import short_names
from jmh_polars.simulate import simulate, true_model, true_values

_SCENARIO = "blood_pressure"
_SECTIONS = {
    "Mean systolic pressure (mmHg)": pl.col("submodel") == "mean",
    "Log within-subject variance": pl.col("submodel") == "variance",
    "Heart failure (cause 1): log hazard ratios": pl.col("cause") == "1",
    "Death (cause 2): log hazard ratios": pl.col("cause") == "2",
    "Random effects: b is a subject's own level and trend, omega their own variability": (
        pl.col("submodel") == "covariance"
    ),
}
_EXAMPLES = """\b
Examples:
  jmh-polars demo
  jmh-polars demo --subjects 100000 --seed 2
  jmh-polars demo --write cohort
"""


@click.command(cls=Command, epilog=_EXAMPLES)
@click.option("--subjects", "n", type=click.IntRange(1), default=2000, show_default=True, metavar="N", help="How many.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, metavar="N", help="For the simulation.")
@click.option(
    "--write",
    "folder",
    type=click.Path(file_okay=False),
    metavar="FOLDER",
    help="Also write visits.csv, subjects.csv, and study.toml with its dated records here, to try the commands on.",
)
@options.threads
def demo(n: int, seed: int, folder: str | None, threads: int | None) -> None:
    """Fit a simulated cohort and print it beside the truth.

    The cohort is like MESA's: systolic blood pressure at up to six visits, with heart failure and death as competing
    events. Subjects differ in their level, their trend and their variability.
    """
    say(f"Simulating and fitting {n:,} subjects")
    visits, subjects = simulate(n, _SCENARIO, seed=seed)
    if folder is not None:
        tables = {"visits.csv": visits, "subjects.csv": subjects} | dated_records(visits, subjects)
        _write_files(os.path.expanduser(folder), tables)
    formulas = true_model(_SCENARIO)
    model = JointModel(formulas["mean"], formulas["variance"], formulas["hazard"], formulas["time"])
    began = time.perf_counter()
    fit = model.fit(visits, subjects, control=Control(threads=threads, progress=progress_setting()))
    show(_beside_the_truth(fit, time.perf_counter() - began))
    finish(fit.converged)


def _write_files(folder: str, tables: dict[str, pl.DataFrame]) -> None:
    """The user chose no file's name, and may keep real data under these."""
    paths = {os.path.join(folder, name): table for name, table in tables.items()}
    study = os.path.join(folder, "study.toml")
    for path in filter(os.path.lexists, [*paths, study]):
        raise WriteError(f"{path} is already there. Delete it, or give --write another folder.")
    os.makedirs(folder, exist_ok=True)
    for path, table in paths.items():
        write(table, path)
    with atomic_write(study) as file:
        file.write(STUDY.encode())
    say(f"Wrote {study}")


def _beside_the_truth(fit: Fit, seconds: float) -> Summary:
    keys = ["submodel", "cause", "term"]
    rows = fit.tidy().join(true_values(_SCENARIO), on=keys, nulls_equal=True, maintain_order="left")
    rows = rows.with_columns(
        pl.col("term").str.replace_many(short_names(fit.model.spec)),
        covered=pl.col("truth").is_between("conf_low", "conf_high"),
    )
    header = ("term", "truth", "estimate", "95% interval", "")
    tables = tuple(Table(title, title, header, tuple(_cells(rows.filter(which)))) for title, which in _SECTIONS.items())
    covered = f"{rows['covered'].sum()} of {rows['covered'].count()} intervals hold the truth"
    footer = (
        ("Coverage", f"{covered}. About 1 in 20 should miss it, and * marks those."),
        ("Time", f"{seconds:.2f} s for the fit and its standard errors, with loading or compiling the kernels"),
    )
    summary = fit.summary()
    return Summary("Joint model of a simulated blood-pressure cohort", summary.facts, summary.cautions, tables, footer)


def _cells(rows: pl.DataFrame) -> Iterator[tuple[str, ...]]:
    for term, truth, estimate, low, high, covered in rows.select(
        "term", "truth", "estimate", "conf_low", "conf_high", "covered"
    ).iter_rows():
        yield term, number(truth), number(estimate), interval(low, high), "*" if covered is False else ""
