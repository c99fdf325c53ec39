"""The iteration that finds the maximum. It sees sums over subjects, and never a subject.

`maximise` is the one loop. It takes a `plan` and a `start` (for a large cohort, from a `pilot`), and climbs by
`ascent`, whose steps come from `em` and `metric`. `diagnosis` says why a climb failed,
`identification` what no climb can tell, and `residuals` where a correlation may lie. `control` holds the settings;
`progress` and `checkpoint` record the way, and `solution` is what is kept.
"""
