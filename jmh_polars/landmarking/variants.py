"""Landmarking variants: the base class, their registry, and the two that are built in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.registry import Registry


class LandmarkVariant(ABC):
    """What is fitted at the landmarks. Subclass it as a frozen dataclass whose fields are its options."""

    def groups(self, landmarks: Sequence[float]) -> Sequence[Sequence[float]]:
        """Which landmarks share a fit. Each must be in exactly one group, and by default stands alone."""
        return [[landmark] for landmark in landmarks]

    @abstractmethod
    def build(self, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
        """What to fit for one group of landmarks, made from `study.at(landmark)` for each."""

    def for_prediction(self, subjects: pl.LazyFrame, landmark: float) -> pl.LazyFrame:
        """New subjects (or their one long table) with any columns that `build` added to the model."""
        return subjects


VARIANTS: Registry[LandmarkVariant] = Registry("landmarking", "jmh_polars.landmarking", LandmarkVariant)
register_landmarking = VARIANTS.register


@register_landmarking("residual")
@dataclass(frozen=True)
class Residual(LandmarkVariant):
    """A fit at each landmark to all the follow-up after it."""

    def build(self, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
        return study.at(landmarks[0])


@register_landmarking("window")
@dataclass(frozen=True)
class Window(LandmarkVariant):
    """A fit at each landmark, with follow-up censored a fixed time after it."""

    window: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.window, Real) and 0 < self.window < math.inf):
            raise ModelError(
                f'variant="window" needs window=, the positive length of follow-up after each landmark, not {self.window!r}.'
            )

    def build(self, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
        return study.at(landmarks[0]).censored_at(landmarks[0] + self.window)
