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


class Bench:
    """Cohorts, and the earlier commit's package if there is one, lie in a temporary folder. Nothing is run twice."""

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

    def call(self, function: str, *arguments: Any, earlier: bool = False) -> Any:
        """`function` is such as "measures.fit"."""
        return _call(json.dumps([function, *arguments]), self._earlier if earlier else HERE.parent)

    def cohort(self, name: str, n: int) -> str:
        folder = Path(self._folder.name, f"{name} {n}")
        folder.mkdir(exist_ok=True)
        self.visits[name, n] = self.call("measures.write_cohort", str(folder), name, n)
        return str(folder)

    def fit(self, name: str, n: int, *, earlier: bool = False, **changes: Any) -> dict[str, float]:
        """`changes` are to the cohort's model."""
        self.call("measures.warm_up", name, changes, earlier=earlier)  # the compiler's memory is not the fit's
        return self.call("measures.fit", self.cohort(name, n), name, changes, earlier=earlier)


@functools.cache
def _call(request: str, package: Path) -> Any:
    command, settings = [sys.executable, __file__, request], os.environ | {"PYTHONPATH": str(package)}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # as for an installed package
    answer = subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(request, answer, file=sys.stderr, end="", flush=True)
    return json.loads(answer)


if __name__ == "__main__":
    name, *given = json.loads(sys.argv[1])
    module, _, attribute = name.partition(".")
    print(json.dumps(getattr(importlib.import_module(module), attribute)(*given)))
