"""Arguments and options that several commands have."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import click

from jmh_polars.cohort.notes import DROP_RULES
from jmh_polars.errors import ConvergenceWarning, warn
from jmh_polars.fit import Fit
from jmh_polars.loading import load

PATH = click.Path(readable=False)  # for the shell's completion; the library says what is wrong with a path

saved_fit = click.argument("saved", metavar="FIT", type=PATH)
visits = click.argument("visits", type=PATH)
subjects = click.argument("subjects", type=PATH, required=False)
threads = click.option("--threads", type=click.IntRange(1), metavar="N", help="By default, every core.")
level = click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    callback=lambda context, option, value: _finite(value),
    default=0.95,
    show_default=True,
    metavar="SHARE",
    help="The level of confidence intervals.",
)
drop = click.option(
    "--drop",
    type=click.Choice(list(DROP_RULES)),
    multiple=True,
    metavar="RULE",
    help=f"Leave out the rows that break this rule, instead of stopping: {', '.join(DROP_RULES)}. May be repeated.",
)
table_output = click.option(
    "-o",
    "--output",
    type=PATH,
    default="-",
    metavar="FILE",
    help="Write the table here (.csv, .tsv, .csv.gz, .parquet, .arrow). By default it is printed as CSV.",
)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _parse_times(texts: Iterable[str]) -> list[float]:
    """The numbers in texts such as "6,8,10", in rising order. Anything else is a ValueError."""
    return sorted({_finite(float(part)) for text in texts for part in text.split(",")})


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a finite number.")
    return value


def _times(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[float] | None:
    try:
        return _parse_times(texts) or None
    except ValueError:
        raise click.BadParameter(f"{' '.join(texts)!r} is not a list of numbers such as 6,8,10.5.") from None


_TIMES: dict[str, Any] = {"multiple": True, "callback": _times, "metavar": "TIMES"}
horizons_or_window = together(
    click.option("--horizons", **_TIMES, help="Times since the origin to predict to, such as 6,8,10."),
    click.option("--window", **_TIMES, help="Times since the landmark to predict to, in place of --horizons."),
)


def check_horizons_or_window(horizons: list[float] | None, window: list[float] | None) -> None:
    if (horizons is None) == (window is None):
        raise click.UsageError("Give either --horizons (times since the origin) or --window (since the landmark).")


def as_landmarks(texts: tuple[str, ...]) -> list[float] | str:
    """Times, or else the one name that stands for each subject's own."""
    try:
        return _parse_times(texts)
    except ValueError:
        if len(texts) > 1:
            raise click.BadParameter("Give times, or one column's name.", param_hint="--landmark") from None
        return texts[0]


def load_for_use(path: str) -> Fit:
    """A saved fit whose estimates are about to be relied on."""
    fit = load(path)
    if not fit.converged:
        warn(f"The fit in {path} did not converge. {fit.message}", ConvergenceWarning)
    return fit
