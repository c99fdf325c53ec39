"""Prediction where follow-up goes on after an event: the chance of each state, or the number of recurrences."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.formula.course import Graph
from jmh_polars.inference import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.prediction.states import Ahead, Flows, sum_paths
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.quadrature import Integrand, read_scans
from jmh_polars.prediction.landmarks import followed_to, just_after
from jmh_polars.prediction.posterior import Posterior, by_subject
from jmh_polars.prediction.risks import Outlook, check_horizons, in_lanes
from jmh_polars.prediction.sampling_error import STEP, SamplingError
from jmh_polars.prediction.subject_table import subject_table
from jmh_polars.prediction.timeline import Baselines
from jmh_polars.prediction.unknown import warn_of_later_events, warn_of_unknown

_STRETCHES = 4  # of the time ahead, at least, in each of which a baseline's jumps have an independent error


def path_table(fitted: Fitted, cohort: Cohort, landmark: Floats, horizons: Floats, level: float | None) -> pl.DataFrame:
    """As `risk_table`, for a cohort from `events_so_far`."""
    check_horizons(fitted, cohort, landmark, horizons)
    states, causes, graph = fitted.encoding.spec.course.states, fitted.encoding.causes, fitted.encoding.graph
    flows, starts = _between_states(graph, len(states)) if states else _until_the_end(graph)
    values = _paths(fitted, cohort, landmark, horizons, flows, starts, level is not None)
    columns = {"landmark": landmark[:, None, None], "horizon": horizons[:, :, None]}
    if states:
        return _with_chances(cohort, columns | {"state": states}, "probability", values, level)
    expected, risks = np.split(values[:, :, : 2 * len(causes)], 2, axis=2)
    table = _with_chances(cohort, columns | {"cause": causes}, "risk", risks, level)
    counts = dict(zip(["expected", "expected_std_error"], np.moveaxis(expected, -1, 0), strict=False))
    table = table.hstack(subject_table(cohort, counts)[:, 1:])
    if level is None:
        return table
    ratio = (normal_quantile(level) * pl.col("expected_std_error") / pl.col("expected")).fill_nan(0).exp()
    repeats = pl.col("cause").is_in(fitted.encoding.spec.course.recurrent)
    return table.with_columns(
        expected_low=pl.when(repeats).then(pl.col("expected") / ratio).otherwise("conf_low"),
        expected_high=pl.when(repeats).then(pl.col("expected") * ratio).otherwise("conf_high"),
    )


def _with_chances(cohort: Cohort, keys: dict, name: str, values: Floats, level: float | None) -> pl.DataFrame:
    found = dict(zip([name, "std_error"], np.moveaxis(values, -1, 0), strict=False))
    table = subject_table(cohort, keys | found).with_columns(pl.col(name).clip(0, 1))
    return (
        table.with_columns(limit.fill_null(pl.col(name)) for limit in incidence_limits(name, level)) if level else table
    )


def _between_states(graph: Graph, states: int) -> tuple[Flows, Floats]:
    """The flows, and p at the landmark for someone in each state."""
    count = len(graph.origin)
    return Flows(np.arange(count), np.array(graph.origin), np.array(graph.target), np.ones(count)), np.eye(states)


def _until_the_end(graph: Graph) -> tuple[Flows, Floats]:
    """The same for recurrent events. p has each cause's expected count, then its chance of happening at least once,
    then the chances of being alive, of being alive without each recurrent cause, and a slot that nobody reads.
    """
    count = len(graph.origin)
    recurrent, alive = [k for k in range(count) if graph.recurs(k)], 2 * count
    ending, spare = [k for k in range(count) if not graph.recurs(k)], alive + 1 + len(recurrent)
    flows = [(k, alive, k, 0) for k in range(count)] + [(k, alive, count + k, 1) for k in ending]
    for slot, k in enumerate(recurrent, start=alive + 1):
        flows += [(k, slot, count + k, 1), *((other, slot, spare, 1) for other in ending)]
    cause, source, target, leaves = np.array(flows).T.copy()
    starts = np.zeros((2, spare + 1))
    starts[0, alive:spare] = 1
    return Flows(cause, source, target, leaves * 1.0), starts


def _paths(
    fitted: Fitted, cohort: Cohort, landmark: Floats, horizons: Floats, flows: Flows, starts: Floats, errors: bool
) -> Floats:
    """(subjects, horizons, slots, 1 or 2): p, and its standard errors if asked for."""
    start = just_after(fitted, landmark)
    ends = np.maximum(just_after(fitted, horizons), start[:, None])
    parts = -(-_STRETCHES // ends.shape[1])
    widths = np.diff(ends, axis=1, prepend=start[:, None])
    ends = (ends[:, :, None] - widths[:, :, None] * np.arange(parts)[::-1] / parts).reshape(len(ends), -1)
    posterior = Posterior(fitted, followed_to(cohort, start, ends[:, -1]), ends)
    error = SamplingError(posterior) if errors else None
    log_jump = posterior.log_jumps(posterior.integrand.predictors, posterior.solution.log_jump)
    baselines, rows = Baselines(posterior.grid, log_jump, fitted.solution.layout.n_causes), posterior.cohort.follow_up
    assert rows is not None
    stratum, state = rows.stratum[rows.offsets[1:] - 1], rows.state[rows.offsets[1:] - 2]
    first, stops = baselines.stop(stratum, start), baselines.stop(stratum[:, None], ends)
    warn_of_unknown(fitted, cohort, stratum, landmark, horizons, stops[:, -1] == first)
    warn_of_later_events(fitted, cohort, state, landmark, horizons[:, -1])

    def chunk_paths(chunk: Chunk) -> Floats:
        outlook = _Outlook(
            posterior,
            baselines,
            chunk,
            flows,
            *(in_lanes(chunk, part) for part in (start, first, stops, starts[state])),
        )
        found = outlook.averaged(posterior, error, [])
        return np.stack([by_subject(chunk, part)[:, parts - 1 :: parts] for part in found], axis=-1)

    return posterior.collect(chunk_paths, np.lexsort([np.diff(cohort.offsets), first, np.diff(rows.offsets)]))


class _Outlook(Outlook):
    """Its risks are p."""

    def __init__(
        self, posterior: Posterior, baselines: Baselines, chunk: Chunk, flows: Flows, *by_lane: np.ndarray
    ) -> None:
        landmark, first, stops, self._start = by_lane
        super().__init__(posterior, baselines, chunk, landmark, first, stops)
        self._flows, self._cells, self._horizons = flows, chunk.points.offsets // self._points, stops.shape[1]
        self._space = lanes.empty(1 + int(np.diff(self._bins.offsets[self._cells]).max()), self._start.shape[1])

    def risks(self, integrand: Integrand, past: Floats | float = 1.0, future: Floats | float = 1.0) -> Floats:
        """(blocks, horizons, slots, WIDTH), with the baselines in the cells and in the bins times these factors."""
        blocks, bins = integrand.blocks(self._past), self._bins
        mass = read_scans(integrand.scans, (bins.lower, bins.upper))[:, :, 0] * future
        inputs = integrand.inputs(self._past, blocks._replace(exposure=blocks.exposure * past))
        out = np.zeros((len(self._start), self._horizons, *self._start.shape[1:]))
        ahead = Ahead(self._start, bins.offsets, bins.horizon, self._points, np.ascontiguousarray(mass), self._space)
        sum_paths(inputs, self._rule, self._flows, ahead, out)
        return np.maximum(out.cumsum(axis=1), 0)

    def errors(self, risks: Floats, error: SamplingError) -> Floats:
        """By the delta method: differences along the errors that jumps share, and along each stretch's own."""
        variance = sum(((self.risks(moved) - risks) / STEP) ** 2 for moved in error.moved)
        if error.has_own:
            past, bins = self._past, self._bins
            for factor in self._own_moves(error, past.lower, past.upper, self._cells, np.zeros_like(past.cell_weights)):
                variance += ((self.risks(error.integrand, past=factor) - risks) / STEP) ** 2
            for factor in self._own_moves(error, bins.lower, bins.upper, bins.offsets[self._cells], bins.horizon):
                variance += ((self.risks(error.integrand, future=factor) - risks) / STEP) ** 2
        return np.sqrt(variance)

    def _own_moves(
        self, error: SamplingError, lower: np.ndarray, upper: np.ndarray, offsets: Ints, stretch: Floats
    ) -> Iterator[Floats]:
        """Factors that raise one cause's baseline in one stretch by a STEP of its own error, each part by its share."""
        mass = read_scans(error.integrand.scans.sum(axis=1, keepdims=True), (lower, upper))[:, :, 0]
        variance, block = error.own_variance(lower, upper), np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        for cause in range(mass.shape[1]):
            for which in np.unique(stretch):
                share, total = np.zeros_like(mass), np.zeros((len(offsets) - 1, lanes.WIDTH))
                share[:, cause] = (stretch == which) * variance[:, cause] * mass[:, cause]
                if share.any():
                    np.add.at(total, block, share[:, cause] * mass[:, cause])
                    share[:, cause] /= np.sqrt(np.maximum(total[block], 1e-300))
                    yield np.repeat(1 + STEP * share, self._points, axis=0)
