"""The usual two-stage analysis: summaries of the visits up to a landmark, by quartile, in Cox models."""

from numbers import Integral, Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, ModelError, ModelWarning, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.tables.estimates import delta_errors
from jmh_polars.prediction.landmarks import just_after
from jmh_polars.publication.analysis import FitLike, design_rows, read, refit, rereadable, weights_of
from jmh_polars.publication.exposure import Exposure, for_each_cause, ratio_columns
from jmh_polars.publication.ratios import quartile_table
from jmh_polars.records.variability import arv, cv, vim

JOINT = "joint model"


def two_stage(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    landmark: float | str,
    min_visits: int = 3,
    groups: int = 4,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Hazard ratios by quartile of SD, CV, ARV and VIM, beside those of `variability_quartiles`.

    The summaries are of the visits up to the `landmark`, a time or a column of times, among those at risk after it
    with `min_visits` by then. Each gets a Cox model of the later follow-up, with the fit's own covariates, strata,
    weights and clusters, and the subject's mean reading. Returns cause, measure, group, low, high, subjects, events,
    hazard_ratio, conf_low, conf_high, p_value, held_fixed, shape and converged.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    The summaries and the mean reading are then of that one alone.
    """
    exposure, tables = Exposure.of(fit, "two_stage", biomarker), rereadable(visits, subjects)
    if not isinstance(min_visits, Integral) or min_visits < 2:
        raise ModelError(f"min_visits= takes a whole number of at least 2, not {min_visits!r}.")
    if isinstance(landmark, bool) or not (
        isinstance(landmark, str) or (isinstance(landmark, Real) and np.isfinite(landmark))
    ):
        raise ModelError(f"landmark= takes one time or the name of a column of times, not {landmark!r}.")
    fitted = exposure.fitted
    if fitted.encoding.spec.by_cause or fitted.encoding.t_names:
        raise ModelError("two_stage() needs one hazard formula for every cause, without terms that change in time.")
    joint = quartile_table(exposure, read(fitted, *tables), groups, level, "two_stage")
    cohort = _eligible(fitted, read(fitted, *tables, until=landmark).of_biomarker(exposure.biomarker), min_visits)
    summaries = _summaries(cohort)
    rows = _follow_up(fitted, cohort, summaries["mean"].to_numpy())
    parts = [_by_group(fit, cohort, rows, summaries[name], groups, level) for name in summaries.columns[1:]]
    parts.append(joint.rename({"sd_low": "low", "sd_high": "high"}).drop("sd").with_columns(measure=pl.lit(JOINT)))
    order = pl.col("cause").cast(pl.Enum(fitted.encoding.causes))
    return exposure.named(pl.concat(parts, how="diagonal").sort(order, maintain_order=True))


def _eligible(fitted: Fitted, cohort: Cohort, min_visits: int) -> Cohort:
    rows = cohort.follow_up
    assert rows is not None and cohort.until is not None
    kept = (rows.stop[rows.offsets[1:] - 1] > just_after(fitted, cohort.until)) & (
        np.diff(cohort.offsets) >= min_visits
    )
    if not rows.cause[kept].any():
        raise DataError(
            f"There is no event among the {counted(int(kept.sum()), 'subject')} with {min_visits} visits by the "
            "landmark and follow-up after it. Choose another landmark, or lower min_visits."
        )
    return cohort.take(np.flatnonzero(kept))


def _summaries(cohort: Cohort) -> pl.DataFrame:
    """Each subject's mean, and then the measures."""
    owner, y = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets)), pl.col("y")
    visits = pl.DataFrame({"id": owner, "time": cohort.time, "y": cohort.y})
    table = visits.group_by("id").agg(mean=y.mean(), SD=y.std(), CV=cv(y), ARV=arv(y, order_by="time")).sort("id")
    if (table["mean"] > 0).all():
        return table.drop("id").with_columns(VIM=vim("SD", "mean"))
    warn("CV and VIM are left out, since they need positive means and some subjects' are not.", ModelWarning)
    return table.drop("id", "CV")


def _follow_up(fitted: Fitted, cohort: Cohort, mean: Floats) -> pl.DataFrame:
    """Start-stop rows after the landmark, with the hazard's design as the columns u0, u1, ..."""
    rows = cohort.follow_up
    assert rows is not None and cohort.until is not None
    owner = np.repeat(np.arange(len(cohort)), np.diff(rows.offsets))
    kept = np.flatnonzero(rows.stop > just_after(fitted, cohort.until)[owner])
    who = owner[kept]
    design = design_rows(rows.u, who, kept)
    columns = {
        "id": who,
        "entry": np.maximum(rows.start[kept], np.maximum(cohort.until[who], 0)),
        "exit": rows.stop[kept],
        "cause": np.where(kept == rows.offsets[1:][who] - 1, rows.cause[who], 0),
        "stratum": rows.stratum[kept],
        "weight": weights_of(cohort)[who],
        "cluster": who if cohort.cluster is None else cohort.cluster.gather(who),
        "level": mean[who],
    }
    return pl.DataFrame(columns | {f"u{j}": design[:, j] for j in _independent(design, rows.stratum[kept])})


