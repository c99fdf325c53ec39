"""The Hessian of the log likelihood in one pass, at a cost that hardly grows with the covariates.

A *shift* adds a multiple of one column to a subject's residuals, its log variances, or one cause's log hazards. What
is constant within the subject shares one shift for each. `shifts`, `normal` and `innovations` give the
derivatives by them at a node, `louis` each subject's small Hessian, and `covariates` the sums of those times products
of the subject's covariates.
"""
