"""A biomarker's variability in the hazards: the log hazard ratio of a unit more log variance, by cause and time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Feature, Process, name_of
from jmh_polars.association.language import ZERO
from jmh_polars.association.structure import processes
from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import chosen
from jmh_polars.inference.hypotheses.wald import chi_square_tail
from jmh_polars.inference.intervals import wald_limits
from jmh_polars.prediction.landmarks import Times
from jmh_polars.publication.analysis import FitLike, fitted_of, warn_unless_converged
from jmh_polars.publication.rises import OMEGA, at_times, is_timed, rise

LINEAR = "log hazard linear in log SD"


@dataclass(frozen=True)
class Exposure:
    """Raising a subject's log variance by d at all times raises each of some terms by d times a function of time.

    A table has a *case* for each cause with such a term, and each of the `times`. The other terms are held fixed.
    """

    fitted: Fitted
    biomarker: int
    rises: dict[str, Feature]  # those functions, by term
    times: Floats | None  # None if none was asked for, and the ratios are the same at all
    caller: str

    @classmethod
    def of(cls, fit: FitLike, caller: str, biomarker: str | None, times: Times | None = None) -> "Exposure":
        fitted = fitted_of(fit, caller)
        if fitted.features is None:
            raise ModelError(f"{caller}() needs a hazard, and this model has none. Give JointModel a hazard= formula.")
        m, solution = chosen(fitted.encoding.spec, biomarker), fitted.solution
        process = processes(fitted.encoding)[m]
        every = {name: rise(fitted.features.written[name], process) for name in fitted.association_names}
        rises = {name: one for name, one in every.items() if one is not None and one != ZERO}
        if (others := [name for name, one in every.items() if one is None]) or not rises:
            of = f" of {process.biomarkers[m]!r}" * (len(process.biomarkers) > 1)
            found = f"has it in {', '.join(map(repr, others))}" if others else "has no such term in this fit"
            raise ModelError(
                f"{caller}() needs the log hazard to be a straight line in the variability{of} on the log scale, the "
                f"same for all subjects, but the association {name_of(fitted.association)!r} {found}. Use "
                "association='shared', 'value', 'latent' or 'slope', with (1 | id) in the variance."
            )
        if solution.residuals.variance == math.inf:
            raise ModelError(
                f"{caller}() speaks of the within-subject SD, which is infinite under this fit's family='t' with 2 "
                "degrees of freedom or fewer. Remove typing errors from the readings, or use fit.hazard_ratios()."
            )
        warn_unless_converged(fitted)
        stated = None if times is None else np.unique(positive_numbers(times, "times"))
        if stated is None and any(map(is_timed, rises.values())):
            stated = _early_and_late(fitted)
        elif stated is not None and stated[-1] > (last := solution.jumps.time.max()):
            raise ModelError(f"times= must lie within follow-up, whose last event is at {last:g}, not at {times!r}.")
        return cls(fitted, m, rises, stated, caller)

    @cached_property
    def processes(self) -> list[Process]:
        return processes(self.fitted.encoding)

    @property
    def process(self) -> Process:
        return self.processes[self.biomarker]

    @property
    def omega(self) -> str:
        """The name of the random intercept of its log variance."""
        return self.fitted.encoding.spec.prefixes[self.biomarker] + OMEGA

    @property
    def held(self) -> dict[str, Feature]:
        assert self.fitted.features is not None
        return {t: self.fitted.features.written[t] for t in self.fitted.association_names if t not in self.rises}

    def terms_of(self, cause: str) -> tuple[str, ...]:
        assert self.fitted.features is not None
        return self.fitted.features.by_cause[self.fitted.encoding.causes.index(cause)]

    def position(self, cause: str, term: str) -> int:
        """Of a coefficient, among the parameters."""
        fitted = self.fitted
        return int(fitted.solution.layout.alpha[fitted.encoding.causes.index(cause), fitted.feature_names.index(term)])

    @cached_property
    def cases(self) -> pl.DataFrame:
        """cause, and perhaps time."""
        causes = [cause for cause in self.fitted.encoding.causes if set(self.terms_of(cause)) & set(self.rises)]
        table = pl.DataFrame({"cause": causes})
        return table if self.times is None else crossed(table, pl.DataFrame({"time": self.times}))

    def weights(self, rises: Mapping[str, Feature] | None = None) -> Floats:
        """(cases, parameters), whose product with the parameters is each case's slope in the log variance."""
        found = np.zeros((len(self.cases), self.fitted.solution.layout.size))
        times = np.zeros(len(found)) if self.times is None else self.cases["time"].to_numpy()
        for term, function in (self.rises if rises is None else rises).items():
            for j, value in enumerate(at_times(function, self.fitted.encoding, times)):
                if term in self.terms_of(cause := self.cases["cause"][j]):
                    found[j, self.position(cause, term)] = value
        return found

    def named(self, table: pl.DataFrame) -> pl.DataFrame:
        """With a first column `biomarker`, if there are several."""
        responses = self.fitted.encoding.spec.responses
        return table.select(pl.lit(responses[self.biomarker]).alias("biomarker"), pl.all()) if responses[1:] else table

    def stated(self, table: pl.DataFrame, shape: str = LINEAR, converged: bool | None = None) -> pl.DataFrame:
        """With the columns that say what it assumes, and whether its fit, by default this one, converged."""
        held = {
            cause: ", ".join(term for term in self.held if term in self.terms_of(cause)) or "nothing"
            for cause in self.fitted.encoding.causes
        }
        sound = bool(self.fitted.solution.converged if converged is None else converged)
        return table.with_columns(
            held_fixed=pl.col("cause").replace_strict(held), shape=pl.lit(shape + lagged(self.fitted)), converged=sound
        )


