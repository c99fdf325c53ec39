"""A subject's posterior as a mixture over its outer nodes, at each of which the log variance is known."""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel
from jmh_polars.kernels.machine.lanes import Grid, Lanes, local, view
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.nodes import NodeSums, Rule, add_free_covariance, add_moments, sum_nodes
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Inputs, Work, open_block


@part(NodeSums)
class _ByOuterNode(NamedTuple):
    node: Grid
    out: Grid

    def enter_outer_node(self, work: Work, index: int) -> None:
        clear(self.node, work.size * work.size)

    def add_node(self, work: Work, weight: Lanes) -> None:
        add_moments(work, weight, self.node)

    def leave_outer_node(self, work: Work, index: int, is_last: bool) -> None:
        add_free_covariance(work, self.node)
        for cell in range(work.size * work.size):
            self.out[index, cell] = self.node[cell]


@kernel
def moments_by_node(inputs: Inputs, rule: Rule, out: Floats) -> None:
    """Put each outer node's part of E[point point'], up to a subject's common factor, in the lower triangles of `out`.

    `out` is (blocks, the most outer nodes, size, size, WIDTH).
    """
    size = out.shape[2]
    node = local(size, size)
    for block in range(len(out)):
        sum_nodes(
            open_block(inputs, block), rule, block, _ByOuterNode(node, view(out, block * out.shape[1], size * size))
        )
