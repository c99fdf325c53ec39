"""The result of fitting a joint model."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

from jmh_polars.estimation.solution import Solution
from jmh_polars.files.frames import TableLike
from jmh_polars.genetics.null import scores
from jmh_polars.inference import Fitted
from jmh_polars.inference.bootstrap import Bootstrap, bootstrap
from jmh_polars.inference.checks import finding, of_hazards
from jmh_polars.inference.checks.suspects import outliers
from jmh_polars.inference.fitted import Refittable
from jmh_polars.inference.hypotheses import wald
from jmh_polars.inference.hypotheses.wald import Contrast
from jmh_polars.inference.tables import baseline, effects, estimates, ratios
from jmh_polars.inference.tables.over_time import hazard_ratios_over_time
from jmh_polars.inference.tables.sites import site_effects
from jmh_polars.output import saved
from jmh_polars.output.display import Summary
from jmh_polars.output.report import write
from jmh_polars.output.scores import ByModel
from jmh_polars.output.summary import summarise
from jmh_polars.prediction import questions
from jmh_polars.prediction.landmarks import Drop, Landmark, Times, as_times
from jmh_polars.simulate import Seed
from jmh_polars.simulate.fitted.cohorts import Simulator

Model = TypeVar("Model", bound=Refittable)  # JointModel, which makes fits and so comes after them


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[Model]):
    """A fitted model, from `JointModel.fit` or `load`. It holds no ids and no rows of data.

    The methods that take tables read subjects, who need not be those of the fit. Their `landmark` is a time, the name
    of a column of times, or "last_visit". Their `drop` is as in `JointModel.fit`, and adds to the rules dropped there.
    """

    model: Model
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
        return estimates.announced_criteria(self.fitted)[0]

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of subjects as the sample size."""
        return estimates.announced_criteria(self.fitted)[1]

    def checks(self) -> pl.DataFrame:
        """Does the model suit the records? A row a check: check, flagged, measured and remedy.

        A departure is flagged only if it would matter. Mend the first flag first, since it can cause the later ones.
        `flagged` is null where the checks were not run.
        """
        return finding.table(self.fitted.checks)

    def proportional_hazards(self) -> pl.DataFrame:
        """Score tests of each term against a trend in time: submodel, cause, term, statistic, df and p_value.

        Each cause ends with the row "GLOBAL", for all its terms at once. Without an association they are those of R's
        `cox.zph`. They are robust if the standard errors are. `plot.proportional_hazards` shows the trends.
        """
        return of_hazards.table(self.fitted)

    def outliers(self, visits: TableLike, subjects: TableLike | None = None, *, drop: Drop = ()) -> pl.DataFrame:
        """The suspect readings, worst first: the id, time, observed, expected, distance and p_value.

        Each is judged by the subject's other readings: `expected` is what they predict, and `distance` is in SDs of
        that prediction. Of the readings listed, at most about a tenth are there by chance if the model holds.
        """
        return outliers(self.fitted, visits, subjects, drop)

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

    def site_effects(self) -> pl.DataFrame:
        """Each site's shifts of the mean, the log variance and the log hazards: site, term, mean and sd (posterior)."""
        return site_effects(self.fitted)

    def hazard_ratios_over_time(self, times: Times | None = None, *, level: float = 0.95) -> pl.DataFrame:
        """For each term whose effect changes in time, its ratio at `times`; by default over the events' span.

        Columns: submodel, cause, term, time, hazard_ratio, conf_low, conf_high, log_hazard_ratio and std_error.
        """
        return hazard_ratios_over_time(
            self.fitted, None if times is None else np.array(as_times(times, "times")), level
        )

    def reparameterised(self, level: float = 0.95) -> pl.DataFrame:
        """Remark 1 of Li et al., in the columns of `tidy`: omega = nu'b + residual_omega, uncorrelated with b.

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
        biomarker: str | None = None,
    ) -> pl.DataFrame:
        """Test that all of a term's coefficients are zero: submodel, cause, term, statistic, df and p_value.

        terms: as the formulas write them, such as "sex" or "ns(age, df=3)". By default all but the intercepts.
        submodel, cause: look only there. By default a term is tested wherever it stands, a row for each.
        joint: test all that is chosen at once, in one row.
        biomarker: look only at the terms of one of several.
        """
        return wald.of_terms(self.fitted, terms, submodel, cause, joint, biomarker)

    def contrast(self, *contrasts: Contrast, value: float = 0.0, level: float = 0.95) -> pl.DataFrame:
        """Estimate weighted sums of parameters, a row each in the columns of `tidy`, and test each against `value`.

        A contrast is such as {("hazard", 1, "age"): 1, ("hazard", 2, "age"): -1}. A key may be (submodel, term) or
        the term alone, where that fits one parameter.
        """
        return wald.contrast_table(self.fitted, contrasts, value, level)

    def compare_causes(
        self, first: str | int, second: str | int, *, terms: str | Iterable[str] | None = None, level: float = 0.95
    ) -> pl.DataFrame:
        """Does variability matter differently for two causes or transitions? In the columns of `tidy`, a row a term.

        The estimate is the first's log hazard ratio less the second's. `terms` names others to compare.
        """
        return wald.between_causes(self.fitted, (first, second), terms, level)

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

    def predict(
        self,
        visits: TableLike | None,
        subjects: TableLike | None = None,
        *,
        landmark: Landmark,
        horizons: Times | None = None,
        window: Times | None = None,
        intervals: bool = False,
        level: float = 0.95,
        drop: Drop = (),
    ) -> pl.DataFrame:
        """The risk of each cause in (landmark, horizon], given the visits up to the landmark and no event by then.

        Give `horizons`, as times since the origin, or `window`, as times since the landmark. Later visits and outcome
        columns are ignored. Returns the id, landmark, horizon, cause and risk; `intervals` adds std_error, conf_low
        and conf_high, from the sampling error of the parameters and the baselines.

        With `transitions=` or `recurrent=`, the events up to the landmark are given too. The first has state and
        probability in place of cause and risk. The second adds `expected`, the number of events, and its own interval.
        """
        return questions.predict(self.fitted, visits, subjects, landmark, horizons, window, intervals, level, drop)

    def forecast(
        self,
        visits: TableLike | None,
        subjects: TableLike | None = None,
        *,
        landmark: Landmark,
        times: Times | None = None,
        window: Times | None = None,
        level: float = 0.95,
        drop: Drop = (),
    ) -> pl.DataFrame:
        """The biomarker at `times`, or a `window` after the landmark, given the visits up to it and no event by then.

        Returns the id, landmark and time; the subject's `mean` and its posterior SD, `mean_sd`; `within_sd`; and the
        band from `low` to `high` that holds a new measurement with probability `level`. Times may precede the landmark.
        With `correlation=` the band follows the latest residuals, and `expected` is the mean of that new measurement.
        """
        return questions.forecast(self.fitted, visits, subjects, landmark, times, window, level, drop)

    def random_effects(
        self,
        visits: TableLike | None,
        subjects: TableLike | None = None,
        *,
        landmark: Landmark | None = None,
        outcome: bool | None = None,
        drop: Drop = (),
    ) -> pl.DataFrame:
        """Each subject's posterior: the id, term, mean, (joint) mode and sd.

        By default it is given the visits and the outcome. With a `landmark` it is given the visits up to then and no
        event by then. `outcome=False` uses the visits alone.
        """
        return questions.random_effects(self.fitted, visits, subjects, landmark, outcome, drop)

    def residuals(
        self,
        visits: TableLike,
        subjects: TableLike | None = None,
        *,
        landmark: Landmark | None = None,
        outcome: bool | None = None,
        drop: Drop = (),
    ) -> pl.DataFrame:
        """A row for each usable visit: the id, time, observed, fitted, within_sd, residual and standardised.

        `fitted` and `within_sd` are the subject's own, under the posterior that `random_effects` describes.
        """
        return questions.residuals(self.fitted, visits, subjects, landmark, outcome, drop)

    def martingale_residuals(
        self, visits: TableLike | None, subjects: TableLike | None = None, *, drop: Drop = ()
    ) -> pl.DataFrame:
        """The id, cause, event, expected and residual, which is event - expected.

        `expected` is the posterior mean of the cumulative hazard over the subject's time at risk. With
        `transitions=` or `recurrent=`, `event` is a count.
        """
        return questions.martingale_residuals(self.fitted, visits, subjects, drop)

    def scores(self, visits: TableLike, subjects: TableLike | None = None, *, joint: bool = True) -> pl.DataFrame:
        """A row a subject, for programs such as GRAB: the id, level, variability, and a column for each cause.

        A score is the slope of the subject's log likelihood, times its weight, in a shift of its own mean, log variance
        or log hazard, at the maximum for these subjects. With `joint`, what the other traits' scores explain is taken
        out, so that a column can be tested alone. Without it, an effect on one trait shows in the others.
        """
        return scores(self.fitted, visits, subjects, joint)

    def prognostic_index(
        self,
        visits: TableLike | None,
        subjects: TableLike | None = None,
        *,
        landmark: Landmark | None = None,
        leak_outcome: bool = False,
        drop: Drop = (),
    ) -> pl.DataFrame:
        """The id, cause and index, for `concordance`: the log hazard ratio at the random effects' posterior mode.

        The mode is given the visits alone, up to the landmark. Whatever varies in time is taken at the landmark, or
        without one at the subject's last visit. `leak_outcome=True` is the paper's index, whose mode is given the
        subject's own exit time and cause too, so that it scores better than any real prediction could.
        """
        return questions.prognostic_index(self.fitted, visits, subjects, landmark, leak_outcome, drop)

    def simulate(
        self, visits: TableLike, subjects: TableLike | None = None, *, n: int | None = None, seed: Seed = None
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Draw `(visits, subjects)` from this model, with the covariates, visit times and censoring of these tables.

        The `n` subjects, by default as many as the tables have, get new ids, random effects, readings and events. One
        who outlives its real event goes on with the visits and censoring of someone who was followed for longer.
        """
        return Simulator(self.fitted, visits, subjects).draw(np.random.default_rng(seed), n)

    def report(
        self,
        path: str | os.PathLike[str],
        visits: TableLike | None = None,
        subjects: TableLike | None = None,
        *,
        validation: ByModel | None = None,
        title: str | None = None,
        landmark: float | None = None,
        level: float = 0.95,
        drop: Drop = (),
        unit: write.Unit = None,
        min_count: int | None = None,
        records: write.Steps = None,
        tables: write.Tables = None,
        labels: write.Labels = None,
    ) -> None:
        """Write one HTML page: does variability differ, is it associated with the events, and does it help prediction?

        The page needs no other file, runs no script and holds no ids. It is written whole or not at all.

        visits, subjects: the tables that were fitted. They add the cohort's characteristics, quartiles, absolute risks,
            plots of the data, and a likelihood-ratio test, which takes one more fit for each biomarker.
        validation: the table of `cross_validate` or `evaluate`, or a dict of them by name. The first model in it is
            compared with each of the others.
        landmark: that of `plot.incidence`, and of the risks whose calibration is shown.
        unit: the biomarker's, such as "mmHg"; or a dict by column, such as {"sbp": "mmHg", "age": "years"}.
        min_count: hide counts below this, those from which they could be worked out, and plots of fewer people.
        records: for the flow chart, a dict from the names of the steps before the fit to their `Records`.
        tables: a list of results of `sensitivity`, `dose_response`, `subgroups`, `two_stage`, `standardised_risks`,
            `variability_ratios` or `calibration` to show too.
        labels: words for columns, levels and causes, such as {"sbp": "blood pressure", "sex=F": "women", 1: "stroke"}.
        """
        sets = [(self, visits, subjects)]
        write.report(sets, path, validation, title, landmark, level, drop, unit, min_count, records, tables, labels)

    def summary(self, level: float = 0.95) -> Summary:
        """What `print(fit)` and a notebook show, with intervals at another level."""
        return summarise(self.fitted, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jmh.load`, whole or not at all. It holds the event times, but no ids and no rows."""
        saved.save(self.fitted, path, self.model)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
