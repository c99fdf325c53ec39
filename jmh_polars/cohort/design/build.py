"""From a bare cohort to an encoding, and from both to a cohort with designs."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.checking.selection import Selection, Vocabulary
from jmh_polars.cohort.cohort import Cohort, Design, Key
from jmh_polars.cohort.design.covariates import Covariates, evaluate
from jmh_polars.cohort.design.encoding import Encoding, coder_for
from jmh_polars.cohort.design.pooled_sample import pooled
from jmh_polars.cohort.parts import Parts
from jmh_polars.formula.coder import Coder
from jmh_polars.formula.hazards import check_causes
from jmh_polars.formula.in_time import find_time_knots, graded_knots
from jmh_polars.formula.sample import CountedValues
from jmh_polars.formula.spec import Biomarker
from jmh_polars.formula.syntax import Node, Variable, columns_of


def learn_encoding(selection: Selection, cohorts: Parts[Cohort], vocabulary: Vocabulary) -> Encoding:
    """Freeze levels, knots and centres: over the visits for the mean and variance, over subjects for the hazard,
    and over events for its terms in time.
    """
    spec = selection.spec
    variables = spec.variables("xzwv")
    biomarker = coder_for("biomarker", vocabulary, {})
    at_visits = cohorts.then(Covariates.of_visits, spec.time)
    for one in spec.biomarkers:
        biomarker.require_numbers(one.outcome)
        read = at_visits if len(spec.biomarkers) == 1 else at_visits.then(_where_read, one)
        biomarker = biomarker.learn((one.outcome,), functools.partial(_pooled_sample, read))
    biomarker = biomarker.learn(variables, functools.partial(_pooled_sample, at_visits))
    hazard, strata = coder_for("hazard", vocabulary, {}), []
    in_time = [variable for variable in spec.variables("t") if spec.time in columns_of(variable)]
    if spec.by_cause:
        check_causes(tuple(cause for cause, _ in spec.by_cause), vocabulary.causes, "hazard")
    if in_time:
        hazard = hazard.learn(in_time, functools.partial(_pooled_sample, cohorts.then(_at_events, spec.time)))
    if spec.hazard is not None:
        rows, others = cohorts.then(_follow_up_covariates), [v for v in spec.variables("t") if v not in in_time]
        of_rows = (*spec.variables("u"), *others, *spec.strata)
        hazard = hazard.learn(of_rows, lambda *what: pooled(rows.then(_once, *what)))
        if spec.strata:
            strata = sorted(set().union(*rows.ask(_strata_found, spec.strata, hazard)))
    firsts, lasts = zip(*cohorts.ask(_span), strict=True)
    span = (min(firsts), max(lasts))
    knots = find_time_knots(variables, biomarker, spec.time, span)
    knots = tuple(sorted({*knots, *graded_knots(variables, biomarker, spec.time, span)}))
    states = {"biomarker": biomarker.states, "hazard": hazard.states}
    encoding = Encoding(spec, vocabulary, states, tuple(strata), knots, selection.covariates, selection.tie_tolerance)
    # An event at the very time of a step lies between two knots, and so is on the side that the formula says.
    steps = find_time_knots(in_time, hazard, spec.time, (max(span[0], 1e-12 * span[1]), span[1]))
    smooth = {knot for variable in in_time for knot in hazard.knots(variable)}
    before = [float(np.nextafter(knot, -np.inf)) for knot in steps if knot not in smooth]
    graded = graded_knots(in_time, hazard, spec.time, span)
    return replace(encoding, hazard_knots=tuple(sorted({*steps, *before, *graded})))


def _at_events(cohort: Cohort, time: str) -> Covariates:
    """The hazard's covariates and the time, at each event."""
    rows, covariates = cohort.follow_up, _follow_up_covariates(cohort)
    assert rows is not None
    ends = np.flatnonzero(rows.event)
    who = rows.owner[ends]
    data = {name: values[who if name in covariates.constant else ends] for name, values in covariates.data.items()}
    counts = np.bincount(who, minlength=len(cohort))
    return Covariates(data | {time: rows.stop[ends]}, frozenset(), cohort.ids, counts, "event")


def _where_read(covariates: Covariates, biomarker: Biomarker) -> Covariates:
    return covariates.where_read(biomarker)[0]


def _pooled_sample(parts: Parts[Covariates], *what: Any) -> Any:
    return pooled(parts.then(Covariates.sample, *what))


def _readings(encoding: Encoding, covariates: Covariates) -> tuple[Floats, ...]:
    biomarkers, coder = encoding.spec.biomarkers, encoding.coders["biomarker"]
    if len(biomarkers) == 1:
        return (covariates.rows(biomarkers[0].outcome, coder),)
    readings = tuple(np.full((len(biomarkers), covariates.counts.sum()), np.nan))
    for column, one in zip(readings, biomarkers, strict=True):
        own, read = covariates.where_read(one)
        column[read] = own.rows(one.outcome, coder)
    return readings


