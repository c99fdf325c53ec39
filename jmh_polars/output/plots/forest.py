"""Hazard ratios as a forest plot."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import is_term_of
from jmh_polars.inference.tables import ratios
from jmh_polars.output import numbers
from jmh_polars.output.labels import with_terms
from jmh_polars.output.plots.canvas import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    Canvas,
    Labels,
    Plottable,
    fit_caution,
    fitted_of,
    wrapped,
)
from jmh_polars.output.summary import ratio_cells, short_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

MOST_ROWS = 150
_WIDEST = 100.0  # the axis ends at this ratio and its inverse, so that one wild interval does not crush the rest


def hazard_ratios(
    fit: Plottable,
    *,
    terms: str | Iterable[str] | None = None,
    per_sd: bool | None = None,
    residual: bool = False,
    level: float = 0.95,
    biomarker: str | None = None,
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """A forest plot of `fit.hazard_ratios`, cause by cause.

    terms: those to show, as that table names them. By default, all.
    per_sd: by default, true where the association has random effects.
    biomarker: show only the association of this one. By default those of all are shown, beside the covariates.
    """
    fitted = fitted_of(fit)
    table = ratios.hazard_ratios(fitted, ratios.has_sd(fitted) if per_sd is None else per_sd, residual, level)
    if biomarker is not None:
        spec, table = fitted.encoding.spec, table.filter(submodel="association")
        m = spec.place_of(biomarker)
        table = table.filter(pl.col("term").is_in([term for term in table["term"] if is_term_of(spec, m, term)]))
    return draw_forest(fitted, _chosen(table, terms), level, labels, figure)


def _chosen(table: pl.DataFrame, terms: str | Iterable[str] | None) -> pl.DataFrame:
    known = table["term"].unique(maintain_order=True).to_list()
    wanted = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if unknown := [term for term in wanted if term not in known]:
        raise ModelError(f"There is no hazard ratio for {unknown[0]!r}. The terms are {', '.join(known[:30])}.")
    table = table.filter(pl.col("term").is_in(wanted))
    if table.is_empty():
        raise ModelError("There is no hazard ratio to plot. Give the hazard a covariate or an association.")
    if len(table) > MOST_ROWS:
        raise ModelError(f"{len(table)} hazard ratios do not fit one figure. Choose up to {MOST_ROWS} with terms=.")
    return table


def draw_forest(
    fitted: Fitted, table: pl.DataFrame, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    groups = table.partition_by("cause", maintain_order=True)
    canvas = Canvas(1, figure, with_terms(fitted, labels), width=8.4, height=0.6 + 0.29 * (len(table) + len(groups)))
    (panel,), reach, short = canvas.panels, _reach(table), short_names(fitted.encoding.spec)
    names: list[str] = []
    figures, headings = [], []
    for group in groups:
        headings.append(len(names))
        names.append(canvas.cause(group["cause"][0]))
        figures.append("")
        for row in group.iter_rows(named=True):
            _draw_ratio(panel, len(names), row, reach)
            names.append(canvas.name(row["term"], shortened(row["term"], short)) + " (per SD)" * (row["scale"] == "sd"))
            ratio, limits = ratio_cells(row)
            figures.append(ratio if limits == numbers.MISSING else f"{ratio} ({limits})")
    panel.set_yticks(range(len(names)), [wrapped(name, 44, 2) for name in names], **LITERAL)
    for place in headings:
        panel.get_yticklabels()[place].set_fontweight("bold")
    right = panel.secondary_yaxis("right")
    right.set_yticks(range(len(names)), figures, size=9, **LITERAL)
    for side, axes in (("left", panel), ("right", right)):
        axes.spines[side].set_visible(False)
        axes.tick_params(axis="y", length=0)
    panel.set_ylim(len(names) - 0.4, -0.6)
    _ratio_axis(panel, reach)
    canvas.label(panel, "", "Cause-specific hazard ratio", "")
    bars = "The fit has no standard errors" if fitted.solution.se == "none" else f"Bars are {100 * level:g}% intervals"
    units = "Per unit unless marked." if "sd" in table["scale"] else "Per unit."
    whose = "biomarkers'" if fitted.solution.layout.biomarkers > 1 else "biomarker's"
    squares = f" Squares are the {whose} terms." if "association" in table["submodel"] else ""
    return canvas.finish(f"{fit_caution(fitted)}{units} {bars}.{squares}")


def shortened(term: str, short: dict[str, str]) -> str:
    for long, name in short.items():
        term = term.replace(long, name)
    return term


def _reach(table: pl.DataFrame) -> tuple[float, float]:
    values = table.select("hazard_ratio", "conf_low", "conf_high").to_numpy()
    logs = np.log(np.clip(np.append(values[~np.isnan(values)], 1), 1 / _WIDEST, _WIDEST))
    margin = 0.06 * np.ptp(logs) or 0.1
    return float(np.exp(logs.min() - margin)), float(np.exp(logs.max() + margin))


def _draw_ratio(panel: "Axes", place: int, row: dict[str, Any], reach: tuple[float, float]) -> None:
    """An arrowhead marks whatever runs off the axis."""
    colour, marker = (ORANGE, "s") if row["submodel"] == "association" else (BLUE, "o")
    values = [row[name] for name in ("conf_low", "hazard_ratio", "conf_high") if row[name] is not None]
    if len(values) == 3:
        panel.hlines(place, *np.clip(values[::2], *reach), color=colour, linewidth=1.6)
    if row["hazard_ratio"] is not None and reach[0] <= row["hazard_ratio"] <= reach[1]:
        panel.plot(row["hazard_ratio"], place, marker, color=colour, markersize=5.5)
    for end, arrow, beyond in zip(
        reach, "<>", (min(values, default=1) < reach[0], max(values, default=1) > reach[1]), strict=True
    ):
        if beyond:
            panel.plot(end, place, arrow, color=colour, clip_on=False)


def _ratio_axis(panel: "Axes", reach: tuple[float, float]) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    span = reach[1] / reach[0]
    panel.set_xscale("log")
    panel.set_xlim(*reach)
    panel.minorticks_off()
    panel.xaxis.set_major_locator(
        MaxNLocator(5, steps=[1, 2, 5, 10]) if span < 8 else LogLocator(subs=(1, 2, 5) if span < 200 else (1,))
    )
    panel.xaxis.set_major_formatter(lambda value, _: f"{value:.10g}")
    panel.axvline(1, color=GREY, linewidth=1, zorder=1)
    panel.grid(False, axis="y")
