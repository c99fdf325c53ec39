"""The `.jmh` namespaces of Polars frames and expressions: thin doors to the typed functions."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from jmh_polars.cohort.scans import IntoExpr, cumulative_sum, risk_set_sum
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.landmarking import LandmarkFits
from jmh_polars.model import JointModel
from jmh_polars.records.variability import arv, cv, vim


class FrameNamespace:
    """On a table of visits."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def fit(self, model: JointModel, subjects: TableLike | None = None, **options: Any) -> Fit:
        """`model.fit(frame, subjects, ...)`"""
        if not isinstance(model, JointModel):
            raise ModelError(f".jmh.fit(model, subjects) takes a JointModel first, not {type(model).__name__}.")
        return model.fit(self._frame, subjects, **options)

    def predict(self, fit: Fit | LandmarkFits, subjects: TableLike | None = None, **options: Any) -> pl.DataFrame:
        """`fit.predict(frame, subjects, ...)`"""
        if not isinstance(fit, Fit | LandmarkFits):
            raise ModelError(f".jmh.predict(fit, subjects) takes a fitted model first, not {type(fit).__name__}.")
        return fit.predict(self._frame, subjects, **options)


class ExprNamespace:
    """See the functions of the same names."""

    def __init__(self, expression: pl.Expr) -> None:
        self._expression = expression

    def risk_set_sum(self, time: IntoExpr, *, by: IntoExpr | Sequence[IntoExpr] = ()) -> pl.Expr:
        """The sum over the rows whose `time` is the same or later."""
        return risk_set_sum(self._expression, time, by=by)

    def cumulative_sum(self, time: IntoExpr, *, by: IntoExpr | Sequence[IntoExpr] = ()) -> pl.Expr:
        """The sum over the rows whose `time` is the same or earlier."""
        return cumulative_sum(self._expression, time, by=by)

    def cv(self) -> pl.Expr:
        """The coefficient of variation."""
        return cv(self._expression)

    def arv(self, *, order_by: IntoExpr) -> pl.Expr:
        """The average real variability."""
        return arv(self._expression, order_by=order_by)

    def vim(self, mean: IntoExpr, *, exponent: float | None = None) -> pl.Expr:
        """The variability independent of the mean, from a column of subjects' SDs."""
        return vim(self._expression, mean, exponent=exponent)


pl.api.register_dataframe_namespace("jmh")(FrameNamespace)
pl.api.register_lazyframe_namespace("jmh")(FrameNamespace)
pl.api.register_expr_namespace("jmh")(ExprNamespace)
