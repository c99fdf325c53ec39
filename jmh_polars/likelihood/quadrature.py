"""Run the quadrature kernels on a chunk, and choose how many nodes each subject gets."""

import math
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Bounds, Floats
from jmh_polars.kernels.features import Linear, Nonlinear
from jmh_polars.kernels.integrate import Results, integrate
from jmh_polars.kernels.intervals import read_intervals
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.nodes import Rule, count_nodes, rule_from
from jmh_polars.kernels.placement import Placement, place
from jmh_polars.kernels.skewed import _BENDING
from jmh_polars.kernels.workspace import Blocks, Inputs, inputs_for, longest
from jmh_polars.likelihood.loadings import Predictors, entries, shift_derivatives, visit_slots
from jmh_polars.likelihood.packing.packer import Chunk, Packer

MOST_NODES_A_SUBJECT = 200_000
ROUGH_DIGITS = 3.0
_KINDRED = 0.8  # the least reach of an outer direction, as a share of the widest's
_MANY_OUTER = 0.6  # digits less with three outer directions or more, where each costs far more and errors move by 0.2%
_CURVATURE_DIGITS = 3.7, 5.0
_BASE_DIGITS = 2.6, 2.6, 2.0, 1.5  # of a rule that a sample corrects, by the number of outer directions