def _follow_up_covariates(cohort: Cohort) -> Covariates:
    assert cohort.follow_up is not None
    return Covariates.of_follow_up(cohort, cohort.follow_up.offsets)


def _once(covariates: Covariates, node: Node, coder: Coder) -> CountedValues:
    """A subject counts once, however many rows it has."""
    return CountedValues(covariates.sample(node, coder).values)


def _strata_found(covariates: Covariates, variables: tuple[Variable, ...], coder: Coder) -> list[tuple[float, ...]]:
    return _combinations(variables, covariates, coder)[0]


def _span(cohort: Cohort) -> tuple[float, float]:
    """From time zero or an earlier visit, to the last visit or exit."""
    last = -np.inf if cohort.follow_up is None else cohort.follow_up.stop.max()
    return cohort.time.min(initial=0.0), cohort.time.max(initial=last)


def with_designs(cohort: Cohort, encoding: Encoding) -> Cohort:
    """Fill in the response, the designs and the strata of a bare cohort. Subjects do not affect each other here."""
    spec, follow_up = encoding.spec, cohort.follow_up
    covariates = Covariates.of_visits(cohort, spec.time)
    readings = _readings(encoding, covariates)
    x, z, w, v = _designs(encoding, "xzwv", covariates, encoding.coders["biomarker"])
    if follow_up is not None:
        covariates = _follow_up_covariates(cohort)
        follow_up = replace(follow_up, u=_designs(encoding, "u", covariates, encoding.coders["hazard"])[0])
        if spec.strata:
            follow_up = replace(follow_up, stratum=_strata(encoding, covariates))
    spent = {
        Key("biomarker", name) for name in set(columns_of(*spec.outcomes)) - set(columns_of(*spec.variables("xzwv")))
    }
    kept = {key: covariate for key, covariate in cohort.covariates.items() if key not in spent}
    return replace(cohort, readings=readings, x=x, z=z, w=w, v=v, follow_up=follow_up, covariates=kept)


def with_other_terms(cohort: Cohort, encoding: Encoding) -> tuple[Encoding, Cohort]:
    """For the encoding of a derived model, whose columns the cohort has. New factors get the levels found here."""
    spec, rows = encoding.spec, cohort.follow_up
    read = {"biomarker": Covariates.of_visits(cohort, spec.time)}
    read |= {} if rows is None else {"hazard": _follow_up_covariates(cohort)}
    learnt = {
        role: encoding.coders[role].learn(spec.variables("u" if role == "hazard" else "xzwv"), covariates.sample).states
        for role, covariates in read.items()
    }
    encoding = replace(encoding, states=encoding.states | learnt)
    x, z, w, v = _designs(encoding, "xzwv", read["biomarker"], encoding.coders["biomarker"])
    if rows is not None:
        rows = replace(rows, u=_designs(encoding, "u", read["hazard"], encoding.coders["hazard"])[0])
    return encoding, replace(cohort, x=x, z=z, w=w, v=v, follow_up=rows)


def _designs(encoding: Encoding, letters: str, covariates: Covariates, coder: Coder) -> list[Design]:
    values = evaluate((column for letter in letters for column in encoding.columns[letter]), covariates, coder)
    ones = np.ones(len(covariates.ids))
    return [
        Design(
            encoding.names(letter),
            tuple(values.get(column, ones) for column in encoding.columns[letter]),
            tuple(covariates.constant.issuperset(column.reads) for column in encoding.columns[letter]),
            encoding.owners(letter),
        )
        for letter in letters
    ]


def _combinations(
    variables: tuple[Variable, ...], covariates: Covariates, coder: Coder
) -> tuple[list[tuple[float, ...]], Ints]:
    """The sorted combinations of the variables' values, and which one each row has."""
    columns: list[Floats] = [covariates.rows(variable, coder) + 0.0 for variable in variables]
    index = first = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        _, first, index = np.unique(index * len(levels) + codes, return_index=True, return_inverse=True)
    return list(zip(*(column[first].tolist() for column in columns), strict=True)), index


def _strata(encoding: Encoding, covariates: Covariates) -> Ints:
    found, index = _combinations(encoding.spec.strata, covariates, encoding.coders["hazard"])
    known = {values: position for position, values in enumerate(encoding.stratum_values)}
    for position, values in enumerate(found):
        if values not in known:
            terms = ", ".join(variable.label for variable in encoding.spec.strata)
            problem = f"The fit never saw the stratum {encoding.stratum_label(values)!r} of strata({terms})"
            owners = np.repeat(np.arange(len(covariates.ids)), covariates.counts)[index == position]
            raise offence(
                problem, "row", covariates.ids.gather(owners), "It has no baseline hazard: recode or remove them."
            )
    return np.array([known[values] for values in found], dtype=np.int64)[index]
