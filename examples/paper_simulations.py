"""Rerun the simulations of Li et al. (arXiv:2301.06584), and print the results beside the paper's as Markdown.

    python examples/paper_simulations.py --write docs/evidence/simulations.md    # everything, at full size
    python examples/paper_simulations.py sim2 strong --replicates 20    # a quick look

docs/evidence/simulations.md describes the studies. The same seed gives the same tables on any number of cores.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import zlib
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import polars as pl
from simulations import replicates, tables
from simulations.designs import STUDIES
from simulations.pages import around_markers, put_between_markers, without_rows
from tqdm import tqdm

REPEATS = 10  # random splits of each cohort in Simulations 5 and 6, as in the paper
THREAD_LIMITS = ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main() -> None:
    arguments = parse_arguments()
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))  # for the workers, which read these as they start
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        for name in arguments.studies:
            text = run_study(pool, name, arguments)
            print(f"## {STUDIES[name].title}\n\n{text}\n", flush=True)
            if arguments.write:  # after each study, so that an interrupted run keeps what it has finished
                put_between_markers(arguments.write, name, without_rows(text, "mean", "hazard"))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)} (default: all)")
    parser.add_argument("--replicates", type=positive, help="cohorts in each study (default: as in the paper)")
    parser.add_argument(
        "--repeats", type=positive, default=REPEATS, help="random splits in sim5 and sim6 (%(default)s)"
    )
    parser.add_argument("--subjects", type=positive, help="size of each cohort (default: as in the paper)")
    parser.add_argument("--seed", type=positive, default=1, help="(%(default)s)")
    parser.add_argument("--jobs", type=positive, help="processes (default: one a core)")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the tables between this page's markers")
    arguments = parser.parse_args()
    arguments.studies = arguments.studies or list(STUDIES)
    for name in arguments.studies:
        if name not in STUDIES:
            parser.error(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
        if arguments.write:
            try:
                around_markers(arguments.write, name)
            except (OSError, ValueError) as problem:
                parser.error(str(problem))
    return arguments


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def run_study(pool: Executor, name: str, arguments: argparse.Namespace) -> str:
    study = STUDIES[name].resized(arguments.subjects) if arguments.subjects else STUDIES[name]
    count, seed = arguments.replicates or study.replicates, (arguments.seed, zlib.crc32(name.encode()))
    running = pool.map(partial(replicates.run, study, seed, arguments.repeats), range(count))
    cohorts, results, seconds = zip(*tqdm(running, name, count, leave=False, disable=None), strict=True)
    print(
        f"{name}: {sum(seconds):.0f} CPU seconds, {statistics.median(seconds):.2f} for the median replicate",
        file=sys.stderr,
    )
    return tables.report(name, study, pl.concat(cohorts), pl.concat(results))


if __name__ == "__main__":
    main()
