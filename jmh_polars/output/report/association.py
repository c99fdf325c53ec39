"""The second question: whether variability is associated with the events, in words that claim no more than is shown."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.inference.checks.soundness import unquotable
from jmh_polars.inference.fitted import reads
from jmh_polars.inference.tables import effects, ratios
from jmh_polars.inference.tables.estimates import Label, labels
from jmh_polars.inference.tables.over_time import hazard_ratios_over_time
from jmh_polars.output import numbers
from jmh_polars.output.labels import Names, listed
from jmh_polars.output.report.sizes import Sizes, in_units
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.variability import Spread
from jmh_polars.output.report.words import (
    NO_ERRORS,
    NO_OMEGA,
    NOT_CONVERGED,
    Answer,
    ci,
    p_words,
)
from jmh_polars.output.summary import ratio_cells

_UNFOUNDED = "Uncertain: it is not established that variability differs, so its associations are poorly determined."
_OF_NOISE = ("kappa[", "within_visit_log_variance", "latent_within_visit_log_variance")
_ENTANGLED = (
    "No answer: in this fit, variability can hardly be told from the level, or its hazard ratio is beyond belief."
)


def is_it_associated(study: Study, marker: Marker, differs: Answer, spread: Spread) -> Answer:
    fitted, solution = study.fitted, study.fitted.solution
    terms, noise = _terms_of(marker)
    if fitted.encoding.spec.hazard is None:
        return Answer("This model cannot say: it leaves the events out.")
    if not marker.effects("v"):
        return Answer(NO_OMEGA)
    rows = study.estimates.filter(pl.col("term").is_in(terms), submodel="association")
    if rows.is_empty():
        return Answer("This model cannot say: its association puts no term for variability in the hazards.")
    if solution.boundary:
        return Answer("No answer: the fit ended on the boundary, where the associations and their errors mean little.")
    if not solution.converged:
        return NOT_CONVERGED
    if doubt := unquotable(fitted):
        return Answer(_ENTANGLED, technical=(doubt,))
    causes, overall = rows["cause"].unique(maintain_order=True).to_list(), _joint_p(study, rows)
    tests = {cause: _joint_p(study, rows.filter(cause=cause)) for cause in causes}
    verdict, adjusted = (
        _association_verdict(tests, overall, differs, study.level, study.names),
        _adjusted(marker, terms),
    )
    held = f"At the same level of {marker.name}" if adjusted else f"Without adjustment for the level of {marker.name}"
    if any(not marker.owns(term) for term in fitted.association_names):
        held += ", and with the other biomarkers held fixed"
    sizes = in_units(study, marker, spread, held, causes)
    if not sizes.quotes:
        sizes = Sizes(tuple(_per_term(study, marker, terms, tests, held)), sizes.blocks)
    said = list(_of_noise(study, marker, noise))
    said += list(_caveats(study, marker, causes, overall, adjusted))
    technical = tuple(_residual_ratios(study, marker, terms))
    if verdict in (NO_ERRORS, _UNFOUNDED):  # such figures are not for quoting
        return Answer(verdict, (), (*sizes.quotes, *said, *sizes.blocks), technical)
    return Answer(verdict, sizes.quotes, (*said, *sizes.blocks), technical)


def _terms_of(marker: Marker) -> tuple[list[str], list[str]]:
    """Those in its variability; and apart from them, those in the variance within a visit."""
    own = [term for term in marker.fitted.variability_terms if marker.owns(term)]
    noise = [term for term in own if term.removeprefix(marker.prefix).startswith(_OF_NOISE)]
    return [term for term in own if term not in noise], noise


def _of_noise(study: Study, marker: Marker, terms: list[str]) -> Iterator[str]:
    rows = study.estimates.filter(pl.col("term").is_in(terms), submodel="association")
    tests = {cause: _joint_p(study, own) for (cause,), own in rows.group_by("cause", maintain_order=True)}
    if tests:
        yield from _per_term(study, marker, terms, tests, "Apart from the variability between visits")


def _association_verdict(
    tests: dict[str, float | None], overall: float | None, differs: Answer, level: float, names: Names
) -> str:
    if overall is None:
        return NO_ERRORS
    clear = [cause for cause, p in tests.items() if p is not None and p < 1 - level]
    if not clear and overall >= 1 - level:
        return "Not shown. These data do not establish an association, which is not proof that there is none."
    if not differs.affirms:
        return _UNFOUNDED
    if overall >= 1 - level:
        sign = f"there is a sign of it for {names.causes(clear)}"
        return f"Uncertain: {sign}, but not when all causes are tested at once."
    if not clear:
        return "Yes for the causes taken together, though it is not shown for any one of them."
    others = [cause for cause in tests if cause not in clear]
    return f"Yes, for {names.causes(clear)}." + (f" It is not shown for {names.causes(others)}." if others else "")


def _joint_p(study: Study, rows: pl.DataFrame) -> float | None:
    return study.p_value([labels(study.fitted).index(Label(*key)) for key in rows.select(Label._fields).rows()])


def hazard_ratios(study: Study, per_sd: bool, residual: bool = False) -> pl.DataFrame:
    return study.pooled(lambda one: ratios.hazard_ratios(one.fitted, per_sd, residual, study.level))


def _adjusted(marker: Marker, terms: list[str]) -> bool:
    """Whether another term of the hazards holds the person's own level of this biomarker."""
    fitted = marker.fitted
    assert fitted.features is not None
    b = tuple(fitted.encoding.effect_names[place] for place in marker.effects("z"))
    others = (feature for name, feature in fitted.features.written.items() if name not in terms and marker.owns(name))
    return bool(b) and any(reads(feature, b, "z") for feature in others)


