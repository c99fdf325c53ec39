"""A subject's posterior as a mixture over its outer nodes, at each of which the log variance is known."""

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel
from jmh_polars.kernels.machine.lanes import every, view
from jmh_polars.kernels.nodes import Rule, inner_node, open_nodes, outer_node
from jmh_polars.kernels.nonlinear import Curve
from jmh_polars.kernels.placement import start_block
from jmh_polars.kernels.workspace import Blocks, Loadings, Space


@kernel
def moments_by_node(
    blocks: Blocks, loadings: Loadings, curve: Curve | None, rule: Rule, space: Space, out: Floats
) -> None:
    """Add each outer node's part of E[point point'], up to a subject's common factor, to the lower triangles of `out`.

    `out` is (blocks, the most outer nodes, size, size, WIDTH).
    """
    for block in range(len(out)):
        work = start_block(blocks, block, loadings, curve, space)
        nodes, known, reference = open_nodes(work, rule, block), 1 + work.outer, every(0.0)
        free = work.size - known - work.inner
        for i in range(nodes.outer):
            moments = view(out, (block * out.shape[1] + i) * work.size, work.size)
            outer_weight, density, peak = outer_node(work, nodes, curve, i)
            if i == 0:
                reference = density + peak
            for j in range(nodes.inner):
                weight = outer_weight * inner_node(work, nodes, curve, j, density - reference)
                for a in range(work.size):
                    for b in range(a + 1):
                        moments[a, b] += weight * work.point[a] * work.point[b]
            for a in range(free):
                for b in range(a + 1):
                    for c in range(a, free):
                        moments[known + a, known + b] += moments[0, 0] * work.root[a, c] * work.root[b, c]
