"""`jmh-polars predict`"""

from typing import Any

import click

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, say
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.outputs import check_outputs, write

_EXAMPLES = """\b
Examples:
  jmh-polars predict bp.jmh visits.csv subjects.csv --landmark 5 --horizons 8,10
  jmh-polars predict bp.jmh clinic.xlsx --landmark last_visit --window 5 --intervals -o risk.csv
"""


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.saved_fit
@options.visits
@options.subjects
@click.option(
    "--landmark",
    required=True,
    multiple=True,
    metavar="TIME",
    help="The time to predict from: a number, the name of a column, or last_visit.",
)
@options.horizons_or_window
@click.option("--intervals", is_flag=True, help="Add standard errors and confidence intervals.")
@options.level
@options.drop
@options.table_output
@reading_options
def predict(
    saved: str,
    visits: str,
    subjects: str | None,
    landmark: tuple[str, ...],
    horizons: list[float] | None,
    window: list[float] | None,
    intervals: bool,
    level: float,
    drop: tuple[str, ...],
    output: str,
    **flags: Any,
) -> None:
    """Predict each subject's risk of each cause.

    FIT is a file from `fit --save`. The risk is that of an event between the landmark and the horizon, given the visits
    up to the landmark and no event by then. Later visits are ignored, and the files need no outcome.
    With states or recurrent events they need the rows of follow-up so far.
    """
    options.check_horizons_or_window(horizons, window)
    given = options.as_landmarks(landmark)
    if not isinstance(given, str) and len(given) > 1:
        raise click.BadParameter("Give one time. Its decimal mark is a point.", param_hint="--landmark")
    at = given if isinstance(given, str) else given[0]
    check_outputs([saved, visits, subjects], tables={"--output": output})
    fit = options.load_for_use(saved)
    columns = Columns.of(fit, outcome=bool(fit.fitted.encoding.graph))
    tables = read_tables(visits, subjects, columns.with_landmark(at), flags)
    say("Predicting")
    risk = fit.predict(
        *tables, landmark=at, horizons=horizons, window=window, intervals=intervals, level=level, drop=drop
    )
    write(risk, output)
