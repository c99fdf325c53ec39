"""The iteration that finds the maximum. It sees sums over subjects, and never a subject.

`maximise` is the one loop. It takes a `plan` and a `start`, from `least_squares` or a
`pilot`. A `climb` then goes by `ascent`, whose steps come from `em` and `metric`. `diagnosis` says why one failed, and
`identification` what none can tell. `control` holds the settings; `progress` and `checkpoint` record the way, and
`solution` is what is kept.
"""
