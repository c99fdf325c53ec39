"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import jmh_polars

LAYERS = """errors refusals arrays threads registry files kernels simulate formula cohort records
association derivation likelihood estimation distributed inference prediction validation publication simulate.fitted
genetics output fit model comparison sample_size loading
landmarking validation.cross study plot testing namespace __init__ cli __main__"""
RANK = {name: rank for rank, name in enumerate(LAYERS.split())}


def layer(parts):
    """The layer of a module, from its path below the package."""
    return next((name for name in (".".join(parts[:2]), parts[0]) if name in RANK), "__init__")


def imported(node):
    """The parts of the package that a tree imports, in functions and for type checkers too."""
    if isinstance(node, ast.ImportFrom) and node.module.startswith("jmh_polars"):
        for alias in node.names:
            yield layer(f"{node.module}.{alias.name}".split(".")[1:])
    else:
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_imports_run_one_way():
    package = Path(jmh_polars.__file__).parent
    backwards = [
        f"{path.relative_to(package)} imports {part}"
        for path in package.rglob("*.py")
        for part in imported(ast.parse(path.read_text(encoding="utf-8")))
        if RANK[part] > RANK[layer(path.relative_to(package).with_suffix("").parts)]
    ]
    assert backwards == []


def test_import_leaves_out_what_few_need():
    code = "import sys, jmh_polars; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "matplotlib", "dask", "distributed", "click", "tqdm", "scipy.stats"} & set(loaded)
