import io
import sys

import pytest

from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.estimation.progress import Progress


def work():
    def fit(shared, item):
        with Progress(True) as progress:
            progress.passed()
        return item

    return map_tasks(fit, None, [1, 2], label="folds", progress=True)


def test_a_log_gets_plain_lines(capsys):
    work()
    log = capsys.readouterr().err
    assert [line.split(" [")[0] for line in log.split("\n")] == ["folds: 0 of 2", *["fitting: pass 0"] * 2, ""]
    assert log.replace("\n", "").isprintable()


def test_a_terminal_gets_a_line_that_redraws_itself(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    work()
    assert "\rfitting: pass" in sys.stderr.getvalue()


class Full(io.StringIO):
    def write(self, text):
        raise OSError("No space left on device")


@pytest.mark.parametrize("stream", [None, Full()])
def test_a_log_that_cannot_be_written_costs_nothing(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert work() == [1, 2]
