"""The counts of a study's flow chart."""

from collections.abc import Iterator, Mapping

import polars as pl

from jmh_polars.cohort import Notes
from jmh_polars.cohort.ids import distinct_ids
from jmh_polars.cohort.notes import DROP_RULES
from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.publication.analysis import FitLike
from jmh_polars.records import Records

_SCHEMA = pl.Schema(
    {"step": pl.String, "status": pl.String, "reason": pl.String, "rows": pl.Int64, "subjects": pl.Int64}
)
_OF_SUBJECTS = ("repeated_subjects", "invalid_times", "zero_weights")

Row = tuple[str, str, str | None, int, int | None]


def flow_chart(steps: Mapping[str, Records | FitLike]) -> pl.DataFrame:
    """What each step saw, left out and kept, given a dict from the steps' names to their `Records` or to a fit.

    Returns step, status ("seen", "left out" or "kept"), reason, rows and subjects. A subject who loses some visits is
    counted both with the reason and as kept. A fit gives two steps, its subjects and its visits.
    """
    if not isinstance(steps, Mapping) or not steps:
        raise ModelError('flow_chart() takes a dict of steps, such as {"Outcomes": subjects, "Model": fit}.')
    rows: list[Row] = []
    for name, step in steps.items():
        if isinstance(step, Records):
            rows += _of_records(str(name), step)
        elif isinstance(fitted := getattr(step, "fitted", None), Fitted):
            rows += _of_fit(str(name), fitted.notes)
        else:
            raise ModelError(
                f"The step {name!r} is a {type(step).__name__}, but must be a fit or Records. Give what "
                "first_event or visit_times returned, and not its .table."
            )
    return pl.DataFrame(rows, schema=_SCHEMA, orient="row")


def _of_records(name: str, records: Records) -> Iterator[Row]:
    lost = records.left_out.to_series()
    kept = records.table[lost.name]
    both = pl.concat([kept.to_frame(), lost.to_frame()], how="vertical_relaxed").to_series()
    yield name, "seen", None, len(both), len(distinct_ids(both))
    for reason, rows, _ in records.counts().iter_rows():
        yield name, "left out", reason, rows, len(distinct_ids(lost.filter(records.left_out["reason"] == reason)))
    yield name, "kept", None, len(kept), len(distinct_ids(kept))


def _of_fit(name: str, notes: Notes) -> Iterator[Row]:
    dropped = {rule: count for rule, count in notes.dropped.items() if rule != "infinite_values"}  # those are missing
    step = f"{name}: subjects"
    for rule in (rule for rule in dropped if rule in _OF_SUBJECTS):
        yield step, "left out", DROP_RULES[rule], dropped[rule], dropped[rule] if rule == "zero_weights" else None
    if count := notes.incomplete_subjects:
        yield step, "left out", f"missing {' or '.join(notes.missing_in_subjects)}", count, count
    yield step, "kept", None, notes.subjects, notes.subjects
    step, lost = f"{name}: visits", {DROP_RULES[rule]: dropped[rule] for rule in dropped if rule not in _OF_SUBJECTS}
    lost["their subject was left out"] = notes.orphaned_visits
    lost[f"missing {' or '.join(notes.missing_in_visits)}"] = notes.incomplete_visits
    lost["shortly before exit"] = notes.excluded_visits
    yield from ((step, "left out", reason, count, None) for reason, count in lost.items() if count)
    yield step, "kept", None, notes.visits, notes.subjects - notes.subjects_without_visits
