"""The check of proportional hazards: does a term's log hazard ratio follow a trend in time?"""

import re

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.inference.checks.finding import NO_HAZARD, Finding
from jmh_polars.inference.checks.trend_flags import Term, verdict
from jmh_polars.inference.checks.trend_scores import TrendScores, trend_scores
from jmh_polars.inference.checks.trends import Curve, Trends, TrendTest
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.hypotheses.wald import _term_of_each, chi_square_tail
from jmh_polars.inference.tables.estimates import Label, tidy

NAME = "proportional_hazards"


def proportional_hazards(fitted: Fitted, ascent: Ascent, flags: list[str]) -> Finding:
    """`flags` are the other checks'."""
    solution = fitted.solution
    if not solution.layout.n_causes:
        return NO_HAZARD
    if not solution.layout.hazard.size:
        return Finding(False, "The hazards have no term.")
    if not (solution.converged or solution.boundary):
        return Finding(False, "The fit reached no maximum, so its hazard ratios cannot be tested for a trend.")
    if solution.layout.graph.between_exams:
        return Finding(None, "Not run: the test needs the time of each event. Compare a fit with terms in time.")
    if ascent.likelihood.counts.point_columns and any(
        map(solution.layout.graph.repeats, range(solution.layout.n_causes))
    ):
        return Finding(
            None, "Not run: the test cannot take events that repeat together with terms that change in time."
        )
    tests, curves, constant = [], [], []
    groups, by_cause = _term_of_each(fitted), trend_scores(fitted, ascent)
    for k, (cause, coefficients) in enumerate(_estimated(fitted).items()):
        columns, labels = np.array(list(coefficients), np.int64), list(coefficients.values())
        scores, estimates = by_cause[k].of_terms(columns), solution.parameters.hazard[k, columns]
        if not labels or not np.isfinite(scores.score.sum() + scores.information.sum() + scores.spread.sum()):
            continue
        names = [label._replace(term=groups.get((label.submodel, label.term), label.term)) for label in labels]
        terms, changing = [], _changing(names, fitted.encoding.spec.time)
        for name in dict.fromkeys(names):
            own = np.flatnonzero([other == name for other in names])
            tests.append(TrendTest(name.submodel, cause, name.term, *scores.test(own, scores.spread)[:2]))
            if tests[-1].df and name not in changing:
                its = [labels[j].term for j in own]
                of_variability = name.submodel == "association" and its[0] in fitted.variability_terms
                terms.append(Term(name, of_variability, own, its, estimates[own]))
        constant.append((scores, terms))
        tests.append(TrendTest(None, cause, "GLOBAL", *scores.test(np.arange(len(labels)), scores.spread)[:2]))
        curves += _curves(scores, cause, labels, estimates)
    return verdict(fitted, constant, flags)._replace(trends=Trends(tuple(tests), tuple(curves)) if tests else None)


def trends_of(fitted: Fitted) -> Trends:
    if (found := fitted.checks.get(NAME)) is None:
        raise ModelError("Proportional hazards were not checked in this fit. Fit it again, with Control(checks=True).")
    if found.trends is None:
        raise ModelError(f"There is no test of proportional hazards. {found.measured}")
    return found.trends


def table(fitted: Fitted) -> pl.DataFrame:
    rows = [
        (*test, chi_square_tail(test.statistic, test.df)) if test.df else (*test[:3], None, 0, None)
        for test in trends_of(fitted).tests
    ]
    schema = dict.fromkeys(Label._fields, pl.String) | {"statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def _estimated(fitted: Fitted) -> dict[str, dict[int, Label]]:
    """By cause, the coefficients that `tidy` lists, by their place in a row of `Parameters.hazard`."""
    listed = set(tidy(fitted, 0.95).select(Label._fields).rows())
    columns = [("hazard", name) for name in (*fitted.encoding.u_names, *fitted.encoding.t_names)]
    columns += [("association", name) for name in fitted.association_names]
    return {
        cause: {j: label for j, (kind, name) in enumerate(columns) if (label := Label(kind, cause, name)) in listed}
        for cause in fitted.encoding.causes
    }


def _changing(terms: list[Label], time: str) -> set[Label]:
    """Those whose product with a function of time is in the model, and those products."""
    in_time = re.compile(rf"(?<![\w.\[]){re.escape(time)}(?![\w.\]])")  # b[years] is a random slope

    def apart(name: str) -> tuple[frozenset[str], bool]:
        parts = set(re.split(r":(?![^\[]*\])", name))
        timeless = frozenset(part for part in parts if not in_time.search(part))
        return timeless, len(parts) > 1 and timeless != parts

    products = {(term.submodel, *apart(term.term)) for term in terms}
    return {term for term in terms if (term.submodel, apart(term.term)[0], True) in products}


def _curves(scores: TrendScores, cause: str, labels: list[Label], estimates: Floats) -> list[Curve]:
    events, count = np.bincount(scores.period, scores.events), len(labels)
    time, share = np.bincount(scores.period, scores.events * scores.time) / events, events / events.sum()
    values = estimates[:, None] + scores.inverse @ scores.residuals / share
    variances = np.diag(scores.inverse @ scores.spread[:count, :count] @ scores.inverse)
    periods = tuple(time.tolist()), tuple(share.tolist())
    return [
        Curve(label.submodel, cause, label.term, float(estimate), float(variance), *periods, tuple(value.tolist()))
        for label, estimate, variance, value in zip(labels, estimates, variances, values, strict=True)
    ]
