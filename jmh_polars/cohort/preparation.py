"""The doors of this layer: tables in, a cohort out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.bare_cohort import Tables, assemble
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.selection import Selection, Until, Vocabulary
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.design.absorbed import check_absorbed
from jmh_polars.cohort.design.baselines import learn_shapes, unseen_cuts
from jmh_polars.cohort.design.build import learn_encoding, with_designs
from jmh_polars.cohort.design.encoding import Encoding
from jmh_polars.cohort.design.rank import Moments, check_rank, pooled_moments
from jmh_polars.cohort.design.within_visit import check_visits
from jmh_polars.cohort.followed import followed_stretches
from jmh_polars.cohort.notes import Notes
from jmh_polars.cohort.parts import Parts, Whole
from jmh_polars.cohort.ties import TIE_TOLERANCE
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.formula import Spec

UNCENSORED = "Nobody is censored"


class Prepared(NamedTuple):
    encoding: Encoding
    cohort: Cohort
    notes: Notes


def prepare(
    spec: Spec,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    covariates: Iterable[str] = (),
    drop: str | Iterable[str] = (),
    tie_tolerance: float = TIE_TOLERANCE,
    quiet: bool = False,
) -> Prepared:
    """Check the tables, freeze their encoding and build the cohort to fit, sorted by exit time and then by id.

    `covariates` are numeric columns that the association reads. `drop` names rules whose offenders are left out instead
    of refused. Rows lost to missing values are warned of once, unless `quiet`.
    """
    selection = Selection(spec, tuple(covariates), weights, cluster, drop_rules(drop), tie_tolerance)
    encoding, cohorts, notes = prepare_parts(selection, Whole((visits, subjects)), quiet)
    return Prepared(encoding, _only(cohorts), notes)


def prepare_parts(
    selection: Selection, tables: Parts[Tables], quiet: bool = False
) -> tuple[Encoding, Parts[Cohort], Notes]:
    """`prepare` for tables in parts. The encoding, the notes and every error are those of the whole."""
    bare = assemble(selection, tables)
    check_counts(selection.spec, bare.notes)
    encoding = learn_encoding(selection, bare.cohorts, bare.vocabulary)
    encoding = replace(encoding, exclude_last=float(selection.exclude_last)) if selection.exclude_last else encoding
    cohorts = bare.cohorts.then(with_designs, encoding)
    for m, response in enumerate(selection.spec.responses):
        own = cohorts.then(Cohort.of_biomarker, m) if len(selection.spec.owners("w")) > 1 else cohorts
        lows, highs = zip(*own.ask(_range_of_response), strict=True)
        if min(lows) > max(highs):
            raise DataError(
                f"The biomarker {response!r} has no usable reading. Check its column, or leave its formula out."
            )
        if min(lows) == max(highs):
            raise DataError(f"The biomarker {response!r} is constant at {min(lows):g}, so there is nothing to model.")
        centre = _round_average(np.sum(own.ask(_sums_of_response, min(lows)), axis=0), min(lows))
        encoding = replace(encoding, centres=(*encoding.centres, (response, centre)))
        check_designs(selection.spec, pooled_moments(own, len(encoding.stratum_values)), m)
        if selection.spec.within_visit:
            within = cohorts.then(Cohort.of_biomarker, owner := len(selection.spec.biomarkers) + m)
            check_designs(selection.spec, pooled_moments(within, len(encoding.stratum_values)), owner)
            check_visits(response, own, within)
    notes = bare.notes
    if selection.spec.hazard is not None:
        check_absorbed(encoding, cohorts)
        notes = replace(notes, followed=followed_stretches(cohorts))
    if selection.spec.smooth:
        shapes = learn_shapes(selection.spec, cohorts, encoding.causes, encoding.shared_strata)
        encoding = replace(encoding, shapes=shapes)
    if selection.spec.course.last_well:
        encoding = replace(encoding, cuts=unseen_cuts(notes.first_entry or 0.0, notes.last_exit or 0.0))
    _warn_of_losses(notes, quiet, _blank_causes(selection.spec, notes))
    if not quiet:
        warn_if_uncensored(selection.spec, notes)
    return encoding, cohorts, notes


def _range_of_response(cohort: Cohort) -> tuple[float, float]:
    return cohort.y.min(initial=np.inf), cohort.y.max(initial=-np.inf)


def _sums_of_response(cohort: Cohort, origin: float) -> tuple[float, float, float]:
    shifted = cohort.y - origin
    return len(shifted), shifted.sum(), np.square(shifted, out=shifted).sum()


def _round_average(sums: Floats, origin: float) -> float:
    """To the first digit of the SD, so that a few readings more or less seldom change it."""
    mean, square = sums[1:] / sums[0]
    sd = np.sqrt(square - mean**2)
    return round(float(origin + mean), -int(np.floor(np.log10(sd)))) if 0 < sd < np.inf else 0.0


def _only(cohorts: Parts[Cohort]) -> Cohort:
    assert isinstance(cohorts, Whole)
    return cohorts.value


def encode(
    encoding: Encoding,
    visits: TableLike | None,
    subjects: TableLike | None = None,
    *,
    outcome: bool = True,
    until: Until = None,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    quiet: bool = False,
    so_far: bool = False,
) -> Cohort:
    """New data under a fit's encoding. Visits of ids that are not in `subjects` are ignored.

    `until` is a time, a column of times, or a table of ids and times; later visits are ignored before any check.

    With `outcome`, subjects come by exit time and then by id. Without, they come by id, no outcome column is read,
    each subject is at risk from and to infinity, and start-stop rows that begin after `until` are ignored too.
    """
    spec, rules = encoding.spec, drop_rules(drop)
    selection = Selection(
        spec,
        encoding.covariates,
        weights,
        cluster,
        rules,
        encoding.tie_tolerance,
        encoding.vocabulary,
        outcome,
        until=until,
        exclude_last=encoding.exclude_last if outcome and not so_far else None,
        so_far=so_far,
    )
    bare = assemble(selection, Whole((visits, subjects)))
    cohort = with_designs(_only(bare.cohorts), encoding)
    _warn_of_losses(bare.notes, quiet)
    return cohort


def outcomes(
    spec: Spec,
    table: TableLike,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    drop: str | Iterable[str] = (),
    causes: tuple[str, ...] | None = None,
    quiet: bool = False,
) -> tuple[Cohort, tuple[str, ...]]:
    """The checked follow-up alone, as a cohort without visits or designs, and the labels of its causes.

    The table has one row a subject, start-stop rows, or the outcome repeated on each visit. Give `causes` to code a
    part of a cohort like the whole; by default they are those of the table.
    """
    if spec.hazard is None:
        raise ModelError(
            "This model has no hazard formula, so it has no outcome. Add hazard='Surv(exit, cause) ~ ...'."
        )
    frozen = None if causes is None else Vocabulary(causes=causes)
    selection = Selection(spec, (), weights, cluster, drop_rules(drop), frozen=frozen, predictors=False)
    bare = assemble(selection, Whole((table, None)))
    _warn_of_losses(bare.notes, quiet)
    return _only(bare.cohorts), bare.vocabulary.causes


def check_counts(spec: Spec, notes: Notes) -> None:
    """Refuse a whole cohort that has no visits, or a cause without events."""
    losses = "".join(f" {line}" for line in notes.lines())
    if not notes.visits:
        raise DataError(
            f"There is no usable visit to fit the model to.{losses} Check the tables and any filter on them."
        )
    if spec.hazard is not None and not notes.events:
        raise DataError(
            f"Column {spec.status!r} has no events: all {notes.subjects:,} subjects are censored.{losses} "
            "Check its coding, or fit the biomarker alone with hazard=None."
        )
    for cause, count in notes.events.items():
        if not count and spec.course.transitions:
            raise DataError(f"Nobody makes the transition {cause}.{losses} Remove it from transitions=.")
        if not count:
            raise DataError(
                f"The cause {cause!r} of column {spec.status!r} has no events among {notes.subjects:,} subjects."
                f"{losses} Merge it with another cause, or remove it from the column's categories."
            )


def check_designs(spec: Spec, moments: dict[str, Moments], biomarker: int = 0) -> None:
    """Refuse constant and collinear columns, given the moments of a whole cohort."""
    for letter, of_design in moments.items():
        if letter == "u" and spec.by_cause:  # `check_absorbed` takes a cause at a time
            continue
        check_rank(letter, of_design, spec.terms(letter, biomarker).intercept, letter == "u" and bool(spec.strata))


def warn_if_uncensored(spec: Spec, notes: Notes) -> None:
    """R's Surv() reads a status of 1 and 2 as censored and dead. Here they are two causes."""
    causes = list(notes.events)
    numbered = len(causes) > 1 and "1" in causes and all(cause.isdecimal() for cause in causes)
    blank = spec.cause in notes.missing_in_subjects  # the likelier code for no event, of which _blank_causes speaks
    if numbered and not blank and spec.no_event is None and notes.ending_events == notes.subjects:
        warn(
            f"{UNCENSORED}: no subject in the fit has {spec.status!r} 0, and {', '.join(causes)} are read as competing "
            "causes. If 1 means no event, as it may in R, give censored=1. If all are causes, say so with censored=0.",
            DataWarning,
        )


def _blank_causes(spec: Spec, notes: Notes) -> list[str]:
    """Where a blank cause stands for censoring, leaving those subjects out would bias every hazard."""
    if spec.cause not in notes.missing_in_subjects or notes.ending_events < notes.subjects:
        return []
    return [f"Nobody who remains is censored. If a missing {spec.cause!r} means no event, fill it in before fitting."]


def _warn_of_losses(notes: Notes, quiet: bool, advice: Iterable[str] = ()) -> None:
    if notes.missing() and not quiet:
        warn(" ".join([*notes.lines(), *advice]), DataWarning)
