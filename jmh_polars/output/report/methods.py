"""A methods paragraph that is true of this very fit, for an author to start from."""

from collections.abc import Iterable, Iterator
from importlib.metadata import PackageNotFoundError, version

import polars as pl

from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference import Fitted
from jmh_polars.output.labels import Names, listed, unit_of_time
from jmh_polars.output.report.checks import looked_for, outcomes
from jmh_polars.output.report.explanations import allowed_for, refitted
from jmh_polars.output.report.study import Marker, Study

_ERRORS = {
    "profile": "Standard errors came from the profile likelihood",
    "empirical": "Standard errors came from the empirical information of the people's scores",
    "robust": "Standard errors were robust (sandwich)",
}
_COMPARED = "Percentiles of variability were taken among people with the same covariates and the same level."


def methods(study: Study, sensitivity: list[pl.DataFrame], compared: bool) -> str:
    """`compared` is whether the page compares percentiles of variability."""
    fitted = study.fitted
    parts = [_opening(study), *(_biomarker(study.names, marker) for marker in study.markers), *_residuals(fitted)]
    if fitted.encoding.spec.hazard is not None:
        parts += [*_hazards(study), *(_association(study, marker) for marker in study.markers)]
        parts += [baseline_and_ties(fitted), *_follow_up(study)]
    parts += [*_sites(study), *_data(study), *[_COMPARED] * compared]
    if sensitivity and (tried := pl.concat(refitted(table).select("analysis") for table in sensitivity)).n_unique() > 1:
        parts.append(f"In sensitivity analyses we fitted the model again, allowing in turn for {allowed_for(tried)}.")
    return " ".join([*parts, *_estimation(study), _checks(fitted)])


def baseline_and_ties(fitted: Fitted) -> str:
    """The one sentence on the form of the baseline hazards, and on tied times."""
    baselines = "baseline hazards were" if len(fitted.encoding.causes) > 1 else "baseline hazard was"
    return f"The {baselines} {fitted.solution.layout.baselines.methods}."


def _opening(study: Study) -> str:
    spec, causes = study.fitted.encoding.spec, study.fitted.encoding.causes
    readings = f"repeated readings of {listed(marker.name for marker in study.markers)}"
    if spec.hazard is None:
        return f"We analysed {readings}, without regard to any event."
    if spec.course:
        return f"We fitted a joint model of {readings} and {spec.course.methods(causes, study.names.cause)}."
    events = "the competing events " * (len(causes) > 1) + study.names.causes(causes)
    return f"We fitted a joint model of {readings} and the time to {events}."


def _biomarker(words: Names, marker: Marker) -> str:
    encoding, m = marker.fitted.encoding, marker.place

    def terms(letters: str, owner: int = m) -> str:
        fixed, random = ([column for column in encoding.columns[k] if column.biomarker == owner] for k in letters)
        names, effects = _terms(words, fixed), ["intercept"] * any(not column.parts for column in random)
        effects += [f"slope in {name}" for name in _terms(words, random)]
        parts = [f"depended on {listed(names)}"] if names else []
        parts += [f"had a random {listed(effects)} for each person"] if effects else []
        return ", and ".join(parts) or "was constant"

    measured = f" ({marker.measured_in})" if marker.measured_in else ""
    if marker.transformed and measured:
        measured = f" (with {words.column(encoding.spec.measured[m])} in {marker.measured_in})"
    spread = marker.fitted.solution.residuals.squared_spread
    mean = f"The mean of {marker.name}{measured} {terms('xz')}."
    if not marker.fitted.solution.layout.within_visit:
        return f"{mean} The logarithm of its within-person {spread} {terms('wv')}."
    return (
        f"{mean} The logarithm of its {spread} from visit to visit, which is what we call variability, {terms('wv')}. "
        f"That of its {spread} among the readings of one visit {terms('wv', m + len(encoding.spec.biomarkers))}."
    )


def _terms(names: Names, columns: Iterable[ModelColumn]) -> list[str]:
    return list(dict.fromkeys(names.term(column) for column in columns if column.parts))


def _residuals(fitted: Fitted) -> Iterator[str]:
    layout = fitted.solution.layout
    if layout.skewed:
        yield (
            "The random intercept of the mean had a shifted log-normal distribution, whose skewness was estimated"
            + ". On its normal scale, the random effects were jointly normal and freely correlated"
            * (layout.n_effects > 1)
            + "."
        )
    elif layout.n_effects > 1:
        yield "The random effects were jointly normal and freely correlated."
    elif layout.n_effects:
        yield "The random effect was normal."
    yield f"Readings had {fitted.solution.residuals.methods}."


def _hazards(study: Study) -> Iterator[str]:
    encoding, names, rows = study.fitted.encoding, study.names, study.estimates.filter(submodel="hazard")
    term_of = {column.name: names.term(column) for k in "ut" for column in encoding.columns[k]}
    by_terms: dict[tuple[str, ...], list[str]] = {}
    for cause in encoding.causes:
        terms = dict.fromkeys(term_of.get(term, term) for term in rows.filter(cause=cause)["term"])
        by_terms.setdefault(tuple(terms), []).append(cause)
    kind = "cause-specific hazard" if len(encoding.causes) > 1 else "hazard"
    for own, causes in by_terms.items():
        whose = f"The {kind}{'s' * (len(causes) > 1)} of {names.causes(causes)}{' each' * (len(causes) > 1)}"
        covariates = f"adjusted for {listed(own)}" if own else "without covariates"
        yield f"{whose} followed a relative-risk model, {covariates}."
    if encoding.t_names:
        yield "The interactions with time let the effect of a covariate change over follow-up."
    by_strata: dict[tuple[str, ...], list[str]] = {}
    for cause in encoding.causes:
        by_strata.setdefault(columns_of(*encoding.spec.of_cause(cause).strata), []).append(cause)
    for columns, causes in by_strata.items():
        if columns:
            whose = f" of {names.causes(causes)}" * (len(by_strata) > 1)
            yield f"Baseline hazards{whose} were stratified by {names.columns(columns)}."


