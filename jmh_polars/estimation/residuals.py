"""The limits within which these visits can tell a correlation, where its search starts, and what its end means."""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.questions.spacing import read_apart, size_of, spacing
from jmh_polars.likelihood.residuals import Angles
from jmh_polars.likelihood.shard import Backend

_SHORT_GAPS = 0.05  # a quantile. A range of a third of it leaves hardly any pair of visits correlated
_START = {"serial": 0.3, "same_time": 0.2, "df": 8.0}
_OFF_THE_LIMITS = 0.05  # radians: at a limit the score is zero, and no step would leave it


@dataclass(frozen=True)
class ResidualPlan:
    angles: Angles
    start: Floats  # on the user's scale

    @classmethod
    def of(cls, backend: Backend, layout: Layout) -> "ResidualPlan":
        terms = layout.residual_terms
        if layout.joined and len(apart := pl.concat(backend.run(read_apart))):
            raise offence(
                "Two biomarkers were read at one time but lie in different rows, so their errors cannot be paired",
                "time",
                apart,
                "Put them in one row, as jmh.pivot_visits() does, or give correlated_markers=False.",
            )
        if not layout.correlated:
            return cls(Angles(terms), np.array([_START.get(term, 0.0) for term in terms]))
        each = [backend.run(spacing, m) for m in range(layout.biomarkers)]
        for parts in each:
            _refuse_duplicates(
                pl.concat([part.duplicates for part in parts]), np.sum([part.differences for part in parts], axis=0)
            )
        gaps, differences, spans, _ = zip(*itertools.chain(*each), strict=True)
        counts = np.cumsum(sum(gaps))
        short, usual = (size_of(int(np.searchsorted(counts, share * counts[-1]))) for share in (_SHORT_GAPS, 0.5))
        ranges = (short / 3, max(spans)) if counts[-1] else (0.5, 2.0)
        angles = Angles(terms, ranges, float(counts[-1] > 0), float(np.sum(differences, axis=0).any()))
        start = _START | {"range": min(usual, ranges[1] / 2)}
        return cls(angles, np.array([start.get(term, 0.0) for term in terms]))

    def inside(self, values: Floats) -> Floats:
        """An earlier fit's values, moved off any limit; our own start if that fit had other terms."""
        if len(values) != len(self.start):
            return self.start
        least = [-np.pi / 2 if term.startswith("cor(") else 0.0 for term in self.angles.terms]
        return self.angles.values(
            np.clip(self.angles.of(values), np.add(least, _OFF_THE_LIMITS), np.pi / 2 - _OFF_THE_LIMITS)
        )


def _refuse_duplicates(ids: pl.Series, differences: Ints) -> None:
    """Rounded readings agree by chance too, but about half as often as they differ by the least that they can."""
    if len(ids) > 2 * differences[np.argmax(differences > 0)]:
        raise offence(
            "Visits are exact duplicates, with the time and the value of another visit of that subject",
            "visit",
            ids,
            "With correlation= they drive a single reading's variance to zero, and the likelihood to infinity. "
            "Remove them with jmh.clean_visits().",
        )


def limit_cautions(angles: Angles, values: Floats) -> list[str]:
    """What the user should know of where these parameters ended. Normal tails and no correlation need no word."""
    found, cautions = dict(zip(angles.terms, values, strict=True)), []
    if "same_time" in found and not angles.most_same_time:
        cautions.append("No two readings of a subject share a time, so same_time is held at zero. Leave it out.")
    if "serial" in found and not angles.most_serial:
        cautions.append("No subject has visits at two times, so serial is held at zero. Leave it out.")
    if found.get("serial", 0) > 0.05 and found["range"] > 0.98 * angles.ranges[1]:
        cautions.append(
            "The serial correlation's range reached the span of the visits, where it stands in for a random effect. "
            "Add a random intercept or slope to the mean, and read the range as 'very long'."
        )
    if found.get("df", np.inf) < 1.02:
        cautions.append("The degrees of freedom fell to their limit of 1. Look for gross errors with fit.outliers().")
    return cautions
