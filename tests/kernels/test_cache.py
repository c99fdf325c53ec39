"""The kernels' cache, on a kernel that compiles in a moment. A new dispatcher stands for a new process."""

import importlib.util
import os
import shutil

import pytest
from numba.core.codegen import JITCPUCodegen

from jmh_polars.kernels.machine import cache

SOURCE = "from jmh_polars.kernels.machine.compile import kernel\n\n@kernel\ndef tiny(x):\n    return x + {}\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "jmh_polars"


@pytest.fixture
def run(tmp_path, folder):
    def run(step=1, x=1):
        """x + step, and whether the code came from the cache."""
        (file := tmp_path / "tiny.py").write_text(SOURCE.format(step))
        shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)
        cache._source_stamp.cache_clear()
        spec = importlib.util.spec_from_file_location("tiny", file)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module.tiny(x), bool(module.tiny.stats.cache_hits)

    return run


def test_code_is_kept_for_each_signature_until_its_source_changes(run, folder):
    assert [run(), run(), run(x=0.5), run(x=0.5), run()] == [
        (2, False),
        (2, True),
        (1.5, False),
        (1.5, True),
        (2, True),
    ]
    assert [run(5), run(5)] == [(6, False), (6, True)]
    assert len(list(folder.iterdir())) == 2


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda c: b"",
        lambda c: c[: len(c) // 2],
        lambda c: bytes(len(c)),
        lambda c: flipped(c, 0),
        lambda c: flipped(c, 999),
    ],
)
def test_a_damaged_entry_is_compiled_again_and_mended(run, folder, damage):
    run()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(), run()] == [(2, False), (2, True)]


def test_a_folder_in_the_place_of_an_entry_costs_only_time(run, folder):
    run()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    assert run() == (2, False)
    assert list(folder.iterdir()) == [entry]


def test_a_failed_write_never_leaves_old_code_as_the_new(run, folder, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    run(1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert run(5) == (6, False)
    assert len(list(folder.iterdir())) == 1
    assert run(5) == (6, False)


def test_processors_that_share_a_folder_never_load_each_others_code(run, folder, monkeypatch):
    run()
    (ours,) = folder.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda self: ("another", "processor", ""))
        assert [run(), run()] == [(2, False), (2, True)]
    assert run() == (2, True)
    (theirs,) = set(folder.iterdir()) - {ours}
    theirs.replace(ours)
    assert run() == (2, False)


def test_no_folder_is_needed(run, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "_folders", lambda: iter([tmp_path / "file" / "below"]))
    assert [run(), run()] == [(2, False), (2, False)]


def test_a_change_to_any_imported_module_of_kernels_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_KERNELS", tmp_path)
    (tmp_path / "a.py").write_text("from jmh_polars.kernels import b as other, c\n")
    (tmp_path / "b.py").touch()
    (tmp_path / "c.py").write_text("from jmh_polars.kernels.d import (\n    f,\n)\n")
    stamps = set()
    for text in ("f = 1", "f = 2"):
        (tmp_path / "d.py").write_text(text)
        cache._source_stamp.cache_clear()
        stamps.add(cache._source_stamp(tmp_path / "a.py"))
    assert len(stamps) == 2
