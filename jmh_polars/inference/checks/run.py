"""Run the checks of a fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jmh_polars.estimation.ascent import Ascent
from jmh_polars.inference.checks import of_events, of_hazards, of_residuals, of_rows, terminal
from jmh_polars.inference.checks.biomarkers import OneBiomarker, alone, count_visits, together
from jmh_polars.inference.checks.finding import Finding, Findings, flags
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


def run_checks(fitted: Fitted, backend: Backend, ascent: Ascent) -> Findings:
    """By name. None is run if they are switched off, or if the fit has no finite estimates to judge readings by.

    Proportional hazards are checked in the whole model, at the point where its `ascent` ended.
    """
    if not fitted.control.checks or not np.isfinite(fitted.solution.parameters.vector()).all():
        return {}
    found = {} if fitted.encoding.spec.within_visit else _of_each_biomarker(fitted, backend)
    with np.errstate(all="ignore"):
        found[of_hazards.NAME] = of_hazards.proportional_hazards(fitted, ascent, flags(found))
    return found


def _of_each_biomarker(fitted: Fitted, backend: Backend) -> Findings:
    if len(responses := fitted.encoding.spec.responses) == 1:
        return _run(fitted, backend)
    found = {}
    for m, response in enumerate(responses):
        own = OneBiomarker(backend, m)
        notes = replace(fitted.notes, visits=sum(own.run(count_visits)))
        found[response] = _run(replace(alone(fitted, m), notes=notes), own, one_of_several=True)
    return {name: together({response: found[response][name] for response in found}) for name in found[responses[0]]}


def _run(fitted: Fitted, backend: Backend, one_of_several: bool = False) -> Findings:
    with np.errstate(all="ignore"):
        inquiry = Inquiry(fitted, backend, one_of_several)
        return {check.__name__: check(inquiry) for check in _CHECKS}
