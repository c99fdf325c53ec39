"""Open a saved fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from jmh_polars.errors import JMHError, PluginError
from jmh_polars.files.archive import Kind, damaged, read_archive
from jmh_polars.fit import Fit
from jmh_polars.model import JointModel
from jmh_polars.output.saved import SAVED_FIT, Arrays, migrated, restored

_NONSENSE = (JMHError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def load(path: str | os.PathLike[str]) -> Fit[JointModel]:
    """The fit that `Fit.save` wrote. Nothing in the file is run; a plugin that it names must be installed."""
    content, arrays = read_archive(path, SAVED_FIT)
    with blaming(path, SAVED_FIT):
        return fit_from(content, arrays)


def fit_from(content: dict[str, Any], arrays: Arrays) -> Fit[JointModel]:
    content, arrays = migrated(content, arrays)
    fitted, given = restored(content, arrays), content["given"]
    arguments = fitted.encoding.spec.to_json() | given | {"association": given["association"] or fitted.association}
    return Fit(JointModel(**{name: arguments[name] for name in arguments.keys() - {"timed", "curves"}}), fitted)


@contextmanager
def blaming(path: str | os.PathLike[str], kind: Kind) -> Iterator[None]:
    """Report content that makes no sense as damage to the file."""
    try:
        yield
    except PluginError as error:
        raise PluginError(f"Cannot open {os.fspath(path)}: {error}") from error
    except (*_NONSENSE, pl.exceptions.PolarsError) as error:
        raise damaged(path, kind, f"its content makes no sense ({type(error).__name__}: {error})") from error
