"""Plots that check a model against its data: the course over time, and the residuals."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.ids import locate
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.likelihood.residuals.distribution import opens_time
from jmh_polars.output.plots.bins import BinnedMeans, Means
from jmh_polars.output.plots.canvas import BLUE, GREY, ORANGE, Canvas, Labels, Plottable, fit_caution, fitted_of, style
from jmh_polars.output.plots.draws import Visits, predictor, read_and_draw
from jmh_polars.prediction.landmarks import Drop
from jmh_polars.prediction.subjects import martingale_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_TIME_BINS = 20
_QUANTILES = 101
DRAWN = "Residuals use one draw from each subject's posterior, so they are not shrunk."


def over_time(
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
    """The biomarker's mean and the log of its residual variance in bins of time, each beside the model's.

    From a first fit with `variance="~ 1"` this is figure S2 of Li et al., which suggests the terms in time.
    """
    fitted = fitted_of(fit)
    cohort, drawn = read_and_draw(fitted, visits, subjects, drop, biomarker)
    return draw_over_time(fitted, cohort, drawn, level, labels, figure)


def draw_over_time(
    fitted: Fitted, cohort: Cohort, drawn: Visits, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    own, quantile = drawn.cohort, normal_quantile(level)
    bins = BinnedMeans(own.time, cohort, drawn.owner, most=_TIME_BINS, equal_width=True)
    canvas, spec = Canvas(2, figure, labels), fitted.encoding.spec
    (left, right), time, response = canvas.panels, canvas.name(spec.time), canvas.name(spec.responses[drawn.biomarker])
    observed = points(left, bins.x, bins.means(own.y), quantile)
    (model,) = left.plot(bins.x, bins.means(drawn.mean).value, color=ORANGE)
    (population,) = left.plot(bins.x, bins.means(drawn.population).value, color=GREY, linestyle="--")
    canvas.label(left, "Mean", time, response)
    squares, spread = (own.y - drawn.mean) ** 2, "variance"
    if fitted.solution.residuals.heavy_tailed:  # a t's own squares are too wild to average
        squares, spread = (
            drawn.variance * fitted.solution.residuals.normal_scores(innovations(fitted, drawn)) ** 2,
            "squared scale",
        )
    points(right, bins.x, _log(bins.means(squares)), quantile)
    right.plot(bins.x, np.log(bins.means(drawn.variance).value), color=ORANGE)
    canvas.label(right, "Variability within subjects", time, f"Log residual {spread}")
    canvas.legend([(observed, "Observed"), (model, "Model, for the same visits"), (population, "Fixed effects alone")])
    return canvas.finish(f"{fit_caution(fitted)}Means in bins of time, with {100 * level:g}% intervals. {DRAWN}")


def residuals(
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
    """Standardised residuals against the normal law, time and the fitted mean; and martingale residuals.

    The martingale panel needs a hazard with covariates.
    """
    fitted = fitted_of(fit)
    cohort, drawn = read_and_draw(fitted, visits, subjects, drop, biomarker)
    return draw_residuals(fitted, cohort, drawn, level, labels, figure)


def draw_residuals(
    fitted: Fitted, cohort: Cohort, drawn: Visits, level: float, labels: Labels, figure: "FigureBase | None"
) -> "Figure":
    standardised = fitted.solution.residuals.normal_scores(drawn.errors)
    independent, quantile = fitted.solution.residuals.normal_scores(innovations(fitted, drawn)), normal_quantile(level)
    by_time = BinnedMeans(drawn.cohort.time, cohort, drawn.owner, most=_TIME_BINS, equal_width=True)
    by_mean = BinnedMeans(drawn.mean, cohort, drawn.owner, most=10)
    canvas, spec = Canvas(4 + bool(fitted.encoding.u_names), figure, labels, height=2.8), fitted.encoding.spec
    fitted_mean = f"Fitted {canvas.name(spec.responses[drawn.biomarker])}"
    _against_normal(canvas, independent, None if cohort.weights is None else cohort.weights[drawn.owner])
    for panel, (title, bins, x, power) in zip(
        canvas.panels[1:4],
        [
            ("Trend over time", by_time, canvas.name(spec.time), 1),
            ("Trend with the level", by_mean, fitted_mean, 1),
            ("Spread with the level", by_mean, fitted_mean, 2),
        ],
        strict=True,
    ):
        points(panel, bins.x, bins.means(standardised if power == 1 else independent**2), quantile)
        panel.axhline(power - 1, color=GREY, linewidth=1)
        canvas.label(panel, title, x, "Mean standardised residual" if power == 1 else "Mean squared residual")
    if fitted.encoding.u_names:
        _martingales(canvas, fitted, cohort, quantile)
    note = f"Under a true model the points follow the grey lines; bars are {100 * level:g}% intervals. {DRAWN}"
    note += " Shape and spread are with the fitted correlation taken out." * fitted.solution.residuals.in_time
    note += " The t residuals are shown as normal scores." * fitted.solution.residuals.heavy_tailed
    return canvas.finish(fit_caution(fitted) + canvas.about(spec, drawn.biomarker) + note)


def shuffled_errors(drawn: Visits) -> Floats:
    """The standardised residuals, in a seeded random order within each time, where a cohort sorts them by value."""
    errors, opens = drawn.errors, opens_time(drawn.owner, drawn.cohort.time)
    if opens.all():
        return errors
    return errors[np.argsort(np.cumsum(opens) + np.random.default_rng(0).random(len(opens)))]


def innovations(fitted: Fitted, drawn: Visits) -> Floats:
    """The standardised residuals, with the fit's correlation taken out."""
    if not fitted.solution.residuals.in_time:
        return drawn.errors
    return fitted.solution.residuals.whitened(shuffled_errors(drawn)[None], drawn.owner, drawn.cohort.time)[0]