@dataclass(frozen=True)
class Accuracy:
    """A rule aims at `digits` correct digits in each subject's integrals, and has `extra` more nodes a direction.

    With `sampled`, a sum is corrected by `stride` times what that finer rule changes in every stride-th subject.
    """

    digits: float
    extra: int = 0
    sampled: "Accuracy | None" = None
    stride: int = 1

    @classmethod
    def for_cohort(cls, subjects: int, outer: int = 0) -> "Accuracy":
        """The rule's error is a bias, and standard errors shrink as 1 / sqrt(subjects).

        With several outer directions a digit costs far more, so a large cohort keeps less in hand for the self-check.
        """
        digits = 2.2 + 0.5 * math.log10(max(subjects, 100))
        return cls(digits if outer < 2 else min(digits, max(digits - 0.6, ROUGH_DIGITS + 1)))

    def finer(self) -> "Accuracy":
        return Accuracy(self.digits + 1, self.extra + 1)

    def rough(self) -> "Accuracy":
        """Enough for steps far from the maximum, or this rule if that saves little."""
        return Accuracy(ROUGH_DIGITS, self.extra) if self.digits >= ROUGH_DIGITS + 1 else self

    def for_curvature(self, outer: int = 0) -> tuple["Accuracy", "Accuracy"]:
        """The rules for the information along most directions, and along the weakest. Neither grows with the cohort."""
        most, weakest = (digits + self.extra - _MANY_OUTER * (outer > 2) for digits in _CURVATURE_DIGITS)
        return Accuracy(min(self.digits, most), self.extra), Accuracy(weakest, self.extra + 1)

    def by_sample(self, stride: int, outer: int) -> "Accuracy":
        """As good for the information, and cheaper. Where the rule had to be refined, so is the one it corrects."""
        base = _BASE_DIGITS[min(outer, 3)] + self.extra
        return self if stride == 1 else Accuracy(base, max(self.extra - 1, 0), self, stride)

    def rule(self, placement: Placement) -> Rule:
        return rule_from(placement, self.counts(placement))

    def counts(self, placement: Placement) -> Floats:
        counts = np.empty_like(placement.reach)
        count_nodes(placement.reach, placement.centre.shape[1], float(self.digits), self.extra, counts)
        if counts.max(initial=1) ** counts.shape[1] <= MOST_NODES_A_SUBJECT:
            return counts
        excess = np.maximum(counts.prod(axis=1, keepdims=True) / MOST_NODES_A_SUBJECT, 1)
        return np.maximum(counts // excess ** (1 / counts.shape[1]), 2)


def read_scans(scans: Floats, bounds: tuple[Bounds, Bounds]) -> Floats:
    """(rows of points, causes, columns, WIDTH): forward scans, summed over each cell."""
    cells, causes, _ = bounds[0].shape
    out = lanes.empty(cells * scans.shape[1], causes, len(scans))
    read_intervals(scans, *bounds, out)
    return out


class Integrand:
    """The subjects' likelihoods at given parameters, and the baselines' forward scans.

    `shifts` are those of each site. Without them, a chunk may bring its subjects' own.
    """

    def __init__(self, packer: Packer, predictors: Predictors, scans: Floats, shifts: Floats | None = None) -> None:
        self.packer, self.predictors, self.scans, self._shifts = packer, predictors, scans, shifts
        self._layout = layout = predictors.coordinates.layout
        self.loadings = predictors.loadings(packer.visit_columns, packer.point_columns)
        self.size = layout.n_positions
        self.derivatives = predictors.point_derivatives(packer.point_columns)
        of_visits, of_points = predictors.visit_derivatives(packer.visit_columns, layout.n_omega), self.derivatives
        if layout.sited:
            by_visit, by_point = shift_derivatives(layout, packer.visit_columns, of_points)
            of_visits, of_points = np.concatenate([of_visits, by_visit]), np.concatenate([of_points, by_point])
        self._entries = entries(of_visits), entries(of_points)

    def blocks(self, chunk: Chunk) -> Blocks:
        exposure = read_scans(self.scans, (chunk.lower, chunk.upper)).reshape(chunk.events.shape)
        layout, shifts = self._layout, exposure[:0]
        if (own := chunk.shifts if self._shifts is None else self._shifts[self.packer.sites_of(chunk)]) is not None:
            shifts = np.zeros((len(chunk.weights), 2 * layout.biomarkers + layout.n_causes, lanes.WIDTH))
            shifts[:, layout.sited] = np.tile(own.reshape(-1, lanes.WIDTH, own.shape[1]).mT, (1 + chunk.ghosts, 1, 1))
        return Blocks(chunk.visits, chunk.points, exposure, chunk.events, chunk.closing, shifts, chunk.roles)

    def inputs(self, chunk: Chunk, blocks: Blocks | None = None) -> Inputs:
        """With space of its own. `blocks` saves making them."""
        return inputs_for(blocks or self.blocks(chunk), self.loadings, self._features(chunk))

    def _features(self, chunk: Chunk) -> Linear | Nonlinear:
        slots = self.derivatives.shape[2]
        if self.packer.features is None or (tape := self.packer.features.tape) is None:
            return Linear(slots)
        layout, rows = self.predictors.coordinates.layout, longest(chunk.points)
        channels = self.predictors.channels(self.packer.point_columns)[layout.n_gamma :]
        return Nonlinear(
            slots,
            tape,
            self.predictors.vector[layout.alpha],
            np.ascontiguousarray(channels.reshape(-1, channels.shape[2])),
            lanes.empty(rows, len(channels), self.size),
            lanes.empty(len(channels) + len(tape.constants), 1 + len(channels)),
            lanes.empty(rows * layout.n_causes, 1 + layout.n_alpha + len(channels)),
        )

    def place(self, chunk: Chunk) -> Placement:
        count, outer = len(chunk.weights), self.predictors.coordinates.layout.n_omega
        reach, skewness = lanes.empty(2, count, outer + self.loadings.inner)
        out = Placement(lanes.empty(count, outer), lanes.empty(count, outer, outer), reach, skewness)
        place(self.inputs(chunk), out)
        for skew, unit in zip(*self.loadings.skews, strict=True):  # as far as omega follows z, the outer nodes carry it
            moves = np.abs(np.einsum("a,sabw->sbw", unit[1 : 1 + outer], out.scale))
            np.fmax(reach[:, :outer], _BENDING * abs(skew) * np.sqrt(moves), out=reach[:, :outer])
        if outer > 1:  # a direction that hardly moves omega may be one of b, whose spread changes with all the others
            np.fmax(reach[:, :outer], _KINDRED * reach[:, :outer].max(axis=1, keepdims=True), out=reach[:, :outer])
        return out

    def integrate(
        self, chunk: Chunk, rule: Rule, *, subjects: bool = False, visits: bool = False, blocks: Blocks | None = None
    ) -> Results:
        """The flags keep each subject's or each visit's results, beside the totals. `blocks` saves making them."""
        layout = self.predictors.coordinates.layout
        width, slots = self.size**2 + 1 + layout.size + len(layout.sited), self.derivatives.shape[2]
        out = Results(
            lanes.empty(len(chunk.weights) if subjects else 1, width),
            lanes.empty(width),
            lanes.empty(
                len(chunk.visits.varying) if visits else longest(chunk.visits),
                layout.biomarkers * visit_slots(layout, layout.n_omega),
            ),
            lanes.empty(len(chunk.events), layout.n_causes, slots),
            lanes.empty(longest(chunk.points) * layout.n_causes, slots),
        )
        out.totals.fill(0)
        integrate(self.inputs(chunk, blocks), chunk.weights, rule, self._entries, out)
        return out

    def split(self, results: Floats) -> tuple[Floats, Floats, Floats]:
        """The lower triangle of E[point point'], the log likelihood and the scores in (..., width, WIDTH) results."""
        moments = results[..., : self.size**2, :].reshape(*results.shape[:-2], self.size, self.size, -1)
        return moments, results[..., self.size**2, :], results[..., self.size**2 + 1 :, :][..., : self._layout.size, :]

    def shift_scores(self, chunk: Chunk, results: Results, crossed: bool = False) -> Floats:
        """For each lane before the ghosts, a row of scores: for its site's shifts and, if `crossed`, the parameters."""
        scores = results.subjects[:, -len(self._layout.sited) :]
        scores = np.concatenate([scores, self.split(results.subjects)[2]], axis=1) if crossed else scores
        scores = np.subtract(*np.split(scores, 2)) if chunk.ghosts else scores
        return scores.mT.reshape(-1, scores.shape[1])
