"""Measure the time of a fit on Dask, the bytes that it sends in a round, and the memory of its workers and its driver.

    python benchmarks/dask_traffic.py --subjects 200000 [--workers 2] [--days]

The cluster is local, on loopback. Bytes are those of the serialised questions and answers, without Dask's own headers.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import polars as pl
from distributed import Client, LocalCluster

import jmh_polars as jmh
from jmh_polars.distributed.client import Parcel, Tasks
from jmh_polars.distributed.workers import _Shards

_PIECE = 250_000


def write_cohort(folder: Path, subjects: int, days: bool) -> None:
    """In pieces, so that the simulation never holds the whole cohort."""
    for first in range(0, subjects, _PIECE):
        visits, people = jmh.simulate(min(_PIECE, subjects - first), scenario="linear", seed=1 + first)
        if days:
            people = people.with_columns((pl.col("event_time") * 365.25).ceil() / 365.25)
        for name, table in (("visits", visits.select("id", "time", "y")), ("subjects", people)):
            table.with_columns(pl.col("id") + first).write_parquet(folder / f"{name}-{first}.parquet")


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def metered_fit(client: Client, visits: Any, subjects: Any) -> tuple[jmh.Fit, dict[str, list[tuple[int, int]]]]:
    """The fit, and the bytes out of and into the driver in each round, by question."""
    rounds: dict[str, list[tuple[int, int]]] = defaultdict(list)
    moved = [0, 0]
    submit, results, run = Tasks.submit, Tasks.results, _Shards.run

    def size(values: Any) -> int:
        return sum(len(value.data) for value in values if isinstance(value, Parcel))

    def submitting(tasks: Tasks, function: Any, *arguments: Any, **options: Any) -> Any:
        moved[0] += size(arguments)
        return submit(tasks, function, *arguments, **options)

    def gathering(tasks: Tasks, futures: list[Any]) -> list[Any]:
        moved[1] += size(answers := results(tasks, futures))
        return answers

    def close(name: str) -> None:
        rounds[name].append((moved[0], moved[1]))
        moved[:] = 0, 0

    def running(shards: _Shards, question: Any, *arguments: Any) -> list[Any]:
        if not rounds:
            close("reading")
        answers = run(shards, question, *arguments)
        close(" ".join(asked.__name__ for asked in (question, *arguments) if callable(asked)))
        return answers

    with mock.patch.multiple(Tasks, submit=submitting, results=gathering), mock.patch.object(_Shards, "run", running):
        model = jmh.JointModel(**jmh.true_model("linear"))
        return model.fit(visits, subjects, client=client, control=jmh.Control(progress=False)), rounds


def report(client: Client, folder: Path) -> None:
    metered_fit(client, *jmh.simulate(500, scenario="linear", seed=1))  # so that the kernels are loaded
    before, start = [peak_megabytes(), *client.run(peak_megabytes).values()], time.perf_counter()
    fit, rounds = metered_fit(client, folder / "visits-*.parquet", folder / "subjects-*.parquet")
    seconds, after = time.perf_counter() - start, [peak_megabytes(), *client.run(peak_megabytes).values()]
    notes = fit.fitted.notes
    print(f"{notes.subjects:,} subjects, {notes.visits:,} visits, {len(fit.solution.jumps):,} jumps. {fit.message}\n")
    print("| round | times | kB sent (median) | kB received (median) |\n|---|---|---|---|")
    for name, sizes in rounds.items():
        sent, received = (median(column) / 1e3 for column in zip(*sizes, strict=True))
        print(f"| {name} | {len(sizes)} | {sent:,.1f} | {received:,.1f} |")
    print(f"\nIn all: {sum(sum(pair) for sizes in rounds.values() for pair in sizes) / 1e6:,.1f} MB, {seconds:.1f} s.")
    for name, idle, peak in zip(["driver and scheduler", *["worker"] * len(after[1:])], before, after, strict=True):
        print(f"Peak memory of the {name}: {peak:,.0f} MB, against {idle:,.0f} MB after a fit of 500 subjects.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=200_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--days", action="store_true", help="round exit times up to whole days, as records do")
    options = parser.parse_args()
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    health_page = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        # Another process simulates, so that the driver's peak is the fit's alone.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_cohort, (Path(folder), options.subjects, options.days))
        cluster = LocalCluster(
            n_workers=options.workers, threads_per_worker=1, scheduler_kwargs=health_page, **loopback
        )
        with cluster, Client(cluster) as client:
            report(client, Path(folder))


if __name__ == "__main__":
    main()
