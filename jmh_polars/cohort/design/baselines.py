"""What a fit freezes about its baselines: which strata share one, and the knots of a smooth one."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataError
from jmh_polars.formula.spec import Spec

_MOST_KNOTS, _EVENTS_A_KNOT = 5, 10
_UNSEEN_PARTS = 24


class Shape(NamedTuple):
    """One smooth baseline. It is zero before `begins`."""

    cause: int  # from 0
    stratum: int
    begins: float
    knots: tuple[float, ...]  # none for Weibull's

    @property
    def terms(self) -> tuple[str, ...]:
        if not self.knots:
            return "log(lambda)", "rho"
        digits = next(d for d in range(3, 18) if len({f"{knot:.{d}g}" for knot in self.knots}) == len(self.knots))
        return tuple(f"log_hazard({float(f'{knot:.{digits}g}'):.{max(digits, 6)}g})" for knot in self.knots)


def shared_strata(spec: Spec, causes: tuple[str, ...], values: tuple[tuple[float, ...], ...]) -> tuple[Ints, ...]:
    """For each cause and stratum, the first stratum that the cause's own strata() do not tell from it."""
    found = []
    for cause in causes:
        own, first = [spec.strata.index(variable) for variable in spec.of_cause(cause).strata], {}  # type: ignore[var-annotated]
        found.append(
            np.array([first.setdefault(tuple(row[j] for j in own), s) for s, row in enumerate(values or [()])])
        )
    return tuple(found)


def learn_shapes(
    spec: Spec, cohorts: Parts[Cohort], causes: tuple[str, ...], shared: tuple[Ints, ...]
) -> tuple[Shape, ...]:
    """A stratum without events of a cause gets none, and so a hazard of zero."""
    cause, stratum, time, entry = map(np.concatenate, zip(*cohorts.ask(_events_and_entry), strict=True))
    begins, shapes = max(float(entry.min()), 0.0) if spec.baseline == "spline" else 0.0, []
    if time.min() <= 0:
        raise DataError(
            f"Some events are at {spec.exit} = 0, which baseline={spec.baseline!r} cannot give, as no time has passed. "
            "Move them by half the unit in which times are kept, or leave those subjects out."
        )
    for k, label in enumerate(causes):
        times, strata = time[cause == k + 1], shared[k][stratum[cause == k + 1]]
        for s in np.unique(strata):
            own = times[strata == s]
            if own.min() == own.max():
                raise DataError(
                    f"The cause {label!r} has only one event time{' in a stratum' * bool(spec.strata)}, too few for "
                    f"baseline={spec.baseline!r}. Merge strata or causes, or use the unspecified baseline."
                )
            shapes.append(Shape(k, int(s), begins, _knots(own) if spec.baseline == "spline" else ()))
    return tuple(shapes)


def unseen_cuts(first: float, last: float) -> tuple[float, ...]:
    """See `Graph.cuts`. They are even in the root of time, as near zero hazards change their proportions fastest."""
    return first**0.5, (last**0.5 - first**0.5) / _UNSEEN_PARTS


def _knots(times: Floats) -> tuple[float, ...]:
    count = int(np.clip(len(times) // _EVENTS_A_KNOT, 2, _MOST_KNOTS))
    return tuple(np.unique(np.quantile(times, np.linspace(0, 1, count))).tolist())


def _events_and_entry(cohort: Cohort) -> tuple[Ints, Ints, Floats, Floats]:
    rows = cohort.follow_up
    assert rows is not None
    ends = np.flatnonzero(rows.event)
    return rows.event[ends], rows.stratum[ends], rows.stop[ends], np.array([rows.start.min(initial=np.inf)])
