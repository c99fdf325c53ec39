"""A fitted model, and the tables and tests that follow from it."""

from jmh_polars.results.fitted import Fitted, fingerprint

__all__ = ["Fitted", "fingerprint"]
