"""Linear algebra on a few long rows, such as those with a number for each jump of the baselines."""

from collections.abc import Callable

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels.matrices import mix_rows, row_products
from jmh_polars.likelihood.products import total
from jmh_polars.threads import Result, Threads

_STRETCH = 8_192


class LongRows:
    """Works a stretch at a time, in threads. A stretch stays in the cache, and its length never depends on them."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads

    def products(self, a: Floats, b: Floats, weights: Floats | None = None) -> Floats:
        """(a * weights) @ b.T"""

        def stretch_products(part: slice) -> Floats:
            left = a[:, part]
            return row_products(left, left if a is b else b[:, part], None if weights is None else weights[part])

        return total(self._map(stretch_products, a))

    def mix(self, mix: Floats, rows: Floats, out: Floats | None = None) -> Floats:
        """mix @ rows. `out` may be `rows` itself."""
        mixed = np.empty((*mix.shape[:-1], rows.shape[1])) if out is None else out
        self._map(lambda part: mix_rows(mix, rows[:, part], mixed[..., part]), rows)
        return mixed

    def subtract(self, shares: Floats, row: Floats, out: Floats) -> None:
        """Take its share of `row` from each row of `out`."""
        self._map(lambda part: np.subtract(out[:, part], shares[:, None] * row[part], out=out[:, part]), out)

    def _map(self, task: Callable[[slice], Result], rows: Floats) -> list[Result]:
        parts = [slice(start, start + _STRETCH) for start in range(0, max(rows.shape[1], 1), _STRETCH)]
        return self._threads.map(task, parts)
