"""How well predictions fit what happened.

`evaluate` and `curves` are the ways in. `scored_tables` and `outcomes` read the two sides, and `score_sets` lines them
up. `metrics` scores them, with `censoring` weights, Aalen-Johansen `incidence` and counts of `pairs`. `cross/` does all
this out of sample; it fits models, so it alone comes after them.
"""
