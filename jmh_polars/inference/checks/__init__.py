"""Does the model suit the records? docs/checks.md has the reasoning and the thresholds.

`run` lists the checks, which are `of_rows`, `of_residuals`, `of_events` and `terminal`. Each gives a `finding`. A check
screens, cheaply, for a departure that is both clear and sizeable. Only then does it ask the `inquiry` to try the remedy
on a `sample`, and it is flagged if the estimates `move`. `readings` has the algebra within subjects, `whitening` takes
out a fitted correlation, and `gross` judges each reading by the subject's others, for
`suspects` to list. `risk_sets` counts who is at risk. Several `biomarkers` are checked one at a time.

`of_hazards` checks proportional hazards on the whole cohort, by `trend_scores` and with no refit. `trend_flags`
judges them, and the fit keeps `trends`.
"""
