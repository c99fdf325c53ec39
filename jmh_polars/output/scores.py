"""Tables of validation, as `evaluate`, `cross_validate` and `calibration` give them, ready to be shown."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from jmh_polars.errors import DataError
from jmh_polars.files.frames import InputTable, TableLike, first_with
from jmh_polars.validation.evaluate import SCORES

ByModel = TableLike | Mapping[str, TableLike]


class ScoreKind(NamedTuple):
    name: str
    better: int  # 1 where higher is better, and -1 where lower is


METRICS = {
    "auc": ScoreKind("AUC", 1),
    "c_index": ScoreKind("C-index", 1),
    "c_index_star": ScoreKind("C-index*", 1),
    "brier": ScoreKind("Brier score", -1),
    "mape": ScoreKind("MAPE4", -1),
}
CELL = ("landmark", "horizon", "cause", "metric")
_FOLD = ("repeat", "fold")


def read_by_model(given: ByModel, title: str, needed: Mapping[str, Any], optional: Mapping[str, Any]) -> pl.DataFrame:
    """One table, or several by name, as one with a column `model`. Types are restored, as after a trip through CSV."""
    parts = []
    for name, part in given.items() if isinstance(given, Mapping) else [(None, given)]:
        table = InputTable(part, title, None)
        for column in needed:
            first_with(column, "which this needs", [table])
        types = {**needed, **optional, "model": pl.String}
        columns = table.load(column for column in types if column in table)
        try:
            frame = pl.DataFrame({column: values.cast(types[column]) for column, values in columns.items()})
        except pl.exceptions.PolarsError:
            raise DataError(f"{title} has text where numbers belong. Give the table as the library made it.") from None
        if name is not None or "model" not in table:
            frame = frame.with_columns(model=pl.lit("model" if name is None else str(name)))
        parts.append(frame.fill_nan(None))
    if not parts or any(part.is_empty() for part in parts):
        raise DataError(f"{title} has no rows. Check any filter on it.")
    return pl.concat(parts, how="diagonal")


class Scores(NamedTuple):
    table: pl.DataFrame  # model, CELL, repeat, fold, value and std_error, where every model has a value to be trusted
    models: list[str]
    cross_validated: bool
    left_out: int  # of a model's scores, for want of such a value

    def means(self) -> pl.DataFrame:
        """Over the folds, with their range; std_error is only that of a lone score."""
        value = pl.col("value")
        return self.table.group_by("model", *CELL, maintain_order=True).agg(
            value.mean(), low=value.min(), high=value.max(), std_error=pl.col("std_error").first()
        )


def read_scores(given: ByModel, title: str) -> Scores:
    """A fold that fails for one model is left out for all, so that their means are over the same subjects."""
    needed = {name: kind for name, kind in SCORES.items() if name != "std_error"}
    optional = dict.fromkeys(("std_error", "difference"), pl.Float64) | dict.fromkeys((*_FOLD, "status"), pl.String)
    table = read_by_model(given, title, needed, optional)
    if "difference" in table.columns:
        raise DataError(f"{title} is a table from compare_risks. Give that of evaluate or cross_validate.")
    if unknown := [metric for metric in table["metric"].unique() if metric not in METRICS]:
        raise DataError(f"{title} has the metric {unknown[0]!r}. The metrics are {', '.join(METRICS)}.")
    cross_validated, models = "fold" in table.columns, table["model"].unique(maintain_order=True).to_list()
    table = table.with_columns(pl.lit(None, kind).alias(name) for name, kind in optional.items() if name not in table)
    if table.select("model", *CELL, *_FOLD).is_duplicated().any():
        raise DataError(f"{title} holds a score twice. Give several models' tables as a dict, by name.")
    trusted = pl.col("value").is_not_null() & pl.col("status").fill_null("ok").is_in(["ok", "boundary"])
    kept = table.filter(trusted.sum().over(*CELL, *_FOLD) == len(models))
    if kept.is_empty():
        raise DataError(
            f"{title} has no score that all its models share. See its status and message, and its horizons."
        )
    return Scores(kept, models, cross_validated, table.n_unique([*CELL, *_FOLD]) - len(kept) // len(models))
