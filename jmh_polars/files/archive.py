"""A file of JSON and arrays of numbers, with a checksum. Reading one runs nothing and trusts no size that it states.

In order: 8 bytes that name the kind of file; its version (uint32); the lengths of the header and of the arrays
(uint64 each); the header as JSON; the arrays, back to back; the SHA-256 of all that. Numbers are little-endian.
"""

import hashlib
import json
import math
import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jmh_polars.errors import SavedFitError, WriteError
from jmh_polars.files.atomic import atomic_write

MOST_HEADER_BYTES = 1 << 26
MOST_ARRAY_BYTES = 1 << 32
_PREFIX = struct.Struct("<8sIQQ")
_CHECKSUM_BYTES = 32
_TYPES = {"float64": "<f8", "int64": "<i8"}

FilePath = str | os.PathLike[str]


class Kind(NamedTuple):
    magic: bytes  # eight of them
    version: int
    name: str  # as messages call it


def write_archive(path: FilePath, kind: Kind, content: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    index, blocks = [], []
    for name, array in arrays.items():
        # The order in memory is kept, since it decides the order of the sums in a matrix product.
        order, dtype = "F" if np.isfortran(array) else "C", "float64" if array.dtype.kind == "f" else "int64"
        index.append({"name": name, "type": dtype, "shape": array.shape, "order": order})
        blocks.append((array.T if order == "F" else array).astype(_TYPES[dtype]).tobytes())
    header = json.dumps({"content": content, "arrays": index}, allow_nan=False, default=np.generic.item).encode()
    length, checksum = sum(map(len, blocks)), hashlib.sha256()
    if len(header) > MOST_HEADER_BYTES or length > MOST_ARRAY_BYTES:
        raise WriteError(f"Cannot write {os.fspath(path)}: {_too_large(kind)}. Use fewer terms or event times.")
    with atomic_write(path) as file:
        for part in (_PREFIX.pack(kind.magic, kind.version, len(header), length), header, *blocks):
            checksum.update(part)
            file.write(part)
        file.write(checksum.digest())


def read_archive(path: FilePath, kind: Kind) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, data = _read_parts(path, kind)
    try:
        parsed = json.loads(header)
        return dict(parsed["content"]), _split(parsed["arrays"], data)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise damaged(path, kind, f"its header cannot be read ({error})") from error


def damaged(path: FilePath, kind: Kind, fault: str) -> SavedFitError:
    return _refusal(path, f"the {kind.name} is damaged: {fault}. Copy it again in binary mode, or make it anew.")


def _read_parts(path: FilePath, kind: Kind) -> tuple[bytes, bytes]:
    source = Path(os.path.expanduser(path))
    try:
        if source.exists() and not source.is_file():
            raise _refusal(path, "it is a folder or a device. Give the name of a file.")
        with open(source, "rb") as file:
            prefix = file.read(_PREFIX.size)
            header, data = map(file.read, _lengths(path, kind, prefix, os.fstat(file.fileno()).st_size))
            stated = file.read(_CHECKSUM_BYTES)
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error}. Check the path and its permissions.") from error
    checksum = hashlib.sha256(prefix + header)
    checksum.update(data)
    if checksum.digest() != stated:
        raise damaged(path, kind, "its checksum does not match")
    return header, data


def _lengths(path: FilePath, kind: Kind, prefix: bytes, size: int) -> tuple[int, int]:
    """Those of the header and the arrays, once the file is known to be ours and to hold that much."""
    if not kind.magic.startswith(prefix[: len(kind.magic)]):
        raise _refusal(path, f"it is not a {kind.name} of jmh_polars. Check the path, and unpack it if it is zipped.")
    if len(prefix) < _PREFIX.size:
        raise damaged(path, kind, f"it is truncated, at {size} bytes")
    _, version, header, data = _PREFIX.unpack(prefix)
    if version > kind.version:
        raise _refusal(
            path,
            f"it has format version {version}, which is newer than this jmh_polars reads ({kind.version}). "
            "Upgrade to the source that wrote it, by running `pip install .` in that folder.",
        )
    if header > MOST_HEADER_BYTES or data > MOST_ARRAY_BYTES:
        raise damaged(path, kind, f"it claims {header + data:,} bytes, but {_too_large(kind)}")
    if size != (expected := _PREFIX.size + header + data + _CHECKSUM_BYTES):
        fault = "truncated" if size < expected else "too long"
        raise damaged(path, kind, f"it is {fault}, with {size:,} bytes where there should be {expected:,}")
    return header, data


def _split(index: list[dict[str, Any]], data: bytes) -> dict[str, np.ndarray]:
    arrays, offset = {}, 0
    for entry in index:
        shape = entry["shape"]
        if len(shape) > 8 or not all(isinstance(n, int) and 0 <= n <= len(data) for n in shape):
            raise ValueError(f"the array {entry['name']!r} has an impossible shape")
        if offset + 8 * (count := math.prod(shape)) > len(data):
            raise ValueError(f"the array {entry['name']!r} is larger than the file")
        flat = np.frombuffer(data, _TYPES[entry["type"]], count, offset).astype(entry["type"])
        arrays[entry["name"]] = flat.reshape(shape, order=entry["order"])
        offset += 8 * count
    return arrays


def _too_large(kind: Kind) -> str:
    text, numbers = MOST_HEADER_BYTES >> 20, MOST_ARRAY_BYTES >> 30
    return f"a {kind.name} holds at most {text} MiB of text and {numbers} GiB of numbers"


def _refusal(path: FilePath, reason: str) -> SavedFitError:
    return SavedFitError(f"Cannot open {os.fspath(path)}: {reason}")