def _against_normal(canvas: Canvas, standardised: Floats, weights: Floats | None) -> None:
    panel, law = canvas.panels[0], NormalDist()
    reach = -law.inv_cdf(np.clip(5 / len(standardised), 1e-4, 0.1))
    normal = np.linspace(-reach, reach, _QUANTILES)
    found = np.quantile(standardised, [law.cdf(z) for z in normal], weights=weights, method="inverted_cdf")
    panel.plot(normal, found, "o", color=BLUE, markersize=3)
    panel.plot([-reach, reach], [-reach, reach], color=GREY, linewidth=1)
    canvas.label(panel, "Shape of the residuals", "Normal quantile", "Standardised residual")


def _martingales(canvas: Canvas, fitted: Fitted, cohort: Cohort, quantile: float) -> None:
    """Binned by covariates at entry only: anything learnt later would bias the mean of a bin."""
    assert cohort.follow_up is not None
    rows, causes, panel, everyone = cohort.follow_up, fitted.encoding.causes, canvas.panels[-1], np.arange(len(cohort))
    table, owner = martingale_residuals(fitted, cohort), np.repeat(everyone, np.diff(rows.offsets))
    order = locate(cohort.ids, table.to_series().gather_every(len(causes)))
    values = table["residual"].to_numpy().reshape(-1, len(causes))[order]
    entries = []
    for k, (cause, coefficients) in enumerate(zip(causes, fitted.solution.parameters.hazard, strict=True)):
        index = predictor(rows.u, coefficients[: len(rows.u.names)], owner)[rows.offsets[:-1]]
        bins = BinnedMeans(index - index.mean(), cohort, everyone, most=8)
        look = style(k) | {"linestyle": "none"}
        entries.append((points(panel, bins.x, bins.means(values[:, k]), quantile, **look), canvas.cause(cause)))
    panel.axhline(0, color=GREY, linewidth=1)
    canvas.label(panel, "Events", "Centred log hazard ratio of the covariates", "Mean martingale residual")
    low, high = panel.get_ylim()  # room for the legend, which does not avoid bars by itself
    panel.set_ylim(low, high + 0.15 * min(len(entries), 4) * (high - low))
    canvas.legend(entries, panel)


def _log(means: Means) -> Means:
    return Means(np.log(means.value), means.std_error / means.value)


def points(panel: "Axes", x: Floats, means: Means, quantile: float, **look: Any) -> Any:
    look = {"color": BLUE, "marker": "o", "linestyle": "none"} | look
    return panel.errorbar(x, means.value, quantile * means.std_error, markersize=4, elinewidth=1, zorder=3, **look)
