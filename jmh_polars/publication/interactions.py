"""The association within subgroups: a refit in which each has coefficients of its own."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import Process
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import Design, FollowUp
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.hypotheses.wald import Contrast
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.publication.analysis import (
    FitLike,
    Written,
    categories,
    design_rows,
    first_values,
    read,
    refit,
    rereadable,
)
from jmh_polars.publication.exposure import (
    Exposure,
    for_each_cause,
    joint_test,
    positive_numbers,
    ratio_columns,
    with_errors,
)

_MOST_SUBGROUPS = 10


def subgroups(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    by: str | Iterable[str],
    sd_ratio: float = 1.5,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """The hazard ratio of variability within each subgroup, from one more fit for each column in `by`.

    sd_ratio: the ratios are for a within-subject SD this many times as large, so by default for 15 against 10.

    Returns cause, by, subgroup, subjects, events, sd_ratio, hazard_ratio, conf_low, conf_high, p_value, the Wald test
    p_interaction that a cause's ratios are all equal, held_fixed, shape and converged.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure, tables = Exposure.of(fit, "subgroups", biomarker), rereadable(visits, subjects)
    normal_quantile(level)
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"by= takes the name of a column, or a list of them, not {by!r}.")
    (ratio,), cohort = positive_numbers(sd_ratio, "sd_ratio", 1), read(exposure.fitted, *tables)
    divisions = {name: _divide(exposure, cohort, tables, name) for name in names}  # all checked before any is fitted
    parts = []
    for name, (rows, group) in divisions.items():
        results = _fit_within(fit, exposure, cohort, tables, name, group, 2 * np.log(ratio), level)
        parts.append(rows.with_columns(pl.lit(ratio).alias("sd_ratio"), *results))
    order = pl.col("cause").cast(pl.Enum(exposure.fitted.encoding.causes))
    return exposure.named(pl.concat(parts).sort(order, maintain_order=True))


def _divide(exposure: Exposure, cohort: Cohort, tables: tuple[Any, Any], name: str) -> tuple[pl.DataFrame, Ints]:
    """The table's first columns, and each subject's subgroup."""
    fitted, spec = exposure.fitted, exposure.fitted.encoding.spec
    if name in (spec.cause, spec.exit):
        raise ModelError(
            f"{name!r} is part of the outcome, so it cannot define subgroups. Use what is known at baseline."
        )
    labels, group = categories(first_values(fitted, cohort, tables, name, "given as by=", constant=True))
    if not 2 <= len(labels) <= _MOST_SUBGROUPS:
        raise DataError(
            f"Column {name!r} has {counted(len(labels), 'value')}, but subgroups need 2 to {_MOST_SUBGROUPS}. "
            f"Group a number first, as with pl.col({name!r}).cut([65])."
        )
    assert cohort.follow_up is not None
    counts, known = np.zeros((1 + len(fitted.encoding.causes), len(labels)), np.int64), group != ABSENT
    np.add.at(counts, (cohort.follow_up.cause[known], group[known]), 1)
    if not counts[1:].all():
        cause, empty = np.argwhere(counts[1:] == 0)[0]
        raise DataError(
            f"The subgroup {labels[empty]!r} of {name!r} has no event of cause {fitted.encoding.causes[cause]!r}, so "
            "it has no hazard ratio. Merge it with another subgroup."
        )
    read = known & (np.diff(cohort.of_biomarker(exposure.biomarker).offsets) > 0)
    if len(unread := np.setdiff1d(group[known], group[read])):
        raise DataError(
            f"The subgroup {labels[unread[0]]!r} of {name!r} has no reading of {spec.responses[exposure.biomarker]!r}, "
            "so it has no hazard ratio. Merge it with another subgroup."
        )
    if not known.all():
        warn(f"Left out {counted(int((~known).sum()), 'subject')} without {name!r} from its subgroups.", DataWarning)
    rows = for_each_cause(fitted, pl.DataFrame({"by": name, "subgroup": labels, "subjects": counts.sum(axis=0)}))
    return rows.with_columns(events=counts[1:].ravel()), group


