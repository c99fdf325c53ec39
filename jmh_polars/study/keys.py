"""Hold the tables of a TOML file to functions' signatures, and gather every mistake under its key."""

import datetime
import difflib
import inspect
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from jmh_polars.errors import JMHError, ModelError

Section = dict[str, Any]
_DEEPEST = 20
_WORDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    datetime.date: "a date",
}


class Mistakes:
    """Those of one study file, so that they can be told together."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._found: list[str] = []

    def add(self, key: str, message: str) -> None:
        if (line := f"  {key}: {message}".replace("\n", "\n    ")) not in self._found:
            self._found.append(line)

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """An error of the library's ends the block, and is laid to this key."""
        try:
            yield
        except JMHError as error:
            self.add(key, str(error))

    def stop(self) -> None:
        if count := len(self._found):
            heading = f"{self._path} has {'a mistake' if count == 1 else f'{count} mistakes'}:"
            raise ModelError("\n".join([heading, *self._found]))


def key_of(*parts: str) -> str:
    """As TOML writes it, such as model.mean or events."heart failure"."""
    return ".".join(part if re.fullmatch(r"[\w-]+", part) else json.dumps(part, ensure_ascii=False) for part in parts)


def nearest(name: str, known: Iterable[str], what: str) -> str:
    """A sentence with the likeliest spelling, or else with some of those `known`."""
    names = {one.casefold(): one for one in known}
    if close := difflib.get_close_matches(name.casefold(), names, 1):
        return f"Did you mean {names[close[0]]!r}?"
    return f"The {what} are {', '.join(list(names.values())[:30])}{', ...' * (len(names) > 30)}."


def check_written(value: object, where: tuple[str, ...], mistakes: Mistakes, depth: int = 0) -> None:
    """What TOML can hold, and no key can use."""
    if depth > _DEEPEST:
        mistakes.add(key_of(*where[:2]), "This is nested too deeply.")
    elif isinstance(value, dict):
        for name, item in value.items():
            check_written(item, (*where, name), mistakes, depth + 1)
    elif isinstance(value, list):
        for item in value:
            check_written(item, where, mistakes, depth + 1)
    elif isinstance(value, int) and abs(value) >= 2**63:
        mistakes.add(key_of(*where), "This number is too large.")
    elif isinstance(value, str) and re.search(r"[\x00-\x1f]" if where[-1] in ("file", "output") else "\x00", value):
        mistakes.add(
            key_of(*where),
            f"{json.dumps(value, ensure_ascii=False)} holds a control character, since between double quotes a "
            "backslash and the next letter stand for one. Use / in a path, or put it in single quotes.",
        )


def checked(
    given: object, where: Sequence[str], mistakes: Mistakes, *takers: Callable[..., Any], without: Collection[str] = ()
) -> Section:
    """Those keys of a table that are arguments of the `takers` and have their types. The others are mistakes."""
    if not isinstance(given, dict):
        mistakes.add(key_of(*where), f"This must be a section, headed [{key_of(*where)}].")
        return {}
    hints, needed = {}, []
    for taker in takers:
        annotations = get_type_hints(taker)
        for name, argument in inspect.signature(taker).parameters.items():
            if name not in without:
                hints[name] = annotations[name]
                needed += [name] * (argument.default is argument.empty)
    sound = {}
    for name, value in given.items():
        if name not in hints:
            advice = nearest(name, hints, "keys here") if hints else "This section takes none."
            mistakes.add(key_of(*where, name), f"There is no such key. {advice}")
        elif not _fits(value, hints[name]):
            shown = json.dumps(value, ensure_ascii=False, default=str)
            mistakes.add(key_of(*where, name), f"This takes {_in_words(hints[name])}, not {shown}.")
        else:
            sound[name] = value
    for name in needed:
        if name not in given:
            mistakes.add(key_of(*where, name), f"This key is missing. It takes {_in_words(hints[name])}.")
    return sound


def listed(value: Any) -> list[Any]:
    """Many keys take one value or a list."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _fits(value: object, hint: Any) -> bool:
    kind, parts = get_origin(hint), get_args(hint)
    if kind in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if kind is Literal:
        return value in parts
    if kind in (Mapping, dict):
        return isinstance(value, dict) and all(_fits(item, parts[1]) for item in value.values())
    if kind is tuple and Ellipsis not in parts:  # limits, which may be infinite
        return isinstance(value, list) and len(value) == len(parts) and all(type(v) in (int, float) for v in value)
    if kind in (Sequence, Iterable, list, tuple):
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    if hint in (int, float):
        return type(value) is int or (hint is float and type(value) is float and math.isfinite(value))
    return hint is Any or isinstance(value, kind or hint)


def _in_words(hint: Any) -> str:
    """Empty for what TOML cannot say."""
    kind, parts = get_origin(hint), get_args(hint)
    if kind in (Union, UnionType):
        return ", or ".join(dict.fromkeys(filter(None, map(_in_words, parts))))
    if kind is Literal:
        return " or ".join(map(json.dumps, parts))
    if kind in (Mapping, dict):
        return "a section" if parts[1] is Any else f"a table (each value {_in_words(parts[1])})"
    if kind is tuple and Ellipsis not in parts:
        return f"a list of {len(parts)} numbers"
    if kind in (Sequence, Iterable, list, tuple):
        return f"a list (each item {_in_words(parts[0])})"
    return _WORDS.get(hint, "")
