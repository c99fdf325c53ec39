"""Checks for rows that should not be there. Every reading of the cohort is looked at."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.notes import counted
from jmh_polars.inference.checks.finding import Finding
from jmh_polars.inference.checks.gross import Judged, gross_errors
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion, clean_visits, without
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.sample import repeated
from jmh_polars.likelihood.shard import Shard

_FEW_COPIES, _MANY_COPIES = 0.01, 0.03  # shares of the visits. A tenth moved an association by 30%
_MANY_ERRORS = 5e-4  # a share of the visits
_BINS_AN_OCTAVE = 256
_AS_MEASURED: dict[str, Callable[[Floats], Floats]] = {
    **{"log": np.exp, "log2": np.exp2, "log1p": np.expm1, "sqrt": np.square},
    "log10": lambda values: 10**values,
}


def outliers(inquiry: Inquiry) -> Finding:
    readings, sample = inquiry.readings, inquiry.sample
    stands_for, typical = sample.stands_for[readings.owner], sample.typical[readings.owner]
    wrong, judged = np.zeros(len(typical), dtype=bool), Judged.of(readings)
    options = ", valid=(low, high)" + ", keep_duplicates=True" * bool(repeated(readings.cohort).any())
    cleaning = clean_visits(inquiry.fitted.encoding.spec, options)
    code = f"fit.outliers(visits, subjects)  # lists them. Correct them, or choose limits for {cleaning}"
    for _ in range(2):  # the worst errors inflate the variances, and so hide the lesser ones
        known = wrong.sum()
        wrong[found := gross_errors(judged, stands_for, typical)] = True
        if not wrong.any():
            return Finding(False, "No reading lies further from its subject's others than the tails of the rest allow.")
        if wrong.sum() <= 1.1 * known:
            break
        furthest, count = float(f"{np.abs(judged.distance[found]).max():.2g}"), round(stands_for[wrong].sum())
        trial = inquiry.trial(Remedy("Without them", cohort=lambda cohort: without(cohort, wrong), code=code))
        if trial.stage is None or not trial.stage.at_maximum:
            break
        judged = Judged.of(Readings(readings.cohort, trial.stage.fitted.solution))
    about = "" if sample.whole else "About "
    measured = (
        f"{about}{counted(count, 'reading')} of {inquiry.fitted.notes.visits:,} "
        f"{'looks like a gross error' if count == 1 else 'look like gross errors'}, up to {furthest:,.0f} "
        "SDs from what the subject's other readings predict."
    )
    many = count >= max(_MANY_ERRORS * stands_for.sum(), 10) and "df" not in inquiry.terms
    return inquiry.verdict(Suspicion(measured, [], certain=many, mistake=True), trial)


def duplicates(inquiry: Inquiry) -> Finding | Suspicion:
    """Rounded readings agree by chance too, but seldom twice as often as they differ by their commonest step."""
    transform = getattr(inquiry.spec.outcomes[0], "function", "")
    steps: Counter[float] = sum(inquiry.backend.run(_steps, transform), Counter())
    copies, visits = steps.pop(-np.inf, 0), inquiry.fitted.notes.visits
    if not copies:
        return Finding(False, "No visit has the time and the value of another.")
    excess = (copies - 2 * max(steps.values(), default=0)) / visits
    measured = (
        f"The time and the value of another visit are repeated in {counted(copies, 'visit')} ({copies / visits:.1%})."
    )
    if excess < _FEW_COPIES:
        return Finding(False, measured + " Rounding can explain that." * (excess <= 0))
    code = f"visits = {clean_visits(inquiry.fitted.encoding.spec)}"
    remedy = Remedy("Without them", cohort=lambda cohort: without(cohort, repeated(cohort)), code=code)
    return Suspicion(measured, [remedy], certain=excess > _MANY_COPIES, mistake=True)


def _steps(shard: Shard, transform: str) -> Counter[float]:
    """How often the sorted readings of one time differ by each amount, by its binned logarithm."""
    cohort = shard.packer.cohort
    joins = np.zeros(len(cohort.time) + 1, dtype=bool)  # whether a visit has the subject and the time of the one before
    joins[1:-1] = cohort.time[1:] == cohort.time[:-1]
    joins[cohort.offsets] = False
    rows = np.flatnonzero(joins[:-1] | joins[1:])
    values = cohort.y[rows][np.lexsort((cohort.y[rows], np.cumsum(~joins[rows])))]
    values = _AS_MEASURED[transform](values) if transform in _AS_MEASURED else values  # as they were rounded
    with np.errstate(divide="ignore"):
        bins = np.rint(_BINS_AN_OCTAVE * np.log2(np.diff(values)[joins[rows][1:]]))
    return Counter(dict(zip(*(part.tolist() for part in np.unique(bins, return_counts=True)), strict=True)))
