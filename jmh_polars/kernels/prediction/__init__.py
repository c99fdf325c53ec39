"""Kernels for given subjects: `risks` over `bins` of event times, and the posterior's `modes` and `moments`."""
