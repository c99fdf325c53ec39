"""`wald` tests; and for likelihood ratios, `nesting` of two models and the statistic's `null_law`."""
