"""The model of the residuals, as a part of the whole model.

`model` joins `components`, each of which owns some parameters; `spacing` is what they learn from the visits' times.
A `distribution` is the model at given values, for those who use a fit.
"""

from jmh_polars.likelihood.residuals.distribution import Distribution
from jmh_polars.likelihood.residuals.model import Residuals

__all__ = ["Distribution", "Residuals"]
