"""The association within subgroups: a fit to each, so that nothing else in which they differ passes for interaction."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.cohort.notes import counted
from jmh_polars.derivation import derive
from jmh_polars.errors import DataError, DataWarning, JMHError, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.refit import refit
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.prediction.landmarks import Times
from jmh_polars.publication.analysis import FitLike, Tables, categories, collected, first_values, read
from jmh_polars.publication.estimable import estimable_in
from jmh_polars.publication.exposure import (
    Exposure,
    as_series,
    crossed,
    error_last,
    in_order_of_causes,
    joint_test,
    positive_numbers,
    with_ratios,
)
from jmh_polars.publication.spread import Typical

_MOST_SUBGROUPS = 10


def subgroups(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    by: str | Iterable[str],
    sd_ratio: float = 1.5,
    times: Times | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """The hazard ratio of variability within each subgroup of each column in `by`, from a fit to each.

    sd_ratio: the ratios are for a within-subject SD this many times as large, so by default for 15 against 10.
    times: as in `variability_ratios`.

    Returns cause, time (if it matters), by, subgroup, subjects, events, sd_ratio, hazard_ratio, conf_low, conf_high,
    p_value, the Wald test p_interaction that the subgroups' ratios are equal, held_fixed, shape, converged and
    std_error. With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    exposure = Exposure.of(fit, "subgroups", biomarker, times)
    normal_quantile(level)
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"by= takes the name of a column, or a list of them, not {by!r}.")
    (ratio,), fitted = positive_numbers(sd_ratio, "sd_ratio", 1), exposure.fitted
    tables = collected(fitted, visits, subjects, dict.fromkeys(names, "given as by="))
    cohort, parts = read(fitted, *tables), []
    divisions = {name: _divide(exposure, cohort, tables, name) for name in names}  # all checked before any is fitted
    if typical := Typical.without_data(exposure):
        replace(typical, w=None).warn_of_sds(np.array([ratio]), 1.0)
    for name, (rows, group) in divisions.items():
        within = [
            _fit_within(fit, exposure, cohort.take(np.flatnonzero(group == j)), tables, f"{label!r} of {name!r}")
            for j, label in enumerate(rows["subgroup"].unique(maintain_order=True))
        ]
        slopes, errors, converged = (np.transpose(part) for part in zip(*within, strict=True))
        rise, tests = 2 * np.log(ratio), list(map(_equality, slopes, errors))
        table = with_ratios(rows.with_columns(sd_ratio=ratio), rise * slopes, abs(rise) * errors, level)
        table = exposure.stated(table.with_columns(as_series({"p_interaction": np.repeat(tests, len(within))})))
        parts.append(table.with_columns(converged=np.tile(converged, len(slopes))))
    return exposure.named(error_last(in_order_of_causes(fitted, pl.concat(parts))))


def _equality(slopes: Floats, errors: Floats) -> float:
    """The p-value of no difference between independent estimates."""
    return joint_test(slopes[1:] - slopes[0], np.diag(errors[1:] ** 2) + errors[0] ** 2)


def _divide(exposure: Exposure, cohort: Cohort, tables: Tables, name: str) -> tuple[pl.DataFrame, Ints]:
    """The table's first columns, and each subject's subgroup."""
    fitted, spec = exposure.fitted, exposure.fitted.encoding.spec
    if name in (spec.cause, spec.exit):
        raise ModelError(
            f"{name!r} is part of the outcome, so it cannot define subgroups. Use what is known at baseline."
        )
    labels, group = categories(first_values(fitted, cohort, tables, name, constant=True))
    if not 2 <= len(labels) <= _MOST_SUBGROUPS:
        raise DataError(
            f"Column {name!r} has {counted(len(labels), 'value')}, but subgroups need 2 to {_MOST_SUBGROUPS}. "
            f"Group a number first, as with pl.col({name!r}).cut([65])."
        )
    assert cohort.follow_up is not None
    counts, known = np.zeros((1 + len(fitted.encoding.causes), len(labels)), np.int64), group != ABSENT
    event, owner = cohort.follow_up.event, cohort.follow_up.owner
    np.add.at(counts, (event[known[owner]], group[owner][known[owner]]), 1)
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
    rows = crossed(
        exposure.cases, pl.DataFrame({"by": name, "subgroup": labels, "subjects": np.bincount(group[known])})
    )
    events = counts[[1 + fitted.encoding.causes.index(cause) for cause in exposure.cases["cause"]]]
    return rows.with_columns(events=events.ravel()), group


def _fit_within(
    fit: FitLike, exposure: Exposure, members: Cohort, tables: Tables, which: str
) -> tuple[Floats, Floats, bool]:
    """Each case's slope in the log variance, its standard error, and whether the fit converged."""
    fitted, spec = exposure.fitted, exposure.fitted.encoding.spec
    visits, subjects = (
        None if table is None else table.filter(locate(table[spec.id], members.ids) != ABSENT) for table in tables
    )
    model = derive(fit.model, estimable_in(fitted.encoding, members))
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            new = refit(fitted, model, visits, subjects)
            said = list(warned)
            own = Exposure.of(new, "subgroups", spec.responses[exposure.biomarker])
    except JMHError as error:
        raise DataError(f"The subgroup {which} cannot be fitted by itself. Merge it with another. {error}") from error
    for warning in said:
        warnings.warn(f"In the subgroup {which}: {warning.message}", warning.category, stacklevel=4)
    own = replace(own, times=exposure.times)
    if not own.cases.equals(exposure.cases):
        raise DataError(f"Variability does not differ within the subgroup {which}. Merge it with another.")
    weights = own.weights()
    return *delta_method(own.fitted, lambda moved: weights @ moved.vector()), bool(own.fitted.solution.converged)
