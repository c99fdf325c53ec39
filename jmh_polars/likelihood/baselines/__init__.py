"""The baseline hazards, as a part of the whole model.

The kernels see every baseline as jumps. In `free` these are parameters, one for each event time, as in Cox's model.
In `smooth` they are the integrals over short steps of a curve with few coefficients.
"""

from jmh_polars.cohort import Encoding
from jmh_polars.likelihood.baselines.free import Baselines, Grouped, Jumps
from jmh_polars.likelihood.baselines.smooth import Spline, Weibull

__all__ = ["Baselines", "Jumps", "baselines_of"]


def baselines_of(encoding: Encoding) -> Baselines:
    strata = tuple(tuple(own.tolist()) for own in encoding.shared_strata)
    shared = strata if any(own != tuple(range(len(own))) for own in strata) else ()
    if encoding.shapes:
        return (Spline if encoding.spec.baseline == "spline" else Weibull)(shared, encoding.shapes)
    return (Grouped if encoding.spec.ties == "grouped" else Baselines)(shared)