def _per_term(
    study: Study, marker: Marker, terms: list[str], tests: dict[str, float | None], held: str
) -> Iterator[str]:
    """Where no ratio can be given for one within-person SD against another."""
    table = hazard_ratios(study, ratios.has_sd(study.fitted))
    for cause, p_value in tests.items():
        rows = table.filter(pl.col("term").is_in(terms), submodel="association", cause=cause).to_dicts()
        curves = _at_two_times(study, cause)
        parts = [
            f"{curves[row['term']]} for each unit of the {study.names.of_association(row['term'])}"
            if row["term"] in curves
            else f"{_ratio(row, study.level)} {_step(row)} {study.names.of_association(row['term'])}"
            for row in rows
            if not any(row["term"].startswith(f"{term}:") for term in curves)
        ]
        test = "" if p_value is None else f" ({p_words(p_value)}{' for these together' * (len(rows) > 1)})"
        yield f"{held}, the hazard ratio of {study.names.cause(cause)} was {listed(parts)}{test}."


def _at_two_times(study: Study, cause: str) -> dict[str, str]:
    """For each term of the association that changes in time, its ratios early and late among the cause's events."""
    fitted, jumps = study.fitted, study.fitted.solution.jumps
    if not fitted.encoding.spec.curves:
        return {}
    times = np.quantile(jumps.time[jumps.cause == fitted.encoding.causes.index(cause)], [0.1, 0.9])
    times = np.array([float(f"{time:.2g}") for time in times])
    table = study.pooled(lambda one: hazard_ratios_over_time(one.fitted, times, study.level))
    found = table.filter(submodel="association", cause=cause).rows_by_key("term", named=True)
    return {
        term: " and ".join(f"{_ratio(row, study.level)}{study.when(row)}" for row in rows)
        for term, rows in found.items()
    }


def _step(row: dict[str, Any]) -> str:
    return "for each between-person SD of the" if row["scale"] == "sd" else "for each unit of the"


def _ratio(row: dict[str, Any], level: float) -> str:
    ratio, limits = ratio_cells(row)
    return ratio if limits == numbers.MISSING else f"{ratio} ({ci(level)} {limits})"


def _caveats(
    study: Study, marker: Marker, causes: Sequence[str], overall: float | None, adjusted: bool
) -> Iterator[str]:
    if others := [cause for cause in study.fitted.encoding.causes if cause not in causes]:
        yield f"The model gives variability no part in the hazard of {study.names.causes(others)}."
    if overall is not None and len(causes) > 1:
        yield f"All causes tested at once: {p_words(overall)}. The single tests are not adjusted for their number."
    yield (
        "A hazard is the rate of an event among those who have had none so far. A ratio above 1 means that it rises "
        f"with variability, the model's other terms being fixed. The ratios are {'' if adjusted else 'NOT '}adjusted "
        f"for the person's own level of {marker.name}. They describe association, not causation."
    )


def _residual_ratios(study: Study, marker: Marker, terms: list[str]) -> Iterator[str]:
    """Those of Remark 1 of Li et al."""
    fitted = study.fitted
    if not (effects.has_shared_effects(fitted) and effects.can_reparameterise(fitted)):
        return
    names = [term.removeprefix(marker.prefix) for term in terms]
    wanted = [*(f"{marker.prefix}residual_{name}" for name in names), *(f"residual_{term}" for term in terms)]
    table = hazard_ratios(study, True, True).filter(pl.col("term").is_in(wanted))
    for row in table.iter_rows(named=True):
        cause = study.names.heading(row["cause"])
        yield f"{cause}: the hazard ratio is {_ratio(row, study.level)} per SD of {row['term']}."
    if len(table):
        yield "residual_omega is the variability that a subject's level does not explain."
