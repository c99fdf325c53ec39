"""The E-step: each subject's likelihood, posterior moments and scores.

A score is the posterior mean of the derivative of the log likelihood given xi. The kernel finds the derivatives by the
loadings, and `Entries` carry them on to the parameters.
"""

import math
from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import kernel, routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, local, view, within
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.nodes import NodeSums, Rule, add_free_covariance, add_moments, sum_nodes
from jmh_polars.kernels.residuals.within_visit import share_scores, to_readings
from jmh_polars.kernels.tables import Entries, clear, project
from jmh_polars.kernels.workspace import CONSTANT, COUNT, PRESENT, Inputs, Work, open_block

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Results(NamedTuple):
    """Where the kernel writes. `subjects` and `visits` keep every block's if they have room, else only the last's.

    A term's slots are those of `kernels.features`.
    """

    subjects: Floats  # (blocks, size * size + 1 + parameters, WIDTH): E[point point'], log likelihood, scores
    totals: Floats  # the same, times the subjects' weights and added up over blocks
    visits: Floats  # (rows, biomarkers * slots, WIDTH): d / d residual and log variance, E[precision], d / d any noise
    hazard_moments: Floats  # (rows of points, causes, slots, WIDTH): E[exp(eta) slot]
    terms: Floats  # space for one block's part of an array like `hazard_moments`


@part(NodeSums)
class _Scores(NamedTuple):
    node: Grid  # point point' over the latest outer node
    moments: Grid  # and over all
    visits: Grid
    plain: Grid  # (terms, slots)
    hazard_moments: Grid

    def enter_outer_node(self, work: Work, index: int) -> None:
        clear(self.node, work.size * work.size)

    def add_node(self, work: Work, weight: Lanes) -> None:
        add_moments(work, weight, self.node)
        work.residuals.add_inner_node(work, weight)
        work.features.add_slots(work, weight, self.plain, self.hazard_moments)

    def leave_outer_node(self, work: Work, index: int, is_last: bool) -> None:
        add_free_covariance(work, self.node)
        for a in range(work.size):
            for b in range(a + 1):
                self.moments[a, b] += self.node[a, b]
        work.residuals.add_outer_node(work, self.node, self.visits)
        if work.slopes or is_last:
            work.residuals.score_visits(work, self.visits)
            clear(work.precise, work.size * work.size)
        if work.innovations.has_noise:
            share_scores(work, self.node, self.visits)


@routine
def _finish_visits(work: Work, share: Lanes, moments: Grid, visits: Grid, slots: int) -> None:
    if work.innovations.has_noise:
        to_readings(work, visits)
    for visit in range(work.visits):
        for slot in range(slots):
            visits[visit, slot] *= share
        for c in range(1 + work.outer):
            visits[visit, work.size + c] -= 0.5 * work.columns[visit, PRESENT] * moments[c, 0]


@routine
def _finish_terms(work: Work, share: Lanes, sums: _Scores) -> None:
    """Leave events * E[slot] - exposure * E[exp(eta) slot] in `plain`."""
    plain, hazard_moments = sums.plain, sums.hazard_moments
    for term in range(work.terms):
        for slot in range(work.features.slots):
            mean = share * work.features.slot_sum(plain, sums.moments, term, slot)
            hazard_moments[term, slot] *= share
            plain[term, slot] = work.events[term] * mean - work.exposure[term] * hazard_moments[term, slot]


@kernel
def integrate(inputs: Inputs, weights: Floats, rule: Rule, entries: tuple[Entries, Entries], out: Results) -> None:
    """`weights` is (blocks, WIDTH). `entries` give the scores from the visits' slots and from the points'."""
    blocks, biomarkers = inputs.blocks, inputs.loadings.biomarkers
    width, visit_slots = out.subjects.shape[1], out.visits.shape[1] // biomarkers
    causes, slots = out.hazard_moments.shape[1], out.hazard_moments.shape[2]
    size = len(inputs.loadings.residual) // biomarkers
    totals, plain, node = view(out.totals, 0, 1), view(out.terms, 0, slots), local(size, size)
    for block in range(len(weights)):
        work = open_block(inputs, block)
        kept = block if len(out.subjects) == len(weights) else 0
        first_visit = blocks.visits.offsets[block] if len(out.visits) == len(blocks.visits.varying) else 0
        subject = view(out.subjects, kept, width)
        moments, scores = within(subject, 0, size), within(subject, size * size + 1, 1)
        visits = view(out.visits, first_visit * biomarkers, visit_slots)
        hazard_moments = view(out.hazard_moments, blocks.points.offsets[block] * causes, slots)
        clear(subject, width)
        clear(visits, work.visits * visit_slots)
        clear(plain, work.terms * slots)
        clear(hazard_moments, work.terms * slots)
        sums = _Scores(node, moments, visits, plain, hazard_moments)
        total, log_integral = sum_nodes(work, rule, block, sums)
        subject[size * size] = log_integral + work.totals[CONSTANT] - _LOG_ROOT_2PI * work.totals[COUNT]
        share = 1 / total
        _finish_terms(work, share, sums)
        for cell in range(size * size):
            moments[cell] *= share
        _finish_visits(work, share, moments, visits, visit_slots)
        work.residuals.score_parameters(work, share, scores)
        project(blocks.visits, block, entries[0], visits, out.visits.shape[1], scores)
        project(blocks.points, block, entries[1], plain, causes * slots, scores)
        for cell in range(width):
            totals[cell] += view(weights, block, 1)[0] * subject[cell]
