"""Real processes that send themselves Ctrl-C at a chosen moment."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="signals differ there")

COMMAND = """
import atexit, os, signal, sys, time
from jmh_polars.cli import main
from jmh_polars.files.atomic import atomic_write

def press():
    signal.raise_signal(signal.SIGINT)

class Finalised:
    def __del__(self):
        press()

def in_a_finaliser():
    Finalised()
    time.sleep(20)

def made_into_another_error():
    try:
        press()
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set")

def work(**options):
    with atomic_write("out"):
        {}

main.commands["demo"].callback = work
main()
"""


def started(folder, *arguments, handler=signal.default_int_handler):
    path = os.pathsep.join([str(folder), *sys.path])
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, handler),
    )
    return result.returncode, result.stderr


@pytest.fixture
def pressed_on_import(tmp_path):
    (tmp_path / "polars.py").write_text("import signal, sys\nsignal.raise_signal(signal.SIGINT)\nsys.exit(7)")
    (tmp_path / "jmh-polars").write_text("from jmh_polars.cli import main")
    (tmp_path / "study.py").write_text("import jmh_polars")
    return tmp_path


@pytest.mark.parametrize("program", ["-m jmh_polars", "-u -mjmh_polars", "jmh-polars"])
def test_during_the_imports(pressed_on_import, program):
    assert started(pressed_on_import, *program.split(), "demo") == (130, "Interrupted.\n")


def test_other_programs_and_background_jobs_keep_their_own_handling(pressed_on_import):
    assert "KeyboardInterrupt" in started(pressed_on_import, "-m", "study", "jmh_polars")[1]
    assert started(pressed_on_import, "-m", "jmh_polars", handler=signal.SIG_IGN) == (7, "")


@pytest.mark.parametrize(
    "moment",
    [
        "in_a_finaliser()",
        pytest.param("made_into_another_error()", marks=pytest.mark.slow),
        pytest.param("atexit.register(press)", marks=pytest.mark.slow),
    ],
)
def test_later(tmp_path, moment):
    (tmp_path / "jmh-polars").write_text(COMMAND.format(moment))
    assert started(tmp_path, "jmh-polars", "demo") == (130, "Interrupted.\n")
    assert {path.name for path in tmp_path.iterdir()} - {"jmh-polars"} == ({"out"} if "atexit" in moment else set())
