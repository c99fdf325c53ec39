"""Checks of the event times."""

import math
from dataclasses import replace

import numpy as np

from jmh_polars.cohort.notes import counted
from jmh_polars.inference.checks.finding import NO_HAZARD, Finding, quoted
from jmh_polars.inference.checks.inquiry import Inquiry, Remedy, Suspicion

_TIES_REMEDY = 'jmh.JointModel(..., ties="grouped")'
_TIED_SHARE = 0.05  # Breslow's rule shrinks log hazard ratios by one to two times this share
_OFF_THE_GRID = 0.05  # a share of the subjects
_UNSURE_HAZARD = 0.1  # the standard error that thin risk sets put into the cumulative hazard before entry


def ties(inquiry: Inquiry) -> Finding:
    sets = inquiry.risk_sets
    if not len(sets.time):
        return NO_HAZARD
    share = float(np.sum(sets.events * (sets.events - 1) / sets.at_risk) / sets.events.sum())
    measured = f"On average an event is tied with those of {share:.1%} of the subjects at risk."
    heavy, baselines = share >= _TIED_SHARE and np.sum(sets.events - 1) >= 5, inquiry.fitted.solution.layout.baselines
    if heavy and (between := _censored_between(inquiry)) > _OFF_THE_GRID:
        return Finding(
            True,
            f"{measured} But {between:.0%} of the subjects are censored between those times, so the events seem to be "
            "rounded and the censoring not. No rule for ties is right for that, and the risks are the most distorted. "
            "Use the events' exact times, or record events and censoring by the same intervals.",
        )
    if baselines.events_in_intervals:
        return Finding(False, f"{measured} The model allows for that.")
    if not heavy:
        return Finding(False, measured)
    if inquiry.fitted.encoding.spec.course:
        return Finding(True, f"{measured} Ties so heavy shrink the log hazard ratios. Use more exact event times.")
    if not baselines.stepped:
        effect = "A smooth baseline takes these times as exact, which distorts it and the risks."
        return Finding(True, f"{measured} {effect}", 'jmh.JointModel(..., baseline="unspecified", ties="grouped")')
    effect = f"Ties so heavy shrink the log hazard ratios, by roughly {share:.0%} or more, and the risks too."
    return Finding(True, f"{measured} {effect}", _TIES_REMEDY)


def _censored_between(inquiry: Inquiry) -> float:
    """The share of subjects who leave before the last event, at a time that no event has."""
    rows, times = inquiry.sample.cohort.follow_up, inquiry.risk_sets.time
    assert rows is not None
    exits = rows.stop[rows.offsets[1:] - 1]
    _, which, counts = np.unique(exits, return_inverse=True, return_counts=True)
    rare = counts[which] < len(exits) / (4 * len(np.unique(times)))  # the end of an interval without events is not
    return float(np.average((exits < times.max()) & ~np.isin(exits, times) & rare, weights=inquiry.sample.stands_for))


def early_risk_sets(inquiry: Inquiry) -> Finding | Suspicion:
    """Entrants are taken to have survived the baseline's early jumps, and an event among few makes a huge one."""
    sets, rows, spec = inquiry.risk_sets, inquiry.cohort.follow_up, inquiry.fitted.encoding.spec
    if rows is None:
        return NO_HAZARD
    if not inquiry.fitted.solution.layout.baselines.stepped:
        return Finding(False, "A smooth baseline has no jump for an event among few to inflate.")
    if not sets.thin.any():
        return Finding(False, "No event comes while few are at risk and most have yet to enter.")
    events, at_risk, later = (counts[sets.thin] for counts in (sets.events, sets.at_risk, sets.later))
    early_events = counted(events.sum(), "event")
    measured = f"{early_events} came before most subjects had entered, with as few as {at_risk.min()} at risk."
    if np.sum(events / at_risk**2 * later) / inquiry.fitted.notes.subjects < _UNSURE_HAZARD**2:
        return Finding(False, measured)
    if spec.course:  # leaving the early rows out would lose the states that they lead to
        return Finding(True, measured, 'jmh.JointModel(..., baseline="spline")')
    cohort = replace(inquiry.cohort, follow_up=replace(rows, event=rows.event * (rows.stop > sets.thin_until)))
    start, (entry, exit_, id_) = _just_above(sets.thin_until), map(quoted, (spec.entry, spec.exit, spec.id))
    later_entry = f"with_columns(pl.col({entry}).cast(float).clip({start}))"
    remedy = (
        f"subjects = subjects.filter(pl.col({exit_}) > {start}).{later_entry}; "
        f'visits = visits.join(subjects, on={id_}, how="semi")'
    )
    later_start = Remedy(f"With follow-up from {start}", cohort=lambda _: cohort, code=remedy)
    return Suspicion(measured, [later_start], anywhere=True, mistake=True)


def _just_above(time: float) -> float:
    """To five significant digits."""
    places = 4 - math.floor(math.log10(abs(time) or 1))
    return round(math.ceil(time * 10.0**places) / 10.0**places, places)