def _independent(design: Floats, stratum: np.ndarray) -> list[int]:
    """The columns that still say something among those at risk: a level of a factor may have gone by the landmark."""
    stratum = np.unique(stratum, return_inverse=True)[1]
    basis: dict[int, Floats] = {}
    for j, column in enumerate(design.T):
        left = column - (np.bincount(stratum, column) / np.bincount(stratum))[stratum]
        for direction in basis.values():
            left = left - direction * (direction * left).sum()
        if (size := np.sqrt(np.square(left).sum())) > 1e-8 * np.sqrt(np.square(column).sum()):
            basis[j] = left / size
    return list(basis)


def _by_group(
    fit: FitLike, cohort: Cohort, rows: pl.DataFrame, measure: pl.Series, groups: int, level: float
) -> pl.DataFrame:
    values, causes = measure.to_numpy(), fit.fitted.encoding.causes
    cuts = np.quantile(values, np.arange(1, groups) / groups, weights=cohort.weights, method="inverted_cdf")
    group = np.searchsorted(cuts * (1 + 1e-12 * np.sign(cuts)), values)  # ties, but for rounding, stay together
    assert cohort.follow_up is not None
    counts = np.zeros((1 + len(causes), groups), np.int64)
    np.add.at(counts, (cohort.follow_up.cause, group), 1)
    usable = np.flatnonzero(counts[1:].all(axis=1))
    if lost := [cause for k, cause in enumerate(causes) if k not in usable]:
        warn(
            f"Some group of {measure.name} has no event of cause {', '.join(lost)}, so those hazard ratios are null. "
            "Choose fewer groups, or another landmark.",
            ModelWarning,
        )
    estimate, error = np.full((2, len(causes), groups), np.nan)
    converged = None
    if len(usable):
        flags = {f"group{j}": (group == j)[rows["id"].to_numpy()] * 1.0 for j in range(1, groups)}
        events = pl.col("cause").replace_strict(usable + 1, np.arange(len(usable)) + 1, default=0)
        cox = _cox(fit, rows.with_columns(events, **flags), list(flags))
        converged = bool(cox.solution.converged)
        layout, order = cox.solution.layout, usable[[int(cause) - 1 for cause in cox.encoding.causes]]
        positions = layout.gamma[:, [cox.encoding.u_names.index(flag) for flag in flags]]
        estimate[order, 0] = error[order, 0] = 0
        estimate[order, 1:] = cox.solution.parameters.vector()[positions]
        error[order, 1:] = delta_errors(cox, np.eye(layout.size))[positions]
    edges = np.concatenate([[values.min()], cuts, [values.max()]])
    table = {"measure": measure.name, "group": np.arange(1, groups + 1), "low": edges[:-1], "high": edges[1:]}
    return for_each_cause(fit.fitted, pl.DataFrame(table | {"subjects": counts.sum(axis=0)})).with_columns(
        pl.Series("events", counts[1:].ravel()),
        *ratio_columns(estimate.ravel(), error.ravel(), level),
        held_fixed=pl.lit("mean reading"),
        shape=pl.lit("a step for each group"),
        converged=pl.lit(converged, pl.Boolean),
    )


def _cox(fit: FitLike, rows: pl.DataFrame, flags: list[str]) -> Fitted:
    """With no association the hazards are Cox models. The biomarker's part is the least that the loop accepts."""
    fitted = fit.fitted
    terms = [
        *flags,
        "level",
        *rows.select("^u[0-9]+$").columns,
        *["strata(stratum)"] * (rows["stratum"].n_unique() > 1),
    ]
    changes = {"mean": "y ~ 1", "variance": "~ 1", "hazard": f"Surv(entry, exit, cause) ~ {' + '.join(terms)}"}
    plain = {
        "time": "time",
        "association": "none",
        "censored": None,
        "id": "id",
        "correlation": None,
        "family": "normal",
        "baseline": "unspecified",
    }
    visits = rows.unique("id", keep="first", maintain_order=True).select("id", time=0.0, y="level")
    columns = {"weights": fitted.weights and "weight", "cluster": fitted.cluster and "cluster"}
    return refit(fit, visits, rows, changes | plain, start=None, drop=(), exclude_last=None, **columns)
