"""One subject's history, forecast and risks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.cohort.ids import ABSENT, distinct_ids, locate
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import InputTable, TableLike, first_with, reading
from jmh_polars.inference.biomarker import chosen
from jmh_polars.output.plots.canvas import (
    BLUE,
    GREY,
    Canvas,
    Labels,
    Plottable,
    as_percent,
    fit_caution,
    fitted_of,
    ink,
    style,
)
from jmh_polars.prediction.landmarks import LAST_VISIT, Drop, Landmark, read_at_landmark, read_subjects, selection_of
from jmh_polars.prediction.unknown import follow_up_begins
from jmh_polars.validation.scored_tables import finite_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_STEPS = 80
_HATCHES = ("", "//", "..", "xx")
_MOST_BANDS = 3  # more would hide each other


def patient(
    fit: Plottable,
    visits: TableLike | None,
    subjects: TableLike | None = None,
    *,
    id: Any = None,
    landmark: Landmark = LAST_VISIT,
    horizon: float,
    level: float = 0.95,
    biomarker: str | None = None,
    drop: Drop = (),
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """One subject's measurements with the band of `forecast`, and the risks of `predict` up to the horizon.

    With `transitions=`, the chances of the states are stacked.
    `id` may be left out if the tables hold one subject. Visits after the landmark are drawn hollow, and are not used.
    If the last visit came before the fit's follow-up began, the default landmark is that beginning.
    One `biomarker` of several is drawn, but its band and the risks are given the readings of all.
    """
    fitted, end = fitted_of(fit), finite_time("horizon", horizon)
    spec = fitted.encoding.spec
    m = chosen(spec, biomarker)
    opened = open_tables(selection_of(fitted, landmark), visits, subjects)
    tables = _rows_of(opened[0], spec.id, id), _rows_of(opened[1], spec.id, id)
    if all(table is None or table.is_empty() for table in tables):
        raise DataError(f"There is no subject with {spec.id} = {id!r} in the tables. Check the id and its type.")
    known, (start,) = read_at_landmark(fitted, *tables, landmark, drop)
    if spec.hazard and landmark == LAST_VISIT and known.until is None:
        start = max(start, follow_up_begins(fitted))
    if not end > start:
        raise ModelError(f"horizon is a time since the origin, so it must come after the landmark, {start:g}.")
    seen = read_subjects(fitted, *tables, end, drop, False).of_biomarker(m)
    times = np.union1d(np.linspace(known.time.min(initial=start), end, _STEPS), start)
    try:
        band = fit.forecast(*tables, landmark=float(start), times=times, level=level, drop=drop)
    except DataError:  # a mean in log(time) has no value at zero; any other error comes again
        times = times[1:]
        band = fit.forecast(*tables, landmark=float(start), times=times, level=level, drop=drop)
    known, several = known.of_biomarker(m), len(spec.biomarkers) > 1
    band = band.filter(biomarker=spec.responses[m]) if several else band

    canvas = Canvas(2 if spec.hazard else 1, figure, labels, height=3.3)
    panel, time, used = canvas.panels[0], canvas.name(spec.time), len(known.y)
    area = panel.fill_between(times, band["low"], band["high"], color=BLUE, alpha=0.18, linewidth=0)
    (mean,) = panel.plot(times, band["mean"], color=BLUE)
    entries = [(panel.plot(known.time, known.y, "o", color=ink(), markersize=5)[0], "Measured")] if used else []
    if len(seen.y) > used:
        (later,) = panel.plot(seen.time[used:], seen.y[used:], "o", color=ink(), markersize=5, fillstyle="none")
        entries.append((later, "Later, not used"))
    panel.axvline(start, color=GREY, linestyle=":")
    canvas.label(panel, "History and forecast", time, canvas.name(spec.responses[m]))
    canvas.legend([*entries, (mean, "Own mean"), (area, f"{100 * level:g}% of measurements")])
    given = "the readings of all biomarkers" if several else "the visits"
    events = f", and {'the events' if spec.course else 'no event'} by then" * bool(spec.hazard)
    note = f"Given {given} up to {time} = {start:g}{events}."
    if spec.hazard:
        intervals = fitted.solution.se != "none" and len(fitted.encoding.causes) <= _MOST_BANDS
        intervals = intervals and not spec.course.transitions
        horizons = np.linspace(start, end, _STEPS)
        risk = fit.predict(
            *tables, landmark=float(start), horizons=horizons, intervals=intervals, level=level, drop=drop
        )
        (_draw_states if spec.course.transitions else _draw_risks)(canvas, risk, time)
        note += f" Risks have {100 * level:g}% intervals." * intervals
    return canvas.finish(fit_caution(fitted) + note)


def _draw_risks(canvas: Canvas, risk: pl.DataFrame, time: str) -> None:
    panel, entries = canvas.panels[1], []
    for k, own in enumerate(risk.partition_by("cause", maintain_order=True)):
        look = style(k, markers=False)
        (line,) = panel.step(own["horizon"], own["risk"], where="post", **look)
        if "conf_low" in own.columns:
            limits = own["conf_low"].to_numpy(), own["conf_high"].to_numpy()
            panel.fill_between(own["horizon"], *limits, step="post", color=look["color"], alpha=0.18, linewidth=0)
        repeats = "expected" in own.columns and own["expected"][-1] > own["risk"][-1] * (1 + 1e-6)
        count = f", {own['expected'][-1]:.2g} expected" if repeats else ""
        entries.append((line, f"{canvas.cause(own['cause'][0])}: {100 * own['risk'][-1]:.3g}%{count}"))
    panel.set_ylim(bottom=0)
    as_percent(panel.yaxis)
    canvas.label(panel, "Risk", time, "Cumulative incidence")
    canvas.legend(entries, panel)


def _draw_states(canvas: Canvas, chances: pl.DataFrame, time: str) -> None:
    """Stacked, with the first state on top."""
    panel, entries, top = canvas.panels[1], [], np.ones(chances["horizon"].n_unique())
    for k, own in enumerate(chances.partition_by("state", maintain_order=True)):
        bottom, hatch = top - own["probability"].to_numpy(), _HATCHES[k % len(_HATCHES)]
        area = panel.fill_between(
            own["horizon"], bottom, top, step="post", facecolor=style(k)["color"], alpha=0.6, hatch=hatch
        )
        entries.append((area, f"{canvas.name(own['state'][0])}: {100 * own['probability'][-1]:.3g}%"))
        top = bottom
    panel.set_ylim(0, 1)
    as_percent(panel.yaxis)
    canvas.label(panel, "States", time, "Chance of being in each")
    canvas.legend(entries, panel)


def _rows_of(table: InputTable | None, column: str, id: Any) -> pl.DataFrame | None:
    """Ids meet as they do in a fit, so 7 finds "7"."""
    if table is None:
        return None
    title = table.title
    ids = distinct_ids(first_with(column, "the id", [table]).load([column])[column])
    if id is None and len(ids) > 1:
        raise ModelError(f"{title} holds {len(ids):,} subjects. Choose one with id=.")
    if id is not None:
        ids = ids.filter(locate(ids, pl.Series([id])) != ABSENT)
    with reading(title):
        return table.frame.lazy().filter(pl.nth(table.names.index(column)).is_in(ids.implode())).collect()
