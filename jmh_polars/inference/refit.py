"""The one way to fit again: under every argument of `JointModel.fit` that bears on the answer.

    fit = refit(fitted, derive(model, ...), visits, subjects)                # as `fitted` was made
    fit = refit(fitted, simpler, visits, subjects, se="none", start=earlier)

A new argument of `fit` becomes a field of `FitArguments`; a test fails until it does.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from jmh_polars.errors import DataWarning
from jmh_polars.estimation.control import Control
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.fitted import Fitted, Refittable


@dataclass(frozen=True, kw_only=True)
class FitArguments:
    """All those of `JointModel.fit` but the tables and `start`, `client` and `checkpoint`, which change no answer.

    None has a default, so none can be forgotten.
    """

    se: str | None
    control: Control
    weights: str | None
    cluster: str | None
    drop: tuple[str, ...]
    exclude_last: float | None

    @classmethod
    def of(cls, fitted: Fitted) -> "FitArguments":
        return cls(
            se=fitted.solution.se,
            control=fitted.control,
            weights=fitted.weights,
            cluster=fitted.cluster,
            drop=fitted.drop,
            exclude_last=fitted.encoding.exclude_last,
        )

    def fit(self, model: Refittable, visits: TableLike, subjects: TableLike | None, **overrides: Any) -> Any:
        """A `Fit`, without the checks unless `overrides` has a `control` that asks for them."""
        arguments = vars(self) | {"control": replace(self.control, checks=False)}
        return model.fit(visits, subjects, **arguments | overrides)


def refit(fitted: Fitted, model: Refittable, visits: TableLike, subjects: TableLike | None, **overrides: Any) -> Any:
    """A `Fit` of the model, made as `fitted` was but for `overrides`, which may be any arguments of `JointModel.fit`.

    Where `fitted` has no standard errors it gets the default kind. The warnings about the data are not repeated.
    """
    arguments = FitArguments.of(fitted)
    if arguments.se == "none":
        arguments = replace(arguments, se=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return arguments.fit(model, visits, subjects, **overrides)
