"""The first question: how much a biomarker varies within people, and whether it does so more in some than in others."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.tables import effects
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.output import numbers
from jmh_polars.output.labels import listed
from jmh_polars.output.report.heterogeneity import RatioTest, ratio_test
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.words import NO_ERRORS, NO_OMEGA, NOT_CONVERGED, Answer, limits, p_words, ratio
from jmh_polars.publication.rubin import rubin
from jmh_polars.publication.spread import average_visit

_CLEAR = 3.0  # standard errors from zero; a fit itself calls a smaller variance of omega "near zero"
_TENTH = NormalDist().inv_cdf(0.9)
_NOT_SHOWN = "Not shown. These data do not establish a difference, which is not proof that there is none."


class Estimate(NamedTuple):
    value: float
    low: float | None
    high: float | None


class Spread(NamedTuple):
    """Of the within-person SD, among people with the same covariates. What cannot be told is None."""

    median: Estimate | None
    deciles: Estimate | None  # the 90th percentile over the 10th

    @property
    def ends(self) -> tuple[float, float] | None:
        """The 10th and the 90th percentile."""
        if self.median is None or self.deciles is None:
            return None
        return self.median.value / math.sqrt(self.deciles.value), self.median.value * math.sqrt(self.deciles.value)


def spread_of(study: Study, marker: Marker) -> Spread:
    with np.errstate(all="ignore"):
        found = np.array([_logs_of_spread(one, marker) for one in study.sets])  # sets, (estimate, error), quantities
        value, error = found[0]
        if study.imputations:
            pooled = rubin(found[:, 0], found[:, 1])
            value, error = pooled.estimate, pooled.widened(study.level)
        median, width = np.exp(value + np.outer([0, -1, 1], normal_quantile(study.level) * error)).T
        median[0], width[0] = np.exp(value)
        return Spread(_if_finite(median), _if_finite(np.exp(_TENTH * width)))


def _logs_of_spread(study: Study, marker: Marker) -> tuple[Floats, Floats]:
    """Of the median SD, and of the SD of the log variance, with their standard errors. NaN if they cannot be told."""
    (w, v), own = (_average(study, marker, letter) for letter in "wv"), marker.effects("v")
    layout = study.fitted.solution.layout

    def logs(parameters: Parameters) -> Floats:
        over_scale = np.log(layout.residuals.at(parameters.residual).variance)
        median = np.nan if w is None else w @ parameters.tau[layout.owner["w"] == marker.place] + over_scale
        return (
            np.array([median, np.nan if v is None or not own else np.log(v @ parameters.sigma[np.ix_(own, own)] @ v)])
            / 2
        )

    return delta_method(study.fitted, logs)


def _if_finite(values: Floats) -> Estimate | None:
    if not np.isfinite(values[0]):
        return None
    return Estimate(*values.tolist()) if np.isfinite(values).all() else Estimate(float(values[0]), None, None)


def _average(study: Study, marker: Marker, letter: str) -> Floats | None:
    """A design of the variance at the average visit, as the tables have it. Without data only an intercept is known."""
    if not study.has_data:
        return np.ones(1) if study.fitted.encoding.of_biomarker(marker.place).names(letter) == ("Intercept",) else None
    cohort = study.cohort.of_biomarker(marker.place)
    return average_visit(cohort, getattr(cohort, letter))


def does_it_differ(study: Study, marker: Marker, spread: Spread) -> Answer:
    if not study.at_maximum:
        return NOT_CONVERGED
    typical, fixed = tuple(_typical(study, marker, spread)), tuple(_fixed_terms(study, marker))
    if not marker.effects("v"):
        return Answer(NO_OMEGA, typical, fixed, ("To ask whether variability differs, add (1 | id) to the variance.",))
    verdict, plain, evidence = _judged(study, marker)
    differences, technical = tuple(_differences(study, marker, spread)), (evidence, *_components(study, marker))
    if verdict.startswith("Yes"):
        return Answer(verdict, (*typical, *differences), (plain, *fixed), technical)
    return Answer(verdict, typical, (plain, *fixed), technical)


def _judged(study: Study, marker: Marker) -> tuple[str, str, str]:
    """The verdict, and its evidence in plain words and in full."""
    yes = f"Yes. Readings of {marker.name} vary more in some people than in others, beyond what chance would give."
    test: RatioTest | str = "the report was made without the data"
    if study.has_data:
        tests = [ratio_test(one.fit.model, one.fitted, *one.tables, marker.place) for one in study.sets]
        test = min(tests, key=lambda one: one.statistic if isinstance(one, RatioTest) else -1)
    weakest = " That is the weakest of the imputed data sets' tests." * bool(study.imputations)
    if isinstance(test, RatioTest):
        return (
            yes if test.p_value < 1 - study.level else _NOT_SHOWN,
            "The model was tested against one in which people with the same covariates are all equally variable: "
            f"{p_words(test.p_value)}.{weakest}",
            f"Against the same model without omega, a subject's own shift in the log variance of {marker.name}, the "
            f"likelihood-ratio statistic is {test.statistic:,.1f} ({p_words(test.p_value)}; law {test.law}).",
        )
    evidence, z = f"There is no likelihood-ratio test for {marker.name}, since {test}.", _distance(study, marker)
    plain = "This could not be tested here. The appendix says why."
    if study.fitted.solution.boundary:
        return "No answer without the likelihood-ratio test: the fit ended on the boundary.", plain, evidence
    if z is None:
        return NO_ERRORS, plain, evidence
    needed = max(_CLEAR, normal_quantile(study.level))
    return (
        yes if z >= needed else _NOT_SHOWN,
        f"The differences between people are {z:.1f} times their standard error, where {needed:.3g} are asked for.",
        f"The variance of omega, a subject's own shift in the log variance, is {z:.1f} standard errors above zero. "
        f"Its interval can never include zero, so it is no test. {evidence}",
    )


def _distance(study: Study, marker: Marker) -> float | None:
    """From zero, of the first random effect in the variance. Taking the clearest of several would overstate it."""
    term = f"var({study.fitted.encoding.effect_names[marker.effects('v')[0]]})"
    row = study.estimates.filter(submodel="covariance", term=term).row(0, named=True)
    return row["estimate"] / row["std_error"] if row["std_error"] else None


def _typical(study: Study, marker: Marker, spread: Spread) -> Iterator[str]:
    if spread.median is not None:
        value, low, high = spread.median
        what = f"readings of {marker.name} scattered about their own trend"
        if study.fitted.solution.layout.within_visit:
            what = f"and apart from the noise within a visit, {marker.name} varied from visit to visit"
        yield (
            f"In a typical person, {what} with a standard deviation "
            f"(SD) of {marker.amount(value)}{limits(low, high, study.level, numbers.number)}."
        )


def _differences(study: Study, marker: Marker, spread: Spread) -> Iterator[str]:
    if spread.deciles is None:
        return
    value, low, high = spread.deciles
    times = f"{ratio(value)} times as large{limits(low, high, study.level, ratio)}"
    if spread.ends is None:
        yield (
            f"Among otherwise similar people, the within-person SD of {marker.name} at the 90th percentile, against "
            f"the 10th, was {times}."
        )
    else:
        steady, variable = map(marker.amount, spread.ends)
        yield (
            f"Among otherwise similar people, that SD was below {steady} in the steadiest tenth and above {variable} "
            f"in the most variable tenth, which is {times}."
        )


def _components(study: Study, marker: Marker) -> Iterator[str]:
    table = study.pooled(lambda one: effects.variance_components(one.fitted, study.level))
    for place in marker.effects("v"):
        row, name = table.row(place, named=True), study.fitted.encoding.effect_names[place]
        interval = limits(row["conf_low"], row["conf_high"], study.level, numbers.number)
        yield f"The SD of {name} is estimated at {numbers.number(row['estimate'])}{interval}."


def _fixed_terms(study: Study, marker: Marker) -> Iterator[str]:
    """Whether variability changes with time and with the covariates."""
    places, terms = study.fitted.solution.layout.tau, {}  # type: ignore[var-annotated]
    for j, column in zip(places, study.fitted.encoding.columns["w"], strict=True):
        if column.parts and column.biomarker == marker.place:
            terms.setdefault(study.names.term(column), []).append(int(j))
    tests = {term: p for term, own in terms.items() if (p := study.p_value(own)) is not None}
    for clear, words in ((True, "Variability changes with"), (False, "No clear change in variability is seen with")):
        if chosen := [f"{term} ({p_words(p)})" for term, p in tests.items() if (p < 1 - study.level) == clear]:
            yield f"{words} {listed(chosen)}."
