"""What landmarking returns: the fits at a grid of landmarks, as one object."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import polars as pl

from jmh_polars.association import name_of, resolve
from jmh_polars.data.tables import TableLike, to_polars
from jmh_polars.errors import ModelError, ModelWarning, warn
from jmh_polars.fit import Fit
from jmh_polars.landmarking.variants import LandmarkVariant
from jmh_polars.model import JointModel

Times = float | Iterable[float]


@dataclass(frozen=True, eq=False, repr=False)
class LandmarkFits:
    """The fits at a grid of landmarks. Each landmark is a key of either `fits` or `failures`."""

    model: JointModel
    variant: LandmarkVariant
    at_risk: dict[float, int]  # subjects, by landmark
    fits: dict[float, Fit]  # landmarks that share a fit hold the same object
    failures: dict[float, str]

    def tidy(self, **options: Any) -> pl.DataFrame:
        """Each fit's `tidy(**options)` after a `landmark` column, which is null where landmarks share the fit."""
        return pl.concat(
            fit.tidy(**options).select(pl.lit(times[0] if len(times) == 1 else None, pl.Float64).alias("landmark"), pl.all())
            for times, fit in self._distinct_fits()
        )

    def status(self) -> pl.DataFrame:
        """A row a landmark: the subjects `at_risk`, whether its fit `converged`, and the `failure` if it has none."""
        rows = [
            (time, count, time in self.fits and self.fits[time].converged, self.failures.get(time))
            for time, count in self.at_risk.items()
        ]
        schema = {"landmark": pl.Float64, "at_risk": pl.Int64, "converged": pl.Boolean, "failure": pl.String}
        return pl.DataFrame(rows, schema=schema, orient="row")

    def predict(
        self,
        visits: TableLike,
        subjects: TableLike | None = None,
        *,
        landmark: Times | None = None,
        horizons: Times | None = None,
        window: Times | None = None,
        **options: Any,
    ) -> pl.DataFrame:
        """Risks from each landmark's own fit, as `Fit.predict` gives them.

        `landmark` picks among those fitted; the default is all. Each gets the `horizons` that are not before it, or
        the `window` after it. With neither, the window is the variant's own, if it has one.
        """
        if horizons is None and window is None:
            window = getattr(self.variant, "window", None)
        # An Arrow stream can be read only once.
        visits = None if visits is None else to_polars(visits, "visits")
        people = (visits if subjects is None else to_polars(subjects, "subjects")).lazy()
        parts = []
        for time, reach in self._reaches(landmark, horizons).items():
            extended = self.variant.for_prediction(people, time)
            tables = (extended, None) if subjects is None else (visits, extended)
            parts.append(self.fits[time].predict(*tables, landmark=time, horizons=reach, window=window, **options))
        return pl.concat(parts)

    def __repr__(self) -> str:
        association = name_of(resolve(self.model.association))
        lines = [f"Landmark fits: {self.variant!r}, with the {association!r} association", str(self.model.hazard)]
        return "\n".join(lines)

    def _distinct_fits(self) -> list[tuple[list[float], Fit]]:
        sharing: dict[int, list[float]] = {}
        for time, fit in self.fits.items():
            sharing.setdefault(id(fit), []).append(time)
        return [(times, self.fits[times[0]]) for times in sharing.values()]

    def _reaches(self, landmark: Times | None, horizons: Times | None) -> dict[float, list[float] | None]:
        """The landmarks to predict from, each with its horizons."""
        times = list(self.fits) if landmark is None else as_times(landmark, "landmark")
        for time in times:
            if time not in self.fits:
                reason = f" It failed: {self.failures[time]}" if time in self.failures else ""
                raise ModelError(f"There is no fit at landmark {time:g}, only at {listed(self.fits)}.{reason}")
        if landmark is None and self.failures:
            warn(f"There are no risks from landmark {listed(self.failures)}, where the fit failed.", ModelWarning)
        if horizons is None:
            return dict.fromkeys(times)
        ends = as_times(horizons, "horizons")
        if min(ends) < min(times) or (landmark is not None and max(ends) < max(times)):
            raise ModelError(
                f"The horizons ({listed(ends)}) must follow the landmarks ({listed(times)}). "
                "They are times since the origin; for times since each landmark use window=."
            )
        return {time: [end for end in ends if end >= time] for time in times if max(ends) >= time}


def as_times(times: Times, argument: str) -> list[float]:
    """One time or several, sorted."""
    given = list(times) if isinstance(times, Iterable) else [times]
    if not given or not all(isinstance(time, Real) and math.isfinite(time) for time in given):
        raise ModelError(f"{argument}= takes one or more finite times, such as [2, 4, 6], not {times!r}.")
    if len(set(given)) < len(given):
        raise ModelError(f"{argument}= holds a time twice: {listed(given)}. Give each once.")
    return sorted(map(float, given))


def listed(times: Iterable[float]) -> str:
    return ", ".join(f"{time:g}" for time in times)
