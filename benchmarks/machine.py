"""What this machine can do at best, on one thread, to set a fit's speed against."""

import os
import platform
import re
from pathlib import Path

import numba
import numpy as np
import polars as pl
from measures import timed

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.lanes import exp, view


def description() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    return (
        f"{os.cpu_count()} cores of {name[1] if name else platform.machine()}{' with AVX-512' * ('avx512f' in text)}, "
        f"Python {platform.python_version()}, Polars {pl.__version__}, numba {numba.__version__}"
    )


def bytes_a_second() -> float:
    """Reading an array far larger than the caches."""
    values = np.ones(100_000_000, np.int64)
    return values.nbytes / timed(values.max)[0]


@numba.njit
def _exponentials(values: Floats, out: Floats, rounds: int) -> None:
    x, y = view(values, 0, 1), view(out, 0, 1)
    for shift in range(rounds):
        for row in range(len(values)):
            y[row] += exp(x[row] - 1e-6 * shift)


def exponentials_a_second() -> float:
    """The kernels' own exp, on values that stay in the nearest cache."""
    both, rounds = lanes.empty(2, 64), 50_000
    both.fill(0.5)
    _exponentials(*both, 1)
    return both[0].size * rounds / timed(lambda: _exponentials(*both, rounds))[0]
