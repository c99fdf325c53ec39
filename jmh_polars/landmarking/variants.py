"""Landmarking variants: the base class, their registry, and the two that are built in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import polars as pl

from jmh_polars.errors import JMHError, ModelError, PluginError
from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.registry import Registry


class LandmarkVariant(ABC):
    """What is fitted at the landmarks. Subclass it as a frozen dataclass whose fields are its options."""

    window: float | None = None  # set this if `build` censors follow-up that long after each landmark

    def groups(self, landmarks: Sequence[float]) -> Sequence[Sequence[float]]:
        """Which landmarks share a fit. Each must be in exactly one group, and by default stands alone."""
        return [[landmark] for landmark in landmarks]

    @abstractmethod
    def build(self, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
        """What to fit for one group of landmarks, made from `study.at(landmark)` for each."""

    def for_prediction(self, subjects: pl.LazyFrame, landmark: float) -> pl.LazyFrame:
        """New subjects (or their one long table) with any columns that `build` added to the model."""
        return subjects


@contextmanager
def authors_code(variant: LandmarkVariant, method: str) -> Iterator[None]:
    """Blame the variant for any error that is not the library's own."""
    try:
        yield
    except JMHError:
        raise
    except Exception as error:
        broken = f"{type(variant).__name__}.{method}() is broken"
        raise PluginError(f"{broken}: it raised {type(error).__name__}: {error}") from error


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
                'variant="window" needs window=, the positive length of follow-up after each landmark, '
                f"not {self.window!r}."
            )

    def build(self, study: LandmarkData, landmarks: Sequence[float]) -> LandmarkData:
        assert self.window is not None
        return study.at(landmarks[0]).censored_at(landmarks[0] + self.window)
