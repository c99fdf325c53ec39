"""How an association's features move when a subject's log variance is raised by the same amount at all times."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Feature, Process
from jmh_polars.association.language import ONE, TIME, ZERO, walk
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.design.covariates import Covariates, evaluate
from jmh_polars.formula.contrasts import ModelColumn

OMEGA = "omega[Intercept]"
_ARITHMETIC: dict[str, Callable[[Floats, Floats], Floats]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
}


def raised(feature: Feature, process: Process, amount: float) -> Feature:
    """The feature of a subject whose omega[Intercept] is higher by this amount."""
    if feature in (process.effect(OMEGA), process.latent_log_variance):
        return feature + amount
    if feature.kind == "biomarker":
        return feature
    return replace(feature, operands=tuple(raised(part, process, amount) for part in feature.operands))


def rise(feature: Feature, process: Process) -> Feature | None:
    """Its derivative by omega[Intercept], or None unless that is the same for all subjects: a function of time."""
    if feature in (process.effect(OMEGA), process.latent_log_variance):
        return ONE
    if raised(feature, process, 1.0) == feature:
        return ZERO
    parts = [rise(part, process) for part in feature.operands]
    if len(rises := [part for part in parts if part is not None]) < len(parts):
        return None
    found = None
    if feature.kind == "add":
        found = rises[0] + rises[1]
    elif feature.kind == "multiply":
        found = rises[0] * feature.operands[1] + rises[1] * feature.operands[0]
    elif feature.kind == "divide" and rises[1] == ZERO:
        found = rises[0] / feature.operands[1]
    elif feature.kind in ("at", "lag", "area") and not is_timed(rises[0]):
        found = rises[0] * (TIME if feature.kind == "area" else ONE)
    known = (*_ARITHMETIC, "constant", "time", "term")
    return found if found is not None and all(part.kind in known for part in walk(found)) else None


def is_timed(rise: Feature) -> bool:
    return any(part.kind in ("time", "term") for part in walk(rise))


def at_times(rise: Feature, encoding: Encoding, times: Floats) -> Floats:
    if rise.kind == "term":
        return _curve(encoding.columns["t"][encoding.names("t").index(rise.value)], encoding, times)
    if rise.operands:
        return _ARITHMETIC[rise.kind](*(at_times(part, encoding, times) for part in rise.operands))
    return times if rise == TIME else np.full(len(times), rise.value)


def _curve(column: ModelColumn, encoding: Encoding, times: Floats) -> Floats:
    at = Covariates({encoding.spec.time: times}, frozenset(), pl.Series(times), np.ones(len(times), np.int64), "time")
    return np.broadcast_to(evaluate([column], at, encoding.coders["hazard"])[column], times.shape)
