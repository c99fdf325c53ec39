"""What a check found, as it is kept with a fit: words and counts, but no ids and no readings."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from jmh_polars.inference.checks.trends import Trends

# In the order of the table. One that can pass for a later one comes before it, and rivals change places by their merit.
OF_READINGS = (
    *("limit", "outliers", "duplicates", "bursts", "same_time", "random_slope", "serial", "scale", "skewed_level"),
    *("heavy_tails", "sites", "terminal_change"),
)
NAMES = (*OF_READINGS, "curved_level", "ties", "early_risk_sets", "proportional_hazards")
# How a finding ends if its check could not decide. Saved fits hold these words too.
_UNDECIDED = ("to tell.", "for a trend.", "for a trend in time.", "mend it first.", "no hazard.", "no term.")


class Finding(NamedTuple):
    flagged: bool | None  # None if the check was not run
    measured: str
    remedy: str | None = None  # of a flag, unless none is known to be sound
    trends: Trends | None = None  # of proportional_hazards alone

    @property
    def passed(self) -> bool:
        """Whether it looked and found nothing, as against having had too little to look at."""
        return self.flagged is False and not self.measured.endswith(_UNDECIDED)


Findings = dict[str, Finding]  # in the order of the table
ANSWERED = Finding(False, "The model allows for this.")
TOO_FEW = Finding(False, "Subjects have too few readings to tell.")
NO_HAZARD = Finding(False, "The model has no hazard.")
_NOT_RUN = Finding(None, "Not run.")


def quoted(value: object) -> str:
    """A name, or a list of them, as a remedy's code has it."""
    return json.dumps(value, ensure_ascii=False)


def table(findings: Findings) -> pl.DataFrame:
    schema = {"check": pl.String, "flagged": pl.Boolean, "measured": pl.String, "remedy": pl.String}
    rows = [(name, *findings.get(name, _NOT_RUN)[:3]) for name in dict.fromkeys([*findings, *NAMES])]
    return pl.DataFrame(rows, schema, orient="row")


def flags(findings: Findings) -> list[str]:
    """The names of those flagged, the likeliest cause first."""
    return [name for name, found in findings.items() if found.flagged]


def in_words(findings: Findings) -> list[str]:
    """A paragraph for each flag."""
    found = [(name, *findings[name][1:3]) for name in flags(findings)]
    return [f"Check {name}: {measured}" + f" Remedy: {remedy}" * bool(remedy) for name, measured, remedy in found]


def warning(findings: Findings) -> str | None:
    if not (names := flags(findings)):
        return None
    opening = f"The estimates may be biased: the checks flag {', '.join(names)}. See fit.checks()."
    return "\n".join([opening, *in_words(findings)])


def from_json(data: dict[str, Sequence[Any]]) -> Findings:
    findings = {}
    for name, parts in data.items():
        flagged, measured, remedy, trends = (*parts, None) if len(parts) == 3 else parts
        if not (isinstance(flagged, bool | None) and isinstance(measured, str) and isinstance(remedy, str | None)):
            raise TypeError("a check is not a flag with its words")
        findings[name] = Finding(flagged, measured, remedy, None if trends is None else Trends.from_json(*trends))
    if "limit" in findings:
        return findings
    return {name: findings[name] for name in NAMES if name in findings}  # earlier releases kept another order
