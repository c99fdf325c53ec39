"""What a check found, as it is kept with a fit: words and counts, but no ids and no readings."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from jmh_polars.inference.checks.trends import Trends

# In the order of the table. One that can pass for a later one comes before it.
OF_READINGS = ("outliers", "duplicates", "same_time", "serial", "heavy_tails", "terminal_change")
NAMES = (*OF_READINGS, "ties", "early_risk_sets", "proportional_hazards")
# How a finding ends if its check could not decide. Saved fits hold these words too.
_UNDECIDED = ("to tell.", "for a trend.", "for a trend in time.", "mend it first.", "no hazard.", "no term.")


class Finding(NamedTuple):
    flagged: bool | None  # None if the check was not run
    measured: str
    remedy: str | None = None
    trends: Trends | None = None  # of proportional_hazards alone

    @property
    def passed(self) -> bool:
        """Whether it looked and found nothing, as against having had too little to look at."""
        return self.flagged is False and not self.measured.endswith(_UNDECIDED)


Findings = dict[str, Finding]
_NOT_RUN = Finding(None, "Not run.")


def quoted(value: object) -> str:
    """A name, or a list of them, as a remedy's code has it."""
    return json.dumps(value, ensure_ascii=False)


def table(findings: Findings) -> pl.DataFrame:
    schema = {"check": pl.String, "flagged": pl.Boolean, "measured": pl.String, "remedy": pl.String}
    return pl.DataFrame([(name, *findings.get(name, _NOT_RUN)[:3]) for name in NAMES], schema, orient="row")


def flags(findings: Findings) -> list[str]:
    """The names of those flagged, the likeliest cause first."""
    return [name for name in NAMES if findings.get(name, _NOT_RUN).flagged]


def in_words(findings: Findings) -> list[str]:
    """A paragraph for each flag."""
    return [f"Check {name}: {findings[name].measured} Remedy: {findings[name].remedy}" for name in flags(findings)]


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
    return findings
