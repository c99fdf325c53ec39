"""What goes into a report, and in which order."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from jmh_polars.inference.checks import finding
from jmh_polars.inference.tables import ratios
from jmh_polars.output.display import Summary, Table
from jmh_polars.output.plots.fifths import incidence
from jmh_polars.output.plots.forest import MOST_ROWS, draw_forest
from jmh_polars.output.plots.validation import draw_metrics
from jmh_polars.output.report import checks, cohort, given
from jmh_polars.output.report.association import is_it_associated, term_words
from jmh_polars.output.report.methods import methods
from jmh_polars.output.report.page import Page, Question
from jmh_polars.output.report.prediction import does_it_help
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.variability import does_it_differ, spread_of
from jmh_polars.output.report.words import Answer, Block, Note, Picture, tried
from jmh_polars.output.scores import Scores
from jmh_polars.output.summary import summarise
from jmh_polars.records import Records

_EMPIRICAL = "The standard errors are empirical, and can be too small under a strong association."
_QUESTIONS = (
    "Does the variability of {} differ between people?",
    "Is the variability of {} associated with the events?",
)
_FIFTHS = "Cumulative incidence in the most and the least variable fifths"
_OF_COUNTS = ("Data", "Events", "Not used")  # the summary's facts that the section on the cohort gives


def contents(
    study: Study,
    scores: Scores | None,
    tables: list[list[pl.DataFrame]],
    steps: dict[str, Records],
    title: str | None,
    landmark: float | None,
) -> Page:
    summary, flags = _summary(study), finding.flags(study.fitted.checks)
    first, second = [], []
    for marker, own in zip(study.markers, tables, strict=True):
        spread = spread_of(study, marker)
        differs = does_it_differ(study, marker, spread)
        associated = is_it_associated(study, marker, differs, spread)
        more = [
            *(block for table in own for block in given.shown(study, marker, table)),
            *_fifths(study, marker, landmark),
        ]
        first.append(checks.qualified(differs, [name for name in flags if name in finding.OF_READINGS]))
        second.append(checks.qualified(_with(associated, more), flags))
    second[-1] = _with(second[-1], list(_forest(study)))
    questions = [
        Question(text.format(marker.name), answer)
        for marker, *answers in zip(study.markers, first, second, strict=True)
        for text, answer in zip(_QUESTIONS, answers, strict=True)
    ]
    drawn = (
        []
        if scores is None
        else [tried("Scores by horizon", partial(draw_metrics, scores, None, study.level, None, None))]
    )
    questions.append(Question("Does variability help prediction?", _with(does_it_help(scores), drawn)))
    return Page(
        title=summary.title if title is None else title,
        cautions=[*summary.cautions, *checks.cautions(study), *_cautions(study)],
        overview=[cohort.overview(study), *_what_is_hidden(study)],
        questions=questions,
        cohort=[*cohort.flow(study, steps), *(cohort.characteristics(study) if study.has_data else ())],
        findings=checks.findings(study),
        checks=list(checks.pictures(study)),
        methods=methods(study),
        summary=summary,
    )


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


def _uncounted(table: Table) -> Table:
    return replace(table, title=re.sub(r" \([\d,]+ events?\)", "", table.title))


def _cautions(study: Study) -> Iterator[str]:
    """Beyond those of the printed summary."""
    if study.fitted.solution.se == "none":
        yield "The fit has no standard errors (se='none'), so no estimate here has an interval."
    if study.fitted.solution.se == "empirical" and study.fitted.feature_names:
        yield _EMPIRICAL
    yield from cohort.missing_values(study)


def _what_is_hidden(study: Study) -> Iterator[Block]:
    if study.counts.hides:
        yield Note(
            f"Counts below {study.counts.least}, other than zero, are hidden on this page. So are larger ones from "
            "which they could be worked out."
        )


def _forest(study: Study) -> Iterator[Block]:
    fitted = study.fitted
    if fitted.encoding.spec.hazard is None:
        return
    table = ratios.hazard_ratios(fitted, ratios.has_sd(fitted), False, study.level)
    if len(table) > MOST_ROWS:
        table = table.filter(pl.col("submodel") == "association").head(MOST_ROWS)
    terms = set(table.filter(submodel="association")["term"]) - set(table.filter(submodel="hazard")["term"])
    labels = {term: term_words(marker, term) for marker in study.markers for term in terms if marker.owns(term)}
    if len(table):
        yield tried("Forest plot of the hazard ratios", lambda: draw_forest(fitted, table, study.level, labels, None))


def _fifths(study: Study, marker: Marker, landmark: float | None) -> Iterator[Block]:
    if not (study.has_data and study.fitted.encoding.spec.hazard and marker.effects("v") and study.at_maximum):
        return
    if study.fitted.encoding.spec.course:  # its curves are of first events
        return
    description = _FIFTHS + f" of {marker.name}" * study.several
    draw = partial(study.call, incidence, marker, *study.tables, landmark=landmark, level=study.level)
    if study.counts.hides:
        yield Note(f"{description}: left out, as its steps are single people's events.")
    elif landmark is None or study.several:
        yield tried(description, draw)
    else:  # the user's own landmark is refused aloud
        yield Picture(draw(), description)
