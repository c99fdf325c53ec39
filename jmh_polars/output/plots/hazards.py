"""Hazard ratios that change in time, and baselines laid over each other."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.inference.tables import over_time
from jmh_polars.inference.tables.baseline import baseline_hazard
from jmh_polars.output.labels import with_terms
from jmh_polars.output.plots.canvas import BLUE, GREY, Canvas, Labels, Plottable, fit_caution, fitted_of, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


def hazard_ratios_over_time(
    fit: Plottable, *, level: float = 0.95, labels: Labels = None, figure: "FigureBase | None" = None
) -> "Figure":
    """The curves of `Fit.hazard_ratios_over_time`, a panel for each cause and term."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    fitted = fitted_of(fit)
    curves = over_time.hazard_ratios_over_time(fitted, None, level).partition_by("submodel", "cause", "term")
    canvas = Canvas(len(curves), figure, with_terms(fitted, labels))
    for panel, rows in zip(canvas.panels, curves, strict=True):
        time, ratio, low, high = rows.select("time", "hazard_ratio", "conf_low", "conf_high").to_numpy().T
        panel.fill_between(time, low, high, color=BLUE, alpha=0.18, linewidth=0)
        panel.plot(time, ratio, color=BLUE)
        panel.axhline(1, color=GREY, linewidth=1, zorder=1)
        panel.set_yscale("log")
        panel.minorticks_off()
        bottom, top = panel.get_ylim()
        wide = LogLocator(subs=(1, 2, 5) if top < 200 * bottom else (1,))
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]) if top < 6 * bottom else wide)
        panel.yaxis.set_major_formatter(lambda value, _: f"{value:.10g}")
        title = f"{canvas.cause(rows['cause'][0])}: {canvas.name(rows['term'][0])}"
        canvas.label(panel, title, canvas.name(fitted.encoding.spec.time), "Hazard ratio per unit")
    note = f"The model states the shape of each curve. Bands are pointwise {level:.0%} intervals."
    return canvas.finish(fit_caution(fitted) + note)


def baselines(*fits: Plottable, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """The cumulative baseline hazards of fits with the same terms, such as a smooth one and the unspecified one."""
    every = [fitted_of(fit) for fit in fits]
    tables = [baseline_hazard(fitted) for fitted in every]
    if len({(f.encoding.causes, f.encoding.strata, f.encoding.u_names, f.feature_names) for f in every}) != 1:
        raise ModelError(
            "Give baselines() fits with the same causes, strata and terms, that differ in baseline= alone."
        )
    keys = [name for name in ("cause", "stratum") if name in tables[0].columns]
    groups = tables[0].select(keys).unique(maintain_order=True).rows(named=True)
    canvas, entries = Canvas(len(groups), figure, labels), {}
    centre = max((fitted.solution.centre for fitted in every), key=lambda centre: np.abs(centre).sum())
    for panel, group in zip(canvas.panels, groups, strict=True):
        for j, (fitted, table) in enumerate(zip(every, tables, strict=True)):
            time, cumulative = _at(fitted, table.filter(**group), group["cause"], centre)
            drawn = "steps-post" if fitted.solution.layout.baselines.stepped else "default"
            entries[j] = panel.plot(time, cumulative, drawstyle=drawn, **style(j, markers=False))[0]
        title = ", ".join([canvas.cause(group["cause"]), *[group[key] for key in keys[1:]]])
        canvas.label(panel, title, canvas.name(every[0].encoding.spec.time), "Cumulative hazard")
    canvas.legend([(line, canvas.name(every[j].encoding.spec.baseline)) for j, line in entries.items()])
    where = "at the means of the hazard's terms" if centre.any() else "with the hazard's terms at zero"
    caution = next(filter(None, map(fit_caution, every)), "")
    return canvas.finish(f"{caution}For a subject {where}. A smooth baseline should follow the steps.")


def _at(fitted: Fitted, rows: pl.DataFrame, cause: str, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Since the first entry, at terms of `centre`."""
    shift = fitted.solution.parameters.hazard[fitted.encoding.causes.index(cause)] @ centre
    time, cumulative = rows.select("time", "cumulative_hazard").to_numpy().T
    first = fitted.notes.first_entry or 0.0
    if first > 0 and len(time):
        cumulative = cumulative - fitted.solution.layout.baselines.before(
            first, time[0], rows["hazard"][0], cumulative[0]
        )
    return np.append(first, time), np.append(0, cumulative * np.exp(shift))
