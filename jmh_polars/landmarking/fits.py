"""What landmarking returns: the fits at a grid of landmarks, as one object."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from jmh_polars.association import covariates_of, name_of, resolve
from jmh_polars.cohort.checking.opening import open_tables
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.errors import ModelError, ModelWarning, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.landmarking.saving import save
from jmh_polars.landmarking.variants import LandmarkVariant, authors_code
from jmh_polars.model import JointModel
from jmh_polars.output.display import Summary, summary_html
from jmh_polars.prediction.landmarks import Times, as_times, selection_of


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
        parts = []
        for times, fit in self._distinct_fits():
            landmark = pl.lit(times[0] if len(times) == 1 else None, pl.Float64)
            parts.append(fit.tidy(**options).select(landmark.alias("landmark"), pl.all()))
        return pl.concat(parts)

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
        visits: TableLike | None,
        subjects: TableLike | None = None,
        *,
        landmark: Times | None = None,
        horizons: Times | None = None,
        window: Times | None = None,
        **options: Any,
    ) -> pl.DataFrame:
        """Risks from each landmark's own fit, as `Fit.predict` gives them.

        `landmark` picks among those fitted; the default is all. Each gets the `window` after it, or those `horizons`
        that follow it and lie within the variant's window. With neither, the window is the variant's own.
        """
        if horizons is None and window is None:
            window = self.variant.window
        if visits is None and subjects is None:
            raise ModelError("predict() needs visits, subjects or both.")
        selection = selection_of(next(iter(self.fits.values())).fitted)
        selection = replace(selection, spec=self.model.spec, covariates=covariates_of(resolve(self.model.association)))
        opened = open_tables(selection, visits, subjects)
        for table in filter(None, opened):  # once for all landmarks
            table.collect([self.model.spec.id, *(key.name for key in selection.keys)])
        seen, people = opened[0] and opened[0].frame, [table.frame for table in opened if table][-1]
        parts = []
        for time, ends in self._horizons(self._chosen(landmark), horizons, window, landmark is None).items():
            with authors_code(self.variant, "for_prediction"):
                extended = self.variant.for_prediction(people.lazy(), time)
            tables = (extended, None) if subjects is None else (seen, extended)
            parts.append(self.fits[time].predict(*tables, landmark=time, horizons=ends, **options))
        return pl.concat(parts)

    def summary(self, level: float = 0.95) -> Summary:
        """What `print` shows: each landmark's hazard ratios, and whatever went wrong."""
        facts = {
            "Mean": "; ".join(one.mean.text for one in self.model.spec.biomarkers),
            "Log variance": "; ".join(one.variance.text for one in self.model.spec.biomarkers),
            "Hazard": self.model.spec.hazard.text if self.model.spec.hazard else "",
            "Association": f"{name_of(resolve(self.model.association))}, frozen at each landmark",
            "Variant": repr(self.variant),
        }
        cautions = [f"Landmark {time:g} failed. {reason}" for time, reason in self.failures.items()]
        tables, footer = [], []
        for times, fit in self._distinct_fits():
            own, where = fit.summary(level), f"Landmark {listed(times)}"
            facts |= {label: text for label, text in own.facts if label == "Lag"}
            facts[where] = ". ".join(text for label, text in own.facts if label in ("Data", "Not used"))
            cautions += [f"{where}: {caution}" for caution in own.cautions]
            footer += [(label, text) for label, text in own.footer if label == "Standard errors"]
            tables += [
                replace(table, key=f"{where}:{table.key}", title=f"{where}. {table.title}")
                for table in own.tables
                if table.key.startswith("hazard:")
            ]
        return Summary(
            "Landmark fits", tuple(facts.items()), tuple(cautions), tuple(tables), tuple(dict.fromkeys(footer))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jmh.load`, whole or not at all. It holds no ids, and so no reasons for `failures`."""
        save(path, self.model, self.variant, self.at_risk, self.fits)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return summary_html(self.summary())

    def _distinct_fits(self) -> list[tuple[list[float], Fit]]:
        sharing: dict[int, list[float]] = {}
        for time, fit in self.fits.items():
            sharing.setdefault(id(fit), []).append(time)
        return [(times, self.fits[times[0]]) for times in sharing.values()]

    def _chosen(self, landmark: Times | None) -> list[float]:
        """The landmarks to predict from."""
        if landmark is None:
            if self.failures:
                warn(f"There are no risks from landmark {listed(self.failures)}, where the fit failed.", ModelWarning)
            return list(self.fits)
        chosen = []
        for time in as_times(landmark, "landmark"):
            nearest = min([*self.fits, *self.failures], key=lambda known: abs(known - time))
            time = nearest if math.isclose(nearest, time, rel_tol=TIE_TOLERANCE) else time
            if time not in self.fits:
                reason = f" It failed: {self.failures[time]}" if time in self.failures else ""
                raise ModelError(f"There is no fit at landmark {time:g}, only at {listed(self.fits)}.{reason}")
            chosen.append(time)
        return chosen

    def _horizons(
        self, landmarks: list[float], horizons: Times | None, window: Times | None, may_skip: bool
    ) -> dict[float, list[float]]:
        """Each landmark's horizons. A fit knows nothing of the time beyond its variant's window."""
        if horizons is not None and window is None:
            ends = as_times(horizons, "horizons")
            found = {time: [end for end in ends if self._reaches(time, end)] for time in landmarks}
            if set(ends) == set().union(*found.values()) and (may_skip or all(found.values())):
                return {time: reached for time, reached in found.items() if reached}
            within = "" if self.variant.window is None else f" by at most the window, {self.variant.window:g}"
            raise ModelError(
                f"The horizons ({listed(ends)}) must follow the landmarks ({listed(landmarks)}){within}. "
                "They are times since the origin; for times since each landmark use window=."
            )
        if horizons is not None or window is None:
            raise ModelError("Give either horizons= (times since the origin) or window= (times since each landmark).")
        lengths = as_times(window, "window")
        if not all(self._reaches(0, length) for length in lengths):
            within = "" if self.variant.window is None else f" and at most {self.variant.window:g}, as in the fits"
            raise ModelError(f"window= must be positive{within}, not {listed(lengths)}.")
        return {time: [time + length for length in lengths] for time in landmarks}

    def _reaches(self, landmark: float, horizon: float) -> bool:
        longest, rounding = self.variant.window or math.inf, TIE_TOLERANCE * abs(horizon)
        return rounding < horizon - landmark <= longest + rounding


def listed(times: Iterable[float]) -> str:
    return ", ".join(f"{time:g}" for time in times)
