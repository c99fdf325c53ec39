"""What can be said of a fitted model.

`standard_errors/` measures the maximum, and `fitted` is all that is kept of a fit. From it come `tables/` of
estimates, tests of `hypotheses/`, and the `bootstrap`. `intervals` and `risk_limits` give confidence limits.
`checks/` asks whether the model suits the records. `biomarker` chooses one of several.
"""

from jmh_polars.inference.fitted import Fitted

__all__ = ["Fitted"]
