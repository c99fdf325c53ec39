"""The check for readings that are not continuous. It needs no fit, so it is made, and told, before any long work."""

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataWarning, warn
from jmh_polars.inference.checks.finding import Finding

_LOOKED_AT = 5_000  # readings of a part, among which any common value is all but sure to be
_FEW = 7  # distinct values
_PILE, _FEWEST = 0.03, 10  # a share of the readings, and their number
_BEYOND = 0.05  # as many as in the pile, for typing errors and the limits of other laboratories
_SIDES = np.less, np.equal, np.greater


def limits(encoding: Encoding, cohorts: Parts[Cohort]) -> list[Finding]:
    """Of each biomarker. A flag is warned of at once."""
    found = [_limit(response, cohorts, m) for m, response in enumerate(encoding.spec.responses)]
    for one in found:
        if one.flagged:
            warn(f"{one.measured} The fit may take long, and may not converge.", DataWarning)
    return found


def _limit(response: str, cohorts: Parts[Cohort], m: int) -> Finding:
    distinct, common = (np.unique(np.concatenate(part)) for part in zip(*cohorts.ask(_values, m), strict=True))
    values = distinct if len(distinct) <= _FEW else np.unique(np.append(common[:2], common[-2:]))
    below, equal, above = np.sum(cohorts.ask(_counts, m, values), axis=0).reshape(3, -1)
    if len(distinct) <= _FEW and equal.sum() >= max(_FEWEST * len(values), 0.99 * (below + equal + above)[0]):
        shown = ", ".join(f"{value:g}" for value in values)
        return Finding(
            True,
            f"{response} takes only {len(values)} distinct values ({shown}), but the model is for a continuous "
            "biomarker. The variance of a discrete one follows from its level, so its variability is not a trait of "
            "its own. Use the measurement behind it, if there is one.",
        )
    piled = (equal >= np.maximum(_PILE * (below + equal + above), _FEWEST)) & (
        np.minimum(below, above) <= _BEYOND * equal
    )
    if not piled.any():
        return Finding(False, "The readings take many values, and do not pile up at either end.")
    j = np.argmax(equal * piled)
    return Finding(
        True,
        f"{equal[j] / (below + equal + above)[j]:.0%} of the readings of {response} are {values[j]:g}, at the "
        f"{'bottom' if below[j] < above[j] else 'top'} of its range, as at a limit of detection. Subjects near it look "
        "steadier than they are, and no model here allows for that. Use the values beyond the limit if they were "
        "kept, or study subjects whose earlier readings lay well clear of it.",
    )


def _values(cohort: Cohort, m: int) -> tuple[Floats, Floats]:
    """Some of the distinct values, and the common ones."""
    readings = cohort.readings[m] if len(cohort.readings) == 1 else cohort.of_biomarker(m).y
    some = readings if len(readings) <= _LOOKED_AT else np.random.default_rng(0).choice(readings, _LOOKED_AT)
    values, counts = np.unique(some, return_counts=True)
    return values[: _FEW + 1], values[counts >= max(_PILE / 2 * len(some), 2)]


def _counts(cohort: Cohort, m: int, values: Floats) -> list[int]:
    readings = cohort.readings[m]
    return [int(np.count_nonzero(side(readings, value))) for side in _SIDES for value in values]
