"""Cohorts whose hazards follow each subject's trajectory, drawn by inverting the cumulative hazards on a fine grid.

The data are made with NumPy alone, so recovering the truth from them is an independent test of the library.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]

BETA = {"Intercept": 2.0, "x": 0.5, "time": 0.2}
TAU = {"Intercept": -0.5, "x": 0.3, "time": 0.05}
GAMMA = (0.5, -0.4)
SIGMA = np.array([[1.0, 0.05, 0.15], [0.05, 0.09, 0.02], [0.15, 0.02, 0.4]])
EFFECTS = ("b[Intercept]", "b[time]", "omega[Intercept]")
END = 6.0


@dataclass(frozen=True)
class Paths:
    """Straight-line trajectories. Each field and property broadcasts to (subjects, times)."""

    time: Floats
    x: Floats
    b0: Floats
    b1: Floats
    omega: Floats

    @property
    def start(self) -> Floats:
        return BETA["Intercept"] + BETA["x"] * self.x + self.b0

    @property
    def slope(self) -> Floats:
        return BETA["time"] + self.b1

    @property
    def mean(self) -> Floats:
        return self.start + self.slope * self.time

    @property
    def log_variance(self) -> Floats:
        return TAU["Intercept"] + TAU["x"] * self.x + TAU["time"] * self.time + self.omega


@dataclass(frozen=True)
class Truth:
    """An association: by term, how it follows from the paths, and its coefficients in the two causes' hazards."""

    terms: dict[str, tuple[Callable[[Paths], Floats], tuple[float, float]]]
    baseline: tuple[float, float] = (0.04, 0.08)  # each grows by a tenth of this a unit of time
    latest_entry: float = 0.0  # entry is uniform up to this time, and only those still event-free are seen

    def model(self) -> dict[str, str]:
        """The keyword arguments of the JointModel, but for the association."""
        return {
            "mean": "y ~ x + time + (time | id)",
            "variance": "~ x + time + (1 | id)",
            "hazard": f"Surv({'entry, ' if self.latest_entry else ''}exit, cause) ~ x",
            "time": "time",
        }

    def values(self) -> pl.DataFrame:
        """The parameters, keyed like tidy()."""
        rows: list[tuple[str, str | None, str, float]] = [("mean", None, *item) for item in BETA.items()]
        rows += [("variance", None, *item) for item in TAU.items()]
        for k in range(2):
            rows.append(("hazard", str(k + 1), "x", GAMMA[k]))
            rows += [("association", str(k + 1), term, alpha[k]) for term, (_, alpha) in self.terms.items()]
        for i, j in zip(*np.tril_indices(len(SIGMA)), strict=True):
            term = f"var({EFFECTS[i]})" if i == j else f"cov({EFFECTS[j]}, {EFFECTS[i]})"
            rows.append(("covariance", None, term, SIGMA[i, j]))
        return pl.DataFrame(rows, schema=["submodel", "cause", "term", "truth"], orient="row")

    def draw(self, n: int, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The visits and subjects of those among `n` people who live to enter. Visits are 0.5 apart from entry."""
        rng = np.random.default_rng(seed)
        x = rng.integers(0, 2, (n, 1)) * 1.0
        effects = (np.linalg.cholesky(SIGMA) @ rng.standard_normal((3, n)))[:, :, None]
        paths = Paths(np.linspace(0, END, 301), x, *effects)
        times = np.array([rng.uniform(END - 2, END, n), *(self._event_times(rng, paths, k) for k in range(2))])
        entry, exit = rng.uniform(0, self.latest_entry, n), times.min(axis=0)
        subjects = pl.DataFrame(
            {"id": np.arange(n), "x": x[:, 0], "entry": entry, "exit": exit, "cause": times.argmin(axis=0)}
        )
        at_visits = Paths(entry[:, None] + np.arange(0, END, 0.5), x, *effects)
        y = rng.normal(at_visits.mean, np.exp(at_visits.log_variance / 2))
        seen = at_visits.time < exit[:, None]
        visits = pl.DataFrame({"id": np.nonzero(seen)[0], "time": at_visits.time[seen], "y": y[seen]})
        return visits, subjects.filter(pl.col("entry") < pl.col("exit"))

    def _event_times(self, rng: np.random.Generator, paths: Paths, k: int) -> Floats:
        eta = GAMMA[k] * paths.x + sum(alpha[k] * feature(paths) for feature, alpha in self.terms.values())
        return event_times(rng, paths.time, self.baseline[k] * (1 + 0.1 * paths.time) * np.exp(eta))


def event_times(rng: np.random.Generator, time: Floats, hazard: Floats) -> Floats:
    """One draw for each row of (subjects, times) hazards; infinite where it lies beyond the grid."""
    trapezoids = (hazard[:, 1:] + hazard[:, :-1]) / 2 * np.diff(time)
    cumulative = np.pad(trapezoids.cumsum(axis=1), ((0, 0), (1, 0)))
    draws = rng.standard_exponential(len(cumulative))
    return np.array([np.interp(e, row, time, right=np.inf) for e, row in zip(draws, cumulative, strict=True)])


VALUE = Truth({"mean": (lambda p: p.mean, (0.3, -0.2)), "log_variance": (lambda p: p.log_variance, (0.5, 0.3))})