def _association(study: Study, marker: Marker) -> str:
    rows, names = study.estimates.filter(submodel="association"), study.names
    by_terms: dict[tuple[str, ...], list[str]] = {}
    for (cause,), own in rows.group_by("cause", maintain_order=True):
        parts = []
        for term in filter(marker.owns, own["term"]):
            words, change, curve = names.of_association(term).partition(": change with ")
            parts.append(
                f"the interaction of the {words} with {curve}" if change else f"the {'term ' * (words == term)}{words}"
            )
        if parts:
            by_terms.setdefault(tuple(dict.fromkeys(parts)), []).append(cause)
    sentences = []
    for terms, causes in by_terms.items():
        whose = f" of {names.causes(causes)}" * (len(causes) < len(study.fitted.encoding.causes))
        sentences.append(f"The hazard{'s' * (len(causes) > 1)}{whose} depended on {listed(terms)}.")
    return " ".join(sentences) or f"No term of {marker.name} entered the hazards."


def _follow_up(study: Study) -> Iterator[str]:
    spec, names = study.fitted.encoding.spec, study.names
    if unit_of_time(spec.time):
        yield f"Time was measured in {names.time_unit}."
    else:
        yield f"The time scale was {names.column(spec.time)}{f', in {names.time_unit}' * bool(names.unit)}."
    if spec.entry is not None:
        events = "terminal events" if spec.course.recurrent else "events"
        yield (
            "People were at risk from their time of entry, and any delayed entry was allowed for by conditioning each "
            f"person's likelihood on being free of {events} until then."
        )


def _sites(study: Study) -> Iterator[str]:
    layout, column = study.fitted.solution.layout, study.fitted.encoding.spec.site
    if column is not None:
        kinds = dict.fromkeys(min(place // layout.biomarkers, 2) for place in layout.sited)
        parts = listed(("the mean", "the log variance", "the log hazard")[kind] for kind in kinds)
        yield (
            f"Each {study.names.column(column)} had normal random intercepts in {parts}, which were integrated out by "
            "Laplace's method."
        ) + " Hazard ratios thus compare people at the same site." * (2 in kinds)


def _data(study: Study) -> Iterator[str]:
    fitted = study.fitted
    if lag := fitted.encoding.exclude_last:
        last = study.names.duration(f"{lag:g}")
        yield f"Against reverse causation, readings in the last {last} of everyone's follow-up were excluded."
        yield from ["Readings shortly before earlier events were kept."] * bool(fitted.encoding.spec.course)
    if fitted.notes.incomplete_subjects or fitted.notes.incomplete_visits:
        lost = ["people"] * bool(fitted.notes.incomplete_subjects) + ["visits"] * bool(fitted.notes.incomplete_visits)
        yield f"{listed(lost).capitalize()} with missing values were left out."
    if fitted.weights is not None:
        yield f"Each person was weighted by {study.names.column(fitted.weights)}."
    if study.imputations:
        yield (
            f"The model was fitted to each of {len(study.imputations)} imputed data sets. Estimates were pooled by "
            "Rubin's rules, and several coefficients were tested at once by the multivariate Wald method (D1)."
        )


def _estimation(study: Study) -> Iterator[str]:
    fitted, solution = study.fitted, study.fitted.solution
    how = ", with adaptive Gauss-Hermite quadrature over the random effects" * bool(solution.layout.n_effects)
    yield f"Estimates were by maximum {'weighted ' * (fitted.weights is not None)}likelihood{how}."
    if solution.se == "none":
        yield "No standard errors were computed."
    else:
        groups = fitted.clustered_by if solution.se == "robust" else None
        clustered = f", clustered by {study.names.column(groups)}" if groups else ""
        errors = _ERRORS.get(solution.se, f"Standard errors were of the kind “{solution.se}”")
        yield f"{errors}{clustered}, and confidence intervals are at {100 * study.level:g}%."
    if solution.boundary:
        yield "The fit ended on the boundary, with a singular covariance of the random effects."
    elif not solution.converged:
        yield "The fit did NOT converge."
    try:
        yield f"We used the Python package jmh_polars (this report is by version {version('jmh_polars')})."
    except PackageNotFoundError:  # it is run from a folder of its source
        yield "We used the Python package jmh_polars."


def _checks(fitted: Fitted) -> str:
    flagged, passed, undecided = outcomes(fitted.checks)
    if not (flagged or passed or undecided):
        return "The package's checks of the model were not run."
    sentences = []
    if flagged:
        sentences.append(f"Its checks of the model found {looked_for(flagged)}, which we did not remedy.")
    elif passed:
        sentences.append(f"None of its checks of the model was flagged: they looked for {looked_for(passed)}.")
    if undecided:
        sentences.append(f"It could not check for {looked_for(undecided)}.")
    return " ".join(sentences)
