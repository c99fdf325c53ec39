"""How kernels are compiled. `cache` keeps their machine code between runs."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, config

from jmh_polars.errors import ModelError
from jmh_polars.kernels.machine.cache import KernelCache

# Without numba's runtime no references are counted, which is quicker to compile and to run. Kernels cannot allocate.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls: serial, free of the GIL and cached on disk."""
    if getattr(config, "DISABLE_JIT", False):
        return _not_compiled
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(OSError):  # without its source, nothing tells whether stored code is still this kernel's
        compiled._cache = KernelCache(function)
    return compiled


def _not_compiled(*_: Any) -> None:
    """The kernels' vector types exist in machine code alone."""
    raise ModelError(
        "NUMBA_DISABLE_JIT is set, but a model can be computed only in compiled code. Remove that setting from the "
        "environment (or disable_jit from .numba_config.yaml), and start Python again."
    )


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**ROUTINE_OPTIONS)(function)


class _RoutineCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


ROUTINE_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _RoutineCompiler}


class _ForLinking(codegen.JITCodeLibrary):
    """Code that is optimised and made into machine code only as part of the kernels that call it.

    numba would do both for each routine with all its callees, which doubles the time to compile. If it ever stops
    calling these methods, that time is all that is lost.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
