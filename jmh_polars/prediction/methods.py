"""What a fit says of given subjects."""

import polars as pl

from jmh_polars.data.tables import TableLike
from jmh_polars.errors import ModelError
from jmh_polars.prediction.landmarks import AskedTimes, Drop, Landmark, Times, read_at_landmark
from jmh_polars.prediction.risks import risk_table
from jmh_polars.results import Fitted
from jmh_polars.results.intervals import normal_quantile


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

    def _require_hazard(self, wanted: str) -> None:
        if self.fitted.encoding.spec.hazard is None:
            raise ModelError(f"This model has no hazard, so it gives no {wanted}. Give JointModel a hazard= formula.")
