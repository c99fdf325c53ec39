"""Landmarking: fits to those still at risk at chosen times, with the hazard's terms frozen at each.

`tables` reads the study, a variant cuts it into `data` for each fit, `terms` leaves out what that fit cannot estimate,
and `fitting` makes the `fits`.
"""

from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.landmarking.fits import LandmarkFits
from jmh_polars.landmarking.fitting import landmark
from jmh_polars.landmarking.variants import LandmarkVariant, register_landmarking

__all__ = ["LandmarkData", "LandmarkFits", "LandmarkVariant", "landmark", "register_landmarking"]
