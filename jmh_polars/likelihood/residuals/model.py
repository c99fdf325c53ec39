"""The residuals' parameters as one block, and the part that the kernels get for them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.errors import ModelError
from jmh_polars.kernels.residuals.correlated import Correlated
from jmh_polars.kernels.residuals.innovations import BY_PAIRS, BY_RATE, Whitening
from jmh_polars.kernels.residuals.interface import Independent
from jmh_polars.kernels.residuals.paired import Paired
from jmh_polars.kernels.residuals.student import Student
from jmh_polars.likelihood.ranges import Range
from jmh_polars.likelihood.residuals.components import (
    AcrossBiomarkers,
    Ask,
    Component,
    CorrelationInTime,
    HeavyTails,
    Term,
    t_constants,
    unit_lower,
)
from jmh_polars.likelihood.residuals.distribution import Distribution

_CORRELATIONS, _FAMILIES = ("serial", "same_time"), ("normal", "t")
_OFF_THE_LIMITS = 0.05  # radians: at a limit the score is zero, and no step would leave it


@dataclass(frozen=True)
class Residuals:
    """The iteration moves each parameter by an *angle*; see `components`."""

    components: tuple[Component, ...] = ()

    @classmethod
    def of(
        cls,
        responses: Sequence[str] = (),
        correlation: Any = None,
        family: Any = "normal",
        correlated_markers: Any = True,
    ) -> "Residuals":
        """From `JointModel`'s arguments of these names."""
        parts = [] if correlation is None else [correlation] if isinstance(correlation, str) else correlation
        if not isinstance(parts, list | tuple | set | frozenset) or not all(part in _CORRELATIONS for part in parts):
            raise ModelError(
                f"There is no correlation={correlation!r}. Give 'serial', 'same_time', a list of both, or None."
            )
        if family not in _FAMILIES:
            raise ModelError(f"There is no family={family!r}. Choose 'normal' or 't'.")
        if not isinstance(correlated_markers, bool | np.bool_):
            raise ModelError(f"correlated_markers is True or False, not {correlated_markers!r}.")
        components = (
            CorrelationInTime("serial" in parts, "same_time" in parts),
            *([HeavyTails()] if family == "t" else []),
            AcrossBiomarkers(tuple(responses) if correlated_markers else ()),
        )
        return cls(tuple(component for component in components if component.terms))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for component in self.components for term in component.terms)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @property
    def bounded(self) -> Bools:
        """Which have a limit at which their score vanishes."""
        return np.array([term.range != Range.CORRELATION for term in self.terms], bool)

    @property
    def needs_times(self) -> bool:
        return any(component.needs_times for component in self.components)

    @property
    def normal(self) -> bool:
        """Whether the visits' density is a normal one in the mean's effects."""
        return all(component.normal for component in self.components)

    def of_one_biomarker(self) -> "Residuals":
        """Its terms are the first of these."""
        return Residuals(tuple(one for one in self.components if not isinstance(one, AcrossBiomarkers)))

    def surveyed(self, ask: Ask, biomarkers: int) -> "Residuals":
        """With the limits and the start that a cohort's visits give. Visits that the model cannot take are refused."""
        return Residuals(tuple(component.surveyed(ask, biomarkers) for component in self.components))

    def unsurveyed(self) -> "Residuals":
        """Without those limits, as a fit keeps it."""
        return Residuals(tuple(component.unsurveyed() for component in self.components))

    def _each(self, numbers: Floats) -> Iterator[tuple[Component, Floats]]:
        ends = itertools.accumulate(len(component.terms) for component in self.components)
        return ((one, numbers[end - len(one.terms) : end]) for one, end in zip(self.components, ends, strict=True))

    def values(self, angles: Floats) -> Floats:
        return np.concatenate([angles[:0], *(one.values(own) for one, own in self._each(angles))])

    def angles(self, values: Floats) -> Floats:
        """Of these values, each brought within its limits."""
        return np.concatenate([values[:0], *(one.angles(own) for one, own in self._each(values))])

    def jacobian(self, angles: Floats) -> Floats:
        """Of `values`. A complex step has no rounding error."""
        steps = 1e-30j * np.eye(len(angles))
        return np.reshape([1e30 * self.values(angles + step).imag for step in steps], steps.shape).T

    def start(self, earlier: Floats) -> Floats:
        """An earlier fit's values, moved off any limit; our own if that fit had other terms."""
        if len(earlier) != len(self.terms):
            return np.array([value for component in self.components for value in component.start])
        least = np.where(self.bounded, 0, -np.pi / 2) + _OFF_THE_LIMITS
        return self.values(np.clip(self.angles(earlier), least, np.pi / 2 - _OFF_THE_LIMITS))

    def without_errors(self, angles: Floats, errors: Floats) -> Bools:
        """Which have no standard error, given the angles'."""
        each = zip(self._each(angles), self._each(errors), strict=True)
        return np.array([flag for (one, own), (_, error) in each for flag in one.without_errors(own, error)], bool)

    def cautions(self, values: Floats) -> list[str]:
        """What the user should know of where the parameters ended."""
        return [caution for one, own in self._each(values) for caution in one.cautions(own)]

    def at(self, values: Floats) -> Distribution:
        return Distribution(
            **{name: value for one, own in self._each(values) for name, value in one.fields(own).items()}
        )

    def for_kernels(
        self, angles: Floats, first: int, biomarkers: int, slopes: bool, most: int, contrasts: bool
    ) -> tuple[Any, bool]:
        """A part of `kernels.residuals`, and whether it sums the visits anew at each outer node.

        `first` is the block's place in the vector. `slopes` says whether omega's effect differs between a subject's
        visits, and `most` is the most visits that a subject has. With `contrasts`, those stand for a visit's readings.
        """
        if not self.components and biomarkers == 1:
            return Independent(), slopes
        at, chain = self.at(self.values(angles)), np.zeros((len(angles), BY_PAIRS + biomarkers**2))
        chain[:, [term.place for term in self.terms]] = self.jacobian(angles).T
        chain[:, BY_RATE] /= -at.range * at.range
        whitening = Whitening(
            at.for_filter._replace(used=at.in_time or contrasts),
            bool(at.across),
            unit_lower(np.array(at.across)),
            chain,
            first,
        )
        if at.df < math.inf:
            return Student(whitening, at.df, t_constants(at.df, max(most, biomarkers))), slopes or biomarkers > 1
        return (Paired if biomarkers > 1 and not slopes else Correlated)(whitening), slopes
