"""The one term through which a subject's variability enters the hazards, and its spread in the cohort."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Feature, Process, name_of
from jmh_polars.association.language import walk
from jmh_polars.association.structure import processes
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import Design
from jmh_polars.errors import DataError, ModelError
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import chosen
from jmh_polars.inference.hypotheses import wald
from jmh_polars.inference.intervals import wald_limits
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.inference.tables.estimates import delta_errors
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.publication.analysis import FitLike, fitted_of, warn_unless_converged, weights_of

LINEAR = "log hazard linear in log SD"
OMEGA = "omega[Intercept]"
_LEAST_SPREAD = 1e-3  # of the log variance


@dataclass(frozen=True)
class Exposure:
    """A term that rises by d when a subject's log variance rises by d at all times, while no other term moves."""

    fitted: Fitted
    term: str
    terms: dict[str, Feature]  # all of the association's
    biomarker: int

    @classmethod
    def of(cls, fit: FitLike, caller: str, biomarker: str | None) -> "Exposure":
        fitted = fitted_of(fit, caller)
        if fitted.features is None:
            raise ModelError(f"{caller}() needs a hazard, and this model has none. Give JointModel a hazard= formula.")
        m, solution = chosen(fitted.encoding.spec, biomarker), fitted.solution
        terms = {name: fitted.features.written[name] for name in fitted.association_names}
        if fitted.encoding.spec.curves or not all(terms.keys() <= set(own) for own in fitted.features.by_cause):
            raise ModelError(
                f"{caller}() needs one association for every cause, constant in time. For a dict as association=, or "
                "for OverTime, use fit.hazard_ratios() or fit.hazard_ratios_over_time()."
            )
        process = processes(fitted.encoding)[m]
        parts = (process.effect(OMEGA), *process.log_variance.operands)
        moved = [name for name, feature in terms.items() if any(part in parts for part in walk(feature))]
        plain = (process.effect(OMEGA), process.latent_log_variance, process.log_variance)
        if len(moved) != 1 or terms[moved[0]] not in plain:
            of = f" of {process.biomarkers[m]!r}" * (len(process.biomarkers) > 1)
            found = f"has it in {', '.join(map(repr, moved))}" if moved else "has no such term in this fit"
            raise ModelError(
                f"{caller}() needs the variability{of} in the hazard as one term, the log variance or its random part, "
                f"but the association {name_of(fitted.association)!r} {found}. Use association='shared', 'value', "
                "'latent' or 'slope', with (1 | id) in the variance."
            )
        if solution.residuals.variance == math.inf:
            raise ModelError(
                f"{caller}() speaks of the within-subject SD, which is infinite under this fit's family='t' with 2 "
                "degrees of freedom or fewer. Remove typing errors from the readings, or use fit.hazard_ratios()."
            )
        warn_unless_converged(fitted)
        return cls(fitted, moved[0], terms, m)

    @property
    def process(self) -> Process:
        return processes(self.fitted.encoding)[self.biomarker]

    @property
    def omega(self) -> str:
        """The name of the random intercept of its log variance."""
        return self.fitted.encoding.spec.prefixes[self.biomarker] + OMEGA

    def named(self, table: pl.DataFrame) -> pl.DataFrame:
        """With a first column `biomarker`, if there are several."""
        responses = self.fitted.encoding.spec.responses
        return table.select(pl.lit(responses[self.biomarker]).alias("biomarker"), pl.all()) if responses[1:] else table

    @property
    def positions(self) -> Ints:
        """Of each cause's coefficient, among the parameters."""
        return self.fitted.solution.layout.alpha[:, self.fitted.feature_names.index(self.term)]

    def statements(self, shape: str = LINEAR, converged: bool | None = None) -> list[pl.Expr]:
        """The columns that say what a table assumes, and whether the fit behind it, by default this one, converged."""
        others = ", ".join(name for name in self.terms if name != self.term) or "nothing"
        sound = pl.lit(bool(self.fitted.solution.converged if converged is None else converged))
        return [pl.lit(others).alias("held_fixed"), pl.lit(shape).alias("shape"), sound.alias("converged")]


