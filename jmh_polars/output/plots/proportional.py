"""Each log hazard ratio against time, smoothed from its Schoenfeld residuals."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.causes import cause_label
from jmh_polars.errors import ModelError
from jmh_polars.inference.checks.of_hazards import trends_of
from jmh_polars.inference.checks.trends import Curve
from jmh_polars.inference.hypotheses.wald import _term_of_each
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.output.labels import with_terms
from jmh_polars.output.plots.canvas import BLUE, GREY, ORANGE, Canvas, Labels, Plottable, fit_caution, fitted_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_KNOTS, _STEPS = 4, 100


def proportional_hazards(
    fit: Plottable,
    terms: str | Iterable[str] | None = None,
    *,
    cause: str | int | None = None,
    level: float = 0.95,
    labels: Labels = None,
    figure: "FigureBase | None" = None,
) -> "Figure":
    """A panel for each coefficient of each cause: its course in time, with a band, beside the fit's constant.

    terms, cause: draw only these. A term is named as in `Fit.proportional_hazards` or in `Fit.tidy`.
    """
    fitted, quantile = fitted_of(fit), normal_quantile(level)
    curves, groups = list(trends_of(fitted).curves), _term_of_each(fitted)
    if cause is not None and not (curves := [curve for curve in curves if curve.cause == cause_label(cause)]):
        raise ModelError(f"Cause {cause!r} has no term to draw. The causes are {', '.join(fitted.encoding.causes)}.")
    if terms is not None:
        wanted = [terms] if isinstance(terms, str) else list(terms)
        names = [{curve.term, groups.get((curve.submodel, curve.term))} for curve in curves]
        if not wanted or not set(wanted) <= set().union(*names):
            known = ", ".join(dict.fromkeys(curve.term for curve in curves))
            raise ModelError(f"terms={wanted!r} must name some of the hazards' terms, which are {known}.")
        curves = [curve for curve, own in zip(curves, names, strict=True) if own & set(wanted)]
    if not (curves := [curve for curve in curves if len(curve.time) > 1]):
        raise ModelError(
            "A course in time needs 20 events of a cause, at several times. See fit.proportional_hazards()."
        )
    canvas = Canvas(
        len(curves),
        figure,
        with_terms(fitted, labels),
        columns=2 if len(curves) in (2, 4) else 3,
        width=3.6,
        height=2.7,
    )
    for panel, curve in zip(canvas.panels, curves, strict=True):
        time, value, error = smoothed(curve)
        (line,) = panel.plot(time, value, color=BLUE)
        panel.fill_between(
            time, value - quantile * error, value + quantile * error, color=BLUE, alpha=0.18, linewidth=0
        )
        (dots,) = panel.plot(curve.time, curve.value, "o", color=GREY, markersize=2.5)
        constant = panel.axhline(curve.estimate, color=ORANGE, linestyle="--", linewidth=1.2)
        title = f"{canvas.cause(curve.cause)}: {canvas.name(curve.term)}"
        canvas.label(panel, title, canvas.name(fitted.encoding.spec.time), "Log hazard ratio")
    canvas.legend([(line, "Smoothed"), (dots, "By period"), (constant, "The fit's constant")])
    note = f"From scaled Schoenfeld residuals, with a pointwise {100 * level:g}% band. A large change is approximate."
    return canvas.finish(fit_caution(fitted) + note)


def smoothed(curve: Curve) -> tuple[Floats, Floats, Floats]:
    """Times, and there a natural spline in the share of events so far, with its standard error."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    share, count = np.array(curve.share), min(_KNOTS, len(curve.share))
    so_far = np.cumsum(share) - share / 2
    basis = CubicSpline(np.quantile(so_far, np.linspace(0, 1, count)), np.eye(count), bc_type="natural")
    steps = np.linspace(so_far[0], so_far[-1], _STEPS)
    at_periods, at_steps = basis(so_far), basis(steps)
    weights = at_steps @ np.linalg.solve(at_periods.T * share @ at_periods, at_periods.T * share)
    error = np.sqrt(max(curve.variance, 0) * (weights**2 / share).sum(axis=1))
    return PchipInterpolator(so_far, curve.time)(steps), weights @ np.array(curve.value), error
