"""The most and the least variable fifths of a cohort, and what became of them.

Li et al. rank subjects by posteriors that know the outcome, and draw curves from time zero. Events then help to choose
the groups, and a subject must live long to collect the visits that mark them as steady. Here subjects are ranked at a
landmark, by what was known then, and followed from there.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import chosen
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.output import numbers
from jmh_polars.output.labels import Names
from jmh_polars.output.plots.bins import FEWEST
from jmh_polars.output.plots.canvas import GREY, Canvas, Labels, Plottable, as_percent, fit_caution, fitted_of, style
from jmh_polars.output.plots.draws import read_cohort, readings_of
from jmh_polars.prediction.landmarks import Drop, followed_to, just_after
from jmh_polars.prediction.mixture import Mixture
from jmh_polars.prediction.posterior import Posterior
from jmh_polars.validation.incidence import Incidence, Spells
from jmh_polars.validation.outcomes import spells_of
from jmh_polars.validation.scored_tables import finite_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_STEPS = 300  # times at which a curve is read
_MOST_LINES = 500
_NAMES = ("Least variable fifth", "Most variable fifth")


@dataclass(frozen=True)
class Fifths:
    biomarker: int
    cohort: Cohort  # with all its readings of that biomarker, and its follow-up
    landmark: float
    members: tuple[Ints, Ints]  # the bottom and the top fifth, as places in the cohort
    within_sd: tuple[float, float]  # the median in each


def form_fifths(
    fitted: Fitted,
    cohort: Cohort,
    visits: TableLike,
    subjects: TableLike | None,
    landmark: float | None,
    drop: Drop,
    m: int = 0,
) -> Fifths:
    """Among those with a reading of biomarker m by the landmark who are at risk just after it."""
    spec, cohort = fitted.encoding.spec, readings_of(fitted, cohort, m)
    of = f" of {spec.responses[m]!r}" * (len(spec.biomarkers) > 1)
    if m not in fitted.solution.layout.owner["v"]:
        raise ModelError(
            f"In this model subjects have no variability{of} of their own, so there are no fifths to form. "
            "Add a random effect to the variance, as in variance='~ 1 + (1 | id)'."
        )
    time = default_landmark(fitted, cohort) if landmark is None else finite_time("landmark", landmark)
    rules = drop_rules(drop) | set(fitted.drop)
    known = encode(fitted.encoding, visits, subjects, outcome=False, until=time, drop=rules, quiet=True)
    place = locate(known.ids, cohort.ids)
    read = np.diff(known.of_biomarker(m).offsets) > 0
    eligible = np.flatnonzero((place != ABSENT) & read & at_risk(fitted, cohort, time)[place])
    size = len(eligible) // 5
    if size < FEWEST:
        raise DataError(
            f"Only {len(eligible)} subjects have a {'reading' if of else 'visit'}{of} by time {time:g} and are still "
            f"at risk then, and fifths need {5 * FEWEST}. Choose another landmark=."
        )
    sd = _within_sd(fitted, known.take(eligible), time, m)
    # Ties are broken at random, since the order of ids may follow the outcome.
    order = np.lexsort((np.random.default_rng(0).random(len(sd)), sd))
    low, high = order[:size], order[-size:]
    members = np.sort(place[eligible[low]]), np.sort(place[eligible[high]])
    least, most = (float(np.median(sd[fifth])) * fitted.solution.residuals.variance**0.5 for fifth in (low, high))
    return Fifths(m, cohort, time, members, (least, most))


def default_landmark(fitted: Fitted, cohort: Cohort) -> float:
    """The median time of a visit. If too few can be ranked then: that of a visit under follow-up, or of an entry."""
    samples, counts = [cohort.time], np.diff(cohort.offsets)
    if (rows := cohort.follow_up) is not None:
        entry = np.maximum(rows.start[rows.offsets[:-1]], 0.0)
        samples += [cohort.time[cohort.time >= np.repeat(entry, counts)], entry]
    first_visit = np.where(counts > 0, np.append(cohort.time, np.inf)[cohort.offsets[:-1]], np.inf)
    times = [_round_median(sample) for sample in samples if len(sample)] or [0.0]
    ranked = {time: int((at_risk(fitted, cohort, time) & (first_visit <= time)).sum()) for time in times}
    return max(ranked, key=lambda time: (min(ranked[time], 5 * FEWEST), time >= 0))


def _round_median(times: Floats) -> float:
    """To three digits, or more where the origin is far away, as that of calendar years is."""
    median, close = float(np.median(times)), 0.01 * np.ptp(times)
    rounded = (float(f"{median:.{digits}g}") for digits in range(3, 18))
    return next(time for time in rounded if abs(time - median) <= close)


def at_risk(fitted: Fitted, cohort: Cohort, time: float) -> np.ndarray:
    if (rows := cohort.follow_up) is None:
        return np.ones(len(cohort), dtype=bool)
    after = just_after(fitted, np.array([time]))
    return np.logical_or.reduceat((np.maximum(rows.start, 0.0) < after) & (after <= rows.stop), rows.offsets[:-1])


def _within_sd(fitted: Fitted, known: Cohort, landmark: float, m: int) -> Floats:
    """As in `forecast` at the landmark, without the cost of its band. Under t errors it is their scale."""
    time = np.full(len(known), landmark)
    after = just_after(fitted, time)
    posterior = Posterior(fitted, known := followed_to(known, after))

    def of_chunk(chunk: Chunk) -> Floats:
        own = chunk.subjects
        designs = fitted.encoding.designs_at(known, own, time[own], after[own], "xzwv")
        return Mixture.of(posterior, chunk).reading(fitted.solution, np.arange(len(own)), designs, m).within_sd()

    return posterior.collect(of_chunk)


def incidence(
    fit: Plottable,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    landmark: float | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
    drop: Drop = (),
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """The observed cumulative incidence of each cause after a landmark, in the top and bottom fifths of variability.

    Those at risk at the landmark are ranked by their within-subject SD then, from the visits up to it alone. The
    default landmark is the median time of a visit, or of a visit under follow-up if too few are at risk then. The
    curves are not adjusted for anything.
    """
    fitted = fitted_of(fit)
    fitted.encoding.spec.course.refuse("plot.incidence")
    if fitted.encoding.spec.hazard is None:
        raise ModelError("This model has no hazard, so it has no events to plot. Give JointModel a hazard= formula.")
    m = chosen(fitted.encoding.spec, biomarker)
    fifths = form_fifths(fitted, read_cohort(fitted, visits, subjects, drop), visits, subjects, landmark, drop, m)
    return draw_incidence(fitted, fifths, level, labels, figure)


def draw_incidence(
    fitted: Fitted, fifths: Fifths, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    limits, causes = incidence_limits("incidence", level), fitted.encoding.causes
    canvas, time = Canvas(len(causes), figure, labels, columns=2 + (len(causes) > 4)), fitted.encoding.spec.time
    lines = {}
    for group, members in enumerate(fifths.members):
        spells, look = _spells_after(fitted, fifths.cohort.take(members), fifths.landmark), style(group)
        curve, times = Incidence(spells), np.linspace(fifths.landmark, np.sort(spells.stop)[-FEWEST], _STEPS)
        for code, panel in enumerate(canvas.panels, start=1):
            table = pl.DataFrame({"incidence": curve.at(code, times), "std_error": curve.std_error_at(code, times)})
            (lines[group],) = panel.step(times, table["incidence"], where="post", **style(group, markers=False))
            if not fitted.clustered_by:
                low, high = (column.to_numpy() for column in table.select(limits))
                panel.fill_between(times, low, high, step="post", color=look["color"], alpha=0.18, linewidth=0)
    for cause, panel in zip(causes, canvas.panels, strict=True):
        canvas.label(panel, canvas.cause(cause), canvas.name(time), "Cumulative incidence")
        panel.set_ylim(bottom=0)
        as_percent(panel.yaxis)
    canvas.legend([(lines[group], _described(fifths, group)) for group in (1, 0)])
    bands = f" with {100 * level:g}% bands" if not fitted.clustered_by else ""
    return canvas.finish(
        f"{fit_caution(fitted)}{_ranking(canvas, fitted, fifths)} Aalen-Johansen curves{bands}, not adjusted: "
        "the fifths may differ in level and covariates too."
    )


def _spells_after(fitted: Fitted, cohort: Cohort, landmark: float) -> Spells:
    assert cohort.follow_up is not None
    spells = spells_of(cohort.follow_up, np.ones(len(cohort)) if cohort.weights is None else cohort.weights)
    return spells.take(spells.stop >= just_after(fitted, np.array([landmark])))


def trajectories(
    fit: Plottable,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    landmark: float | None = None,
    count: int = 35,
    seed: int = 0,
    biomarker: str | None = None,
    drop: Drop = (),
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """The measurements of `count` subjects drawn at random from each of the two fifths of `incidence`, by outcome."""
    if not isinstance(count, Integral) or not 1 <= count <= _MOST_LINES:
        raise ModelError(f"count is the number of subjects in a panel, from 1 to {_MOST_LINES}, not {count!r}.")
    fitted, rng = fitted_of(fit), np.random.default_rng(seed)
    fitted.encoding.spec.course.refuse("plot.trajectories")
    m = chosen(fitted.encoding.spec, biomarker)
    fifths = form_fifths(fitted, read_cohort(fitted, visits, subjects, drop), visits, subjects, landmark, drop, m)
    canvas, spec, count = Canvas(2, figure, labels), fitted.encoding.spec, min(count, len(fifths.members[0]))
    canvas.panels[1].sharey(canvas.panels[0])
    canvas.panels[1].sharex(canvas.panels[0])
    lines = {}
    for group, panel in zip((1, 0), canvas.panels, strict=True):
        some = fifths.cohort.take(rng.choice(fifths.members[group], count, replace=False))
        outcomes = np.zeros(count, np.int64) if some.follow_up is None else some.follow_up.cause
        for code, first, last in zip(outcomes, some.offsets[:-1], some.offsets[1:], strict=True):
            look = style(code - 1) | {"zorder": 3} if code else {"color": "#aaaaaa", "marker": "."}
            (lines[code],) = panel.plot(some.time[first:last], some.y[first:last], linewidth=0.9, markersize=3, **look)
        panel.axvline(fifths.landmark, color=GREY, linestyle=":")
        canvas.label(panel, _described(fifths, group), canvas.name(spec.time), canvas.name(spec.responses[m]))
    if spec.hazard:
        outcome_names = ["No event", *map(canvas.cause, fitted.encoding.causes)]
        canvas.legend([(lines[code], outcome_names[code]) for code in sorted(lines)])
    return canvas.finish(
        f"{fit_caution(fitted)}{_ranking(canvas, fitted, fifths)} {count} of each are drawn at random. "
        "Visits after the dotted line had no part in the ranking."
    )


def _described(fifths: Fifths, group: int) -> str:
    return f"{_NAMES[group]} (SD {numbers.number(fifths.within_sd[group])})"


def _ranking(canvas: Canvas, fitted: Fitted, fifths: Fifths) -> str:
    spec = fitted.encoding.spec
    return canvas.about(spec, fifths.biomarker) + (
        f"Subjects {'at risk' if spec.hazard else 'seen'} at {Names(fitted, {}).moment(fifths.landmark)} are ranked "
        f"by their within-subject SD, from visits up to then only; {len(fifths.members[0]):,} in a fifth, whose median "
        "SD is shown."
    )
