"""A large fit starts from a rough fit to every so many of its subjects."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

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
from jmh_polars.likelihood.shard import Backend, Shard

_FEWEST_SUBJECTS = 2_500
_FEWEST_EVENTS = 20  # of the rarest cause, for each of its coefficients
_STRIDES = 6, 40  # a pilot of more than a sixth saves nothing
_TOLERANCE, _STEPS = 0.3, 60  # a sample's maximum is itself a standard error or so from the cohort's


@dataclass(frozen=True)
class _Sample:
    """The Backend of every so many of another's subjects. They are in order of exit, so all times are represented."""

    whole: Backend
    stride: int

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.whole.run(Shard.on_sample, self.stride, question, *arguments)


def pilot_start(plan: Plan, names: Names, progress: Progress) -> Start | None:
    """None where a sample large enough to fit would not be much smaller than the cohort, or has no ordinary maximum."""
    stride = _stride(plan)
    if stride < _STRIDES[0]:
        return None
    with contextlib.suppress(JMHError):
        likelihood, moments = Plan.of(
            _Sample(plan.backend, stride), plan.features, residuals=plan.residuals
        ).likelihood(0, progress.passed)
        likelihood.retune(accuracy=Accuracy(ROUGH_DIGITS))
        first = first_point(likelihood, moments, None)
        ascent = Ascent(likelihood, first, Control(tolerance=_TOLERANCE))
        for step in itertools.islice(ascent.steps(cold_em_steps(likelihood)), _STEPS):
            if diagnosis.runaway(likelihood, step.point, first, names):
                return None
        if not (
            diagnosis.vanishing_variance(likelihood, ascent.point, names)
            or diagnosis.singular(ascent.metric, names)
            or diagnosis.separation(ascent.metric, names, False)
        ):
            return replace(Start.at(likelihood, ascent.point), units=likelihood.tuning.units)
    return None


def _stride(plan: Plan) -> int:
    counts, jumps = plan.counts, plan.grid.jumps
    events = np.bincount(jumps.cause, jumps.events) * counts.subjects / counts.weight
    needed = _FEWEST_EVENTS * max(counts.layout.hazard.shape[1], 1)
    widest = counts.subjects / _FEWEST_SUBJECTS
    # Each further effect is less well determined, and a sample that nearly loses one leaves a long way to go.
    wanted = max(widest / 2 ** max(counts.layout.n_effects - 2, 0), _STRIDES[0])
    return int(min([widest, wanted, _STRIDES[1], *events / needed]))
