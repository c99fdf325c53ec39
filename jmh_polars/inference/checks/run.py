"""Run the checks of a fit."""

from collections.abc import Sequence

import numpy as np

from jmh_polars.estimation.ascent import Ascent
from jmh_polars.inference.checks import bursts, of_events, of_hazards, of_levels, of_residuals, of_rows, sites, terminal
from jmh_polars.inference.checks.biomarkers import together
from jmh_polars.inference.checks.finding import NAMES, Finding, Findings, flags
from jmh_polars.inference.checks.inquiry import Check, Inquiry
from jmh_polars.inference.checks.models import Model, column_of_sites
from jmh_polars.inference.checks.subject_scores import SubjectScores
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.shard import Backend

_FIRST_SCALE: dict[str, Check] = {"scale": of_levels.plain_scale}
# Each is tried with the remedies of those before it, so one that others can mimic comes after them. Those of one line
# are rival explanations of one symptom.
_CHECKS: tuple[dict[str, Check], ...] = (
    {"duplicates": of_rows.duplicates},
    _FIRST_SCALE,
    {"outliers": of_rows.outliers},
    {"early_risk_sets": of_events.early_risk_sets},
    {"bursts": bursts.bursts},
    {"terminal_change": terminal.terminal_change},
    {"same_time": of_residuals.same_time},
    {"random_slope": of_residuals.random_slope, "serial": of_residuals.serial},
    {"scale": of_levels.scale, "skewed_level": of_levels.skewed_level},
    {"heavy_tails": of_residuals.heavy_tails},
    {"curved_level": of_levels.curved_level},
    {"sites": sites.sites},
    {"ties": of_events.ties},
)
_OF_SHAPES = ("outliers", "scale", "skewed_level", "heavy_tails", "curved_level")
_WITHOUT_TRIALS = ("ties",)
_LIMITED = Finding(False, "What limit flags leaves this check unable to tell.")


def run_checks(model: Model, fitted: Fitted, backend: Backend, ascent: Ascent, limits: Sequence[Finding]) -> Findings:
    """By name, in the order in which to mend them. `limits` are each biomarker's, found before the fit.

    None is run if they are switched off, or if the fit has no finite estimates to judge readings by. Proportional
    hazards are checked in the whole model, at the point where its `ascent` ended.
    """
    solution, responses = fitted.solution, fitted.encoding.spec.responses
    if not fitted.control.checks or not np.isfinite(solution.parameters.vector()).all():
        return {}
    with np.errstate(all="ignore"):
        at_maximum, each = solution.converged or solution.boundary, {}
        grouped = column_of_sites(fitted) is not None
        wanted = at_maximum and (grouped or fitted.features is not None)
        scores = SubjectScores.of(ascent, fitted.encoding, grouped) if wanted else None
        for m, response in enumerate(responses):
            each[response] = _run(Inquiry(model, fitted, backend, scores, m), limits[m], at_maximum)
        found = {name: together({response: each[response][name] for response in each}) for name in each[responses[0]]}
        found[of_hazards.NAME] = of_hazards.proportional_hazards(fitted, ascent, flags(found))
    return found


def _run(inquiry: Inquiry, limit: Finding, at_maximum: bool) -> Findings:
    """Readings at a limit mimic other shapes. Where they stopped the fit, each trial would fail as slowly."""
    found, order = {"limit": limit}, list(NAMES)
    if limit.flagged:
        skipped = _OF_SHAPES if at_maximum else {name for rivals in _CHECKS for name in rivals} - set(_WITHOUT_TRIALS)
        found |= dict.fromkeys(skipped, _LIMITED)
    for rivals in _CHECKS:
        pending = {name: check for name, check in rivals.items() if found.get(name, of_levels.LATER) is of_levels.LATER}
        found |= (settled := inquiry.settle(pending))
        flagged = [name for name, one in settled.items() if one.flagged]
        for place, name in zip(sorted(map(order.index, flagged)), flagged, strict=True):
            order[place] = name
        if rivals is _FIRST_SCALE and flagged:
            order.insert(order.index("bursts"), order.pop(order.index("scale")))
    return {name: found[name] for name in order if name in found}
