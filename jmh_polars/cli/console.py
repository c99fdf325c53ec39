"""What every command shares: lines on stderr, errors without tracebacks, and exit codes."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import click
import polars as pl
from numba.core import event

from jmh_polars.cli.remedies import with_flags
from jmh_polars.errors import JMHError, JMHWarning
from jmh_polars.interrupts import INTERRUPTED, unwinding
from jmh_polars.output.display import Summary
from jmh_polars.study.advice import with_keys

NOT_CONVERGED, CLOSED_PIPE = 3, 141  # the last as a shell reports SIGPIPE
_QUIET = "jmh_polars.quiet"


class Command(click.Command):
    """A command that has --quiet, and turns the library's warnings and errors into plain lines."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.params.append(click.Option(["-q", "--quiet"], is_flag=True, help="Show warnings, but no progress."))

    def invoke(self, ctx: click.Context) -> Any:
        ctx.meta[_QUIET] = ctx.params.pop("quiet")
        try:
            with unwinding(), _warnings_as_lines(), event.install_listener("numba:compile", _CompileNotice()):
                return super().invoke(ctx)
        except KeyboardInterrupt:
            _tell("Interrupted.")
            ctx.exit(INTERRUPTED)
        except BrokenPipeError:
            _abandon_output()
            ctx.exit(CLOSED_PIPE)
        except JMHError as error:
            raise click.ClickException(in_our_terms(str(error))) from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            reason = str(error).strip().partition("\n")[0]
            raise click.ClickException(
                f"A table cannot be read ({reason}). If a file is damaged or cut short, copy or save it again."
            ) from None
        except MemoryError:
            raise click.ClickException("Out of memory. Use fewer subjects or a smaller model.") from None
        except OSError as error:
            raise click.ClickException(str(error)) from None


def is_quiet() -> bool:
    return bool(click.get_current_context().meta[_QUIET])


def progress_setting() -> bool | None:
    """For `Control(progress=)`."""
    return False if is_quiet() else None


def say(progress: str) -> None:
    if not is_quiet():
        _tell(progress)


def show(summary: Summary) -> None:
    """Print a result. A label that the terminal's encoding lacks is escaped."""
    text = repr(replace(summary, cautions=tuple(map(in_our_terms, summary.cautions)))).rstrip()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def finish(converged: bool) -> None:
    if not converged:
        click.get_current_context().exit(NOT_CONVERGED)


def _tell(line: str) -> None:
    sys.stderr.write(f"{line}\n")
    sys.stderr.flush()


def in_our_terms(message: str) -> str:
    context = click.get_current_context()
    if (command := context.command).name == "study":
        return with_keys(message, context.obj)
    return with_flags(message, {flag for option in command.params for flag in option.opts})


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Each warning once, without the file and line of the code that gave it."""
    context, seen = click.get_current_context(), set()

    def tell_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            with context.scope(cleanup=False):  # a warning may come from another thread
                _tell(f"Warning: {in_our_terms(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JMHWarning)
        warnings.showwarning = tell_once
        yield


class _CompileNotice(event.Listener):
    """Explains the wait. numba tells its listeners only of what it did not find in the cache."""

    def __init__(self) -> None:
        self._due = not is_quiet()

    def on_start(self, event: object) -> None:
        if self._due:
            self._due = False
            _tell("Compiling for this machine. Later runs skip this, if a cache folder can be written.")

    def on_end(self, event: object) -> None:
        """There is nothing to add."""


def _abandon_output() -> None:
    """Python flushes both streams as it exits, and would complain of the closed pipe again."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
