"""The hazard ratio of variability under each other explanation of it: a refit for each."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.derivation import derive
from jmh_polars.errors import JMHError, JMHWarning, ModelError, ModelWarning, warn
from jmh_polars.files.frames import TableLike, has_column
from jmh_polars.formula import editing
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference import Fitted
from jmh_polars.inference.biomarker import chosen
from jmh_polars.inference.checks import models
from jmh_polars.inference.checks.biomarkers import alone, cohort_alone
from jmh_polars.inference.checks.bursts import Bursts
from jmh_polars.inference.checks.of_residuals import own_slopes
from jmh_polars.inference.checks.readings import Readings
from jmh_polars.inference.checks.sample import groups_of
from jmh_polars.inference.checks.soundness import entangled, has_vanished, unquotable, unsound
from jmh_polars.inference.refit import refit
from jmh_polars.inference.tables.delta import delta_method
from jmh_polars.publication.analysis import Analysis, FitLike, collected, fitted_of, read
from jmh_polars.publication.exposure import Exposure, error_last, positive_numbers, with_ratios
from jmh_polars.records.bursts import in_burst

MAIN = "main"
ANALYSES = {  # with their words
    MAIN: "As fitted",
    "curved_level": "Hazard curved in the level",
    "skewed_level": "Skewed levels",
    "scale": "Logarithm of the biomarker",
    "random_slope": "A trend for each subject",
    "within_visit": "Variance within visits apart",
    "sites": "Effects of sites",
    "bursts": "Without bursts of readings",
    "treatment": "Adjusted for treatment",
    "serial": "Serial correlation",
    "t": "Heavy tails",
    "lagged": "Without the last readings",
}
VANISHED = "left no differences in variability between subjects"  # which explains the whole association
NO_SLOPES = "Subjects' trends do not detectably differ, so there is no refit and the ratio stands."
_RESULTS = ("hazard_ratio", "conf_low", "conf_high", "p_value", "std_error")
_SLOPES_DIFFER = 3.0  # standard errors
_FEW_REPEATS = 0.01  # a share of the readings
_LAG = 0.2  # of the median time from first visit to exit
_ITERATIONS = 60  # a sound refit takes a third as many
_TOLERANCE, _QUADRATURE_TOLERANCE = 0.01, 0.05  # standard errors, which no printed ratio shows


class _Change(NamedTuple):
    name: str
    model: Callable[[Any, int], Any] = lambda model, m: model
    visits: pl.DataFrame | None = None
    words: str = ""  # of what is changed outside the model
    exclude_last: float | None = None
    needless: str | None = None  # why the refit would be the fit
    otherwise: Callable[[Any, int], Any] | None = None  # a simpler model, if the first is not sound


def sensitivity(
    fit: FitLike,
    visits: TableLike,
    subjects: TableLike | None = None,
    *,
    analyses: str | Iterable[str] | None = None,
    sd_ratio: float = 1.5,
    exclude_last: float | None = None,
    level: float = 0.95,
    biomarker: str | None = None,
) -> pl.DataFrame:
    """The hazard ratio of variability in the fit, and in a refit under each other explanation that applies.

    Each refit changes one thing. An explanation applies if the model lacks it and the data can show it.

    analyses: those to try, of curved_level, skewed_level, scale, random_slope, within_visit, sites, bursts, treatment,
        serial, t and lagged. By default all.
    sd_ratio: the ratios are for a within-subject SD this many times as large, so by default for 15 against 10.
    exclude_last: the lag of "lagged". By default a fifth of the median follow-up, unless the fit has a lag already
        or has later events, since a lag counts back from the end of follow-up alone.

    Returns analysis ("main" first), cause, sd_ratio, hazard_ratio, conf_low, conf_high, p_value, held_fixed, shape,
    converged, std_error, change and note. A refit that is not sound has no ratio, and its note says why.
    With several biomarkers, `biomarker` says whose variability is meant, and is the first column.
    """
    fitted, wanted = fitted_of(fit, "sensitivity"), _wanted(analyses)
    (ratio,), m = positive_numbers(sd_ratio, "sd_ratio", 1), chosen(fitted.encoding.spec, biomarker)
    if exclude_last is not None:
        positive_numbers(exclude_last, "exclude_last", 1)
    main = _ratios(fit, m, ratio, level, None)
    treated = {"treated": "for treatment"} if has_column(visits, "visits", "treated") else {}
    frames = collected(fitted, visits, subjects, treated)
    cohort = cohort_alone(read(fitted, *frames), m)
    parts = {MAIN: _row(main, MAIN, "", unquotable(fitted))}
    times = main["time"].unique(maintain_order=True).to_list() if "time" in main.columns else None
    for change in _changes(fitted, m, cohort, frames[0], exclude_last):
        if change.name not in wanted:
            continue
        if change.needless:
            parts[change.name] = _row(main, change.name, "", change.needless)
            continue
        for make in filter(None, (change.model, change.otherwise)):
            try:
                model = make(fit.model, m)
            except ModelError:  # a refused pair
                break
            try:
                with warnings.catch_warnings(action="ignore", category=JMHWarning):  # the note has what matters
                    other = _refit(fit, model, change, *frames)
                    reached = other.converged or other.solution.boundary
                    fault = VANISHED if reached and has_vanished(other.fitted, fitted) else unsound(other.fitted)
                    rows = _without_ratios(main) if fault else _ratios(other, m, ratio, level, times)
                rows = rows.with_columns(converged=not fault)
            except JMHError as error:
                rows, fault = _without_ratios(main), f"could not be made: {str(error).removesuffix('.')}"
            words = " ".join(filter(None, [change.words, models.as_code(fit.model, model)]))
            note = f"The fit {fault}." if fault else entangled(other.fitted)
            parts[change.name] = _row(rows, change.name, words, note)
            if fault in (None, VANISHED):
                break
    if analyses is not None and (idle := [name for name in wanted if name not in parts]):
        warn(
            f"No refit was made for {', '.join(idle)}: the model has it already, or the data cannot show it.",
            ModelWarning,
        )
    table, responses = pl.concat(parts.values()), fitted.encoding.spec.responses
    return table.select(pl.lit(responses[m]).alias("biomarker"), pl.all()) if responses[1:] else table


def _wanted(analyses: Any) -> list[str]:
    if analyses is None:
        return list(ANALYSES)
    names = list(analyses) if isinstance(analyses, Iterable) and not isinstance(analyses, str) else [analyses]
    if unknown := [name for name in names if not isinstance(name, str) or name not in ANALYSES]:
        raise ModelError(f"There is no analysis {unknown[0]!r}. Choose among {', '.join(list(ANALYSES)[1:])}.")
    return names


def _changes(fitted: Fitted, m: int, cohort: Cohort, visits: pl.DataFrame, lag: float | None) -> Iterator[_Change]:
    """Those that apply, in the order of the table."""
    spec, terms = fitted.encoding.spec, fitted.solution.layout.residuals.names
    if not models.is_curved(fitted, m) and any(
        models.has_level(fitted, m, k) for k in range(len(fitted.encoding.causes))
    ):
        yield _Change("curved_level", models.for_bend(spec, m, cohort.time))
    if spec.level != "skewed":
        yield _Change("skewed_level", models.skewed)
    if models.can_be_logged(fitted, m) and cohort.y.min() > 0:
        yield _Change("scale", models.logged)
    with np.errstate(all="ignore"):
        readings = Readings(cohort, alone(fitted, m).solution)
        slopes = None if models.has_slope(spec, m) else own_slopes(readings)
    if slopes:  # a variance of zero is slow to reach, and the slopes' association could then be anything
        yield _Change("random_slope", models.sloped, needless=None if slopes.z > _SLOPES_DIFFER else NO_SLOPES)
    if not spec.within_visit and np.mean(~readings.opens) > _FEW_REPEATS:
        yield _Change("within_visit", models.within_visit, otherwise=models.within_visit_for_all)
    if not spec.biomarkers[m].variance.site and (column := models.column_of_sites(fitted)):
        count = groups_of(cohort).n_unique()
        if models.can_be_sites(count, len(cohort)) and (change := models.for_sites(fitted, column, count)):
            yield _Change("sites", change)
    if bursts := Bursts.of(cohort):
        reading = visits[spec.measured[m]]
        times = pl.select(pl.when(reading.is_not_null()).then(visits[spec.time])).to_series()
        kept = pl.when(~in_burst(visits[spec.id], times, bursts.window)).then(reading).alias(reading.name)
        words = f"Without three or more visits within {bursts.window:g} units of {spec.time}."
        yield _Change("bursts", visits=visits.with_columns(kept), words=words)
    if "treated" in visits.columns and "treated" not in columns_of(*spec.terms("x", m).variables):
        yield _Change("treatment", lambda model, m: derive(model, editing.add(spec, "mean", "treated", biomarker=m)))
    if "serial" not in terms:
        yield _Change("serial", models.serial)
    if "df" not in terms:
        yield _Change("t", models.heavy_tailed)
    if lag := lag or (None if fitted.encoding.exclude_last or spec.course else _usual_lag(cohort)):
        yield _Change("lagged", words=f"exclude_last={lag:g}", exclude_last=lag)


def _usual_lag(cohort: Cohort) -> float | None:
    """To one digit. None if it would leave out no reading, as when all came before entry."""
    assert cohort.follow_up is not None
    ends, seen = cohort.follow_up.stop[cohort.follow_up.offsets[1:] - 1], np.diff(cohort.offsets) > 0
    lag = float(f"{_LAG * np.median(ends[seen] - cohort.time[cohort.offsets[:-1][seen]]):.1g}")
    return lag if (ends[seen] - cohort.time[cohort.offsets[1:][seen] - 1] < lag).any() else None


def _refit(fit: FitLike, model: Any, change: _Change, visits: pl.DataFrame, subjects: pl.DataFrame | None) -> Any:
    fitted, control = fit.fitted, fit.fitted.control
    rough = {
        "method": "accelerated",
        "max_iterations": control.max_iterations or _ITERATIONS,
        "tolerance": max(control.tolerance, _TOLERANCE),
        "quadrature_tolerance": max(control.quadrature_tolerance, _QUADRATURE_TOLERANCE),
    }
    arguments: dict[str, Any] = {"control": replace(control, checks=False, **rough)}  # type: ignore[arg-type]
    if model.spec.biomarkers == fit.model.spec.biomarkers and not isinstance(fit, Analysis):
        arguments["start"] = fit
    if change.exclude_last:
        arguments["exclude_last"] = change.exclude_last
    return refit(fitted, model, visits if change.visits is None else change.visits, subjects, **arguments)


def _ratios(fit: FitLike, m: int, ratio: float, level: float, times: list[float] | None) -> pl.DataFrame:
    exposure = Exposure.of(fit, "sensitivity", fit.fitted.encoding.spec.responses[m], times)
    weights, rows = 2 * np.log(ratio) * exposure.weights(), exposure.cases.with_columns(sd_ratio=ratio)
    found = delta_method(fit.fitted, lambda moved: weights @ moved.vector())
    return error_last(exposure.stated(with_ratios(rows, *found, level)))


def _without_ratios(main: pl.DataFrame) -> pl.DataFrame:
    return main.with_columns(*(pl.lit(None, pl.Float64).alias(name) for name in _RESULTS), converged=False)


def _row(ratios: pl.DataFrame, name: str, change: str, note: str | None) -> pl.DataFrame:
    words = {"change": change or None, "note": note}
    texts = {column: pl.lit(text, pl.String) for column, text in words.items()}
    return ratios.select(pl.lit(name).alias("analysis"), pl.all(), **texts)
