"""The dose-response curve: a refit with a restricted cubic spline in the log of the within-subject SD."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Association, Feature, Process
from jmh_polars.association.language import ZERO, walk
from jmh_polars.derivation import derive
from jmh_polars.errors import ModelError
from jmh_polars.estimation.control import Control
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.refit import refit
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.inference.tables.estimates import covariance_matrix
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.prediction.landmarks import Times
from jmh_polars.publication.analysis import Analysis, FitLike, collected, read
from jmh_polars.publication.exposure import (
    Exposure,
    as_series,
    crossed,
    error_last,
    joint_test,
    positive_numbers,
    with_ratios,
)
from jmh_polars.publication.rises import OMEGA, rise
from jmh_polars.publication.spread import AT_ONE_LEVEL, Typical
from jmh_polars.refusals import OMEGAS_APART, refuse_together

_PERCENTILES = {3: (10, 50, 90), 4: (5, 35, 65, 95), 5: (5, 27.5, 50, 72.5, 95)}
_POINTS = 41  # of the default curve, from the 2.5th percentile to the 97.5th
# In standard errors, for a fit that had the defaults. A spline has corners, so each further digit costs many nodes.
_TOLERANCES: dict[str, Any] = {"tolerance": 0.01, "quadrature_tolerance": 0.1}


def dose_response(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    knots: int | Iterable[float] = 3,
    sd: float | Iterable[float] | None = None,
    reference: float | None = None,
    same_level: bool = False,
    times: Times | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Hazard ratios along the within-subject SD, from one more fit with a restricted cubic spline in its logarithm.

    The spline is in the subject's own part of the log variance, and the SDs are at the cohort's average covariates.

    knots: 3, 4 or 5, placed at percentiles of true variability; or three or more SDs within its central 98%.
    sd: where to give the curve; by default over the central 95% of subjects.
    reference: the SD whose ratio is 1; by default the median.
    same_level: by default give the curve over the central 95% of subjects at the average level.
    times: as in `variability_ratios`.

    Returns cause, time (if it matters), sd, reference, hazard_ratio, conf_low, conf_high, each cause's Wald tests
    p_overall and p_nonlinear, held_fixed, shape, converged, df_overall, df_nonlinear and std_error.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    from scipy.special import ndtri

    exposure = Exposure.of(fit, "dose_response", biomarker, times)
    normal_quantile(level)
    old, m, tables = exposure.fitted, exposure.biomarker, collected(exposure.fitted, visits, subjects)
    assert old.features is not None
    alone = any(exposure.process.effect(OMEGA) in walk(old.features.written[term]) for term in exposure.rises)
    if alone and old.encoding.owners("v").count(m) > 1:
        refuse_together(["dose_response()", OMEGAS_APART])
    typical, first = Typical.of(exposure, read(old, *tables), same_level), old.solution.parameters
    spread = typical.spread(first, False)
    if isinstance(knots, Integral) and int(knots) in _PERCENTILES:
        knot_sds = typical.sd(first, spread * ndtri(np.array(_PERCENTILES[int(knots)]) / 100))
    elif not isinstance(knots, Iterable) or len(knot_sds := np.unique(positive_numbers(knots, "knots"))) < 3:
        raise ModelError(f"knots= takes 3, 4 or 5, or three or more different SDs such as [6, 9, 14], not {knots!r}.")
    least, most = typical.sd(first, spread * ndtri([0.01, 0.99]))
    if knot_sds[0] < least or knot_sds[-1] > most:
        raise ModelError(f"knots= must lie among the subjects' SDs, from {least:.3g} to {most:.3g}, not at {knots!r}.")
    usual = typical.sd(first, typical.spread(first) * ndtri(0.975) * np.linspace(-1, 1, _POINTS))
    sds = usual if sd is None else positive_numbers(sd, "sd")
    base = usual[[_POINTS // 2]] if reference is None else positive_numbers(reference, "reference", 1)
    if sd is None:
        typical.warn_of_percentiles(ndtri([0.975]))
    else:
        typical.warn_of_sds(sds, base[0])

    places = typical.departure(first, knot_sds)
    model = derive(fit.model, association=_Bent(old.association, m, tuple(places.tolist())))
    looser = {
        name: value for name, value in _TOLERANCES.items() if getattr(old.control, name) == getattr(Control, name)
    }
    control = replace(old.control, checks=False, **looser)
    new = refit(old, model, *tables, start=None if isinstance(fit, Analysis) else fit, control=control).fitted
    bent = replace(exposure, fitted=new)
    columns = [exposure.rises]
    columns += [{_bend_of(term, j): one for term, one in exposure.rises.items()} for j in range(len(places) - 2)]
    if not all(set(column) <= set(new.feature_names) for column in columns):
        raise ModelError(
            f"A spline with these knots cannot be fitted. Give fewer, on both sides of the median SD, "
            f"{usual[_POINTS // 2]:.3g}. Most subjects lie from {usual[0]:.3g} to {usual[-1]:.3g}."
        )
    weights = np.stack([bent.weights(column) for column in columns], axis=1)

    def log_ratios(parameters: Parameters) -> Floats:
        x = typical.departure(parameters, np.concatenate([base, sds]))
        basis = np.array([x, *_bends(x, places, np.sqrt)])
        return weights @ parameters.vector() @ (basis[:, 1:] - basis[:, :1])

    def test(name: str, tested: list[dict[str, Feature]]) -> list[pl.Series]:
        p_values, df, vector, covariance = [], [], new.solution.parameters.vector(), covariance_matrix(new)
        for cause in bent.cases["cause"]:
            own = [bent.position(cause, term) for column in tested for term in column if term in bent.terms_of(cause)]
            p_values.append(joint_test(vector[own], covariance[np.ix_(own, own)]))
            df.append(len(own))
        return as_series({f"p_{name}": np.repeat(p_values, len(sds)), f"df_{name}": np.repeat(df, len(sds))})

    shown = ", ".join(f"{knot:.3g}" for knot in typical.sd(new.solution.parameters, places))
    shape = f"restricted cubic spline in log SD, with knots at {shown}" + f"; {AT_ONE_LEVEL}" * (
        same_level and sd is None
    )
    rows = crossed(exposure.cases, pl.DataFrame({"sd": sds, "reference": base[0]}))
    table = with_ratios(rows, *delta_method(new, log_ratios), level).drop("p_value")
    p_values, df = zip(test("overall", columns), test("nonlinear", columns[1:]), strict=True)
    table = exposure.stated(table.with_columns(p_values), shape, new.solution.converged)
    return exposure.named(error_last(table.with_columns(df)))


@dataclass(frozen=True)
class _Bent(Association):
    """Each term in one biomarker's variability gains the spline's other columns, which change in time as it does."""

    association: Association
    biomarker: int
    knots: tuple[float, ...]

    def features(self, process: Process) -> dict[str, Feature]:
        features = dict(self.association.features(process))
        if not process.biomarkers:  # only what it reads is asked for
            return features
        own = process.of(process.biomarkers[self.biomarker])
        for term, feature in list(features.items()):
            if (factor := rise(feature, own)) is not None and factor != ZERO:
                bends = _bends(_as_read_by(feature, own), np.array(self.knots), Feature.sqrt)
                features |= {_bend_of(term, j): bend * factor for j, bend in enumerate(bends)}
        return features


def _bend_of(term: str, j: int) -> str:
    return f"{term} (spline {j + 1})"


def _as_read_by(feature: Feature, process: Process) -> Feature:
    """The subject's own part of the log variance, at the time at which the feature reads it."""
    inner = next((part for part in feature.operands if rise(part, process) != ZERO), None)
    if inner is None or feature == process.latent_log_variance:
        return process.latent_log_variance
    found = _as_read_by(inner, process)
    return replace(feature, operands=(found, *feature.operands[1:])) if feature.kind in ("at", "lag") else found


def _bends(x: Any, knots: Floats, root: Callable[[Any], Any]) -> list[Any]:
    """The spline's columns beside x itself, for numbers or a feature. They are straight beyond the outer knots.

    2 max(d, 0)^3 is written as d^2 (d + |d|), which takes few operations, with the corner rounded by a millionth.
    """
    cubes = [d * d * (d + root(d * d + 1e-12)) for d in (x + -float(knot) for knot in knots)]
    shares, scale = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]), 0.5 / (knots[-1] - knots[0]) ** 2
    return [
        (cube + cubes[-2] * -share + cubes[-1] * (share - 1)) * scale
        for cube, share in zip(cubes, shares, strict=False)
    ]
