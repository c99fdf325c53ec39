"""Every error and warning that the library raises on purpose."""

import os
import sys
import warnings


class JMHError(Exception):
    """Base of the library's errors. The message names the cause and the remedy."""


class FormulaError(JMHError, ValueError):
    """A formula cannot be read, or asks for something that is not offered."""


class DataError(JMHError, ValueError):
    """A table or a file breaks an input rule."""


class ModelError(JMHError, ValueError):
    """An argument, or the model as a whole, cannot be used as asked."""


class PluginError(JMHError):
    """A plugin is unknown, registered twice or broken."""


class SavedFitError(JMHError, ValueError):
    """A saved fit or a checkpoint cannot be opened."""


class WriteError(JMHError, OSError):
    """A file cannot be written. Any earlier file of that name is unchanged."""


class JMHWarning(UserWarning):
    """Base of the library's warnings."""


class DataWarning(JMHWarning):
    """Rows were left out, or the data were read in a way that deserves a look."""


class ModelWarning(JMHWarning):
    """The model or the request was adjusted, or reaches beyond the data."""


class ConvergenceWarning(JMHWarning):
    """The estimates or their standard errors are not to be trusted as they stand."""


def warn(message: str, category: type[JMHWarning]) -> None:
    """Warn, pointing at the first caller outside the library."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
