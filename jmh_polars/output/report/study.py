"""What a report is made from: the fit, its biomarkers and perhaps its tables."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.digests import fingerprint
from jmh_polars.cohort.parts import Whole
from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.syntax import Name
from jmh_polars.inference import Fitted
from jmh_polars.output import numbers
from jmh_polars.output.plots.canvas import cause_name
from jmh_polars.output.plots.draws import read_cohort
from jmh_polars.output.report.counts import Counts
from jmh_polars.output.report.words import duration, unit_of_time

Unit = str | Mapping[str, str] | None


@dataclass(frozen=True)
class Marker:
    """One of the fit's biomarkers."""

    fitted: Fitted
    place: int
    measured_in: str | None  # the unit of its column

    @property
    def name(self) -> str:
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


def read_units(fitted: Fitted, unit: Unit) -> tuple[list[Marker], str]:
    """The biomarkers with their units; and the unit of time, or failing that the name of its column."""
    spec = fitted.encoding.spec
    given = dict.fromkeys(spec.responses, unit) if isinstance(unit, str) else {} if unit is None else unit
    if not isinstance(given, Mapping) or not all(isinstance(part, str) for pair in given.items() for part in pair):
        raise ModelError(f'unit= takes text, such as "mmHg", or a dict of it by column, not {unit!r}.')
    units = {spec.place_of(name): text.strip() for name, text in given.items() if name != spec.time}
    if spec.time in given and not unit_of_time(given[spec.time]):
        raise ModelError(
            f"unit= takes years, months, weeks, days or hours for {spec.time!r}, not {given[spec.time]!r}."
        )
    return [Marker(fitted, m, units.get(m)) for m in range(len(spec.biomarkers))], given.get(spec.time, spec.time)


@dataclass(frozen=True)
class Study:
    fit: Any  # the `Fit`, which comes after this package, with every rule that is dropped
    visits: TableLike | None
    subjects: TableLike | None
    markers: list[Marker]
    time: str  # its unit, or else its column
    counts: Counts
    level: float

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
    def tables(self) -> tuple[TableLike, TableLike | None]:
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

    def when(self, row: Mapping[str, Any]) -> str:
        """To follow a ratio that changes in time."""
        if (time := row.get("time")) is None:
            return ""
        column = self.fitted.encoding.spec.time
        since_origin = unit_of_time(self.time) and "age" not in column.lower().split("_")
        return f" at {duration(f'{time:g}', self.time)}" if since_origin else f" at {column} {time:g}"

    def case(self, row: Mapping[str, Any]) -> str:
        return cause_name(row["cause"]) + self.when(row)

    def call(self, function: Callable[..., Any], marker: Marker, *arguments: Any, **options: Any) -> Any:
        """A function of `publication` or `plot`, for one biomarker."""
        if self.several:
            options["biomarker"] = marker.name
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the fit gave them
            return function(self.fit, *arguments, **options)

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
