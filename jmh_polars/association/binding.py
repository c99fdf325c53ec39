"""An association bound to one model's terms."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import timing
from jmh_polars.association.channels import Channel
from jmh_polars.association.evaluation import Points
from jmh_polars.association.language import Feature, walk
from jmh_polars.association.structure import Association, features_by_cause, name_of
from jmh_polars.association.tape import compile_features
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.errors import ModelError
from jmh_polars.kernels.operations import Tape

_STEADY = {"constant", "effect", "design", "biomarker", "add", "multiply", "divide", "lag", "at"}  # none brings in time


@dataclass(frozen=True, eq=False)
class BoundFeatures:
    """The `Features` of an association. It holds none of the author's code, so a worker needs no plugin."""

    encoding: Encoding
    written: dict[str, Feature]  # as the author wrote them
    affine: tuple[Feature, ...]  # one a channel
    tape: Tape | None
    knots: Floats
    varies_in_time: bool
    by_cause: tuple[tuple[str, ...], ...]  # the names that each cause has

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.written)

    @property
    def random_effects(self) -> bool:
        """Whether the features are exactly theta, in order, for each cause that has any."""
        if any(own and len(own) < len(self.written) for own in self.by_cause):
            return False
        theta = [("effect", name) for name in self.encoding.effect_names]
        return bool(theta) and [(feature.kind, feature.value) for feature in self.written.values()] == theta

    @property
    def steady(self) -> tuple[bool, ...]:
        return tuple(all(part.kind in _STEADY for part in walk(channel)) for channel in self.affine)

    def changes(self, cohort: Cohort) -> tuple[Ints, Floats]:
        self.check(cohort)
        return timing.changes(self.affine, self.encoding, cohort)

    def channels(
        self, cohort: Cohort, subject: Ints, time: Floats, as_of: Floats, constants: bool = True
    ) -> list[Channel]:
        points = Points(self.encoding, cohort, subject, time, as_of, constants)
        return [points.channel(feature) for feature in self.affine]

    def check(self, cohort: Cohort) -> None:
        """Refuse a cohort on which fixed nodes would give a wrong area."""
        for name, feature in self.written.items():
            areas = tuple(part for part in walk(feature) if timing.is_nonlinear_area(part))
            if areas and len(timing.changes(areas, self.encoding, cohort)[0]):
                raise ModelError(
                    f"The association's term {name!r} takes the area of a nonlinear feature whose covariates change "
                    "within subjects, which is not offered. Take the area first and the function of it afterwards, "
                    "or use covariates that are constant within subjects."
                )


def bind(association: Association, encoding: Encoding, keep: Collection[str] | None = None) -> BoundFeatures:
    """Compile the association's features, or only those named in `keep`."""
    each = features_by_cause(association, encoding)
    written = {name: Feature("term", value=name) for name in encoding.t_names}
    for name, feature in (pair for own in each for pair in own.items()):
        if written.setdefault(name, feature) != feature:
            raise ModelError(f"The causes' associations give two meanings to the term {name!r}. Rename one of them.")
    if keep is not None:
        if missing := [name for name in keep if name not in written]:
            raise ModelError(
                f"The association {name_of(association)!r} no longer has the terms {missing} with which the model was "
                "fitted. Install the version of the plugin that made the fit."
            )
        written = {name: feature for name, feature in written.items() if name in keep}
    for name, feature in written.items():
        _check_against_model(name, feature, encoding)
    affine, tape = compile_features([timing.expand_nonlinear_areas(feature, encoding) for feature in written.values()])
    knots = np.array(sorted({knot for feature in affine for knot in timing.knots(feature, encoding)}), dtype=np.float64)
    moves = len(knots) > 0 or any(timing.degree(feature, encoding) != 0 for feature in affine)
    by_cause = tuple(tuple(name for name in written if name in own) for own in each)
    return BoundFeatures(encoding, written, affine, tape, knots, moves, by_cause)


def _check_against_model(name: str, feature: Feature, encoding: Encoding) -> None:
    for part in walk(feature):
        if part.kind == "effect" and part.value not in encoding.effect_names:
            raise ModelError(
                f"The association's term {name!r} reads the random effect {part.value!r}, but this model has "
                f"{', '.join(encoding.effect_names) or 'none'}. Add it to the formula, or use another association."
            )
        if part.kind == "covariate" and part.value not in encoding.covariates:
            raise ModelError(
                f"The association's term {name!r} reads the column {part.value!r} for some random effects only. "
                "The columns that features() reads must not depend on process.effect_names."
            )
        if part.kind == "area" and timing.has_unknown_steps(part, encoding):
            raise ModelError(
                f"The association's term {name!r} takes an area across a step or corner at each subject's own time, "
                "such as I(time > onset). Record the change as a column that changes between visits or rows instead."
            )
