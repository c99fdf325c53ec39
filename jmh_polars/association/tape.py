"""Splitting features into affine channels and a tape of operations on them, and running both in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Channel, Column
from jmh_polars.association.language import NONLINEAR, Feature, dependence
from jmh_polars.kernels import operations
from jmh_polars.kernels.operations import Tape

OPERATIONS = {
    "constant": operations.CONSTANT,
    "add": operations.ADD,
    "multiply": operations.MULTIPLY,
    "divide": operations.DIVIDE,
    "power": operations.POWER,
    "exp": operations.EXP,
    "log": operations.LOG,
    "sqrt": operations.SQRT,
    "softplus": operations.SOFTPLUS,
    "expit": operations.EXPIT,
    "tanh": operations.TANH,
}
# Each takes the left operand, the right operand and the step's constant.
FUNCTIONS: dict[int, Callable[[Column, Column, float], Column]] = {
    operations.CONSTANT: lambda left, right, constant: constant,
    operations.ADD: lambda left, right, constant: left + right,
    operations.MULTIPLY: lambda left, right, constant: left * right,
    operations.DIVIDE: lambda left, right, constant: np.divide(left, right),
    operations.POWER: lambda left, right, constant: np.power(left, constant),
    operations.EXP: lambda left, right, constant: np.exp(left),
    operations.LOG: lambda left, right, constant: np.log(left),
    operations.SQRT: lambda left, right, constant: np.sqrt(left),
    operations.SOFTPLUS: lambda left, right, constant: np.logaddexp(0, left),
    operations.EXPIT: lambda left, right, constant: np.exp(-np.logaddexp(0, -left)),
    operations.TANH: lambda left, right, constant: np.tanh(left),
}


def compile_features(features: Sequence[Feature]) -> tuple[tuple[Feature, ...], Tape | None]:
    """The largest affine parts, which become the channels, and the tape from them to the features.

    No area of a nonlinear feature may be left in `features`.
    """
    if all(dependence(feature) != NONLINEAR for feature in features):
        return tuple(features), None
    features = [_retime_channels(feature) for feature in features]
    channels: dict[Feature, None] = {}
    steps: dict[Feature, None] = {}
    for feature in features:
        _collect(feature, channels, steps)
    register = {feature: index for index, feature in enumerate([*channels, *steps])}
    rows = [[OPERATIONS[step.kind], *(register[operand] for operand in step.operands), 0, 0][:3] for step in steps]
    return tuple(channels), Tape(
        steps=np.array(rows, dtype=np.int64),
        constants=np.array([step.value or 0.0 for step in steps]),
        outputs=np.array([register[feature] for feature in features], dtype=np.int64),
    )


def feature_values(tape: Tape | None, channels: Sequence[Channel], beta: Floats, tau: Floats, theta: Floats) -> Floats:
    """The features (..., points, features) at the channels' points, given theta (..., points, effects)."""
    registers = [_channel_value(channel, beta, tau, theta) for channel in channels]
    if tape is not None:
        for (operation, left, right), constant in zip(tape.steps, tape.constants, strict=True):
            registers.append(FUNCTIONS[operation](registers[left], registers[right], constant))
        registers = [registers[output] for output in tape.outputs]
    shape = np.broadcast_shapes(theta.shape[:-1], *(np.shape(value) for value in registers))
    values = np.empty((*shape, len(registers)))
    for index, value in enumerate(registers):
        values[..., index] = value
    return values


def _channel_value(channel: Channel, beta: Floats, tau: Floats, theta: Floats) -> Column:
    fixed = channel.offset + sum(column * beta[j] for j, column in channel.mean.items())
    fixed = fixed + sum(column * tau[j] for j, column in channel.variance.items())
    return fixed + sum(column * theta[..., j] for j, column in channel.effects.items())


def _collect(feature: Feature, channels: dict[Feature, None], steps: dict[Feature, None]) -> None:
    """Add the feature's channels and steps, each once, with operands before the step that reads them."""
    if feature.kind != "constant" and dependence(feature) != NONLINEAR:
        channels[feature] = None
        return
    for operand in feature.operands:
        _collect(operand, channels, steps)
    steps[feature] = None


def _retime_channels(feature: Feature) -> Feature:
    """Move each lag() and at() inside the nonlinear functions, since a tape knows nothing of time."""
    if dependence(feature) != NONLINEAR:
        return feature
    if feature.kind not in ("lag", "at"):
        return replace(feature, operands=tuple(_retime_channels(operand) for operand in feature.operands))
    inner, *when = feature.operands
    inner = _retime_channels(inner)
    moved = (
        operand if operand.kind == "constant" else _retime_channels(replace(feature, operands=(operand, *when)))
        for operand in inner.operands
    )
    return replace(inner, operands=tuple(moved))
