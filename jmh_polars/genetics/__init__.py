"""A genome-wide study from one fit. A variant *shifts* each *trait*: a level, a log variance or a cause's log hazard.

`shifts` asks the likelihood for each subject's derivatives in those shifts, and `null` keeps what the tests need of
them, with `relatives`. `genotypes` matches the samples of the files that `plink` and `oxford` read. `sums` adds up the
subjects by genotype, from which come `effects` and, with `saddlepoint`, the `p_values`. `run` streams the variants
through these in `pieces`, into `results`, and `exact` refits the strongest.
"""
