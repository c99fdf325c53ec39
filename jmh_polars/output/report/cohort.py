"""Who was studied: a sentence, the flow chart's counts and the table of characteristics."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from jmh_polars.errors import JMHError, ModelError
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference import Fitted
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.labels import listed
from jmh_polars.output.report.counts import HIDDEN, Counts
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.words import Block, Note, left_out
from jmh_polars.publication import flow_chart, table_one
from jmh_polars.records import Records

Steps = Records | Mapping[str, Records] | None
_CHARACTERISTICS = "Characteristics of the cohort"
_MODEL = "Analysis"


def read_steps(records: Steps) -> dict[str, Records]:
    steps = {} if records is None else {"Records": records} if isinstance(records, Records) else records
    if isinstance(steps, Mapping):  # the dict of flow_chart may hold the fit, which is the last step here anyway
        steps = {str(k): step for k, step in steps.items() if not isinstance(getattr(step, "fitted", None), Fitted)}
    if not isinstance(steps, Mapping) or not all(isinstance(step, Records) for step in steps.values()):
        raise ModelError(
            'records= takes a dict from the names of steps to their Records, such as {"Outcomes": outcomes}. Give '
            "what first_event, visit_times or clean_visits returned, and not its .table."
        )
    return dict(steps)


def overview(study: Study) -> str:
    notes, counts, spec = study.fitted.notes, study.counts, study.fitted.encoding.spec
    what = "visits with " * study.several + f"readings of {listed(marker.name for marker in study.markers)}"
    text = f"The analysis included {counts.shown(notes.subjects)} people and {counts.shown(notes.visits)} {what}."
    if study.imputations:
        text += f" Missing values were imputed, and the estimates are pooled over {len(study.imputations)} data sets."
    if spec.hazard is None:
        return text
    cells = [
        HIDDEN if hide else f"{n:,}" for n, hide in zip(counts.outcomes, counts.hidden(counts.outcomes), strict=True)
    ]
    had = [
        f"{study.names.cause(cause)} in {n}" for n, cause in zip(cells[1:], study.fitted.encoding.causes, strict=True)
    ]
    during = "During follow-up"
    if study.has_data and not counts.small(notes.subjects):
        median = numbers.number(float(np.median(study.time_at_risk)), 2)
        during = f"Over a median follow-up of {study.names.duration(median)}"
    if spec.course:
        causes = map(study.names.cause, study.fitted.encoding.causes)
        events = [f"{n} of {cause}" for n, cause in zip(cells[1:], causes, strict=True)]
        return f"{text} {during}, the events were {listed(events)}. A person could have several."
    return f"{text} {during}, the outcome was {listed([*had, f'no event in {cells[0]}'])}."


def missing_values(study: Study) -> Iterator[str]:
    notes, counts = study.fitted.notes, study.counts
    for count, unit, columns in (
        (notes.incomplete_subjects, "people", notes.missing_in_subjects),
        (notes.incomplete_visits, "visits", notes.missing_in_visits),
    ):
        if count:
            lacked = listed(map(study.names.column, columns), "or") if columns else "a value"
            yield f"Left out for lack of {lacked}: {counts.shown(count)} of the {unit}."


def flow(study: Study, steps: dict[str, Records]) -> Iterator[Block]:
    """Under min_count the totals before the last are rounded, as any two of them might differ by a few."""
    counts, notes, rows = study.counts, study.fitted.notes, []
    for step, status, reason, many, people in flow_chart(steps).rows() if steps else []:
        show = counts.shown if status == "left out" else counts.rounded
        rows.append((_step(step, status, reason), show(many), _people(counts, many, people, show(people))))
    own = flow_chart({_MODEL: study.fit}).filter(status="left out")
    lost = own.select("step", "reason", "rows", "subjects").rows()
    for step, reason, many, people in lost:
        of_people = numbers.MISSING if people is None else counts.shown(people)
        if reason.startswith("missing "):
            reason = "missing " + " or ".join(map(study.names.column, reason.removeprefix("missing ").split(" or ")))
        rows.append((_step(step, "left out", reason), counts.shown(many), of_people))
    if rows:
        rows.append((f"{_MODEL}: visits and people used", counts.shown(notes.visits), counts.shown(notes.subjects)))
        note = "A person who loses some rows is counted both with the reason and as kept."
        note += " Totals before the last are rounded, so that no hidden count follows from them." * counts.hides
        yield Table("flow", "From the records to the analysis", ("", "Rows", "People"), tuple(rows), note)
    if unseen := notes.subjects_without_visits:
        count = HIDDEN if any(counts.hidden([unseen, notes.subjects - unseen])) else f"{unseen:,}"
        yield f"Of the people analysed, {count} had no reading."


def _step(step: str, status: str, reason: str | None) -> str:
    return f"{step}, {status}" + (f": {reason}" if reason else "")


def _people(counts: Counts, rows: int, people: int, text: str) -> str:
    """A few more rows than people would tell how many people have several."""
    return HIDDEN if text[0].isdigit() and counts.small(rows - people) else text


def characteristics(study: Study) -> Iterator[Block]:
    fitted, counts, spec = study.fitted, study.counts, study.fitted.encoding.spec
    used = dict.fromkeys([*columns_of(*spec.variables("xzwvut"), *spec.strata), *fitted.encoding.covariates])
    columns = [name for name in used if name not in (spec.time, spec.id)]
    by = None if spec.hazard is None or spec.course or any(counts.hidden(counts.outcomes)) else spec.cause
    if counts.small(fitted.notes.subjects):
        yield Note(f"{_CHARACTERISTICS}: left out, as there are too few people.")
        return
    try:
        first, refused = _described(study, columns, by)
        others = [_table_one(study, marker, [], by) for marker in study.markers[1:]]
    except JMHError as error:
        yield left_out(_CHARACTERISTICS, error)
        return
    groups, sizes = first.head(first["group"].n_unique()).select("group", "text")
    names, compared = study.names, max(len(groups) - 2, 0)  # each cause, with those who had no event
    rows = [("People", *sizes, *[""] * compared)]
    if len(entry := first.slice(len(groups), len(groups)).filter(variable=f"{spec.time} at entry")):
        rows += _variable(study, "Age at entry" if names.is_age else f"Time of entry ({names.time_unit})", entry, False)
    for name in (name for name in columns if name not in refused):
        rows += _variable(study, names.column(name), first.slice(len(groups)).filter(variable=name), True)
    for marker, table in zip(study.markers, [first, *others], strict=True):
        for variable, name in (
            ("readings" + f" of {marker.response}" * study.several, f"Readings of {marker.name} per person"),
            (f"subject's mean of {marker.response}", marker.with_unit(f"Person's mean of {marker.name}")),
            (f"subject's SD of {marker.response}", marker.with_unit(f"Person's crude SD of {marker.name}")),
        ):
            rows += _variable(study, name, table.filter(variable=variable).tail(len(groups)), False)
    if spec.hazard:
        at_risk = first.filter(variable="time at risk").tail(len(groups))
        rows += _variable(study, f"Follow-up ({names.time_unit})", at_risk, False)
    outcomes = {cause: names.heading(cause) for cause in fitted.encoding.causes}
    headings = [outcomes.get(group.removeprefix(f"{by}: "), "No event") for group in groups[1:]]
    header = (
        "",
        "All",
        *headings,
        *(f"Std. diff., {heading}" if compared > 1 else "Std. diff." for heading in headings[1:]),
    )
    note = "Median (quartiles) or count (percent), at baseline and without weights."
    note += " They are averaged over the imputed data sets." * bool(study.imputations)
    if compared:
        note += f" A standardised difference is from the column “{headings[0]}”, in pooled SDs."
    note += f" Left out, for having too many values to list: {names.columns(refused)}." if refused else ""
    yield Table("characteristics", _CHARACTERISTICS + ", by outcome" * bool(by), header, tuple(rows), note)


def _described(study: Study, columns: list[str], by: str | None) -> tuple[pl.DataFrame, list[str]]:
    """With the columns that it refuses, such as that of a hundred clinics."""
    try:
        return _table_one(study, study.markers[0], columns, by), []
    except JMHError:
        refused = []
        for name in columns:
            try:
                _table_one(study, study.markers[0], [name], None)
            except JMHError:
                refused.append(name)
        return _table_one(study, study.markers[0], [name for name in columns if name not in refused], by), refused


def _table_one(study: Study, marker: Marker, columns: list[str], by: str | None) -> pl.DataFrame:
    return study.table(table_one, marker, columns=columns, by=by)


def _variable(study: Study, name: str, table: pl.DataFrame, with_missing: bool) -> list[tuple[str, ...]]:
    """Its rows. The groups add up to the first column, so a small count in any of them hides it in them all."""
    counts, groups = study.counts, [own.to_dicts() for own in table.partition_by("group", maintain_order=True)]
    parts = [[*(row["count"] for row in own), own[0]["missing"]] for own in groups]
    hide = [counts.hidden(parts[0])]
    hide += [[any(any(counts.hidden(own)) for own in parts)] * len(parts[0])] * len(groups[1:])
    columns = []
    for own, part, hidden in zip(groups, parts, hide, strict=True):
        if own[0]["level"] is None:  # a summary of numbers shows no count, but must be of enough people
            cells = [HIDDEN if counts.small(part[0]) else own[0]["text"] or numbers.MISSING]
        else:  # a percentage would give away its denominator
            texts = [f"{row['count']:,}" if any(hidden) else row["text"] or "0" for row in own]
            cells = [HIDDEN if secret else text for text, secret in zip(texts, hidden, strict=False)]
        columns.append([*cells, HIDDEN if hidden[-1] else f"{part[-1]:,}"])
    for own in groups[2:]:
        differences = [row["standardised_difference"] for row in own]
        cells = [numbers.MISSING if value is None else f"{value:z.2f}" for value in differences]
        columns.append([*([HIDDEN] * len(cells) if any(map(any, hide)) else cells), ""])
    levels = (row["level"] and study.names.level(row["variable"], row["level"]) for row in groups[0])
    names = [name if level is None else f"{name}: {level}" for level in levels]
    rows = list(zip([*names, f"{name}: missing"], *columns, strict=True))
    return rows if with_missing and parts[0][-1] else rows[:-1]
