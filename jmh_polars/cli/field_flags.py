"""A flag for each keyword argument of the model, made from its type and its entry in the docstring."""

import dataclasses
import inspect
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import click

_LISTS = (Sequence, list, tuple)


def keyword_options(model: type, without: Collection[str]) -> list[Any]:
    """A list is a repeated flag, a dict is repeated as KEY=VALUE, and False is --no-NAME. An absent flag gives None."""
    hints = get_type_hints(model)
    names = [field.name for field in dataclasses.fields(model) if field.kw_only and field.name not in without]
    return [_option(name, hints[name], _described(model, name)) for name in names]


def choices(hint: Any) -> list[str]:
    """The words that a type allows, if it allows only some."""
    return [word for part in _alternatives(hint) if get_origin(part) is Literal for word in get_args(part)]


def _option(name: str, hint: Any, help: str) -> Any:
    flag, parts = name.replace("_", "-"), _alternatives(hint)
    option = partial(click.option, f"--{flag}", name, help=help)
    if tables := [part for part in parts if get_origin(part) in (Mapping, dict)]:
        callback = partial(_as_dict, of_lists=_takes_a_list(get_args(tables[0])[1]))
        return option(multiple=True, metavar="KEY=VALUE", callback=callback, help=f"{help} Repeat it for each pair.")
    if _takes_a_list(hint):
        return option(multiple=True, callback=_as_list, help=f"{help} May be repeated.")
    if bool in parts:
        return click.option(f"--{flag}/--no-{flag}", name, default=None, help=help)
    if words := choices(hint):
        return option(type=click.Choice(words))
    return option(type=next((kind for kind in (str, float, int) if kind in parts), str))


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _takes_a_list(hint: Any) -> bool:
    return any(get_origin(part) in _LISTS for part in _alternatives(hint))


def _described(model: type, name: str) -> str:
    """The entry "name: ..." of the docstring, with its indented lines."""
    entry = re.search(rf"^(?:\w+, )*{name}(?:, \w+)*: (.*(?:\n +.*)*)", inspect.getdoc(model) or "", re.MULTILINE)
    text = " ".join(entry[1].split()) if entry else f"The model's argument {name}."
    return text[0].upper() + text[1:]


def _as_list(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return list(values) or None


def _as_dict(
    context: click.Context, option: click.Parameter, values: tuple[str, ...], of_lists: bool
) -> dict[str, Any] | None:
    found: dict[str, list[str]] = {}
    for pair in values:
        key, _, value = (part.strip() for part in pair.partition("="))
        if not key or not value:
            raise click.BadParameter(f"Write {pair!r} as KEY=VALUE.")
        found.setdefault(key, []).append(value)
    return {key: some if of_lists else some[-1] for key, some in found.items()} or None
