"""Single measurements through the public interface, so that an earlier commit can make them too."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cohorts
import polars as pl

import jmh_polars as jmh

_TABLES: dict[str, dict[str, Any]] = {
    "variability_quartiles": {},
    "standardised_risks": {"horizons": 5},
    "two_stage": {"landmark": 3},
    "subgroups": {"by": "group"},
    "dose_response": {},
}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds of the runs that fill 5 s: at least three, unless they have taken 20 s."""
    seconds: list[float] = []
    while sum(seconds) < (5 if len(seconds) >= 3 else 20):
        result, start = None, time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def write_cohort(folder: str, name: str, n: int) -> int:
    """Another process makes the tables, so that a fit's peak of memory is its own. Returns the number of visits."""
    visits, subjects = cohorts.tables(name, n)
    visits.write_parquet(Path(folder, "visits.parquet"))
    subjects.write_parquet(Path(folder, "subjects.parquet"))
    return len(visits)


def read_cohort(folder: str) -> cohorts.Tables:
    return pl.read_parquet(Path(folder, "visits.parquet")), pl.read_parquet(Path(folder, "subjects.parquet"))


def warm_up(name: str, changes: dict[str, Any]) -> None:
    """Compile or load the model's kernels."""
    n = {"biomarkers": 100, "wide": 3_000}.get(name.split()[0], 500)
    control = jmh.Control(progress=False, max_iterations=8, quadrature_tolerance=10)
    with warnings.catch_warnings(action="ignore"):
        cohorts.model(name, **changes).fit(*cohorts.tables(name, n), control=control)


def converged(model: jmh.JointModel, tables: cohorts.Tables, **control: Any) -> jmh.Fit:
    fit = model.fit(*tables, control=jmh.Control(progress=False, **control))
    if not fit.converged:
        raise RuntimeError(fit.message)
    return fit


def _peak_gib() -> float:
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def fit(folder: str, name: str, changes: dict[str, Any]) -> dict[str, float]:
    """From frames in memory to estimates and errors. The peak is the process's after one fit, the input included."""
    warm_up(name, changes)
    model, tables, peaks = cohorts.model(name, **changes), read_cohort(folder), []

    def work() -> int:
        parameters = len(converged(model, tables).tidy())
        peaks.append(_peak_gib())
        return parameters

    seconds, parameters = timed(work)
    return {"seconds": seconds, "gib": peaks[0], "parameters": parameters}


def control_ratio(folder: str, name: str, one: dict[str, Any], other: dict[str, Any], pairs: int) -> float:
    """The time under one Control over that under another: the median of some pairs, as a machine's speed drifts."""
    warm_up(name, {})
    model, tables = cohorts.model(name), read_cohort(folder)

    def seconds(control: dict[str, Any]) -> float:
        start = time.perf_counter()
        converged(model, tables, **control)
        return time.perf_counter() - start

    return statistics.median(seconds(one) / seconds(other) for _ in range(pairs))


def sensitivity(folder: str, name: str) -> float:
    """The seconds of the whole table, given the fit."""
    small, tables = cohorts.tables(name, 1_000), read_cohort(folder)
    jmh.sensitivity(converged(cohorts.model(name), small, checks=False), *small)  # compiles each model's kernels
    fitted = converged(cohorts.model(name), tables)
    return timed(lambda: jmh.sensitivity(fitted, *tables))[0]


def after_a_fit(folder: str, name: str, biomarker: str) -> dict[str, float]:
    """The seconds of the fit and of each table, after one of each on a small cohort."""
    model, seconds = cohorts.model(name), {}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for visits, subjects in (cohorts.tables(name, 400), read_cohort(folder)):
            tables, start = (visits, subjects.with_columns(group=pl.col("id") % 2)), time.perf_counter()
            fitted = converged(model, tables)
            seconds["fit"] = time.perf_counter() - start
            for table, arguments in _TABLES.items():
                start = time.perf_counter()
                getattr(jmh, table)(fitted, *tables, biomarker=biomarker, **arguments)
                seconds[table] = time.perf_counter() - start
            start = time.perf_counter()
            fitted.report(Path(scratch, "report.html"), *tables)
            seconds["report"] = time.perf_counter() - start
    return seconds


def interpolation_shift(folder: str, name: str) -> float:
    """The most that exact sums over event times move an estimate, in standard errors."""
    quick, exact = (converged(cohorts.model(name), read_cohort(folder), exact=e).tidy() for e in (False, True))
    return ((quick["estimate"] - exact["estimate"]) / exact["std_error"]).abs().max()


def prediction(folder: str, name: str) -> dict[str, float]:
    """Every subject at three horizons under the fit to them all. Those at risk at the landmark are scored."""
    model, (visits, subjects) = cohorts.model(name), read_cohort(folder)
    fitted = converged(model, (visits, subjects))
    fitted.predict(visits.head(1_000), subjects.head(100), landmark=3, horizons=4)
    predict, risk = timed(lambda: fitted.predict(visits, subjects, landmark=3, horizons=[4, 5, 6]))
    return {"predict": predict, "evaluate": timed(lambda: jmh.evaluate(risk, subjects, model))[0]}


def demo() -> dict[str, float]:
    """The whole process, first with an empty cache of machine code."""
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            command, settings = [sys.executable, "-m", "jmh_polars", "demo"], os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(command, env=settings, cwd=cache, check=True, capture_output=True)

        start = time.perf_counter()
        run()
        return {"first": time.perf_counter() - start, "later": timed(run)[0]}
