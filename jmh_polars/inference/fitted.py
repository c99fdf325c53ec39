"""Everything that is kept of a fit. It holds no ids and no rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from jmh_polars.association import Association, BoundFeatures, Feature
from jmh_polars.association.language import walk
from jmh_polars.cohort import Encoding, Notes
from jmh_polars.derivation import Derivable
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.solution import Solution
from jmh_polars.inference.checks.finding import Findings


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
    checks: Findings = field(default_factory=dict)  # by name; without those that were not run

    @property
    def clustered_by(self) -> str | None:
        """The column of the groups whose subjects are not independent."""
        return self.cluster or self.encoding.spec.site

    @property
    def feature_names(self) -> tuple[str, ...]:
        return () if self.features is None else self.features.names

    @property
    def association_names(self) -> tuple[str, ...]:
        """The features, but for the covariate terms in time with which they begin."""
        return self.feature_names[len(self.encoding.t_names) :]

    @property
    def variability_terms(self) -> list[str]:
        """The features that read omega."""
        omega = self.encoding.effect_names[self.solution.layout.n_b :]
        written = self.features.written if self.features else {}
        return [name for name, feature in written.items() if reads(feature, omega, "v")]


def reads(feature: Feature, effects: tuple[str, ...], designs: str) -> bool:
    """Whether a feature has one of these random effects, or a design with one of these letters."""
    return any(
        (part.kind == "effect" and part.value in effects) or (part.kind == "design" and part.value[0] in designs)
        for part in walk(feature)
    )


class Refittable(Derivable, Protocol):
    """What a fit needs of the `JointModel` that made it: to save it, and to fit another like it."""

    @property
    def _options(self) -> list[str]: ...

    @property
    def fit(self) -> Callable[..., Any]: ...
