"""Ordinary situations in which variability seems to matter when it does not: what the checks say, and what is left.

python examples/other_explanations.py [cohorts] [subjects]

It prints the tables of docs/evidence/departures.md. Each remedy is applied as the first flag prints it.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from health_records import MODEL, Tables

import jmh_polars as jmh

PLAIN = MODEL | {"mean": "sbp ~ years + (1 | id)", "variance": "~ 1 + (1 | id)", "hazard": "Surv(exit, cause) ~ 1"}
CHECKED = jmh.Control(threads=1, progress=False, tolerance=0.03, quadrature_tolerance=0.1)
UNCHECKED = replace(CHECKED, checks=False)
SIZES = {500: 5.0, 2_000: 4.0, 10_000: 2.5, 100_000: 0.5}  # of further clean cohorts, and their number over `cohorts`


def pressures(
    n: int,
    seed: int,
    alpha: float,
    *,
    bend: Callable[[np.ndarray], np.ndarray] = lambda z: 0.195 * z,
    widening: float = 0.0,
    slope: float = 0.0,
    episode: tuple[int, float, float, float] | None = None,
    practices: int = 0,
    step: float = 0.0,
) -> Tables:
    """The clean cohort of `health_records`, in which omega's log hazard ratio is `alpha` for cause 1, or a departure.

    bend: that cause's log hazard, by the level in SDs. widening: the log variance gains this times that level's square.
    slope: the SD of the subjects' own trends, which the hazard follows. episode: the frail have more episodes, each of
    so many readings, within so many days, with a shift of this mean and SD (-x and x), and so many times the usual SD.
    practices: their number; noisy ones have a higher risk. step: half of the readings over 150 start a treatment that
    lowers the later ones by so much.
    """
    people, clinic, extra = (np.random.default_rng([seed, k]) for k in range(3))
    age, z, rest, frailty, trend = people.normal(size=(5, n))
    omega, trend, frailty = np.sqrt(0.35) * (0.4 * z + np.sqrt(0.84) * rest), slope * trend, frailty * bool(episode)
    site = extra.integers(practices or 20, size=n)
    of_mean, of_noise, of_risk = extra.normal(size=(3, practices or 20))[:, site] * bool(practices)
    shared = 0.02 * np.exp(0.5 * frailty + 0.3 * (0.7 * of_noise + np.sqrt(0.51) * of_risk))
    first, death = people.exponential(size=(2, n)) / shared
    first, death = first / np.exp(0.6 * age + bend(z) + alpha * omega), death / np.exp(0.8 * age + 0.3 * omega)
    if slope:  # the inverse of the cumulative hazard of exp(growth t), which may never come
        growth = 0.015 * trend
        first = np.where(growth * first > -1, np.log(np.maximum(1 + growth * first, 1e-300)) / growth, np.inf)
    ends = np.column_stack([people.uniform(3, 10, n), first, death])

    i = np.repeat(np.arange(n), 1 + clinic.poisson(clinic.gamma(1.2, 12.5, n)))
    t = clinic.uniform(0, 10, len(i)) * (np.diff(i, prepend=-1) == 0)
    shift, noisier = np.zeros(len(i)), np.ones(len(i))
    if episode:
        readings, days, fall, times = episode
        ill = np.repeat(np.arange(n), extra.poisson(np.exp(frailty)))
        onset, low = (
            np.repeat(part, readings) for part in (extra.uniform(0, 10, len(ill)), extra.normal(-fall, fall, len(ill)))
        )
        i, t = np.append(i, np.repeat(ill, readings)), np.append(t, onset + extra.uniform(0, days / 365, len(onset)))
        shift, noisier = np.append(shift, low), np.append(noisier, np.full(len(low), times))
    sd = np.exp((4.9 + 0.1 * age + omega + widening * (z**2 - 1) + 0.3 * of_noise) / 2)
    level = (135 + 4 * age + 13 * z + 3 * of_mean)[i] + (0.3 + trend[i]) * t + shift
    y = level + sd[i] * noisier * clinic.normal(size=len(i))
    start = np.full(n, np.inf)
    np.minimum.at(start, i, np.where((y > 150) & (extra.random(len(i)) < 0.5) & (step > 0), t, np.inf))
    treated = (t > start[i]) * 1.0
    visits = pl.DataFrame({"id": i, "years": t, "sbp": y - step * treated, "treated": treated})
    subjects = {"id": np.arange(n), "exit": ends.min(1), "cause": ends.argmin(1), "age": age, "practice": site}
    return visits.filter(t <= ends.min(1)[i]).sort("id", "years"), pl.DataFrame(subjects)


def _exams(times: np.ndarray, readings: np.ndarray, event: np.ndarray, end: float) -> Tables:
    """`readings` has a row for each subject and a column for each of the times."""
    i, j = np.nonzero(times <= event[:, None])
    subjects = {"id": np.arange(len(event)), "exit": np.minimum(event, end), "cause": (event < end) * 1}
    return pl.DataFrame({"id": i, "years": times[j], "sbp": readings[i, j]}), pl.DataFrame(subjects)


def skewed(n: int, seed: int, alpha: float, var_omega: float = 0.2) -> Tables:
    """Three exams in twelve years, of levels that are 90 plus a log-normal. Omega is independent of the level."""
    rng = np.random.default_rng(seed)
    level, omega = 90 + rng.lognormal(np.log(42) - 0.42**2 / 2, 0.42, n), rng.normal(0, np.sqrt(var_omega), n)
    event = rng.exponential(size=n) / (0.015 * np.exp(0.02 * (level - 132) + alpha * omega))
    readings = level[:, None] + 11.5 * np.exp(omega / 2)[:, None] * rng.normal(size=(n, 3))
    return _exams(np.array([0.0, 6, 12]), readings, event, 24)


def repeated(n: int, seed: int, alpha: float) -> Tables:
    """Seven visits of three readings. The variance within a visit is a trait of its own, which does nothing."""
    rng = np.random.default_rng(seed)
    b, omega, kappa = rng.normal(size=(3, n, 1)) * np.array([13, 0.6, 0.6])[:, None, None]
    event = rng.exponential(size=n) / (0.05 * np.exp(alpha * omega[:, 0]))
    of_visits = np.repeat(140 + b + 13 * np.exp(omega / 2) * rng.normal(size=(n, 7)), 3, axis=1)
    readings = of_visits + 8 * np.exp(kappa / 2) * rng.normal(size=(n, 21))
    return _exams(np.repeat(2.0 * np.arange(7), 3), readings, event, 14)


def u_shape(z: np.ndarray) -> np.ndarray:
    return 0.195 * z + 0.2 * (z**2 - 1)


def hinge(z: np.ndarray) -> np.ndarray:
    return 0.05 * np.maximum(13 * z - 5, 0) - 0.15


@dataclass(frozen=True)
class Situation:
    name: str
    check: str | None  # the one that should be flagged first
    draw: Callable[[int, int, float], Tables] = pressures
    model: dict[str, str] = field(default_factory=lambda: MODEL)
    options: dict[str, str] = field(default_factory=dict)  # of the fit


EPISODES, STAYS = partial(pressures, episode=(3, 21, 0, 1.5)), partial(pressures, episode=(8, 5, 10, 1))
SITUATIONS = [
    Situation("Nothing wrong", None),
    Situation("A U-shaped hazard in the level", "curved_level", partial(pressures, bend=u_shape)),
    Situation("The same, and a wider SD at both ends", "curved_level", partial(pressures, bend=u_shape, widening=0.1)),
    Situation("A hazard that rises only above a threshold", "curved_level", partial(pressures, bend=hinge)),
    Situation("A skewed level, and three exams", "skewed_level", skewed, PLAIN),
    Situation("A random slope that the model lacks", "random_slope", partial(pressures, slope=1.5)),
    Situation("Illness episodes with extra, noisier readings", "bursts", EPISODES),
    Situation("Hospital stays", "bursts", STAYS),
    Situation(
        "Practices whose noise goes with their risk",
        "sites",
        partial(pressures, practices=200),
        options={"cluster": "practice"},
    ),
    Situation("Treatment that starts after a high reading", "serial", partial(pressures, step=15)),
    Situation("Three readings a visit, with a variance of their own", "same_time", repeated, PLAIN),
]


def remedied(fit: jmh.Fit, visits: pl.DataFrame) -> tuple[jmh.JointModel, pl.DataFrame]:
    """The model and the visits after the first flag's remedy. That of treatment is in words, as it needs a column."""
    flag = fit.checks().filter("flagged").row(0, named=True)
    if flag["remedy"] is None and "mark_treatment" in flag["measured"]:
        return jmh.add_terms(fit.model, mean="treated"), visits
    scope = {"jmh": jmh, "pl": pl, "replace": replace, "fit": fit, "model": fit.model, "visits": visits}
    code = (flag["remedy"] or "").replace("jmh.JointModel(...,", "model = replace(model,")
    exec(code if code.startswith(("model =", "visits =")) else "", scope)  # noqa: S102
    return scope["model"], scope["visits"]


