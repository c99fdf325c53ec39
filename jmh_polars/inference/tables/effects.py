"""Functions of the random effects' covariance, with their gradients: SDs, correlations, and Remark 1 of the paper."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.association import Feature
from jmh_polars.association.structure import processes
from jmh_polars.errors import ModelError
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import correlation_limits, variance_limits
from jmh_polars.inference.tables.estimates import Label, covariance_term, delta_errors, estimate_table, wald_table
from jmh_polars.likelihood.parameters import Layout

_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix that can still be inverted


class Effects(NamedTuple):
    """Random effects with their covariance and associations. Each gradient has the parameters as its last axis."""

    names: tuple[str, ...]
    sigma: Floats
    sigma_gradient: Floats
    terms: tuple[str, ...]  # of the association
    alpha: Floats  # (causes, terms)
    alpha_gradient: Floats
    effect: tuple[int | None, ...]  # for each term, the random effect that it is, if it is one


def effect_behind(feature: Feature, fitted: Fitted) -> int | None:
    """The random effect that a feature equals, if any. A latent mean with an intercept alone is that intercept."""
    encoding = fitted.encoding
    equal = {Feature("effect", value=name): j for j, name in enumerate(encoding.effect_names)}
    for process in processes(encoding):
        for letter, latent in (("b", process.latent_mean), ("omega", process.latent_log_variance)):
            if [name for name in process.effect_names if name.startswith(f"{letter}[")] == [f"{letter}[Intercept]"]:
                equal[latent] = equal[process.effect(f"{letter}[Intercept]")]
    return equal.get(feature)


def as_fitted(fitted: Fitted) -> Effects:
    layout, parameters = fitted.solution.layout, fitted.solution.parameters
    features = [fitted.features.written[name] for name in fitted.association_names] if fitted.features else []
    first = layout.hazard.shape[1] - len(features)
    return Effects(
        fitted.encoding.effect_names,
        parameters.sigma,
        _sigma_gradient(layout),
        fitted.association_names,
        parameters.hazard[:, first:],
        np.eye(layout.size)[layout.hazard[:, first:]],
        tuple(effect_behind(feature, fitted) for feature in features),
    )


def _sigma_gradient(layout: Layout) -> Floats:
    gradient, (rows, columns) = np.zeros((layout.n_effects, layout.n_effects, layout.size)), layout.triangle
    gradient[rows, columns, layout.sigma] = gradient[columns, rows, layout.sigma] = 1
    return gradient


def has_shared_effects(fitted: Fitted) -> bool:
    """Whether the association's terms are exactly the random effects, under whatever name."""
    return as_fitted(fitted).effect == tuple(range(fitted.solution.layout.n_effects))


def can_reparameterise(fitted: Fitted) -> bool:
    return _obstacle(fitted) is None


def _obstacle(fitted: Fitted) -> str | None:
    layout, effects = fitted.solution.layout, as_fitted(fitted)
    if not (layout.n_b and layout.n_omega):
        return "needs random effects in both the mean and the variance. Add (1 | id) to each formula"
    linked = layout.estimated[layout.hazard[:, layout.hazard.shape[1] - len(effects.terms) :]]
    if effects.terms and not (has_shared_effects(fitted) and (linked == linked[:, :1]).all()):
        return "needs the random effects themselves in the hazard. Fit the model with association='shared'"
    block = effects.sigma[: layout.n_b, : layout.n_b]
    sd = np.sqrt(np.diag(block))
    if not (sd > 0).all() or not np.linalg.eigvalsh(block / np.outer(sd, sd))[0] > _SINGULAR:
        return "needs the covariance of b to be invertible, but it is singular. Remove a random effect from the mean"
    return None


def regression(fitted: Fitted) -> tuple[Floats, Floats]:
    """nu = Sigma_bb^-1 Sigma_b,omega, so that omega = nu'b + e with e independent of b; and its gradient."""
    if obstacle := _obstacle(fitted):
        raise ModelError(f"Separating the level from the residual variability {obstacle}.")
    layout, sigma = fitted.solution.layout, fitted.solution.parameters.sigma
    b, omega, change = slice(layout.n_b), slice(layout.n_b, None), _sigma_gradient(layout)
    inverse = np.linalg.inv(sigma[b, b])
    nu = inverse @ sigma[b, omega]
    return nu, np.einsum("ij,jkp->ikp", inverse, change[b, omega] - np.einsum("ijp,jk->ikp", change[b, b], nu))


