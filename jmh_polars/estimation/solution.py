"""What the estimation hands on: plain arrays and numbers, with nothing about any one subject."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.residuals import Distribution
from jmh_polars.likelihood.sites import SitePosteriors


@dataclass(frozen=True)
class BaselineError:
    """The sampling error of the log jumps, pooled over runs of neighbouring jumps.

    A draw adds to each log jump of run r:
    slope[r] @ (the parameters' error) + common[r] @ N(0, I) + own[r] N(0, 1).
    """

    run: Ints  # (jumps,)
    slope: Floats  # (runs, parameters)
    common: Floats  # (runs, any)
    own: Floats  # (runs,)


@dataclass(frozen=True)
class Solution:
    """A fitted model. The hazard of cause k jumps by exp(log_jump + ((u, M) - centre) @ parameters.hazard[k]).

    A smooth baseline is in `parameters`. Its jumps here are its integrals from one event time to the next.
    """

    layout: Layout
    parameters: Parameters
    jumps: Jumps
    log_jump: Floats
    centre: Floats  # (covariates + features,)
    se: str  # "profile", "empirical", "robust" or "none"
    covariance: Floats | None  # of parameters.vector(); NaN in the rows of a parameter that has no error
    baseline_error: BaselineError | None  # None where covariance is, or without free jumps
    log_likelihood: float
    converged: bool
    boundary: bool  # the maximum was reached, but at a singular Sigma; converged is then False
    message: str  # why the iteration stopped, with the likely cause where it did not converge
    quadrature_error: float  # the most that a finer rule would move any estimate, in standard errors
    time_pieces: int  # pieces on which hazards that vary in time were interpolated; 0 for exact sums
    history: pl.DataFrame  # iteration, step, log_likelihood, distance, passes, seconds
    sites: SitePosteriors | None = None

    @property
    def residuals(self) -> Distribution:
        return self.layout.residuals.at(self.parameters.residual)

    def in_every_stratum(self) -> "Solution":
        """With a copy of its baseline for each stratum that a cause does not tell from another."""
        jumps, shared, error = self.jumps, self.layout.baselines.shared, self.baseline_error
        if not shared:
            return self
        sources = [(cause, stratum, source) for cause, own in enumerate(shared) for stratum, source in enumerate(own)]
        copies = [np.flatnonzero((jumps.cause == cause) & (jumps.stratum == source)) for cause, _, source in sources]
        index, strata = (
            np.concatenate(copies),
            np.repeat([stratum for _, stratum, _ in sources], list(map(len, copies))),
        )
        if error is not None:
            opens = np.diff([error.run[index], strata], prepend=-1).any(axis=0)
            runs = error.run[index][opens]
            error = BaselineError(np.cumsum(opens) - 1, error.slope[runs], error.common[runs], error.own[runs])
        jumps = Jumps(jumps.cause[index], strata, jumps.time[index], jumps.events[index])
        return replace(self, jumps=jumps, log_jump=self.log_jump[index], baseline_error=error)
