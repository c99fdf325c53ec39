"""The associations of Li et al. (arXiv:2301.06584), and the wrapper that landmarking puts round any of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from jmh_polars.association.language import Feature, Process
from jmh_polars.association.structure import Association, register_association, resolve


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
        return {"mean": process.mean, "log_variance": process.log_variance}


@register_association("latent")
@dataclass(frozen=True)
class Latent(Association):
    """The random parts of the present mean and log variance."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {"latent_mean": process.latent_mean, "latent_log_variance": process.latent_log_variance}


@register_association("slope")
@dataclass(frozen=True)
class Slope(Association):
    """The present mean and log variance, and their slopes."""

    def features(self, process: Process) -> dict[str, Feature]:
        return {
            "mean": process.mean,
            "mean_slope": process.mean.slope(),
            "log_variance": process.log_variance,
            "log_variance_slope": process.log_variance.slope(),
        }


@register_association("frozen")
@dataclass(frozen=True)
class Frozen(Association):
    """Another association's features, held at their values at one time.

    `at` is that time, or the name of a column that gives each subject's own.
    """

    association: str | Association | Sequence[str | Association] = "value"
    at: float | str = 0.0

    def features(self, process: Process) -> dict[str, Feature]:
        when = process.covariate(self.at) if isinstance(self.at, str) else self.at
        return {term: feature.at(when) for term, feature in resolve(self.association).features(process).items()}
