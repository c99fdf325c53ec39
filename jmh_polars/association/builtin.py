"""The associations of Li et al. (arXiv:2301.06584), and three wrappers for any association."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from jmh_polars.association.language import Feature, Process
from jmh_polars.association.structure import Association, Given, name_of, register_association, resolve
from jmh_polars.errors import ModelError


@register_association("shared")
@dataclass(frozen=True)
class Shared(Association):
    """The random effects themselves."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {name: process.effect(name) for name in process.effect_names}


@register_association("none")
@dataclass(frozen=True)
class Unlinked(Association):
    """No link: a location-scale model beside a Cox model for each cause."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {}


@register_association("value")
@dataclass(frozen=True)
class Value(Association):
    """The present mean and log variance."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {"mean": process.mean} | _log_variances(process)


@register_association("latent")
@dataclass(frozen=True)
class Latent(Association):
    """The random parts of the present mean and log variance."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {"latent_mean": process.latent_mean} | _log_variances(process, "latent_")


@register_association("slope")
@dataclass(frozen=True)
class Slope(Association):
    """The present mean and log variance, and their slopes."""

    def features(self, process: Process) -> dict[str, Feature]:
        values = Value().features(process).items()
        return dict(pair for term, value in values for pair in ((term, value), (f"{term}_slope", value.slope())))


def _log_variances(process: Process, kind: str = "") -> dict[str, Feature]:
    names = [f"{kind}log_variance", *[f"{kind}within_visit_log_variance"] * process._within_visit]
    return {name: getattr(process, name) for name in names}


@register_association("frozen")
@dataclass(frozen=True)
class Frozen(Association):
    """Another association's features, held at their values at one time.

    `at` is that time, or the name of a column that gives each subject's own.
    """

    association: Given = "value"
    at: float | str = 0.0

    def __post_init__(self) -> None:
        _settle(self)

    def features(self, process: Process) -> dict[str, Feature]:
        when = process.covariate(self.at) if isinstance(self.at, str) else self.at
        return {term: _held(feature, when) for term, feature in resolve(self.association).features(process).items()}


def _held(feature: Feature, when: float | Feature) -> Feature:
    """The curve of `OverTime` belongs to the coefficient, so it goes on moving."""
    if feature.kind == "multiply" and feature.operands[1].kind == "term":
        return _held(feature.operands[0], when) * feature.operands[1]
    return feature.at(when)


@register_association("over_time")
@dataclass(frozen=True)
class OverTime(Association):
    """Another association, with coefficients that change in time.

    `by` is a formula's terms in the model's time, such as "I(years > 5)" or "ns(years, df=3)". The association's
    terms, or those named in `terms`, gain an interaction with each of its columns.
    """

    association: Given = "shared"
    by: str = "time"
    terms: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        _settle(self)
        if self.terms is not None:
            object.__setattr__(self, "terms", (self.terms,) if isinstance(self.terms, str) else tuple(self.terms))

    def features(self, process: Process) -> dict[str, Feature]:
        features = dict(resolve(self.association).features(process))
        if not process.biomarkers:  # only what it reads is asked for
            return features | {self.by: Feature("curve", value=self.by)}
        if features and (unknown := [term for term in self.terms or () if term not in features]):
            raise ModelError(f"OverTime names the term {unknown[0]!r}, but the association has {', '.join(features)}.")
        return features | {
            f"{term}:{column}": feature * Feature("term", value=column)
            for term, feature in features.items()
            if self.terms is None or term in self.terms
            for column in dict(process._curves)[self.by]
        }


@register_association("curved")
@dataclass(frozen=True)
class Curved(Association):
    """Another association with the square of its level, so that the hazard may bend, as in a J-curve.

    `b[Intercept]` and `latent_mean` are squared as they are. `mean` is squared about `centre`, which by default is the
    average reading, rounded. The centre changes only the coefficient of `mean`, which is the slope there.
    """

    association: Given = "shared"
    centre: float | None = None

    def __post_init__(self) -> None:
        _settle(self)
        if isinstance(resolve(self.association), Curved):
            raise ModelError("The association is curved already. Leave one Curved out.")
        if self.centre is not None and not (isinstance(self.centre, Real) and math.isfinite(self.centre)):
            raise ModelError(f"Curved takes a value of the biomarker as centre=, not {self.centre!r}.")

    def features(self, process: Process) -> dict[str, Feature]:
        inner = resolve(self.association)
        features = dict(inner.features(process))
        if not process.biomarkers:  # only what it reads is asked for
            return features
        centre = process._centre if self.centre is None else self.centre
        centres = {process.effect("b[Intercept]"): 0.0, process.latent_mean: 0.0, process.mean: centre}
        squares = {
            f"{term}^2": (feature + -centres[level]) ** 2
            for term, feature in features.items()
            if (level := _at_any_time(feature)) in centres
        }
        if features and not squares:
            raise ModelError(
                f"Curved squares the level, but the association {name_of(inner)!r} has only {', '.join(features)}. "
                "Use 'shared' with (1 | id) in the mean, or 'value', 'latent' or 'slope'."
            )
        return features | squares


def centred_squares(features: Mapping[str, Feature]) -> dict[str, float]:
    """The terms that `Curved` made about a centre other than zero, with that centre."""
    squared = {term: f.operands[0] for term, f in features.items() if term.endswith("^2") and f.kind == "power"}
    shifts = {term: inner.operands[1] for term, inner in squared.items() if inner.kind == "add"}
    return {term: -shift.value for term, shift in shifts.items() if shift.kind == "constant"}


def _at_any_time(feature: Feature) -> Feature:
    return _at_any_time(feature.operands[0]) if feature.kind in ("at", "lag") else feature


def _settle(wrapper: Frozen | OverTime | Curved) -> None:
    """A dict could be neither hashed nor saved."""
    if isinstance(wrapper.association, Mapping):
        object.__setattr__(wrapper, "association", resolve(wrapper.association))
