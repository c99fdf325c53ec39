"""Cohorts drawn from known joint models: the simulations of Li et al. (arXiv:2301.06584), and one like MESA."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.errors import ModelError

Seed = int | Sequence[int] | np.random.Generator | None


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
class _Part:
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
        return " + ".join([*_columns(self.fixed), *trend, *random]) or "1"


@dataclass(frozen=True)
class _Cause:
    baseline: float  # a constant hazard, at covariates of zero
    gamma: dict[str, float]
    alpha: tuple[float, ...]


def _paper_covariates(rng: np.random.Generator, n: int) -> pl.DataFrame:
    return pl.DataFrame({"x1": rng.integers(0, 2, n) * 1.0, "x2": rng.uniform(-1, 1, n), "x3": rng.normal(1, 2, n)})


def _mesa_covariates(rng: np.random.Generator, n: int) -> pl.DataFrame:
    age = 45 + (40 * rng.beta(1.3, 1.7, n)).astype(np.int64)
    sex = pl.Series(["Female", "Male"]).gather(rng.binomial(1, 0.47, n))
    return pl.DataFrame({"age": age, "sex": sex, "smoker": rng.binomial(1, 0.13, n)})


@dataclass(frozen=True)
class _Scenario:
    mean: _Part
    variance: _Part
    sigma: tuple[tuple[float, ...], ...]
    causes: tuple[_Cause, ...]
    censoring: tuple[float, float]  # uniform between these
    schedule: tuple[float, ...] = tuple(0.25 * visit for visit in range(41))
    delay: float = 0.0  # a visit after the first is late by up to this long
    missed: float = 0.0  # and is missed with this probability
    covariates: Callable[[np.random.Generator, int], pl.DataFrame] = _paper_covariates
    time: str = "time"
    response: str = "y"
    exit: str = "event_time"


def _paper_causes(first: tuple[float, ...], second: tuple[float, ...], baseline: float = 0.1) -> tuple[_Cause, ...]:
    """The hazards that all the paper's simulations share, given each cause's associations and the second's baseline."""
    return _Cause(0.05, {"x1": 1, "x2": 0.5, "x3": 0.5}, first), _Cause(
        baseline, {"x1": -0.5, "x2": 0.5, "x3": 0.25}, second
    )


