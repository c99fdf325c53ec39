"""Scores for hazard coefficients that follow a trend g(t), and their variance.

A term's *value* is what its coefficient multiplies. Where that is unknown, an event has its posterior mean, and a
subject at risk has its posterior mean under the weight exp(eta). Each term has two scores: for 1, and for g.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.integrate import Results
from jmh_polars.kernels.intervals import sum_intervals
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.tables import add_by_subject
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.products import products
from jmh_polars.likelihood.quadrature import read_scans
from jmh_polars.likelihood.questions.risk_sets import _slopes, risk_moments
from jmh_polars.likelihood.questions.scores import sum_by_cluster
from jmh_polars.likelihood.shard import Request, Shard, add_up


class Course(NamedTuple):
    """By jump."""

    trend: Floats
    hazard: Floats  # Breslow's, whatever the fit's baseline is
    means: Floats  # (terms, jumps): of the values, over the risk set
    period: Ints  # a stretch of one cause's events, numbered over all causes


class TrendSums(NamedTuple):
    """Scores are in the order (1 or g, term)."""

    residuals: Floats  # (1 or g, terms, periods): Schoenfeld's, the events' values less the risk sets' means
    at_risk: Floats  # (causes, 1 or g or g^2, terms, terms): the values' products, summed over the hazard
    of_subjects: Floats  # (causes, scores, scores): the weighted products of each subject's scores
    of_units: Floats  # likewise, of the weighted scores; zero with clusters
    clusters: pl.Series | None
    of_clusters: Floats  # (clusters, causes * scores): their weighted scores


class _Pass(NamedTuple):
    """Of one chunk."""

    hazard_moments: Floats
    exposure: Floats  # under the fit's baseline
    scores: Floats  # (events, terms): the likelihood's own, of the event's subject and cause


_KEPT: WeakKeyDictionary[Shard, tuple[Hashable, list[_Pass]]] = WeakKeyDictionary()  # saves `trend_sums` a pass


def numbers_at(shard: Shard, times: Floats, weighted: bool) -> Floats:
    """(1 + causes, times): how many are at risk, then how many have each cause. Strata are ignored."""
    cohort, causes = shard.packer.cohort, shard.packer.layout.n_causes
    rows = cohort.follow_up
    assert rows is not None
    weights = cohort.weights if weighted and cohort.weights is not None else np.ones(len(cohort))
    of_rows, count = np.repeat(weights, np.diff(rows.offsets)), len(times)
    entered, left = (
        np.bincount(np.searchsorted(times, time, side="right"), of_rows, count + 1)[:-1]
        for time in (rows.start, rows.stop)
    )
    rank = np.searchsorted(times, rows.stop, side="right") - 1
    events = (np.bincount(rank[rows.event == k + 1], of_rows[rows.event == k + 1], count) for k in range(causes))
    return np.array([np.cumsum(entered - left), *events], dtype=np.float64)


def value_marks(shard: Shard, request: Request) -> Floats:
    """`risk_moments` of the hazards' terms, from a pass that serves `trend_sums` too."""
    passes = _passes(shard, request)
    _KEPT[shard] = request.key, passes
    shard.keep_hazard_moments(request, [one.hazard_moments for one in passes])
    return risk_moments(shard, request, shard.packer.layout.hazard)


def _passes(shard: Shard, request: Request) -> list[_Pass]:
    key, kept = _KEPT.pop(shard, (None, []))
    return kept if key == request.key else [one for one, _ in _new_passes(shard, request, lambda *_: None)]


def sharing_pass(shard: Shard, request: Request, use: Callable[[Chunk, Floats, Results], Any]) -> list[Any]:
    """use(chunk, exposure, results by subject) for each chunk, from a pass that serves `value_marks` too."""
    passes, answers = zip(*_new_passes(shard, request, use), strict=True)
    _KEPT[shard] = request.key, list(passes)
    return list(answers)


def _new_passes(shard: Shard, request: Request, use: Callable[..., Any]) -> list[tuple[_Pass, Any]]:
    integrand, rules, chunks = shard.integrand(request.state), shard.rules(request), shard.chunks(request.state.grid)

    def chunk_pass(index: int) -> tuple[_Pass, Any]:
        blocks, (block, cause, lane) = integrand.blocks(chunks[index]), chunks[index].event_list.places
        results = integrand.integrate(chunks[index], rules[index], subjects=True, blocks=blocks)
        scores = integrand.split(results.subjects)[2][block[:, None], shard.packer.layout.hazard[cause], lane[:, None]]
        return _Pass(results.hazard_moments, blocks.exposure, scores), use(chunks[index], blocks.exposure, results)

    shard.keep_hazard_moments(request, None)
    return shard.threads.map(chunk_pass, range(len(chunks)))


