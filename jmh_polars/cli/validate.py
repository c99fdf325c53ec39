"""`jmh-polars validate`"""

import operator
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import click
import polars as pl
from click.core import ParameterSource

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, finish, in_our_terms, progress_setting, say, show
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.options import PATH
from jmh_polars.cli.outputs import check_outputs, write
from jmh_polars.errors import ModelError
from jmh_polars.files.write import STANDARD_OUTPUT
from jmh_polars.fit import Fit
from jmh_polars.loading import load
from jmh_polars.output.display import Summary, Table
from jmh_polars.output.numbers import MISSING, number
from jmh_polars.validation.cross.folds import cross_validate
from jmh_polars.validation.cross.horizons import Question, as_questions, score
from jmh_polars.validation.evaluate import METRICS

_EXAMPLES = """\b
Examples:
  jmh-polars validate bp.jmh new_visits.csv new_subjects.csv --landmark 5 --horizons 8,10
  jmh-polars validate bp.jmh visits.csv subjects.csv --landmark 3,5 --window 5 \\
      --folds 4 --repeats 10 --against constant.jmh -o scores.csv
"""
_NEED_FOLDS = ("repeats", "seed", "against", "threads")


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.saved_fit
@options.visits
@options.subjects
@click.option(
    "--landmark",
    required=True,
    multiple=True,
    metavar="TIMES",
    help="Times to predict from, such as 3,5; or with --window the name of a column, or last_visit.",
)
@options.horizons_or_window
@click.option("--folds", type=click.IntRange(2), metavar="K", help="Cross-validate the model in this many folds.")
@click.option("--repeats", type=click.IntRange(1), default=1, show_default=True, metavar="N", help="Random splits.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, metavar="N", help="For the splits.")
@click.option(
    "--against", type=PATH, multiple=True, metavar="FIT", help="Another model for the same folds. May be repeated."
)
@options.threads
@click.option("--weights", metavar="COLUMN", help="Each subject's weight. By default the fit's column; '' for none.")
@click.option("--cluster", metavar="COLUMN", help="Each subject's cluster. By default the fit's column; '' for none.")
@options.drop
@options.table_output
@reading_options
def validate(
    saved: str,
    visits: str,
    subjects: str | None,
    landmark: tuple[str, ...],
    horizons: list[float] | None,
    window: list[float] | None,
    folds: int | None,
    repeats: int,
    seed: int,
    against: tuple[str, ...],
    threads: int | None,
    weights: str | None,
    cluster: str | None,
    drop: tuple[str, ...],
    output: str,
    **flags: Any,
) -> None:
    """Score predictions: AUC, Brier score, C-index and MAPE4.

    FIT is a file from `fit --save`. Without --folds it is scored as it stands, which is right for new data and too kind
    on the data that it was fitted to. With --folds its model is fitted again without each fold in turn, and the exit
    code is 3 if any of those fits fails or does not converge.
    """
    at = options.as_landmarks(landmark)
    questions = _questions(at, horizons, window)
    for name in _NEED_FOLDS:
        if folds is None and click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} is for cross-validation. Add --folds, such as --folds 4.")
    check_outputs([saved, visits, subjects, *against], tables={"--output": output})
    fits = _by_name([saved, *against]) if folds else {Path(saved).stem: options.load_for_use(saved)}
    name, fit = next(iter(fits.items()))
    lag = _common_lag(fits)
    weights = fit.fitted.weights if weights is None else weights or None
    cluster = fit.fitted.cluster if cluster is None else cluster or None
    columns = reduce(operator.or_, (Columns.of(one, weights, cluster) for one in fits.values()))
    tables = read_tables(visits, subjects, columns.with_landmark(at), flags)

    asked: dict[str, Any] = {"weights": weights, "cluster": cluster}
    asked["drop"] = sorted({*drop, *(rule for one in fits.values() for rule in one.fitted.drop)})
    say("Cross-validating" if folds else "Scoring")
    if folds:
        control = replace(fit.fitted.control, threads=threads, progress=progress_setting())
        models = {name: one.model for name, one in fits.items()}
        asked |= {"landmark": at, "horizons": horizons, "window": window, "exclude_last": lag}
        scores = cross_validate(models, *tables, folds=folds, repeats=repeats, seed=seed, control=control, **asked)
    else:
        scores = pl.concat(score(fit, *tables, question, **asked) for question in questions)
    write(scores, output)
    if output != STANDARD_OUTPUT:
        show(
            _summary(scores, f"Means over {folds * repeats} folds") if folds else _summary(scores, f"Scores of {name}")
        )
    finish(not folds or all_folds_converged(scores))


def all_folds_converged(scores: pl.DataFrame) -> bool:
    return not scores["status"].is_in(["failed", "not_converged", "boundary"]).any()


def _common_lag(fits: dict[str, Fit]) -> float | None:
    lags = {name: fit.fitted.encoding.exclude_last for name, fit in fits.items()}
    if len(set(lags.values())) > 1:
        found = ", ".join(f"{name} has {lag or 0:g}" for name, lag in lags.items())
        advice = f"The fits differ in --exclude-last ({found}). Validate each alone, with the same --seed."
        raise click.BadParameter(advice, param_hint="--against")
    return next(iter(lags.values()))


def _questions(at: list[float] | str, horizons: list[float] | None, window: list[float] | None) -> list[Question]:
    try:
        return as_questions(at, horizons, window)
    except ModelError as error:
        raise click.UsageError(in_our_terms(str(error))) from None


def _by_name(paths: list[str]) -> dict[str, Fit]:
    fits = {Path(path).stem: load(path) for path in paths}
    if len(fits) < len(paths):
        raise click.BadParameter(
            "Models are named after their files, so the names must differ.", param_hint="--against"
        )
    return fits


def _summary(scores: pl.DataFrame, title: str) -> Summary:
    """A table for each landmark and cause, with a row for each horizon and model."""
    models = ["model"] if "model" in scores else []
    timed = scores.filter(pl.col("metric").is_in(METRICS)).sort("landmark", "horizon", maintain_order=True)
    tables = []
    for (landmark, cause), part in timed.group_by("landmark", "cause", maintain_order=True):
        rows = [
            (", ".join([f"{horizon:g}", *model]), *(_mean(cell.filter(metric=name)["value"]) for name in METRICS))
            for (horizon, *model), cell in part.group_by("horizon", *models, maintain_order=True)
        ]
        since, time = ("each subject's landmark", "window") if landmark is None else (f"time {landmark:g}", "horizon")
        header = (", ".join([time, *models]), "AUC", "Brier", "C-index", "MAPE4")
        tables.append(Table("scores", f"Cause {cause}, from {since}", header, tuple(rows)))
    return Summary(title, (), (), tuple(tables), ())


def _mean(values: pl.Series) -> str:
    """A mean that leaves out some folds says so."""
    known = values.drop_nulls()
    if known.is_empty():
        return MISSING
    return number(known.to_numpy().mean()) + (f" ({len(known)} of {len(values)})" if values.has_nulls() else "")
