"""The CPU time of each model of later events, over that of the first event alone in the same cohort. One thread.

PYTHONPATH=examples python benchmarks/later_events.py 25000 100000
"""

import sys
import time
import warnings
from typing import Any

import life_histories as cohorts
import polars as pl

import jmh_polars as jmh

CASES = {
    "transitions=": (cohorts.illness, cohorts.STATES),
    "recurrent=": (cohorts.admissions, {"recurrent": "admission"}),
    "interval_censored=": (cohorts.illness_between_exams, cohorts.BETWEEN_EXAMS),
}


def seconds(visits: pl.DataFrame, rows: pl.DataFrame, **arguments: Any) -> float:
    model, start = jmh.JointModel(**cohorts.MODEL, **arguments), time.process_time()
    assert model.fit(visits, rows, control=jmh.Control(threads=1, progress=False)).converged
    return time.process_time() - start


def first_event(visits: pl.DataFrame, rows: pl.DataFrame) -> cohorts.Tables:
    rows = rows.unique("id", keep="first")
    return visits.join(rows.select("id", "stop"), on="id").filter(pl.col("years") <= pl.col("stop")).drop("stop"), rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", jmh.JMHWarning)
    for name, (generate, arguments) in CASES.items():
        seconds(*generate(2_000, 1), **arguments)  # loads the kernels
        for n in map(int, sys.argv[1:] or [100_000]):
            tables = generate(n, 1)
            plain, later = seconds(*first_event(*tables)), seconds(*tables, **arguments)
            print(f"{name} {n:,} subjects: {later:.1f} s, against {plain:.1f} s: {later / plain:.1f} times", flush=True)
