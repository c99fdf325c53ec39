"""The iteration's record, and its progress line on stderr."""

import sys
import time
from typing import Any

import polars as pl

PATIENCE = 2.0  # seconds before a line appears unasked
_SCHEMA = {
    "iteration": pl.Int64,
    "step": pl.String,
    "log_likelihood": pl.Float64,
    "distance": pl.Float64,
    "passes": pl.Int64,
    "seconds": pl.Float64,
}


class Progress:
    """`iteration` counts the steps so far. Once the first pass is done, kernels are compiled and the clock starts."""

    def __init__(self, show: bool | None) -> None:
        self._show, self._began = show, time.perf_counter()
        self._rows: list[list[Any]] = []
        self._first_pass: float | None = None
        self._bar: Any = None
        self._passes = self.iteration = 0
        self.stage = "fitting"

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def record(self, step: str, log_likelihood: float) -> None:
        self.iteration = len(self._rows)
        self._rows.append([self.iteration, step, log_likelihood, None, self._passes, time.perf_counter() - self._began])

    def measured(self, distance: float) -> None:
        """How far the latest point is from the maximum."""
        if distance == distance:
            self._rows[-1][3] = float(distance)
            self.stage = f"fitting, {distance:.2g} standard errors from the maximum"

    def passed(self) -> None:
        self._passes += 1
        now = time.perf_counter()
        self._first_pass = self._first_pass or now
        if self._bar is None and (self._show or (self._show is None and now - self._first_pass > PATIENCE)):
            from tqdm import tqdm

            line = "{desc}: pass {n} [{elapsed}]"
            self._bar = tqdm(file=sys.stderr, initial=self._passes - 1, desc=self.stage, bar_format=line, leave=False)
        if self._bar is not None:
            self._bar.set_description_str(self.stage, refresh=False)
            self._bar.update()

    def history(self) -> pl.DataFrame:
        return pl.DataFrame(self._rows, schema=_SCHEMA, orient="row")
