"""The trace that treatment leaves: after an extreme reading, a subject's later ones stay nearer the normal range.

A slope, a serial correlation and heavy tails are all as likely upside down as not. So under any of them, a residual's
square says nothing of the step from the residuals before it to those after it.
"""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Bools
from jmh_polars.inference.checks.readings import Readings, z_of

_CLEAR, _LEAST = 4.0, 0.012  # standard errors; and the regression of the step, in its SDs, on the square


class Step(NamedTuple):
    size: float  # 0 unless it is clear and sizeable; negative for a fall

    @classmethod
    def of(cls, readings: Readings, typical: Bools) -> "Step":
        within = readings.within_of(readings.r, whiten=False) if readings.correlated else readings.within
        unit, first = within.unit, readings.each(readings.cohort.offsets[:-1])
        so_far, earlier = np.append(0, np.cumsum(unit)), np.arange(len(unit)) - first
        later = readings.each(readings.counts) - 1 - earlier
        before, after = so_far[:-1] - so_far[first], so_far[first + earlier + later + 1] - so_far[1:]
        used = (earlier > 0) & (later > 0) & readings.each(typical & (within.df > 0))
        step = (after * earlier - before * later) / np.sqrt(np.maximum(earlier * later * (earlier + later), 1))
        square = (unit**2 - within.room) * used
        scores, information = readings.sums(square * step), np.sum(square**2)
        clear = abs(scores.sum()) > _LEAST * information and abs(z_of(scores, information / 4)) > _CLEAR
        return cls(float(scores.sum() / information) if clear else 0.0)

    @property
    def words(self) -> str:
        if not self.size:
            return "Treatment that starts during follow-up can do that too, and then needs a covariate."
        reading, way = ("high", "lower") if self.size < 0 else ("low", "higher")
        return (
            f"After a {reading} reading, a subject's later ones stay {way}, as when it leads to treatment. The model "
            "counts that step as variability, and neither a slope nor a serial correlation mends it. Put the "
            "treatment into the mean as a covariate, which jmh.mark_treatment makes from prescriptions."
        )
