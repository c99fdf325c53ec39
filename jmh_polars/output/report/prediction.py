"""The third question: what a validation says of modelling variability."""

import polars as pl

from jmh_polars.cohort.notes import counted
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.labels import listed
from jmh_polars.output.plots.validation import left_out
from jmh_polars.output.report.study import Study
from jmh_polars.output.report.words import Answer
from jmh_polars.output.scores import CELL, METRICS, Scores

_HOW = "To ask, cross-validate this model beside one with constant variance, and give the result as the validation."
_TIED = 5e-5  # scores are shown to four decimals
_BETTER = pl.col("metric").replace_strict({name: metric.better for name, metric in METRICS.items()})


def does_it_help(study: Study, scores: Scores | None) -> Answer:
    if scores is None:
        return Answer("Not assessed: no validation was given.", blocks=(_HOW,))
    if scores.cross_validated:
        source = "Scores are means over folds of subjects that were held out of the fit."
    else:
        source = "These scores flatter a model unless they come from subjects that were held out of its fit."
    source, (first, *others) = f"{source} {left_out(scores)}".strip(), scores.models
    if not others:
        return Answer(
            "Not assessed: the validation has one model, so nothing to compare.",
            blocks=(source, _HOW, _alone(study, scores)),
        )
    pairs = {other: _differences(scores, first, other) for other in others}
    verdict = " ".join(_tally(first, other, table) for other, table in pairs.items())
    paragraphs = (
        *(_sizes(first, other, table) for other, table in pairs.items()),
        f"{source} The scores share their subjects, so the count is not a test, and a small difference may be chance.",
        "This page knows the models by name only. The comparison speaks of variability only if that is all in which "
        "they differ.",
    )
    tables = tuple(_paired(study, first, other, table, scores.cross_validated) for other, table in pairs.items())
    return Answer(f"{verdict} This is a description, not a test.", blocks=(*paragraphs, *tables))


def _differences(scores: Scores, first: str, other: str) -> pl.DataFrame:
    """A row for each landmark, horizon, cause and metric. `gain` is positive where the first model is the better."""
    one, two = (scores.table.filter(model=name) for name in (first, other))
    paired = one.join(two, on=[*CELL, "repeat", "fold"], nulls_equal=True, maintain_order="left")
    difference = pl.col("value") - pl.col("value_right")
    return (
        paired.with_columns(difference=difference, gain=difference * _BETTER)
        .group_by(CELL, maintain_order=True)
        .agg(pl.mean("value", "value_right", "difference", "gain"), won=(pl.col("gain") > 0).sum(), folds=pl.len())
    )


def _tally(first: str, other: str, table: pl.DataFrame) -> str:
    better, worse = int((table["gain"] > _TIED).sum()), int((table["gain"] < -_TIED).sum())
    tied = len(table) - better - worse
    rest = f"worse on {worse} and equal on {tied}" if tied else f"and worse on {worse}"
    tally = f"“{first}” is better than “{other}” on {better} of {counted(len(table), 'score')}, {rest}."
    auc = table.filter(metric="auc")["difference"].to_numpy()  # a count alone would make trifles look large
    return f"{tally} Its AUC differs by {auc.mean():+z.4f} on average." if len(auc) else tally


def _sizes(first: str, other: str, table: pl.DataFrame) -> str:
    parts = []
    for metric, (name, better) in METRICS.items():
        if values := table.filter(metric=metric)["difference"].to_list():
            span = " to ".join(dict.fromkeys(f"{value:+z.4f}" for value in (min(values), max(values))))
            parts.append(f"{name} {span} ({'higher' if better > 0 else 'lower'} is better)")
    return f"Differences, “{first}” minus “{other}”: {listed(parts)}."


def _paired(study: Study, first: str, other: str, table: pl.DataFrame, folds: bool) -> Table:
    header = ("", first, other, "Difference", "Folds better")
    rows = [
        (
            _cell_name(study, row),
            f"{row['value']:.4f}",
            f"{row['value_right']:.4f}",
            f"{row['difference']:+z.4f}",
            f"{row['won']} of {row['folds']}",
        )
        for row in _in_order(table)
    ]
    width, note = len(header) - (not folds), f"The last column counts the folds in which “{first}” did better." * folds
    return Table("paired", f"“{first}” against “{other}”", header[:width], tuple(row[:width] for row in rows), note)


def _alone(study: Study, scores: Scores) -> Table:
    rows = tuple((_cell_name(study, row), numbers.number(row["value"])) for row in _in_order(scores.means()))
    return Table("scores", "Scores", ("", "Value"), rows)


def _in_order(table: pl.DataFrame) -> list[dict]:
    return table.sort(pl.col("metric").cast(pl.Enum(list(METRICS))), "cause", "landmark", "horizon").to_dicts()


def _cell_name(study: Study, row: dict) -> str:
    return f"{METRICS[row['metric']].name}, {study.names.heading(row['cause'])}, {study.span(row)}"
