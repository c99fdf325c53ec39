"""The cohorts and models that are timed, by name. Those of the first release need nothing that it lacks."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import jmh_polars as jmh

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "examples"))

import health_records  # noqa: E402
import other_explanations  # noqa: E402
from trajectory_cohort import Floats, event_times  # noqa: E402

Tables = tuple[pl.DataFrame, pl.DataFrame]  # visits and subjects
_SLOPES = np.array([[1, 0.05, 0.15, 0], [0.05, 0.09, 0.02, 0], [0.15, 0.02, 0.4, -0.01], [0, 0, -0.01, 0.03]])


def tables(name: str, n: int) -> Tables:
    """`name` may end in a number after a space, of covariates for "wide" and of biomarkers for "biomarkers"."""
    kind, _, number = name.partition(" ")
    makers: dict[str, Callable[[], Tables]] = {
        "wide": lambda: health_records.wide(n, 1, int(number or 24)),
        "linear": lambda: jmh.simulate(n, "linear", seed=1),
        "reference": _reference,
        "slopes": lambda: _slopes(n),
        "small": lambda: _small(n),
        "clean": lambda: health_records.cohort(n, 1),
        "serial": lambda: health_records.cohort(n, 1, serial=0.25),
        "heavy": lambda: health_records.cohort(n, 1, df=4),
        "curved": lambda: other_explanations.pressures(n, 1, 0.4, bend=other_explanations.u_shape),
        "skewed": lambda: _skewed(*health_records.cohort(n, 1)),
        "sites": lambda: other_explanations.pressures(n, 1, 0.4, practices=n // 100),
        "repeats": lambda: _repeats(*health_records.cohort(n, 1)),
        "yearly": lambda: _yearly(*health_records.cohort(n, 1)),
        "biomarkers": lambda: health_records.two_markers(n, 1) if number == "2" else _biomarkers(n, int(number)),
    }
    return makers[kind]()


def model(name: str, **changes: Any) -> jmh.JointModel:
    """The model for that cohort, with some arguments changed."""
    kind, _, number = name.partition(" ")
    arguments = health_records.MODEL
    if kind in ("linear", "reference"):
        arguments = jmh.true_model("linear")
    elif kind == "wide":
        terms = " + ".join(["age", "site", *(f"c{j}" for j in range(int(number or 24)))])
        arguments = {
            key: text.replace(health_records.WIDE_TERMS, terms) for key, text in health_records.WIDE_MODEL.items()
        }
    elif kind == "slopes":
        both = "~ x + time + (1 + time | id)"
        arguments = {"mean": f"y {both}", "variance": both, "hazard": "Surv(exit, cause) ~ x", "association": "value"}
    elif kind == "small":
        both = "~ x + time + (1 | id)"
        arguments = {"mean": f"y {both}", "variance": both, "hazard": "Surv(exit, cause) ~ x"}
    elif kind == "biomarkers":
        responses = ["sbp", "dbp"] if number == "2" else [f"y{m}" for m in range(int(number))]
        means = [f"{response} ~ x + time + (1 | id)" for response in responses]
        arguments = {"mean": means, "variance": "~ 1 + (1 | id)", "hazard": "Surv(event_time, cause) ~ x"}
    return jmh.JointModel(**(arguments | changes))


def _reference() -> Tables:
    folder = ROOT / "tests/reference/linear"
    return pl.read_parquet(folder / "visits.parquet"), pl.read_parquet(folder / "subjects.parquet")


def _yearly(visits: pl.DataFrame, subjects: pl.DataFrame) -> Tables:
    return visits, health_records.coarse_exits(subjects, 1)


def _skewed(visits: pl.DataFrame, subjects: pl.DataFrame) -> Tables:
    """Each level gains a gamma variable, which gives the levels a skewness of about 1."""
    more = np.random.default_rng(1).gamma(1.0, 17, len(subjects))
    return visits.with_columns(pl.col("sbp") + more[visits["id"]]), subjects


def _repeats(visits: pl.DataFrame, subjects: pl.DataFrame) -> Tables:
    """Two readings at each visit, with a noise of the subject's own."""
    rng, twice = np.random.default_rng(1), pl.concat([visits, visits]).sort("id", "years")
    sd = 6 * np.exp(0.3 * rng.normal(size=len(subjects)))
    return twice.with_columns(pl.col("sbp") + rng.normal(0, sd[twice["id"]])), subjects


