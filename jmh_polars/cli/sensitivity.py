"""`jmh-polars sensitivity`"""

from dataclasses import replace
from typing import Any

import click
import polars as pl

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, in_our_terms, progress_setting, say, show
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.outputs import check_outputs, ratio_tables, write
from jmh_polars.files.write import STANDARD_OUTPUT
from jmh_polars.output.display import Summary
from jmh_polars.publication.sensitivity import ANALYSES, MAIN
from jmh_polars.publication.sensitivity import sensitivity as refits
from jmh_polars.study.advice import reworded
from jmh_polars.study.sections import TREATED

_EXAMPLES = """\b
Examples:
  jmh-polars sensitivity bp.jmh visits.csv subjects.csv -o sensitivity.csv
  jmh-polars sensitivity bp.jmh visits.csv subjects.csv --analysis lagged --exclude-last 2
"""


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.saved_fit
@options.visits
@options.subjects
@click.option(
    "--analysis",
    "analyses",
    type=click.Choice([name for name in ANALYSES if name != MAIN]),
    multiple=True,
    metavar="NAME",
    help=f"Try only this: {', '.join(list(ANALYSES)[1:])}. May be repeated.",
)
@click.option("--sd-ratio", type=float, default=1.5, show_default=True, help="Compare SDs in this ratio.")
@click.option("--exclude-last", type=float, metavar="TIME", help="For lagged. By default a fifth of follow-up.")
@click.option("--biomarker", metavar="NAME", help="Among several, the one whose variability is meant.")
@options.level
@options.threads
@options.table_output
@reading_options
def sensitivity(
    saved: str,
    visits: str,
    subjects: str | None,
    analyses: tuple[str, ...],
    sd_ratio: float,
    exclude_last: float | None,
    biomarker: str | None,
    level: float,
    threads: int | None,
    output: str,
    **flags: Any,
) -> None:
    """Refit under each other explanation of variability's hazard ratio.

    FIT is a file from `fit --save`, and the other files are those that it was fitted to. If the visits have a column
    `treated` that the mean lacks, one refit adjusts for it. `report --sensitivity` shows the table.
    """
    check_outputs([saved, visits, subjects], tables={"--output": output})
    fit = options.load_for_use(saved)
    control = replace(fit.fitted.control, threads=threads, progress=progress_setting())
    fit = replace(fit, fitted=replace(fit.fitted, control=control))
    columns = Columns.of(fit, fit.fitted.weights, fit.fitted.cluster)
    columns = replace(columns, optional=(*columns.optional, TREATED), known=columns.known | {TREATED})
    tables = read_tables(visits, subjects, columns, flags)
    say("Refitting")
    keys: dict[str, Any] = {"analyses": analyses or None, "sd_ratio": sd_ratio, "exclude_last": exclude_last}
    table = refits(fit, *tables, level=level, biomarker=biomarker, **keys)
    write(reworded(table, in_our_terms), output)
    if output != STANDARD_OUTPUT:
        named = table.with_columns(pl.col("analysis").replace(ANALYSES))
        title = f"Hazard ratios for a within-subject SD {sd_ratio:g} times as large"
        show(Summary(title, (), (), ratio_tables(named, "analysis", level), ()))
