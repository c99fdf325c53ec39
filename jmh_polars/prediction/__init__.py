"""What a fit says of given subjects.

`questions` are the ways in. Each reads subjects at their `landmarks` and finds their `posterior`, from which come
`risks` (along a `timeline`, with a `sampling_error`) and the tables of `subjects` (through a `mixture`, and for
forecasts the `carry_over` of correlated residuals). `unknown` warns of periods of which the fit knows nothing.
"""
