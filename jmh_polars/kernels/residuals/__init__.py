"""The models of the residuals, each a part with the methods of `interface`, which also has the usual one.

`correlated`, `paired` and `student` work on `innovations`: standardised residuals that the Kalman `filter` has made
independent in time, and `across` between biomarkers. With `within_visit`, the rows are contrasts and visits' means.
"""
