"""Joint models of a biomarker's level and within-subject variability with competing risks."""

from jmh_polars.association import Association, Feature, Process, register_association
from jmh_polars.registry import plugins
from jmh_polars.simulate import simulate

__all__ = ["Association", "Feature", "Process", "plugins", "register_association", "simulate"]
