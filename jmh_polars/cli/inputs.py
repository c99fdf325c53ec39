"""Read the columns that a model uses from the files of visits and subjects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import click
import polars as pl

from jmh_polars.association import covariates_of, resolve
from jmh_polars.cli.console import say
from jmh_polars.cli.options import together
from jmh_polars.cohort.checking.opening import roles_of
from jmh_polars.cohort.checking.selection import USES, Selection
from jmh_polars.errors import DataError
from jmh_polars.files.read import read_file
from jmh_polars.files.table_file import Code, TableFile
from jmh_polars.fit import Fit
from jmh_polars.formula.coder import BOOLEAN
from jmh_polars.model import JointModel
from jmh_polars.prediction.landmarks import LAST_VISIT

_TABLES = ("visits", "subjects")
_OF_ONE_FILE = ("decimal", "date_format", "separator", "encoding", "sheet")

FILES_HELP = """VISITS has a row for each measurement and SUBJECTS a row for each subject, or start-stop rows. Leave
out SUBJECTS if VISITS repeats its columns on each row. They may be CSV, TSV (compressed too), Parquet or Arrow (also a
folder or a quoted pattern), Excel, SAS, Stata or SPSS.

The options from --text to --skip-lines may be repeated. Those from --decimal on apply to both files, or to one as in
--sheet visits:BP --sheet subjects:People."""


def _repeatable(flag: str, metavar: str, help: str) -> Any:
    return click.option(flag, multiple=True, metavar=metavar, help=help)


reading_options = together(
    _repeatable("--text", "COLUMN", "Read this column as labels, though it may look like numbers."),
    _repeatable("--numbers", "COLUMN", "Read this column as numbers, in spite of leading zeros or value labels."),
    _repeatable("--missing", "[COLUMN=]CODE", "A further code for no value, such as refused or sbp=999."),
    _repeatable("--decimal", "MARK", "The decimal mark, '.' or ',', where a file does not show it."),
    _repeatable("--date-format", "FORMAT", "How dates are written, such as %d/%m/%Y."),
    _repeatable("--separator", "CHARACTER", "What stands between fields, if not a comma, tab, semicolon or bar."),
    _repeatable("--encoding", "NAME", "The text encoding, such as cp1251, if not UTF-8, UTF-16 or cp1252."),
    _repeatable("--sheet", "NAME", "The sheet of a workbook, or the data set of a .xpt file."),
    _repeatable("--skip-lines", "LINES", "Lines to ignore, counted from 1, such as visits:2,3."),
    click.option("--ragged", is_flag=True, help="Let lines leave out or add empty fields at their end."),
)


class Tables(NamedTuple):
    visits: pl.LazyFrame
    subjects: pl.LazyFrame | None


@dataclass(frozen=True)
class Columns:
    """What to read, besides the id."""

    id: str
    of_visits: tuple[str, ...]  # must be in visits
    needed: Mapping[str, str]  # must be in one of the tables, for the use given
    optional: tuple[str, ...]
    known: frozenset[str]  # these, and the model's columns that this command ignores
    labels: frozenset[str]  # were labels at the fit
    codes: frozenset[str]  # only tell rows apart: the id, and the cluster
    quantities: frozenset[str]  # are not used as categories
    named: Mapping[str, tuple[Code, ...]]  # the values that the model speaks of

    @classmethod
    def to_fit(cls, model: JointModel, weights: str | None, cluster: str | None, outcome: bool = True) -> "Columns":
        spec = model.spec
        covariates = tuple(covariates_of(resolve(model.association))) if model.hazard else ()
        selection = Selection(spec, covariates, weights, cluster)
        keys = replace(selection, outcome=outcome).keys
        needed = {key.name: USES[key.role] for key in keys if outcome or key.role != "entry"}
        roles = roles_of(replace(selection, outcome=outcome))
        known = frozenset({spec.id, *(key.name for key in selection.keys)})
        optional = tuple(key.name for key in keys if key.name not in needed)
        codes, quantities = frozenset(roles.codes), frozenset(roles.quantities)
        of_visits = (spec.time, *spec.measured)
        return cls(spec.id, of_visits, needed, optional, known, frozenset(), codes, quantities, roles.named)

    @classmethod
    def of(cls, fit: Fit, weights: str | None = None, cluster: str | None = None, outcome: bool = True) -> "Columns":
        """A saved fit's labels are read as text, since the few rows of a new file may all look like numbers."""
        dictionaries = fit.fitted.encoding.vocabulary.dictionaries
        labels = frozenset(key.name for key, levels in dictionaries.items() if levels != BOOLEAN)
        columns = cls.to_fit(fit.model, weights, cluster, outcome)
        known = columns.known | {name for name in (fit.fitted.weights, fit.fitted.cluster) if name}
        levels = {key.name: levels for key, levels in dictionaries.items() if key.name in labels}
        return replace(columns, labels=labels, known=known, named={**columns.named, **levels})

    def __or__(self, other: "Columns") -> "Columns":
        return Columns(
            self.id,
            (*self.of_visits, *other.of_visits),
            {**self.needed, **other.needed},
            (*self.optional, *other.optional),
            self.known | other.known,
            self.labels | other.labels,
            self.codes & other.codes,
            (self.quantities | other.quantities) - (self.known - self.quantities) - (other.known - other.quantities),
            {**self.named, **other.named},
        )

    def with_landmark(self, landmark: object) -> "Columns":
        if not isinstance(landmark, str):
            return self
        if landmark == LAST_VISIT:
            return replace(self, optional=(*self.optional, landmark), known=self.known | {landmark})
        return replace(self, needed={**self.needed, landmark: "given as --landmark"}, known=self.known | {landmark})


