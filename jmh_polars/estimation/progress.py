"""The iteration's record, and its progress line on stderr."""

import contextlib
import io
import sys
import time
from typing import Any, TextIO

import polars as pl

PATIENCE = 2.0  # seconds before a line appears unasked
_SECONDS_BETWEEN_LINES = 10.0
_SCHEMA = {
    "iteration": pl.Int64,
    "step": pl.String,
    "log_likelihood": pl.Float64,
    "distance": pl.Float64,
    "passes": pl.Int64,
    "seconds": pl.Float64,
}


class Log(io.TextIOBase):
    """Standard error in a file or a pipe, where a progress line that redraws itself becomes a line now and then."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream, self._due = stream, 0.0

    def write(self, text: str) -> int:
        line = text
        if text.startswith("\r"):
            line = f"{text.strip()}\n" if text.strip() and time.monotonic() >= self._due else ""
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES if line else self._due
        if line and self._stream is not None:
            with contextlib.suppress(OSError, ValueError):  # a full or closed log must not cost the fit
                self._stream.write(line)
                self._stream.flush()
        return len(text)


def progress_line(*arguments: Any, **settings: Any) -> Any:
    """A tqdm on stderr. It redraws itself in a terminal or a notebook, and is plain lines anywhere else."""
    from tqdm import tqdm

    with contextlib.suppress(AttributeError, ValueError):  # there is no stderr, or it is closed
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            return tqdm(*arguments, file=sys.stderr, leave=False, **settings)
    plain = {"bar_format": "{desc}: {n} of {total} [{elapsed}]", "position": 0}  # any other position moves the cursor
    return tqdm(*arguments, file=Log(sys.stderr), leave=False, **plain | settings)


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
            line = "{desc}: pass {n} [{elapsed}]"
            self._bar = progress_line(initial=self._passes - 1, desc=self.stage, bar_format=line)
        if self._bar is not None:
            self._bar.set_description_str(self.stage, refresh=False)
            self._bar.update()

    def history(self) -> pl.DataFrame:
        return pl.DataFrame(self._rows, schema=_SCHEMA, orient="row")
