"""What goes into a report, and in which order."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from jmh_polars.errors import JMHError
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.syntax import is_call
from jmh_polars.inference.checks import finding
from jmh_polars.inference.checks.soundness import entangled, unquotable
from jmh_polars.inference.tables import ratios
from jmh_polars.output import numbers
from jmh_polars.output.display import Summary, Table
from jmh_polars.output.labels import listed
from jmh_polars.output.plots.fifths import incidence
from jmh_polars.output.plots.forest import MOST_ROWS, draw_forest
from jmh_polars.output.plots.validation import draw_metrics
from jmh_polars.output.report import checks, cohort, given
from jmh_polars.output.report.association import hazard_ratios, is_it_associated
from jmh_polars.output.report.calibration import calibrated
from jmh_polars.output.report.explanations import with_explanations
from jmh_polars.output.report.methods import methods
from jmh_polars.output.report.page import Page, Question
from jmh_polars.output.report.prediction import does_it_help
from jmh_polars.output.report.sizes import contrast_of
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.variability import Spread, does_it_differ, spread_of
from jmh_polars.output.report.words import Answer, Block, Note, Picture, ci, tried
from jmh_polars.output.scores import Scores
from jmh_polars.output.summary import summarise
from jmh_polars.publication.exposure import Exposure
from jmh_polars.records import Records

_EMPIRICAL = "The standard errors are empirical, and can be too small under a strong association."
_MORE = "The appendix says more."
_QUESTIONS = (
    "Does the variability of {} differ between people?",
    "Is the variability of {} associated with the events?",
)
_FIFTHS = "Cumulative incidence in the most and the least variable fifths"
_OF_EVERY_FIT = ("Standard errors", "Checks")
_OF_COUNTS = ("Data", "Events", "Not used")  # the summary's facts that the section on the cohort gives


def contents(
    study: Study,
    scores: Scores | None,
    tables: given.Given,
    steps: dict[str, Records],
    title: str | None,
    landmark: float | None,
) -> Page:
    summary, flags = _summary(study), finding.flags(study.fitted.checks)
    first, second, spreads = [], [], [spread_of(study, marker) for marker in study.markers]
    for marker, own, spread in zip(study.markers, tables.by_biomarker, spreads, strict=True):
        differs = does_it_differ(study, marker, spread)
        associated = checks.qualified(is_it_associated(study, marker, differs, spread), flags)
        associated = with_explanations(study, associated, tables.sensitivity(marker.place))
        more = [
            *(block for table in own for block in given.shown(study, marker, table)),
            *_fifths(study, marker, landmark),
        ]
        first.append(checks.qualified(differs, [name for name in flags if name in finding.OF_READINGS]))
        second.append(_with(associated, more))
    second[-1] = _with(second[-1], list(_forest(study, spreads)))
    questions = [
        Question(text.format(marker.name), answer)
        for marker, *answers in zip(study.markers, first, second, strict=True)
        for text, answer in zip(_QUESTIONS, answers, strict=True)
    ]
    drawn = list(calibrated(study, tables.calibration, landmark))
    if scores is not None:
        drawn.insert(
            0, tried("Scores by horizon", partial(draw_metrics, scores, None, study.level, study.labels, None))
        )
    questions.append(Question("Does variability help prediction?", _with(does_it_help(study, scores), drawn)))
    sensitivity = [table for m in range(len(spreads)) if (table := tables.sensitivity(m)) is not None]
    compared = any(isinstance(b, Table) and b.key == "quartiles" for answer in second for b in answer.blocks)
    return Page(
        title=_title(study) if title is None else title,
        cautions=[*_cautions(study, summary), *checks.cautions(study), *cohort.missing_values(study)],
        overview=[cohort.overview(study), *_what_is_hidden(study)],
        questions=questions,
        cohort=[*cohort.flow(study, steps), *(cohort.characteristics(study) if study.has_data else ())],
        findings=checks.findings(study),
        checks=list(checks.pictures(study)),
        methods=methods(study, sensitivity, compared),
        summary=_pooled(study, summary) if study.imputations else summary,
        measured=checks.measured(study),
    )


def _title(study: Study) -> str:
    markers, causes = listed(marker.name for marker in study.markers), study.fitted.encoding.causes
    if study.fitted.encoding.spec.hazard is None:
        return f"Location-scale model of {markers}"
    return f"Joint model of {markers} and {'competing events' if causes[1:] else 'an event'}"


def _with(answer: Answer, blocks: Sequence[Block]) -> Answer:
    return replace(answer, blocks=(*answer.blocks, *blocks))


def _summary(study: Study) -> Summary:
    """The printed summary, less the counts that are hidden and what other sections say."""
    summary, counts, flagged = summarise(study.fitted, study.level), study.counts, finding.in_words(study.fitted.checks)
    return replace(
        summary,
        facts=tuple(fact for fact in summary.facts if not (counts.hides and fact[0] in _OF_COUNTS)),
        cautions=tuple(counts.text(caution) for caution in summary.cautions if caution not in flagged),
        tables=tuple(map(_uncounted, summary.tables)) if counts.hides else summary.tables,
    )


def _pooled(study: Study, summary: Summary) -> Summary:
    """With the pooled estimates in place of one fit's."""
    rows = tuple(
        (
            ": ".join(filter(None, (row["submodel"], row["cause"], row["term"]))),
            numbers.to_precision(row["estimate"], row["std_error"]),
            numbers.number(row["std_error"], 2),
            numbers.interval(row["conf_low"], row["conf_high"], row["std_error"]),
            numbers.p_value(row["p_value"]),
            numbers.MISSING if row["fmi"] is None else f"{row['fmi']:.2f}",
        )
        for row in study.estimates.to_dicts()
    )
    header = ("", "Estimate", "SE", ci(study.level), "p", "Missing information")
    note = "The hazards' coefficients are log hazard ratios. Plots of the data are of one of the imputed data sets."
    table = Table("pooled", f"Estimates pooled over {len(study.imputations)} imputed data sets", header, rows, note)
    return replace(summary, tables=(table,), footer=tuple(fact for fact in summary.footer if fact[0] in _OF_EVERY_FIT))