def read_tables(visits: str, subjects: str | None, columns: Columns, flags: Mapping[str, Any]) -> Tables:
    """`flags` are the values of `reading_options`."""
    paths = {table: path for table, path in zip(_TABLES, (visits, subjects), strict=True) if path is not None}
    files = [
        _File(path, table, columns, _settings(table, list(paths), columns, flags)) for table, path in paths.items()
    ]
    frames = []
    for file in files:
        say(f"Reading {file.path}")
        frames.append(file.read())
    found = {name for frame in frames for name in frame.collect_schema()}
    for name, use in columns.needed.items():
        if name not in found:
            raise DataError("\n  ".join([f"No file has the column {name!r}, {use}.", *(f.lacks(name) for f in files)]))
    if subjects is None:
        return Tables(frames[0], None)
    _check_leading_zeros(frames, columns.id, visits, subjects)
    return Tables(*frames)


@dataclass(frozen=True)
class _File:
    path: str
    table: str
    columns: Columns
    settings: Mapping[str, Any]

    def read(self, *also: str) -> pl.LazyFrame:
        columns = self.columns
        required = [columns.id, *(columns.of_visits if self.table == "visits" else ()), *also]
        optional = (*columns.needed, *columns.optional)
        return read_file(TableFile(self.path, tuple(required), optional, **self.settings)).lazy()

    def lacks(self, name: str) -> str:
        """The reader's own complaint, which lists all the columns that the file has."""
        try:
            self.read(name)
        except DataError as error:
            return str(error)
        return f"{self.path} changed while it was being read."


