"""Hazard ratios that change in time, as curves."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.design.covariates import Covariates, evaluate
from jmh_polars.errors import ModelError
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import wald_limits
from jmh_polars.inference.tables.delta import standard_errors
from jmh_polars.inference.tables.estimates import Label, labels

_TIMES = 200


def hazard_ratios_over_time(fitted: Fitted, times: Floats | None, level: float) -> pl.DataFrame:
    solution, encoding, tables = fitted.solution, fitted.encoding, []
    changing = list(_changing(fitted))
    if not changing:
        time = encoding.spec.time
        raise ModelError(
            f"No effect of this model changes in time. Add a term such as x:I({time} > 5) to the hazard, or wrap the "
            "association in jmh.OverTime."
        )
    if times is None:
        first, last = solution.jumps.time.min(), solution.jumps.time.max()
        knots = np.array([knot for knot in encoding.hazard_knots if first < knot < last])
        times = np.unique([*np.linspace(first, last, _TIMES), *knots, *np.nextafter(knots, np.inf)])
    at = Covariates({encoding.spec.time: times}, frozenset(), pl.Series(times), np.ones(len(times), np.int64), "time")
    curves = evaluate((column for *_, column in changing), at, encoding.coders["hazard"])
    places = {label: j for j, label in enumerate(labels(fitted)) if solution.layout.estimated[j]}
    for cause in encoding.causes:
        gradients: dict[Label, Floats] = {}
        for submodel, term, name, column in changing:
            if (place := places.get(Label(submodel, cause, name))) is not None:
                label = Label(submodel, cause, term)
                gradient = gradients.setdefault(label, np.zeros((len(times), solution.layout.size)))
                gradient[:, place] = curves[column]
                if label in places:
                    gradient[:, places[label]] = 1
        for label, gradient in gradients.items():
            estimate, error = gradient @ solution.parameters.vector(), standard_errors(fitted, gradient)
            ratios = zip(
                ["hazard_ratio", "conf_low", "conf_high"], [estimate, *wald_limits(estimate, error, level)], strict=True
            )
            numbers = {name: np.exp(logs) for name, logs in ratios} | {"log_hazard_ratio": estimate, "std_error": error}
            tables.append(pl.DataFrame({**label._asdict(), "time": times, **numbers}, nan_to_null=True))
    return pl.concat(tables)


def _changing(fitted: Fitted) -> Iterator[tuple[str, str, str, ModelColumn]]:
    """For each coefficient of a term times a function of time: its submodel, that term, its name, and the function."""
    encoding, time = fitted.encoding, (fitted.encoding.spec.time,)
    for column in encoding.columns["t"]:
        curve = ModelColumn(column.name, tuple(part for part in column.parts if columns_of(part[0]) == time))
        rest = [part for part in column.parts if part not in curve.parts]
        if not rest:
            changed = (name for name in fitted.association_names if name.endswith(f":{column.name}"))
            yield from (("association", name.removesuffix(f":{column.name}"), name, curve) for name in changed)
        elif time[0] not in columns_of(*(variable for variable, _ in rest)):
            term = ":".join(variable.label + encoding.coders["hazard"].suffixes(variable)[j] for variable, j in rest)
            yield "hazard", term, column.name, curve
