"""An association for jmh_polars in which the biomarker's whole history counts."""

from dataclasses import dataclass

import jmh_polars as jmh


@dataclass(frozen=True)
class CumulativeExposure(jmh.Association):
    """The area under the mean, and the present log variance.

    The area runs from time zero, or with `window` over that length of time before the present.
    """

    window: float | None = None

    def features(self, process: jmh.Process) -> dict[str, jmh.Feature]:
        area = process.mean.area()
        if self.window is not None:
            area -= area.lag(self.window)
        return {"mean_area": area, "log_variance": process.log_variance}
