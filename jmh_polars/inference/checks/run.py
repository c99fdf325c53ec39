"""Run the checks of a fit."""

from collections.abc import Callable

import numpy as np

from jmh_polars.inference.checks import of_events, of_residuals, of_rows, terminal
from jmh_polars.inference.checks.finding import Finding, Findings
from jmh_polars.inference.checks.inquiry import Inquiry
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.shard import Backend

# Each is tried with the remedies of those before it, so one that others can mimic comes after them.
_CHECKS: tuple[Callable[[Inquiry], Finding], ...] = (
    of_rows.duplicates,
    of_rows.outliers,
    of_events.early_risk_sets,
    terminal.terminal_change,
    of_residuals.same_time,
    of_residuals.serial,
    of_residuals.heavy_tails,
    of_events.ties,
)


def run_checks(fitted: Fitted, backend: Backend) -> Findings:
    """By name. None is run if they are switched off, or if the fit has no finite estimates to judge readings by."""
    if not fitted.control.checks or not np.isfinite(fitted.solution.parameters.vector()).all():
        return {}
    with np.errstate(all="ignore"):
        inquiry = Inquiry(fitted, backend)
        return {check.__name__: check(inquiry) for check in _CHECKS}
