"""Which columns to read from the tables, and how to turn each into floats."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.causes import cause_codes, find_causes
from jmh_polars.cohort.checking.columns import Tally, codes, find_dictionary, numbers
from jmh_polars.cohort.checking.events import as_causes, check_compared_labels
from jmh_polars.cohort.checking.histories import course_causes
from jmh_polars.cohort.checking.sites import site_codes, site_labels
from jmh_polars.cohort.cohort import Key
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.errors import ModelError
from jmh_polars.files.frames import TableLike
from jmh_polars.formula import Spec
from jmh_polars.formula.syntax import Call, Constant, Name, Operation, columns_of, walk

Until = float | str | TableLike | None

USES = {
    "biomarker": "used in the mean or the variance",
    "hazard": "used in the hazard",
    "association": "used by the association",
    "time": "the time of a visit (time=)",
    "entry": "the entry time in Surv()",
    "exit": "the exit time in Surv()",
    "cause": "the cause in Surv()",
    "last_well": "named in interval_censored=",
    "weight": "given as weights=",
    "cluster": "given as cluster=",
    "site": "the site, after a bar (in a prediction, null stands for a new site)",
}


@dataclass(frozen=True)
class Vocabulary:
    """The labels behind the codes. It is frozen at the fit, so that new data is coded alike."""

    dictionaries: dict[Key, tuple[str, ...]] = field(default_factory=dict)
    causes: tuple[str, ...] = ()
    varying: frozenset[Key] = frozenset()  # the covariates that change within some subject


@dataclass(frozen=True)
class Selection:
    spec: Spec
    covariates: tuple[str, ...] = ()  # what the association reads
    weights: str | None = None
    cluster: str | None = None
    drop: frozenset[str] = frozenset()
    tie_tolerance: float = TIE_TOLERANCE
    frozen: Vocabulary | None = None  # None to learn it from these tables
    outcome: bool = True
    predictors: bool = True  # False to read the outcome alone
    until: Until = None
    threads: int | None = 1  # for the passes over the visits
    exclude_last: float | None = None  # visits later than this long before exit are left out
    so_far: bool = False  # whether the outcome is what has happened up to a landmark, and follow-up may go on

    def __post_init__(self) -> None:
        for argument, name in (("weights", self.weights), ("cluster", self.cluster)):
            if not isinstance(name, str | None):
                raise ModelError(f"{argument}= takes the name of a column of subjects, not {type(name).__name__}.")
        check_exclude_last(self.exclude_last, self.spec)
        if not (isinstance(self.tie_tolerance, int | float) and 0 <= self.tie_tolerance < 1e-2):
            raise ModelError(f"tie_tolerance is a share of a typical time, from 0 to 0.01, not {self.tie_tolerance!r}.")

    def key(self, role: str) -> Key:
        """The key of the one column in a role, which need not be among `keys`."""
        spec = self.spec
        names = {"time": spec.time, "entry": spec.entry, "exit": spec.exit, "cause": spec.cause, "site": spec.site}
        names["last_well"] = spec.course.last_well
        return Key(role, (names | {"weight": self.weights, "cluster": self.cluster})[role] or "")

    @cached_property
    def keys(self) -> list[Key]:
        """All that is read. Rows of a subject at one time are ordered by these, in this order."""
        spec = self.spec
        roles = ["entry", "exit", "cause", "last_well"] if self.outcome else ["entry"]
        keys = [key for key in map(self.key, [*roles, "weight", "cluster"]) if key.name]
        if not self.predictors:
            return keys
        biomarker = [name for name in columns_of(*spec.outcomes, *spec.variables("xzwv")) if name != spec.time]
        return [
            self.key("time"),
            *(Key("biomarker", name) for name in biomarker),
            *keys,
            *([self.key("site")] if spec.site else []),
            *(Key("hazard", name) for name in spec.hazard_columns),
            *(Key("association", name) for name in self.covariates),
        ]

    def is_measured(self, key: Key) -> bool:
        return key.role == "biomarker" and key.name in self.spec.measured

    def is_declared_label(self, key: Key) -> bool:
        """Whether the formula says that a column holds labels: by factor(), strata() or a comparison with text."""
        strata = self.spec.strata if key.role == "hazard" else ()
        column = Name(key.name)
        for variable in (*self.spec.variables("ut" if key.role == "hazard" else "xzwv"), *strata):
            for node in walk(variable):
                if isinstance(node, Call) and node.function == "factor" and node.argument == column:
                    return True
                operands = node.operands if isinstance(node, Operation) else ()
                if column in operands and any(isinstance(o, Constant) and isinstance(o.value, str) for o in operands):
                    return True
        return column in strata


def check_exclude_last(period: object, spec: Spec) -> None:
    if period is None:
        return
    if isinstance(period, bool) or not (isinstance(period, Real) and 0 <= float(period) < math.inf):
        raise ModelError(f"exclude_last is a length of time, in the units of {spec.time!r}, not {period!r}.")
    if spec.hazard is None:
        raise ModelError("exclude_last counts back from each subject's exit. Give the model a hazard= formula.")


@dataclass(frozen=True)
class Converter:
    """Turns columns into floats, under the labels of the whole cohort."""

    spec: Spec
    dictionaries: dict[Key, tuple[str, ...]]
    causes: tuple[str, ...]
    unnamed_sites: bool = False  # whether a missing site is a new one

    @classmethod
    def learn(cls, selection: Selection, tallies: dict[Key, Tally]) -> "Converter":
        """From the cause and the columns that are not numeric, unless the labels are frozen."""
        spec, frozen = selection.spec, selection.frozen or Vocabulary()
        dictionaries, causes = dict(frozen.dictionaries), frozen.causes
        for key, tally in tallies.items():
            labelled = key.role == "hazard" or (key.role == "biomarker" and Name(key.name) not in spec.outcomes)
            if key.role == "cause":
                if selection.predictors:  # a table that is only scored may well lack a label
                    check_compared_labels(spec, tally.values)
                labels = tally._replace(values=as_causes(spec, tally.values))
                causes = find_causes(labels, spec.status, spec.no_event)
                causes = course_causes(spec, causes, labels, selection.predictors)
            elif key.role == "site":
                dictionaries[key] = site_labels(tally.values, key.name)
            elif labelled and (found := find_dictionary(tally, key.name, selection.is_declared_label(key))) is not None:
                dictionaries[key] = found
            else:
                numbers(tally.values, key.name, tally.counts)  # refuses what is not, with the whole cohort's counts
        return cls(spec, dictionaries, causes, selection.so_far or not selection.outcome)

    def __call__(self, key: Key, series: pl.Series) -> Floats:
        if key.role == "cause":
            labels = self.spec.course.labels or self.causes
            return cause_codes(as_causes(self.spec, series), self.spec.status, self.spec.no_event, labels)
        if key.role == "site":
            return site_codes(series, key.name, self.dictionaries[key], self.unnamed_sites)
        return self.known(key, series)

    def known(self, key: Key, series: pl.Series) -> Floats:
        """A covariate under the dictionary that it already has, if any."""
        return (
            codes(series, key.name, self.dictionaries[key]) if key in self.dictionaries else numbers(series, key.name)
        )
