"""The posterior mean of a vector p that hazards move along, such as the chances of being in each state.

A bin of event times multiplies p by exp(A), where A has the bin's cumulative hazards. See `risks` for the bins.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.between_exams import chance_ill
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import WIDTH, Grid, Lanes, any_of, every, local, maximum, minimum, view, where
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.nodes import NodeSums, Rule, sum_nodes
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Inputs, Work, open_block

_ORDER, _LONGEST, _MOST_PARTS = 6, 0.5, 400  # exp(A) is a Taylor series, for each part of A with this total hazard


class Flows(NamedTuple):
    """Each adds its cause's hazard times p[source] to p[target], and takes `leaves` times that from p[source]."""

    cause: Ints
    source: Ints
    target: Ints
    leaves: Floats


class Ahead(NamedTuple):
    start: Floats  # (blocks, slots, WIDTH): p at the landmark
    offsets: Ints  # cell c owns the bins offsets[c]:offsets[c + 1]
    horizon: Floats  # (bins, WIDTH): the index of the first horizon that covers the bin
    points: int  # a cell
    mass: Floats  # (bins * points, causes, WIDTH): the baseline that each of the cell's time points stands for
    sums: Floats  # space: (1 + the most bins of a block, slots, WIDTH)


@routine
def _cross_bin(flows: Flows, hazards: Grid, total: Lanes, slots: int, p: Grid) -> None:
    term, moved, left = local(1, slots), local(1, slots), every(1.0)
    for _ in range(_MOST_PARTS):
        share = minimum(left, _LONGEST / maximum(total, 1e-300))
        for slot in range(slots):
            term[slot] = p[slot]
        for order in range(1, _ORDER + 1):
            clear(moved, slots)
            for flow in range(len(flows.cause)):
                amount = hazards[flows.cause[flow]] * term[flows.source[flow]]
                moved[flows.target[flow]] += amount
                moved[flows.source[flow]] -= flows.leaves[flow] * amount
            for slot in range(slots):
                term[slot] = moved[slot] * (share * (1 / order))
                p[slot] += term[slot]
        left -= share
        if not any_of(left > 0):
            break


@part(NodeSums)
class _Paths(NamedTuple):
    flows: Flows
    ahead: Ahead
    block: int
    first_cell: int
    cells: int

    def add_node(self, work: Work, weight: Lanes) -> None:
        ahead, slots, causes = self.ahead, self.ahead.start.shape[1], self.ahead.mass.shape[1]
        mass, sums = view(ahead.mass, 0, causes), view(ahead.sums, 0, slots)
        p, hazards, step = local(1, slots), local(1, causes), 0
        for slot in range(slots):
            p[slot] = view(ahead.start, self.block, slots)[slot]
        unseen = where(weight > 0, p[0] * chance_ill(work), 0.0)
        p[0], p[1] = p[0] - unseen, p[1] + unseen
        for slot in range(slots):
            sums[0, slot] += maximum(weight, 0.0) * p[slot]
        for cell in range(self.cells):
            for row in range(ahead.offsets[self.first_cell + cell], ahead.offsets[self.first_cell + cell + 1]):
                total = every(0.0)
                for k in range(causes):
                    hazard = every(0.0)
                    for point in range(ahead.points):
                        rate = work.rate[(cell * ahead.points + point) * causes + k]
                        hazard += mass[row * ahead.points + point, k] * rate
                    hazards[k] = where(weight > 0, maximum(hazard, 0.0), 0.0)
                    total += hazards[k]
                _cross_bin(self.flows, hazards, total, slots, p)
                step += 1
                for slot in range(slots):
                    sums[step, slot] += maximum(weight, 0.0) * p[slot]


@kernel
def sum_paths(inputs: Inputs, rule: Rule, flows: Flows, ahead: Ahead, out: Floats) -> None:
    """Add to `out` (blocks, horizons, slots, WIDTH) p at the first horizon, and then its change to each next one."""
    slots, offsets = out.shape[2], inputs.blocks.points.offsets
    for block in range(len(out)):
        first_cell, end = offsets[block] // ahead.points, offsets[block + 1] // ahead.points
        first, bins = ahead.offsets[first_cell], ahead.offsets[end] - ahead.offsets[first_cell]
        sums = view(ahead.sums, 0, slots)
        clear(sums, (1 + bins) * slots)
        paths = _Paths(flows, ahead, block, first_cell, end - first_cell)
        total = sum_nodes(open_block(inputs, block), rule, block, paths)[0]
        for cell in range((1 + bins) * slots):
            sums[cell] /= total
        for slot in range(slots):
            for lane in range(WIDTH):
                out[block, 0, slot, lane] += ahead.sums[0, slot, lane]
                for step in range(bins):
                    change = ahead.sums[step + 1, slot, lane] - ahead.sums[step, slot, lane]
                    out[block, int(ahead.horizon[first + step, lane]), slot, lane] += change