def _uncounted(table: Table) -> Table:
    return replace(table, title=re.sub(r" \([\d,]+ events?\)", "", table.title))


def _cautions(study: Study, summary: Summary) -> Iterator[str]:
    """In plain words. The appendix has those of the printed summary."""
    solution, fit = study.fitted.solution, "A fit" if study.imputations else "The fit"
    if solution.boundary:
        yield f"{fit} ended on the boundary: people did not differ in some way that the model allows. {_MORE}"
    elif not solution.converged:
        yield f"{fit} did not converge, so do not rely on the figures below. {_MORE}"
    elif entangled(study.fitted):
        yield f"Level and variability can hardly be told apart, so neither's hazard ratio means much. {_MORE}"
    elif solution.message.partition(". ")[2]:
        yield f"{fit} came with a technical caution. {_MORE}"
    for caution in summary.cautions:
        if few := re.match(r"Cause (.*) has few events \(", caution, re.DOTALL):
            yield f"The model is large for so few events of {study.names.cause(few[1])}, so read its figures with care."
        elif caution.startswith("No standard error"):
            yield caution
    if solution.se == "none":
        yield "The fit was made without standard errors, so no estimate here has an interval."
    if solution.se == "empirical" and study.fitted.feature_names:
        yield _EMPIRICAL


def _what_is_hidden(study: Study) -> Iterator[Block]:
    if study.counts.hides:
        yield Note(
            f"Counts below {study.counts.least}, other than zero, are hidden on this page. So are larger ones from "
            "which they could be worked out."
        )


def _forest(study: Study, spreads: list[Spread]) -> Iterator[Block]:
    """Variability is shown for the page's own contrast, since its SD among all people lies outside the data."""
    fitted, labels = study.fitted, study.labels | study.names.terms
    if fitted.encoding.spec.hazard is None:
        return
    own, columns = pl.col("submodel") == "association", (*fitted.encoding.columns["u"], *fitted.encoding.columns["t"])
    table, per_unit = hazard_ratios(study, ratios.has_sd(fitted)), hazard_ratios(study, False)
    for marker, spread in zip(study.markers, spreads, strict=True) if not unquotable(fitted) else ():
        try:
            terms, contrast = (
                Exposure.of(study.fit, "report", marker.response).rises,
                contrast_of(study, marker, spread),
            )
        except JMHError:
            continue
        step = 2 * math.log(contrast.high / contrast.low)
        raised = per_unit.with_columns(
            pl.col("hazard_ratio", "conf_low", "conf_high") ** step, pl.col("log_hazard_ratio", "std_error") * step
        )
        table = table.with_columns(
            pl.when(own, pl.col("term").is_in(list(terms))).then(raised[name]).otherwise(name).alias(name)
            for name in table.columns
        )
        labels |= {term: f"{labels[term]} (SD {contrast.words})" for term in terms}
    curves = [column.name for column in columns if any(is_call(variable, *BASES) for variable, _ in column.parts)]
    curved = pl.any_horizontal(False, *((pl.col("term") == c) | pl.col("term").str.ends_with(f":{c}") for c in curves))
    has_curves, table = table.select(curved.any()).item(), table.filter(~curved, ~own | (not unquotable(fitted)))
    if len(table) > MOST_ROWS:
        table = table.filter(own).head(MOST_ROWS)
    if len(table):
        yield tried("Forest plot of the hazard ratios", lambda: draw_forest(fitted, table, study.level, labels, None))
    if len(table) and has_curves:
        yield Note("The forest plot leaves out what was fitted as a curve, since that has no single hazard ratio.")


def _fifths(study: Study, marker: Marker, landmark: float | None) -> Iterator[Block]:
    if not (study.has_data and study.fitted.encoding.spec.hazard and marker.effects("v") and study.at_maximum):
        return
    if study.fitted.encoding.spec.course:  # its curves are of first events
        return
    description = _FIFTHS + f" of {marker.name}" * study.several
    draw = partial(
        study.call, incidence, marker, *study.tables, landmark=landmark, level=study.level, labels=study.labels
    )
    if study.counts.hides:
        yield Note(f"{description}: left out, as its steps are single people's events.")
    elif landmark is None or study.several:
        yield tried(description, draw)
    else:  # the user's own landmark is refused aloud
        yield Picture(draw(), description)
