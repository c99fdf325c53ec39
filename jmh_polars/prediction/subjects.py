"""Tables about each subject: random effects, residuals, the biomarker's forecast and the prognostic index."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.channels import Column
from jmh_polars.association.tape import feature_values
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.cohort import ranges
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.tables.estimates import frailty_names
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.quadrature import read_scans
from jmh_polars.prediction.carry_over import carry_over
from jmh_polars.prediction.landmarks import followed_to, just_after
from jmh_polars.prediction.mixture import Mixture, designs_of_visits, modes, own_terms
from jmh_polars.prediction.posterior import Posterior, by_subject
from jmh_polars.prediction.sites import known_log_hazards
from jmh_polars.prediction.subject_table import require_finite, subject_table

_TIMES_AT_ONCE = 16  # of a forecast, to bound its memory


def random_effects(fitted: Fitted, cohort: Cohort) -> pl.DataFrame:
    posterior = Posterior(fitted, cohort)

    def summarise(chunk: Chunk) -> Floats:
        mean, sd = Mixture.of(posterior, chunk, posterior.with_frailties).mean_and_sd()
        return np.stack([mean, modes(posterior, chunk, posterior.with_frailties), sd], axis=-1)

    mean, mode, sd = np.moveaxis(posterior.collect(summarise), -1, 0)
    terms = (*fitted.encoding.effect_names, *frailty_names(fitted))[: mean.shape[1]]  # the visits alone have no frailty
    return subject_table(cohort, {"term": terms, "mean": mean, "mode": mode, "sd": sd})


def residuals(fitted: Fitted, cohort: Cohort) -> pl.DataFrame:
    posterior, counts, layout = Posterior(fitted, cohort), np.diff(cohort.offsets), fitted.solution.layout

    def at_visits(chunk: Chunk) -> tuple[Ints, Floats]:
        visits = ranges(cohort.offsets[chunk.subjects], counts[chunk.subjects])[0]
        owner = np.repeat(np.arange(len(chunk.subjects)), counts[chunk.subjects])
        designs, mixture = designs_of_visits(cohort, chunk.subjects[owner], visits), Mixture.of(posterior, chunk)
        each = [mixture.reading(fitted.solution, owner, designs, m) for m in range(layout.biomarkers)]
        return visits, np.stack([np.column_stack([one.mean_and_sd()[0], one.within_sd()]) for one in each], axis=1)

    values, owner = np.empty((len(cohort.time), layout.biomarkers, 2)), np.repeat(np.arange(len(cohort)), counts)
    for visits, part in posterior.map(at_visits):
        values[visits] = part
    visit, which = np.nonzero(~np.isnan(readings := np.column_stack(cohort.readings)))
    (mean, sd), y = require_finite(cohort, values, owner)[visit, which].T, readings[visit, which]
    sd = sd * np.sqrt(fitted.solution.residuals.variance)
    columns = {"time": cohort.time[visit], "observed": y, "fitted": mean, "within_sd": sd, "residual": y - mean}
    table = subject_table(cohort, columns | {"standardised": (y - mean) / sd, "biomarker": which}, owner[visit])
    return _named(fitted, table.drop("biomarker"), table["biomarker"].to_numpy(), 2)  # the table is sorted by id


def _named(fitted: Fitted, table: pl.DataFrame, which: Ints, place: int) -> pl.DataFrame:
    """With a column `biomarker`, if there are several."""
    responses = pl.Series("biomarker", fitted.encoding.spec.responses)
    return table.insert_column(place, responses.gather(which)) if len(responses) > 1 else table


def martingale_residuals(fitted: Fitted, cohort: Cohort) -> pl.DataFrame:
    posterior = Posterior(fitted, cohort)

    def expected_events(chunk: Chunk) -> Floats:
        rates = posterior.integrand.integrate(chunk, posterior.rule(chunk)).hazard_moments[:, :, 0]
        hazards = rates * read_scans(posterior.integrand.scans, chunk.at_risk)[:, :, 0]
        return by_subject(chunk, np.maximum(np.add.reduceat(hazards, chunk.points.offsets[:-1]), 0))

    rows = cohort.follow_up
    assert rows is not None
    expected, causes = posterior.collect(partial(posterior.averaged, expected_events)), fitted.encoding.causes
    event = np.add.reduceat(rows.event[:, None] == 1 + np.arange(len(causes)), rows.offsets[:-1], dtype=np.int64)
    event = event if fitted.encoding.graph else event > 0
    columns = {"cause": causes, "event": event, "expected": expected, "residual": event - expected}
    return subject_table(cohort, columns)


def forecast(fitted: Fitted, cohort: Cohort, landmark: Floats, times: Floats, level: float) -> pl.DataFrame:
    """`times` is (subjects, times)."""
    normal, cohort = normal_quantile(level), followed_to(cohort, just_after(fitted, landmark))
    posterior, layout, residuals = Posterior(fitted, cohort), fitted.solution.layout, fitted.solution.residuals

    def chunk_forecast(chunk: Chunk) -> Floats:
        mixture, step = Mixture.of(posterior, chunk), max(_TIMES_AT_ONCE // len(residuals.as_normal_mixture()[0]), 1)
        pieces = [times[chunk.subjects, first : first + step] for first in range(0, times.shape[1], step)]
        return np.concatenate([_forecast(fitted, cohort, chunk.subjects, mixture, at, normal) for at in pieces], axis=1)

    values = np.moveaxis(posterior.collect(chunk_forecast), -1, 0)
    columns = dict(zip(["mean", "mean_sd", "within_sd", "low", "high", "expected"], values, strict=False))
    columns["within_sd"] = columns["within_sd"] * np.sqrt(residuals.variance)
    table = subject_table(cohort, {"landmark": landmark[:, None, None], "time": times[:, :, None]} | columns)
    return _named(fitted, table, np.arange(len(table)) % layout.biomarkers, 3)


def _forecast(fitted: Fitted, cohort: Cohort, subjects: Ints, mixture: Mixture, times: Floats, normal: float) -> Floats:
    """(subjects, times, biomarkers, columns), with the residuals' scale in place of their SD."""
    solution, time, owner = fitted.solution, times.ravel(), np.repeat(np.arange(len(subjects)), times.shape[1])
    layout, out = solution.layout, []
    designs = fitted.encoding.designs_at(cohort, subjects[owner], time, just_after(fitted, time), "xzwv")
    for m in range(layout.biomarkers):
        own = own_terms(layout, designs, m)
        new = value = mixture.reading(solution, owner, designs, m)
        expected = []
        if solution.residuals.in_time:
            new = mixture.given_residuals(
                value, owner, own["z"], *carry_over(solution, cohort.take(subjects), m, mixture, times)
            )
            expected = [new.mean_and_sd()[0]]
        new = new.with_mixture(*solution.residuals.as_normal_mixture())
        out.append([*value.mean_and_sd(), value.within_sd(), new.quantile(-normal), new.quantile(normal), *expected])
    return np.moveaxis(np.array(out), -1, 0).reshape(*times.shape, layout.biomarkers, -1)


def prognostic_index(fitted: Fitted, cohort: Cohort, time: Floats, leak_outcome: bool) -> pl.DataFrame:
    """The log hazard ratio at `time` and at the posterior mode (the paper's supplement, section 4.2)."""
    posterior = Posterior(fitted, cohort if leak_outcome else replace(cohort, follow_up=None))
    theta = posterior.collect(lambda chunk: modes(posterior, chunk))
    parameters, everyone, as_of = fitted.solution.parameters, np.arange(len(cohort)), just_after(fitted, time)
    terms: list[Column] = list(fitted.encoding.designs_at(cohort, everyone, time, as_of, "u")["u"])
    if fitted.features is not None:
        channels = fitted.features.channels(cohort, everyone, time, as_of)
        terms += list(feature_values(fitted.features.tape, channels, parameters.beta, parameters.tau, theta).T)
    index = known_log_hazards(fitted.solution, cohort)
    for term, coefficients in zip(terms, parameters.hazard.T, strict=True):
        index += np.multiply.outer(term, coefficients)
    return subject_table(cohort, {"cause": fitted.encoding.causes, "index": require_finite(cohort, index, everyone)})
