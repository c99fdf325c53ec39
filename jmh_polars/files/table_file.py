"""What the caller asked of one file, and the messages that name that file."""

import datetime
import importlib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType

from jmh_polars.errors import DataError, DataWarning, warn
from jmh_polars.files.labels import Labelled

# Trimmed from both ends of names and cells: white space, NUL, the DOS end-of-file mark and invisible spaces.
PADDING = " \t\n\r\x00\x1a\u00a0\u200b\u202f\u3000\ufeff"

Code = str | int | float | datetime.date


class AbsentFileError(DataError):
    """A path leads nowhere."""


@dataclass(frozen=True)
class TableFile:
    """The arguments of `read_table`, which documents them, and what a model knows of its columns."""

    path: Path | str  # text only if it is an address such as s3://
    columns: tuple[str, ...] | None = None
    optional: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    missing: tuple[Code, ...] | Mapping[str, tuple[Code, ...]] = ()
    decimal: str | None = None
    date_format: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: tuple[int, ...] = ()
    ragged: bool = False
    codes: tuple[str, ...] = ()  # only tell rows apart, so they are text unless the file has types of its own
    quantities: tuple[str, ...] = ()  # stay numbers even if they were stored as numbered categories
    named: Mapping[str, tuple[Code, ...]] = field(default_factory=dict)  # values that the caller speaks of, by column
    matched: tuple[str, ...] = ()  # the caller looks among their codes and labels itself, in `labelled`
    exact: tuple[str, ...] = ()  # not to be found in another letter case
    part: str = ""  # which sheet, data set or file of several is being read, for messages
    seen: list[str] = field(default_factory=list)  # filled with the names of all the file's columns
    labelled: dict[str, Labelled] = field(default_factory=dict)  # filled with the columns read that have value labels

    def within(self, part: str) -> "TableFile":
        return replace(self, part=f", {part}")

    def absent(self) -> DataError:
        return AbsentFileError(f"{self.path}: there is no such file.")

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}{self.part}: {message}")

    def notice(self, message: str) -> None:
        warn(f"{self.path}{self.part}: {message}", DataWarning)

    @property
    def wanted(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*(self.columns or ()), *self.optional)))

    def count_wanted(self, names: Sequence[str]) -> int:
        """How many of the columns asked for are among `names`."""
        return len({_fold(name) for name in self.wanted} & {_fold(name) for name in set(names)})

    def has_required(self, names: Sequence[str]) -> bool:
        return {_fold(name) for name in self.columns or ()} <= {_fold(name) for name in set(names)}

    def missing_codes(self, column: str) -> tuple[Code, ...]:
        """Codes given for the whole file spare the text columns, since a subject may well have the id 999."""
        if isinstance(self.missing, Mapping):
            return self.missing.get(column, ())
        return () if column in self.text else self.missing

    def locate(self, names: Sequence[str]) -> dict[str, list[int]]:
        """The positions in `names` of each column to read: several where a name is repeated."""
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            positions.setdefault(clean_name(name), []).append(position)
        self.seen[:] = positions
        if self.columns is None:
            self._check_options(positions)
            return positions
        found = {name: self._spelling(name, positions) for name in self.wanted}
        required = self.columns if any(found.values()) else self.columns or self.wanted
        if absent := [name for name in required if found[name] is None]:
            raise self.error(
                f"there is no column {listing(absent)}. The file has {listing(list(positions))}. Check the spelling"
                + (", or set the option `separator`." if len(positions) == 1 else ".")
            )
        return {name: positions[spelling] for name, spelling in found.items() if spelling is not None}

    def _spelling(self, name: str, known: Mapping[str, object]) -> str | None:
        if clean_name(name) in known:
            return clean_name(name)
        alike = [other for other in known if _fold(other) == _fold(name) and other not in self.wanted]
        if len(alike) != 1 or name in self.exact:
            return None
        self.notice(f"the column {alike[0]!r} was read as {name!r}.")
        return alike[0]

    def _check_options(self, known: Mapping[str, object]) -> None:
        named = (*self.text, *self.numbers, *(self.missing if isinstance(self.missing, Mapping) else ()))
        if absent := [name for name in named if name not in known]:
            raise self.error(f"an option names {listing(absent)}, but the file has only {listing(list(known))}.")

    def import_extra(self, module: str) -> ModuleType:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            advice = f"Install it with: pip install {module}"
            raise self.error(f"this format needs the package {module}. {advice}") from error

    def unreadable(self, kind: str, error: BaseException) -> DataError:
        reason = str(error).strip().partition("\n")[0]
        return self.error(f"cannot be read as {kind} ({reason}). If it is damaged or cut short, copy or save it again.")


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip(PADDING))


def _fold(name: str) -> str:
    return clean_name(name).casefold()


def quote(value: str) -> str:
    return repr(value if len(value) <= 60 else value[:57] + "...")


def listing(values: Sequence[str], limit: int = 20) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(quote, values[:limit])) + more
