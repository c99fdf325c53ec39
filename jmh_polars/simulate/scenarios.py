"""The known models: the simulations of Li et al. (arXiv:2301.06584), and one like MESA."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError


@dataclass(frozen=True)
class _Trend:
    """A formula's term in time: a straight line, or the quadratic B-spline without interior knots on [0, boundary]."""

    column: str
    boundary: int | None = None

    @property
    def text(self) -> str:
        if self.boundary is None:
            return self.column
        return f"bs({self.column}, degree=2, boundary_knots=[0, {self.boundary}])"

    @property
    def terms(self) -> list[str]:
        return [self.text] if self.boundary is None else [f"{self.text}[1]", f"{self.text}[2]"]

    def basis(self, visits: pl.DataFrame, term: str) -> Floats:
        time = visits[self.column].to_numpy()
        if self.boundary is None:
            return time
        share = time / self.boundary
        return 2 * share * (1 - share) if term == self.terms[0] else share * share


@dataclass(frozen=True)
class Part:
    """The mean or the log variance: fixed effects of subjects' covariates and of time, and random effects."""

    fixed: dict[str, float]
    trend: _Trend | None = None
    slopes: tuple[float, ...] = ()
    random: int = 1  # how many of the intercept and the trend's columns, in that order, vary between subjects

    @property
    def trend_terms(self) -> list[str]:
        return self.trend.terms if self.trend else []

    def effects(self, letter: str) -> list[str]:
        return [f"{letter}[{term}]" for term in ["Intercept", *self.trend_terms][: self.random]]

    def formula(self) -> str:
        trend = [self.trend.text] if self.trend else []
        random = [f"({trend[0] if self.random > 1 else 1} | id)"] if self.random else []
        return " + ".join([*columns_behind(self.fixed), *trend, *random]) or "1"


@dataclass(frozen=True)
class _Cause:
    baseline: float  # a constant hazard, at covariates of zero
    gamma: dict[str, float]
    alpha: tuple[float, ...]


def paper_covariates(rng: np.random.Generator, n: int) -> pl.DataFrame:
    return pl.DataFrame({"x1": rng.integers(0, 2, n) * 1.0, "x2": rng.uniform(-1, 1, n), "x3": rng.normal(1, 2, n)})


def _mesa_covariates(rng: np.random.Generator, n: int) -> pl.DataFrame:
    age = 45 + (40 * rng.beta(1.3, 1.7, n)).astype(np.int64)
    sex = pl.Series(["Female", "Male"]).gather(rng.binomial(1, 0.47, n))
    return pl.DataFrame({"age": age, "sex": sex, "smoker": rng.binomial(1, 0.13, n)})


@dataclass(frozen=True)
class Scenario:
    mean: Part
    variance: Part
    sigma: tuple[tuple[float, ...], ...]
    causes: tuple[_Cause, ...]
    censoring: tuple[float, float]  # uniform between these
    schedule: tuple[float, ...] = tuple(0.25 * visit for visit in range(41))
    delay: float = 0.0  # a visit after the first is late by up to this long
    missed: float = 0.0  # and is missed with this probability
    covariates: Callable[[np.random.Generator, int], pl.DataFrame] = paper_covariates
    time: str = "time"
    response: str = "y"
    exit: str = "event_time"


def _paper_causes(first: tuple[float, ...], second: tuple[float, ...], baseline: float = 0.1) -> tuple[_Cause, ...]:
    """The hazards that all the paper's simulations share, given each cause's associations and the second's baseline."""
    return _Cause(0.05, {"x1": 1, "x2": 0.5, "x3": 0.5}, first), _Cause(
        baseline, {"x1": -0.5, "x2": 0.5, "x3": 0.25}, second
    )


