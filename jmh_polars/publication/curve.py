"""The dose-response curve: a refit with a restricted cubic spline in the log of the within-subject SD."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Feature
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.publication.analysis import FitLike, Written, read, refit, rereadable
from jmh_polars.publication.exposure import (
    OMEGA,
    Exposure,
    Typical,
    for_each_cause,
    joint_test,
    positive_numbers,
    ratio_columns,
    with_errors,
)

_PERCENTILES = {3: (10, 50, 90), 4: (5, 35, 65, 95), 5: (5, 27.5, 50, 72.5, 95)}
_POINTS = 41  # of the default curve, from the 2.5th percentile to the 97.5th


def dose_response(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    knots: int | Iterable[float] = 3,
    sd: float | Iterable[float] | None = None,
    reference: float | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Hazard ratios along the within-subject SD, from one more fit with a restricted cubic spline in its logarithm.

    The spline is in the subject's own part of the log variance, and the SDs are at the cohort's average covariates.

    knots: 3, 4 or 5, placed at percentiles of true variability; or three or more SDs within its central 98%.
    sd: where to give the curve; by default over the central 95% of subjects.
    reference: the SD whose ratio is 1; by default the median.

    Returns cause, sd, reference, hazard_ratio, conf_low, conf_high, each cause's Wald tests p_overall and p_nonlinear,
    held_fixed, shape and converged.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    from scipy.special import ndtri

    exposure, tables = Exposure.of(fit, "dose_response", biomarker), rereadable(visits, subjects)
    normal_quantile(level)
    old, term, feature = exposure.fitted, exposure.term, exposure.terms[exposure.term]
    if feature == exposure.process.effect(OMEGA) and old.encoding.owners("v").count(exposure.biomarker) > 1:
        raise ModelError(
            f"dose_response() cannot take a spline in {exposure.omega} beside other random effects of the variance, as "
            "it is then no subject's SD. Use association='value' or 'latent'."
        )
    typical, first = Typical.of(exposure, read(old, *tables), "dose_response"), old.solution.parameters
    spread = typical.spread(first)
    if isinstance(knots, Integral) and int(knots) in _PERCENTILES:
        knot_sds = typical.sd(first, spread * ndtri(np.array(_PERCENTILES[int(knots)]) / 100))
    elif not isinstance(knots, Iterable) or len(knot_sds := np.unique(positive_numbers(knots, "knots"))) < 3:
        raise ModelError(f"knots= takes 3, 4 or 5, or three or more different SDs such as [6, 9, 14], not {knots!r}.")
    least, most = typical.sd(first, spread * ndtri([0.01, 0.99]))
    if knot_sds[0] < least or knot_sds[-1] > most:
        raise ModelError(f"knots= must lie among the subjects' SDs, from {least:.3g} to {most:.3g}, not at {knots!r}.")
    usual = typical.sd(first, spread * ndtri(0.975) * np.linspace(-1, 1, _POINTS))
    sds = usual if sd is None else positive_numbers(sd, "sd")
    base = usual[[_POINTS // 2]] if reference is None else positive_numbers(reference, "reference", 1)

    places, own = typical.departure(first, knot_sds), exposure.process.latent_log_variance
    bends = {f"{term} (spline {j})": bend for j, bend in enumerate(_bends(own, places, _positive_part), start=1)}
    new = refit(fit, *tables, {"association": Written(exposure.terms | bends)})
    names = [term, *bends]
    if not set(names) <= set(new.feature_names):
        raise ModelError(
            f"A spline with these knots cannot be fitted. Give fewer, on both sides of the median SD, "
            f"{usual[_POINTS // 2]:.3g}. Most subjects lie from {usual[0]:.3g} to {usual[-1]:.3g}."
        )
    positions = new.solution.layout.alpha[:, [new.feature_names.index(name) for name in names]]

    def log_ratios(parameters: Parameters) -> Floats:
        x = typical.departure(parameters, np.concatenate([base, sds]))
        basis = np.array([x, *_bends(x, places, lambda values: np.maximum(values, 0))])
        return parameters.vector()[positions] @ (basis[:, 1:] - basis[:, :1])

    shown = typical.sd(new.solution.parameters, places)
    shape = f"restricted cubic spline in log SD, with knots at {', '.join(f'{knot:.3g}' for knot in shown)}"
    return exposure.named(for_each_cause(new, pl.DataFrame({"sd": sds, "reference": base[0]}))).with_columns(
        *ratio_columns(*with_errors(new, log_ratios), level)[:3],
        pl.Series("p_overall", np.repeat(_tests(new, names), len(sds)), nan_to_null=True),
        pl.Series("p_nonlinear", np.repeat(_tests(new, names[1:]), len(sds)), nan_to_null=True),
        *exposure.statements(shape, new.solution.converged),
    )


def _bends(x: Any, knots: Floats, positive_part: Callable[[Any], Any]) -> list[Any]:
    """The spline's columns beside x itself, for numbers or a feature. They are straight beyond the outer knots."""
    cubes = [positive_part(x - knot) ** 3 for knot in knots]
    shares = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    return [
        (cube - share * cubes[-2] + (share - 1) * cubes[-1]) / (knots[-1] - knots[0]) ** 2
        for cube, share in zip(cubes, shares, strict=False)
    ]


def _positive_part(feature: Feature) -> Feature:
    """max(x, 0), with the corner rounded by a millionth so that it has a derivative."""
    return (feature + (feature * feature + 1e-12).sqrt()) * 0.5


def _tests(fitted: Fitted, terms: list[str]) -> Floats:
    return np.array(
        [
            joint_test(fitted, [{("association", cause, term): 1.0} for term in terms])
            for cause in fitted.encoding.causes
        ]
    )
