"""What is kept of the check of proportional hazards: its tests, and each coefficient's course over a few periods."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class TrendTest(NamedTuple):
    submodel: str | None  # None for a cause's global test
    cause: str
    term: str
    statistic: float
    df: int  # 0 if the data cannot show a trend


class Curve(NamedTuple):
    submodel: str
    cause: str
    term: str  # a coefficient's name
    estimate: float
    variance: float  # of the estimate
    time: tuple[float, ...]  # by period: the mean of its events' times
    share: tuple[float, ...]  # of the cause's events
    value: tuple[float, ...]  # the estimate, plus the mean of the scaled Schoenfeld residuals


class Trends(NamedTuple):
    tests: tuple[TrendTest, ...]
    curves: tuple[Curve, ...]

    @classmethod
    def from_json(cls, tests: Sequence[Sequence[Any]], curves: Sequence[Sequence[Any]]) -> "Trends":
        return cls(tuple(_test(*parts) for parts in tests), tuple(_curve(*parts) for parts in curves))


def _test(submodel: Any, cause: Any, term: Any, statistic: Any, df: Any) -> TrendTest:
    if not (isinstance(df, int) and 0 <= df < 2**31 and math.isfinite(statistic)):
        raise ValueError("a test of proportional hazards has no statistic")
    return TrendTest(None if submodel is None else str(submodel), str(cause), str(term), float(statistic), df)


def _curve(submodel: Any, cause: Any, term: Any, estimate: Any, variance: Any, *by_period: Any) -> Curve:
    time, share, value = (tuple(map(float, part)) for part in by_period)
    if not (len(time) == len(share) == len(value) and min(share) > 0 and math.isfinite(sum(time + share + value))):
        raise ValueError("a coefficient's periods do not match")
    return Curve(str(submodel), str(cause), str(term), float(estimate), float(variance), time, share, value)
