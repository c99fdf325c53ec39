import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_picture_is_a_small_png(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "overview_figure.py"))
    script["draw"](tmp_path / "overview.png")
    picture = (tmp_path / "overview.png").read_bytes()
    assert picture.startswith(b"\x89PNG") and 20_000 < len(picture) < 200_000
