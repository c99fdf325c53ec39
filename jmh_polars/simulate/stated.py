"""A study that has no data yet, from the few numbers that a grant application states."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError

MODEL: dict[str, Any] = {"mean": "y ~ 1 + (1 | id)", "variance": "~ 1 + (1 | id)", "hazard": "Surv(exit, event) ~ 1"}
_LIMITS = {"risk": (0, 1), "lost": (-1e-300, 1), "correlation": (-1, 1)}  # all else is positive


@dataclass(frozen=True)
class Stated:
    """Follow-up lasts one unit of time, and the hazards are constant over it."""

    between_sd: float  # of the subjects' levels
    within_sd: float  # of the median subject's readings
    omega_sd: float  # of the subjects' log variances
    risk: float  # of the event over the follow-up, if nothing else ended it
    lost: float = 0.0  # the same, of dropping out or of a competing event
    correlation: float = 0.0  # of level and omega
    hazard_ratio: float | None = None  # for an SD of omega
    level_hazard_ratio: float = 1.0  # for an SD of the level

    @classmethod
    def of(cls, given: Mapping[str, float]) -> "Stated":
        names, needed = [one.name for one in fields(cls)], [one.name for one in fields(cls) if one.default is MISSING]
        if unknown := [name for name in given if name not in names]:
            raise ModelError(f"There is no assumption {unknown[0]!r}. Choose from {', '.join(names)}.")
        if lacking := [name for name in needed if name not in given]:
            raise ModelError(f"The assumptions lack {', '.join(lacking)}. They must have {', '.join(needed)}.")
        for name, value in given.items():
            low, high = _LIMITS.get(name, (0, math.inf))
            if not (isinstance(value, Real) and low < float(value) < high):
                within = "positive number" if high == math.inf else f"number between {round(low)} and {high}"
                raise ModelError(f"The assumption {name!r} is a {within}, not {value!r}.")
        return cls(**given)

    @property
    def effects(self) -> dict[str, tuple[float, float]]:
        """Each random effect's SD and its coefficient in the hazard, which is NaN if it was not stated."""
        of_omega = math.nan if self.hazard_ratio is None else math.log(self.hazard_ratio)
        return {
            "b[Intercept]": (self.between_sd, math.log(self.level_hazard_ratio) / self.between_sd),
            "omega[Intercept]": (self.omega_sd, of_omega / self.omega_sd),
        }

    def draw(
        self, rng: np.random.Generator, n: int, n_visits: int | None, changed: Mapping[str, float]
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The visits begin at entry, and each opens an equal part of the follow-up. `changed` has coefficients."""
        of_b, of_omega = (sd * changed.get(term, effect) for term, (sd, effect) in self.effects.items())
        if n_visits is None or math.isnan(of_omega):
            lacking = "n_visits=, such as [3, 5]" if n_visits is None else "a hazard_ratio for variability"
            raise ModelError(f"With stated assumptions, power() also needs {lacking}.")
        level, other = rng.standard_normal((2, n))
        omega = self.correlation * level + math.sqrt(1 - self.correlation**2) * other
        spread = math.sqrt(of_b**2 + of_omega**2 + 2 * self.correlation * of_b * of_omega)
        event = rng.standard_exponential(n) / (self._baseline(spread) * np.exp(of_b * level + of_omega * omega))
        exit_ = np.minimum(np.minimum(event, 1), rng.standard_exponential(n) / max(-math.log1p(-self.lost), 1e-100))
        who, visit = np.nonzero(np.arange(n_visits) / n_visits <= exit_[:, None])
        noise = self.within_sd * np.exp(self.omega_sd * omega / 2)[who] * rng.standard_normal(len(who))
        visits = pl.DataFrame({"id": who, "time": visit / n_visits, "y": self.between_sd * level[who] + noise})
        return visits, pl.DataFrame({"id": np.arange(n), "exit": exit_, "event": (event == exit_).astype(np.int64)})

    def _baseline(self, spread: float) -> float:
        """The hazard at effects of zero that gives the whole cohort its `risk`, if log hazards have this SD."""
        from scipy.optimize import brentq

        nodes, weights = np.polynomial.hermite_e.hermegauss(40)

        def excess(log_hazard: float) -> float:
            return (
                np.average(-np.expm1(-np.exp(np.minimum(log_hazard + spread * nodes, 50))), weights=weights) - self.risk
            )

        return math.exp(brentq(excess, -700, 700))
