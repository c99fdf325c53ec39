"""Standardised residuals that are correlated, heavy-tailed or both, as `JointModel` defines them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.errors import ModelError

Residuals = Mapping[str, float] | None
_TERMS = ("serial", "same_time", "range", "df")


def checked(residuals: Residuals) -> dict[str, float]:
    """In the order of `tidy`."""
    law = {} if residuals is None else residuals
    if not isinstance(law, Mapping) or not all(
        k in _TERMS and isinstance(v, Real) and 0 <= float(v) < np.inf for k, v in law.items()
    ):
        raise ModelError(f"residuals= takes a dict with numbers for some of {', '.join(_TERMS)}, not {residuals!r}.")
    if ("serial" in law) != ("range" in law) or law.get("range", 1) == 0 or law.get("df", 1) == 0:
        raise ModelError("In residuals=, serial and range come together, and range and df must be positive.")
    own = 1 - law.get("serial", 0) - law.get("same_time", 0)
    if own < 0 or (own == 0 and "same_time" in law):
        raise ModelError("In residuals=, serial and same_time are shares of the variance. Keep their sum below 1.")
    return {term: float(law[term]) for term in _TERMS if term in law}


def model_arguments(law: dict[str, float]) -> dict[str, Any]:
    parts = [part for part in ("serial", "same_time") if part in law]
    return ({"correlation": parts} if parts else {}) | ({"family": "t"} if "df" in law else {})


def draw_residuals(rng: np.random.Generator, law: dict[str, float], counts: Ints, time: Floats) -> Floats:
    """(visits, readings): two readings at each visit where `same_time` is given, else one."""
    readings = 1 + ("same_time" in law)
    shape = len(time), readings
    draws = rng.standard_t(law["df"], shape) if "df" in law else rng.standard_normal(shape)
    if not law.keys() - {"df"}:
        return draws
    serial, same_time = law.get("serial", 0.0), law.get("same_time", 0.0)
    own = 1 - serial - same_time
    apart = np.full(len(time), own / readings)
    means = colour(draws[:, 0], counts, time, (serial, same_time, law.get("range", 1.0)), apart)[:, None]
    return means if readings == 1 else means + np.sqrt(own / 2) * draws[:, 1:] * [1, -1]


def colour(innovations: Floats, counts: Ints, time: Floats, law: tuple[float, float, float], apart: Floats) -> Floats:
    """Each visit's mean residual: its prediction from the subject's earlier ones, plus a scaled innovation.

    `law` is (serial, same_time, range), and `apart` the variance that the readings' own noise adds to each mean.
    """
    (serial, same_time, reach), first, means = law, np.cumsum(counts) - counts, np.empty(len(time))
    state, variance = np.zeros(len(counts)), np.full(len(counts), serial)
    for visit in range(counts.max(initial=0)):
        who = np.flatnonzero(counts > visit)
        rows = first[who] + visit
        keep = np.exp((time[rows - (visit > 0)] - time[rows]) / reach)
        prior = serial + keep**2 * (variance[who] - serial)
        spread = prior + same_time + apart[rows]
        surprise, predicted = np.sqrt(spread) * innovations[rows], keep * state[who]
        state[who], variance[who] = predicted + prior / spread * surprise, prior * (1 - prior / spread)
        means[rows] = predicted + surprise
    return means
