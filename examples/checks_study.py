"""What each departure of health records does to omega's association, how often it is flagged, and what a remedy does.

python examples/checks_study.py [cohorts] [subjects]

It prints the tables of docs/evidence/departures.md. The milder departures get a tenth of the cohorts.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import polars as pl
from health_records import MODEL, coarse_exits, cohort, duplicated, mistyped, rounded

import jmh_polars as jmh

TRUTH = {"1": 0.4, "2": 0.3}  # omega's log hazard ratio, by cause
SIZES = {500: 2.5, 2_000: 1.0, 30_000: 0.1, 100_000: 0.1}  # of further clean cohorts, and their number over `cohorts`
CHECKED = jmh.Control(threads=1, progress=False, tolerance=0.03, quadrature_tolerance=0.1)
UNCHECKED = replace(CHECKED, checks=False)
_LATEST: dict[str, jmh.Fit] = {}  # each departure's last remedied fit, whose residuals' terms are a good start
Mend = Callable[[pl.DataFrame, pl.DataFrame, jmh.Fit], pl.DataFrame]


def cleaned(visits: pl.DataFrame, subjects: pl.DataFrame, fit: jmh.Fit) -> pl.DataFrame:
    return jmh.clean_visits(visits, "sbp", time="years").table


def in_range(visits: pl.DataFrame, subjects: pl.DataFrame, fit: jmh.Fit) -> pl.DataFrame:
    return jmh.clean_visits(visits, "sbp", time="years", valid=(40, 300)).table


def without_outliers(visits: pl.DataFrame, subjects: pl.DataFrame, fit: jmh.Fit) -> pl.DataFrame:
    suspects = fit.outliers(visits, subjects)
    return visits.join(suspects, left_on=["id", "years"], right_on=["id", "time"], how="anti")


@dataclass(frozen=True)
class Departure:
    name: str
    check: str | None = None  # the one that should flag it
    drawn: dict[str, Any] = field(default_factory=dict)  # arguments of `cohort`
    spoil: Callable[[pl.DataFrame, int], pl.DataFrame] = lambda visits, seed: visits
    exits_to: float | None = None
    cause: str = "1"
    mend: Mend | None = None  # the remedy: in the visits, in the model, or a lag
    model: dict[str, str] = field(default_factory=dict)
    exclude_last: float | None = None


def typed(name: str, kind: str, share: float, mend: Mend) -> Departure:
    return Departure(name, "outliers", spoil=lambda visits, seed: mistyped(visits, seed, kind, share), mend=mend)


def copied(name: str, share: float) -> Departure:
    return Departure(name, "duplicates", spoil=lambda visits, seed: duplicated(visits, seed, share), mend=cleaned)


def fall(size: float) -> Departure:
    return Departure(
        f"A fall of {size} mmHg before death", "terminal_change", {"decline": size}, cause="2", exclude_last=2
    )


SAME_TIME, SERIAL, T = {"correlation": "same_time"}, {"correlation": "serial"}, {"family": "t"}
MAIN = [
    Departure("Nothing wrong"),
    fall(15),
    copied("Every row twice", 1),
    Departure("Two or three readings at each visit", "same_time", {"repeats": (1, 1)}, model=SAME_TIME),
    typed("0.2% of readings ten times too large or small", "either", 0.002, in_range),
    typed("0.02% ten times too large", "extra", 0.0002, in_range),
    Departure("Residuals correlated over three months", "serial", {"serial": 0.25}, model=SERIAL),
    Departure("t residuals with 4 degrees of freedom", "heavy_tails", {"df": 4}, model=T),
    copied("A tenth of the rows twice", 0.1),
    Departure("Visit rates that follow the random effects", drawn={"visits_by_effects": 0.3}),
    Departure("Values rounded to 10", spoil=lambda visits, seed: rounded(visits)),
    Departure("A recall after a high value, and exits rounded to months", drawn={"recall": True}, exits_to=1 / 12),
]
MILDER = [
    fall(5),
    Departure(
        "Repeats at 5% of visits, and 30% of the frail's", "same_time", {"repeats": (0.05, 0.3)}, model=SAME_TIME
    ),
    typed("0.2% of readings 100 mmHg off", "hundred", 0.002, without_outliers),
    typed("0.2% diastolic in place of systolic", "diastolic", 0.002, without_outliers),
    Departure("Residuals correlated over one month", "serial", {"serial": 1 / 12}, model=SERIAL),
    Departure("t residuals with 8 degrees of freedom", "heavy_tails", {"df": 8}, model=T),
    copied("A twentieth of the rows twice", 0.05),
]


@lru_cache(1)
def clean_cohort(size: int, seed: int) -> tuple[pl.DataFrame, pl.DataFrame, jmh.Fit]:
    visits, subjects = cohort(size, seed)
    return visits, subjects, jmh.JointModel(**MODEL).fit(visits, subjects, control=CHECKED)


def one_cohort(departure: Departure, size: int, seed: int) -> dict[str, Any]:
    """Fits start from that of the same people without the departure, which also stands for any fit to the same rows."""
    clean, people, first = clean_cohort(size, seed)
    visits, subjects = cohort(size, seed, **departure.drawn) if departure.drawn else (clean, people)
    visits, model, truth = departure.spoil(visits, seed), first.model, TRUTH[departure.cause]
    subjects = coarse_exits(subjects, departure.exits_to) if departure.exits_to else subjects
    se = "none" if departure.check else None
    fit = final = first if visits is clean else model.fit(visits, subjects, se=se, start=first, control=CHECKED)
    if departure.check:
        mended = departure.mend(visits, subjects, fit) if departure.mend else visits
        start = _LATEST.get(departure.name, first) if departure.model else first
        options = {"start": start, "control": UNCHECKED, "exclude_last": departure.exclude_last}
        final = first if mended.equals(clean) else replace(model, **departure.model).fit(mended, subjects, **options)
        _LATEST[departure.name] = final
    before, after = (
        found.tidy().filter(term="omega[Intercept]", cause=departure.cause).row(0, named=True) for found in (fit, final)
    )
    flags = fit.checks().filter("flagged")["check"].to_list()
    return {
        "departure": departure.name,
        "bias": before["estimate"] / truth - 1,
        "any_flag": bool(flags),
        "named_first": flags[:1] == [departure.check] if departure.check else None,
        "bias_after": after["estimate"] / truth - 1 if departure.check else None,
        "coverage": after["conf_low"] is not None and after["conf_low"] < truth < after["conf_high"],
    }


def false_flags(cohorts: int) -> Iterator[dict[str, Any]]:
    model = jmh.JointModel(**MODEL)
    for size, share in SIZES.items():
        for seed in range(round(share * cohorts)):
            fit = model.fit(*cohort(size, 1_000 + seed), se="none", control=CHECKED)
            yield {"subjects": size, "any_flag": fit.checks()["flagged"].any()}


def show(rows: list[dict[str, Any]]) -> None:
    """The number of cohorts, and means in per cent, by the first column."""
    table = pl.DataFrame(rows, infer_schema_length=None)
    means = table.group_by(table.columns[0], maintain_order=True).agg(
        pl.len().alias("cohorts"), (pl.all().mean() * 100).round(1)
    )
    with pl.Config(fmt_str_lengths=60, tbl_width_chars=160, tbl_rows=-1):
        print(means, flush=True)


def main(cohorts: int = 200, size: int = 10_000) -> None:
    warnings.simplefilter("ignore", jmh.JMHWarning)  # the flags are counted instead
    chosen = [(seed, MAIN + MILDER * (10 * seed < cohorts)) for seed in range(cohorts)]
    show([one_cohort(departure, size, seed) for seed, departures in chosen for departure in departures])
    show(list(false_flags(cohorts)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
