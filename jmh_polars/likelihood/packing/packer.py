"""Pack a cohort into the blocks that the kernels take, a chunk of blocks at a time."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Bools, Bounds, Floats, Ints
from jmh_polars.association.channels import Channel, Features
from jmh_polars.cohort.cohort import Cohort, ranges
from jmh_polars.formula.course import DYING, UNSEEN
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.tables import PackedTable
from jmh_polars.likelihood.packing.cells import Cells, cut, follow_up_cells
from jmh_polars.likelihood.packing.columns import PointColumns, VisitColumns, visit_columns
from jmh_polars.likelihood.packing.events import Events
from jmh_polars.likelihood.packing.periods import Periods, periods_of
from jmh_polars.likelihood.packing.rows import lay_rows
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.parameters import Layout

_LIGHT_CHUNKS, _HEAVY_CHUNKS = (4_096, 8_192), (384, 2_048)  # the fewest and the most subjects


@dataclass(frozen=True)
class Chunk:
    """Some subjects, the last repeated with no weight to fill its block. Their ghosts, if any, follow in like order."""

    subjects: Ints  # in the cohort, one for each lane before the padding
    ghosts: bool
    weights: Floats  # (blocks, WIDTH), negative for ghosts
    visits: PackedTable
    points: PackedTable  # grid.points rows for each cell
    events: Floats  # (rows of points, causes, WIDTH)
    closing: Floats  # with grouped ties, like `events`: 1 in the interval that holds the subject's event; else no rows
    event_list: Events
    cell_weights: Floats  # (cells, WIDTH): the subject's weight, or 0 for padding
    lower: Bounds  # (cells, causes, WIDTH): see kernels.intervals
    upper: Bounds
    at_risk: tuple[Bounds, Bounds]  # the same two, without the time before entry, and as if well until a diagnosis
    shifts: Floats | None = None  # (lanes before the ghosts, `Layout.sited`), for a prediction
    roles: Floats = field(default_factory=lambda: np.zeros((0, 0, WIDTH)))  # see `Blocks.roles`

    def as_diagnosed(self) -> "Chunk":
        """As if illness that is found between exams began when it was found."""
        return replace(self, lower=self.at_risk[0], upper=self.at_risk[1], roles=self.roles[:0])

    def visit_weights(self) -> Floats:
        return np.repeat(self.weights, np.diff(self.visits.offsets), axis=0)

    def point_weights(self) -> Floats:
        return np.repeat(self.cell_weights, len(self.events) // len(self.cell_weights), axis=0)


class Packer:
    """Divides a cohort into chunks in a way that depends on the data alone, and packs each on request."""

    def __init__(self, cohort: Cohort, features: Features | None, layout: Layout) -> None:
        self.cohort, self.features, self.layout = cohort, features if layout.n_alpha else None, layout
        self.visit_columns: VisitColumns = visit_columns(cohort, layout.residuals.needs_times or layout.n_variances > 1)
        self.point_columns = PointColumns(layout, self._probe(), cohort, self.features.steady if self.features else ())
        self._counts = np.diff(cohort.offsets)
        # Neighbours then have about as many visits and cells, so little is padded. 16 bits sort in linear time.
        order = np.argsort(np.minimum(self._counts, 2**16 - 1).astype(np.uint16), kind="stable")
        if layout.graph and cohort.follow_up is not None:
            order = order[np.argsort(np.diff(self.periods.rows.offsets)[order], kind="stable")]
        # A chunk must outweigh its own overhead, and a subject's work grows with its effects and time points.
        light = layout.n_effects <= 2 and layout.normal and not (self.features and self.features.varies_in_time)
        light = light and not (layout.graph.frailties or layout.graph.between_exams)
        smallest, largest = _LIGHT_CHUNKS if light else _HEAVY_CHUNKS
        count = max(math.ceil(len(cohort) / largest), min(len(cohort) // smallest, 4), 1)
        size = WIDTH * math.ceil(max(len(cohort), 1) / (count * WIDTH))
        self.chunks = [order[start : start + size] for start in range(0, len(cohort), size)]
        self._changes = self.features.changes(cohort) if self.features else (np.zeros(0, np.int64), np.zeros(0))
        by_subject = np.argsort(self._changes[0], kind="stable")
        self._changes = self._changes[0][by_subject], self._changes[1][by_subject]
        self.changes = len(by_subject)

    @cached_property
    def periods(self) -> Periods:
        assert self.cohort.follow_up is not None
        return periods_of(self.cohort.follow_up, self.layout.graph)

    def _probe(self) -> list[Channel]:
        if self.features is None or self.cohort.follow_up is None:
            return []
        time = np.nan_to_num(self.cohort.follow_up.stop[:1], posinf=0.0)
        return self.features.channels(self.cohort, np.zeros(1, np.int64), time, time)

    def pack(self, subjects: Ints, grid: TimeGrid, visits: PackedTable | None = None) -> Chunk:
        """`visits` are those of the same subjects' chunk on another grid."""
        padded = np.append(subjects, np.repeat(subjects[-1], -len(subjects) % WIDTH))
        weights = np.ones(len(padded)) if self.cohort.weights is None else self.cohort.weights[padded]
        weights[len(subjects) :] = 0
        counts, cells, ghosts = self._counts[padded], None, False
        if self.cohort.follow_up is not None:
            truncated = self.layout.n_alpha > 0 and self.layout.n_effects > 0
            truncated = truncated or len(self.layout.frailties) > 0
            cells, ghosts = follow_up_cells(self.periods.rows, padded, grid, truncated)
        real = len(padded)
        if ghosts:
            padded, weights, counts = np.tile(padded, 2), np.append(weights, -weights), np.append(counts, 0 * counts)
        weights = weights.reshape(-1, WIDTH)
        visits = visits or self._visits(padded, counts)
        if cells is None:
            return _without_hazard(subjects, weights, visits)

        cells = cut(cut(cells, self._change_keys(padded, grid), len(grid.times) + 1), grid.edges[1:-1], 0)
        if self.layout.baselines.events_in_intervals:
            cells = cut(cells, self._event_keys(padded[:real], grid), len(grid.times) + 1)
        cell_counts = np.bincount(cells.lane)
        last = np.cumsum(cell_counts) - 1
        offsets, index, present = lay_rows(last + 1 - cell_counts, cell_counts)
        packed = cells.take(index.ravel())
        state, roles = self.periods.rows.state[packed.row], self.periods.roles
        lower, upper = at_risk = self._bounds(packed, packed.start, state, present, grid)
        if ghosts or roles is not None:
            start, as_diagnosed = np.maximum(packed.start, packed.entry), np.where(state == UNSEEN, 0, state)
            at_risk = self._bounds(packed, start, as_diagnosed, present.ravel() & (state != DYING), grid)
        events, event_list = self._events(padded[:real], cells, last + 1 - cell_counts, offsets, grid)
        points = self._points(padded, packed, offsets, grid)
        cell_weights = np.repeat(weights, np.diff(offsets), axis=0) * present
        closing = _closing(events, grid.points) if self.layout.baselines.events_in_intervals else events[:0]
        chunk = Chunk(
            subjects, ghosts, weights, visits, points, events, closing, event_list, cell_weights, lower, upper, at_risk
        )
        if roles is None:
            return chunk
        return replace(
            chunk, roles=_table(len(present), list(self.periods.roles_of(cells, grid.times)[index.ravel()].T))
        )

    def sites_of(self, chunk: Chunk) -> Ints:
        """For each lane before the ghosts."""
        assert self.cohort.site is not None
        return np.pad(self.cohort.site[chunk.subjects], (0, -len(chunk.subjects) % WIDTH), mode="edge")

    def sum_by_site(self, chunk: Chunk, rows: Floats) -> Floats:
        """(sites, columns), from a row for each of those lanes."""
        from scipy.sparse import csc_array

        count = len(chunk.subjects)
        member = np.ones(count), self.sites_of(chunk)[:count], np.arange(count + 1)
        return csc_array(member, shape=(self.layout.n_sites, count)) @ rows[:count]

    def _event_keys(self, subjects: Ints, grid: TimeGrid) -> Ints:
        """The cuts that give the interval of each event a cell of its own."""
        rows = self.cohort.follow_up
        assert rows is not None
        lane = np.flatnonzero(rows.cause[subjects])
        return lane * (len(grid.times) + 1) + np.maximum(
            grid.rank(rows.stop[rows.offsets[subjects[lane] + 1] - 1]) - 1, 0
        )

    def _visits(self, subjects: Ints, counts: Ints) -> PackedTable:
        columns = self.visit_columns
        offsets, index, present = lay_rows(self.cohort.offsets[subjects], counts)
        fixed = lanes.empty(len(offsets) - 1, len(columns.fixed))
        for i, column in enumerate(columns.fixed):
            fixed[:, i] = np.where(counts > 0, column[subjects], 0).reshape(-1, WIDTH)
        varying = lanes.empty(len(index), 1 + len(columns.varying))
        varying[:, 0] = present
        for i, column in enumerate(columns.varying, 1):
            varying[:, i] = column.take(index, mode="clip") * present if len(column) else 0
        return PackedTable(offsets, fixed, varying)

    def _change_keys(self, subjects: Ints, grid: TimeGrid) -> Ints:
        owner, time = self._changes
        if not len(owner):
            return owner
        first = np.searchsorted(owner, subjects, side="left")
        counts = np.searchsorted(owner, subjects, side="right") - first
        lane = np.repeat(np.arange(len(subjects)), counts)
        return np.unique(lane * (len(grid.times) + 1) + grid.rank(time[ranges(first, counts)[0]]))

    def _bounds(self, cells: Cells, start: Ints, state: Ints, present: Bools, grid: TimeGrid) -> tuple[Bounds, Bounds]:
        rows, graph, piece = self.periods.rows, self.layout.graph, grid.piece(cells.stop)
        strata = rows.stratum[cells.row]
        lower, upper = np.zeros((2, present.size // WIDTH, self.layout.n_causes, WIDTH), np.int32)
        for cause in range(self.layout.n_causes):
            stratum = self.layout.baselines.stratum_of(cause, strata)
            # A late entrant is known to have been alive, but not to have been free of a recurrent event.
            begins = np.maximum(start, cells.entry) if graph.recurs(cause) else start
            low = grid.bound(cause, stratum, piece, np.minimum(begins, cells.stop)) if begins.any() else begins
            high = grid.bound(cause, stratum, piece, cells.stop)
            covers = present.ravel() & (high > low) & graph.at_risk(cause, state)
            lower[:, cause], upper[:, cause] = ((bound * covers).reshape(-1, WIDTH) for bound in (low, high))
        return lower, upper

    def _events(
        self, subjects: Ints, cells: Cells, first: Ints, offsets: Ints, grid: TimeGrid
    ) -> tuple[Floats, Events]:
        """An event's eta is interpolated from the points of the cell that holds it. `first` is each lane's first."""
        who, row, time, causes = self.periods.events_of(subjects)
        rank = grid.rank(time)
        cell = cells.holding(who, row, rank)
        (block, lane), piece, jump = np.divmod(who, WIDTH), grid.piece(cells.stop[cell]), np.zeros_like(who)
        events = np.zeros((offsets[-1], grid.points, self.layout.n_causes, WIDTH))
        np.add.at(
            events.transpose(0, 2, 3, 1), (offsets[block] + cell - first[who], causes, lane), grid.weights(piece, time)
        )
        for cause in range(self.layout.n_causes):
            own = causes == cause
            stratum = self.layout.baselines.stratum_of(cause, self.periods.rows.stratum[row[own]])
            jump[own] = grid.bound(cause, stratum, piece[own], rank[own])
        return events.reshape(-1, self.layout.n_causes, WIDTH), Events(block, causes, lane, jump)

    def _points(self, subjects: Ints, cells: Cells, offsets: Ints, grid: TimeGrid) -> PackedTable:
        follow_up, subject = self.periods.rows, subjects[cells.lane]
        shape = offsets[-1], grid.points, WIDTH

        def at_points(values: Floats | Ints) -> np.ndarray:
            return np.broadcast_to(values.reshape(-1, 1, WIDTH), shape).ravel()

        pairs = zip(follow_up.u.columns, follow_up.u.per_subject, strict=True)
        columns = [column[subjects] if per_subject else at_points(column[cells.row]) for column, per_subject in pairs]
        if self.features is not None:
            as_of = at_points(np.where(cells.stop > cells.start, grid.times[cells.stop - 1], follow_up.stop[cells.row]))
            time = as_of
            if grid.nodes is not None:
                time = grid.nodes[grid.piece(cells.stop)].reshape(-1, WIDTH, grid.points).transpose(0, 2, 1).ravel()
            points = at_points(subject), time, as_of
            once = each = self._channel_columns(*points, constants=not all(self.features.steady))
            if any(flags := self.point_columns.is_fixed[len(columns) :]):
                once = self._channel_columns(
                    *(at.reshape(shape)[offsets[:-1], 0].ravel() for at in points), constants=True
                )
            columns += [first if is_fixed else all_ for first, all_, is_fixed in zip(once, each, flags, strict=True)]
        kinds = list(zip(columns, self.point_columns.is_fixed, strict=True))
        fixed = _table(len(offsets) - 1, [np.ones(len(subjects)), *(column for column, is_fixed in kinds if is_fixed)])
        varying = _table(offsets[-1] * grid.points, [column for column, is_fixed in kinds if not is_fixed])
        return PackedTable(offsets * grid.points, fixed, varying)

    def _channel_columns(self, subject: Ints, time: Floats, as_of: Floats, *, constants: bool) -> list[Floats]:
        assert self.features is not None
        channels = self.features.channels(self.cohort, subject, time, as_of, constants)
        return [np.asarray(column) for column in self.point_columns.of_channels(channels)]


def _closing(events: Floats, points: int) -> Floats:
    by_cell = events.reshape(-1, points * events.shape[1], WIDTH)
    return np.repeat(by_cell.any(axis=1, keepdims=True) * 1.0, by_cell.shape[1], axis=1).reshape(events.shape)


def _table(rows: int, columns: list[Floats]) -> Floats:
    table = lanes.empty(rows, len(columns))
    for i, column in enumerate(columns):
        table[:, i] = column.reshape(-1, WIDTH)
    return table


def _without_hazard(subjects: Ints, weights: Floats, visits: PackedTable) -> Chunk:
    blocks = len(weights)
    points = PackedTable(np.arange(blocks + 1), np.ones((blocks, 1, WIDTH)), np.zeros((blocks, 0, WIDTH)))
    none = np.zeros((blocks, 0, WIDTH), np.int32)
    events, bounds = points.varying, (none, none, (none, none))
    return Chunk(subjects, False, weights, visits, points, events, events[:0], Events.none(), weights, *bounds)
