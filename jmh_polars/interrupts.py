"""Ctrl-C in the command `jmh-polars`: one line and exit code 130, whenever it comes.

The command cannot start before the package is imported, which takes a second. So the package imports this module first,
and if the process is the command, it takes over Ctrl-C at once. A program that imports the library keeps its own.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

INTERRUPTED = 130  # as a shell reports SIGINT
_SCRIPTS = ("jmh-polars", "jmh-polars.exe", "jmh-polars-script.py")
_RETRY = 0.05  # seconds


class _State:
    working = False  # within a command, which may have files to tidy up
    pressed = False


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Here the first Ctrl-C is a KeyboardInterrupt, even if a library on the way makes another error of it."""
    _State.working = True
    try:
        yield
    except Exception:
        if not _State.pressed:
            raise
    finally:
        _State.working = False
    if _State.pressed:
        raise KeyboardInterrupt


def _on_interrupt(*_: object) -> NoReturn:
    if _State.working and not _State.pressed:
        _State.pressed = True
        raise KeyboardInterrupt
    with contextlib.suppress(OSError):
        os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)


def _on_unraisable(lost: Any) -> None:
    """In a finaliser, or a callback from the compiler, Python would print the interrupt and go on. So send it again."""
    if not isinstance(lost.exc_value, KeyboardInterrupt):
        if not _State.pressed:  # else it is only a half-made object that the interrupt left behind
            sys.__unraisablehook__(lost)
        return

    def again() -> None:
        _State.pressed = False
        if hasattr(signal, "pthread_kill"):  # a real signal also ends a wait
            signal.pthread_kill(main, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    main = threading.get_ident()
    threading.Timer(_RETRY, again).start()


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.orig_argv) > len(sys.argv):  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "jmh_polars"
    return os.path.basename(program) in _SCRIPTS


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
    signal.signal(signal.SIGINT, _on_interrupt)
    sys.unraisablehook = _on_unraisable
