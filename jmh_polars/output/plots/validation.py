"""Plots of how well predictions did."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, ModelError
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.plots.canvas import GREY, Canvas, Labels, as_percent, style
from jmh_polars.output.scores import METRICS, ByModel, Scores, read_by_model, read_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_NUMBERS = ("landmark", "horizon", "predicted", "observed", "conf_low", "conf_high")


def calibration(table: ByModel, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """Observed against predicted risk, from the table of `jmh.calibration` or a dict of them by model.

    There is a panel for each landmark, horizon and cause.
    """
    groups = read_by_model(table, "table", dict.fromkeys(_NUMBERS, pl.Float64) | {"cause": pl.String}, {})
    unknown, groups = groups["observed"].null_count(), groups.drop_nulls("observed")
    if groups.is_empty():
        raise DataError("No group has an observed risk, as follow-up ends before the horizon. Choose an earlier one.")
    models = groups["model"].unique(maintain_order=True).to_list()
    cells = groups.partition_by("landmark", "horizon", "cause", maintain_order=True, as_dict=True)
    canvas, entries = Canvas(len(cells), figure, labels, columns=_columns(groups), height=3.3), {}
    for panel, ((landmark, horizon, cause), cell) in zip(canvas.panels, cells.items(), strict=True):
        for (model,), own in cell.sort("predicted").partition_by("model", as_dict=True).items():
            columns = (own[name].to_numpy() for name in _NUMBERS[2:])
            entries[model] = _series(panel, *columns, look=style(models.index(model)))
        top = 1.05 * np.nanmax(cell.select(_NUMBERS[2:]).to_numpy()) or 1
        panel.plot([0, top], [0, top], color=GREY, linewidth=1, zorder=1)
        panel.set(xlim=(0, top), ylim=(0, top))
        for axis in (panel.xaxis, panel.yaxis):
            as_percent(axis)
        panel.locator_params(nbins=5)
        span = f"within {horizon:g} of the landmark" if landmark is None else f"from {landmark:g} to {horizon:g}"
        canvas.label(panel, f"{canvas.cause(cause)}, {span}", "Predicted risk", "Observed risk")
    if len(models) > 1:
        canvas.legend([(entries[model], canvas.name(model)) for model in models])
    lost = f" Left out for want of follow-up: {counted(unknown, 'group')}." if unknown else ""
    return canvas.finish(f"Groups of rising risk, with intervals. Well calibrated risks lie on the grey line.{lost}")


def metrics(
    scores: ByModel,
    *,
    metrics: str | Iterable[str] | None = None,
    level: float = 0.95,
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """Scores by horizon, from the table of `evaluate` or `cross_validate`, or a dict of them by model.

    There is a panel for each metric and cause; `metrics` chooses among those in the table.
    """
    return draw_metrics(read_scores(scores, "scores"), metrics, level, labels, figure)


def draw_metrics(
    scores: Scores, chosen: str | Iterable[str] | None, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    means, reach = scores.means(), normal_quantile(level) * pl.col("std_error")
    if not scores.cross_validated:
        means = means.with_columns(low=pl.col("value") - reach, high=pl.col("value") + reach)
    present = [metric for metric in METRICS if metric in means["metric"]]
    wanted = present if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    if not wanted or not set(wanted) <= set(present):
        raise ModelError(f"metrics= must choose among {', '.join(present)}, not {wanted!r}.")
    causes, landmarks = means["cause"].unique(maintain_order=True), means["landmark"].unique().sort().to_list()
    cells = [(metric, cause) for metric in wanted for cause in causes]
    canvas, entries = Canvas(len(cells), figure, labels, columns=_columns(means), height=2.3), {}
    for panel, (metric, cause) in zip(canvas.panels, cells, strict=True):
        cell = means.filter(metric=metric, cause=cause)
        x = "landmark" if cell["horizon"].has_nulls() else "horizon"
        for (model, landmark), handle in _draw_cell(panel, cell, x, scores.models, landmarks).items():
            several = len(landmarks) > 1 and landmark is not None
            entries[canvas.name(model) + (f", from {landmark:g}" if several else "")] = handle
        name, better = METRICS[metric]
        title = "Time after each landmark" if landmarks == [None] else x.capitalize()
        direction = "Higher is better" if better > 0 else "Lower is better"
        canvas.label(panel, f"{name}: {canvas.cause(cause)}", title, direction)
    if len(entries) > 1:
        canvas.legend([(handle, name) for name, handle in entries.items()])
    note = f"From the landmark {landmarks[0]:g}. " if len(landmarks) == 1 and landmarks[0] is not None else ""
    if scores.cross_validated:
        note += "Means over the folds. Bars span the folds' values, and are not confidence intervals."
    else:
        note += f"Bars are {100 * level:g}% intervals, where a metric has a standard error."
    return canvas.finish(f"{note} {left_out(scores)}")


def left_out(scores: Scores) -> str:
    reason = "a fit failed or did not converge, or a model had no value"
    return f"Left out for all models: {counted(scores.left_out, 'score')} where {reason}." if scores.left_out else ""


def _draw_cell(panel: "Axes", cell: pl.DataFrame, x: str, models: list[str], landmarks: list[Any]) -> dict[Any, Any]:
    """A series for each model and landmark, set a little apart so that their bars do not hide each other."""
    places, handles = cell[x].unique().sort().to_numpy(), {}
    gap = np.diff(places).min() if len(places) > 1 else 1.0
    for (model, landmark), own in (
        cell.sort(x, maintain_order=True).partition_by("model", "landmark", as_dict=True).items()
    ):
        number = models.index(model)
        look = style(landmarks.index(landmark) if len(landmarks) > 1 else number) | {"color": style(number)["color"]}
        shift = gap * 0.25 / len(models) * (number - (len(models) - 1) / 2)
        columns = (own[name].to_numpy() for name in ("value", "low", "high"))
        handles[model, landmark] = _series(panel, own[x].to_numpy() + shift, *columns, look=look)
    if 0 < len(places) <= 8:
        panel.set_xticks(places, [f"{place:g}" for place in places])
        panel.set_xlim(places[0] - gap / 2, places[-1] + gap / 2)
    return handles


def _series(panel: "Axes", *columns: Any, look: dict[str, Any]) -> Any:
    x, y, low, high = columns
    panel.vlines(x, low, high, color=look["color"], linewidth=1, alpha=0.6)
    return panel.plot(x, y, markersize=4.5, linewidth=1.3, **look)[0]


def _columns(table: pl.DataFrame) -> int:
    """A column for each cause, where that fits."""
    causes = table["cause"].n_unique()
    return 3 if causes % 3 == 0 else 2
