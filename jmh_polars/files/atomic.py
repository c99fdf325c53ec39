"""Write a file so that it is either whole or untouched, whatever stops the writer."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jmh_polars.errors import WriteError

_ACCESS_LIST = "system.posix_acl_access"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary file that replaces `path` only if the block ends without an error.

    A new file gets ordinary permissions. A replaced one keeps its mode, owner, group and access list, as far as the
    system allows. A symbolic link is written through.
    """
    target = check_writable(path)
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        replacing = target.exists()
        mode = 0o600 if replacing else 0o666  # so that a private file is never briefly public
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if replacing:
                _copy_access(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise WriteError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Any earlier file of that name is unchanged. "
            "Check that the folder is writable and has room, and that no other program holds the file open."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Resolve `path`, or say why it cannot be written. Worth calling before long work whose result goes there."""
    if not isinstance(path, str | os.PathLike):
        raise WriteError(f"The path must be a file's name, not {type(path).__name__}. Check the order of arguments.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    folder = target.parent
    if not os.path.isdir(folder):
        cause = f"the folder {folder} does not exist. Create it, or choose another path"
    elif os.path.exists(target) and not os.path.isfile(target):
        cause = "it is a folder or a device. Give the name of a file"
    elif not os.access(folder, os.W_OK | os.X_OK):
        cause = f"the folder {folder} is read-only. Choose a folder that you can write to"
    elif os.path.exists(target) and not os.access(target, os.W_OK):
        cause = "the file is read-only. Make it writable, or choose another name"
    else:
        return target
    raise WriteError(f"Cannot write {os.fspath(path)}: {cause}.")


def _copy_access(old: Path, new: Path) -> None:
    """Each part may be refused: only root gives a file away, and some network shares have no modes."""
    status = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))  # after chown, which clears some bits
    if hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


def _sync_folder(folder: Path) -> None:
    """Make the rename itself survive a power cut, on systems that can open a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
