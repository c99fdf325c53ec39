"""The E-step: each subject's likelihood, posterior moments and scores.

A score is the posterior mean of the derivative of the log likelihood given xi. The kernel finds the derivatives by the
loadings, and `Entries` carry them on to the parameters.
"""

import math
from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, local, log, view, within
from jmh_polars.kernels.nodes import Nodes, Rule, inner_node, open_nodes, outer_node
from jmh_polars.kernels.nonlinear import Curve, add_sensitivities
from jmh_polars.kernels.placement import start_block
from jmh_polars.kernels.residuals.pairs import add_pairs_node
from jmh_polars.kernels.residuals.scores import add_t_node, score_law, score_rows
from jmh_polars.kernels.tables import Entries, clear, project
from jmh_polars.kernels.workspace import CONSTANT, COUNT, FACTOR, Blocks, Law, Loadings, Space, Work

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Results(NamedTuple):
    """Where the kernel writes. `subjects` and `visits` keep every block's if they have room, else only the last's.

    A term's slots are what eta's derivatives are linear in: the point, or those of `add_sensitivities`.
    """

    subjects: Floats  # (blocks, size * size + 1 + parameters, WIDTH): E[point point'], log likelihood, scores
    totals: Floats  # the same, times the subjects' weights and added up over blocks
    visits: Floats  # (rows, biomarkers * (size + outer + 2), WIDTH): d / d both kinds of loadings, E[precision]
    hazard_moments: Floats  # (rows of points, causes, slots, WIDTH): E[exp(eta) slot]
    terms: Floats  # space for one block's part of an array like `hazard_moments`


@routine
def _add_moments(work: Work, weight: Lanes, moments: Grid) -> None:
    for a in range(work.size):
        weighted = weight * work.point[a]
        for b in range(a + 1):
            moments[a, b] += weighted * work.point[b]


@routine
def _add_hazard_moments(work: Work, weight: Lanes, hazard_moments: Grid) -> None:
    for a in range(work.size):
        weighted = weight * work.point[a]
        for term in range(work.terms):
            hazard_moments[term, a] += weighted * work.rate[term]


@routine
def _close_outer_node(work: Work, node: Grid, moments: Grid, precise: Grid, stacked: int) -> None:
    """Add a node's moments, with the free effects' covariance, to the plain ones and to those under the precision.

    `precise` is a stack of so many matrices E[c * factor * point point'], for c = 1 and each outer effect.
    """
    known = 1 + work.outer
    free = work.size - known - work.inner
    for a in range(free):
        for b in range(a + 1):
            for c in range(a, free):
                node[known + a, known + b] += node[0, 0] * work.root[a, c] * work.root[b, c]
    for a in range(work.size):
        for b in range(a + 1):
            moments[a, b] += node[a, b]
            for c in range(stacked):
                precise[c * work.size + a, b] += work.totals[FACTOR] * work.mean[c] * node[a, b]


@routine
def _score_visits(work: Work, precise: Grid, out: Grid) -> None:
    """Add -E[residual point / variance], E[c residual^2 / variance] / 2 and E[1 / variance] for each visit."""
    size, known = work.size, 1 + work.outer
    for visit in range(work.visits):
        precision = work.precision[visit]
        for c in range(known):
            squared = every(0.0)
            for a in range(size):
                product = every(0.0)
                for b in range(size):
                    product += precise[c * size + max(a, b), min(a, b)] * work.residual[visit, b]
                squared += product * work.residual[visit, a]
                if c == 0:
                    out[visit, a] -= precision * product
            out[visit, size + c] += 0.5 * precision * squared
        out[visit, size + known] += precision * precise[0, 0]


