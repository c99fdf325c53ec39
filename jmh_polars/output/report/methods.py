"""A methods paragraph that is true of this very fit, for an author to start from."""

from collections.abc import Iterable, Iterator
from importlib.metadata import PackageNotFoundError, version

from jmh_polars.association import Curved, OverTime, name_of, resolve
from jmh_polars.association.structure import ByBiomarker
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference import Fitted
from jmh_polars.inference.checks.finding import flags
from jmh_polars.inference.tables.estimates import tidy
from jmh_polars.output.report.association import term_words
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.words import causes_listed, duration, listed, unit_of_time

_ASSOCIATIONS = {
    "shared": "the person's random effects",
    "value": "current values",
    "latent": "the random parts of current values",
    "slope": "current values and slopes",
    "by_cause": "an association of its own for each cause",
}
_ERRORS = {
    "profile": "Standard errors came from the profile likelihood",
    "empirical": "Standard errors came from the empirical information of the people's scores",
    "robust": "Standard errors were robust (sandwich)",
}


def methods(study: Study) -> str:
    fitted = study.fitted
    parts = [_opening(fitted), *(_biomarker(marker) for marker in study.markers), *_residuals(fitted)]
    if fitted.encoding.spec.hazard is not None:
        parts += [*_hazards(fitted), *(_association(marker) for marker in study.markers), baseline_and_ties(fitted)]
        parts += _follow_up(study)
    return " ".join([*parts, *_data(study), *_estimation(study), _checks(fitted)])


def baseline_and_ties(fitted: Fitted) -> str:
    """The one sentence on the form of the baseline hazards, and on tied times."""
    baselines = "baseline hazards were" if len(fitted.encoding.causes) > 1 else "baseline hazard was"
    return f"The {baselines} {fitted.solution.layout.baselines.methods}."


def _opening(fitted: Fitted) -> str:
    spec, causes = fitted.encoding.spec, fitted.encoding.causes
    if spec.hazard is None:
        return f"We analysed repeated readings of {spec.response}, without regard to any event."
    if spec.course:
        return f"We fitted a joint model of repeated readings of {spec.response} and {spec.course.methods(causes)}."
    events = f"the competing events {causes_listed(causes)}" if len(causes) > 1 else causes_listed(causes)
    return f"We fitted a joint model of repeated readings of {spec.response} and the time to {events}."


def _biomarker(marker: Marker) -> str:
    encoding = marker.fitted.encoding.of_biomarker(marker.place)

    def terms(fixed: str, random: str) -> str:
        names = _terms(encoding.columns[fixed])
        effects = ["intercept"] * ("Intercept" in encoding.names(random))
        effects += [f"slope in {name}" for name in _terms(encoding.columns[random])]
        parts = [f"depended on {listed(names)}"] if names else []
        parts += [f"had a random {listed(effects)} for each person"] if effects else []
        return ", and ".join(parts) or "was constant"

    measured = f" ({marker.measured_in})" if marker.measured_in else ""
    if marker.transformed and measured:
        measured = f" (with {encoding.spec.measured[0]} in {marker.measured_in})"
    spread = marker.fitted.solution.residuals.squared_spread
    return (
        f"The mean of {marker.name}{measured} {terms('x', 'z')}. "
        f"The logarithm of its within-person {spread} {terms('w', 'v')}."
    )


def _terms(columns: Iterable[ModelColumn]) -> list[str]:
    """As the formula writes them."""
    return list(dict.fromkeys(":".join(v.label for v, _ in column.parts) for column in columns if column.parts))


def _residuals(fitted: Fitted) -> Iterator[str]:
    layout = fitted.solution.layout
    if layout.n_effects > 1:
        yield "The random effects were jointly normal and freely correlated."
    elif layout.n_effects:
        yield "The random effect was normal."
    yield f"Readings had {fitted.solution.residuals.methods}."


