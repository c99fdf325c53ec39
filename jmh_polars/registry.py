"""Named plugins: classes registered by a decorator, or found through installed packages' entry points."""

import difflib
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import lru_cache
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from typing import Any, Generic, TypeVar

import polars as pl

from jmh_polars.errors import JMHError, PluginError

Base = TypeVar("Base")
Plugin = TypeVar("Plugin", bound=type)

_REGISTRIES: list["Registry[Any]"] = []
_COLUMNS = ("kind", "name", "source", "target", "description")


class Registry(Generic[Base]):
    """The plugins of one kind, which are subclasses of `base`. An entry point is imported only when asked for."""

    def __init__(self, kind: str, group: str, base: type) -> None:
        self.kind, self.group, self.base = kind, group, base
        self._classes: dict[str, type] = {}
        _REGISTRIES.append(self)

    def register(self, name: str, *, replace: bool = False) -> Callable[[Plugin], Plugin]:
        """A class decorator that makes the plugin known as `name`.

        `replace=True` takes the name from an earlier definition of your own, as when a notebook cell runs again.
        """
        if not isinstance(name, str) or not name:
            raise PluginError(f'Give the {self.kind} a name, as in @jmh.register_{self.kind}("my_name"), not {name!r}.')

        def decorate(plugin: Plugin) -> Plugin:
            self._validate(name, plugin)
            holder = self._classes.get(name, plugin)
            if holder is not plugin and (_is_built_in(holder) or not replace):
                remedy = "Choose another name" + ("." if _is_built_in(holder) else ", or pass replace=True.")
                raise PluginError(f"The {self.kind} name {name!r} is already taken by {_target(holder)}. {remedy}")
            self._classes[name] = plugin
            return plugin

        return decorate

    def resolve(self, plugin: str | Base) -> Base:
        """The instance itself, or the named plugin with its default options."""
        if isinstance(plugin, str):
            return self.create(plugin, {})
        if isinstance(plugin, self.base):
            return plugin
        if isinstance(plugin, type) and issubclass(plugin, self.base):
            raise PluginError(f"Pass an instance, {plugin.__name__}(), rather than the class.")
        raise PluginError(
            f"The {self.kind} must be a name ({', '.join(self.names())}) or an instance of "
            f"jmh.{self.base.__name__}, not {plugin!r}."
        )

    def create(self, name: str, options: Mapping[str, Any]) -> Base:
        """An instance of the named plugin."""
        plugin = self.load(name)
        try:
            return plugin(**options)
        except JMHError:
            raise
        except Exception as error:
            raise PluginError(
                f"The {self.kind} {name!r} cannot be made with the options {dict(options)}: {error}. "
                f"It takes {plugin.__name__}{inspect.signature(plugin)}."
            ) from error

    def load(self, name: str) -> type:
        """The one class that answers to `name`."""
        if name not in self.names():
            _installed.cache_clear()  # it may have been installed since we last looked
        entries = [entry for entry in self._entries() if entry.name == name]
        claims = {self._classes[name]: _source(self._classes[name])} if name in self._classes else {}
        if len(entries) + len(claims) == 0:
            raise PluginError(self._unknown(name))
        claims |= {self._import(entry): _distribution(entry) for entry in entries}
        if len(claims) > 1:
            rivals = " and ".join(f"{_target(plugin)} ({source})" for plugin, source in claims.items())
            raise PluginError(
                f"The {self.kind} name {name!r} is claimed by {rivals}. "
                "Rename or uninstall one, or pass an instance instead of the name."
            )
        return next(iter(claims))

    def name_of(self, instance: Base) -> str | None:
        """The name under which the instance's class is known, if any. Imports nothing."""
        known: list[tuple[str, object]] = list(self._classes.items())
        for entry in self._entries():
            module, _, attribute = entry.value.partition(":")
            known.append((entry.name, getattr(sys.modules.get(module.strip()), attribute.strip(), None)))
        return next((name for name, plugin in known if plugin is type(instance)), None)

    def names(self) -> list[str]:
        return sorted({*self._classes, *(entry.name for entry in self._entries())})

    def rows(self) -> list[tuple[str, str, str, str, str]]:
        """This kind's part of `plugins()`. A class that is both decorated and an entry point is listed once."""
        entries = self._entries()
        advertised = {(entry.name, entry.value.partition(":")[0].partition(".")[0]) for entry in entries}
        rows = [
            (self.kind, name, _source(plugin), _target(plugin), (inspect.getdoc(plugin) or "").partition("\n")[0])
            for name, plugin in self._classes.items()
            if (name, plugin.__module__.partition(".")[0]) not in advertised
        ]
        for entry in entries:
            summary = str(entry.dist.metadata.json.get("summary", "")) if entry.dist else ""
            rows.append((self.kind, entry.name, _distribution(entry), entry.value, summary))
        return rows

    def problem(self, name: str) -> str | None:
        """Why the name cannot be loaded, if it cannot."""
        try:
            self.load(name)
        except PluginError as error:
            return str(error)
        return None

    def _entries(self) -> EntryPoints:
        return _installed(tuple(sys.path)).select(group=self.group)

    def _import(self, entry: EntryPoint) -> type:
        try:
            plugin = entry.load()
        except (Exception, SystemExit) as error:
            raise PluginError(
                f"The {self.kind} {entry.name!r} of the package {_distribution(entry)} is broken: importing "
                f"{entry.value} raised {type(error).__name__}: {error}. Repair, upgrade or uninstall that package."
            ) from error
        self._validate(entry.name, plugin)
        return plugin

    def _validate(self, name: str, plugin: object) -> None:
        subject = f"The {self.kind} {name!r}"
        if not (isinstance(plugin, type) and issubclass(plugin, self.base)):
            raise PluginError(f"{subject} must be a subclass of jmh.{self.base.__name__}, but is {plugin!r}.")
        for method in sorted(getattr(self.base, "__abstractmethods__", ())):
            arguments = list(inspect.signature(getattr(self.base, method)).parameters)
            wanted = f"{method}({', '.join(arguments)})"
            if method in getattr(plugin, "__abstractmethods__", ()):
                raise PluginError(f"{subject} ({_target(plugin)}) must define {wanted}.")
            try:
                inspect.signature(getattr(plugin, method)).bind(*arguments)
            except TypeError as error:
                raise PluginError(f"{subject} ({_target(plugin)}) must accept the call {wanted}: {error}.") from error

    def _unknown(self, name: str) -> str:
        close = difflib.get_close_matches(name.lower(), self.names(), n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        return (
            f"There is no {self.kind} named {name!r}.{guess} The known names are {', '.join(self.names())}. "
            "If it comes from a plugin, install that package or import the module that registers it."
        )


def plugins(*, check: bool = False) -> pl.DataFrame:
    """Every association and landmarking variant: `kind`, `name`, `source`, `target` and `description`.

    Listing imports no plugin. `check=True` imports each one and adds `problem`, null for those that load.
    """
    rows = [row for registry in _REGISTRIES for row in registry.rows()]
    table = pl.DataFrame(rows, schema=dict.fromkeys(_COLUMNS, pl.String), orient="row")
    if check:
        registries = {registry.kind: registry for registry in _REGISTRIES}
        problems = [registries[kind].problem(name) for kind, name, *_ in rows]
        table = table.with_columns(problem=pl.Series(problems, dtype=pl.String))
    return table.sort("kind", "name", "source")


@lru_cache(maxsize=1)
def _installed(path: tuple[str, ...]) -> EntryPoints:
    """Our entry points. The scan reads every installed package, so it is repeated only when `sys.path` changes."""
    everything = entry_points()
    return EntryPoints(
        entry
        for group in everything.groups
        if group.startswith("jmh_polars.")
        for entry in everything.select(group=group)
    )


def _is_built_in(plugin: type) -> bool:
    return plugin.__module__.partition(".")[0] == __package__


def _source(plugin: type) -> str:
    return "built in" if _is_built_in(plugin) else "decorator"


def _target(plugin: type) -> str:
    return f"{plugin.__module__}:{plugin.__qualname__}"


def _distribution(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else entry.value
