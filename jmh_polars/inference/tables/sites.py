"""What a fit says of its sites."""

import numpy as np
import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.inference.fitted import Fitted


def site_effects(fitted: Fitted) -> pl.DataFrame:
    if (posteriors := fitted.solution.sites) is None:
        raise ModelError("This model has no sites. Add a term such as (1 | practice) to its formulas.")
    labels, terms = fitted.encoding.sites, list(fitted.encoding.shifts.values())
    sd = np.sqrt(np.maximum(np.einsum("sii->si", posteriors.covariance), 0))
    keys = {"site": np.repeat(labels, len(terms)), "term": terms * len(labels)}
    return pl.DataFrame(keys | {"mean": posteriors.mean.ravel(), "sd": sd.ravel()})
