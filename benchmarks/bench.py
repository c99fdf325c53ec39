"""Run each measurement in a process of its own, so that memory and caches start afresh, under either commit."""

import functools
import importlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
_LONG = 30  # seconds: a fit that outlasts the machine's slow spells is timed once


class Bench:
    """Cohorts, and the earlier commit's package if there is one, lie in a temporary folder. Answers are kept."""

    def __init__(self, against: str | None) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.against, self._earlier = against, Path(self._folder.name, "earlier")
        self.visits: dict[tuple[str, int], int] = {}
        if against:
            command = ["git", "-C", str(HERE.parent), "archive", against, "jmh_polars"]
            with tarfile.open(
                fileobj=io.BytesIO(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            ) as tar:
                tar.extractall(self._earlier, filter="data")

    def call(self, function: str, *arguments: Any, earlier: bool = False, turn: int = 0) -> Any:
        """`function` is such as "measures.fit". Another `turn` runs it afresh."""
        return _call(json.dumps([function, *arguments]), self._earlier if earlier else HERE.parent, turn)

    def cohort(self, name: str, n: int) -> str:
        folder = Path(self._folder.name, f"{name} {n}")
        folder.mkdir(exist_ok=True)
        self.visits[name, n] = self.call("measures.write_cohort", str(folder), name, n)
        return str(folder)

    def fit(self, name: str, n: int, *, earlier: bool = False, turn: int = 0, **changes: Any) -> dict[str, float]:
        """`changes` are to the cohort's model."""
        self.call("measures.warm_up", name, changes, earlier=earlier)  # the compiler's memory is not the fit's
        return self.call("measures.fit", self.cohort(name, n), name, changes, earlier=earlier, turn=turn)

    def in_turns(self, name: str, n: int, **changes: Any) -> list[dict[str, float]]:
        """The middle of three fits by this commit and by the earlier. They alternate, so a slow spell hits both."""
        turns: list[list[dict[str, float]]] = []
        while len(turns) < 3 and (not turns or turns[0][1]["seconds"] < _LONG):
            turns.append([self.fit(name, n, earlier=earlier, turn=len(turns), **changes) for earlier in (False, True)])
        return [sorted(fits, key=lambda fit: fit["seconds"])[len(fits) // 2] for fits in zip(*turns, strict=True)]


@functools.cache
def _call(request: str, package: Path, turn: int) -> Any:
    command, settings = [sys.executable, __file__, request], os.environ | {"PYTHONPATH": str(package)}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # as for an installed package
    answer = subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(request, answer, file=sys.stderr, end="", flush=True)
    return json.loads(answer)


if __name__ == "__main__":
    name, *given = json.loads(sys.argv[1])
    module, _, attribute = name.partition(".")
    print(json.dumps(getattr(importlib.import_module(module), attribute)(*given)))
