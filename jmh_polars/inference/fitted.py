"""Everything that is kept of a fit. It holds no ids and no rows."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from jmh_polars.association import Association, BoundFeatures
from jmh_polars.cohort import Encoding, Notes
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.solution import Solution


@dataclass(frozen=True, eq=False)
class Fitted:
    encoding: Encoding
    association: Association
    features: BoundFeatures | None  # None without a hazard
    solution: Solution
    notes: Notes
    control: Control
    weights: str | None  # these three as they were given to fit()
    cluster: str | None
    drop: tuple[str, ...]
    fingerprint: str

    @property
    def feature_names(self) -> tuple[str, ...]:
        return () if self.features is None else self.features.names


class Refittable(Protocol):
    """What a fit needs of the `JointModel` that made it: to save it, and to fit a simpler one."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def association(self) -> Any: ...

    def fit(
        self, visits: Any, subjects: Any, *, se: Any, control: Control, drop: frozenset[str], exclude_last: float | None
    ) -> Any: ...