_CONSTANT_VARIANCE = _Part({"Intercept": 0.5}, random=0)
_LINEAR = _Scenario(
    mean=_Part({"Intercept": 5, "x1": 1.5, "x2": 2, "x3": 1}, _Trend("time"), (2,)),
    variance=_Part({"Intercept": 0.5, "x1": 0.5, "x2": -0.2, "x3": 0.2}, _Trend("time"), (0.05,)),
    sigma=((0.5, 0.25), (0.25, 0.5)),
    causes=_paper_causes((0.1, 0.5), (-0.1, -0.5)),
    censoring=(5, 10),
)
_SPLINE = _Scenario(
    mean=_Part({"Intercept": 5, "x1": 1.5}, _Trend("time", 8), (2, 1), random=3),
    variance=_Part({"Intercept": 2, "x1": 1}, _Trend("time", 8), (1, 0.05)),
    sigma=((10, 3, 2, 0.5), (3, 4, 2, 0.5), (2, 2, 4, 0.5), (0.5, 0.5, 0.5, 1)),
    causes=_paper_causes((0.05, 0.01, 0.02, 0.7), (-0.05, 0.02, 0.03, 0.8)),
    censoring=(4, 8),
)
# The paper's MESA estimates, with age in years rather than standard deviations and the associations taken back from
# its Remark 1 to those of (b, omega). The baselines give its event rates.
_BLOOD_PRESSURE = _Scenario(
    mean=_Part({"Intercept": 85, "age": 0.65, "sex[Male]": -0.41}, _Trend("years", 18), (0.78, 11.75), random=3),
    variance=_Part({"Intercept": 2.5, "age": 0.036, "sex[Male]": -0.3}, _Trend("years"), (0.045,)),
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


def simulate(
    n: int, scenario: str = "linear", *, seed: Seed = None, correlation: float | None = None, visit_number: bool = False
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Draw `n` subjects from a known joint model, and return `(visits, subjects)`.

    Scenarios, with the number of the paper's simulation: "linear" (2), "spline" (1), "homogeneous" (4),
    "spline_homogeneous" (6), "strong" (2 with strong associations and few visits) and "blood_pressure" (like MESA;
    cause 1 is heart failure and 2 death). `true_model` and `true_values` describe each.

    `correlation` sets that of b and omega in "linear" and "strong". With `visit_number`, straight-line trends run on a
    column `visit` (0, 1, 2, ...) in place of the time, as they do in the paper's tables.
    """
    if not isinstance(n, Integral) or n < 1:
        raise ModelError(f"n is the number of subjects and must be a whole number of at least 1, not {n!r}.")
    truth = _scenario(scenario, correlation, visit_number)
    rng = np.random.default_rng(seed)
    covariates = truth.covariates(rng, n)
    # einsum rather than a matrix product, whose last bits may depend on BLAS's threads
    effects = np.einsum("jk,kn->jn", np.linalg.cholesky(truth.sigma), rng.standard_normal((len(truth.sigma), n)))
    exit_time, cause = _draw_outcomes(rng, truth, covariates, effects)
    counts, visits = _draw_schedule(rng, truth, exit_time, visit_number)

    response = _linear_predictor(truth.variance, covariates, effects[truth.mean.random :], counts, visits)
    response *= 0.5
    np.exp(response, out=response)
    response *= rng.standard_normal(len(response))
    response += _linear_predictor(truth.mean, covariates, effects[: truth.mean.random], counts, visits)
    visits = visits.with_columns(pl.Series(truth.response, response))
    if truth.covariates is _paper_covariates:
        visits = visits.with_columns(pl.Series(c.name, np.repeat(c.to_numpy(), counts)) for c in covariates)
    subjects = pl.DataFrame({"id": np.arange(1, n + 1), truth.exit: exit_time, "cause": cause})
    return visits, subjects.hstack(covariates)


def true_model(scenario: str = "linear", *, visit_number: bool = False) -> dict[str, str]:
    """The keyword arguments of the `JointModel` that `simulate` draws from."""
    truth = _scenario(scenario, None, visit_number)
    return {
        "mean": f"{truth.response} ~ {truth.mean.formula()}",
        "variance": f"~ {truth.variance.formula()}",
        "hazard": f"Surv({truth.exit}, cause) ~ {' + '.join(_columns(truth.causes[0].gamma))}",
        "time": truth.time,
    }


def true_values(
    scenario: str = "linear", *, correlation: float | None = None, visit_number: bool = False
) -> pl.DataFrame:
    """The parameters that `simulate` draws from, keyed like `tidy()`: `submodel`, `cause`, `term` and `truth`.

    Join the two with `nulls_equal=True`, since `cause` is null outside the hazards.
    """
    truth = _scenario(scenario, correlation, visit_number)
    effects = truth.mean.effects("b") + truth.variance.effects("omega")
    rows: list[tuple[str, str | None, str, float]] = []
    for submodel, part in (("mean", truth.mean), ("variance", truth.variance)):
        values = part.fixed | dict(zip(part.trend_terms, part.slopes, strict=True))
        rows += [(submodel, None, term, value) for term, value in values.items()]
    for k, cause in enumerate(truth.causes, 1):
        rows += [("hazard", str(k), term, value) for term, value in cause.gamma.items()]
        rows += [("association", str(k), term, value) for term, value in zip(effects, cause.alpha, strict=True)]
    for i, j in zip(*np.tril_indices(len(effects)), strict=True):
        term = f"var({effects[i]})" if i == j else f"cov({effects[j]}, {effects[i]})"
        rows.append(("covariance", None, term, truth.sigma[i][j]))
    schema = {"submodel": pl.String, "cause": pl.String, "term": pl.String, "truth": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _scenario(name: str, correlation: float | None, visit_number: bool) -> _Scenario:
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


def _columns(coefficients: dict[str, float]) -> list[str]:
    """The columns behind terms such as `age` and `sex[Male]`."""
    return [term.partition("[")[0] for term in coefficients if term != "Intercept"]


def _fixed_part(coefficients: dict[str, float], covariates: pl.DataFrame) -> Floats:
    total = np.full(covariates.height, float(coefficients.get("Intercept", 0)))
    for term, value in coefficients.items():
        name, _, level = term.removesuffix("]").partition("[")
        if name != "Intercept":
            total += value * (covariates[name] == level if level else covariates[name]).to_numpy()
    return total


def _draw_outcomes(
    rng: np.random.Generator, truth: _Scenario, covariates: pl.DataFrame, effects: Floats
) -> tuple[Floats, Ints]:
    """The first of a uniform censoring time and an exponential time for each cause."""
    times = [rng.uniform(*truth.censoring, covariates.height)]
    for cause in truth.causes:
        eta = _fixed_part(cause.gamma, covariates) + np.einsum("j,jn->n", cause.alpha, effects)
        times.append(rng.standard_exponential(covariates.height) / (cause.baseline * np.exp(eta)))
    return np.min(times, axis=0), np.argmin(times, axis=0)


def _draw_schedule(
    rng: np.random.Generator, truth: _Scenario, exit_time: Floats, numbered: bool
) -> tuple[Ints, pl.DataFrame]:
    """How many visits each subject attends up to its exit, and their ids and times."""
    shape = (len(exit_time), len(truth.schedule))
    planned = np.broadcast_to(np.array(truth.schedule, dtype=np.float64), shape)
    if truth.delay:
        planned = planned + (planned > 0) * rng.uniform(0, truth.delay, shape)
    attended = planned <= exit_time[:, None]
    if truth.missed:
        attended &= (planned == 0) | (rng.random(shape) >= truth.missed)
    counts = attended.sum(axis=1)
    columns = {"id": np.repeat(np.arange(1, len(counts) + 1), counts), truth.time: planned[attended]}
    if numbered:
        columns["visit"] = np.broadcast_to(np.arange(shape[1]), shape)[attended]
    return counts, pl.DataFrame(columns)


def _linear_predictor(
    part: _Part, covariates: pl.DataFrame, effects: Floats, counts: Ints, visits: pl.DataFrame
) -> Floats:
    """x'beta + z'b, or w'tau + v'omega, at each visit. Whatever can be is summed by subject first."""
    total = np.repeat(_fixed_part(part.fixed, covariates) + (effects[0] if part.random else 0), counts)
    if part.trend:
        for j, (term, slope) in enumerate(zip(part.trend.terms, part.slopes, strict=True), 1):
            own_slope = np.repeat(slope + effects[j], counts) if j < part.random else slope
            total += own_slope * part.trend.basis(visits, term)
    return total
