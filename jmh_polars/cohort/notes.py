"""What was read and what was left out, as counts. No id is kept, so notes may leave with a saved fit."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

# The rules whose offenders `drop=` leaves out instead of refusing them, and how the notes describe those.
DROP_RULES = {
    "visits_after_exit": "visits after exit",
    "unknown_ids": "visits whose id is not in subjects",
    "repeated_subjects": "exact repeats of a row of subjects",
    "invalid_times": "rows of follow-up with a negative time or no time at risk",
    "zero_weights": "subjects of weight zero",
    "infinite_values": "infinite values, taken as missing",
}

Stretch = tuple[int, float, float]  # a stratum, a start and a stop


@dataclass(frozen=True)
class Notes:
    subjects: int = 0  # in the cohort
    visits: int = 0
    subjects_without_visits: int = 0
    events: dict[str, int] = field(default_factory=dict)  # by cause
    merged_times: int = 0  # distinct times that differed from another only by rounding
    incomplete_subjects: int = 0  # left out for a missing value
    incomplete_visits: int = 0
    missing_in_subjects: dict[str, int] = field(default_factory=dict)  # by column; a row may count under several
    missing_in_visits: dict[str, int] = field(default_factory=dict)
    orphaned_visits: int = 0  # left out with their subject
    dropped: dict[str, int] = field(default_factory=dict)  # by rule
    last_exit: float | None = None  # the end of the longest follow-up
    first_entry: float | None = None  # the start of the earliest, where there are entry times
    followed: tuple[Stretch, ...] = ()  # when somebody was at risk; fits saved by the first release lack this
    excluded_visits: int = 0  # by exclude_last
    earlier_events: int = 0  # those after which the subject's follow-up went on

    @property
    def ending_events(self) -> int:
        """How many subjects' follow-up ended with an event."""
        return sum(self.events.values()) - self.earlier_events

    def followed_from(self, time: float) -> "Notes":
        """For a cohort that was chosen for being free of events at that time, and so tells nothing of any before."""
        return replace(self, followed=tuple((s, max(a, time), b) for s, a, b in self.followed if b > time))

    def missing(self) -> list[str]:
        """Sentences on the rows lost to missing values."""
        losses = [
            (self.incomplete_subjects, "subject", self.missing_in_subjects),
            (self.incomplete_visits, "visit", self.missing_in_visits),
        ]
        return [
            f"Left out {counted(count, unit)} with missing values ({', '.join(f'{k}: {n:,}' for k, n in by.items())})."
            for count, unit, by in losses
            if count
        ]

    def lines(self) -> list[str]:
        """Sentences on all that was left out; none if nothing was."""
        lines = self.missing() + [f"Dropped as asked, {DROP_RULES[rule]}: {n:,}." for rule, n in self.dropped.items()]
        if self.excluded_visits:
            lines.append(f"Left out as asked, shortly before exit: {counted(self.excluded_visits, 'visit')}.")
        if self.orphaned_visits:
            lines.append(f"The subjects left out had {counted(self.orphaned_visits, 'visit')}.")
        return lines

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Notes":
        followed = tuple((int(stratum), float(start), float(stop)) for stratum, start, stop in data.get("followed", ()))
        return replace(cls(**data), followed=followed)


def counted(count: int, unit: str) -> str:
    return f"{count:,} {unit}{'' if count == 1 else 's'}"


def add_counts(parts: Iterable[Mapping[str, int]], order: Iterable[str]) -> dict[str, int]:
    """The sums by name, in an order that does not depend on the parts."""
    parts = list(parts)
    return {name: sum(part.get(name, 0) for part in parts) for name in order if any(name in part for part in parts)}
