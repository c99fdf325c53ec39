"""Warnings of risks over periods of which a fit knows nothing, where its hazard counts as zero or is extrapolated."""

import numpy as np

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.followed import time_followed
from jmh_polars.cohort.ids import some_ids
from jmh_polars.cohort.notes import Stretch, counted
from jmh_polars.errors import ModelWarning, warn
from jmh_polars.inference import Fitted
from jmh_polars.prediction.landmarks import just_after

# The first entry comes a little after time zero, and strata end a little apart. So a little may be unknown in silence:
_SLACK = 0.01  # at most this share of the whole follow-up,
_MOST_UNKNOWN = 0.25  # and of the period asked about
_LONG = 0.1  # of the whole follow-up; a shorter period may well fall between two events
_INSIDE = 0.02  # of the period asked about
_TOO_LOW = "and it counts as zero, so these risks are too low."
_EXTRAPOLATED = "but what baseline={!r} extrapolates, so these risks rest on that shape alone."


def follow_up_begins(fitted: Fitted) -> float:
    return min(start for _, start, _ in _stretches(fitted))


def _stretches(fitted: Fitted) -> tuple[Stretch, ...]:
    """A fit saved without them has only the span of the whole cohort."""
    notes, strata = fitted.notes, range(max(len(fitted.encoding.strata), 1))
    return notes.followed or tuple((s, notes.first_entry or 0.0, notes.last_exit or 0.0) for s in strata)


def warn_of_unknown(
    fitted: Fitted, cohort: Cohort, stratum: Ints, landmark: Floats, horizons: Floats, eventless: Bools
) -> None:
    """`eventless` are the subjects whose stratum has no event time between their landmark and their last horizon."""
    first, last = follow_up_begins(fitted), fitted.notes.last_exit or 0.0
    start, ends = landmark[:, None], np.minimum(horizons, last)

    def matters(unknown: Floats) -> Bools:
        allowed = np.minimum(_SLACK * (last - first), _MOST_UNKNOWN * (ends - start))
        return np.logical_or.reduce((ends > start) & (unknown > allowed), axis=1)

    def who(which: Bools) -> str:
        return f"{counted(int(which.sum()), 'subject')} ({some_ids(cohort.ids.filter(which))})"

    early = matters(np.minimum(ends, first) - start)
    baselines, extrapolated = fitted.solution.layout.baselines, _EXTRAPOLATED.format(fitted.encoding.spec.baseline)
    before, later = (extrapolated if flag else _TOO_LOW for flag in baselines.extrapolates)
    if early.any():
        warn(
            f"The fit's follow-up begins at {first:g}, after the landmark of {who(early)}. Nothing is known of the "
            f"hazard before then {before} Give landmarks from {first:g} on; 'last_visit' is 0 for a subject without "
            "visits.",
            ModelWarning,
        )
    late = horizons[:, -1] > just_after(fitted, np.array(last))
    if late.any():
        warn(
            f"The fit's follow-up ends at {last:g}, but horizons reach {horizons.max():g}, past it for "
            f"{counted(int(late.sum()), 'subject')}. Nothing is known of the hazard there {later} Choose earlier "
            "horizons.",
            ModelWarning,
        )
    clock = time_followed(_stretches(fitted), stratum[:, None], np.hstack([start, ends]))
    gap = matters(ends - np.where(early[:, None], np.maximum(start, first), start) - (clock[:, 1:] - clock[:, :1]))
    if gap.any():
        warn(
            f"The fit had nobody at risk for part of the time between the landmark and the horizon of {who(gap)}. "
            f"{_followed(fitted, int(stratum[gap][0]))} Nothing is known of the hazard at other times {later} "
            "Choose landmarks and horizons within follow-up.",
            ModelWarning,
        )
    if baselines.events_in_intervals and (inside := _inside_intervals(fitted, start, ends)).any():
        warn(
            f"The landmark or a horizon of {who(inside)} lies between two of the fit's event times. With "
            "ties='grouped' an interval's whole risk counts at its end, so these risks are those from and to the ends "
            "of the intervals before. Choose times at which intervals end, such as "
            f"{', '.join(f'{time:g}' for time in np.unique(fitted.solution.jumps.time)[:3])}.",
            ModelWarning,
        )
    asked = horizons[:, -1] > just_after(fitted, landmark)
    long = horizons[:, -1] - landmark > _LONG * (last - first)
    eventless = eventless & baselines.stepped
    if (zero := long & eventless & ~(early | late | gap)).any():
        warn(
            f"The fit saw no event between the landmark and the last horizon of {who(zero)}"
            f"{', in their stratum' * bool(fitted.encoding.strata)}. Its hazard lies only at event times, so their "
            "risks are exactly 0, and say nothing of how small the true ones are. Choose a longer period.",
            ModelWarning,
        )
    jumps = fitted.solution.jumps
    for code, cause in enumerate(fitted.encoding.causes if fitted.encoding.strata else ()):
        if (none := asked & ~zero & ~np.isin(stratum, jumps.stratum[jumps.cause == code])).any():
            warn(
                f"The fit saw no event of the cause {cause!r} in the stratum of {who(none)}, such as "
                f"{fitted.encoding.strata[stratum[none][0]]!r}. That risk is exactly 0, and says nothing of how small "
                "the true one is. Merge small strata, or make them a covariate.",
                ModelWarning,
            )


