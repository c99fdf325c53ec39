"""Hazard ratios, per unit of a term or per standard deviation of a random effect."""

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.effects import as_fitted, as_residual, standard_deviations
from jmh_polars.inference.tables.estimates import Label, delta_errors, wald_table


def has_sd(fitted: Fitted) -> bool:
    """Whether any term of the association is a random effect, whose SD the model estimates."""
    return any(effect is not None for effect in as_fitted(fitted).effect)


def hazard_ratios(fitted: Fitted, per_sd: bool, residual: bool, level: float) -> pl.DataFrame:
    encoding, layout = fitted.encoding, fitted.solution.layout
    if encoding.spec.hazard is None:
        raise ModelError("This model has no hazard, so it has no hazard ratios. Give JointModel a hazard= formula.")
    if per_sd and not has_sd(fitted):
        raise ModelError(
            "per_sd=True needs a random effect in the hazard, as with association='shared': the model gives no other "
            "term a standard deviation. Leave it out, or use contrast() for an increase of your own choice."
        )
    effects = as_residual(fitted) if residual else as_fitted(fitted)
    covariates = *encoding.u_names, *encoding.t_names
    estimate = np.concatenate([fitted.solution.parameters.hazard[:, : len(covariates)], effects.alpha], axis=1)
    gradient = np.concatenate(
        [np.eye(layout.size)[layout.hazard[:, : len(covariates)]], effects.alpha_gradient], axis=1
    )
    terms = [("hazard", name) for name in covariates] + [("association", name) for name in effects.terms]
    (sd, sd_gradient), per, scale = standard_deviations(effects), np.ones(len(terms)), ["unit"] * len(terms)
    with np.errstate(all="ignore"):
        for j, effect in enumerate(effects.effect, start=len(covariates)):
            if per_sd and effect is not None:
                per[j], scale[j] = sd[effect], "sd"
                gradient[:, j] = gradient[:, j] * sd[effect] + estimate[:, j, None] * sd_gradient[effect]
        error = delta_errors(fitted, gradient.reshape(-1, layout.size))
    rows = [Label(submodel, cause, term) for cause in encoding.causes for submodel, term in terms]
    return (
        wald_table(rows, (estimate * per).ravel(), error, np.empty(0, np.int64), level)
        .select(
            *Label._fields,
            pl.Series("scale", scale * layout.n_causes, pl.String),
            pl.Series("per", np.tile(per, layout.n_causes)),
            pl.col("estimate").exp().alias("hazard_ratio"),
            pl.col("conf_low", "conf_high").exp(),
            "p_value",
            pl.col("estimate").alias("log_hazard_ratio"),
            "std_error",
        )
        .filter(layout.estimated[layout.hazard.ravel()])
    )
