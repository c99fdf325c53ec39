"""Baselines whose jumps are parameters. These classes also say what is asked of any baseline.

`theta` is a baseline's coefficients, of which these have none, and `log_jump` its free jumps. Both are those of a
subject at the hazards' centre, unless a method says otherwise.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.cohort import FollowUp


class Masses(NamedTuple):
    logs: Floats  # of each jump
    slopes: Floats  # (coefficients of one baseline, jumps): their derivatives


@dataclass(frozen=True)
class Jumps:
    """Where the baselines jump, sorted by cause, stratum and time. Here that is at the distinct event times."""

    cause: Ints  # from 0
    stratum: Ints
    time: Floats
    events: Floats  # their number, or their summed weights

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def none(cls) -> "Jumps":
        return Jumps(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    @property
    def middle(self) -> Floats:
        """Where a hazard that varies in time is taken, for each jump."""
        return self.time

    @property
    def free(self) -> "Jumps":
        """Those that are parameters."""
        return self

    def masses(self, theta: Floats, log_jump: Floats) -> Masses:
        return Masses(log_jump, np.zeros((0, len(self))))

    def event_slopes(self, theta: Floats) -> Floats:
        """Like `Masses.slopes`, of the log baseline that an event at the jump has in its likelihood."""
        return np.zeros((0, len(self)))

    @property
    def places(self) -> Ints:
        """Like `Masses.slopes`: where each of those coefficients lies in theta."""
        return np.zeros((0, len(self)), np.int64)

    def score(self, theta: Floats, masses: Masses, events: Floats, expected: Floats) -> tuple[float, Floats, Floats]:
        """The sum over `events` of the log baseline; and the log likelihood's gradient in theta and the free jumps."""
        return float(np.einsum("i,i", events, masses.logs)), theta, events - expected

    def first_estimates(self, events: Floats, at_risk: Floats, rising: bool) -> tuple[Floats, Floats]:
        """theta and the free log jumps, given each risk set's sum of exp(eta)."""
        return np.zeros(0), np.log(events / at_risk)

    def products(self, theta: Floats, at_risk: Floats) -> list[Floats]:
        """For each baseline with coefficients, the mean over its expected events of slopes slopes'."""
        return []

    def at_events(self, theta: Floats, log_jump: Floats) -> tuple["Jumps", Floats]:
        """The event times alone, each with the log of the baseline's increase since the one before."""
        return self, log_jump


class Coefficient(NamedTuple):
    cause: int
    stratum: int
    name: str


@dataclass(frozen=True)
class Baselines:
    """Cox's, with Breslow's ties."""

    shared: tuple[tuple[int, ...], ...] = ()  # `Encoding.shared_strata`, if the causes' strata differ

    facts: ClassVar[tuple[tuple[str, str], ...]] = ()  # for a summary
    methods: ClassVar[str] = "left unspecified, and tied event times were handled by Breslow's method"  # for a report
    stepped: ClassVar[bool] = True  # whether the hazard lies at the event times alone
    events_in_intervals: ClassVar[bool] = False  # whether an event lies anywhere since the event time before its own
    extrapolates: ClassVar[tuple[bool, bool]] = False, False  # before and after the follow-up, where else it is zero

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return ()

    def stratum_of(self, cause: int | Ints, stratum: Ints) -> Ints:
        """The stratum whose baseline serves."""
        return np.array(self.shared)[cause, stratum] if self.shared else stratum

    def raised(self, by_cause: Floats) -> Floats:
        """What is added to theta when these are added to the causes' log hazards."""
        return np.zeros((0, *by_cause.shape[1:]))

    def flat(self) -> Floats:
        """The theta of a hazard of 1 at all times."""
        return np.zeros(0)

    def step_ends(self, follow_up: FollowUp) -> tuple[Ints, Floats]:
        """The strata and times, beside those of events, at which a cohort needs a jump to end."""
        return follow_up.stratum[:0], follow_up.stop[:0]

    def for_fit(self, events: Jumps, stratum: Ints, time: Floats, knots: Floats | None) -> Jumps:
        """`stratum` and `time` are the `step_ends`, and `knots` those of hazards that vary in time."""
        return events

    def for_prediction(self, fitted: Jumps, strata: int, last_exit: float, times: Floats) -> Jumps:
        """With jumps of its own for each stratum, which can be summed from and to these times."""
        return fitted

    def hazard_at_events(self, theta: Floats, jumps: Jumps, log_jump: Floats) -> Floats:
        """What a table shows as the log hazard. Here theta and the jumps are at covariates of zero."""
        return log_jump

    def before(self, entry: float, time: float, hazard: float, cumulative: float) -> float:
        """The part of the cumulative hazard that lies before the first entry, given both hazards at a later time."""
        return 0.0

    def at_a_limit(self, theta: Floats) -> str | None:
        """Why a fit that has stopped at these coefficients can go no further, if they are the cause."""
        return None

    def check(self, causes: int, strata: int) -> None:
        """Raise a ValueError if what a file said of the baselines does not fit the model."""


@dataclass(frozen=True)
class Grouped(Baselines):
    """The model of Prentice and Gloeckler: a jump is the hazard of the interval that ends at its time."""

    facts = (("Exit times", "grouped: each stands for the interval that ends there"),)
    methods = "left unspecified, and each exit was taken to lie in the interval that ended at its time"
    events_in_intervals = True