def one_cohort(situation: Situation, size: int, seed: int, alpha: float) -> dict[str, Any]:
    visits, subjects = situation.draw(size, seed, alpha)
    se = "none" if situation.check else None
    fit = final = jmh.JointModel(**situation.model).fit(visits, subjects, se=se, control=CHECKED, **situation.options)
    flags = fit.checks().filter("flagged")["check"].to_list()
    if situation.check and flags:
        model, visits = remedied(fit, visits)
        same_effects = situation.check not in ("random_slope", "same_time", "serial") and "log(" not in model.mean
        final = model.fit(visits, subjects, start=fit if same_effects else None, control=UNCHECKED)
    before, after = (one.tidy().filter(term="omega[Intercept]", cause="1").row(0, named=True) for one in (fit, final))
    return {
        "situation": situation.name,
        "truth": alpha,
        "bias": before["estimate"] - alpha,
        "first_flag": flags[0] if flags else "none",
        "as_expected": flags[:1] == [situation.check] if situation.check else not flags,
        "bias_after": after["estimate"] - alpha,
        "covered": after["conf_low"] is not None and after["conf_low"] < alpha < after["conf_high"],
    }


def summary(rows: list[dict[str, Any]]) -> pl.DataFrame:
    groups = pl.DataFrame(rows).group_by("situation", "truth", maintain_order=True)
    return groups.agg(
        pl.len().alias("cohorts"),
        pl.col("bias").mean().round(3),
        pl.col("first_flag").mode().sort().first(),
        pl.col("as_expected").sum(),
        pl.col("bias_after").mean().round(3),
        (pl.col("bias_after").std() / pl.len().sqrt()).round(3).alias("its_error"),
        pl.col("covered").sum(),
    )


def false_flags(cohorts: int) -> Iterator[str]:
    model = jmh.JointModel(**MODEL)
    for size, share in SIZES.items():
        seeds = range(1_000, 1_000 + round(share * cohorts))
        fits = (
            model.fit(*pressures(size, seed, 0.4), se="none", cluster="practice", control=CHECKED) for seed in seeds
        )
        flagged = [flags for fit in fits if (flags := fit.checks().filter("flagged")["check"].to_list())]
        yield f"Of {len(seeds)} clean cohorts of {size:,}, {len(flagged)} had a flag: {flagged}"


def main(cohorts: int = 40, size: int = 50_000) -> None:
    warnings.simplefilter("ignore", jmh.JMHWarning)  # the flags are counted instead
    cases = [
        (one, 2 * j + k, alpha) for one in SITUATIONS for k, alpha in enumerate((0.0, 0.4)) for j in range(cohorts)
    ]
    with pl.Config(fmt_str_lengths=60, tbl_width_chars=160, tbl_rows=-1, tbl_cols=-1):
        print(summary([one_cohort(one, size, seed, alpha) for one, seed, alpha in cases]), flush=True)
    print(*false_flags(cohorts), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
