"""Figures of the tables for a paper. Each takes its table, or some of its rows, and fits nothing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.output import numbers
from jmh_polars.output.plots.canvas import BLUE, GREY, LITERAL, Canvas, Labels, as_percent, ink, style, wrapped
from jmh_polars.output.plots.forest import MOST_ROWS, _draw_ratio, _ratio_axis, _reach

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_RATIO = ("cause", "hazard_ratio", "conf_low", "conf_high", "held_fixed", "shape", "converged")

Line = tuple[str, str, dict[str, Any] | None]  # of a forest: the words on the left and right, and its ratio if any


def dose_response(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """The curves of `jmh.dose_response`, a panel for each cause. The label of "sd" names the axis."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    causes = _by_time(_by_cause(table, "dose_response", [*_RATIO, "sd", "reference", "p_nonlinear"]))
    canvas = Canvas(len(causes), figure, labels)
    for panel, rows in zip(canvas.panels, causes, strict=True):
        sd, ratio, low, high = rows.sort("sd").select("sd", "hazard_ratio", "conf_low", "conf_high").to_numpy().T
        panel.fill_between(sd, low, high, color=BLUE, alpha=0.18, linewidth=0)
        panel.plot(sd, ratio, color=BLUE, marker="o" * (len(sd) < 10))
        panel.plot(rows["reference"][0], 1, "o", color=GREY, markerfacecolor=panel.get_facecolor())
        panel.axhline(1, color=GREY, linewidth=1, zorder=1)
        bottom, top = _reach(rows)
        panel.set(yscale="log", ylim=(bottom, top))
        panel.minorticks_off()
        wide = LogLocator(subs=(1, 2, 5) if top < 200 * bottom else (1,))
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]) if top < 6 * bottom else wide)
        panel.yaxis.set_major_formatter(lambda value, _: f"{value:.10g}")
        title = f"{_case(canvas, rows)} (nonlinearity: {_p(rows['p_nonlinear'][0])})"
        canvas.label(panel, title, canvas.name("sd", "Within-subject SD"), "Cause-specific hazard ratio")
    return _finish(
        canvas, table, f"The circle is the reference, and bands are pointwise intervals. {_assumed(table, canvas)}"
    )