@dataclass(frozen=True)
class Typical:
    """The variance's designs at the average visit: averaged within each subject, and then over subjects.

    The visits are those at which the exposure's biomarker was read, and the columns of any other are zero.
    """

    w: Floats
    v: Floats
    layout: Layout

    @classmethod
    def of(cls, exposure: Exposure, cohort: Cohort, caller: str) -> "Typical":
        fitted, m = exposure.fitted, exposure.biomarker
        cohort, layout = cohort.of_biomarker(m), fitted.solution.layout
        if not len(cohort.time):
            raise DataError(f"There is no usable reading of {fitted.encoding.spec.responses[m]!r} in the tables.")
        counts = np.diff(cohort.offsets)
        share = np.repeat(weights_of(cohort) / np.maximum(counts, 1), counts)

        def columns(design: Design) -> Iterable[Floats]:
            pairs = zip(design.columns, design.per_subject, strict=True)
            return (np.repeat(column, counts) if one else column for column, one in pairs)

        w, v = np.zeros(layout.n_tau), np.zeros(layout.n_omega)
        for letter, averages in (("w", w), ("v", v)):
            averages[layout.owner[letter] == m] = [
                np.average(c, weights=share) for c in columns(getattr(cohort, letter))
            ]
        parameters, typical = fitted.solution.parameters, cls(w, v, layout)
        if exposure.omega not in fitted.encoding.effect_names or not typical.spread(parameters) > _LEAST_SPREAD:
            raise ModelError(
                f"{caller}() needs subjects to differ in variability, but this fit's var({exposure.omega}) is absent "
                "or zero. The variance formula needs (1 | id), and the data must support it."
            )
        return typical

    def spread(self, parameters: Parameters) -> float:
        """The SD of the log variance among subjects with the same covariates."""
        omega = np.s_[len(parameters.sigma) - len(self.v) :]
        return math.sqrt(max(float(self.v @ parameters.sigma[omega, omega] @ self.v), 0))

    def sd(self, parameters: Parameters, departure: Floats) -> Floats:
        """The within-subject SD where the log variance is this much above the typical one."""
        over_scale = math.log(self.layout.residuals.at(parameters.residual).variance)
        return np.exp((self.w @ parameters.tau + over_scale + departure) / 2)

    def departure(self, parameters: Parameters, sd: Floats) -> Floats:
        """The inverse of `sd`."""
        return 2 * np.log(sd / self.sd(parameters, np.zeros(1)))


def with_errors(fitted: Fitted, function: Callable[[Parameters], Floats]) -> tuple[Floats, Floats]:
    return delta_method(fitted, lambda parameters: function(parameters).ravel())


def p_values(estimate: Floats, error: Floats) -> Floats:
    """Two-sided, and NaN for a reference, whose error is zero."""
    with np.errstate(all="ignore"):
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in estimate / error])


def joint_test(fitted: Fitted, contrasts: list[wald.Contrast]) -> float:
    """The p-value of all at once, or NaN where the fit has warned that it found no errors."""
    if np.isnan(delta_errors(fitted, np.eye(fitted.solution.layout.size)[fitted.solution.layout.alpha.ravel()])).any():
        return math.nan
    return float(wald.of_contrasts(fitted, contrasts, 0.0)["p_value"][0])


def ratio_columns(estimate: Floats, error: Floats, level: float) -> list[pl.Series]:
    """hazard_ratio, conf_low, conf_high and p_value, from log hazard ratios."""
    low, high = wald_limits(estimate, error, level)
    with np.errstate(over="ignore"):
        columns = {"hazard_ratio": np.exp(estimate), "conf_low": np.exp(low), "conf_high": np.exp(high)}
    return as_series(columns | {"p_value": p_values(estimate, error)})


def as_series(columns: dict[str, Floats]) -> list[pl.Series]:
    return [pl.Series(name, np.ravel(values), nan_to_null=True) for name, values in columns.items()]


def for_each_cause(fitted: Fitted, rows: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame({"cause": fitted.encoding.causes}).join(rows, how="cross", maintain_order="left_right")


def positive_numbers(given: object, argument: str, most: int | None = None) -> Floats:
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(plain) if isinstance(plain, Iterable) else [plain]
    if not 0 < len(values) <= (most or len(values)) or not all(
        isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf for value in values
    ):
        wanted = "one positive number" if most == 1 else "one or more positive numbers"
        raise ModelError(f"{argument}= takes {wanted}, not {given!r}.")
    return np.array(values, dtype=np.float64)
