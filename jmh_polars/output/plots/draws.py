"""The cohort behind a plot, and its visits under one draw of the random effects.

Residuals from posterior means are too small, most of all where a subject has few visits, so they would show patterns
under a true model. Those from one draw of each subject's posterior have the very law of the model's errors.
"""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort, encode
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.cohort import Design
from jmh_polars.errors import DataError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import chosen
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.prediction.landmarks import Drop
from jmh_polars.prediction.mixture import Mixture
from jmh_polars.prediction.posterior import Posterior

_SEED = 0


def read_cohort(
    fitted: Fitted, visits: TableLike, subjects: TableLike | None, drop: Drop, quiet: bool = False
) -> Cohort:
    """With the outcomes, and the fit's weights, clusters and rules."""
    rules = drop_rules(drop) | set(fitted.drop)
    cohort = encode(
        fitted.encoding, visits, subjects, weights=fitted.weights, cluster=fitted.cluster, drop=rules, quiet=quiet
    )
    if not len(cohort.time):
        raise DataError("There is no usable visit to plot. Check the tables and any filter on them.")
    return cohort


class Visits(NamedTuple):
    """A value for each visit at which one biomarker was read."""

    biomarker: int
    cohort: Cohort  # with those visits alone
    owner: Ints
    population: Floats  # the mean from the fixed effects alone
    mean: Floats
    variance: Floats
    of_visit: Floats  # the share of it that the readings of a visit have in common; 0 without within_visit

    @property
    def errors(self) -> Floats:
        return (self.cohort.y - self.mean) / np.sqrt(self.variance)


def read_and_draw(
    fitted: Fitted, visits: TableLike, subjects: TableLike | None, drop: Drop, biomarker: str | None
) -> tuple[Cohort, Visits]:
    m, cohort = chosen(fitted.encoding.spec, biomarker), read_cohort(fitted, visits, subjects, drop)
    return cohort, drawn_visits(fitted, cohort, m)


def readings_of(fitted: Fitted, cohort: Cohort, m: int) -> Cohort:
    if not len((own := cohort.of_biomarker(m)).y):
        response = fitted.encoding.spec.responses[m]
        raise DataError(f"There is no usable reading of {response!r} to plot. Check its column, or choose another.")
    return own


def drawn_visits(fitted: Fitted, cohort: Cohort, m: int = 0, effects: Floats | None = None) -> Visits:
    """Of biomarker m. The draw is given the readings of all. `effects` saves making it again."""
    parameters, layout, own = fitted.solution.parameters, fitted.solution.layout, readings_of(fitted, cohort, m)
    x, z = (layout.owner[letter] == m for letter in "xz")
    effects = draw_effects(fitted, cohort) if effects is None else effects
    b, omega, shifts = np.split(effects.T, [layout.n_b, layout.n_effects])
    owner = np.repeat(np.arange(len(own)), np.diff(own.offsets))
    population = predictor(own.x, parameters.beta[x], owner)
    parts = []
    for k in range(m, layout.n_variances, layout.biomarkers):  # between visits, and any within them
        part, tau = own if k == m else cohort.of_biomarker(k), parameters.tau[layout.owner["w"] == k]
        log_variance = predictor(part.w, tau, owner) + predictor(part.v, omega[layout.owner["v"] == k], owner)
        parts.append(np.exp(log_variance + (k == m) * shifts[layout.biomarkers + m, owner]))
    mean, variance = population + predictor(own.z, b[z], owner) + shifts[m, owner], np.sum(parts, axis=0)
    for j, skew in zip(layout.skewed, parameters.skew, strict=True):  # the average subject, and not the median one
        if skew and layout.owner["z"][j] == m:
            population = population + np.sqrt(parameters.sigma[j, j]) * np.expm1(skew**2 / 2) / skew
    return Visits(m, own, owner, population, mean, variance, parts[0] / variance * (len(parts) > 1))


def predictor(design: Design, coefficients: Floats, owner: Ints) -> Floats:
    """At each of a design's rows. A column's coefficient is one number, or one for each subject."""
    total = np.zeros(len(owner))
    for column, per_subject, coefficient in zip(design.columns, design.per_subject, coefficients, strict=True):
        total += (column[owner] if per_subject else column) * (coefficient[owner] if coefficient.ndim else coefficient)
    return total


def draw_effects(fitted: Fitted, cohort: Cohort) -> Floats:
    """A row a subject: its effects, then its site's shifts of the means and log variances. The seed is fixed."""
    rng = np.random.default_rng(_SEED)
    uniform, normal = rng.random(len(cohort)), rng.standard_normal((len(cohort), fitted.solution.layout.n_effects))
    if not normal.size and not fitted.solution.layout.sited:
        return np.zeros((len(cohort), 2 * fitted.solution.layout.biomarkers))
    posterior = Posterior(fitted, cohort)

    def draw(chunk: Chunk) -> Floats:
        mixture = Mixture.of(posterior, chunk)
        passed = (mixture.weight.cumsum(axis=1)[:, :-1] < uniform[chunk.subjects, None]).sum(axis=1)
        component = np.arange(len(passed)), passed
        values, vectors = np.linalg.eigh(mixture.covariance[component])
        steps = np.sqrt(np.maximum(values, 0)) * normal[chunk.subjects]
        theta = mixture.mean[component] + np.einsum("sef,sf->se", vectors, steps)
        return np.hstack([theta, mixture.shifts[component].reshape(len(theta), -1)])

    return posterior.collect(draw)
