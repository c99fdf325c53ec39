"""Which trends of the log hazard ratios would matter, and the model that allows for them."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import name_of, resolve
from jmh_polars.errors import JMHError
from jmh_polars.inference.checks.finding import OF_READINGS, Finding, quoted
from jmh_polars.inference.checks.move import figure
from jmh_polars.inference.checks.trend_scores import TrendScores, is_robust
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.hypotheses.wald import chi_square_tail
from jmh_polars.inference.tables.estimates import Label

# The first two go by whether a term is an association of variability.
_FALSE_FLAGS = {True: 0.005, False: 0.002}  # shared among the terms of each kind
_CHANGE = {True: 0.05, False: 0.1}  # per SD of what is known of a term, which for variability is only a part
_SHARE = 1 / 3  # of the larger of the early and the late log hazard ratio
_LEAST_VARIANCE = 0.5  # of what Cox's model gives. The subjects' own scores can show far too little for a rare term
_MOST_NAMED = 3


class Term(NamedTuple):
    """One whose log hazard ratio the model holds constant."""

    label: Label
    of_variability: bool
    places: Ints  # among the coefficients of its cause
    names: list[str]
    estimates: Floats


class _Trend(NamedTuple):
    term: Term
    statistic: float  # a cautious one
    p_value: float
    sizeable: bool
    name: str  # of the coefficient that changes most
    early: float  # its value in the first third of the events
    late: float
    middle: float  # the median time of the cause's events


def verdict(fitted: Fitted, by_cause: list[tuple[TrendScores, list[Term]]], flags: list[str]) -> Finding:
    """Faulty readings can give an association a trend, so that is not flagged until they are mended."""
    if not (kinds := [term.of_variability for _, terms in by_cause for term in terms]):
        return Finding(False, "No constant hazard ratio can be tested for a trend in time.")
    levels = {kind: _FALSE_FLAGS[kind] / kinds.count(kind) for kind in set(kinds)}
    clear = [trend for scores, terms in by_cause for trend in _clear_trends(fitted, scores, terms, levels)]
    clear.sort(key=lambda trend: trend.p_value)
    if not clear:
        return Finding(False, f"No hazard ratio has a clear trend in time, of {len(kinds)} tested.")
    if not (flagged := [trend for trend in clear if trend.sizeable]):
        return Finding(False, f"{_in_words(clear[:1])} That is too little to matter.")
    if faults := [name for name in flags if name in (*OF_READINGS, "curved_level")]:
        if not (of_covariates := [trend for trend in flagged if trend.term.label.submodel == "hazard"]):
            return Finding(False, f"{_in_words(flagged)} What {faults[0]} flags can cause that, so mend it first.")
        flagged = of_covariates
    return Finding(True, _in_words(flagged), _remedy(fitted, flagged))


def _clear_trends(
    fitted: Fitted, scores: TrendScores, terms: list[Term], levels: dict[bool, float]
) -> Iterator[_Trend]:
    """The clearest first. The rest are then judged given it, since one term's trend shows in those that go with it."""
    while terms:
        trends = [
            _trend(fitted, scores, term) for term in terms if _p_value(scores, term) < levels[term.of_variability]
        ]
        if not (clear := [trend for trend in trends if trend.p_value < levels[trend.term.of_variability]]):
            return
        yield (first := min(clear, key=lambda trend: (trend.p_value, -trend.statistic)))
        scores = replace(scores, freed=(*scores.freed, *first.term.places))
        terms = [term for term in terms if term is not first.term]


def _p_value(scores: TrendScores, term: Term) -> float:
    """The plain test's, which is never above the cautious one."""
    statistic, df, _ = scores.test(term.places, scores.spread)
    return chi_square_tail(statistic, df) if df else 1


