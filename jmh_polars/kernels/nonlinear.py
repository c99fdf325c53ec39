"""Hazards with nonlinear features: eta = (its linear part) + alpha' tape(channels), differentiated as it runs."""

from typing import NamedTuple

from jmh_polars.arrays import Floats
from jmh_polars.kernels import operations as op
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, log, maximum, sqrt, view, where
from jmh_polars.kernels.operations import Tape
from jmh_polars.kernels.tables import clear
from jmh_polars.kernels.workspace import Work


class Curve(NamedTuple):
    """The nonlinear part of the hazards, with memory for the largest block."""

    tape: Tape
    alpha: Floats  # (causes, features)
    coefficients: Floats  # (channels * size, columns): the channels' loadings on the point
    channels: Floats  # (points, channels, size, WIDTH)
    registers: Floats  # (registers, 1 + channels, WIDTH): a value, and its derivative by each channel
    parts: Floats  # (terms, 1 + features + channels, WIDTH): alpha' features, the features, d eta / d channel


@routine
def _power(x: Lanes, exponent: float) -> Lanes:
    if exponent % 1 != 0:
        return exp(exponent * log(x))
    size = exp(exponent * log(maximum(abs(x), 1e-300)))
    return size if exponent % 2 == 0 else where(x < 0, -size, size)


@routine
def _apply(operation: int, x: Lanes, y: Lanes, constant: float) -> tuple[Lanes, Lanes, Lanes]:
    """An operation's value, and its derivatives by x and by y."""
    zero, one = every(0.0), every(1.0)
    if operation == op.CONSTANT:
        return every(constant), zero, zero
    if operation == op.ADD:
        return x + y, one, one
    if operation == op.MULTIPLY:
        return x * y, y, x
    if operation == op.DIVIDE:
        return x / y, 1 / y, -x / (y * y)
    if operation == op.POWER:
        return _power(x, constant), constant * _power(x, constant - 1), zero
    if operation == op.EXP:
        return exp(x), exp(x), zero
    if operation == op.LOG:
        return log(x), 1 / x, zero
    if operation == op.SQRT:
        return sqrt(x), 0.5 / sqrt(x), zero
    if operation == op.TANH:
        value = 1 - 2 / (1 + exp(2 * x))
        return value, 1 - value * value, zero
    expit = 1 / (1 + exp(-x))
    if operation == op.EXPIT:
        return expit, expit * (1 - expit), zero
    return maximum(x, 0.0) + log(1 + exp(-abs(x))), expit, zero  # softplus


@routine
def run_tape(tape: Tape, registers: Grid, channels: int) -> None:
    """Fill the registers that follow the channels', whose values are in place."""
    for channel in range(channels):
        for by in range(channels):
            registers[channel, 1 + by] = 1.0 if by == channel else 0.0
    for step in range(len(tape.constants)):
        left, right = tape.steps[step, 1], tape.steps[step, 2]
        value, by_left, by_right = _apply(
            tape.steps[step, 0], registers[left, 0], registers[right, 0], tape.constants[step]
        )
        registers[channels + step, 0] = value
        for by in range(1, 1 + channels):
            registers[channels + step, by] = by_left * registers[left, by] + by_right * registers[right, by]


@routine
def evaluate_parts(work: Work, curve: Curve, point: Grid) -> Grid:
    """Fill `curve.parts` at a point."""
    causes, features = curve.alpha.shape
    channels, width = curve.channels.shape[1], curve.parts.shape[1]
    registers, parts = view(curve.registers, 0, 1 + channels), view(curve.parts, 0, width)
    clear(parts, work.terms * width)
    for time in range(work.terms // causes):
        loadings = view(curve.channels, time * channels, work.size)
        for channel in range(channels):
            value = every(0.0)
            for a in range(work.size):
                value += loadings[channel, a] * point[a]
            registers[channel, 0] = value
        run_tape(curve.tape, registers, channels)
        for cause in range(causes):
            term = time * causes + cause
            for feature in range(features):
                output, alpha = curve.tape.outputs[feature], curve.alpha[cause, feature]
                parts[term, 0] += alpha * registers[output, 0]
                parts[term, 1 + feature] = registers[output, 0]
                for channel in range(channels):
                    parts[term, 1 + features + channel] += alpha * registers[output, 1 + channel]
    return parts


@routine
def add_tangent(work: Work, curve: Curve) -> None:
    """Add the nonlinear part's tangent at `work.mean` to `work.profile`, as it stands before the inner rescaling."""
    causes, features = curve.alpha.shape
    channels, first = curve.channels.shape[1], work.size - work.inner
    parts = evaluate_parts(work, curve, work.mean)
    for term in range(work.terms):
        loadings = view(curve.channels, term // causes * channels, work.size)
        work.profile[term, work.inner] += parts[term, 0]
        for channel in range(channels):
            for i in range(work.inner):
                work.profile[term, i] += parts[term, 1 + features + channel] * loadings[channel, first + i]


@routine
def add_sensitivities(work: Work, curve: Curve, weight: Lanes, plain: Grid, hazard_moments: Grid) -> None:
    """Add the latest node's slots: 1, the features, then d eta / d channel times each position of the point."""
    features, channels = curve.alpha.shape[1], curve.channels.shape[1]
    parts = view(curve.parts, 0, curve.parts.shape[1])
    for term in range(work.terms):
        for slot in range(1 + features + channels * work.size):
            if slot == 0:
                value = weight
            elif slot <= features:
                value = weight * parts[term, slot]
            else:
                channel, a = divmod(slot - 1 - features, work.size)
                value = weight * parts[term, 1 + features + channel] * work.point[a]
            plain[term, slot] += value
            hazard_moments[term, slot] += value * work.rate[term]
