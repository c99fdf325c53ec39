"""Compiled code, with arrays in and out. Each kernel reads as the formulas for one subject.

`workspace` defines the terms, `tables` the packed visits and time points, and `linear` small systems. Then, in the
order of the method: `conditional` (the effects given omega), `placement` and `nodes` (the quadrature), and `integrate`
(likelihood and scores). `nonlinear` and `operations` serve features that are not linear in the effects; `intervals` the
risk sets; and `residuals/` errors that are not independent normals. `curvature/` gives the Hessian, and
`matrices` the products of long rows.
"""
