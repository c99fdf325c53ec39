"""How a log hazard eta depends on the point: linearly, or with alpha' tape(channels) added.

A term's *slots* are what eta's derivatives by the parameters are linear in.
"""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, view
from jmh_polars.kernels.machine.parts import part
from jmh_polars.kernels.operations import Tape
from jmh_polars.kernels.skewed import inner_slope, is_skewed
from jmh_polars.kernels.tables import PackedTable, clear, combine
from jmh_polars.kernels.tape import run_tape
from jmh_polars.kernels.workspace import Work


class Features:
    """What the kernels ask of a part, with the answers for features that are linear. The slots are then the point."""

    def open_features(self, points: PackedTable, block: int, work: Work) -> None:
        pass

    def add_tangent(self, work: Work) -> None:
        """Add the nonlinear part's tangent at `work.mean` to `work.profile`, before its rescaling to u."""

    def fill_log_hazards(self, work: Work, u: Grid) -> None:
        """Put each eta in `work.rate`, at the node that is `work.point` and, in the inner standard normals, u."""
        for term in range(work.terms):
            if is_skewed(work):
                eta = every(0.0)
                for a in range(work.size):
                    eta += work.hazard[term, a] * work.point[a]
            else:
                eta = work.profile[term, work.inner]
                for i in range(work.inner):
                    eta += work.profile[term, i] * u[i]
            work.rate[term] = eta

    def add_slots(self, work: Work, weight: Lanes, plain: Grid, hazard_moments: Grid) -> None:
        """Add the latest node's weight * slot to `plain`, and the same times exp(eta) to `hazard_moments`."""
        for a in range(work.size):
            weighted = weight * work.point[a]
            for term in range(work.terms):
                hazard_moments[term, a] += weighted * work.rate[term]

    def slot_sum(self, plain: Grid, moments: Grid, term: int, slot: int) -> Lanes:
        """The sum of weight * slot over the nodes, given those of `add_slots` and of point point'."""
        return moments[slot, 0]


@part(Features)
class Linear(NamedTuple):
    slots: int


@part(Features)
class Nonlinear(NamedTuple):
    """With memory for the largest block. The slots are 1, the features, d eta / d channel times each position, and
    last any frailties, which end the point.
    """

    slots: int
    tape: Tape
    alpha: Floats  # (causes, features)
    coefficients: Floats  # (channels * size, columns): the channels' loadings on the point
    channels: Floats  # (points, channels, size, WIDTH)
    registers: Floats  # (registers, 1 + channels, WIDTH): a value, and its derivative by each channel
    values: Floats  # (terms, 1 + features + channels, WIDTH): alpha' features, the features, d eta / d channel

    def open_features(self, points: PackedTable, block: int, work: Work) -> None:
        combine(points, block, self.coefficients, view(self.channels, 0, work.size))

    def add_tangent(self, work: Work) -> None:
        causes, features = self.alpha.shape
        channels = self.channels.shape[1]
        values = _evaluate(self, work, work.mean)
        for term in range(work.terms):
            loadings = view(self.channels, term // causes * channels, work.size)
            work.profile[term, work.inner] += values[term, 0]
            for channel in range(channels):
                for i in range(work.inner):
                    work.profile[term, i] += values[term, 1 + features + channel] * inner_slope(
                        work, loadings, channel, i
                    )

    def fill_log_hazards(self, work: Work, u: Grid) -> None:
        values = _evaluate(self, work, work.point)
        for term in range(work.terms):
            work.rate[term] = work.hazard[term, 0] + values[term, 0]
            for a in range(work.size - _frailties(self, work), work.size):
                work.rate[term] += work.hazard[term, a] * work.point[a]

    def add_slots(self, work: Work, weight: Lanes, plain: Grid, hazard_moments: Grid) -> None:
        features, values = self.alpha.shape[1], view(self.values, 0, self.values.shape[1])
        for term in range(work.terms):
            for slot in range(1 + features):
                value = weight * values[term, slot] if slot else weight
                plain[term, slot] += value
                hazard_moments[term, slot] += value * work.rate[term]
            for channel in range(self.channels.shape[1]):
                slope, first = weight * values[term, 1 + features + channel], 1 + features + channel * work.size
                for a in range(work.size):
                    value = slope * work.point[a]
                    plain[term, first + a] += value
                    hazard_moments[term, first + a] += value * work.rate[term]
            for back in range(1, 1 + _frailties(self, work)):
                value = weight * work.point[work.size - back]
                plain[term, self.slots - back] += value
                hazard_moments[term, self.slots - back] += value * work.rate[term]

    def slot_sum(self, plain: Grid, moments: Grid, term: int, slot: int) -> Lanes:
        return plain[term, slot]


@routine
def _frailties(nonlinear: Nonlinear, work: Work) -> int:
    return nonlinear.slots - 1 - nonlinear.alpha.shape[1] - nonlinear.channels.shape[1] * work.size


@routine
def _evaluate(nonlinear: Nonlinear, work: Work, point: Grid) -> Grid:
    """Fill `nonlinear.values` at a point."""
    causes, features = nonlinear.alpha.shape
    channels, width = nonlinear.channels.shape[1], nonlinear.values.shape[1]
    registers, values = view(nonlinear.registers, 0, 1 + channels), view(nonlinear.values, 0, width)
    clear(values, work.terms * width)
    for time in range(work.terms // causes):
        loadings = view(nonlinear.channels, time * channels, work.size)
        for channel in range(channels):
            value = every(0.0)
            for a in range(work.size):
                value += loadings[channel, a] * point[a]
            registers[channel, 0] = value
        run_tape(nonlinear.tape, registers, channels)
        for cause in range(causes):
            term = time * causes + cause
            for feature in range(features):
                output, alpha = nonlinear.tape.outputs[feature], nonlinear.alpha[cause, feature]
                values[term, 0] += alpha * registers[output, 0]
                values[term, 1 + feature] = registers[output, 0]
                for channel in range(channels):
                    values[term, 1 + features + channel] += alpha * registers[output, 1 + channel]
    return values
