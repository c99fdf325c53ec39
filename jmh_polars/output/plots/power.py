"""Power by the size of the study."""

from typing import TYPE_CHECKING

import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.output.plots.canvas import GREY, Canvas, Labels, as_percent, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_DESIGN = {"n": "Subjects", "hazard_ratio": "Hazard ratio", "n_visits": "Visits planned"}
_WORDS = {"n": "{:,} subjects", "hazard_ratio": "hazard ratio {:.3g}", "n_visits": "{} visits"}


def power(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """The table of `power`, a panel a cause: against the cohort's size, or else against whatever varies."""
    needed = {"cause", "term", "power", "monte_carlo_error", *_DESIGN}
    if not (isinstance(table, pl.DataFrame) and needed <= set(table.columns) and len(table)):
        raise ModelError("plot.power() takes the table that jmh.power() returns.")
    parts = table.partition_by("cause", "term")
    canvas = Canvas(len(parts), figure, labels)
    for panel, rows in zip(canvas.panels, parts, strict=True):
        x = next((name for name in _DESIGN if rows[name].n_unique() > 1), "n")
        others, entries = [name for name in _DESIGN if name != x], []
        for j, line in enumerate(rows.sort(*others, x).partition_by(others)):
            at, value, error = line.select(x, "power", "monte_carlo_error").to_numpy().T
            drawn = panel.plot(at, value, **style(j))[0]
            panel.vlines(at, (value - 2 * error).clip(0), (value + 2 * error).clip(max=1), color=drawn.get_color())
            words = [_WORDS[name].format(line[name][0]) for name in others if line[name][0] is not None]
            entries.append((drawn, ", ".join(words)))
        panel.axhline(0.8, color=GREY, linewidth=1, zorder=1)
        panel.set_ylim(0, 1.03)
        as_percent(panel.yaxis)
        panel.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        panel.locator_params(axis="x", nbins=5, integer=x != "hazard_ratio")
        canvas.label(panel, f"{canvas.cause(rows['cause'][0])}: {canvas.name(rows['term'][0])}", _DESIGN[x], "Power")
        canvas.legend(entries, panel)
    return canvas.finish("From simulated cohorts. Bars reach two Monte Carlo errors, and the grey line is at 80%.")
