"""From a bare cohort to an encoding, and from both to a cohort with designs."""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.checking.selection import Request, Vocabulary
from jmh_polars.cohort.cohort import Cohort, Design, Key
from jmh_polars.cohort.design.covariates import Sheet, evaluate
from jmh_polars.cohort.design.encoding import Encoding, coder_for
from jmh_polars.cohort.design.pooled_sample import pooled
from jmh_polars.cohort.parts import Parts
from jmh_polars.formula.coder import Coder
from jmh_polars.formula.contrasts import INTERCEPT
from jmh_polars.formula.in_time import find_time_knots
from jmh_polars.formula.sample import Sample
from jmh_polars.formula.syntax import Node, Variable, columns_of


def learn_encoding(request: Request, cohorts: Parts[Cohort], vocabulary: Vocabulary) -> Encoding:
    """Freeze levels, knots and centres: over the visits for the mean and variance, and over subjects for the hazard."""
    spec = request.spec
    variables = spec.variables("xzwv")
    biomarker = coder_for("biomarker", vocabulary, {})
    biomarker.require_numbers(spec.outcome)
    sheets = cohorts.then(Sheet.of_visits, spec.time)
    biomarker = biomarker.learn((spec.outcome, *variables), lambda *what: pooled(sheets.then(Sheet.sample, *what)))
    hazard, strata = coder_for("hazard", vocabulary, {}), []
    if spec.hazard is not None:
        rows = cohorts.then(_follow_up_sheet)
        hazard = hazard.learn((*spec.variables("u"), *spec.strata), lambda *what: pooled(rows.then(_once, *what)))
        if spec.strata:
            strata = sorted(set().union(*rows.ask(_strata_found, spec.strata, hazard)))
    firsts, lasts = zip(*cohorts.ask(_span), strict=True)
    span = (min(firsts), max(lasts))
    knots = find_time_knots(variables, biomarker, spec.time, span)
    states = {"biomarker": biomarker.states, "hazard": hazard.states}
    return Encoding(spec, vocabulary, states, tuple(strata), knots, request.covariates, request.tie_tolerance)


def _follow_up_sheet(cohort: Cohort) -> Sheet:
    assert cohort.follow_up is not None
    return Sheet.of_follow_up(cohort, cohort.follow_up.offsets)


def _once(sheet: Sheet, node: Node, coder: Coder) -> Sample:
    """A subject counts once, however many rows it has."""
    return Sample(sheet.sample(node, coder).values)


def _strata_found(sheet: Sheet, variables: tuple[Variable, ...], coder: Coder) -> list[tuple[float, ...]]:
    return _combinations(variables, sheet, coder)[0]


def _span(cohort: Cohort) -> tuple[float, float]:
    """From time zero or an earlier visit, to the last visit or exit."""
    last = -np.inf if cohort.follow_up is None else cohort.follow_up.stop.max()
    return cohort.time.min(initial=0.0), cohort.time.max(initial=last)


def with_designs(cohort: Cohort, encoding: Encoding) -> Cohort:
    """Fill in the response, the designs and the strata of a bare cohort. Subjects do not affect each other here."""
    spec, follow_up = encoding.spec, cohort.follow_up
    sheet = Sheet.of_visits(cohort, spec.time)
    y = sheet.rows(spec.outcome, encoding.coders["biomarker"])
    x, z, w, v = _designs(encoding, "xzwv", sheet, encoding.coders["biomarker"])
    if follow_up is not None:
        sheet = _follow_up_sheet(cohort)
        follow_up = replace(follow_up, u=_designs(encoding, "u", sheet, encoding.coders["hazard"])[0])
        if spec.strata:
            follow_up = replace(follow_up, stratum=_strata(encoding, sheet))
    spent = {
        Key("biomarker", name) for name in set(columns_of(spec.outcome)) - set(columns_of(*spec.variables("xzwv")))
    }
    covariates = {key: covariate for key, covariate in cohort.covariates.items() if key not in spent}
    return replace(cohort, y=y, x=x, z=z, w=w, v=v, follow_up=follow_up, covariates=covariates)


def _designs(encoding: Encoding, letters: str, sheet: Sheet, coder: Coder) -> list[Design]:
    values = evaluate((column for letter in letters for column in encoding.columns[letter]), sheet, coder)
    values[INTERCEPT] = np.ones(len(sheet.ids))
    return [
        Design(
            encoding.names(letter),
            tuple(values[column] for column in encoding.columns[letter]),
            tuple(sheet.constant.issuperset(column.reads) for column in encoding.columns[letter]),
        )
        for letter in letters
    ]


def _combinations(variables: tuple[Variable, ...], sheet: Sheet, coder: Coder) -> tuple[list[tuple[float, ...]], Ints]:
    """The sorted combinations of the variables' values, and which one each row has."""
    columns: list[Floats] = [sheet.rows(variable, coder) + 0.0 for variable in variables]
    index = first = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        _, first, index = np.unique(index * len(levels) + codes, return_index=True, return_inverse=True)
    return list(zip(*(column[first].tolist() for column in columns), strict=True)), index


def _strata(encoding: Encoding, sheet: Sheet) -> Ints:
    found, index = _combinations(encoding.spec.strata, sheet, encoding.coders["hazard"])
    known = {values: position for position, values in enumerate(encoding.stratum_values)}
    for position, values in enumerate(found):
        if values not in known:
            terms = ", ".join(variable.label for variable in encoding.spec.strata)
            problem = f"The fit never saw the stratum {encoding.stratum_label(values)!r} of strata({terms})"
            owners = np.repeat(np.arange(len(sheet.ids)), sheet.counts)[index == position]
            raise offence(problem, "row", sheet.ids.gather(owners), "It has no baseline hazard: recode or remove them.")
    return np.array([known[values] for values in found], dtype=np.int64)[index]
