"""The cohorts of examples/other_explanations.py."""

import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
try:
    explanations = importlib.import_module("other_explanations")
finally:
    sys.path.pop(0)