def _settings(table: str, tables: list[str], columns: Columns, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `read_table` for one file."""
    for flag in ("text", "numbers"):
        for name in flags[flag]:
            _check_known(name, columns, f"--{flag}")
    text = sorted((columns.labels - set(flags["numbers"])) | set(flags["text"]))
    for name in _OF_ONE_FILE:
        _check_one_for_both(name, flags[name])
    last = {name: value for name in _OF_ONE_FILE for value in _meant_for(table, tables, name, flags[name])}
    return last | {
        "text": tuple(text),
        "codes": tuple(columns.codes),
        "quantities": tuple(columns.quantities),
        "named": columns.named,
        "numbers": tuple(flags["numbers"]),
        "missing": _missing_codes(flags["missing"], columns),
        "skip_lines": tuple(_lines_to_skip(table, tables, flags["skip_lines"])),
        "ragged": flags["ragged"],
    }


def _check_one_for_both(option: str, values: Iterable[str]) -> None:
    """Two bare values look as if they were one for each file, but the last would serve for both."""
    bare = list(dict.fromkeys(value for value in values if not value.startswith(("visits:", "subjects:"))))
    if len(bare) > 1:
        advice = f"Say which file each means, as in visits:{bare[0]} and subjects:{bare[1]}."
        raise click.BadParameter(advice, param_hint=f"--{option.replace('_', '-')}")


def _meant_for(table: str, tables: list[str], option: str, values: Iterable[str]) -> list[str]:
    """The values for both files, and then those for this one."""
    general, own = [], []
    for value in values:
        prefix, colon, rest = value.partition(":")
        if not colon or prefix not in _TABLES:
            general.append(value)
        elif prefix not in tables:
            raise click.BadParameter(f"There is no file of {prefix}.", param_hint=f"--{option.replace('_', '-')}")
        elif prefix == table:
            own.append(rest)
    return general + own


def _lines_to_skip(table: str, tables: list[str], values: Sequence[str]) -> list[int]:
    for value in values:
        if len(tables) > 1 and value.partition(":")[0] not in _TABLES:  # it would cost the other file a row of data
            advice = f"Say which file it means: visits:{value} or subjects:{value}."
            raise click.BadParameter(advice, param_hint="--skip-lines")
    try:
        return [int(line) for value in _meant_for(table, tables, "skip_lines", values) for line in value.split(",")]
    except ValueError:
        raise click.BadParameter("Give line numbers, such as visits:2,3.", param_hint="--skip-lines") from None


def _missing_codes(values: Iterable[str], columns: Columns) -> dict[str, tuple[str, ...]]:
    """By column. A code for all columns spares the ids, since a subject may well have the id 999."""
    codes: dict[str, list[str]] = {name: [] for name in columns.known}
    for value in values:
        name = max((name for name in columns.known if value.startswith(f"{name}=")), key=len, default=None)
        if name is not None:
            codes[name].append(value.removeprefix(f"{name}="))
        elif "=" in value:
            _check_known(value.partition("=")[0], columns, "--missing")
        else:
            for name in columns.known - columns.codes:
                codes[name].append(value)
    return {name: tuple(listed) for name, listed in codes.items()}


def _check_known(name: str, columns: Columns, flag: str) -> None:
    if name not in columns.known:
        used = ", ".join(map(repr, sorted(columns.known)))
        raise click.BadParameter(f"The model has no column {name!r}. It uses {used}.", param_hint=flag)


def _check_leading_zeros(frames: list[pl.LazyFrame], id: str, visits: str, subjects: str) -> None:
    """A spreadsheet turns 007 into 7. If it did so in one file, predictions would miss those subjects' visits."""
    if any(frame.collect_schema()[id] != pl.String for frame in frames):
        return
    ours, theirs = (frame.select(id=pl.first()).unique().collect() for frame in frames)
    left, right = (
        one.join(other, on="id", how="anti").with_columns(bare=pl.col("id").str.strip_chars_start("0"))
        for one, other in ((ours, theirs), (theirs, ours))
    )
    if (twins := left.join(right, on="bare").sort("id")).height:
        raise DataError(
            f"{visits} has the id {twins['id'][0]!r} where {subjects} has {twins['id_right'][0]!r}, so one file seems "
            f"to have lost its leading zeros. Spell the ids alike, or read them as numbers with --numbers {id}."
        )
