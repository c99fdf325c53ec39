"""Cross-validation of dynamic predictions."""

from jmh_polars.cross_validation.folds import cross_validate

__all__ = ["cross_validate"]
