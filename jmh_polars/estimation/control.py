"""Numerical settings."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from jmh_polars.errors import ModelError

_MOST_THREADS = 4096


@dataclass(frozen=True, kw_only=True)
class Control:
    """How a fit is computed. None of these changes the model.

    method: "accelerated" takes a few EM steps and then quasi-Newton ones; "em" is the paper's plain EM.
    threads: by default, every core that the process may use. Results do not depend on it.
    tolerance: stop this many standard errors from the maximum.
    max_iterations: by default 500, or 20,000 for plain EM.
    quadrature_tolerance: refine until a finer rule would move no estimate by more than this many standard errors.
    exact: where the association varies in time, sum over every event time instead of interpolating. This takes
        time and memory in proportion to subjects x event times.
    tie_tolerance: times closer than this, relative to their size, are ties.
    progress: show a progress line on stderr; by default, once a fit has run for two seconds.
    checks: look for what would bias the fit, as `Fit.checks` lists. They never change an estimate.
    """

    method: Literal["accelerated", "em"] = "accelerated"
    threads: int | None = None
    tolerance: float = 1e-3
    max_iterations: int | None = None
    quadrature_tolerance: float = 0.02
    exact: bool = False
    tie_tolerance: float = 1.5e-8
    progress: bool | None = None
    checks: bool = True

    def __post_init__(self) -> None:
        if self.method not in ("accelerated", "em"):
            raise ModelError(f"There is no method {self.method!r}. Choose 'accelerated' or 'em'.")
        for name in ("threads", "max_iterations"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise ModelError(f"{name} must be a whole number of at least 1, or None, not {value!r}.")
        if (self.threads or 1) > _MOST_THREADS:
            raise ModelError(f"threads must be at most {_MOST_THREADS:,}, not {self.threads}. Leave it out to use all.")
        for name in ("tolerance", "quadrature_tolerance"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ModelError(f"{name} is in standard errors and must be a positive number, not {value!r}.")
        if not (isinstance(self.tie_tolerance, Real) and 0 <= self.tie_tolerance < 1e-2):
            raise ModelError(f"tie_tolerance is relative and must lie in [0, 0.01), not {self.tie_tolerance!r}.")
        if self.checks not in (True, False):
            raise ModelError(f"checks must be True or False, not {self.checks!r}.")


def iteration_limit(control: Control) -> int:
    return control.max_iterations or (20_000 if control.method == "em" else 500)
