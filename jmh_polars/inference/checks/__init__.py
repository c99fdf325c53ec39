"""Does the model suit the records? docs/reference/checks.md has the reasoning and the thresholds.

`run` lists the checks, which are `of_rows`, `bursts`, `of_residuals`, `of_levels`, `sites`, `of_events` and `terminal`.
`limit` comes before the fit. Each gives a `finding`. A check screens, cheaply, for a departure that is both clear and
sizeable, and returns that as a suspicion. The `inquiry` then tries its remedies, which are `models` or changes to the
data, each as a `stage` fitted to a `sample`. It advises the best whose `soundness` holds, if the estimates `move`.

`readings` has the algebra within subjects, `treatment` the trace of a step in them, and `subject_scores` the tests that
take the whole cohort. `gross` judges each reading by the subject's others, for `suspects` to list. `risk_sets` counts
who is at risk. Several `biomarkers` are checked one at a time.

`of_hazards` checks proportional hazards on the whole cohort, by `trend_scores` and with no refit. `trend_flags`
judges them, and the fit keeps `trends`.
"""
