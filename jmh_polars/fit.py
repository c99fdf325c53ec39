"""The result of fitting a joint model."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from jmh_polars.errors import ModelWarning, warn
from jmh_polars.estimation.solution import Solution
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.bootstrap import Bootstrap, bootstrap
from jmh_polars.inference.hypotheses import wald
from jmh_polars.inference.hypotheses.wald import Contrast
from jmh_polars.inference.tables import baseline, effects, estimates, ratios
from jmh_polars.output import saved
from jmh_polars.output.display import Summary
from jmh_polars.output.report.write import OutputMethods
from jmh_polars.output.summary import summarise

if TYPE_CHECKING:
    from jmh_polars.model import JointModel


@dataclass(frozen=True, eq=False, repr=False)
class Fit(OutputMethods):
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
    def boundary(self) -> bool:
        """Whether it ended at a maximum with a singular Sigma, as at a variance of zero. `converged` is then false."""
        return bool(self.solution.boundary)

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

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the rows of `tidy` as parameters."""
        return self._criteria()[0]

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of subjects as the sample size."""
        return self._criteria()[1]

    def _criteria(self) -> tuple[float, float]:
        if self.fitted.weights is not None:
            warn(
                "AIC and BIC of a weighted fit depend on the weights' scale. Use wald() to choose terms.", ModelWarning
            )
        return estimates.information_criteria(self.fitted)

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

    def hazard_ratios(self, *, per_sd: bool = False, residual: bool = False, level: float = 0.95) -> pl.DataFrame:
        """submodel, cause, term, scale, per, hazard_ratio, conf_low, conf_high, p_value, log_hazard_ratio, std_error.

        per_sd: give each random effect's ratio per standard deviation of it, allowing for that SD's own error.
            `scale` is then "sd" in its row and `per` is the SD. Other terms stay per unit.
        residual: use the level and the residual variability of `reparameterised`.
        """
        return ratios.hazard_ratios(self.fitted, per_sd, residual, level)

    def variance_components(self, level: float = 0.95) -> pl.DataFrame:
        """The random effects' SDs and correlations, in the columns of `tidy`, with limits that stay in range."""
        return effects.variance_components(self.fitted, level)

    def reparameterised(self, level: float = 0.95) -> pl.DataFrame:
        """Remark 1 of Li et al., in the columns of `tidy`: omega = nu'b + residual_omega, independent of b.

        The rows are the associations of b and of residual_omega, nu, and the covariance of residual_omega.
        """
        return effects.reparameterised(self.fitted, level)

    def wald(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        submodel: str | None = None,
        cause: str | int | None = None,
        joint: bool = False,
    ) -> pl.DataFrame:
        """Test that all of a term's coefficients are zero: submodel, cause, term, statistic, df and p_value.

        terms: as the formulas write them, such as "sex" or "ns(age, df=3)". By default all but the intercepts.
        submodel, cause: look only there. By default a term is tested wherever it stands, a row for each.
        joint: test all that is chosen at once, in one row.
        """
        return wald.of_terms(self.fitted, terms, submodel, cause, joint)

    def contrast(self, *contrasts: Contrast, value: float = 0.0, level: float = 0.95) -> pl.DataFrame:
        """Estimate weighted sums of parameters, a row each in the columns of `tidy`, and test each against `value`.

        A contrast is such as {("hazard", 1, "age"): 1, ("hazard", 2, "age"): -1}. A key may be (submodel, term) or
        the term alone, where that fits one parameter.
        """
        return wald.contrast_table(self.fitted, contrasts, value, level)

    def wald_contrasts(self, *contrasts: Contrast, value: float = 0.0) -> pl.DataFrame:
        """Test that all these contrasts equal `value` at once. One row, in the columns of `wald`."""
        return wald.of_contrasts(self.fitted, contrasts, value)

    def bootstrap(
        self,
        visits: TableLike,
        subjects: TableLike | None = None,
        *,
        replicates: int = 200,
        seed: int | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to subjects drawn with replacement from the fit's own data; to whole clusters if it has `cluster`.

        Knots, levels and scaling stay those of this fit. The same seed gives the same result, with or without a Dask
        `client`. Failed replicates are warned of, and listed by the result's `status`.
        """
        return bootstrap(self.fitted, visits, subjects, replicates, seed, client, progress)

    def summary(self, level: float = 0.95) -> Summary:
        """What `print(fit)` and a notebook show, with intervals at another level."""
        return summarise(self.fitted, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jmh.load`, whole or not at all. It holds the event times, but no ids and no rows."""
        given = self.model.association
        saved.save(self.fitted, path, id=self.model.id, association=given if isinstance(given, str) else None)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
