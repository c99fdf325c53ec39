"""Plots of a fit and of its validation. Each returns a matplotlib Figure, and needs neither pyplot nor a display.

Every function also takes:

labels: text to show in place of a column, term, cause or model, such as {"sbp": "SBP (mmHg)", 1: "Heart failure"}.
figure: an empty Figure or SubFigure to draw on, in place of a new one.

With several biomarkers, a plot of the readings needs `biomarker`, the response of one of them, such as "sbp".
"""

from jmh_polars.output.plots.errors import tails, variogram
from jmh_polars.output.plots.fifths import incidence, trajectories
from jmh_polars.output.plots.forest import hazard_ratios
from jmh_polars.output.plots.genome import manhattan, qq
from jmh_polars.output.plots.hazards import baselines, hazard_ratios_over_time
from jmh_polars.output.plots.patient import patient
from jmh_polars.output.plots.power import power
from jmh_polars.output.plots.proportional import proportional_hazards
from jmh_polars.output.plots.publication import dose_response, standardised_risks, subgroups, two_stage
from jmh_polars.output.plots.residuals import over_time, residuals
from jmh_polars.output.plots.sensitivity import sensitivity
from jmh_polars.output.plots.validation import calibration, metrics

__all__ = [
    "baselines",
    "calibration",
    "dose_response",
    "hazard_ratios",
    "hazard_ratios_over_time",
    "incidence",
    "manhattan",
    "metrics",
    "over_time",
    "patient",
    "power",
    "proportional_hazards",
    "qq",
    "residuals",
    "sensitivity",
    "standardised_risks",
    "subgroups",
    "tails",
    "trajectories",
    "two_stage",
    "variogram",
]