def lagged(fitted: Fitted) -> str:
    lag = fitted.encoding.exclude_last
    return f"; without the readings within {lag:g} of exit" if lag else ""


def _early_and_late(fitted: Fitted) -> Floats:
    """The times, rounded, by which a tenth, half and nine tenths of the events have happened."""
    jumps = fitted.solution.jumps
    exact = np.quantile(jumps.time, [0.1, 0.5, 0.9], weights=jumps.events, method="inverted_cdf")
    rounded = np.round(exact, 1 - math.floor(math.log10(np.ptp(exact) or 1)))
    return np.unique(np.where((rounded > 0) & (rounded <= jumps.time.max()), rounded, exact))


def p_values(estimate: Floats, error: Floats) -> Floats:
    """Two-sided, and NaN for a reference, whose error is zero."""
    with np.errstate(all="ignore"):
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in estimate / error])


def joint_test(estimate: Floats, covariance: Floats) -> float:
    """Wald's p-value that all are zero, or NaN where the fit has warned that it found no standard errors."""
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        return math.nan
    error = np.sqrt(np.diag(covariance))
    z, correlation = estimate / error, covariance / np.outer(error, error)
    return chi_square_tail(float(z @ np.linalg.lstsq(correlation, z)[0]), len(z))


def with_ratios(table: pl.DataFrame, estimate: Floats, error: Floats, level: float) -> pl.DataFrame:
    """With hazard_ratio, conf_low, conf_high, p_value and std_error, from log hazard ratios."""
    estimate, error = estimate.ravel(), error.ravel()
    low, high = wald_limits(estimate, error, level)
    with np.errstate(over="ignore"):
        columns = {"hazard_ratio": np.exp(estimate), "conf_low": np.exp(low), "conf_high": np.exp(high)}
    return table.with_columns(as_series(columns | {"p_value": p_values(estimate, error), "std_error": error}))


def error_last(table: pl.DataFrame) -> pl.DataFrame:
    return table.select(pl.exclude("std_error"), "std_error")


def as_series(columns: dict[str, Floats]) -> list[pl.Series]:
    return [pl.Series(name, np.ravel(values), nan_to_null=True) for name, values in columns.items()]


def crossed(outer: pl.DataFrame, inner: pl.DataFrame) -> pl.DataFrame:
    return outer.join(inner, how="cross", maintain_order="left_right")


def in_order_of_causes(fitted: Fitted, table: pl.DataFrame) -> pl.DataFrame:
    return table.sort(pl.col("cause").cast(pl.Enum(fitted.encoding.causes)), maintain_order=True)


def positive_numbers(given: object, argument: str, most: int | None = None) -> Floats:
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(plain) if isinstance(plain, Iterable) else [plain]
    if not 0 < len(values) <= (most or len(values)) or not all(
        isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf for value in values
    ):
        wanted = "one positive number" if most == 1 else "one or more positive numbers"
        raise ModelError(f"{argument}= takes {wanted}, not {given!r}.")
    return np.array(values, dtype=np.float64)
