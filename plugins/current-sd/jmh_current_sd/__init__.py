"""An association for jmh_polars that is nonlinear in the random effects."""

from dataclasses import dataclass

import jmh_polars as jmh


@dataclass(frozen=True)
class CurrentSD(jmh.Association):
    """The present mean and within-subject standard deviation, both in the biomarker's own units."""

    def features(self, process: jmh.Process) -> dict[str, jmh.Feature]:
        return {"mean": process.mean, "sd": (process.log_variance / 2).exp()}