def warn_of_later_events(fitted: Fitted, cohort: Cohort, state: Ints, landmark: Floats, end: Floats) -> None:
    """Of covariates that an event may change, and of transitions from each subject's `state` that were never seen."""
    encoding, jumps = fitted.encoding, fitted.solution.jumps
    in_time = fitted.features is not None and fitted.features.varies_in_time
    rows = [key for key, covariate in cohort.covariates.items() if covariate.layout == "row"]
    if held := sorted({key.name for key in rows if key.role != "biomarker" or in_time}):
        warn(
            f"After a later event too, {', '.join(held)} will stay as at the landmark. If an event changes such a "
            "covariate, as it does the age at onset or a count of events, predict from a model without it.",
            ModelWarning,
        )
    long = end - landmark > _LONG * ((fitted.notes.last_exit or 0.0) - follow_up_begins(fitted))
    for k, cause in enumerate(encoding.causes if encoding.spec.course.transitions else ()):
        times = np.sort(jumps.time[jumps.cause == k])
        eventless = np.equal(*np.searchsorted(times, just_after(fitted, np.array([landmark, end]))))
        if (
            fitted.solution.layout.baselines.stepped
            and (none := eventless & long & (state == encoding.graph.origin[k])).any()
        ):
            warn(
                f"The fit saw no transition {cause} between the landmark and the last horizon of "
                f"{counted(int(none.sum()), 'subject')}. Its hazard counts as zero there, so choose another period.",
                ModelWarning,
            )


def _inside_intervals(fitted: Fitted, start: Floats, ends: Floats) -> Bools:
    """Whose period begins or ends so far into an interval that it matters."""
    edges = np.unique([follow_up_begins(fitted), *fitted.solution.jumps.time])
    times = np.hstack([start, ends]).clip(edges[0], edges[-1])
    past = times - edges[np.searchsorted(edges, just_after(fitted, times)) - 1]
    return np.logical_or.reduce((ends > start) & (past[:, :1] + past[:, 1:] > _INSIDE * (ends - start)), axis=1)


def _followed(fitted: Fitted, stratum: int) -> str:
    spans = [f"from {start:g} to {stop:g}" for own, start, stop in _stretches(fitted) if own == stratum]
    where = f"The stratum {fitted.encoding.strata[stratum]!r}" if fitted.encoding.strata else "Its cohort"
    return f"{where} was followed {', '.join(spans[:5] + ['...'] * (len(spans) > 5)) or 'at no time'}."
