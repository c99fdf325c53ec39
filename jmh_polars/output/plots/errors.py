"""Plots of the errors' law: their correlation over time, and their tails."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.errors import DataError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.checks.biomarkers import alone, cohort_alone
from jmh_polars.inference.checks.gross import Judged
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.likelihood.residuals import Distribution
from jmh_polars.output.plots.bins import FEWEST, BinnedMeans
from jmh_polars.output.plots.canvas import GREY, ORANGE, Canvas, Labels, Plottable, fit_caution, fitted_of, style
from jmh_polars.output.plots.draws import Visits, read_and_draw
from jmh_polars.output.plots.residuals import DRAWN, innovations, points, shuffled_errors
from jmh_polars.prediction.landmarks import Drop

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_PLACES_APART, _GAP_BINS, _STEPS = 4, 14, 40


def variogram(
    fit: Plottable,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    level: float = 0.95,
    biomarker: str | None = None,
    drop: Drop = (),
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """Half the mean squared difference of a subject's standardised residuals, by the time between them.

    Points below the model's line at short gaps call for `correlation=`.
    """
    fitted = fitted_of(fit)
    cohort, drawn = read_and_draw(fitted, visits, subjects, drop, biomarker)
    return draw_variogram(fitted, cohort, drawn, level, labels, figure)


def draw_variogram(
    fitted: Fitted, cohort: Cohort, drawn: Visits, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    errors, law, quantile = shuffled_errors(drawn), fitted.solution.residuals, normal_quantile(level)
    note = f"Pairs up to {_PLACES_APART} visits apart, with {100 * level:g}% intervals. {DRAWN}"
    if law.heavy_tailed:  # their squares may have no variance
        errors, law = fitted.solution.residuals.normal_scores(innovations(fitted, drawn)), Distribution()
        note += " They are normal scores of the t."
        note += " The fitted correlation is taken out." * fitted.solution.residuals.in_time
    firsts = [np.flatnonzero(drawn.owner[k:] == drawn.owner[:-k]) for k in range(1, _PLACES_APART + 1)]
    first, second = np.concatenate(firsts), np.concatenate([rows + k for k, rows in enumerate(firsts, start=1)])
    gap, owner = drawn.cohort.time[second] - drawn.cohort.time[first], drawn.owner[first]
    half = (errors[second] - errors[first]) ** 2 / 2
    model = 1 - law.correlation(gap) - drawn.of_visit[first] * (gap == 0)
    groups = [pairs for pairs in (gap == 0, gap > 0) if len(np.unique(owner[pairs])) >= FEWEST]
    if not groups:
        raise DataError(f"A variogram needs {FEWEST} subjects with two visits or more. Give it more of them.")
    canvas = Canvas(1, figure, labels, width=6.4)
    panel = canvas.panels[0]
    for pairs in groups:
        bins = BinnedMeans(gap[pairs], cohort, owner[pairs], most=_GAP_BINS)
        observed = points(panel, bins.x, bins.means(half[pairs]), quantile, clip_on=False)
        (line,) = panel.plot(bins.x, bins.means(model[pairs]).value, color=ORANGE, marker="_", markersize=10)
    panel.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    panel.set_xlim(left=0)
    panel.set_ylim(0, 1.05 * max(panel.get_ylim()[1], 1.1))
    time = canvas.name(fitted.encoding.spec.time)
    canvas.label(panel, "Variogram", f"Gap in {time} (square-root scale)", "Half the mean squared difference")
    canvas.legend([(observed, "Observed"), (line, "Model")], panel)
    return canvas.finish(fit_caution(fitted) + canvas.about(fitted.encoding.spec, drawn.biomarker) + note)


def tails(
    fit: Plottable,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    biomarker: str | None = None,
    drop: Drop = (),
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """How many readings lie beyond each distance, beside the number that the model expects.

    An excess that grows smoothly calls for `family="t"`. A shelf far out is of gross errors: see `Fit.outliers`.
    """
    fitted = fitted_of(fit)
    cohort, drawn = read_and_draw(fitted, visits, subjects, drop, biomarker)
    return draw_tails(fitted, cohort, drawn, labels, figure)


def draw_tails(fitted: Fitted, cohort: Cohort, drawn: Visits, labels: Labels, figure: "FigureBase | None") -> "Figure":
    canvas, errors = Canvas(2, figure, labels), innovations(fitted, drawn)
    (left, right), residuals = canvas.panels, fitted.solution.residuals
    entries = _beyond(left, errors, np.full(len(errors), min(residuals.df, 1e9)))
    canvas.label(left, "Given the subject's own variance", "Standardised residual", "Readings further out")
    with np.errstate(all="ignore"):
        readings = Readings(cohort_alone(cohort, drawn.biomarker), alone(fitted, drawn.biomarker).solution)
        judged = Judged.of(readings)
    scale, freedom = judged.law(residuals)
    _beyond(right, judged.distance / scale, freedom)
    canvas.label(right, "Given the subject's other readings", "Distance from their prediction", "Readings further out")
    canvas.legend(entries)
    note = f"Counts are unweighted. Left: {DRAWN} Right: the model's line is approximate, and ignores any correlation."
    return canvas.finish(fit_caution(fitted) + canvas.about(fitted.encoding.spec, drawn.biomarker) + note)


def _beyond(panel: "Axes", values: Floats, df: Floats) -> list[tuple[object, str]]:
    """On logarithmic axes, where a t's tail is straight."""
    from scipy.special import stdtr

    steps, entries = np.geomspace(1, max(1.2 * np.abs(values).max(), 6), _STEPS), []
    for k, (sign, name) in enumerate([(1, "Above"), (-1, "Below")]):
        counts = len(values) - np.searchsorted(np.sort(sign * values), steps)
        look: dict[str, Any] = style(2 * k) | {"linestyle": "none", "markersize": 3.5}
        entries.append((panel.plot(steps[counts > 0], counts[counts > 0], **look)[0], name))
    typical = np.quantile(df, (np.arange(50) + 0.5) / 50)
    (line,) = panel.plot(steps, len(values) * stdtr(typical, -steps[:, None]).mean(axis=1), color=GREY, linewidth=1.2)
    panel.set(xscale="log", yscale="log", ylim=(0.5, max(len(values) / 2, 2)))
    ticks = [1, 2, 3, 4, 6, 10, 20] if steps[-1] < 30 else 10.0 ** np.arange(np.log10(steps[-1]))
    panel.set_xticks(
        [tick for tick in ticks if tick <= steps[-1]], [f"{tick:g}" for tick in ticks if tick <= steps[-1]]
    )
    panel.minorticks_off()
    return [*entries, (line, "Model, on each side")]
