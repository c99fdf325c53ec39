"""What a fit says of given subjects."""

from dataclasses import replace

import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.prediction import subjects as per_subject
from jmh_polars.prediction.landmarks import (
    AskedTimes,
    Drop,
    Landmark,
    Times,
    followed_to,
    just_after,
    last_visits,
    read_at_landmark,
    read_subjects,
)
from jmh_polars.prediction.risks import risk_table


class PredictionMethods:
    """The methods of `Fit` that read tables of subjects, which need not be those of the fit.

    A landmark is a time, the name of a column of times, or "last_visit". `drop` is as in `JointModel.fit`, and adds to
    the rules that were dropped there.
    """

    fitted: Fitted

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
        """
        self._require_hazard("risks")
        normal_quantile(level)
        asked = AskedTimes("horizons", horizons, window)
        cohort, times = read_at_landmark(self.fitted, visits, subjects, landmark, drop)
        return risk_table(self.fitted, cohort, times, asked.after(times), level if intervals else None)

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
        """
        asked = AskedTimes("times", times, window)
        cohort, known = read_at_landmark(self.fitted, visits, subjects, landmark, drop)
        return per_subject.forecast(self.fitted, cohort, known, asked.after(known), level)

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
        if not self.fitted.encoding.effect_names:
            raise ModelError("This model has no random effects. Add some to a formula, such as (1 | id).")
        return per_subject.random_effects(self.fitted, self._given(visits, subjects, landmark, outcome, drop))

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
        return per_subject.residuals(self.fitted, self._given(visits, subjects, landmark, outcome, drop))

    def martingale_residuals(
        self, visits: TableLike | None, subjects: TableLike | None = None, *, drop: Drop = ()
    ) -> pl.DataFrame:
        """The id, cause, event, expected and residual, which is event - expected.

        `expected` is the posterior mean of the cumulative hazard over the subject's time at risk.
        """
        self._require_hazard("martingale residuals")
        return per_subject.martingale_residuals(self.fitted, self._given(visits, subjects, None, True, drop))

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
        self._require_hazard("prognostic index")
        if landmark is None:
            cohort = read_subjects(self.fitted, visits, subjects, None, drop, leak_outcome)
            time = last_visits(cohort)
        else:
            cohort, time = read_at_landmark(self.fitted, visits, subjects, landmark, drop, leak_outcome)
        return per_subject.prognostic_index(self.fitted, cohort, time, leak_outcome)

    def _given(
        self,
        visits: TableLike | None,
        subjects: TableLike | None,
        landmark: Landmark | None,
        outcome: bool | None,
        drop: Drop,
    ) -> Cohort:
        """The subjects, with the follow-up that their posteriors are to be given."""
        if landmark is None:
            cohort = read_subjects(self.fitted, visits, subjects, None, drop, outcome is None or bool(outcome))
        else:
            cohort, time = read_at_landmark(self.fitted, visits, subjects, landmark, drop, bool(outcome))
            cohort = cohort if outcome else followed_to(cohort, just_after(self.fitted, time))
        return cohort if outcome is None or outcome else replace(cohort, follow_up=None)

    def _require_hazard(self, wanted: str) -> None:
        if self.fitted.encoding.spec.hazard is None:
            raise ModelError(f"This model has no hazard, so it gives no {wanted}. Give JointModel a hazard= formula.")