def as_residual(fitted: Fitted) -> Effects:
    """(b, e) in place of (b, omega): b's association becomes alpha_b + nu alpha_omega, and e keeps alpha_omega."""
    (nu, nu_gradient), old, n_b = regression(fitted), as_fitted(fitted), fitted.solution.layout.n_b
    b, omega = slice(n_b), slice(n_b, None)
    names = (*old.names[b], *(name.replace("omega[", "residual_omega[", 1) for name in old.names[omega]))
    to_new = np.eye(len(names))
    to_new[omega, b] = -nu.T
    # nu minimises the covariance of e, so its own change adds nothing to that gradient.
    sigma = to_new @ old.sigma @ to_new.T
    sigma_gradient = np.einsum("ij,jkp,lk->ilp", to_new, old.sigma_gradient, to_new)
    for matrix in (sigma, sigma_gradient):
        matrix[b, omega] = matrix[omega, b] = 0
    np.fill_diagonal(sigma, np.maximum(np.diag(sigma), 0))
    alpha, alpha_gradient = old.alpha.copy(), old.alpha_gradient.copy()
    if old.terms:
        alpha[:, b] += old.alpha[:, omega] @ nu.T
        alpha_gradient[:, b] += np.einsum("ij,kjp->kip", nu, old.alpha_gradient[:, omega])
        alpha_gradient[:, b] += np.einsum("ijp,kj->kip", nu_gradient, old.alpha[:, omega])
    return Effects(names, sigma, sigma_gradient, names if old.terms else (), alpha, alpha_gradient, old.effect)


def standard_deviations(effects: Effects) -> tuple[Floats, Floats]:
    sd = np.sqrt(np.diag(effects.sigma))
    with np.errstate(all="ignore"):
        return sd, np.einsum("iip->ip", effects.sigma_gradient) / (2 * sd[:, None])


def variance_components(fitted: Fitted, level: float) -> pl.DataFrame:
    effects = as_fitted(fitted)
    names, (sd, sd_gradient) = effects.names, standard_deviations(effects)
    j, i = np.tril_indices(len(names), -1)
    with np.errstate(all="ignore"):
        correlation, relative = np.clip(effects.sigma[i, j] / (sd[i] * sd[j]), -1, 1), sd_gradient / sd[:, None]
        gradient = effects.sigma_gradient[i, j] / (sd[i] * sd[j])[:, None]
        gradient -= correlation[:, None] * (relative[i] + relative[j])
        error = delta_errors(fitted, gradient)
    pairs = [Label("covariance", None, f"cor({names[a]}, {names[b]})") for a, b in zip(i, j, strict=True)]
    correlations = estimate_table(pairs, correlation, error, correlation_limits(correlation, error, level), correlation)
    return pl.concat([_sd_table(fitted, effects, level), correlations])


def _sd_table(fitted: Fitted, effects: Effects, level: float) -> pl.DataFrame:
    """The limits are the roots of the variance's, so that the two tables agree."""
    sd, gradient = standard_deviations(effects)
    with np.errstate(all="ignore"):
        error = delta_errors(fitted, gradient)
        low, high = variance_limits(sd**2, 2 * sd * error, level)
    rows = [Label("covariance", None, f"sd({name})") for name in effects.names]
    return estimate_table(rows, sd, error, (np.sqrt(low), np.sqrt(high)), np.full(len(sd), np.nan))


def reparameterised(fitted: Fitted, level: float) -> pl.DataFrame:
    effects, (nu, nu_gradient), layout = as_residual(fitted), regression(fitted), fitted.solution.layout
    old, new, n_b = fitted.encoding.effect_names, effects.names, layout.n_b
    rows = [Label("association", cause, term) for cause in fitted.encoding.causes for term in effects.terms]
    rows += [Label("covariance", None, f"nu({b}, {omega})") for b in old[:n_b] for omega in old[n_b:]]
    j, i = (n_b + index for index in np.tril_indices(layout.n_omega))
    variances = len(rows) + np.flatnonzero(i == j)
    rows += [Label("covariance", None, covariance_term(new[a], new[b])) for a, b in zip(i, j, strict=True)]
    estimate = np.concatenate([effects.alpha.ravel(), nu.ravel(), effects.sigma[i, j]])
    gradients = (effects.alpha_gradient, nu_gradient, effects.sigma_gradient[i, j])
    error = delta_errors(fitted, np.concatenate([gradient.reshape(-1, layout.size) for gradient in gradients]))
    kept = np.ones(len(rows), bool)
    kept[: effects.alpha.size] = layout.estimated[
        layout.hazard[:, layout.hazard.shape[1] - len(effects.terms) :]
    ].ravel()
    return wald_table(rows, estimate, error, variances, level).filter(kept)
