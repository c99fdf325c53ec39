"""No statistics: `lanes` is the vector type of the kernels, `compile` the glue to numba, `cache` the code on disk."""
