"""A cause that the formula computes, as in Surv(exit, status == 2), made into the column that it stands for."""

import numpy as np
import polars as pl

from jmh_polars.cohort.checking.columns import as_text, codes, is_text, numbers
from jmh_polars.errors import DataError
from jmh_polars.formula import Spec
from jmh_polars.formula.coder import Coder
from jmh_polars.formula.syntax import Constant, walk


def computed_label(spec: Spec, label: str) -> str:
    """A cause's label in a table that we made. A column of these has been computed, and is not computed again."""
    return label if spec.event is None else f"({spec.event.label}) = {label}"


def as_causes(spec: Spec, series: pl.Series) -> pl.Series:
    """The causes, given the column behind them. They are missing where it is."""
    if spec.event is None:
        return series
    name = str(spec.cause)
    if (labels := _computed_labels(spec, series)) is not None:
        return pl.Series(labels, dtype=pl.Enum(labels)).gather(series.to_physical())
    if compared := _compared_labels(spec):
        dictionary = tuple(dict.fromkeys([*compared, *_labels(series, name)]))
        coder, values = Coder({name: dictionary}), codes(series, name, dictionary)
    else:
        coder, values = Coder({}), numbers(_numbered(spec, series), name)
    result = coder.values(spec.event.node, {name: values}) + 0.0  # adding zero turns -0.0 into 0.0
    return pl.Series(np.where(np.isnan(values), np.nan, result), nan_to_null=True)


def check_compared_labels(spec: Spec, series: pl.Series) -> None:
    """Misspelt, status != "alive" would make an event of everyone."""
    if not (compared := _compared_labels(spec)) or _computed_labels(spec, series) is not None:
        return
    known = series.dtype.categories.to_list() if isinstance(series.dtype, pl.Enum) else _labels(series, str(spec.cause))
    for label in compared:
        if label not in known:
            raise DataError(
                f"Column {spec.cause!r} is compared with {label!r}, which it never holds. Choose from {known[:10]}."
            )


def _computed_labels(spec: Spec, series: pl.Series) -> list[str] | None:
    prefix = computed_label(spec, "")
    categories = series.dtype.categories.to_list() if isinstance(series.dtype, pl.Enum) else []
    if categories and all(category.startswith(prefix) for category in categories):
        return [category.removeprefix(prefix) for category in categories]
    return None


def _compared_labels(spec: Spec) -> list[str]:
    nodes = walk(spec.event.node) if spec.event else ()
    return [node.value for node in nodes if isinstance(node, Constant) and isinstance(node.value, str)]


def _labels(series: pl.Series, name: str) -> list[str]:
    return sorted(label for label in as_text(series.unique(), name).drop_nulls() if label.strip())


def _numbered(spec: Spec, series: pl.Series) -> pl.Series:
    """Labels such as "2" count as their numbers, as they do in a plain column of causes."""
    if not is_text(series):
        return series
    labels = _labels(series, str(spec.cause))
    if not all(label.removeprefix("-").isdecimal() for label in labels):
        raise DataError(
            f"Column {spec.cause!r} holds the labels {labels[:10]}, but Surv() uses it as a number. "
            f'Compare it with a label, as in {spec.cause} == "{labels[-1]}".'
        )
    return series.cast(pl.String).cast(pl.Float64, strict=False)