def _fit_within(
    fit: FitLike,
    exposure: Exposure,
    cohort: Cohort,
    tables: tuple[Any, Any],
    name: str,
    group: Ints,
    rise: float,
    level: float,
) -> list[pl.Series | pl.Expr]:
    """The table's other columns, for this rise of the log variance."""
    cohort, group = cohort.take(np.flatnonzero(group != ABSENT)), group[group != ABSENT]
    prefix = "subgroup_"
    taken = [column for table in tables if table is not None for column in table.collect_schema()]
    while any(column.startswith(prefix) for column in taken):
        prefix += "_"
    flags = {f"{prefix}{j + 1}": (group == j) * 1.0 for j in range(group.max() + 1)}
    # Were the level's coefficient common to all, a difference in it would pass for one in the variability's.
    terms = {
        f"{term} in {flag}": feature * Process(()).covariate(flag)
        for term, feature in exposure.terms.items()
        for flag in flags
    }
    changes: dict[str, Any] = {"association": Written(terms)}
    rows = cohort.follow_up
    assert rows is not None
    for formula, letter in (("mean", "x"), ("variance", "w")):
        given, each = getattr(fit.model, formula), cohort.by_biomarker()
        texts = [
            " + ".join([text, *_lacking(flags, getattr(own, letter), own.offsets, None)])
            for text, own in zip([given] * len(each) if isinstance(given, str) else given, each, strict=True)
        ]
        changes[formula] = texts[0] if len(set(texts)) == 1 else texts
    hazards = {
        cause: _hazard_within(exposure.fitted, rows, flags, k) for k, cause in enumerate(fit.fitted.encoding.causes)
    }
    changes["hazard"] = hazards if fit.fitted.encoding.spec.by_cause else next(iter(hazards.values()))
    id = exposure.fitted.encoding.spec.id
    visits, subjects = tables
    if subjects is None:
        visits = _with_flags(visits, id, cohort, flags)
    else:
        visits, subjects = _with_flags(visits, id, cohort, {}), _with_flags(subjects, id, cohort, flags)
    new, wanted = refit(fit, visits, subjects, changes), [f"{exposure.term} in {flag}" for flag in flags]
    if not set(wanted) <= set(new.feature_names):
        raise DataError(f"Variability does not differ within some subgroup of {name!r}. Merge it with another.")
    positions = new.solution.layout.alpha[:, [new.feature_names.index(term) for term in wanted]]

    def differences(cause: str) -> list[Contrast]:
        return [{("association", cause, term): 1, ("association", cause, wanted[0]): -1} for term in wanted[1:]]

    tests = np.array([joint_test(new, differences(cause)) for cause in new.encoding.causes])
    return [
        *ratio_columns(*with_errors(new, lambda parameters: rise * parameters.vector()[positions]), level),
        pl.Series("p_interaction", np.repeat(tests, len(flags)), nan_to_null=True),
        *exposure.statements(converged=new.solution.converged),
    ]


def _hazard_within(fitted: Fitted, rows: FollowUp, flags: dict[str, Floats], k: int) -> str:
    """One cause's formula, with an intercept for each subgroup."""
    own = fitted.encoding.of_cause(fitted.encoding.causes[k])
    assert own.spec.hazard is not None
    kept = [rows.u.names.index(name) for name in own.u_names]
    design = Design(own.u_names, tuple(rows.u.columns[j] for j in kept), tuple(rows.u.per_subject[j] for j in kept))
    lacking = _lacking(flags, design, rows.offsets, fitted.encoding.shared_strata[k][rows.stratum])
    return " + ".join([own.spec.hazard.text, *lacking])


def _lacking(flags: dict[str, Floats], design: Design, offsets: Ints, strata: Ints | None) -> list[str]:
    """The flags that a design needs to give each subgroup its own intercept, going by first and last rows."""
    seen = np.flatnonzero(np.diff(offsets))
    subject, rows = np.tile(seen, 2), np.concatenate([offsets[seen], offsets[seen + 1] - 1])
    matrix = np.column_stack([design_rows(design, subject, rows), *(flag[subject] for flag in flags.values())])
    size = np.sqrt(np.square(matrix).sum(axis=0))
    if strata is not None:
        stratum = np.unique(strata[rows], return_inverse=True)[1]
        for column in matrix.T:
            column -= (np.bincount(stratum, column) / np.bincount(stratum))[stratum]
    matrix /= np.where(size > 0, size, 1)
    kept, lacking = list(range(len(design.names))), []
    for j, name in enumerate(flags, start=len(kept)):
        explained = matrix[:, kept] @ np.linalg.lstsq(matrix[:, kept], matrix[:, j])[0]
        if np.square(matrix[:, j] - explained).sum() > 1e-12:
            kept.append(j)
            lacking.append(name)
    return lacking


def _with_flags(table: Any, id: str, cohort: Cohort, flags: dict[str, Floats]) -> pl.LazyFrame:
    """The rows of the cohort's subjects. Only the id is read here."""
    place = locate(
        table.lazy().select(pl.nth(table.collect_schema().names().index(id))).collect().to_series(), cohort.ids
    )
    columns = [pl.Series(name, flag[place]) for name, flag in flags.items()]
    return table.lazy().with_columns(columns).filter(pl.Series(place != ABSENT))
