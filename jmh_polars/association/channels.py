"""Association features in the form that the kernels take.

A channel is affine in the parameters and random effects at each subject and time. A linear feature is
a channel; a nonlinear one is a short tape of operations on channels.
"""

from dataclasses import dataclass
from typing import Protocol

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.kernels.operations import Tape

Column = float | Floats  # the same at every point asked for, or one value a point


@dataclass(frozen=True)
class Channel:
    """offset + sum_j mean[j] beta_j + sum_j variance[j] tau_j + sum_j effects[j] theta_j; absent keys are zero."""

    offset: Column
    mean: dict[int, Column]
    variance: dict[int, Column]
    effects: dict[int, Column]  # theta = (b, omega)


class Features(Protocol):
    """An association bound to one model's terms."""

    @property
    def names(self) -> tuple[str, ...]:
        """One name a feature: the association's terms."""

    @property
    def tape(self) -> Tape | None:
        """How the features follow from the channels, or None where they are the channels."""

    @property
    def random_effects(self) -> bool:
        """Whether the features are exactly theta, in order."""

    @property
    def varies_in_time(self) -> bool:
        """Whether any channel moves with time between the subject's own changes."""

    @property
    def knots(self) -> Floats:
        """The sorted times, common to all subjects, at which a channel may not be smooth."""

    @property
    def steady(self) -> tuple[bool, ...]:
        """For each channel, whether a design's column that is constant for a subject enters it times a constant."""

    def changes(self, cohort: Cohort) -> tuple[Ints, Floats]:
        """(subject, time) pairs, in any order, at which a subject's channels may jump or kink."""

    def channels(
        self, cohort: Cohort, subject: Ints, time: Floats, as_of: Floats, constants: bool = True
    ) -> list[Channel]:
        """The channels at each (subject, time), on the smooth branch that holds just before `as_of`.

        Covariates keep the values last recorded strictly before `as_of`, so `time` may lie a little
        outside that branch, as interpolation needs. The same keys come back on every call. Without
        `constants`, what a subject's constant covariates multiply is left at zero.
        """
