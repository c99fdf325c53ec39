"""Arithmetic on a block of subjects at once.

A `Lanes` value holds one double for each of WIDTH subjects, and its operators are vector instructions. A kernel thus
reads as the formulas for one subject, takes its sizes at run time, and is compiled once for every model. A `Grid` is a
matrix of such values. Only `across` joins lanes, so a subject's result does not depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from jmh_polars.arrays import Floats

WIDTH = 16

intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context as an argument

Lanes = Any  # these three exist in compiled code only
Mask = Any
Grid = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_FUSE = ("contract",)


class _LanesType(types.Type):
    machine: Any = _DOUBLES


class _MaskType(types.Type):
    machine: Any = _BITS


class _GridType(types.Type):
    machine: Any = ir.LiteralStructType([_DOUBLES.as_pointer(), ir.IntType(64)])  # first cell, cells a row


class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.machine)


_LANES, _MASK, _GRID = _LanesType("Lanes"), _MaskType("Mask"), _GridType("Grid")
for _kind in (_LanesType, _MaskType, _GridType):
    register_model(_kind)(_Model)


def empty(*shape: int) -> Floats:
    """An array of shape (*shape, WIDTH) that starts on a cache line."""
    size = math.prod(shape) * WIDTH
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(*shape, WIDTH)


def _constant(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind in (_LANES, _MASK):
        return value
    first = builder.insert_element(_constant(0.0), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, ir.VectorType(ir.IntType(32), WIDTH)))


def _define(functions: tuple[Any, ...], operands: list[tuple[Any, ...]], result: Any, emit: Callable[..., Any]) -> None:
    """Give each of `functions` a meaning in compiled code. A plain number stands for itself in every lane."""

    def accepts(*given: Any) -> Any:
        fits = any(len(given) == len(kinds) and all(map(isinstance, given, kinds)) for kinds in operands)
        return result if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    typers: list[Any] = [lambda a: accepts(a), lambda a, b: accepts(a, b), lambda a, b, c: accepts(a, b, c)]
    for function in functions:
        type_callable(function)(lambda context: typers[len(operands[0]) - 1])
        for kinds in operands:
            lower_builtin(function, *kinds)(lower)


def _compiled_only(name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        raise TypeError(f"{name} exists in kernels only")

    function.__name__ = function.__qualname__ = name
    return function


def _call(builder: Any, name: str, value: Any) -> Any:
    function = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, function, f"llvm.{name}.v{WIDTH}f64"), [value])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)  # NaN in a stays NaN


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose chain of dependent steps is short."""
    terms = [_constant(value) for value in coefficients]
    while len(terms) > 1:
        pairs = [_multiply_add(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
    return terms[0]


def _exp(builder: Any, x: Any) -> Any:
    """2^k exp(r) with |r| <= log(2) / 2, to 1e-14. It is 0 below -500 and level above 500, so products stay finite."""
    vanishes = builder.fcmp_ordered("<", x, _constant(-500.0))
    x = _smaller(builder, x, _constant(500.0))
    rounder = 1.5 * 2.0**52 + 1023  # leaves k + 1023, the exponent of 2^k, in the low bits
    shifted = _multiply_add(builder, x, _constant(1 / math.log(2)), _constant(rounder))
    k = builder.fsub(shifted, _constant(rounder))
    r = _multiply_add(builder, k, _constant(-0.6931471803691238), x)
    r = _multiply_add(builder, k, _constant(-1.9082149292705877e-10), r)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, _INTEGERS), _constant(52, _INTEGERS)), _DOUBLES)
    value = builder.fmul(_polynomial(builder, r, [1 / math.factorial(n) for n in range(12)]), power)
    return builder.select(vanishes, _constant(0.0), value)


def _log(builder: Any, x: Any) -> Any:
    """k log(2) + 2 atanh((m - 1) / (m + 1)) with x = 2^k m and m near 1. NaN unless x is positive and finite."""
    bits = builder.bitcast(x, _INTEGERS)
    k = builder.ashr(builder.sub(bits, _constant(0x3FE6A09E667F3BCD, _INTEGERS)), _constant(52, _INTEGERS))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _constant(52, _INTEGERS))), _DOUBLES)
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(10)]))
    value = _multiply_add(builder, builder.sitofp(k, _DOUBLES), _constant(math.log(2)), series)
    valid = builder.and_(
        builder.fcmp_ordered(">", x, _constant(0.0)), builder.fcmp_ordered("<", x, _constant(math.inf))
    )
    return builder.select(valid, value, _constant(math.nan))