_CONSTANT_VARIANCE = Part({"Intercept": 0.5}, random=0)
_LINEAR = Scenario(
    mean=Part({"Intercept": 5, "x1": 1.5, "x2": 2, "x3": 1}, _Trend("time"), (2,)),
    variance=Part({"Intercept": 0.5, "x1": 0.5, "x2": -0.2, "x3": 0.2}, _Trend("time"), (0.05,)),
    sigma=((0.5, 0.25), (0.25, 0.5)),
    causes=_paper_causes((0.1, 0.5), (-0.1, -0.5)),
    censoring=(5, 10),
)
_SPLINE = Scenario(
    mean=Part({"Intercept": 5, "x1": 1.5}, _Trend("time", 8), (2, 1), random=3),
    variance=Part({"Intercept": 2, "x1": 1}, _Trend("time", 8), (1, 0.05)),
    sigma=((10, 3, 2, 0.5), (3, 4, 2, 0.5), (2, 2, 4, 0.5), (0.5, 0.5, 0.5, 1)),
    causes=_paper_causes((0.05, 0.01, 0.02, 0.7), (-0.05, 0.02, 0.03, 0.8)),
    censoring=(4, 8),
)
# The paper's MESA estimates, with age in years rather than standard deviations and the associations taken back from
# its Remark 1 to those of (b, omega). The baselines give its event rates.
_BLOOD_PRESSURE = Scenario(
    mean=Part({"Intercept": 85, "age": 0.65, "sex[Male]": -0.41}, _Trend("years", 18), (0.78, 11.75), random=3),
    variance=Part({"Intercept": 2.5, "age": 0.036, "sex[Male]": -0.3}, _Trend("years"), (0.045,)),
    sigma=(
        (238.35, -115.62, -86.67, 8.52),
        (-115.62, 265.31, 116.8, -2.59),
        (-86.67, 116.8, 225.27, -1.88),
        (8.52, -2.59, -1.88, 0.55),
    ),
    causes=(
        _Cause(1.9e-5, {"age": 0.076, "sex[Male]": 0.32, "smoker": 0.25}, (-0.023, -0.024, -0.034, 0.82)),
        _Cause(1.05e-5, {"age": 0.107, "sex[Male]": 0.27, "smoker": 0.41}, (-0.006, -0.003, 0.027, 0.63)),
    ),
    censoring=(13, 18),
    schedule=(0, 1.6, 3.2, 4.8, 9.4, 15.7),
    delay=0.5,
    missed=0.02,
    covariates=_mesa_covariates,
    time="years",
    response="sbp",
    exit="exit",
)
_SCENARIOS = {
    "linear": _LINEAR,
    "spline": _SPLINE,
    "homogeneous": replace(
        _LINEAR, variance=_CONSTANT_VARIANCE, sigma=((0.5,),), causes=_paper_causes((0.1,), (-0.1,))
    ),
    # The paper's text gives the second baseline as 1, but its event rates are those of 0.1.
    "spline_homogeneous": replace(
        _SPLINE,
        variance=_CONSTANT_VARIANCE,
        sigma=tuple(row[:3] for row in _SPLINE.sigma[:3]),
        causes=_paper_causes((0.05, 0.01, 0.02), (-0.05, 0.02, 0.03)),
    ),
    "strong": replace(
        _LINEAR,
        sigma=((1, 0.25), (0.25, 0.5)),
        causes=_paper_causes((1.5, 1), (-0.5, 0.5), baseline=0.05),
        schedule=tuple(1.5 * visit for visit in range(7)),
    ),
    "blood_pressure": _BLOOD_PRESSURE,
}
SCENARIOS = tuple(_SCENARIOS)


def scenario_named(name: str, correlation: float | None, visit_number: bool) -> Scenario:
    if name not in SCENARIOS:
        raise ModelError(f"There is no scenario {name!r}. Choose one of {', '.join(SCENARIOS)}.")
    truth = _SCENARIOS[name]
    if correlation is not None:
        if (truth.mean.random, truth.variance.random) != (1, 1):
            raise ModelError(f"correlation= needs one b and one omega, as in 'linear' and 'strong' but not {name!r}.")
        if not -1 < correlation < 1:
            raise ModelError(f"correlation must lie strictly between -1 and 1, not {correlation!r}.")
        (var_b, _), (_, var_omega) = truth.sigma
        covariance = correlation * (var_b * var_omega) ** 0.5
        truth = replace(truth, sigma=((var_b, covariance), (covariance, var_omega)))
    if visit_number:
        if truth.mean.trend != _Trend(truth.time):
            raise ModelError(f"visit_number= needs a straight line in time, as in 'linear', but {name!r} has a spline.")
        mean, variance = (replace(p, trend=_Trend("visit")) if p.trend else p for p in (truth.mean, truth.variance))
        truth = replace(truth, mean=mean, variance=variance)
    return truth


def columns_behind(coefficients: dict[str, float]) -> list[str]:
    """The columns behind terms such as `age` and `sex[Male]`."""
    return [term.partition("[")[0] for term in coefficients if term != "Intercept"]
