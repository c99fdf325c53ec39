"""One fit on the workers of a Dask cluster.

A worker's part of the cohort is a chain of tasks that begins by reading its subjects. Nothing is scattered and there
are no actors, so the scheduler can make a lost part again from the chain alone.
"""

from jmh_polars.estimation.distributed.workers import Workers

__all__ = ["Workers"]
