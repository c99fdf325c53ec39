"""The sections and keys of a study file, where no function of the library already has them as its arguments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jmh_polars import publication
from jmh_polars.fit import Fit
from jmh_polars.publication.sensitivity import sensitivity
from jmh_polars.records.cleaning import Merge
from jmh_polars.records.histories import Impossible
from jmh_polars.records.inputs import Day, Unit

Codes = Mapping[str, str | int | Sequence[str | int]]


@dataclass
class Top:
    subjects: Mapping[str, Any]
    events: Mapping[str, str | Sequence[str]]
    visits: Mapping[str, Any]
    model: Mapping[str, Any]
    output: str | None = None
    time_unit: Unit = "years"
    level: float = 0.95
    diagnoses: Mapping[str, Any] | None = None
    prescriptions: Mapping[str, Any] | None = None
    cleaning: Mapping[str, Any] | None = None
    fit: Mapping[str, Any] | None = None
    control: Mapping[str, Any] | None = None
    validation: Mapping[str, Any] | None = None
    tables: Mapping[str, Any] | None = None
    report: Mapping[str, Any] | None = None
    labels: Mapping[str, str] | None = None


@dataclass
class Subjects:
    file: str | Sequence[str]
    origin: Day
    end: Day | Sequence[Day]
    birth: str | None = None
    from_age: float | None = None
    impossible: Impossible = "refuse"
    imputation: str | None = None


@dataclass
class Diagnoses:
    file: str
    code: str
    codes: Codes
    date: str = "date"
    episode: float = 0


@dataclass
class Prescriptions:
    file: str
    code: str | None = None
    codes: Codes | None = None
    start: str = "date"
    stop: str | None = None
    lasts: float | str | None = None
    grace: float = 0


@dataclass
class Visits:
    file: str | Sequence[str]
    imputation: str | None = None
    date: str = "date"
    tests: Codes | None = None
    test: str = "test"
    value: str = "value"
    columns: Mapping[str, str | Sequence[str]] | None = None


@dataclass
class Cleaning:
    valid: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    same_time: Merge | None = None
    keep_duplicates: bool = False
    bursts: float | None = None
    mark_bursts: float | None = None


@dataclass
class Validation:
    against_constant: bool = True


@dataclass
class Report:
    title: str | None = None
    unit: str | Mapping[str, str] | None = None
    min_count: int | None = None
    landmark: float | None = None


TABLES: dict[str, Callable[..., Any]] = {
    "table_one": publication.table_one,
    "variability_ratios": publication.variability_ratios,
    "variability_quartiles": publication.variability_quartiles,
    "dose_response": publication.dose_response,
    "subgroups": publication.subgroups,
    "standardised_risks": publication.standardised_risks,
    "two_stage": publication.two_stage,
    "sensitivity": sensitivity,
    "site_effects": Fit.site_effects,
    "outliers": Fit.outliers,
}
BURST, TREATED, AT_ORIGIN = "burst", "treated", "{}_at_origin"  # columns that a study makes
UNASKED_TABLES = ("table_one", "variability_quartiles")

_POSITIVE = (lambda x: x > 0, "above 0")
RANGES: dict[str, tuple[Callable[[float], bool], str]] = {  # so that a slip shows before the fit, not after it
    "level": (lambda x: 0 < x < 1, "between 0 and 1"),
    "percentiles": (lambda x: 1 <= x <= 99, "from 1 to 99"),
    "groups": (lambda x: 2 <= x <= 20, "from 2 to 20"),
    **dict.fromkeys(("seed", "grace", "lasts", "from_age"), (lambda x: isinstance(x, str) or x >= 0, "at least 0")),
    **dict.fromkeys(("bursts", "mark_bursts", "exclude_last"), _POSITIVE),
    **dict.fromkeys(("folds", "min_visits"), (lambda x: x >= 2, "at least 2")),
    **dict.fromkeys(
        ("sd", "reference", "sd_ratio", "knots", "horizons", "window", "times", "repeats", "min_count"), _POSITIVE
    ),
}
