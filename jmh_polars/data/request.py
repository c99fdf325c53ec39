"""Which columns to read from the tables, and how to turn each into floats."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.data.causes import cause_codes, find_causes
from jmh_polars.data.cohort import Key
from jmh_polars.data.columns import codes, find_dictionary, numbers
from jmh_polars.data.ids import ABSENT, distinct_ids, locate
from jmh_polars.data.tables import TableLike
from jmh_polars.data.ties import TIE_TOLERANCE
from jmh_polars.errors import ModelError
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
    "weight": "given as weights=",
    "cluster": "given as cluster=",
}


@dataclass(frozen=True)
class Vocabulary:
    """The labels behind the codes. It is frozen at the fit, so that new data is coded alike."""

    dictionaries: dict[Key, tuple[str, ...]] = field(default_factory=dict)
    causes: tuple[str, ...] = ()
    varying: frozenset[Key] = frozenset()  # the covariates that change within some subject


@dataclass(frozen=True)
class Request:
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

    def __post_init__(self) -> None:
        for argument, name in (("weights", self.weights), ("cluster", self.cluster)):
            if not isinstance(name, str | None):
                raise ModelError(f"{argument}= takes the name of a column of subjects, not {type(name).__name__}.")
        if not (isinstance(self.tie_tolerance, int | float) and 0 <= self.tie_tolerance < 1e-2):
            raise ModelError(f"tie_tolerance is a share of a typical time, from 0 to 0.01, not {self.tie_tolerance!r}.")

    def key(self, role: str) -> Key:
        """The key of the one column in a role, which need not be among `keys`."""
        spec = self.spec
        names = {"time": spec.time, "entry": spec.entry, "exit": spec.exit, "cause": spec.cause}
        return Key(role, (names | {"weight": self.weights, "cluster": self.cluster})[role] or "")

    @cached_property
    def keys(self) -> list[Key]:
        """All that is read. Rows of a subject at one time are ordered by these, in this order."""
        spec = self.spec
        roles = ["entry", "exit", "cause"] if self.outcome else ["entry"]
        keys = [key for key in map(self.key, [*roles, "weight", "cluster"]) if key.name]
        if not self.predictors:
            return keys
        biomarker = [name for name in columns_of(spec.outcome, *spec.variables("xzwv")) if name != spec.time]
        return [
            self.key("time"),
            *(Key("biomarker", name) for name in biomarker),
            *keys,
            *(Key("hazard", name) for name in columns_of(*spec.variables("u"), *spec.strata)),
            *(Key("association", name) for name in self.covariates),
        ]

    def is_declared_label(self, key: Key) -> bool:
        """Whether the formula says that a column holds labels: by factor(), strata() or a comparison with text."""
        strata = self.spec.strata if key.role == "hazard" else ()
        column = Name(key.name)
        for variable in (*self.spec.variables("u" if key.role == "hazard" else "xzwv"), *strata):
            for node in walk(variable):
                if isinstance(node, Call) and node.function == "factor" and node.argument == column:
                    return True
                operands = node.operands if isinstance(node, Operation) else ()
                if column in operands and any(isinstance(o, Constant) and isinstance(o.value, str) for o in operands):
                    return True
        return column in strata


class Converter:
    """Turns columns into floats, learning their labels unless these are frozen."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.dictionaries = dict(request.frozen.dictionaries) if request.frozen else {}
        self.causes = request.frozen.causes if request.frozen else ()
        self.clusters = pl.Series()

    def __call__(self, key: Key, series: pl.Series) -> Floats:
        request = self.request
        if key.role == "cause":
            if request.frozen is None:
                self.causes = find_causes(series, key.name, request.spec.censored)
            return cause_codes(series, key.name, request.spec.censored, self.causes)
        if key.role == "cluster":
            self.clusters = distinct_ids(series)
            index = locate(series, self.clusters)
            return np.where(index == ABSENT, np.nan, index)
        may_be_labels = key.role == "hazard" or (key.role == "biomarker" and Name(key.name) != request.spec.outcome)
        if request.frozen is None and may_be_labels and not series.dtype.is_numeric():
            dictionary = find_dictionary(series, key.name, request.is_declared_label(key))
            if dictionary is not None:
                self.dictionaries[key] = dictionary
        return self.known(key, series)

    def known(self, key: Key, series: pl.Series) -> Floats:
        """A covariate under the dictionary that it already has, if any."""
        return (
            codes(series, key.name, self.dictionaries[key]) if key in self.dictionaries else numbers(series, key.name)
        )
