"""Tables of a fit. `estimates` names the parameters; `effects`, `ratios` and `baseline` follow from it."""
