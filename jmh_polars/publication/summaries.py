"""The usual two-stage analysis: summaries of the visits up to a landmark, by quartile, in Cox models."""

from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, ModelError, ModelWarning, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.refit import refit
from jmh_polars.inference.tables.estimates import tidy
from jmh_polars.prediction.landmarks import Times, just_after
from jmh_polars.publication.analysis import FitLike, collected, design_rows, read, weights_of
from jmh_polars.publication.estimable import independent
from jmh_polars.publication.exposure import Exposure, crossed, error_last, in_order_of_causes, lagged, with_ratios
from jmh_polars.publication.ratios import quartile_table
from jmh_polars.records.variability import arv, cv, weighted_vim

_PIECES = 20  # of follow-up, within which a covariate's effect that changes smoothly in time is taken as constant
JOINT = "joint model"


def two_stage(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    landmark: float | str,
    min_visits: int = 3,
    groups: int = 4,
    same_level: bool = False,
    times: Times | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """Hazard ratios by quartile of SD, CV, ARV and VIM, beside those of `variability_quartiles`.

    The summaries are of the visits up to the `landmark`, a time or a column of times, among those at risk after it
    with `min_visits` by then. Readings at one time are one visit, and are averaged. Each summary gets a Cox model of
    the later follow-up, with the fit's own covariates, strata, weights and clusters, and the subject's mean reading.
    After a fit with `exclude_last`, follow-up starts that long after the landmark.
    `same_level` and `times` are for the joint model's rows, as in `variability_quartiles`.

    Returns cause, measure, group, low, high, subjects, events, hazard_ratio, conf_low, conf_high, p_value, held_fixed,
    shape, converged, std_error, and the joint model's time if it matters.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    The summaries and the mean reading are then of that one alone.
    """
    exposure = Exposure.of(fit, "two_stage", biomarker, times)
    if not isinstance(min_visits, Integral) or min_visits < 2:
        raise ModelError(f"min_visits= takes a whole number of at least 2, not {min_visits!r}.")
    if isinstance(landmark, bool) or not (
        isinstance(landmark, str) or (isinstance(landmark, Real) and np.isfinite(landmark))
    ):
        raise ModelError(f"landmark= takes one time or the name of a column of times, not {landmark!r}.")
    fitted = exposure.fitted
    tables = collected(fitted, visits, subjects, {landmark: "given as landmark="} if isinstance(landmark, str) else {})
    joint = quartile_table(exposure, read(fitted, *tables), groups, same_level, level)
    cohort = _eligible(fitted, read(fitted, *tables, until=landmark), exposure.biomarker, min_visits)
    summaries = _summaries(cohort.of_biomarker(exposure.biomarker))
    rows, terms = _follow_up(fitted, cohort, summaries["mean"].to_numpy())
    parts = [_by_group(fit, cohort, rows, terms, summaries[name], groups, level) for name in summaries.columns[1:]]
    parts.append(joint.rename({"sd_low": "low", "sd_high": "high"}).drop("sd").with_columns(measure=pl.lit(JOINT)))
    return exposure.named(in_order_of_causes(fitted, pl.concat(parts, how="diagonal")))


def _visits(cohort: Cohort) -> pl.DataFrame:
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    readings = pl.DataFrame({"id": owner, "time": cohort.time, "y": cohort.y})
    return readings.group_by("id", "time", maintain_order=True).agg(pl.mean("y"))


def _eligible(fitted: Fitted, cohort: Cohort, biomarker: int, min_visits: int) -> Cohort:
    """With `until` at the start of their follow-up. Under a lag, whoever reaches that has lost no reading to it."""
    rows = cohort.follow_up
    assert rows is not None and cohort.until is not None
    start = cohort.until + (fitted.encoding.exclude_last or 0)
    seen = np.bincount(_visits(cohort.of_biomarker(biomarker))["id"].to_numpy(), minlength=len(cohort))
    kept = (rows.stop[rows.offsets[1:] - 1] > just_after(fitted, start)) & (seen >= min_visits)
    if not rows.cause[kept].any():
        lag = f" and the {fitted.encoding.exclude_last:g} of exclude_last" if fitted.encoding.exclude_last else ""
        raise DataError(
            f"There is no event among the {counted(int(kept.sum()), 'subject')} with {min_visits} visits by the "
            f"landmark and follow-up after it{lag}. Choose another landmark, or lower min_visits."
        )
    return replace(cohort, until=start).take(np.flatnonzero(kept))


def _summaries(cohort: Cohort) -> pl.DataFrame:
    """Each subject's mean, and then the measures."""
    y = pl.col("y")
    table = (
        _visits(cohort).group_by("id").agg(mean=y.mean(), SD=y.std(), CV=cv(y), ARV=arv(y, order_by="time")).sort("id")
    )
    if (table["mean"] > 0).all():
        return table.drop("id").with_columns(VIM=weighted_vim(pl.col("SD"), pl.col("mean"), pl.lit(weights_of(cohort))))
    warn("CV and VIM are left out, since they need positive means and some subjects' are not.", ModelWarning)
    return table.drop("id", "CV")


def _follow_up(fitted: Fitted, cohort: Cohort, mean: Floats) -> tuple[pl.DataFrame, list[list[str]]]:
    """Start-stop rows after the landmark with the hazards' designs as columns, and each cause's terms in those."""
    rows, encoding = cohort.follow_up, fitted.encoding
    assert rows is not None and cohort.until is not None
    owner = np.repeat(np.arange(len(cohort)), np.diff(rows.offsets))
    kept = np.flatnonzero(rows.stop > just_after(fitted, cohort.until)[owner])
    entry = np.maximum(rows.start[kept], np.maximum(cohort.until[owner[kept]], 0))
    edges = _edges(fitted, entry.min(), rows.stop[kept], rows.stop[rows.offsets[1:] - 1][rows.cause > 0])
    stop, past = rows.stop[kept], just_after(fitted, edges)  # a time that is tied with an edge is not cut off by it
    row, piece = np.nonzero((just_after(fitted, entry)[:, None] < edges[1:]) & (stop[:, None] > past[:-1]))
    kept, entry, stop = kept[row], np.maximum(entry[row], edges[piece]), stop[row]
    who, exit = owner[kept], np.where(stop > past[piece + 1], edges[piece + 1], stop)
    design = dict(zip(rows.u.names, design_rows(rows.u, who, kept).T, strict=True))
    if encoding.t_names:  # at a time that is common to the risk set, and with the covariates of the row
        in_time = encoding.designs_at(cohort, who, (edges[piece] + edges[piece + 1]) / 2, exit, "t")["t"]
        design |= {name: column * np.ones(len(who)) for name, column in zip(encoding.names("t"), in_time, strict=True)}
    columns = {
        "id": who,
        "entry": entry,
        "exit": exit,
        "cause": np.where(exit == rows.stop[rows.offsets[1:][who] - 1], rows.cause[who], 0),
        "weight": weights_of(cohort)[who],
        "cluster": who if cohort.cluster is None else cohort.cluster.gather(who),
        "level": mean[who],
    }
    plain, terms = {name: f"u{j}" for j, name in enumerate(design)}, []
    for k, cause in enumerate(encoding.causes):
        names = [*encoding.of_cause(cause).u_names, *encoding.of_cause(cause).t_names]
        stratum = encoding.shared_strata[k][rows.stratum[kept]]
        if 2 * len(encoding.spec.biomarkers) + k in encoding.shifts:  # a Cox model allows for sites by strata
            assert cohort.site is not None
            stratum = stratum * (len(encoding.sites) + 1) + cohort.site[who]
        columns[f"stratum{k}"] = stratum
        # A level of a factor, or a step in time, may have gone by the landmark.
        own = independent(np.reshape([design[name] for name in names], (-1, len(who))).T, stratum * len(edges) + piece)
        terms.append(["level", *(plain[names[j]] for j in own), *[f"strata(stratum{k})"] * int(np.ptp(stratum) > 0)])
    return pl.DataFrame(columns | {plain[name]: column for name, column in design.items()}), terms


def _edges(fitted: Fitted, first: float, stops: Floats, events: Floats) -> Floats:
    """Of the pieces of follow-up in which the covariates' effects are constant."""
    encoding = fitted.encoding
    cuts: list[float] = []
    degrees = dict(zip(encoding.names("t"), encoding.time_degrees("t"), strict=True))
    if encoding.t_names:
        cuts += encoding.hazard_knots
    if any(degrees[name] != 0 for name in encoding.t_names):
        cuts += np.quantile(events, np.arange(1, _PIECES) / _PIECES, method="inverted_cdf").tolist()
    edges = np.unique([first, *(cut for cut in cuts if first < cut < stops.max()), stops.max()])
    return edges[np.append(True, edges[1:] > just_after(fitted, edges[:-1]))]


def _by_group(
    fit: FitLike,
    cohort: Cohort,
    rows: pl.DataFrame,
    terms: list[list[str]],
    measure: pl.Series,
    groups: int,
    level: float,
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
        formulas = {str(k + 1): f"Surv(entry, exit, cause) ~ {' + '.join([*flags, *terms[k]])}" for k in usable}
        events = pl.when(pl.col("cause").is_in((usable + 1).tolist())).then("cause").otherwise(0)
        cox = _cox(
            fit,
            rows.with_columns(events, **flags),
            formulas if fit.fitted.encoding.spec.by_cause else next(iter(formulas.values())),
        )
        converged, found = bool(cox.solution.converged), tidy(cox, level).filter(pl.col("term").is_in(list(flags)))
        for k in usable:
            own = found.filter(cause=str(k + 1))
            estimate[k], error[k] = (np.append(0, own[name].to_numpy()) for name in ("estimate", "std_error"))
    edges = np.concatenate([[values.min()], cuts, [values.max()]])
    columns = {"measure": measure.name, "group": np.arange(1, groups + 1), "low": edges[:-1], "high": edges[1:]}
    table = crossed(pl.DataFrame({"cause": causes}), pl.DataFrame(columns | {"subjects": counts.sum(axis=0)}))
    table = with_ratios(table.with_columns(events=counts[1:].ravel()), estimate, error, level).with_columns(
        held_fixed=pl.lit("mean reading"),
        shape=pl.lit("a step for each group" + lagged(fit.fitted)),
        converged=pl.lit(converged, pl.Boolean),
    )
    return error_last(table)


def _cox(fit: FitLike, rows: pl.DataFrame, hazard: str | dict[str, str]) -> Fitted:
    """With no association the hazards are Cox models. The biomarker's part is the least that the loop accepts."""
    fitted = fit.fitted
    model = type(fit.model)(mean="y ~ 1", hazard=hazard, association="none", id="id", ties=fit.model.ties)
    visits = rows.unique("id", keep="first", maintain_order=True).select("id", time=0.0, y="level")
    columns = {"weights": fitted.weights and "weight", "cluster": fitted.cluster and "cluster"}
    return refit(fitted, model, visits, rows, drop=(), exclude_last=None, **columns).fitted
