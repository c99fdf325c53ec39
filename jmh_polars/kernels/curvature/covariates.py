"""From subjects' directions to *products*: a direction times one of the subject's constant columns.

The parameters' derivatives are fixed linear combinations of the products', so sums over subjects can be taken in these.
"""

from typing import NamedTuple

from jmh_polars.arrays import Bounds, Floats, Ints
from jmh_polars.kernels.curvature.louis import Curvatures
from jmh_polars.kernels.machine.compile import kernel
from jmh_polars.kernels.machine.lanes import WIDTH, across, every, local, view


class Products(NamedTuple):
    direction: Ints  # rising
    column: Ints


@kernel
def sum_products(found: Curvatures, columns: Floats, weights: Floats, products: Products, out: Floats) -> None:
    """Add the weighted Hessians to the lower triangle of `out` (products + 1, products), the scores to its last row.

    `columns` is (columns, blocks, WIDTH).
    """
    blocks, count, size = len(weights), found.scores.shape[1], len(products.direction)
    column, weight = view(columns, 0, blocks), view(weights, 0, 1)
    scores, hessians, scaled = view(found.scores, 0, count), view(found.hessians, 0, count * count), local(1, blocks)
    for u in range(size):
        own, total = products.direction[u], every(0.0)
        for block in range(blocks):
            total += weight[block] * column[products.column[u], block] * scores[block, own]
        out[size, u] += across(total)
        for v in range(u + 1):
            if v == 0 or products.direction[v] != products.direction[v - 1]:
                for block in range(blocks):
                    entry = hessians[block, own * count + products.direction[v]]
                    scaled[block] = weight[block] * column[products.column[u], block] * entry
            total = every(0.0)
            for block in range(blocks):
                total += scaled[block] * column[products.column[v], block]
            out[u, v] += across(total)


@kernel
def mark_products(
    rates: Floats,
    columns: Floats,
    cells: Ints,
    weights: Floats,
    bounds: tuple[Bounds, Bounds],
    products: Products,
    row: Floats,
    marks: Floats,
) -> None:
    """As `intervals.mark_intervals`, for each product's d E[exp(eta)]. `marks` is (1 + jumps, points, products).

    Block b owns cells[b]:cells[b + 1]. `row` is space for two rows of products.
    """
    (lower, upper), points, size = bounds, marks.shape[1], len(products.direction)
    causes = upper.shape[1]
    for block in range(len(cells) - 1):
        for lane in range(WIDTH):
            for u in range(size):
                row[0, u] = columns[products.column[u], block, lane]
            for cell in range(cells[block], cells[block + 1]):
                for cause in range(causes):
                    start, end, weight = lower[cell, cause, lane], upper[cell, cause, lane], weights[cell, lane]
                    for point in range(points if end > 0 else 0):
                        term = ((cell - cells[0]) * points + point) * causes + cause
                        for u in range(size):
                            row[1, u] = weight * rates[term, products.direction[u], lane] * row[0, u]
                        for u in range(size):
                            marks[end, point, u] += row[1, u]
                        for u in range(size if start > 0 else 0):
                            marks[start, point, u] -= row[1, u]


@kernel
def combine_marks(marks: Floats, places: Ints, coefficients: Floats, out: Floats) -> None:
    """Add to `out` (parameters, points, 1 + jumps) the combinations of products with nonzeros at these places."""
    for first in range(0, len(marks), 64):
        for entry in range(len(coefficients)):
            parameter, product = places[entry, 0], places[entry, 1]
            for point in range(marks.shape[1]):
                for jump in range(first, min(first + 64, len(marks))):
                    out[parameter, point, jump] += coefficients[entry] * marks[jump, point, product]
