"""A fitted model, and the tables and tests that follow from it."""

from jmh_polars.results.fitted import Fitted

__all__ = ["Fitted"]
