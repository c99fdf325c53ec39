"""What a report is made from: the fit, its biomarkers and perhaps its tables."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.digests import fingerprint
from jmh_polars.cohort.parts import Whole
from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.formula.syntax import Name
from jmh_polars.inference import Fitted
from jmh_polars.inference.hypotheses import wald
from jmh_polars.inference.tables import estimates
from jmh_polars.output import numbers
from jmh_polars.output.labels import Labels, Names, read_labels, unit_of_time
from jmh_polars.output.plots.draws import read_cohort
from jmh_polars.output.report.counts import Counts
from jmh_polars.publication.pooled_tables import pool_tables
from jmh_polars.publication.pooling import pool_estimates, pool_tests

Unit = str | Mapping[str, str] | None


@dataclass(frozen=True)
class Marker:
    """One of the fit's biomarkers."""

    fitted: Fitted
    place: int
    measured_in: str | None  # the unit of its column
    name: str  # for the reader

    @property
    def response(self) -> str:
        return self.fitted.encoding.spec.responses[self.place]

    @property
    def prefix(self) -> str:
        return self.fitted.encoding.spec.prefixes[self.place]

    @property
    def transformed(self) -> bool:
        return not isinstance(self.fitted.encoding.spec.outcomes[self.place], Name)

    @property
    def unit(self) -> str | None:
        """An SD of log(bili) is not in the unit of bili."""
        return None if self.transformed else self.measured_in

    def amount(self, value: float | str | None) -> str:
        return (value if isinstance(value, str) else numbers.number(value)) + (f" {self.unit}" if self.unit else "")

    def with_unit(self, heading: str) -> str:
        return f"{heading} ({self.unit})" if self.unit else heading

    def effects(self, letter: str) -> list[int]:
        """The places among the random effects of its own in the mean (z) or the variance (v)."""
        layout = self.fitted.solution.layout
        return (np.flatnonzero(layout.owner[letter] == self.place) + layout.n_b * (letter == "v")).tolist()

    def owns(self, term: str) -> bool:
        fitting = [prefix for prefix in self.fitted.encoding.spec.prefixes if term.startswith(prefix)]
        return max(fitting, key=len, default=self.prefix) == self.prefix


def read_words(fitted: Fitted, unit: Unit, labels: Labels) -> tuple[list[Marker], Names]:
    """The biomarkers with their units, and the words for all else."""
    spec = fitted.encoding.spec
    given = dict.fromkeys(spec.responses, unit) if isinstance(unit, str) else {} if unit is None else unit
    if not isinstance(given, Mapping) or not all(isinstance(part, str) for pair in given.items() for part in pair):
        raise ModelError(f'unit= takes text, such as "mmHg", or a dict of it by column, not {unit!r}.')
    units = {spec.place_of(name): text.strip() for name, text in given.items() if name != spec.time}
    if spec.time in given and not unit_of_time(given[spec.time]):
        raise ModelError(
            f"unit= takes years, months, weeks, days or hours for {spec.time!r}, not {given[spec.time]!r}."
        )
    names = Names(fitted, read_labels(labels), given.get(spec.time))
    return [Marker(fitted, m, units.get(m), names.biomarker(m)) for m in range(len(spec.biomarkers))], names


@dataclass(frozen=True)
class Study:
    """With imputed data, one of the sets stands for all in what is not an estimate, such as a plot of residuals."""

    fit: Any  # the `Fit`, which comes after this package, with every rule that is dropped
    visits: pl.DataFrame | None
    subjects: pl.DataFrame | None
    markers: list[Marker]
    names: Names
    counts: Counts
    level: float
    imputations: tuple["Study", ...] = ()  # each by itself

    @property
    def fitted(self) -> Fitted:
        return self.fit.fitted

    @property
    def has_data(self) -> bool:
        return self.visits is not None

    @property
    def several(self) -> bool:
        return len(self.markers) > 1

    @property
    def at_maximum(self) -> bool:
        return self.fitted.solution.converged or self.fitted.solution.boundary

    @property
    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame | None]:
        assert self.visits is not None
        return self.visits, self.subjects

    @cached_property
    def cohort(self) -> Cohort:
        return read_cohort(self.fitted, *self.tables, (), quiet=True)

    @cached_property
    def time_at_risk(self) -> Floats:
        rows = self.cohort.follow_up
        assert rows is not None
        return np.add.reduceat(rows.stop - np.maximum(rows.start, 0), rows.offsets[:-1])

    @property
    def labels(self) -> dict[str, str]:
        """For a plot."""
        own = {marker.response: marker.with_unit(marker.name) for marker in self.markers}
        causes = {cause: self.names.heading(cause) for cause in self.fitted.encoding.causes}
        return causes | dict(self.names.labels) | own

    def when(self, row: Mapping[str, Any]) -> str:
        """To follow a ratio that changes in time."""
        return "" if row.get("time") is None else f" at {self.names.moment(row['time'])}"

    def case(self, row: Mapping[str, Any]) -> str:
        return self.names.heading(row["cause"]) + self.when(row)

    def span(self, row: Mapping[str, Any]) -> str:
        """From a landmark to a horizon, either of which may be null."""
        start, end, names = row["landmark"], row["horizon"], self.names
        if start is None:
            return "over all follow-up" if end is None else f"within {names.duration(f'{end:g}')}"
        return f"from {names.moment(start)}" + ("" if end is None else f" to {names.moment(end)}")

    def call(self, function: Callable[..., Any], marker: Marker, *arguments: Any, **options: Any) -> Any:
        """A function of `publication` or `plot`, for one biomarker."""
        if self.several:
            options["biomarker"] = marker.response
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the fit gave them
            return function(self.fit, *arguments, **options)

    @property
    def sets(self) -> tuple["Study", ...]:
        return self.imputations or (self,)

    def pooled(self, make: Callable[["Study"], pl.DataFrame]) -> pl.DataFrame:
        """A table of the fit, or by Rubin's rules that of all the imputations. Every estimate comes through here."""
        tables = [make(one) for one in self.sets]
        return pool_tables(tables, self.level, math.inf) if self.imputations else tables[0]

    def table(self, function: Callable[..., Any], marker: Marker, **options: Any) -> pl.DataFrame:
        """A function of `publication` that takes the data."""
        return self.pooled(lambda one: one.call(function, marker, *one.tables, **options))

    @cached_property
    def estimates(self) -> pl.DataFrame:
        every = [one.fitted for one in self.imputations]
        return pool_estimates(every, self.level) if every else estimates.tidy(self.fitted, self.level)

    def p_value(self, positions: list[int]) -> float | None:
        """That these coefficients are all zero. None without standard errors."""
        rows = estimates.labels(self.fitted)
        if self.imputations:
            return pool_tests([one.fitted for one in self.imputations], {rows[0]: positions})["p_value"].item()
        try:
            contrasts: list[Any] = [{tuple(rows[j]): 1} for j in positions]
            return wald.of_contrasts(self.fitted, contrasts, 0.0)["p_value"].item()
        except ModelError:
            return None

    def check(self) -> None:
        cohort, notes = self.cohort, self.fitted.notes
        if fingerprint(Whole(cohort)) != self.fitted.fingerprint:
            had = f"it had {notes.subjects:,} subjects with {notes.visits:,} visits"
            if (notes.subjects, notes.visits) == (len(cohort), len(cohort.time)):
                how = "as these have, but a measurement, outcome or weight differs, if only by a spreadsheet's rounding"
            else:
                how = f"and these have {len(cohort):,} with {len(cohort.time):,}"
            raise DataError(
                f"These are not the fit's data: {had}, {how}. Give the very tables that were fitted, or none."
            )
