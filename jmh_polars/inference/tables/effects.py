"""Functions of the random effects' covariance: SDs, correlations, and Remark 1 of the paper."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Feature
from jmh_polars.association.structure import processes
from jmh_polars.errors import ModelError
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import correlation_limits, variance_limits
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.inference.tables.estimates import Label, covariance_term, estimate_table, wald_table
from jmh_polars.likelihood.parameters import Parameters

_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix that can still be inverted


def effect_behind(feature: Feature, fitted: Fitted) -> int | None:
    """The random effect that a feature equals, if any. A latent mean with an intercept alone is that intercept."""
    encoding = fitted.encoding
    equal = {Feature("effect", value=name): j for j, name in enumerate(encoding.effect_names)}
    for process in processes(encoding):
        latents = process.latent_mean, process.latent_log_variance, process.latent_within_visit_log_variance
        for letter, latent in zip(("b", "omega", "kappa"), latents, strict=True):
            if [name for name in process.effect_names if name.startswith(f"{letter}[")] == [f"{letter}[Intercept]"]:
                equal[latent] = equal[process.effect(f"{letter}[Intercept]")]
    return equal.get(feature)


def effects_of_terms(fitted: Fitted) -> tuple[int | None, ...]:
    """For each term of the association, the random effect that it is, if it is one."""
    written = fitted.features.written if fitted.features else {}
    return tuple(effect_behind(written[name], fitted) for name in fitted.association_names)


def association_columns(fitted: Fitted) -> Ints:
    """The places of the association's terms in a row of `Parameters.hazard`, which they end."""
    width = fitted.solution.layout.hazard.shape[1]
    return np.arange(width - len(fitted.association_names), width)


def has_shared_effects(fitted: Fitted) -> bool:
    """Whether the association's terms are exactly the random effects, under whatever name."""
    return effects_of_terms(fitted) == tuple(range(fitted.solution.layout.n_effects))


def variance_components(fitted: Fitted, level: float) -> pl.DataFrame:
    of_subjects = _components(fitted, fitted.encoding.effect_names, "sigma", level)
    return of_subjects.vstack(_components(fitted, tuple(fitted.encoding.shifts.values()), "site", level))


def _components(fitted: Fitted, names: tuple[str, ...], matrix: str, level: float) -> pl.DataFrame:
    j, i = np.tril_indices(len(names), -1)

    def components(parameters: Parameters) -> Floats:
        covariance = getattr(parameters, matrix)
        sd = np.sqrt(np.diag(covariance))
        return np.concatenate([sd, covariance[i, j] / (sd[i] * sd[j])])

    (sd, correlation), (sd_error, error) = (np.split(part, [len(names)]) for part in delta_method(fitted, components))
    correlation = np.clip(correlation, -1, 1)
    low, high = variance_limits(sd**2, 2 * sd * sd_error, level)  # the variance's, so that the two tables agree
    sds = [Label("covariance", None, f"sd({name})") for name in names]
    pairs = [Label("covariance", None, f"cor({names[a]}, {names[b]})") for a, b in zip(i, j, strict=True)]
    return pl.concat(
        [
            estimate_table(sds, sd, sd_error, (np.sqrt(low), np.sqrt(high)), np.full(len(sd), np.nan)),
            estimate_table(pairs, correlation, error, correlation_limits(correlation, error, level), correlation),
        ]
    )


def can_reparameterise(fitted: Fitted) -> bool:
    return _obstacle(fitted) is None


def _obstacle(fitted: Fitted) -> str | None:
    layout = fitted.solution.layout
    if not (layout.n_b and layout.n_omega):
        return "needs random effects in both the mean and the variance. Add (1 | id) to each formula"
    linked = layout.estimated[layout.hazard[:, association_columns(fitted)]]
    if fitted.association_names and not (has_shared_effects(fitted) and (linked == linked[:, :1]).all()):
        return "needs the random effects themselves in the hazard. Fit the model with association='shared'"
    block = fitted.solution.parameters.sigma[: layout.n_b, : layout.n_b]
    sd = np.sqrt(np.diag(block))
    if not (sd > 0).all() or not np.linalg.eigvalsh(block / np.outer(sd, sd))[0] > _SINGULAR:
        return "needs the covariance of b to be invertible, but it is singular. Remove a random effect from the mean"
    return None


class Separation:
    """Remark 1: omega = nu'b + e, with e uncorrelated with b. The effects are then (b, e) in place of (b, omega)."""

    def __init__(self, fitted: Fitted) -> None:
        if obstacle := _obstacle(fitted):
            raise ModelError(f"Separating the level from the residual variability {obstacle}.")
        old, n_b = fitted.encoding.effect_names, fitted.solution.layout.n_b
        self.names = (*old[:n_b], *(re.sub(r"(omega|kappa)\[", r"residual_\1[", name, count=1) for name in old[n_b:]))
        self.terms = self.names if fitted.association_names else ()
        self._b, self._omega, self._columns = slice(n_b), slice(n_b, None), association_columns(fitted)
        self._covariance = fitted.solution.layout.covariance

    def nu(self, parameters: Parameters) -> Floats:
        """var(b)^-1 cov(b, omega)."""
        covariance = self._covariance(parameters)
        return np.asarray(np.linalg.solve(covariance[self._b, self._b], covariance[self._b, self._omega]))

    def parameters(self, old: Parameters) -> Parameters:
        """b's association becomes alpha_b + nu alpha_omega, and e keeps alpha_omega."""
        b, omega, nu = self._b, self._omega, self.nu(old)
        sigma, hazard = old.sigma.copy(), old.hazard.copy()
        sigma[omega, omega] -= self._covariance(old)[omega, b] @ nu
        sigma[b, omega] = sigma[omega, b] = 0
        np.fill_diagonal(sigma, np.maximum(np.diag(sigma), 0))
        if self.terms:
            hazard[:, self._columns[b]] += hazard[:, self._columns[omega]] @ nu.T
        return replace(old, sigma=sigma, hazard=hazard)


def reparameterised(fitted: Fitted, level: float) -> pl.DataFrame:
    separation, layout, columns = Separation(fitted), fitted.solution.layout, association_columns(fitted)
    old, new, n_b = fitted.encoding.effect_names, separation.names, layout.n_b
    rows = [Label("association", cause, term) for cause in fitted.encoding.causes for term in separation.terms]
    rows += [Label("covariance", None, f"nu({b}, {omega})") for b in old[:n_b] for omega in old[n_b:]]
    j, i = (n_b + index for index in np.tril_indices(layout.n_omega))
    variances = len(rows) + np.flatnonzero(i == j)
    rows += [Label("covariance", None, covariance_term(new[a], new[b])) for a, b in zip(i, j, strict=True)]

    def estimates(parameters: Parameters) -> Floats:
        separated, nu = separation.parameters(parameters), separation.nu(parameters)
        return np.concatenate([separated.hazard[:, columns].ravel(), nu.ravel(), separated.sigma[i, j]])

    linked = layout.estimated[layout.hazard[:, columns]].ravel()
    kept = np.append(linked, np.ones(len(rows) - len(linked), bool))
    return wald_table(rows, *delta_method(fitted, estimates), variances, level).filter(kept)
