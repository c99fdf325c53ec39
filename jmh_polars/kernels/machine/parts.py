"""Named tuples whose methods kernels can call. A kernel is compiled apart for each class, and so never asks which."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

from numba import types
from numba.extending import overload_method

from jmh_polars.kernels.machine.compile import ROUTINE_OPTIONS

Part = TypeVar("Part", bound=type)
_METHODS: dict[str, dict[type, FunctionType]] = {}  # by name. None may be the name of a field of any named tuple


def part(interface: type) -> Callable[[Part], Part]:
    """Decorate a NamedTuple. It takes from the class `interface` those methods that it does not define itself."""

    def register(kind: Part) -> Part:
        for name, method in vars(interface).items():
            if isinstance(method, FunctionType) and not name.startswith("_"):
                if name not in _METHODS:
                    _METHODS[name] = _overloaded(name, inspect.signature(method))
                _METHODS[name][kind] = vars(kind).get(name, method)
        return kind

    return register


def _overloaded(name: str, signature: inspect.Signature) -> dict[type, FunctionType]:
    by_class: dict[type, FunctionType] = {}

    def choose(self: Any, *arguments: Any) -> FunctionType | None:
        return by_class.get(self.instance_class)

    vars(choose)["__signature__"] = signature  # by which numba arranges the arguments
    register: Any = overload_method  # its annotation lacks the options
    register(types.BaseNamedTuple, name, jit_options=ROUTINE_OPTIONS, strict=False)(choose)
    return by_class
