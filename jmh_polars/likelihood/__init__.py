"""One pass over the subjects: the log likelihood and its scores at given parameters.

A `shard` keeps subjects, laid out by `packing/`, and `questions/` are the sums that can be asked of it. `likelihood`
adds up the shards' answers. `parameters` orders the parameters, `loadings` turns them into the kernels' coefficients,
`directions` does the same for the Hessian, and `quadrature` runs the kernels.
`residuals/` and `baselines/` are the model's parts, and `sites` integrates over the sites' shifts. `counts` and
`limits` size the work; `products` and `long_rows` are sums whose bits do not depend on the threads.
"""
