"""The baseline hazards, moved from the centre at which they were estimated to covariates of zero."""

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError, ModelWarning, warn
from jmh_polars.inference.fitted import Fitted

_LARGEST_LOG = 690.0  # leaves room below the largest float for a sum of 10^8 jumps


def baseline_hazard(fitted: Fitted) -> pl.DataFrame:
    encoding, solution, jumps = fitted.encoding, fitted.solution, fitted.solution.jumps
    if encoding.spec.hazard is None:
        raise ModelError("This model has no hazard, so it has no baseline. Give JointModel a hazard= formula.")
    log_jump = solution.log_jump - (solution.parameters.hazard @ solution.centre)[jumps.cause]
    if (lost := np.abs(log_jump) > _LARGEST_LOG).any():
        _warn_of_range(fitted, int(jumps.cause[np.argmax(lost)]))
    with np.errstate(all="ignore"):
        hazard = np.exp(log_jump)
    keys = {"cause": pl.Series(encoding.causes, dtype=pl.String).gather(jumps.cause)}
    if encoding.strata:
        keys["stratum"] = pl.Series(encoding.strata, dtype=pl.String).gather(jumps.stratum)
    table = pl.DataFrame({**keys, "time": jumps.time, "hazard": hazard})
    table = table.with_columns(cumulative_hazard=pl.col("hazard").cum_sum().over(list(keys)))
    logs = solution.layout.baselines.hazard_at_events(solution.parameters.baseline, jumps, log_jump)
    return table.with_columns(hazard=pl.Series(logs).exp())


def _warn_of_range(fitted: Fitted, cause: int) -> None:
    shifts = fitted.solution.parameters.hazard[cause] * fitted.solution.centre
    term = (fitted.encoding.u_names + fitted.feature_names)[np.argmax(np.abs(shifts))]
    warn(
        f"Zero is so far from the data's {term} that the baseline of cause {fitted.encoding.causes[cause]} there is "
        "beyond the range of floating point, and shows as 0 or infinity. Estimates and predictions are not affected. "
        "Centre that term, as in center(birth_year), to get a baseline that can be read.",
        ModelWarning,
    )
