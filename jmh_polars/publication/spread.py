"""How widely true variability is spread: among all with the same covariates, or among those at the same level too."""

import math
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.language import walk
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import Design
from jmh_polars.errors import DataError, ModelError, ModelWarning, warn
from jmh_polars.inference.fitted import reads
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.publication.analysis import weights_of
from jmh_polars.publication.exposure import Exposure

AT_ONE_LEVEL = "percentiles among subjects at the same level"
_LEAST_SPREAD = 1e-3  # of the log variance
_INSIDE, _REMOTE = 1.96, 3.09  # the normal scores that bound the central 95% and 99.8%
_STRETCHED = 1.25  # how much further out than it was asked for a percentile may lie


@dataclass(frozen=True)
class Typical:
    """The log variance at the average visit: averaged within each subject, and then over subjects.

    The visits are those at which the exposure's biomarker was read.
    """

    exposure: Exposure
    w: Floats | None  # its coefficients on tau, if they are known
    v: Floats  # and on all the random effects
    same_level: bool  # whether percentiles are of the part that the `held` effects do not explain

    @classmethod
    def of(cls, exposure: Exposure, cohort: Cohort, same_level: bool = False) -> "Typical":
        fitted, m = exposure.fitted, exposure.biomarker
        if not isinstance(same_level, bool):
            raise ModelError(f"same_level= takes True or False, not {same_level!r}.")
        cohort, layout = cohort.of_biomarker(m), fitted.solution.layout
        if not len(cohort.time):
            raise DataError(f"There is no usable reading of {fitted.encoding.spec.responses[m]!r} in the tables.")
        w, v = np.zeros(layout.n_tau), np.zeros(layout.n_effects)
        w[layout.owner["w"] == m] = average_visit(cohort, cohort.w)
        v[layout.n_b + np.flatnonzero(layout.owner["v"] == m)] = average_visit(cohort, cohort.v)
        parameters, typical = fitted.solution.parameters, cls(exposure, w, v, same_level)
        if exposure.omega not in fitted.encoding.effect_names or not typical.spread(parameters, False) > _LEAST_SPREAD:
            raise ModelError(
                f"{exposure.caller}() needs subjects to differ in variability, but this fit's var({exposure.omega}) is "
                "absent or zero. The variance formula needs (1 | id), and the data must support it."
            )
        if not typical.spread(parameters) > _LEAST_SPREAD:
            raise ModelError(
                "In this fit the level determines the variability, so subjects at one level do not differ."
            )
        return typical

    @classmethod
    def without_data(cls, exposure: Exposure) -> "Typical | None":
        """Of the random intercept, if there is one. The median SD is known only if the variance has no covariate."""
        encoding, m = exposure.fitted.encoding, exposure.biomarker
        if exposure.omega not in encoding.effect_names:
            return None
        own = encoding.of_biomarker(m)
        w = (np.array(encoding.owners("w")) == m) * 1.0 if own.names("w") == own.names("v") == ("Intercept",) else None
        return cls(exposure, w, (np.array(encoding.effect_names) == exposure.omega) * 1.0, False)

    @property
    def held(self) -> list[int]:
        """The random effects of the biomarker's level, and any others that the terms held fixed read."""
        exposure, encoding = self.exposure, self.exposure.fitted.encoding
        found, owners = [], [(letter, m) for letter in "zv" for m in encoding.owners(letter)]
        for j, (name, (letter, m)) in enumerate(zip(encoding.effect_names, owners, strict=True)):
            within, place = divmod(m, len(exposure.processes))
            process = exposure.processes[place]
            of_variance = process.latent_within_visit_log_variance if within else process.latent_log_variance
            own = process.latent_mean if letter == "z" else of_variance
            read = any(reads(feature, (name,), "") or own in walk(feature) for feature in exposure.held.values())
            if read or (letter == "z" and m == exposure.biomarker):
                found.append(j)
        return found

    def departure_on_effects(self, parameters: Parameters, same_level: bool | None = None) -> Floats:
        """c, where c'theta is a subject's log variance less its mean, or less its regression on the `held` effects."""
        c, sigma = self.v.copy(), parameters.sigma
        if self.same_level if same_level is None else same_level:
            held = self.held
            c[held] -= regression(sigma[np.ix_(held, held)], sigma[held] @ self.v)
        return c

    def spread(self, parameters: Parameters, same_level: bool | None = None) -> float:
        """The SD of that departure."""
        c = self.departure_on_effects(parameters, same_level)
        return math.sqrt(max(float(c @ parameters.sigma @ c), 0))

    def sd(self, parameters: Parameters, departure: Floats) -> Floats:
        """The within-subject SD where the log variance is this much above the typical one."""
        assert self.w is not None
        over_scale = math.log(self.exposure.fitted.solution.layout.residuals.at(parameters.residual).variance)
        return np.exp((self.w @ parameters.tau + over_scale + departure) / 2)

    def departure(self, parameters: Parameters, sd: Floats) -> Floats:
        """The inverse of `sd`."""
        return 2 * np.log(sd / self.sd(parameters, np.zeros(1)))

    def warn_of_percentiles(self, scores: Floats) -> None:
        """If these normal scores, among all subjects, are much further out among those at one level."""
        parameters, most = self.exposure.fitted.solution.parameters, float(np.abs(scores).max())
        reach = most * self.spread(parameters)
        if self._is_outside(reach, max(_INSIDE, _STRETCHED * most)):
            self._warn(f"SDs {math.exp(reach):.3g} times apart", "Give same_level=True for percentiles at one level.")

    def warn_of_sds(self, sds: Floats, reference: float) -> None:
        parameters, apart = self.exposure.fitted.solution.parameters, float(np.abs(np.log(sds / reference)).max())
        if self._is_outside(apart, _INSIDE):
            self._warn(f"SDs {math.exp(apart):.3g} times apart", "Compare SDs that are closer together.")
        elif self.w is not None:
            low, high = self.sd(parameters, self.spread(parameters, False) * _REMOTE * np.array([-1, 1]))
            if remote := [sd for sd in (*sds, reference) if not low <= sd <= high]:
                warn(
                    f"An SD of {remote[0]:g} lies outside the data, so its ratio is an extrapolation: nearly all "
                    f"subjects have one from {low:.3g} to {high:.3g}. Give SDs in the units of the response.",
                    ModelWarning,
                )

    def _is_outside(self, reach: float, score: float) -> bool:
        return reach > score * self.spread(self.exposure.fitted.solution.parameters, True)

    def _warn(self, what: str, remedy: str) -> None:
        inside = math.exp(_INSIDE * self.spread(self.exposure.fitted.solution.parameters, True))
        warn(
            f"{self.exposure.caller}() compares {what}, which lies outside the data: among subjects with the same "
            f"level and covariates, the 2.5th and 97.5th percentiles are {inside:.3g} times apart. {remedy}",
            ModelWarning,
        )


def average_visit(cohort: Cohort, design: Design) -> Floats:
    counts = np.diff(cohort.offsets)
    share = np.repeat(weights_of(cohort) / np.maximum(counts, 1), counts)
    pairs = zip(design.columns, design.per_subject, strict=True)
    return np.array([np.average(np.repeat(column, counts) if one else column, weights=share) for column, one in pairs])


def regression(covariance: Floats, with_outcome: Floats) -> Floats:
    """Least-squares coefficients, where some regressors may be constant or follow from the others."""
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    return np.linalg.pinv(covariance / np.outer(scale, scale), 1e-10, hermitian=True) @ (with_outcome / scale) / scale
