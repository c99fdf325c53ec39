"""The result of fitting a joint model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from jmh_polars.estimation.solution import Solution
from jmh_polars.results import Fitted, baseline, estimates

if TYPE_CHECKING:
    from jmh_polars.model import JointModel


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, from `JointModel.fit` or `load`. It holds no ids and no rows of data."""

    model: "JointModel"
    fitted: Fitted

    @property
    def solution(self) -> Solution:
        """The estimates as plain arrays."""
        return self.fitted.solution

    @property
    def converged(self) -> bool:
        """Whether the fit reached an ordinary maximum. If not, `message` names the likely cause."""
        return bool(self.solution.converged)

    @property
    def message(self) -> str:
        """Why the iteration stopped."""
        return self.solution.message

    @property
    def log_likelihood(self) -> float:
        """With every normal constant, and the log of the baseline's jump for each event."""
        return float(self.solution.log_likelihood)

    @property
    def quadrature_error(self) -> float:
        """The most that a finer rule of integration would move any estimate, in standard errors."""
        return float(self.solution.quadrature_error)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """Every estimate: submodel, cause, term, estimate, std_error, statistic, p_value, conf_low, conf_high.

        A variance has limits that stay positive, and no p-value: test it with `compare`.
        """
        return estimates.tidy(self.fitted, level)

    def covariance(self) -> pl.DataFrame:
        """The covariance of the estimates: submodel, cause and term, then one column for each row of `tidy`."""
        return estimates.covariance(self.fitted)

    def baseline_hazard(self) -> pl.DataFrame:
        """cause, stratum (if any), time, hazard and cumulative_hazard, where all covariates and features are zero."""
        return baseline.baseline_hazard(self.fitted)

    def history(self) -> pl.DataFrame:
        """One row an iteration: step, log_likelihood, distance (in standard errors), passes and seconds."""
        return self.solution.history.clone()