def _trend(fitted: Fitted, scores: TrendScores, term: Term) -> _Trend:
    """The early and late values come from one scoring step."""
    statistic, df, _ = scores.test(term.places, scores.spread)
    weight = scores.events.sum() / fitted.notes.events[term.label.cause or ""] if is_robust(fitted) else 1
    statistic = min(statistic, scores.test(term.places, _LEAST_VARIANCE * weight * scores.as_if_seen)[0])
    so_far = np.cumsum(scores.events) / scores.events.sum()
    thirds = np.diff(np.minimum(so_far, 1 / 3), prepend=0), np.diff(np.maximum(so_far, 2 / 3), prepend=2 / 3)
    slope = scores.test(term.places, scores.information)[2]
    early, late = (term.estimates + slope * np.average(scores.trend, weights=third) for third in thirds)
    change = np.abs(late - early)
    per_sd = change * np.sqrt(np.maximum(np.diag(scores.information)[term.places], 0) / scores.events.sum())
    sizeable = (per_sd > _CHANGE[term.of_variability]) & (change > _SHARE * np.maximum(np.abs(early), np.abs(late)))
    j, middle = np.lexsort((per_sd, sizeable))[-1], scores.time[np.searchsorted(so_far, 0.5)]
    p_value = chi_square_tail(statistic, df) if df else 1
    return _Trend(term, statistic, p_value, sizeable[j], term.names[j], early[j], late[j], middle)


def _in_words(trends: list[_Trend]) -> str:
    parts = [
        f"of {name} for cause {term.label.cause} goes from about {figure(early)} to {figure(late)}"
        for term, *_, name, early, late, _ in trends[:_MOST_NAMED]
    ]
    more = f" {len(trends) - _MOST_NAMED} more change." if len(trends) > _MOST_NAMED else ""
    return f"From the first third of the events to the last, the log hazard ratio {', and that '.join(parts)}.{more}"


def _remedy(fitted: Fitted, trends: list[_Trend]) -> str:
    """A change at the median time of the events, to as few digits as tell it from the first and the last."""
    spec, times, middle = fitted.encoding.spec, fitted.solution.jumps.time, trends[0].middle
    terms = [trend.term for trend in trends]
    middle = min(middle, times[times < times.max()].max(initial=times.min()))
    near = (rounded for digits in range(2, 18) if (rounded := float(f"{middle:.{digits}g}")) >= times.min())
    cut = next((time for time in near if abs(time - middle) <= 0.05 * np.ptp(times)), middle)
    later = f"I({spec.time if spec.time.isidentifier() else f'`{spec.time}`'} > {cut:.15g})"
    arguments = []
    if of_covariates := [term.label for term in terms if term.label.submodel == "hazard"]:
        formulas = {}
        for cause, formula in spec.by_cause or [("", spec.hazard)]:
            added = dict.fromkeys(f" + {label.term}:{later}" for label in of_covariates if cause in ("", label.cause))
            formulas[cause] = (formula.text if formula else "") + "".join(added)
        arguments.append(f"hazard={quoted(formulas.get('', formulas))}")
    if names := [name for term in terms if term.label.submodel == "association" for name in term.names]:
        arguments.append(f"association={_association(fitted, later, names)}")
    return f"jmh.JointModel(..., {', '.join(arguments)})"


def _association(fitted: Fitted, later: str, terms: list[str]) -> str:
    """As code, by its name if that says all. Where some terms change already, only these are added."""
    with contextlib.suppress(JMHError):
        if not fitted.encoding.spec.curves and resolve(name_of(fitted.association)) == fitted.association:
            return quoted(f"{name_of(fitted.association)}:{later}")
    prefixes = sorted(fitted.encoding.spec.prefixes, key=len, reverse=True)
    own = [next((term.removeprefix(prefix) for prefix in prefixes if term.startswith(prefix)), term) for term in terms]
    only = f", terms={quoted(list(dict.fromkeys(own)))}" * bool(fitted.encoding.spec.curves)
    return f"jmh.OverTime(fit.model.association, {quoted(later)}{only})"
