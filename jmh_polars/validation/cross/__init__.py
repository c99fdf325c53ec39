"""Cross-validation: `folds` of the `cohorts` that every model can use, scored at the same `horizons`."""
