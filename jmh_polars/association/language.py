"""The language in which an association's features are written: expressions in one subject's trajectories."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

from jmh_polars.errors import ModelError

KNOWN, AFFINE, NONLINEAR = range(3)  # how a feature depends on beta, tau and theta


@dataclass(frozen=True)
class Feature:
    """A function of time for one subject. Start from a `Process`, and combine with `+ - * / **` and the methods.

    The fields are the library's own record of the expression, and may change between versions.
    """

    kind: str
    operands: tuple["Feature", ...] = ()
    value: Any = None

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods here

    def slope(self) -> "Feature":
        """The derivative in time. Covariates count as constant between their changes."""
        return _differentiate(self)

    def area(self) -> "Feature":
        """The integral from time zero to the present."""
        return ZERO if self == ZERO else Feature("area", (self,))

    def lag(self, delay: float) -> "Feature":
        """The value `delay` time units ago. Before time zero the fitted trajectories are extended backwards."""
        if _number(delay, "lag()") < 0:
            raise ModelError(f"lag({delay}) would read the future. Give a delay of zero or more.")
        return self if delay == 0 or self._is_timeless else Feature("lag", (self,), float(delay))

    def at(self, time: "float | Feature") -> "Feature":
        """The value at one time, held for ever. Covariates recorded at exactly that time count.

        `time` is a number, or `process.covariate(name)` for a time that differs between subjects.
        """
        when = as_feature(time)
        if when.kind not in ("constant", "covariate"):
            raise ModelError("at() takes a number or process.covariate(name). For a moving time use lag().")
        return self if self._is_timeless else Feature("at", (self, when))

    def exp(self) -> "Feature":
        """e to the power of the feature."""
        return Feature("exp", (self,))

    def log(self) -> "Feature":
        """The natural logarithm. The feature must be positive whatever the random effects are."""
        return Feature("log", (self,))

    def sqrt(self) -> "Feature":
        """The square root. The feature must be positive whatever the random effects are."""
        return Feature("sqrt", (self,))

    def softplus(self) -> "Feature":
        """log(1 + exp(x)), a smooth max(x, 0)."""
        return Feature("softplus", (self,))

    def expit(self) -> "Feature":
        """1 / (1 + exp(-x)), a smooth step."""
        return Feature("expit", (self,))

    def tanh(self) -> "Feature":
        """The hyperbolic tangent."""
        return Feature("tanh", (self,))

    def __add__(self, other: "float | Feature") -> "Feature":
        other = as_feature(other)
        if ZERO in (self, other):
            return other if self == ZERO else self
        return Feature("add", (self, other))

    def __mul__(self, other: "float | Feature") -> "Feature":
        other = as_feature(other)
        if ZERO in (self, other):
            return ZERO
        if ONE in (self, other):
            return other if self == ONE else self
        return Feature("multiply", (self, other))

    def __truediv__(self, other: "float | Feature") -> "Feature":
        other = as_feature(other)
        if other == ZERO:
            raise ModelError("A feature is divided by zero.")
        return ZERO if self == ZERO else Feature("divide", (self, other))

    def __pow__(self, exponent: float) -> "Feature":
        if _number(exponent, "A feature's exponent") in (0, 1):
            return self if exponent == 1 else ONE
        return Feature("power", (self,), float(exponent))

    def __neg__(self) -> "Feature":
        return self * -1.0

    def __sub__(self, other: "float | Feature") -> "Feature":
        return self + -as_feature(other)

    def __radd__(self, other: float) -> "Feature":
        return self + other

    def __rsub__(self, other: float) -> "Feature":
        return -self + other

    def __rmul__(self, other: float) -> "Feature":
        return self * other

    def __rtruediv__(self, other: float) -> "Feature":
        return as_feature(other) / self

    def _refuse_comparison(self, other: object = None) -> NoReturn:
        raise ModelError(
            "A feature stands for every subject and time, so it cannot be compared or tested, and it must be smooth. "
            "For a threshold use (feature - limit).softplus() or .expit()."
        )

    __bool__ = __abs__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse_comparison

    @property
    def _is_timeless(self) -> bool:
        return self.kind in ("constant", "effect")


ZERO, ONE, TIME = Feature("constant", value=0.0), Feature("constant", value=1.0), Feature("time")


@dataclass(frozen=True)
class Process:
    """One subject's biomarker process: the features from which all others are made."""

    effect_names: tuple[str, ...]  # of the random effects, in order: b[Intercept], ..., omega[Intercept], ...
    _place: int = 0  # of this biomarker among the model's
    _all: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each one's response and effects; none before a model is known
    _cause: str | None = None  # in whose hazard the features will stand
    _curves: tuple[tuple[str, tuple[str, ...]], ...] = ()  # the columns of the model's terms in time, by their text
    _centres: tuple[float, ...] = ()  # each biomarker's average reading, rounded
    _within_visit: bool = False  # whether the model has that formula

    @property
    def _centre(self) -> float:
        return self._centres[self._place] if self._centres else 0.0

    @property
    def biomarkers(self) -> tuple[str, ...]:
        """The responses of all the model's biomarkers, as its formulas name them."""
        return tuple(response for response, _ in self._all)

    def of(self, biomarker: str) -> "Process":
        """The process of one of them, for a feature that combines several."""
        if not self._all:
            return self
        if biomarker not in self.biomarkers:
            raise ModelError(
                f"The association reads the biomarker {biomarker!r}, but this model has {', '.join(self.biomarkers)}. "
                "Add its formula to mean=."
            )
        place = self.biomarkers.index(biomarker)
        return replace(self, effect_names=self._all[place][1], _place=place)

    def _own(self, which: str) -> Feature:
        shared = len(self._all) > 1 or (self._within_visit and which in "wv")
        return Feature("biomarker", (_design(which),), self._place) if shared else _design(which)

    def _of_noise(self, which: str) -> Feature:
        return Feature("biomarker", (_design(which),), len(self._all) + self._place) if self._within_visit else ZERO

    @property
    def mean(self) -> Feature:
        """The true level, x(t)'beta + z(t)'b."""
        return self._own("x") + self.latent_mean

    @property
    def log_variance(self) -> Feature:
        """The log within-subject variance, w(t)'tau + v(t)'omega."""
        return self._own("w") + self.latent_log_variance

    @property
    def latent_mean(self) -> Feature:
        """The subject's own departure from the population's mean, z(t)'b."""
        return self._own("z")

    @property
    def latent_log_variance(self) -> Feature:
        """The subject's own departure from the population's log variance, v(t)'omega."""
        return self._own("v")

    @property
    def within_visit_log_variance(self) -> Feature:
        """The log variance of readings within a visit; zero without within_visit=."""
        return self._of_noise("w") + self.latent_within_visit_log_variance

    @property
    def latent_within_visit_log_variance(self) -> Feature:
        """The subject's own part of that, from kappa."""
        return self._of_noise("v")

    @property
    def time(self) -> Feature:
        """The time itself."""
        return TIME

    def effect(self, name: str) -> Feature:
        """One random effect, such as "b[Intercept]" or "omega[Intercept]"."""
        return Feature("effect", value=f"{self.biomarkers[self._place]}.{name}" if len(self._all) > 1 else name)

    def covariate(self, name: str) -> Feature:
        """A numeric or Boolean column of either table, carried forward from where it was last recorded."""
        if not isinstance(name, str):
            raise ModelError(f"covariate() takes the name of a column, not {name!r}.")
        return Feature("covariate", value=name)


