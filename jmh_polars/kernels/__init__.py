"""Compiled code, with arrays in and out. Each kernel reads as the formulas for one subject.

`workspace` defines the terms, `tables` the packed visits and time points, and `linear` small systems. Then, in the
order of the method: `conditional` (the effects given omega and the visits), `survival` (given the follow-up too, with
`between_exams`), `placement` and `nodes` (the quadrature), and `integrate` (likelihood and scores). Two kinds of part
are given to all of them: one of `residuals/`, and one of `features`. `skewed` has levels that are not normal,
`intervals` serves the risk sets, `curvature/` gives the Hessian, and `matrices` the products of long rows.
"""
