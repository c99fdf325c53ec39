"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import jmh_polars

LAYERS = """errors arrays threads atomic archive registry kernels variability simulate formula data association
estimation results prediction output fit model comparison loading landmarking cross_validation plot testing namespace
__init__ cli __main__"""
RANK = {name: rank for rank, name in enumerate(LAYERS.split())}


def imported(node):
    """The parts of the package that a tree imports, in functions too, but not for type checkers alone."""
    if isinstance(node, ast.ImportFrom) and node.module.startswith("jmh_polars"):
        for alias in node.names:
            part = f"{node.module}.{alias.name}".split(".")[1]
            yield part if part in RANK else "__init__"
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_imports_run_one_way():
    package = Path(jmh_polars.__file__).parent
    backwards = [
        f"{path.relative_to(package)} imports {part}"
        for path in package.rglob("*.py")
        for part in imported(ast.parse(path.read_text(encoding="utf-8")))
        if RANK[part] > RANK[path.relative_to(package).parts[0].removesuffix(".py")]
    ]
    assert backwards == []


def test_import_leaves_out_what_few_need():
    code = "import sys, jmh_polars; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "matplotlib", "dask", "distributed", "click", "tqdm", "scipy.stats"} & set(loaded)