def trend_sums(shard: Shard, request: Request, course: Course) -> TrendSums:
    passes, grid = _passes(shard, request), request.state.grid
    chunks, cohort, columns = shard.chunks(grid), shard.packer.cohort, shard.packer.layout.hazard
    (causes, terms), values_of = columns.shape, _slopes(shard, request, columns)
    powers, periods = course.trend ** np.arange(3)[:, None], int(course.period.max()) + 1
    scans = grid.accumulate(powers * course.hazard)
    mean_scans = grid.accumulate((powers[:2, None] * course.means * course.hazard).reshape(2 * terms, -1)).T.copy()

    def chunk_sums(index: int) -> tuple[tuple[Floats, ...], Floats]:
        chunk, results = chunks[index], passes[index]
        real = len(chunk.weights) // (1 + chunk.ghosts)
        values, exposure = values_of(chunk, results.hazard_moments), read_scans(scans, chunk.at_risk)
        weights = chunk.weights[:real]
        expected = _by_subject(
            chunk, np.concatenate([exposure[:, :, :2], results.exposure[:, :, None]], axis=2), values
        )

        of_means, cells = np.zeros((len(chunk.weights), causes, WIDTH, 2 * terms)), chunk.points.offsets // grid.points
        sum_intervals(mean_scans, results.hazard_moments, cells, *chunk.at_risk, of_means)
        scores: Floats = np.empty((causes, real, 2, terms, WIDTH)).swapaxes(0, 1)  # each cause's lie together
        of_means = of_means[:real].swapaxes(2, 3).reshape(scores.shape)
        np.subtract(of_means, expected[:real, :, :2, 1:], out=scores)

        # The likelihood's own score is the event's value less the expected sum, for any association.
        # Repeats of an event share it equally, which is right only for values that are constant within subjects.
        (block, cause, lane), jump = chunk.event_list.places, chunk.event_list.jump - 1
        at_event = (results.scores + expected[block, cause, 2, 1:, lane]) / chunk.event_list.repeats()[:, None]
        at_event -= course.means.T[jump]
        at_event = powers[:2].T[jump, :, None] * at_event[:, None]
        chunk.event_list.add_to(np.moveaxis(scores, -1, 2), at_event)
        period, weighted = course.period[jump], at_event.reshape(-1, 2 * terms).T * weights[block, lane]
        residuals = np.array([np.bincount(period, row, periods) for row in weighted], np.float64)

        scores = scores.reshape(real, causes, 2 * terms, WIDTH)
        by_cause = (np.ascontiguousarray(values[:, c, 1:]) for c in range(causes))
        exposure *= chunk.point_weights()[:, None, None] / np.maximum(values[:, :, :1], 1e-150)
        at_risk = np.array([[products(own, exposure[:, c, k]) for k in range(3)] for c, own in enumerate(by_cause)])
        of_subjects = of_units = np.array([products(scores[:, c], weights) for c in range(causes)])
        rows = np.zeros((0, causes * 2 * terms))
        if cohort.cluster is not None:
            rows = (scores * weights[:, None, None]).reshape(real, -1, WIDTH).mT.reshape(real * WIDTH, -1)
            of_units, rows = np.zeros_like(of_subjects), rows[: len(chunk.subjects)]
        elif cohort.weights is not None:
            of_units = np.array([products(scores[:, c], weights**2) for c in range(causes)])
        return (residuals.reshape(2, terms, periods), at_risk, of_subjects, of_units), rows

    sums, parts = zip(*shard.threads.map(chunk_sums, range(len(chunks))), strict=True)
    clusters, rows = None, np.concatenate(parts)
    if cohort.cluster is not None:
        clusters, rows = sum_by_cluster(cohort.cluster.gather(np.concatenate(shard.packer.chunks)), rows)
    return TrendSums._make([*add_up(list(sums)), clusters, rows])


def together(answers: list[TrendSums]) -> TrendSums:
    """The shards' answers as one, with the clusters' products in `of_units`."""
    whole = TrendSums._make([*add_up([answer[:4] for answer in answers]), *answers[0][4:]])
    if whole.clusters is None:
        return whole
    labels = pl.concat([answer.clusters for answer in answers if answer.clusters is not None])
    rows = sum_by_cluster(labels, np.concatenate([answer.of_clusters for answer in answers]))[1]
    rows = rows.reshape(len(rows), len(whole.of_units), -1)
    return whole._replace(of_units=np.einsum("nci,ncj->cij", rows, rows))


def _by_subject(chunk: Chunk, exposures: Floats, values: Floats) -> Floats:
    """(blocks, causes, exposures, values, WIDTH): each subject's sums of exposure * value over its time points."""
    sums = np.zeros((len(chunk.weights), *exposures.shape[1:3], *values.shape[2:]))
    add_by_subject(chunk.points.offsets, exposures, values, sums)
    return sums