def as_feature(value: float | Feature) -> Feature:
    return value if isinstance(value, Feature) else Feature("constant", value=_number(value, "Arithmetic on a feature"))


def walk(feature: Feature) -> Iterator[Feature]:
    """The feature and everything from which it is made."""
    yield feature
    for operand in feature.operands:
        yield from walk(operand)


def dependence(feature: Feature) -> int:
    """KNOWN from the data alone, AFFINE in (beta, tau, theta), or NONLINEAR in them."""
    parts = [dependence(operand) for operand in feature.operands]
    match feature.kind:
        case "design" | "effect":
            return AFFINE
        case "add" | "area" | "lag" | "at" | "biomarker":
            return max(parts)
        case "multiply":
            return min(sum(parts), NONLINEAR)
        case "divide" if parts[1] == KNOWN:
            return parts[0]
    return NONLINEAR if any(parts) else KNOWN


def _design(which: str, order: int = 0) -> Feature:
    """One of the designs x, z, w and v times its coefficients, differentiated `order` times."""
    return Feature("design", value=(which, order))


def _number(value: object, where: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{where} needs a finite number, not {value!r}.")
    return float(value)


def _differentiate(feature: Feature) -> Feature:
    """Push the derivative down to the designs, the only things that are differentiated numerically."""
    match feature.kind, feature.operands:
        case "time", _:
            return ONE
        case "design", _:
            which, order = feature.value
            return _design(which, order + 1)
        case "constant" | "covariate" | "effect" | "at", _:
            return ZERO
        case "term", _:
            raise ModelError("A feature that OverTime made has no slope(). Take the slope first.")
        case "area", (inner,):
            return inner
        case "biomarker", (inner,):
            return Feature("biomarker", (inner.slope(),), feature.value)
        case "lag", (inner,):
            return inner.slope().lag(feature.value)
        case "add", (left, right):
            return left.slope() + right.slope()
        case "multiply", (left, right):
            return left.slope() * right + left * right.slope()
        case "divide", (left, right):
            return (left.slope() - feature * right.slope()) / right
    return _outer_derivative(feature) * feature.operands[0].slope()


def _outer_derivative(feature: Feature) -> Feature:
    """The derivative of a function of one operand, with respect to that operand."""
    (inner,) = feature.operands
    match feature.kind:
        case "power":
            return feature.value * inner ** (feature.value - 1)
        case "log":
            return inner**-1
        case "sqrt":
            return 0.5 / feature
        case "softplus":
            return inner.expit()
        case "expit":
            return feature * (1 - feature)
        case "tanh":
            return 1 - feature**2
    return feature  # exp