def _hazards(fitted: Fitted) -> Iterator[str]:
    encoding, rows = fitted.encoding, tidy(fitted, 0.95).filter(submodel="hazard")
    term_of = {column.name: name for k in "ut" for column in encoding.columns[k] for name in _terms([column])}
    by_terms: dict[tuple[str, ...], list[str]] = {}
    for cause in encoding.causes:
        terms = dict.fromkeys(term_of.get(term, term) for term in rows.filter(cause=cause)["term"])
        by_terms.setdefault(tuple(terms), []).append(cause)
    kind = "cause-specific hazard" if len(encoding.causes) > 1 else "hazard"
    for own, causes in by_terms.items():
        whose = f"The {kind}{'s' * (len(causes) > 1)} of {causes_listed(causes)}{' each' * (len(causes) > 1)}"
        covariates = f"adjusted for {listed(own)}" if own else "without covariates"
        yield f"{whose} followed a relative-risk model, {covariates}."
    if encoding.t_names:
        yield f"Terms with {encoding.spec.time} let the effect of a covariate change over follow-up."
    by_strata: dict[tuple[str, ...], list[str]] = {}
    for cause in encoding.causes:
        by_strata.setdefault(columns_of(*encoding.spec.of_cause(cause).strata), []).append(cause)
    for columns, causes in by_strata.items():
        if columns:
            whose = f" of {causes_listed(causes)}" * (len(by_strata) > 1)
            yield f"Baseline hazards{whose} were stratified by {listed(columns)}."


def _association(marker: Marker) -> str:
    fitted, association = marker.fitted, marker.fitted.association
    while isinstance(association, OverTime | Curved):
        association = resolve(association.association)
    if isinstance(association, ByBiomarker):
        association = resolve(association.associations[marker.place])
    rows = tidy(fitted, 0.95).filter(submodel="association")
    rows = rows.filter([marker.owns(term) for term in rows["term"]]) if len(rows) else rows
    if rows.is_empty():
        return f"No term of {marker.name} entered the hazards."
    parts, name = [], name_of(association)
    for term in rows["term"].unique(maintain_order=True):
        causes = rows.filter(term=term)["cause"].to_list()
        only = f" (for {causes_listed(causes)} only)" * (len(causes) < len(fitted.encoding.causes))
        words = term_words(marker, term)
        parts.append(f"the {'term ' * (words == term)}{words}{only}")
    how = _ASSOCIATIONS.get(name, f"the association “{name}”")
    return f"Through {how}, the hazards depended on {listed(parts)}."


def _follow_up(study: Study) -> Iterator[str]:
    spec, unit = study.fitted.encoding.spec, unit_of_time(study.time)
    if unit and unit_of_time(spec.time):
        yield f"Time was measured in {unit}s."
    else:
        yield f"The time scale was {spec.time}{f', in {unit}s' if unit else ''}."
    if spec.entry is not None:
        events = "terminal events" if spec.course.recurrent else "events"
        yield (
            f"People were at risk from their time of entry ({spec.entry}), and any delayed entry was allowed for by "
            f"conditioning each person's likelihood on being free of {events} until then."
        )


def _data(study: Study) -> Iterator[str]:
    fitted = study.fitted
    if lag := fitted.encoding.exclude_last:
        last = duration(f"{lag:g}", study.time)
        yield f"Against reverse causation, readings in the last {last} of everyone's follow-up were excluded."
    if fitted.notes.incomplete_subjects or fitted.notes.incomplete_visits:
        lost = ["people"] * bool(fitted.notes.incomplete_subjects) + ["visits"] * bool(fitted.notes.incomplete_visits)
        yield f"{listed(lost).capitalize()} with missing values were left out."
    if fitted.weights is not None:
        yield f"Each person was weighted by {fitted.weights}."


def _estimation(study: Study) -> Iterator[str]:
    fitted, solution = study.fitted, study.fitted.solution
    how = ", with adaptive Gauss-Hermite quadrature over the random effects" * bool(solution.layout.n_effects)
    yield f"Estimates were by maximum {'weighted ' * (fitted.weights is not None)}likelihood{how}."
    if solution.se == "none":
        yield "No standard errors were computed."
    else:
        clustered = f", clustered by {fitted.cluster}" if fitted.cluster and solution.se == "robust" else ""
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
    def named(names: Iterable[str]) -> str:
        return listed([name.replace("_", " ") for name in names])

    if not (run := [name for name, found in fitted.checks.items() if found.flagged is not None]):
        return "The package's checks of the model were not run."
    flagged, passed = flags(fitted.checks), [name for name in run if fitted.checks[name].passed]
    sentences = []
    if flagged:
        count = len(flagged) + len(passed)
        sentences.append(f"Of its {count} checks of the model, these were flagged and not remedied: {named(flagged)}.")
    elif passed:
        sentences.append(f"None of its checks of the model ({named(passed)}) was flagged.")
    if undecided := [name for name in run if name not in flagged + passed]:
        sentences.append(f"It could not check for {named(undecided)}.")
    return " ".join(sentences)
