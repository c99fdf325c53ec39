"""A fit and a real cohort, from which any number of cohorts can be drawn."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort import encode
from jmh_polars.cohort.notes import counted
from jmh_polars.errors import DataError, DataWarning, ModelError, warn
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.likelihood.loadings import cholesky
from jmh_polars.publication.analysis import check_not_later, collected
from jmh_polars.simulate.fitted import tables
from jmh_polars.simulate.fitted.events import Events, Hazards, Subjects, draw_effects
from jmh_polars.simulate.fitted.readings import draw_readings, visit_covariates
from jmh_polars.simulate.fitted.schedule import Schedule, draw_schedule, entries, evenly

MOST_SUBJECTS = 10**7
Tables = tuple[pl.DataFrame, pl.DataFrame]


def whole_number(value: object, argument: str, least: int, most: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())  # R has only floats
    if isinstance(value, bool) or not whole or not least <= value <= most:  # type: ignore[operator]
        raise ModelError(f"{argument}= takes whole numbers from {least:,} to {most:,}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


class Simulator:
    def __init__(self, fitted: Fitted, visits: TableLike, subjects: TableLike | None) -> None:
        spec, given = fitted.encoding.spec, collected(fitted, visits, subjects)
        for outcome in spec.outcomes:
            tables.untransformed(fitted, outcome, np.zeros(0))  # so that a refusal comes before the work
        every_visit = replace(fitted.encoding, exclude_last=None)
        self._fitted = fitted
        self._cohort = encode(every_visit, *given, weights=fitted.weights, cluster=fitted.cluster, drop=fitted.drop)
        if not len(self._cohort.time):
            raise DataError("The tables have no usable visit to take the times and covariates from.")
        check_not_later(fitted, self._cohort)
        self._hazards = None
        if spec.cause is not None:
            self._hazards = Hazards(fitted, self._cohort)
            holder = next(table for table in given[::-1] if table is not None and spec.cause in table)
            self._causes = tables.cause_values(fitted, holder[spec.cause])

    def draw(
        self, rng: np.random.Generator, n: int | None, n_visits: int | None = None, hazard: Floats | None = None
    ) -> Tables:
        """`hazard` stands for the fit's coefficients. The baselines stay those of a subject at the hazards' centre."""
        fitted, cohort, layout = self._fitted, self._cohort, self._fitted.solution.layout
        spec, n = fitted.encoding.spec, len(cohort) if n is None else whole_number(n, "n", 1, MOST_SUBJECTS)
        schedule = draw_schedule(rng, cohort, layout.graph, n)
        schedule = schedule if n_visits is None else evenly(schedule, cohort, n_visits)
        shifts = self._site_shifts(rng, schedule)
        if self._hazards is None or cohort.follow_up is None:
            effects = draw_effects(rng, fitted, n)
            subjects = tables.subjects_table(fitted, cohort, schedule, np.arange(n), schedule.source)
        else:
            hazard = fitted.solution.parameters.hazard if hazard is None else hazard
            effects, events = self._hazards.draw(
                rng, Subjects(schedule.source, hazard, shifts[:, 2 * layout.biomarkers :]), schedule.end
            )
            exit_, ends = schedule.end.copy(), layout.graph.ends_follow_up(events.cause)
            exit_[events.owner[ends]] = events.time[ends]
            schedule = schedule.where(schedule.time <= exit_[schedule.owner])
            subjects = self._outcomes(schedule, exit_, events)
        data = visit_covariates(fitted, cohort, schedule)
        readings = draw_readings(rng, fitted, cohort, schedule, data, effects, shifts)
        for one, values in zip(spec.biomarkers, readings, strict=True):
            with np.errstate(all="ignore"):
                data[one.measured] = tables.untransformed(fitted, one.outcome, values)
            if lost := int(np.sum(np.isfinite(values) & np.isnan(data[one.measured]))):
                warn(
                    f"The model drew {counted(lost, 'value')} of {one.response} that no {one.measured} can give, and "
                    "they are left missing. A logarithm has no such limit.",
                    DataWarning,
                )
        visits = tables.visits_table(fitted, cohort, schedule, data)
        return visits.filter(pl.any_horizontal(pl.col(spec.measured).is_not_null())), subjects

    def _outcomes(self, schedule: Schedule, exit_: Floats, events: Events) -> pl.DataFrame:
        spec, real, last_well = self._fitted.encoding.spec, self._cohort.follow_up, exit_
        assert real is not None
        if spec.course.last_well:
            events, last_well = _as_diagnosed(schedule, entries(self._cohort)[schedule.source], events)
        rows, start, row = tables.follow_up_rows(real, schedule.source, exit_, events)
        times = {spec.entry: start, spec.exit: rows.time, spec.course.last_well: last_well[rows.owner]}
        return tables.subjects_table(self._fitted, self._cohort, schedule, rows.owner, row).with_columns(
            *(pl.Series(name, values) for name, values in times.items() if name), self._causes[rows.cause]
        )

    def _site_shifts(self, rng: np.random.Generator, schedule: Schedule) -> Floats:
        """For each subject, of the means, the log variances and the log hazards. The sites are new ones.

        Where their column is also a covariate or a stratum, the copies of one site must stay one site.
        """
        layout, covariance = self._fitted.solution.layout, self._fitted.solution.parameters.site
        shifts = np.zeros((len(schedule.source), 2 * layout.biomarkers + layout.n_causes))
        if self._cohort.site is not None:
            spec = self._fitted.encoding.spec
            kept = any(key.name == spec.site for key in self._cohort.covariates)
            site = self._cohort.site[schedule.source] if kept else schedule.groups(self._cohort.site)
            normal = rng.standard_normal((site.max() + 1, len(covariance)))
            shifts[:, layout.sited] = np.einsum("ek,sk->se", cholesky(covariance), normal)[site]
        return shifts


def _as_diagnosed(schedule: Schedule, entry: Floats, events: Events) -> tuple[Events, Floats]:
    """Each visit is an exam, so an illness is found at the next one, if any. Also gives the last exam before it."""
    ill, onset = events.cause == 1, np.full(len(entry), np.inf)
    onset[events.owner[ill]] = events.time[ill]
    well, last_well, found = schedule.time < onset[schedule.owner], entry.copy(), np.full(len(entry), np.inf)
    np.maximum.at(last_well, schedule.owner[well], schedule.time[well])
    np.minimum.at(found, schedule.owner[~well], schedule.time[~well])
    time = np.where(ill, found[events.owner], events.time)
    seen = np.isfinite(time)
    return Events(events.owner[seen], time[seen], events.cause[seen]), last_well
