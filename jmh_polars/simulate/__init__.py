"""Simulated `cohorts`, from known `scenarios`, with `residuals` that may be correlated or heavy-tailed.

`fitted` draws from a fit instead, and so comes after the layers that make one.
"""

from jmh_polars.simulate.cohorts import Seed, simulate, true_model, true_values
from jmh_polars.simulate.scenarios import SCENARIOS

__all__ = ["SCENARIOS", "Seed", "simulate", "true_model", "true_values"]
