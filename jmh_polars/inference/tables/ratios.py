"""Hazard ratios, per unit of a term or per standard deviation of a random effect."""

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.inference.tables.effects import Separation, effects_of_terms
from jmh_polars.inference.tables.estimates import Label, wald_table
from jmh_polars.likelihood.parameters import Parameters


def has_sd(fitted: Fitted) -> bool:
    """Whether any term of the association is a random effect, whose SD the model estimates."""
    return any(effect is not None for effect in effects_of_terms(fitted))


def hazard_ratios(fitted: Fitted, per_sd: bool, residual: bool, level: float) -> pl.DataFrame:
    encoding, layout = fitted.encoding, fitted.solution.layout
    if encoding.spec.hazard is None:
        raise ModelError("This model has no hazard, so it has no hazard ratios. Give JointModel a hazard= formula.")
    if per_sd and not has_sd(fitted):
        raise ModelError(
            "per_sd=True needs a random effect in the hazard, as with association='shared': the model gives no other "
            "term a standard deviation. Leave it out, or use contrast() for an increase of your own choice."
        )
    separation, covariates = Separation(fitted) if residual else None, (*encoding.u_names, *encoding.t_names)
    terms = [("hazard", name) for name in covariates]
    terms += [("association", name) for name in (separation.terms if separation else fitted.association_names)]
    effects = enumerate(effects_of_terms(fitted) if per_sd else (), start=len(covariates))
    scaled = {j: effect for j, effect in effects if effect is not None}

    def coefficients_and_steps(parameters: Parameters) -> tuple[Floats, Floats]:
        parameters, steps = separation.parameters(parameters) if separation else parameters, np.ones(len(terms))
        steps[list(scaled)] = np.sqrt(np.diag(layout.covariance(parameters))[list(scaled.values())])
        return parameters.hazard, steps

    estimate, error = delta_method(fitted, lambda parameters: np.multiply(*coefficients_and_steps(parameters)).ravel())
    per = coefficients_and_steps(fitted.solution.parameters)[1]
    scale = ["sd" if j in scaled else "unit" for j in range(len(terms))]
    rows = [Label(submodel, cause, term) for cause in encoding.causes for submodel, term in terms]
    return (
        wald_table(rows, estimate, error, np.empty(0, np.int64), level)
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
