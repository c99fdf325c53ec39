"""A cohort, or one worker's part of it, answering the iteration's questions with sums over its subjects.

Each answer depends on the request alone. What a shard remembers only saves it work, so a lost one can be rebuilt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.channels import Features
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.kernels.intervals import mark_intervals
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.nodes import Rule
from jmh_polars.kernels.placement import Placement
from jmh_polars.kernels.tables import contract
from jmh_polars.likelihood.counts import Census, count_unvarying, log_variance_ranges, take_census
from jmh_polars.likelihood.loadings import Setting, entries
from jmh_polars.likelihood.packing.columns import layout_of
from jmh_polars.likelihood.packing.packer import Chunk, Packer
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.products import products, table_products, total
from jmh_polars.likelihood.quadrature import Accuracy, Integrand, read_scans
from jmh_polars.threads import Threads


@dataclass(frozen=True)
class State:
    """The parameters and baselines. Within a fit, equal serial numbers mean equal states."""

    serial: int
    setting: Setting
    grid: TimeGrid
    jumps: Floats
    scans: Floats  # the jumps' forward scans


@dataclass(frozen=True)
class Request:
    """Nodes are placed for `anchor` and held still, so that the likelihood is smooth near it."""

    state: State
    anchor: State
    accuracy: Accuracy


class Sums(NamedTuple):
    log_likelihood: float  # without the events' log jumps
    gradient: Floats
    roughness: float  # the sum of squares of `TimeGrid.roughness`
    marks: Floats  # of E[exp(eta)], for `TimeGrid.risk_sums`
    visit_information: Floats  # complete-data, for beta and tau; zero unless asked for


class Backend(Protocol):
    """Where the subjects are."""

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a method of Shard on every shard, and return the answers in a fixed order."""