@routine
def _sum_nodes(
    work: Work,
    nodes: Nodes,
    curve: Curve | None,
    law: Law | None,
    sums: Grid,
    moments: Grid,
    visits: Grid,
    plain: Grid,
    hazard_moments: Grid,
) -> Lanes:
    """Add every node's share, each divided by the exponential of what is returned."""
    size, stack = work.size, (1 + work.outer) * work.size
    node, precise = local(size, size), local(stack, size)
    clear(precise, stack * size)
    reference = every(0.0)
    for i in range(nodes.outer):
        outer_weight, density, peak = outer_node(work, nodes, curve, i)
        if i == 0:  # the middle node
            reference = density + peak
        clear(node, size * size)
        for j in range(nodes.inner):
            weight = outer_weight * inner_node(work, nodes, curve, j, density - reference)
            _add_moments(work, weight, node)
            if law is not None and law.df > 0:
                add_t_node(work, weight, sums)
            if curve is not None:
                add_sensitivities(work, curve, weight, plain, hazard_moments)
            else:
                _add_hazard_moments(work, weight, hazard_moments)
        _close_outer_node(work, node, moments, precise, 0 if law is not None and law.paired else 1 + work.outer)
        if law is not None and law.paired:
            add_pairs_node(work, node, visits)
        if work.slopes or i == nodes.outer - 1:
            if law is None:
                _score_visits(work, precise, visits)
            else:
                score_rows(work, law, precise, sums, visits)
            clear(precise, stack * size)
    return reference


@routine
def _finish_visits(work: Work, share: Lanes, moments: Grid, visits: Grid) -> None:
    for visit in range(work.visits):
        for slot in range(work.size + work.outer + 2):
            visits[visit, slot] *= share
        for c in range(1 + work.outer):
            visits[visit, work.size + c] -= 0.5 * work.columns[visit, 0] * moments[c, 0]


@routine
def _finish_law(work: Work, law: Law | None, share: Lanes, sums: Grid, subject: Grid, scores: Grid) -> None:
    if law is not None:
        subject[work.size * work.size] += work.totals[CONSTANT]
        score_law(work, law, share, sums, scores)


@routine
def _finish_terms(
    work: Work, curve: Curve | None, share: Lanes, moments: Grid, slots: int, plain: Grid, hazard_moments: Grid
) -> None:
    """Leave events * E[slot] - exposure * E[exp(eta) slot] in `plain`."""
    for term in range(work.terms):
        for slot in range(slots):
            mean = share * plain[term, slot] if curve is not None else moments[slot, 0]
            hazard_moments[term, slot] *= share
            plain[term, slot] = work.events[term] * mean - work.exposure[term] * hazard_moments[term, slot]


@kernel
def integrate(
    blocks: Blocks,
    weights: Floats,
    loadings: Loadings,
    curve: Curve | None,
    rule: Rule,
    entries: tuple[Entries, Entries],
    space: Space,
    out: Results,
) -> None:
    """`weights` is (blocks, WIDTH). `entries` give the scores from the visits' slots and from the points'."""
    width, visit_slots = out.subjects.shape[1], out.visits.shape[1] // loadings.biomarkers
    causes, slots = out.hazard_moments.shape[1], out.hazard_moments.shape[2]
    totals, plain = view(out.totals, 0, 1), view(out.terms, 0, slots)
    gathered = len(loadings.log_variance) + loadings.biomarkers**2
    sums = local(1, gathered)  # see `residuals.scores`
    for block in range(len(weights)):
        work = start_block(blocks, block, loadings, curve, space)
        kept = block if len(out.subjects) == len(weights) else 0
        first_visit = blocks.visits.offsets[block] if len(out.visits) == len(blocks.visits.varying) else 0
        subject = view(out.subjects, kept, width)
        moments, scores = within(subject, 0, work.size), within(subject, work.size * work.size + 1, 1)
        visits = view(out.visits, first_visit * work.biomarkers, visit_slots)
        hazard_moments = view(out.hazard_moments, blocks.points.offsets[block] * causes, slots)
        clear(subject, width)
        clear(sums, gathered)
        clear(visits, work.visits * visit_slots)
        clear(plain, work.terms * slots)
        clear(hazard_moments, work.terms * slots)

        reference = _sum_nodes(
            work, open_nodes(work, rule, block), curve, work.law, sums, moments, visits, plain, hazard_moments
        )
        subject[work.size * work.size] = reference + log(moments[0, 0]) - _LOG_ROOT_2PI * work.totals[COUNT]
        share = 1 / moments[0, 0]
        for cell in range(work.size * work.size):
            moments[cell] *= share
        _finish_visits(work, share, moments, visits)
        _finish_law(work, work.law, share, sums, subject, scores)
        _finish_terms(work, curve, share, moments, slots, plain, hazard_moments)
        project(blocks.visits, block, entries[0], visits, out.visits.shape[1], scores)
        project(blocks.points, block, entries[1], plain, causes * slots, scores)
        for cell in range(width):
            totals[cell] += view(weights, block, 1)[0] * subject[cell]
