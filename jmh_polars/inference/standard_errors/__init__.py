"""The covariance of the estimates, at the maximum.

`covariance` chooses the kind. `information` gives the empirical one and, by `elimination` of the baselines, the profile
one, for a few models from `differences`. `sandwich` is the robust one, and `baseline_error` what
risks need of the baselines' error.
"""
