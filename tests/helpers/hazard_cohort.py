"""A cohort with two causes, whose hazards are known."""

import functools

import numpy as np
import polars as pl

import jmh_polars as jmh

QUIET = jmh.Control(progress=False, threads=1, checks=False)
SHARP = jmh.Control(progress=False, threads=1, checks=False, tolerance=1e-5)
BIOMARKER = {"mean": "y ~ t + (1 | id)", "variance": "~ 1 + (1 | id)", "time": "t"}


def tables(n, seed=0, rho=1.4, late=0.5, end=8.0):
    """Cause 1 has the hazard 0.06 rho t^(rho - 1) exp(0.4 x + 0.5 smoker + 0.5 b + a omega), where a is 0.5 until t = 3
    and then `late`. Cause 2 has 0.05 exp(-0.3 x). `year` is the exit rounded up; `entry` is for those who need one.
    """
    rng = np.random.default_rng(seed)
    x, b, omega = rng.normal(size=(3, n)) * [[1], [1], [0.7]]
    smoker, site = rng.integers(2, size=(2, n))
    rate, target = 0.06 * np.exp(0.4 * x + 0.5 * smoker + 0.5 * b), rng.exponential(size=n)
    early, later = rate * np.exp(0.5 * omega), rate * np.exp(late * omega)
    first = np.where(target < early * 3**rho, target / early, 3**rho + (target - early * 3**rho) / later) ** (1 / rho)
    times = np.stack([np.minimum(rng.integers(4, 14, n), end), first, rng.exponential(1 / (0.05 * np.exp(-0.3 * x)))])
    exit = np.ceil(times.min(axis=0) * 1e4) / 1e4
    subjects = pl.DataFrame({"id": np.arange(n), "exit": exit, "year": np.ceil(exit), "cause": times.argmin(axis=0)})
    subjects = subjects.with_columns(
        x=x.round(3), smoker=smoker, site=np.array(["a", "b"])[site], entry=(rng.uniform(-2, 2, n).clip(0)).round(2)
    )
    who, t = np.repeat(np.arange(n), 16), np.tile(np.arange(16) / 2, n)
    y = b[who] + 0.1 * t + np.exp((omega[who] - 0.5) / 2) * rng.normal(size=len(t))
    return pl.DataFrame({"id": who, "t": t, "y": y}).filter(t < exit[who]), subjects


def entered(visits, subjects):
    """Those who lived to enter, and their visits from then."""
    subjects = subjects.filter(pl.col("entry") < pl.col("exit"))
    return visits.join(subjects.select("id", "entry"), on="id").filter(pl.col("t") >= pl.col("entry")).drop(
        "entry"
    ), subjects


def model(hazard, association="shared", **options):
    return jmh.JointModel(**BIOMARKER | options, hazard=hazard, association=association)


DATA, HAZARD = tables(500, seed=1), "Surv(exit, cause) ~ x + smoker"
BY_CAUSE = {1: HAZARD, 2: "Surv(exit, cause) ~ x + strata(site)"}
MODELS = {
    "by cause": model(BY_CAUSE, {1: "shared", 2: "none"}),
    "in time": model(f"{HAZARD} + smoker:I(t > 3)", jmh.OverTime("shared", "I(t > 3)", "omega[Intercept]")),
    "weibull": model(HAZARD, baseline="weibull"),
    "spline": model(BY_CAUSE, {1: "latent", 2: "value"}, baseline="spline"),
    "grouped": model("Surv(year, cause) ~ x + smoker", ties="grouped"),
}


@functools.cache
def fit_of(name):
    return MODELS[name].fit(*DATA, control=QUIET)
