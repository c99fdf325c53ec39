"""`jmh-polars report`"""

from typing import Any

import click
import polars as pl

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, say
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.options import PATH
from jmh_polars.cli.outputs import check_outputs
from jmh_polars.files.read import read_table
from jmh_polars.files.write import unguarded
from jmh_polars.study.run import write_report
from jmh_polars.validation.evaluate import SCORES

_EXAMPLES = """\b
Examples:
  jmh-polars report bp.jmh -o bp.html
  jmh-polars report bp.jmh visits.csv subjects.csv --validation scores.csv -o bp.html
"""


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.saved_fit
@click.argument("visits", type=PATH, required=False)
@options.subjects
@click.option("-o", "--output", type=PATH, required=True, metavar="FILE", help="The page to write, such as bp.html.")
@click.option("--validation", type=PATH, metavar="FILE", help="A table that `validate` wrote.")
@click.option("--sensitivity", type=PATH, multiple=True, metavar="FILE", help="A table that `sensitivity` wrote.")
@click.option(
    "--label",
    "labels",
    type=(str, str),
    multiple=True,
    metavar="NAME TEXT",
    help="Your words for a column, a cause or a level such as sex=F. May be repeated.",
)
@click.option("--title", help="The page's heading.")
@click.option("--landmark", type=float, metavar="TIME", help="Where the curves of incidence by variability start.")
@click.option("--unit", metavar="TEXT", help="The biomarker's unit, such as mmHg.")
@click.option("--min-count", type=click.IntRange(1), metavar="N", help="Hide counts below this.")
@options.level
@options.drop
@reading_options
def report(
    saved: str,
    visits: str | None,
    subjects: str | None,
    output: str,
    validation: str | None,
    sensitivity: tuple[str, ...],
    labels: tuple[tuple[str, str], ...],
    title: str | None,
    landmark: float | None,
    unit: str | None,
    min_count: int | None,
    level: float,
    drop: tuple[str, ...],
    **flags: Any,
) -> None:
    """Write a fit's report as one HTML page.

    FIT is a file from `fit --save`. The files that it was fitted to add plots of the data and a test of whether
    variability differs between subjects. --validation adds how well it predicts.
    """
    check_outputs([saved, visits, subjects, validation, *sensitivity], files={"--output": output})
    fit = options.load_for_use(saved)
    scores = None if validation is None else _read_scores(validation)
    shown = list(map(_read_sensitivity, sensitivity)) or None
    columns = Columns.of(fit, fit.fitted.weights, fit.fitted.cluster)
    tables = () if visits is None else read_tables(visits, subjects, columns, flags)
    say("Drawing the report")
    keys = {"title": title, "landmark": landmark, "unit": unit, "min_count": min_count, "labels": dict(labels) or None}
    write_report(fit, output, *tables, validation=scores, tables=shown, level=level, drop=drop, **keys)
    say(f"Wrote {output}")


def _read_sensitivity(path: str) -> pl.DataFrame:
    text = ["analysis", "cause", "held_fixed", "shape", "change", "note"]
    numbers = ["sd_ratio", "hazard_ratio", "conf_low", "conf_high", "p_value", "std_error"]
    columns = [*text, *numbers, "converged"]
    table = read_table(path, columns, optional=["biomarker", "time"], text=[*text, "biomarker"], numbers=numbers)
    return table.with_columns(unguarded(pl.col(pl.String))).collect()


def _read_scores(path: str) -> pl.DataFrame:
    of_folds = ["model", "repeat", "fold", "status", "message"]
    text = ["model", "cause", "metric", "status", "message"]
    scores = read_table(path, list(SCORES), optional=of_folds, text=text)
    return scores.with_columns(unguarded(pl.col(pl.String))).collect()
