"""A user's mistake gets a plain message and an exit code, and costs no file."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import jmh_polars as jmh
from jmh_polars.cli.remedies import with_flags
from jmh_polars.estimation.progress import Log

FIT, PREDICT, VALIDATE = "fit v.csv s.csv MODEL", "predict bp.jmh v.csv s.csv", "validate bp.jmh v.csv s.csv"


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        (f"{FIT} --mean 'sbp ~ age +'", 1, "In the mean formula"),
        (f"{FIT} --mean 'sbp ~ agee + (1 | id)'", 1, "The file has 'id', 'exit', 'cause', 'age', 'sex', 'smoker'"),
        (f"{FIT} --time day", 1, "there is no column 'day'"),
        (f"{FIT} --weights w", 1, "given as --weights"),
        (f"{FIT} --association valu", 1, "value"),
        (f"{FIT} --association-option speed=2", 1, "speed"),
        (f"{FIT} --association-option speed", 2, "NAME=VALUE"),
        (f"{FIT} --censored alive", 1, "--censored 'alive' does not occur"),
        (f"{FIT} --cluster smoker --se profile", 1, "Use --se 'robust'"),
        (f"{FIT} --tolerance nan", 1, "positive number"),
        (f"{FIT} --level nan", 2, "--level"),
        (f"{FIT} --threads 0", 2, "--threads"),
        (f"{FIT} --drop everything", 2, "visits_after_exit"),
        (f"{FIT} --decimal x", 1, "--decimal must be"),
        (f"{FIT} --encoding klingon", 1, "klingon"),
        (f"{FIT} --missing spb=999", 2, "no column 'spb'"),
        (f"{FIT} --text spb", 2, "no column 'spb'"),
        (f"{FIT} --skip-lines visits:two", 2, "line numbers"),
        (f"{FIT} --start v.csv", 1, "v.csv"),
        ("fit v.csv MODEL --sheet subjects:A", 2, "no file of subjects"),
        (f"{FIT} --sheet BP --sheet People", 2, "visits:BP and subjects:People"),
        ("fit s.csv v.csv MODEL", 1, "s.csv: there is no column 'years', 'sbp'"),
        ("fit nowhere.csv s.csv MODEL", 1, "no such file"),
        ("fit bp.jmh s.csv MODEL", 1, "bp.jmh"),
        ("fit v.csv --mean 'sbp ~ 1' --baseline b.csv", 2, "--hazard"),
        ("predict v.csv s.csv --landmark 5 --window 1", 1, "v.csv"),
        ("predict nowhere.jmh v.csv --landmark 5 --window 1", 1, "nowhere.jmh"),
        (f"{PREDICT} --landmark 5", 2, "--horizons"),
        (f"{PREDICT} --landmark 2,5 --window 1", 2, "one time"),
        (f"{PREDICT} --landmark five --window 1", 1, "given as --landmark"),
        (f"{PREDICT} --landmark 5 --window soon", 2, "list of numbers"),
        (f"{PREDICT} --landmark 5 --horizons 3", 1, "use --window"),
        (f"{VALIDATE} --landmark 5 --horizons 3", 2, "--window"),
        (f"{VALIDATE} --landmark last_visit --horizons 9", 2, "give --window and not --horizons"),
        (f"{VALIDATE} --landmark 5 --window 3 --repeats 2", 2, "--folds"),
        (f"{VALIDATE} --landmark 5 --window 3 --folds 2 --against bp.jmh", 2, "names must differ"),
        ("report bp.jmh --validation s.csv -o r.html", 1, "no column 'landmark'"),
        ("report bp.jmh -o r.pdf", 1, "end the name with .html"),
        ("demo --subjects 1", 1, "Error"),
    ],
)
def test_a_mistake_is_explained(run, command, code, words):
    result = run(command, code)
    assert words in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        (f"{FIT} --save nowhere/f.jmh", 1, "does not exist"),
        (f"{FIT} --tidy t.docx", 1, "end the name with"),
        (f"{FIT} --save .", 1, "folder"),
        (f"{FIT} --save -", 2, "cannot be printed"),
        (f"{FIT} --tidy ./s.csv", 1, "overwrite the input s.csv"),
        (f"{FIT} --checkpoint link.csv", 1, "overwrite the input v.csv"),
        (f"{FIT} --tidy t.csv --baseline t.csv", 1, "output of --tidy"),
        (f"{FIT} --tidy - --baseline -", 1, "output of --tidy"),
        ("fit 'v.*' s.csv MODEL --tidy v.csv", 1, "overwrite the input"),
        ("fit . MODEL --tidy v.csv", 1, "overwrite the input"),
        (f"{PREDICT} --landmark 5 --window 1 -o v.csv", 1, "overwrite the input"),
        (f"{VALIDATE} --landmark 5 --window 1 -o s.csv", 1, "overwrite the input"),
        ("report bp.jmh -o bp.jmh", 1, "overwrite the input"),
    ],
)
def test_outputs_are_checked_before_any_work(run, command, code, words):
    os.link("v.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(command, code)
    assert words in result.stderr
    assert "Reading" not in result.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_broken_rule_names_the_flag_that_drops_it(run):
    with open("v.csv", "a") as file:
        file.write("001,99,120\n")
    assert "pass --drop visits_after_exit." in run(FIT, 1).stderr
    assert "visits after exit" in run(f"{FIT} --drop visits_after_exit").stdout


def test_damage_that_shows_only_when_a_parquet_file_is_collected(run, study):
    study.visits.write_parquet("v.parquet")
    whole = Path("v.parquet").read_bytes()
    Path("v.parquet").write_bytes(whole[:5] + bytes(4000) + whole[4005:])
    assert "Error: " in run("fit v.parquet s.csv MODEL", 1).stderr


def test_ctrl_c(run, monkeypatch):
    def interrupted(*arguments, **settings):
        raise KeyboardInterrupt

    monkeypatch.setattr(jmh.JointModel, "fit", interrupted)
    assert run(f"{FIT} --save f.jmh", 130).stderr.endswith("Interrupted.\n")
    assert not Path("f.jmh").exists()


def test_compiling_is_announced_once(run, study, monkeypatch):
    def compiles_twice(*arguments, **settings):
        double = numba.njit(lambda x: 2 * x)
        assert double(1) == double(1.0)
        return study.fit

    assert "Compiling" not in run(FIT).stderr
    monkeypatch.setattr(jmh.JointModel, "fit", compiles_twice)
    assert run(FIT).stderr.count("Compiling") == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_a_closed_pipe_ends_the_process_quietly(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jmh_polars", *f"{PREDICT} --landmark 5 --window 1 -q".split()]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_a_log_gets_whole_lines_and_few_of_progress():
    stream = io.StringIO()
    log = Log(stream)
    for text in ("\rpass 1 ", "\rpass 2", "\r      ", "\r", "Wrote f\n"):
        log.write(text)
    assert stream.getvalue() == "pass 1\nWrote f\n"


def test_flags_replace_arguments_but_not_the_users_own_text():
    message = "site/time=3/v.csv: the fit's 'time=3' needs time=, df=3 or the option `skip_lines`.\n  y ~ `time`"
    expected = "site/time=3/v.csv: the fit's 'time=3' needs --time, df=3 or --skip-lines.\n  y ~ `time`"
    assert with_flags(message, {"--time", "--skip-lines"}) == expected


def test_a_setting_that_stops_compilation_is_named(run):
    command = [sys.executable, "-m", "jmh_polars", *f"{PREDICT} --landmark 5 --window 1 -q".split()]
    result = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
