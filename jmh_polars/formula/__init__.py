"""Formulas: text to terms, and terms to Polars expressions with their frozen state."""

from jmh_polars.formula.spec import Spec, parse_model

__all__ = ["Spec", "parse_model"]
