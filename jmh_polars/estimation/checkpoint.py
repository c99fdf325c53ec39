"""A file with a fit's latest estimates, from which the same model on the same data resumes."""

import hashlib
import json
import os
import time
from collections.abc import Sequence
from typing import Any

from jmh_polars.association import BoundFeatures
from jmh_polars.cohort import Encoding
from jmh_polars.errors import ModelError, ModelWarning, SavedFitError, WriteError, warn
from jmh_polars.estimation.start import Start
from jmh_polars.files.archive import FilePath, Kind, damaged, read_archive, write_archive
from jmh_polars.files.atomic import check_writable
from jmh_polars.formula import Spec
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.parameters import Parameters

_KIND = Kind(b"\x89JMHCHK\n", 1, "checkpoint")
_SHARE = 0.1  # of a fit's time may go on writing, after the first second
_REMEDY = "The file was left as it is. Choose another path, or delete it to start afresh."


class Checkpoint:
    """Only a checkpoint of this very fit is ever replaced. Leaving the block writes the last step."""

    def __init__(self, path: FilePath, spec: Spec, options: Sequence[str] = ()) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"checkpoint must be the path of a file, not {type(path).__name__}.")
        self._path = check_writable(path)
        self._identity: dict[str, Any] = {"formulas": spec.to_json() | ({"options": list(options)} if options else {})}
        self._began, self._writing = time.perf_counter(), 0.0
        self._unwritten: Start | None = None
        self._seen: tuple[int, ...] | None = None
        self._failing = False
        self._read()  # so that a wrong file shows before any data are read

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        if self._unwritten is not None:
            self._write(self._unwritten)

    def resume(self, encoding: Encoding, features: BoundFeatures | None, data: str) -> Start | None:
        """The estimates in the file, if there is one. `data` is a digest of the cohort."""
        labels = [list(encoding.vocabulary.dictionaries.values()), encoding.causes]
        self._identity |= {"data": _digest([data, labels]), "association": _digest(_written(features))}
        return self._read()

    def record(self, start: Start) -> None:
        self._unwritten = start
        if self._writing <= 1 + _SHARE * (time.perf_counter() - self._began):
            self._write(start)

    def _read(self) -> Start | None:
        stamp = self._stamp()
        if stamp is None:
            return None
        try:
            content, arrays = read_archive(self._path, _KIND)
        except SavedFitError as refusal:
            raise SavedFitError(f"{refusal} {_REMEDY}") from None
        owners = {"formulas": "another model", "data": "other data", "association": "another association"}
        for name, ours in self._identity.items():
            if content.get(name) != ours:
                raise SavedFitError(f"The checkpoint {self._path} is from a fit with {owners[name]}. {_REMEDY}")
        try:
            parameters = Parameters(
                **{name: arrays[name] for name in Parameters.__dataclass_fields__ if name in arrays}
            )
            jumps = Jumps(*(arrays[name] for name in Jumps.__dataclass_fields__))
            start = Start(parameters, jumps, arrays["log_jump"], arrays["centre"], content["pieces"])
        except (KeyError, TypeError) as error:
            raise damaged(self._path, _KIND, f"it lacks {error}") from None
        self._seen = stamp
        return start

    def _write(self, start: Start) -> None:
        """A full disk must not end a long fit, so a failure is a warning, and the next step tries again."""
        began, self._unwritten = time.perf_counter(), None
        arrays: dict[str, Any] = {"log_jump": start.log_jump, "centre": start.centre}
        arrays |= vars(start.parameters) | vars(start.jumps)
        try:
            if self._stamp() != self._seen:
                self._read()  # something else has written there since
            write_archive(self._path, _KIND, self._identity | {"pieces": start.pieces}, arrays)
            self._seen, self._failing = self._stamp(), False
        except (WriteError, SavedFitError) as problem:
            if not self._failing:
                warn(f"The fit goes on, but its checkpoint is not being kept. {problem}", ModelWarning)
            self._failing = True
        self._writing += time.perf_counter() - began

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns


def _written(features: BoundFeatures | None) -> str:
    differ = features is not None and len(set(features.by_cause)) > 1
    return repr(features and features.written) + (repr(features.by_cause) if features and differ else "")


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
