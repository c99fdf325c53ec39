"""Starts from rough fits: of every so many subjects of a large cohort, and of the biomarker without the events."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np

from jmh_polars.errors import JMHError
from jmh_polars.estimation import diagnosis
from jmh_polars.estimation.ascent import Ascent, cold_em_steps
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.progress import Progress
from jmh_polars.estimation.start import Start, first_point
from jmh_polars.likelihood.quadrature import ROUGH_DIGITS, Accuracy
from jmh_polars.likelihood.shard import Sample

_FEWEST_SUBJECTS = 2_500
_FEWEST_EVENTS = 20  # of the rarest cause, for each of its coefficients
_STRIDES = 6, 40  # a pilot of more than a sixth saves nothing
_TOLERANCE, _STEPS = 0.3, 60  # a sample's maximum is itself a standard error or so from the cohort's


def pilot_start(plan: Plan, names: Names, progress: Progress) -> Start | None:
    """From a sample, if one large enough to fit is much smaller than the cohort and has an ordinary maximum.

    Else from the biomarker alone, where the hazards' first steps would be misled by a crude guess at it.
    """
    layout, features, stride = plan.counts.layout, plan.features, _stride(plan)
    delicate = features is not None and (layout.n_effects > 2 or not features.random_effects)
    start = biomarker_start(plan, names, progress) if delicate else None
    if stride < _STRIDES[0]:
        return start
    with contextlib.suppress(JMHError):
        sample = Plan.of(Sample(plan.backend, stride), plan.features, residuals=plan.counts.layout.residuals)
        if (ascent := _rough_fit(sample, start, names, progress)) and not (
            diagnosis.singular(ascent.metric, names) or diagnosis.flat_hazard(ascent.metric, names, False)
        ):
            return replace(Start.at(ascent.likelihood, ascent.point), units=ascent.likelihood.tuning.units)
    return start


def biomarker_start(plan: Plan, names: Names, progress: Progress) -> Start | None:
    """beta, tau and Sigma. Without the events these are a little biased, but cheap and of the right shape."""
    stride = max(plan.counts.subjects // (2 * _FEWEST_SUBJECTS), 1)
    with contextlib.suppress(JMHError):
        alone = Plan.of(Sample(plan.backend, stride, with_events=False), None, residuals=plan.counts.layout.residuals)
        if ascent := _rough_fit(alone, None, names, progress):
            return Start(ascent.likelihood.coordinates.parameters(ascent.point.predictors.vector))
    return None


def _rough_fit(plan: Plan, start: Start | None, names: Names, progress: Progress) -> Ascent | None:
    likelihood, moments = plan.likelihood(0, progress.passed)
    likelihood.retune(accuracy=Accuracy(ROUGH_DIGITS - (likelihood.layout.n_omega > 2)))  # there a digit costs fivefold
    first = first_point(likelihood, moments, start)
    ascent = Ascent(likelihood, first, Control(tolerance=_TOLERANCE))
    for step in itertools.islice(ascent.steps(cold_em_steps(likelihood, start)), _STEPS):
        if diagnosis.runaway(likelihood, step.point, first, names):
            return None
    return None if diagnosis.vanishing_variance(likelihood, ascent.point, names) else ascent


def _stride(plan: Plan) -> int:
    counts, jumps = plan.counts, plan.grid.jumps
    events = np.bincount(jumps.cause, jumps.events) * counts.subjects / counts.weight
    needed = _FEWEST_EVENTS * max(counts.layout.hazard.shape[1], 1)
    widest = counts.subjects / _FEWEST_SUBJECTS
    # Each further effect is less well determined, and a sample that nearly loses one leaves a long way to go.
    wanted = max(widest / 2 ** max(counts.layout.n_effects - 2, 0), _STRIDES[0])
    return int(min([widest, wanted, _STRIDES[1], *events / needed]))
