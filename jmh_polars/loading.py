"""Open a saved fit."""

import os

import polars as pl

from jmh_polars.errors import JMHError, PluginError
from jmh_polars.files.archive import damaged, read_archive
from jmh_polars.fit import Fit
from jmh_polars.model import JointModel
from jmh_polars.output.saved import SAVED_FIT, migrated, restored

_NONSENSE = (JMHError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def load(path: str | os.PathLike[str]) -> Fit[JointModel]:
    """The fit that `Fit.save` wrote. Nothing in the file is run; a plugin that it names must be installed."""
    content, arrays = read_archive(path, SAVED_FIT)
    try:
        content, arrays = migrated(content, arrays)
        fitted, given = restored(content, arrays), content["given"]
        arguments = fitted.encoding.spec.to_json() | given | {"association": given["association"] or fitted.association}
        return Fit(JointModel(**arguments), fitted)
    except PluginError as error:
        raise PluginError(f"Cannot open {os.fspath(path)}: {error}") from error
    except (*_NONSENSE, pl.exceptions.PolarsError) as error:
        raise damaged(path, SAVED_FIT, f"its content makes no sense ({type(error).__name__}: {error})") from error
