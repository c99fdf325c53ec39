import errno
import os
import stat
import sys

import pytest

from jmh_polars.errors import WriteError
from jmh_polars.files.atomic import atomic_write, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and symbolic links")


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "fit.jmh"
    path.write_bytes(b"earlier")
    return path


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_file_changes_only_when_the_block_ends(earlier):
    with atomic_write(earlier) as file:
        file.write(b"later")
        file.flush()
        assert earlier.read_bytes() == b"earlier"
    assert contents(earlier.parent) == {"fit.jmh": b"later"}


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), WriteError)]
)
def test_a_fault_leaves_the_earlier_file_and_nothing_else(earlier, fault, raised):
    with pytest.raises(raised), atomic_write(earlier) as file:
        file.write(b"half")
        raise fault
    assert contents(earlier.parent) == {"fit.jmh": b"earlier"}


def test_a_name_of_the_greatest_length(tmp_path):
    with atomic_write(tmp_path / ("n" * 255)) as file:
        file.write(b"x")
    assert contents(tmp_path) == {"n" * 255: b"x"}


@posix
def test_a_private_file_stays_private_and_a_link_stays_a_link(earlier):
    earlier.chmod(0o600)
    link = earlier.with_name("link")
    link.symlink_to(earlier)
    with atomic_write(link) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"later")
    assert link.is_symlink()
    assert (earlier.read_bytes(), stat.S_IMODE(earlier.stat().st_mode)) == (b"later", 0o600)


@posix
def test_a_new_file_has_the_usual_mode(earlier):
    with atomic_write(earlier.with_name("new")):
        pass
    assert earlier.with_name("new").stat().st_mode == earlier.stat().st_mode


def test_unwritable_places_are_named(earlier, monkeypatch):
    with pytest.raises(WriteError, match="does not exist"):
        check_writable(earlier.parent / "absent" / "a")
    with pytest.raises(WriteError, match="a folder or a device"):
        check_writable(earlier.parent)
    for locked, message in [(earlier, "the file is read-only"), (earlier.parent, "the folder .* is read-only")]:
        # Modes do not bind root, so the answer is given here.
        monkeypatch.setattr(os, "access", lambda path, mode, locked=locked: not os.path.samefile(path, locked))
        with pytest.raises(WriteError, match=message):
            check_writable(earlier)


@pytest.mark.skipif(sys.platform == "win32", reason="no groups there")
def test_a_replaced_file_keeps_its_group_where_allowed(tmp_path, monkeypatch):
    (path := tmp_path / "shared").touch()
    groups = {*os.getgroups(), *([4242] if os.geteuid() == 0 else [])} - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has only one group")
    os.chown(path, -1, group := max(groups))
    path.chmod(0o640)
    with atomic_write(path) as file:
        file.write(b"new")
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (group, 0o640)

    def refused(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refused)
    with atomic_write(path) as file:
        file.write(b"newer")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"newer", 0o640)
