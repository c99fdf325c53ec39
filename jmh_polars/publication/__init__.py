"""The tables that journals print, each a Polars frame.

`analysis` reads a fit's tables again. `exposure` finds the variability in its hazards, from how each feature `rises`
with it, and `spread` how far subjects differ in it. On them stand the hazard `ratios` in the biomarker's units, the
dose-response `curve`, the `interactions` with subgroups (fitted with their `estimable` terms), the absolute `risks`
(over `cells` of subjects), and the Cox models of plain `summaries`. `characteristics` and `flow` describe the cohort.
`pooling` combines fits to imputed data and `pooled_tables` their tables, both by `rubin`.

With several biomarkers an `Exposure` is the variability of one, and the others' terms are held fixed.

Where a function takes a `fit`, code that has no `Fit` passes `Analysis(model, fitted)`.
"""

from jmh_polars.publication.analysis import Analysis
from jmh_polars.publication.characteristics import table_one
from jmh_polars.publication.curve import dose_response
from jmh_polars.publication.flow import flow_chart
from jmh_polars.publication.interactions import subgroups
from jmh_polars.publication.pooling import pool
from jmh_polars.publication.ratios import variability_quartiles, variability_ratios
from jmh_polars.publication.risks import standardised_risks
from jmh_polars.publication.sensitivity import sensitivity
from jmh_polars.publication.summaries import two_stage

__all__ = [
    "Analysis",
    "dose_response",
    "flow_chart",
    "pool",
    "sensitivity",
    "standardised_risks",
    "subgroups",
    "table_one",
    "two_stage",
    "variability_quartiles",
    "variability_ratios",
]
