"""The covariance of the estimates, at the maximum.

`covariance` chooses the kind. `information` gives the profile and the empirical ones, `sandwich` the robust one, and
`baseline_error` what risks need of the baselines' error.
"""
