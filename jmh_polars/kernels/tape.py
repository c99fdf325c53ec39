"""Run the instructions of nonlinear features, with their derivatives by the channels."""

from jmh_polars.kernels import operations as op
from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Grid, Lanes, every, exp, log, maximum, sqrt, where
from jmh_polars.kernels.operations import Tape


@routine
def _power(x: Lanes, exponent: float) -> Lanes:
    if exponent == 1 or exponent == 2:
        return x if exponent == 1 else x * x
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
