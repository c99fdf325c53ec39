"""The instructions from which nonlinear association features are made."""

from typing import NamedTuple

from jmh_polars.arrays import Floats, Ints

CONSTANT, ADD, MULTIPLY, DIVIDE, POWER, EXP, LOG, SQRT, SOFTPLUS, EXPIT, TANH = range(11)


class Tape(NamedTuple):
    """A straight-line program. The channels fill the first registers and each step fills the next.

    CONSTANT reads its constant; POWER raises `left` to its constant; ADD, MULTIPLY and DIVIDE read
    `left` and `right`; the rest read `left`. An unused operand is 0.
    """

    steps: Ints  # (steps, 3): operation, left register, right register
    constants: Floats  # (steps,)
    outputs: Ints  # (features,): the register of each feature