def subgroups(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """A forest plot of `jmh.subgroups`. A subgroup's key in `labels` is such as "sex=1"."""
    causes = _by_time(_by_cause(table, "subgroups", [*_RATIO, "by", "subgroup", "sd_ratio", "p_interaction"]))
    canvas = _forest_canvas(causes, "by", figure, labels)
    lines: list[Line] = []
    for rows in (part for cause in causes for part in cause.partition_by("by", maintain_order=True)):
        heading = f"{_case(canvas, rows)}, by {canvas.name(rows['by'][0])}"
        lines.append((heading, f"interaction: {_p(rows['p_interaction'][0])}", None))
        lines += [
            (canvas.name(f"{row['by']}={row['subgroup']}", row["subgroup"]) + _events(row), _cell(row), row)
            for row in rows.iter_rows(named=True)
        ]
    _draw(canvas, table, lines, f"Hazard ratio for an SD {table['sd_ratio'][0]:g} times as large")
    return _finish(canvas, table, f"Bars are intervals, and counts are events / subjects. {_assumed(table, canvas)}")


def two_stage(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """The hazard ratios of `jmh.two_stage` across the groups, a panel for each cause. Or of `variability_quartiles`."""
    causes = _by_cause(table, "two_stage", [*_RATIO, "group"])
    canvas, entries = Canvas(len(causes), figure, labels), {}
    keys = [name for name in ("measure", "time") if name in table.columns]
    series = table.select(keys).unique(maintain_order=True).to_dicts() if keys else [{}]
    for panel, rows in zip(canvas.panels, causes, strict=True):
        for j, key in enumerate(series):
            own = rows.filter(True, *(pl.col(name).eq_missing(value) for name, value in key.items()))
            group, ratio, low, high = own.select("group", "hazard_ratio", "conf_low", "conf_high").to_numpy().T
            x, look = group + 0.7 * ((j + 0.5) / len(series) - 0.5), style(j)
            look["linestyle"] = ""
            look |= {"color": ink()} if key.get("measure") == "joint model" else {}
            panel.vlines(x, low, high, color=look["color"], linewidth=1.3)
            name = (canvas.name(key.get("measure", "")) + _when(key.get("time"))).strip()
            (entries[name],) = panel.plot(x, ratio, markersize=4.5, **look)
        bottom, top = _reach(rows)
        panel.set(yscale="log", ylim=(bottom, top), xticks=rows["group"].unique().to_list())
        panel.minorticks_off()
        usual = np.outer(10.0 ** np.arange(-2, 3), [1, 1.5, 2, 3, 5, 7] if top < 12 * bottom else [1, 2, 5]).ravel()
        ticks = usual[(bottom <= usual) & (usual <= top)] if top > 2 * bottom else np.linspace(bottom, top, 6)[1:-1]
        panel.set_yticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.axhline(1, color=GREY, linewidth=1, zorder=1)
        panel.grid(False, axis="x")
        canvas.label(panel, canvas.cause(rows["cause"][0]), "Group of variability, lowest first", "Hazard ratio")
    if keys:
        canvas.legend([(handle, name) for name, handle in entries.items()])
    if "measure" not in keys:
        return _finish(
            canvas, table, f"Groups are of true variability, and bars are intervals. {_assumed(table, canvas)}"
        )
    return _finish(
        canvas,
        table,
        "Summaries of the readings up to the landmark are in Cox models with the mean reading. The joint model's "
        "groups are of true variability, with the log hazard linear in log SD. Bars are intervals."
        + " Only the joint model adjusts for the other biomarkers."
        * ("biomarker" in table.columns),
    )


def standardised_risks(table: pl.DataFrame, *, labels: Labels = None, figure: "FigureBase | None" = None) -> "Figure":
    """The risks of `jmh.standardised_risks` over time, a panel for each cause. The label of "time" names the axis."""
    needed = ["cause", "time", "percentile", "sd", "risk", "conf_low", "conf_high", "held_fixed", "shape", "converged"]
    causes = _by_cause(table, "standardised_risks", needed)
    canvas, entries = Canvas(len(causes), figure, labels), {}
    for panel, rows in zip(canvas.panels, causes, strict=True):
        curves = rows.sort("percentile", "time").partition_by("percentile", maintain_order=True)
        for j, curve in enumerate(curves):
            time, risk, low, high = curve.select("time", "risk", "conf_low", "conf_high").to_numpy().T
            look = style(j, markers=len(time) < 10)
            if len(time) > 1:
                panel.fill_between(time, low, high, color=look["color"], alpha=0.13, linewidth=0)
            else:
                panel.set(xticks=time, xlim=(time[0] - 1, time[0] + 1))
                time = time + (j + 0.5) / len(curves) - 0.5
                panel.vlines(time, low, high, color=look["color"])
            words = f"Percentile {curve['percentile'][0]:g} (SD {numbers.number(curve['sd'][0])})"
            (entries[words],) = panel.plot(time, risk, **look)
        panel.set_ylim(bottom=0)
        as_percent(panel.yaxis)
        canvas.label(
            panel, canvas.cause(rows["cause"][0]), canvas.name("time", "Time"), "Risk, averaged over the cohort"
        )
    canvas.legend([(handle, words) for words, handle in entries.items()])
    return _finish(
        canvas,
        table,
        f"Everyone's variability is set to the percentile. Intervals are pointwise. {_assumed(table, canvas)}",
    )


def _by_cause(table: pl.DataFrame, source: str, needed: Sequence[str]) -> list[pl.DataFrame]:
    if not isinstance(table, pl.DataFrame) or not set(needed) <= set(table.columns) or table.is_empty():
        raise ModelError(f"This plot takes rows of the table from jmh.{source}(...), with all of its columns.")
    if "biomarker" in table.columns and table["biomarker"].n_unique() > 1:
        choices = " or ".join(f"table.filter(biomarker={name!r})" for name in table["biomarker"].unique().sort())
        raise ModelError(f"This table has rows of several biomarkers, and a figure shows one. Give it {choices}.")
    return table.partition_by("cause", maintain_order=True)


def _by_time(causes: list[pl.DataFrame]) -> list[pl.DataFrame]:
    if "time" not in causes[0].columns:
        return causes
    return [part for rows in causes for part in rows.partition_by("time", maintain_order=True)]


def _case(canvas: Canvas, rows: pl.DataFrame) -> str:
    return canvas.cause(rows["cause"][0]) + _when(rows.row(0, named=True).get("time"))


def _when(time: float | None) -> str:
    return "" if time is None else f" at time {time:g}"


def _finish(canvas: Canvas, table: pl.DataFrame, note: str) -> "Figure":
    """A figure travels without the warnings."""
    about = f"Variability of {canvas.name(table['biomarker'][0])}. " if "biomarker" in table.columns else ""
    return canvas.finish("CAUTION: a fit did not converge. " * (not table["converged"].all()) + about + note)


def _assumed(table: pl.DataFrame, canvas: Canvas) -> str:
    held = " or, by cause, ".join(map(canvas.name, table["held_fixed"].unique(maintain_order=True)))
    return f"Shape: {table['shape'][0]}. Held fixed, with the covariates: {held}."


def _p(value: float | None) -> str:
    text = numbers.p_value(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _events(row: dict[str, Any]) -> str:
    return "" if None in (row.get("events"), row.get("subjects")) else f" ({row['events']:,} / {row['subjects']:,})"


def _cell(row: dict[str, Any]) -> str:
    return f"{numbers.number(row['hazard_ratio'])} ({numbers.interval(row['conf_low'], row['conf_high'])})"


def _forest_canvas(causes: list[pl.DataFrame], key: str, figure: "FigureBase | None", labels: Labels) -> Canvas:
    count = sum(len(rows) + rows[key].n_unique() for rows in causes)
    if count > MOST_ROWS:
        raise ModelError(f"{count} lines do not fit one figure. Filter the table to {MOST_ROWS} or fewer.")
    return Canvas(1, figure, labels, width=8.4, height=0.8 + 0.29 * count)


def _draw(canvas: Canvas, table: pl.DataFrame, lines: list[Line], axis: str) -> None:
    (panel,), reach = canvas.panels, _reach(table)
    panel.set_yticks(range(len(lines)), [wrapped(left, 44, 2) for left, _, _ in lines], **LITERAL)
    for place, (_, _, row) in enumerate(lines):
        if row is None:
            panel.get_yticklabels()[place].set_fontweight("bold")
        else:
            _draw_ratio(panel, place, row | {"submodel": "association"}, reach)
    right = panel.secondary_yaxis("right")
    right.set_yticks(range(len(lines)), [words for _, words, _ in lines], size=9, **LITERAL)
    for side, axes in (("left", panel), ("right", right)):
        axes.spines[side].set_visible(False)
        axes.tick_params(axis="y", length=0)
    panel.set_ylim(len(lines) - 0.4, -0.6)
    _ratio_axis(panel, reach)
    canvas.label(panel, "", axis, "")