def _slopes(n: int) -> Tables:
    """Hazards follow the current mean and log variance, each with a random intercept and slope. Two visits a year."""
    rng, grid, times = np.random.default_rng(1), np.linspace(0, 6, 121), np.arange(0, 6, 0.5)
    x, (b0, b1, w0, w1) = (
        rng.integers(0, 2, (n, 1)) * 1.0,
        (np.linalg.cholesky(_SLOPES) @ rng.normal(size=(4, n)))[..., None],
    )

    def paths(time: Floats) -> tuple[Floats, Floats]:
        return 2 + 0.5 * x + b0 + (0.2 + b1) * time, -0.5 + 0.3 * x + w0 + (0.05 + w1) * time

    mean, spread = paths(grid)
    rates = 0.04 * np.exp(0.5 * x + 0.3 * mean + 0.5 * spread), 0.08 * np.exp(-0.4 * x - 0.2 * mean + 0.3 * spread)
    ends = np.array([rng.uniform(4, 6, n), *(event_times(rng, grid, rate) for rate in rates)])
    mean, spread = paths(times)
    return _seen(rng, x, ends, times, mean, np.exp(spread / 2))


def _small(n: int) -> Tables:
    """Random intercepts and one cause, whose hazard follows the current mean and SD."""
    rng, grid, times = np.random.default_rng(1), np.linspace(0, 6, 121), np.arange(0, 6, 0.5)
    x, (b, rest) = rng.integers(0, 2, (n, 1)) * 1.0, rng.normal(size=(2, n, 1))

    def paths(time: Floats) -> tuple[Floats, Floats]:
        return 2 + 0.5 * x + 0.2 * time + b, np.exp((-0.5 + 0.3 * x + 0.05 * time + 0.15 * b + 0.6 * rest) / 2)

    mean, sd = paths(grid)
    ends = np.array([rng.uniform(4, 6, n), event_times(rng, grid, 0.02 * np.exp(0.5 * x + 0.3 * mean + 0.8 * sd))])
    return _seen(rng, x, ends, times, *paths(times))


def _seen(rng: np.random.Generator, x: Floats, ends: Floats, times: Floats, mean: Floats, sd: Floats) -> Tables:
    """`ends` has a row of times for censoring, and one for each cause. Visits go on until the first."""
    who, when = np.nonzero(seen := times < ends.min(axis=0)[:, None])
    visits = pl.DataFrame({"id": who, "time": times[when], "y": rng.normal(mean, sd)[seen]})
    subjects = {"id": np.arange(len(x)), "x": x[:, 0], "exit": ends.min(axis=0), "cause": ends.argmin(axis=0)}
    return visits, pl.DataFrame(subjects)


def _biomarkers(n: int, count: int) -> Tables:
    """Yearly visits for five to ten years. Effects are correlated at 0.3, and the errors of one visit at 0.4."""
    rng = np.random.default_rng(1)

    def correlated(rows: int, columns: int, correlation: float) -> Floats:
        return np.sqrt(correlation) * rng.normal(size=(rows, 1)) + np.sqrt(1 - correlation) * rng.normal(
            size=(rows, columns)
        )

    x, (b, omega) = rng.normal(size=n), np.split(correlated(n, 2 * count, 0.3), 2, axis=1)
    omega = 0.6 * omega
    rates = 0.04 * np.exp(0.4 * x + 0.25 * b[:, 0] + 0.6 * omega[:, 0]), 0.03 * np.exp(0.6 * x + 0.3 * omega[:, 1])
    ends = np.array([rng.uniform(5, 10, n), *(rng.exponential(1 / rate) for rate in rates)])
    who, when = np.nonzero(np.arange(10) < ends.min(axis=0)[:, None])
    y = (0.3 * x[who] + 0.04 * when)[:, None] + b[who] + np.exp(omega[who] / 2) * correlated(len(who), count, 0.4)
    visits = pl.DataFrame({"id": who, "time": when * 1.0} | {f"y{m}": y[:, m] for m in range(count)})
    return visits, pl.DataFrame(
        {"id": np.arange(n), "x": x, "event_time": ends.min(axis=0), "cause": ends.argmin(axis=0)}
    )
