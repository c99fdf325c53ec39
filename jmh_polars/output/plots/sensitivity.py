"""The forest plot of the sensitivity analyses."""

from typing import TYPE_CHECKING

import polars as pl

from jmh_polars.output.plots.canvas import Labels
from jmh_polars.output.plots.publication import _RATIO, Line, _by_cause, _cell, _draw, _finish, _forest_canvas
from jmh_polars.publication.sensitivity import ANALYSES, MAIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


def sensitivity(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """A forest plot of `jmh.sensitivity`. An analysis's key in `labels` is its name, such as "curved_level"."""
    causes = _by_cause(table, "sensitivity", [*_RATIO, "analysis", "sd_ratio"])
    if timed := "time" in table.columns:
        causes = [rows for cause in causes for rows in cause.partition_by("time", maintain_order=True)]
    canvas = _forest_canvas(causes, "cause", figure, labels)
    lines: list[Line] = []
    for rows in causes:
        lines.append((canvas.cause(rows["cause"][0]) + (f", at {rows['time'][0]:g}" if timed else ""), "", None))
        for row in rows.iter_rows(named=True):
            name = canvas.name(row["analysis"], ANALYSES.get(row["analysis"], row["analysis"]))
            lines.append((name, "no sound fit" if row["hazard_ratio"] is None else _cell(row), row))
    _draw(canvas, table, lines, f"Hazard ratio for an SD {table['sd_ratio'][0]:g} times as large")
    shown = table.with_columns(pl.col("converged") | (pl.col("analysis") != MAIN))  # the others say so in their lines
    return _finish(canvas, shown, "Each line is a refit with one change, at the same level. Bars are intervals.")
