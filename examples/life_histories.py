"""Cohorts in which follow-up goes on after an event, with known truth. Each returns (visits, start-stop rows).

All share one biomarker: level 135 + 4 age + 0.3 years + b, log variance 4.9 + 0.1 age + omega, with sd(b) = 13,
var(omega) = 0.35 and a correlation of 0.4. `event` is "none" on a row that ends without one.
"""

import numpy as np
import polars as pl

Random, People, Tables = np.random.Generator, tuple[np.ndarray, ...], tuple[pl.DataFrame, pl.DataFrame]

MODEL = {
    "mean": "sbp ~ age + years + (1 | id)",
    "variance": "~ age + (1 | id)",
    "time": "years",
    "hazard": "Surv(start, stop, event) ~ age",
    "censored": "none",
}


STATES = {"transitions": {"well": ["ill", "death"], "ill": ["death"]}}
BETWEEN_EXAMS = STATES | {"interval_censored": {"ill": "last_well"}, "baseline": "weibull"}


def _people(rng: Random, n: int) -> People:
    age, level, rest = rng.normal(size=(3, n))
    return age, 13 * level, np.sqrt(0.35) * (0.4 * level + np.sqrt(0.84) * rest)


def _visits(rng: Random, people: People, i: np.ndarray, t: np.ndarray) -> pl.DataFrame:
    age, b, omega = (values[i] for values in people)
    sbp = 135 + 4 * age + 0.3 * t + b + np.exp((4.9 + 0.1 * age + omega) / 2) * rng.normal(size=len(i))
    return pl.DataFrame({"id": i, "years": t, "sbp": sbp}).sort("id", "years")


def _any_time(rng: Random, people: People, exit: np.ndarray) -> pl.DataFrame:
    i = np.repeat(np.arange(len(exit)), rng.poisson(15, len(exit)))
    t = rng.uniform(0, 10, len(i))
    return _visits(rng, people, i[t < exit[i]], t[t < exit[i]])


def _rows(i: np.ndarray, stop: np.ndarray, event: np.ndarray, **of_subjects: np.ndarray) -> pl.DataFrame:
    rows = pl.DataFrame({"id": i, "stop": stop, "event": event, **{k: v[i] for k, v in of_subjects.items()}}).sort(
        "id", "stop"
    )
    return rows.with_columns(start=pl.col("stop").shift(fill_value=0.0).over("id"))


def admissions(n: int, seed: int) -> Tables:
    """Admissions repeat, at the rate 0.15 exp(0.4 age + 0.01 b + 0.5 omega + u), where var(u) = 0.6.

    Death has the hazard 0.03 exp(0.8 age + 0.3 omega + 0.7 u). The frailty u is independent of b and omega.
    """
    rng = np.random.default_rng(seed)
    age, b, omega = people = _people(rng, n)
    u = np.sqrt(0.6) * rng.normal(size=n)
    death, censor = rng.exponential(1 / (0.03 * np.exp(0.8 * age + 0.3 * omega + 0.7 * u))), rng.uniform(3, 10, n)
    exit = np.minimum(death, censor)
    i = np.repeat(np.arange(n), rng.poisson(0.15 * np.exp(0.4 * age + 0.01 * b + 0.5 * omega + u) * exit))
    event = np.append(np.full(len(i), "admission"), np.where(death < censor, "death", "none"))
    return _any_time(rng, people, exit), _rows(
        np.append(i, np.arange(n)), np.append(rng.random(len(i)) * exit[i], exit), event, age=age
    )


def _illness_and_death(rng: Random, people: People) -> People:
    age, b, omega = people
    onset = rng.exponential(1 / (0.04 * np.exp(0.6 * age + 0.015 * b + 0.5 * omega)))
    well = rng.exponential(1 / (0.04 * np.exp(0.8 * age + 0.2 * omega)))
    ill = onset + rng.exponential(1 / (0.25 * np.exp(0.4 * age + 0.7 * omega)))
    return np.where(onset < well, onset, np.inf), np.where(onset < well, ill, well), rng.uniform(6, 10, len(age))


def _history(found: np.ndarray, death: np.ndarray, censor: np.ndarray, **of_subjects: np.ndarray) -> pl.DataFrame:
    exit, n = np.minimum(death, censor), len(death)
    i = np.flatnonzero(found < exit)
    event = np.append(np.full(len(i), "ill"), np.where(death < censor, "death", "none"))
    return _rows(np.append(i, np.arange(n)), np.append(found[i], exit), event, **of_subjects)


def illness(n: int, seed: int) -> Tables:
    """Illness and death at known times. Omega's coefficients: well->ill 0.5, well->death 0.2, ill->death 0.7."""
    rng = np.random.default_rng(seed)
    people = _people(rng, n)
    onset, death, censor = _illness_and_death(rng, people)
    return _any_time(rng, people, np.minimum(death, censor)), _history(onset, death, censor, age=people[0])


def illness_between_exams(n: int, seed: int, every: float = 2.0) -> Tables:
    """The same truth, but illness is found only at the next exam, so some die with it unknown.

    A row that ends in "ill" stops at that exam. `last_well` is the last exam at which the subject was free of it.
    """
    rng = np.random.default_rng(seed)
    people = _people(rng, n)
    onset, death, censor = _illness_and_death(rng, people)
    i, wave = np.divmod(np.arange(n * int(10 / every + 1)), int(10 / every + 1))
    t = every * (wave + (wave > 0) * rng.uniform(-0.2, 0.2, len(i)))
    held = t < np.minimum(death, censor)[i]
    i, t = i[held], t[held]
    found, last_well, after = np.full(n, np.inf), np.zeros(n), t > onset[i]
    np.minimum.at(found, i[after], t[after])
    np.maximum.at(last_well, i[~after], t[~after])
    return _visits(rng, people, i, t), _history(found, death, censor, age=people[0], last_well=last_well)
