"""How the biomarker enters the hazards: a language for features, compiled to what the kernels take."""

from jmh_polars.association.binding import BoundFeatures, bind
from jmh_polars.association.builtin import Curved, Frozen, OverTime
from jmh_polars.association.identifiability import identifiable
from jmh_polars.association.language import Feature, Process
from jmh_polars.association.structure import (
    Association,
    covariates_of,
    curves_of,
    describe,
    name_of,
    register_association,
    resolve,
    restore,
)
from jmh_polars.association.tape import feature_values

__all__ = [
    "Association",
    "BoundFeatures",
    "Curved",
    "Feature",
    "Frozen",
    "OverTime",
    "Process",
    "bind",
    "covariates_of",
    "curves_of",
    "describe",
    "feature_values",
    "identifiable",
    "name_of",
    "register_association",
    "resolve",
    "restore",
]