class Shard:
    """Also the Backend of a local fit."""

    def __init__(self, cohort: Cohort, features: Features | None, n_causes: int, threads: int | None) -> None:
        self.packer = Packer(cohort, features, layout_of(cohort, features, n_causes))
        self._threads = Threads(threads)
        self._sample: Shard | None = None
        self._chunks: dict[int, list[Chunk]] = {}  # by the grid's number of pieces
        self._latest: tuple[int, Integrand] | None = None
        self._placed: tuple[int, list[Placement]] | None = None
        self._rules: tuple[tuple[int, Accuracy], list[Rule]] | None = None
        self._tilted: tuple[tuple[int, int, Accuracy], list[Floats]] | None = None

    def __enter__(self) -> "Shard":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.close()

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [question(self, *arguments)]

    def on_sample(self, stride: int, question: Callable[..., Any], *arguments: Any) -> Any:
        """Ask every so many of the subjects instead. The stride is the same throughout a fit."""
        if self._sample is None:
            cohort = self.packer.cohort.take(np.arange(0, len(self.packer.cohort), stride))
            self._sample = Shard(cohort, self.packer.features, self.packer.layout.n_causes, 1)
            self._sample._threads = self._threads
        return question(self._sample, *arguments)

    def census(self) -> Census:
        return take_census(self.packer)

    def unvarying(self) -> int:
        return count_unvarying(self.packer.cohort)

    def log_variance_ranges(self, tau: Floats) -> Floats:
        return log_variance_ranges(self.packer.cohort, tau)

    def numbers_at_risk(self, grid: TimeGrid) -> Floats:
        """Marks of the weights, for `TimeGrid.risk_sums`."""
        marks = np.zeros((1, grid.points, 1 + len(grid.jumps)))
        for chunk in self._packed(grid):
            mark_intervals(np.ones_like(chunk.events[:, :, None]), chunk.cell_weights, *chunk.at_risk, marks)
        return marks

    def survey(self, grid: TimeGrid) -> tuple[Floats, Floats, Floats]:
        """Products of (1, y, x, w, z, v) over visits, in all and within subjects; and `Form.loading_products`."""
        columns, effects = self.packer.visit_columns, self.packer.point_columns.effects[self.packer.layout.n_gamma :]
        terms = np.concatenate([[columns.y - 1, columns.y], columns.x, columns.w, columns.z, columns.v])

        def survey_chunk(chunk: Chunk) -> tuple[Floats, ...]:
            whole, within = table_products(chunk.visits, chunk.visits.varying[:, 0] * chunk.visit_weights())
            points = table_products(chunk.points, np.maximum(chunk.point_weights(), 0))[0]
            loadings = np.tensordot(np.tensordot(effects, points, (1, 0)), effects, (2, 1))
            return whole[np.ix_(terms, terms)], within[np.ix_(terms, terms)], loadings

        return add_up(self._threads.map(survey_chunk, self._packed(grid)))

    def evaluate(self, request: Request, information: bool) -> Sums:
        integrand, rules, layout = self._integrand(request.state), self._rules_for(request), self.packer.layout
        chunks, columns = self._packed(request.state.grid), self.packer.visit_columns

        def evaluate_chunk(index: int) -> tuple[Floats, Floats, float, Floats]:
            chunk, curvature, roughness = chunks[index], np.zeros((layout.size, layout.size)), 0.0
            blocks = integrand.blocks(chunk)
            results = integrand.integrate(chunk, rules[index], visits=information, blocks=blocks)
            if request.state.grid.pieces:
                errors = request.state.grid.roughness(results.tilted[:, :, 0], blocks.exposure)
                roughness = float(np.sum(errors**2 * np.abs(chunk.cell_weights[:, None])))
            if information:  # for tau, the mean of the observed and expected kinds, which is safe far from the optimum
                precision = results.visits[:, -1]
                spread = 0.5 * (chunk.visits.varying[:, 0] + results.visits[:, integrand.size])
                for block, terms, weights in ((layout.beta, columns.x, precision), (layout.tau, columns.w, spread)):
                    sums = table_products(chunk.visits, weights * chunk.visit_weights())[0]
                    curvature[np.ix_(block, block)] = sums[np.ix_(terms, terms)]
            return results.totals, curvature, roughness, results.tilted

        self._tilted, marks, answers = None, np.zeros_like(request.state.scans), []
        for chunk, answer in zip(chunks, self._threads.stream(evaluate_chunk, range(len(chunks))), strict=True):
            mark_intervals(answer[-1], chunk.cell_weights, chunk.lower, chunk.upper, marks)
            answers.append(answer)
        totals, curvatures, rough, tilted = zip(*answers, strict=True)
        self._tilted = (request.state.serial, request.anchor.serial, request.accuracy), list(tilted)
        _, value, gradient = integrand.split(total(totals))
        return Sums(float(value.sum()), gradient.sum(axis=-1), sum(rough), marks, total(curvatures))

    def mean_reach(self, request: Request) -> float:
        """About the mean posterior SD of a log hazard or log variance, whichever is larger."""
        self._rules_for(request)
        assert self._placed is not None
        reaches = [placement.reach.max(axis=1, initial=0).ravel() for placement in self._placed[1]]
        return float(np.concatenate(reaches).mean())

    def risk_moments(self, request: Request) -> Floats:
        """Among those at risk, marks of E[exp(eta)], then of E[exp(eta) d eta] for each of `Form.moving`."""
        grid, slopes = request.state.grid, self._slopes(request)
        chunks, tilted = self._packed(grid), self._tilted_for(request)
        marks = np.zeros((1 + request.state.setting.form.moving.shape[1], grid.points, 1 + len(grid.jumps)))
        answers = self._threads.stream(lambda index: slopes(chunks[index], tilted[index]), range(len(chunks)))
        for chunk, values in zip(chunks, answers, strict=True):
            mark_intervals(values, chunk.cell_weights, *chunk.at_risk, marks)
        return marks

    def hazard_products(self, request: Request, scans: Floats) -> Floats:
        """(causes, moving, moving): the sum over time at risk of dL E[exp(eta) d eta d eta'], for jumps of these scans.

        Only the length of an EM step depends on it, so xi's posterior covariance is taken to be half its prior's.
        """
        form, slopes = request.state.setting.form, self._slopes(request)
        derivatives = self._moving_derivatives(request)[:, :, 1:]

        def chunk_products(pair: tuple[Chunk, Floats]) -> Floats:
            chunk, tilted = pair
            values, exposure = slopes(chunk, tilted), read_scans(scans, chunk.at_risk)[:, :, 0]
            exposure *= chunk.point_weights()[:, None]
            rate = np.maximum(values[:, :, 0], 1e-300)
            sums = np.zeros((len(form.moving), *form.moving.shape[1:] * 2))
            for cause, by_effect in enumerate(derivatives):
                weights = exposure[:, cause] * rate[:, cause]
                sums[cause] = products(values[:, cause, 1:] / rate[:, cause, None], weights)
                if not form.nonlinear:
                    spread = 0.5 * by_effect @ table_products(chunk.points, weights)[0]
                    sums[cause] += np.einsum("iaj,kaj->ik", spread, by_effect)
            return sums

        pairs = list(zip(self._packed(request.state.grid), self._tilted_for(request), strict=True))
        return total(self._threads.map(chunk_products, pairs))

    def score_products(self, request: Request, directions: Floats) -> Floats:
        """The weighted products of each subject's scores, followed by its slopes along (rows, jumps) directions of the
        log jumps, a cause at a time.
        """

        def chunk_products(chunk: Chunk, scores: Floats, slopes: Floats) -> Floats:
            slopes = slopes.reshape(len(scores), slopes.shape[1] * slopes.shape[2], lanes.WIDTH)
            return products(np.concatenate([scores, slopes], axis=1), chunk.weights[: len(scores)])

        return total(self._with_scores(request, directions, chunk_products))

    def cluster_scores(self, request: Request, directions: Floats) -> tuple[pl.Series | None, Floats]:
        """Weighted scores, with the log jumps moving along the first `directions`, one for each parameter; then the
        slopes along any further ones, a cause at a time.

        Returns the clusters and their sums or, without clusters, None and the sum of the subjects' products.
        """
        cluster = self.packer.cohort.cluster

        def chunk_scores(chunk: Chunk, scores: Floats, slopes: Floats) -> Floats:
            following, further = np.split(slopes, [scores.shape[1]], axis=2)
            scores = np.concatenate([scores + following.sum(axis=1), *further.swapaxes(0, 1)], axis=1)
            scores *= chunk.weights[: len(scores), None]
            if cluster is None:
                return products(scores, np.ones_like(scores[:, 0]))
            return scores.mT.reshape(-1, scores.shape[1])[: len(chunk.subjects)]

        parts = self._with_scores(request, directions, chunk_scores)
        if cluster is None:
            return None, total(parts)
        return sum_by(cluster.gather(np.concatenate(self.packer.chunks)), np.concatenate(parts))

    def _with_scores(self, request: Request, directions: Floats, use: Callable[..., Floats]) -> list[Any]:
        """use(chunk, scores, slopes) for each chunk, a ghost's taken from its subject's."""
        integrand, rules, grid = self._integrand(request.state), self._rules_for(request), request.state.grid
        chunks, at_event = self._packed(grid), np.hstack([np.zeros((len(directions), 1)), directions])
        scans = grid.accumulate(directions * request.state.jumps)

        def chunk_scores(index: int) -> Floats:
            chunk = chunks[index]
            results = integrand.integrate(chunk, rules[index], subjects=True)
            scores, expected = integrand.split(results.subjects)[2], read_scans(scans, (chunk.lower, chunk.upper))
            expected *= results.tilted[:, :, :1]
            if len(expected) > len(scores):
                expected = np.add.reduceat(expected, chunk.points.offsets[:-1])
            slopes = at_event[:, chunk.event_jump].transpose(1, 2, 0, 3) - expected
            if chunk.ghosts:
                scores, slopes = (np.subtract(*np.split(both, 2)) for both in (scores, slopes))
            return use(chunk, scores, slopes)

        return self._threads.map(chunk_scores, range(len(chunks)))

    def _moving_derivatives(self, request: Request) -> Floats:
        """(causes, moving, slots, columns)"""
        setting = request.state.setting
        causes = np.arange(self.packer.layout.n_causes)[:, None]
        return setting.point_derivatives(self.packer.point_columns)[setting.form.moving, causes]

    def _slopes(self, request: Request) -> Callable[[Chunk, Floats], Floats]:
        """A function that gives (rows of points, causes, 1 + moving, WIDTH): E[exp(eta) (1, d eta)]."""
        derivatives = self._moving_derivatives(request)
        causes, moving, slots, columns = derivatives.shape
        form = np.zeros((causes, 1 + moving, causes, slots, columns))
        form[np.arange(causes), 0, np.arange(causes), 0, 0] = 1
        form[np.arange(causes), 1:, np.arange(causes)] = derivatives
        nonzeros = entries(form.reshape(causes * (1 + moving), causes * slots, columns))

        def slopes(chunk: Chunk, tilted: Floats) -> Floats:
            out = np.zeros((len(tilted), causes * (1 + moving), lanes.WIDTH))
            contract(chunk.points, nonzeros, tilted.reshape(len(tilted), causes * slots, lanes.WIDTH), out)
            return out.reshape(len(tilted), causes, 1 + moving, lanes.WIDTH)

        return slopes

    def _integrand(self, state: State) -> Integrand:
        if self._latest is None or self._latest[0] != state.serial:
            self._latest = state.serial, Integrand(self.packer, state.setting, state.scans)
        return self._latest[1]

    def _packed(self, grid: TimeGrid) -> list[Chunk]:
        if grid.pieces not in self._chunks:
            self._chunks = dict(list(self._chunks.items())[-1:])  # the working grid stays while a finer one checks it
            self._chunks[grid.pieces] = self._threads.map(lambda who: self.packer.pack(who, grid), self.packer.chunks)
        return self._chunks[grid.pieces]

    def _rules_for(self, request: Request) -> list[Rule]:
        anchor, key = request.anchor, (request.anchor.serial, request.accuracy)
        if self._placed is None or self._placed[0] != anchor.serial:
            self._placed = anchor.serial, self._threads.map(self._integrand(anchor).place, self._packed(anchor.grid))
        if self._rules is None or self._rules[0] != key:
            self._rules = key, self._threads.map(request.accuracy.rule, self._placed[1])
        return self._rules[1]

    def _tilted_for(self, request: Request) -> list[Floats]:
        if self._tilted is None or self._tilted[0] != (request.state.serial, request.anchor.serial, request.accuracy):
            self.evaluate(request, False)
        assert self._tilted is not None
        return self._tilted[1]


def add_up(answers: list[Any]) -> Any:
    """The sums of like tuples, place by place."""
    return [total(parts) for parts in zip(*answers, strict=True)]


def sum_by(labels: pl.Series, rows: Floats) -> tuple[pl.Series, Floats]:
    """The distinct labels, and the sum of each one's rows."""
    table = labels.to_frame("label").with_row_index("row")
    index: Ints = table.select(pl.col("row").min().over("label")).to_series().to_numpy()
    first = np.flatnonzero(np.bincount(index))
    return labels.gather(first), np.stack([np.bincount(index, column)[first] for column in rows.T], axis=1)
