"""Where kernels' machine code is kept between runs. Whatever state the folder is in, the worst outcome is to compile.

numba's own cache misses a change to a callee in another file, and fails at import when no folder is writable. Its index
points at numbered files, so a failed write or a second writer can pair one entry's key with another's code. Here an
entry is one file, which begins with a digest of both its code and all that the code was made from and for. Code that
is damaged, stale or another processor's fails that digest, and is never unpacked.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, config, serialize, types

_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from jmh_polars\.kernels\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """The compiled versions of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        file = Path(function.__code__.co_filename)
        self._name, self._source = f"{file.stem}.{function.__name__}", _source_stamp(file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            with contextlib.suppress(Exception):
                content = (folder / name).read_bytes() if (folder / name).is_file() else b""
                seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
                if seal == self._seal(signature, name, code):
                    stored, parts = pickle.loads(code)  # noqa: S301  (numba's own form, as trusted as a .pyc)
                    if stored == signature:
                        return compiler.CompileResult._rebuild(context, *parts)
            if _is_writable(folder):  # nothing is ever stored further on
                break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = next(filter(_is_writable, _folders()), None)
        if folder is None or compiled.library.has_dynamic_globals:  # addresses mean nothing to another process
            return
        name = self._file_name(signature, compiled.codegen)
        temporary = folder / f"{name}.{secrets.token_hex(6)}.tmp"
        try:
            with contextlib.suppress(Exception):  # a full disk costs the next run its compile time, and no more
                code = serialize.dumps((signature, compiled._reduce()))
                temporary.write_bytes(self._seal(signature, name, code) + code)
                os.replace(temporary, folder / name)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """Each processor and set of versions has its own file. A changed kernel takes its predecessor's."""
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        target = str(signature), codegen.magic_tuple(), versions, vars(config).get("BOUNDSCHECK")
        return f"{self._name}-{hashlib.sha256(repr(target).encode()).hexdigest()[:24]}.kernel"

    def _seal(self, signature: Any, name: str, code: bytes) -> bytes:
        sources = [self._source, *map(_source_stamp, sorted(set(_files_of_parts(signature))))]
        return hashlib.sha256(f"{name} {sources} ".encode() + code).digest()


def _files_of_parts(kinds: Iterable[Any]) -> Iterator[Path]:
    """Where the named tuples among a kernel's arguments are defined. Their methods become part of its code."""
    for kind in kinds:
        if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
            yield Path(inspect.getfile(kind.instance_class))
            yield from _files_of_parts(kind)


def _folders() -> Iterator[Path]:
    """NUMBA_CACHE_DIR, the package's own __pycache__ and the user's cache folder. The first writable one is used."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "jmh_polars"
    yield _KERNELS / "__pycache__"
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    yield Path(home or os.path.expanduser("~/.cache")) / "jmh_polars"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _source_stamp(file: Path) -> str:
    """A digest of a module of kernels and, in turn, of those that it imports."""
    source, imported = file.read_text(encoding="utf-8"), []
    for module, names in _IMPORT.findall(source):
        path = _KERNELS.joinpath(*module.split("."))
        imported += [path / name for name in re.findall(r"(?:^|[(,])\s*(\w+)", names)] if path.is_dir() else [path]
    stamps = [_source_stamp(path.with_suffix(".py")) for path in imported]
    return hashlib.sha256("".join([source, *stamps]).encode()).hexdigest()
