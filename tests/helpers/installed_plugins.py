"""The packages in plugins/, really installed, offline, into a temporary folder."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    target = tmp_path_factory.getbasetemp() / "installed-plugins"
    if not target.exists():
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--target", target]
        packages = sorted(path.parent for path in ROOT.glob("plugins/*/pyproject.toml"))
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(target)
        yield target
