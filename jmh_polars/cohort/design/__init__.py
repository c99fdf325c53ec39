"""The design matrices of a checked cohort.

`build` learns an `encoding` (levels, knots and centres) from a `pooled_sample`, and evaluates the model's columns on
the raw `covariates`. `rank` finds the columns that are constant or collinear, and `absorbed` those that are so
within every risk set.
"""
