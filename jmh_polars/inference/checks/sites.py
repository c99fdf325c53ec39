"""The check for differences between sites, which the model would count as differences between their subjects."""

from dataclasses import replace
from functools import partial

import numpy as np

from jmh_polars.cohort.cohort import Cohort, Covariate, Key
from jmh_polars.inference.checks import models
from jmh_polars.inference.checks.finding import ANSWERED, Finding
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion
from jmh_polars.inference.checks.sample import Sample

_CLEAR = 4.0  # standard errors
_LEAST_SD, _PLAIN_SD = 0.1, 0.2  # of the sites' log variances
_LEAST_OF_LEVELS = 0.3  # the SD of the sites' means, over that of the subjects' levels


def sites(inquiry: Inquiry) -> Finding:
    """The test has all subjects. The trial has a sample of its own, since weights would make sites seem to differ."""
    whole, scores, m = inquiry.whole, inquiry.scores, inquiry.m
    if whole.encoding.spec.biomarkers[m].variance.site:
        return ANSWERED
    if (column := models.column_of_sites(whole)) is None or scores is None or scores.sums.groups is None:
        return Finding(False, "It takes a converged fit with the sites as cluster=, or as strata, to tell.")
    count, layout = len(scores.sums.groups), whole.solution.layout
    if not models.can_be_sites(count, whole.notes.subjects):
        return Finding(False, f"The groups of {column} are too small to be sites, or too few to tell.")
    found = dict(zip(scores.places, zip(*scores.between_groups(), strict=True), strict=False))
    (of_means, z_of_means), (of_variances, z) = (
        next(((np.sqrt(max(found[j][0], 0)), np.divide(*found[j])) for j in block[owner == m] if j in found), (0, 0))
        for block, owner in ((layout.beta, layout.owner["x"]), (layout.tau, layout.owner["w"]))
    )
    measured = (
        f"Between the {count:,} groups of {column}, the readings' log variance differs by an SD of {of_variances:.2f}, "
        f"and their mean by {of_means:.2g}."
    )
    of_levels = np.sqrt(
        np.mean((inquiry.first.readings.z * inquiry.first.readings.sd) ** 2) * len(inquiry.first.readings.z)
    )
    if not (
        (z > _CLEAR and of_variances > _LEAST_SD) or (z_of_means > _CLEAR and of_means > _LEAST_OF_LEVELS * of_levels)
    ):
        return Finding(False, measured)
    measured += " The model counts that as its subjects' own, whatever cluster= or strata allow for."
    if not (change := models.for_sites(whole, column, count)):
        return Finding(True, f"{measured} A fit with weights cannot have sites: compare fits without the weights.")
    remedy = Remedy("With the sites in the model", change, partial(_coded, column))
    suspicion = Suspicion(measured, [remedy], certain=bool(z > _CLEAR and of_variances > _PLAIN_SD))
    sample = Sample.of_sites(inquiry.backend, whole.notes.subjects, count)
    return inquiry.on(sample).settle({"sites": lambda _: suspicion})["sites"]


def _coded(column: str, cohort: Cohort) -> Cohort:
    """With the sites as a covariate too."""
    assert cohort.site is not None
    codes = Covariate("subject", cohort.site.astype(np.float64))
    return replace(
        cohort, covariates={Key(role, column): codes for role in ("biomarker", "hazard")} | cohort.covariates
    )
