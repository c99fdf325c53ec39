"""The stretches of time in which somebody was at risk, in each stratum. Outside them a fit knows nothing."""

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.notes import Stretch
from jmh_polars.cohort.parts import Parts


def followed_stretches(cohorts: Parts[Cohort]) -> tuple[Stretch, ...]:
    """By stratum and time. They neither overlap nor touch."""
    return tuple(_merged(pl.concat(cohorts.ask(_of_part))).rows())


def _of_part(cohort: Cohort) -> pl.DataFrame:
    rows = cohort.follow_up
    assert rows is not None
    table = pl.DataFrame({"stratum": rows.stratum, "start": np.maximum(rows.start, 0.0), "stop": rows.stop})
    return _merged(table.group_by("stratum", "start").agg(pl.max("stop")))


def _merged(table: pl.DataFrame) -> pl.DataFrame:
    reached = pl.col("stop").cum_max().shift().over("stratum")
    table = table.sort("stratum", "start").with_columns(run=(pl.col("start") > reached).fill_null(True).cum_sum())
    return table.group_by("run", maintain_order=True).agg(pl.first("stratum", "start"), pl.max("stop")).drop("run")


def time_followed(stretches: tuple[Stretch, ...], stratum: Ints, time: Floats) -> Floats:
    """A clock that runs only while the stratum has somebody at risk. Only its differences mean anything."""
    own, start, stop = np.array(stretches, dtype=np.float64).reshape(-1, 3).T
    starts = np.unique(start)

    def key(strata: np.ndarray, times: Floats) -> np.ndarray:
        return strata * (len(starts) + 1) + np.searchsorted(starts, times, side="right")

    begun = np.searchsorted(key(own, start), key(stratum, time), side="right")
    own, stop, total = np.append(-1, own), np.append(0.0, stop), np.append(0.0, np.cumsum(stop - start))
    return total[begun] - np.where(own[begun] == stratum, np.maximum(stop[begun] - time, 0), 0)
