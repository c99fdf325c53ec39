"""Tables of a fit. `estimates` names the parameters, and `delta` gives the standard errors of functions of them.

`effects`, `ratios`, `over_time` and `baseline` follow from those two.
"""
