"""The check for differences between sites, which the model would count as differences between their subjects."""

import numpy as np

from jmh_polars.inference.checks.finding import Finding
from jmh_polars.inference.checks.inquiry import Inquiry, Suspicion

_CLEAR = 4.0  # standard errors
_LEAST_SD = 0.1  # of the sites' log variances
_LEAST_SIZE = 20  # subjects in the average site


def sites(inquiry: Inquiry) -> Finding | Suspicion:
    if (scores := inquiry.scores) is None or scores.sums.groups is None:
        return Finding(False, "It takes a converged fit with the sites as cluster=, or as strata, to tell.")
    if inquiry.whole.notes.subjects < _LEAST_SIZE * len(scores.sums.groups):
        return Finding(False, "The groups are too small to be sites, or for their differences to tell.")
    layout = inquiry.whole.solution.layout
    own = np.flatnonzero(np.isin(scores.shifts, layout.tau[layout.owner["w"] == inquiry.m]))
    if not len(own) or len(scores.sums.groups) < 2:
        return Finding(False, "It takes several sites, and an intercept in the variance, to tell.")
    variance, error = (part[own[0]] for part in scores.between_groups(np.flatnonzero(scores.shifts < layout.size)))
    measured = f"The log variance of the readings differs between sites by an SD of {np.sqrt(max(variance, 0)):.2f}."
    return Finding(bool(variance > max(_CLEAR * error, _LEAST_SD**2) and len(scores.sums.groups) >= 10), measured)
