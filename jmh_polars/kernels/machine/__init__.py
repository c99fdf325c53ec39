"""No statistics: `lanes` is the vector type in which kernels are written, and `compile` the glue to numba."""