def _across(builder: Any, x: Any) -> Any:
    while (half := x.type.count // 2) > 0:
        places = (ir.Constant(ir.VectorType(ir.IntType(32), half), list(range(at, at + half))) for at in (0, half))
        x = builder.fadd(*(builder.shuffle_vector(x, x, part) for part in places))
    return builder.extract_element(x, ir.IntType(32)(0))


every = _compiled_only("every")  # every(number): that number in each lane
where = _compiled_only("where")
across = _compiled_only("across")  # the sum of the lanes, in a fixed order
any_of = _compiled_only("any_of")
exp, log, sqrt, ceil = map(_compiled_only, ["exp", "log", "sqrt", "ceil"])
maximum, minimum = map(_compiled_only, ["maximum", "minimum"])

_ONE = [(_LanesType,)]
_TWO = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
_define((operator.add, operator.iadd), _TWO, _LANES, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define((operator.sub, operator.isub), _TWO, _LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define((operator.mul, operator.imul), _TWO, _LANES, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define((operator.truediv, operator.itruediv), _TWO, _LANES, lambda builder, a, b: builder.fdiv(a, b))
_define((operator.gt,), _TWO, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define((operator.lt,), _TWO, _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define((operator.neg,), _ONE, _LANES, lambda builder, a: builder.fneg(a))
_define((abs,), _ONE, _LANES, lambda builder, a: _call(builder, "fabs", a))
_define((sqrt,), _ONE, _LANES, lambda builder, a: _call(builder, "sqrt", a))
_define((ceil,), _ONE, _LANES, lambda builder, a: _call(builder, "ceil", a))
_define((exp,), _ONE, _LANES, _exp)
_define((log,), _ONE, _LANES, _log)
_define((across,), _ONE, types.float64, _across)
_define((maximum,), _TWO, _LANES, _larger)
_define((minimum,), _TWO, _LANES, _smaller)
_define((every,), [(types.Number,)], _LANES, lambda builder, a: a)
_define(
    (where,),
    [(_MaskType, *kinds) for kinds in [*_TWO, (types.Number, types.Number)]],
    _LANES,
    lambda builder, mask, a, b: builder.select(mask, a, b),
)
_define(
    (any_of,),
    [(_MaskType,)],
    types.boolean,
    lambda builder, mask: builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
)


def _grid(builder: Any, first: Any, columns: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_GridType.machine, None), first, 0), columns, 1)


@intrinsic
def view(typing: Any, array: Any, row: Any, columns: Any) -> Any:
    """view(array, row, columns): a C-ordered array as a Grid of that many columns, from its row `row` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [builder.mul(values[1], values[2])])
        return _grid(builder, first, values[2])

    return (_GRID(array, types.int64, types.int64), emit) if array.layout == "C" else None


@intrinsic
def within(typing: Any, grid: Any, position: Any, columns: Any) -> Any:
    """within(grid, position, columns): the Grid of that many columns that starts at grid[position]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _grid(builder, builder.gep(builder.extract_value(values[0], 0), [values[1]]), values[2])

    return _GRID(_GRID, types.int64, types.int64), emit


@intrinsic
def local(typing: Any, rows: Any, columns: Any) -> Any:
    """local(rows, columns): a small Grid, not yet filled, on the stack until the function that asks for it returns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _grid(builder, builder.alloca(_DOUBLES, size=builder.mul(*values)), values[1])

    return _GRID(types.int64, types.int64), emit


@intrinsic
def lookup(typing: Any, array: Any, index: Any) -> Any:
    """lookup(array, index): in each lane, the element of the flattened array at that lane's whole-valued index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        positions, found = builder.fptosi(values[1], _INTEGERS), _constant(0.0)
        for lane in map(ir.IntType(32), range(WIDTH)):
            element = builder.load(builder.gep(data, [builder.extract_element(positions, lane)]))
            found = builder.insert_element(found, element, lane)
        return found

    return (_LANES(array, _LANES), emit) if array.layout == "C" and array.dtype == types.float64 else None


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of grid[row, column], or of grid[position] counting along the rows."""
    kind, first = signature.args[1], builder.extract_value(values[0], 0)
    if isinstance(kind, types.Integer):
        return builder.gep(first, [context.cast(builder, values[1], kind, types.int64)])
    row, column = (context.cast(builder, builder.extract_value(values[1], n), kind[n], types.int64) for n in (0, 1))
    return builder.gep(first, [builder.add(builder.mul(row, builder.extract_value(values[0], 1)), column)])


type_callable(operator.getitem)(lambda context: lambda grid, index: _LANES if grid == _GRID else None)
type_callable(operator.setitem)(lambda context: lambda grid, index, value: types.none if grid == _GRID else None)


@lower_builtin(operator.getitem, _GridType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _GridType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _as_lanes(context, builder, values[2], signature.args[2])
    builder.store(value, _cell(context, builder, signature, values), align=8)
    return context.get_dummy_value()
