"""Single measurements. `run.py` gives each a process of its own, so that memory and caches start afresh."""

import cProfile
import os
import pstats
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import jmh_polars as jmh
from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.start import Start, first_point
from jmh_polars.likelihood.parameters import Structure
from jmh_polars.likelihood.shard import Shard

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "examples"))

from trajectory_cohort import VALUE  # noqa: E402

Cohort = tuple[jmh.JointModel, pl.DataFrame, pl.DataFrame]
QUIET = jmh.Control(progress=False)
STAGES = {
    "read, check and sort the tables": ("intake.py", "prepare_parts"),
    "fit a sample": ("pilot.py", "pilot_start"),
    "pack the subjects": ("plan.py", "likelihood"),
    "climb, and check the quadrature": ("estimate.py", "_climb"),
    "standard errors": ("estimate.py", "_errors"),
}


def cohort(name: str, n: int) -> Cohort:
    """A scenario of `simulate`; or "reference", "constant" (linear data, constant variance) or "value"."""
    if name == "value":
        parts = [VALUE.draw(min(n - first, 10_000), first) for first in range(0, n, 10_000)]
        tables = (
            pl.concat(t.with_columns(pl.col("id") + 10_000 * i) for i, t in enumerate(same)).rechunk()
            for same in zip(*parts, strict=True)
        )
        return jmh.JointModel(**VALUE.model(), association="value"), *tables
    scenario = "linear" if name in ("reference", "constant") else name
    model = jmh.JointModel(**jmh.true_model(scenario))
    if name == "reference":
        return model, *(pl.read_parquet(ROOT / f"tests/reference/linear/{t}.parquet") for t in ("visits", "subjects"))
    return replace(model, variance="~ 1") if name == "constant" else model, *jmh.simulate(n, scenario, seed=1)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds of the runs that fill 10 s: at least three, unless they have taken 30 s."""
    seconds: list[float] = []
    while sum(seconds) < (10 if len(seconds) >= 3 else 30):
        result, start = None, time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def warm_fit(name: str, se: str) -> jmh.Fit:
    model, *tables = cohort(name, 1_500)
    return model.fit(*tables, se=se, control=QUIET)


def fit(name: str, n: int, se: str) -> dict[str, float]:
    """From frames in memory to estimates and errors. Memory is the whole process's peak, the input included."""
    warm_fit(name, se)
    model, visits, subjects = cohort(name, n)
    seconds, fitted = timed(lambda: model.fit(visits, subjects, se=se, control=QUIET))
    if not fitted.converged:
        raise RuntimeError(fitted.message)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": seconds, "gib": peak / 2**30, "visits": len(visits)}


def second_thread(name: str, n: int, se: str) -> float:
    """How many times quicker two threads are than one: the median of five pairs, as a machine's speed drifts."""
    warm_fit(name, se)
    model, *tables = cohort(name, n)

    def seconds(threads: int) -> float:
        start = time.perf_counter()
        model.fit(*tables, se=se, control=replace(QUIET, threads=threads))
        return time.perf_counter() - start

    return statistics.median(seconds(1) / seconds(2) for _ in range(5))


def interpolation_shift(n: int) -> float:
    """The most that exact sums over event times move an estimate of the `value` model, in standard errors."""
    model, *tables = cohort("value", n)
    quick, exact = (model.fit(*tables, se="empirical", control=replace(QUIET, exact=e)).tidy() for e in (False, True))
    return ((quick["estimate"] - exact["estimate"]) / exact["std_error"]).abs().max()


def prediction(n: int) -> dict[str, float]:
    """n subjects at three horizons under a fit to as many. Those at risk at the landmark are scored."""
    model, visits, subjects = cohort("linear", n)
    fitted = model.fit(visits, subjects, se="none", control=QUIET)
    fitted.predict(visits.head(1_000), subjects.head(100), landmark=3, horizons=4)
    predict, risk = timed(lambda: fitted.predict(visits, subjects, landmark=3, horizons=[4, 5, 6]))
    return {"predict": predict, "evaluate": timed(lambda: jmh.evaluate(risk, subjects, model))[0]}


def stages(name: str, n: int) -> dict[str, float]:
    """Seconds on one thread in each stage of a default fit, and in the quadrature kernels whatever the stage."""
    warm_fit(name, "profile")
    model, *tables = cohort(name, n)
    with cProfile.Profile() as profile:
        model.fit(*tables, control=replace(QUIET, threads=1))
    rows = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]

    def spent(file: str, function: str) -> float:
        return sum(row[3] for (path, _, named), row in rows if path.endswith(file) and named == function)

    found = {stage: spent(*where) for stage, where in STAGES.items()} | {"the whole fit": spent("model.py", "fit")}
    return found | {"of which in the quadrature": spent("integrate.py", "integrate") + spent("placement.py", "place")}


def one_pass(name: str, n: int) -> dict[str, float]:
    """What a subject costs in one pass at the estimates, with the nodes in place."""
    model, *tables = cohort(name, n)
    fitted = model.fit(*tables, se="none", control=QUIET).fitted
    layout, shard = fitted.solution.layout, Shard(prepare(model.spec, *tables).cohort, fitted.features, Structure(2), 1)
    likelihood, moments = Plan.of(shard, fitted.features).likelihood()
    point = first_point(likelihood, moments, Start.of(fitted.solution))
    seconds = timed(lambda: likelihood.evaluate(point.position, point))[0]
    chunks, most = (
        shard._packed(likelihood.tuning.grid),
        np.concatenate([rule.most for rule in shard._rules_for(point.request)]),
    )
    outer, nodes = most[:, : layout.n_omega].prod(axis=1).mean(), most.prod(axis=1).mean()
    read = sum(part.nbytes for c in chunks for part in (*c.visits, *c.points, c.events, c.lower, c.upper))
    exponentials = len(tables[0]) / n + (outer + nodes) * (1 + layout.n_causes)
    return {"seconds": seconds / n, "nodes": nodes, "bytes": read / n, "exponentials": exponentials}


def demo() -> dict[str, float]:
    """The whole process, first with an empty cache of machine code."""
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            command = [sys.executable, "-m", "jmh_polars", "demo"]
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)

        start = time.perf_counter()
        run()
        return {"first": time.perf_counter() - start, "later": timed(run)[0]}


def peer(function: str, name: str, n: int) -> float | None:
    """FastJM's seconds on the same tables, or None where it is not installed."""
    probe = ["Rscript", "-e", "library(FastJM)"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True, check=False).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for table, frame in zip(("visits", "subjects"), cohort(name, n)[1:], strict=True):
            frame.write_csv(Path(folder) / f"{table}.csv")
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), function, folder]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-1])
