"""How kernels are compiled, and where the machine code is kept between runs.

numba's own cache misses a change to a callee in another file, and fails at import when no folder is writable. Ours is
keyed on the callees' source too, and does without a folder if it must.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler

_KERNELS = Path(__file__).parents[1]
# Without numba's runtime no references are counted, which is quicker to compile and to run. Kernels cannot allocate.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls: serial, free of the GIL and cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if _cache_folder() is not None:
        compiled._cache = _Cache(function)
    return compiled


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _RoutineCompiler}
    return numba.njit(**options)(function)


class _RoutineCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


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


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable of NUMBA_CACHE_DIR, the package's own __pycache__ and the user's cache folder."""
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    candidates = [_KERNELS / "__pycache__", Path(home or os.path.expanduser("~/.cache")) / "jmh_polars"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates.insert(0, Path(chosen) / "jmh_polars")
    for folder in candidates:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_stamp(file: Path) -> str:
    """A digest of a module of kernels and, in turn, of those that it imports."""
    source = file.read_text(encoding="utf-8")
    imports = re.findall(r"^from jmh_polars\.kernels\.?([\w.]*) import \(?\s*(\w+)", source, re.MULTILINE)
    folders = [(_KERNELS.joinpath(*module.split(".")), name) for module, name in imports]
    imported = [(path / name if path.is_dir() else path).with_suffix(".py") for path, name in folders]
    return hashlib.sha256("".join([source, *map(_source_stamp, imported)]).encode()).hexdigest()


class _Locator(caching._CacheLocator):
    def __init__(self, file: str) -> None:
        self._py_file = file

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return _source_stamp(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(file)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: list[Any] = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Storage

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run its compile time, and no more
            super().save_overload(signature, compiled)
