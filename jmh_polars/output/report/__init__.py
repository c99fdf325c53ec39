"""The page that `Fit.report` writes.

`write` checks the arguments and makes a `study` of them, `contents` chooses what is shown, and `page` lays it out. The
three questions are `variability`, `association` (with its `sizes` in the biomarker's units, and the tables `given` by
the user, with their other `explanations`) and `prediction` (with `calibration`). Around them stand the `cohort`, the
`checks` and the `methods`. All take their `words` from one place and their names from `output.labels`, get estimates
through `Study.pooled`, and show no count but through `counts`. Formulas and code belong in the appendix alone.
"""
