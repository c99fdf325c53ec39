"""The values of columns that a model speaks of, so that a labelled file can be read in the same terms."""

from collections.abc import Iterator

from jmh_polars.formula.spec import Spec
from jmh_polars.formula.syntax import COMPARISONS, Call, Constant, Name, Operation, walk


def named_values(spec: Spec) -> dict[str, tuple[str | float, ...]]:
    """By column. A number is compared as a number, and text names a level by its code or its label."""
    found: dict[str, tuple[str | float, ...]] = {}
    for name, value in _pairs(spec):
        found[name] = (*found.get(name, ()), value)
    return found


def _pairs(spec: Spec) -> Iterator[tuple[str, str | float]]:
    if spec.cause and spec.censored is not None and spec.event is None:
        yield from ((spec.cause, str(cause)) for cause in (spec.censored, *dict(spec.by_cause)))
    roots = [*spec.variables("xzwvut"), *spec.strata, *([spec.event.node] if spec.event else [])]
    for node in (node for root in roots for node in walk(root)):
        match node:
            case Operation(symbol, (Name(name), Constant(value)) | (Constant(value), Name(name))):
                if symbol in COMPARISONS:
                    yield name, value
            case Call("factor", Name(name), (("reference", level),)):
                yield name, level if isinstance(level, str) else str(level).removesuffix(".0")
