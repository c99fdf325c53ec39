"""A simulated cohort as tables, with the columns that the model reads."""

from collections.abc import Callable

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.checking.selection import Converter
from jmh_polars.cohort.cohort import Cohort, FollowUp, Key, ranges
from jmh_polars.cohort.history import History, last_record
from jmh_polars.errors import ModelError
from jmh_polars.formula.coder import BOOLEAN
from jmh_polars.formula.syntax import Call, Constant, Name, Node, Operation, canonical
from jmh_polars.inference import Fitted
from jmh_polars.simulate.fitted.events import Events
from jmh_polars.simulate.fitted.schedule import Schedule

Undo = Callable[[Floats], Floats]
_INVERSES: dict[str, Undo] = {
    "I": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": lambda values: np.where(values < 0, np.nan, values**2),
}
# Each solves `x symbol c = y` for x, and then `c symbol x = y`.
_SOLUTIONS: dict[str, tuple[Callable[[Floats, float], Floats], ...]] = {
    "+": (lambda y, c: y - c, lambda y, c: y - c),
    "-": (lambda y, c: y + c, lambda y, c: c - y),
    "*": (lambda y, c: y / c, lambda y, c: y / c),
    "/": (lambda y, c: y * c, lambda y, c: c / y),
    "^": (lambda y, c: np.where(y < 0, np.nan, y) ** (1 / c), lambda y, c: np.log(y) / np.log(c)),
}


def untransformed(fitted: Fitted, node: Node, values: Floats) -> Floats:
    """The column's values that give a formula's left side these; NaN where there is none."""
    match node:
        case Name():
            return values
        case Call("scale" | "center", inner):
            state = fitted.encoding.states["biomarker"][canonical(node)]
            return untransformed(fitted, inner, values * state["scale"] + state["centre"])
        case Call(function, inner) if function in _INVERSES:
            return untransformed(fitted, inner, _INVERSES[function](values))
        case Operation("-", (inner,)):
            return untransformed(fitted, inner, -values)
        case Operation(symbol, (inner, Constant(float(number)))) if symbol in _SOLUTIONS:
            return untransformed(fitted, inner, _SOLUTIONS[symbol][0](values, number))
        case Operation(symbol, (Constant(float(number)), inner)) if symbol in _SOLUTIONS:
            return untransformed(fitted, inner, _SOLUTIONS[symbol][1](values, number))
    raise ModelError(
        f"The readings cannot be worked out from values of {fitted.encoding.spec.response}, so they cannot be "
        "simulated. Compute the left side of the formula as a column first, and fit that."
    )


def cause_values(fitted: Fitted, column: pl.Series) -> pl.Series:
    """What the cause's column holds for no event and for each cause."""
    spec, causes = fitted.encoding.spec, fitted.encoding.causes
    labels = ["0" if spec.no_event is None else str(spec.no_event), *(spec.course.labels or causes)]
    values = column.drop_nulls().unique().sort()
    codes = Converter(spec, {}, causes)(Key("cause", column.name), values).tolist()
    if set(codes) >= set(range(len(labels))):
        values = values.gather([codes.index(code) for code in range(len(labels))])
    elif spec.event is None:
        values = pl.Series(column.name, labels, pl.Enum(labels))
    else:
        raise ModelError(
            f"These tables lack some outcomes of {spec.status}. Give tables with censoring and each cause."
        )
    entered = [labels.index(after) for _, after in spec.course.transitions]
    return values.gather([0, *entered]) if entered else values


def follow_up_rows(real: FollowUp, source: Ints, exit_: Floats, events: Events) -> tuple[Events, Floats, Ints]:
    """The real rows, cut at the events and taken up to the exit: how each ends, its start, and the real row."""
    first, counts = real.offsets[source], np.diff(real.offsets)[source]
    owner, stop = np.repeat(np.arange(len(source)), counts - 1), real.stop[ranges(first, counts - 1)[0]]
    owner, stop = np.append(owner, np.arange(len(source))), np.append(stop, exit_)
    owner, stop, cause = (
        np.append(events.owner, owner),
        np.append(events.time, stop),
        np.append(events.cause, 0 * owner),
    )
    order = np.lexsort((stop, owner))
    order = order[stop[order] <= exit_[owner[order]]]
    owner, stop, cause = owner[order], stop[order], cause[order]
    row = last_record(real.start, first[owner], counts[owner], stop)
    start = np.maximum(real.start[row], np.where(np.diff(owner, prepend=-1), -np.inf, np.roll(stop, 1)))
    kept = start < stop
    return Events(owner[kept], stop[kept], cause[kept]), start[kept], row[kept]


def visits_table(fitted: Fitted, cohort: Cohort, schedule: Schedule, data: dict[str, Floats]) -> pl.DataFrame:
    """`data` has the biomarkers' columns, and those of `visit_covariates`."""
    spec, history = fitted.encoding.spec, History(cohort, schedule.source[schedule.owner], schedule.time, True)
    columns = {spec.id: pl.Series(schedule.owner + 1)} | {
        name: pl.Series(data[name]) for name in (spec.time, *spec.measured)
    }
    for key, covariate in cohort.covariates.items():
        if key.role == "biomarker" and covariate.layout != "row" and key.name not in columns:
            columns[key.name] = _decoded(fitted, key, data[key.name])
        elif key.role == "association" and covariate.layout == "visit":
            columns.setdefault(key.name, _decoded(fitted, key, history(covariate)))
    return pl.DataFrame(columns).fill_nan(None)


def subjects_table(fitted: Fitted, cohort: Cohort, schedule: Schedule, owner: Ints, row: Ints) -> pl.DataFrame:
    """Without the outcome. It has the first values of the visits' covariates too, for those who have no visit."""
    spec, source = fitted.encoding.spec, schedule.source[owner]
    first, columns = History(cohort, source, np.full(len(owner), -np.inf)), {spec.id: pl.Series(owner + 1)}
    for key, covariate in sorted(cohort.covariates.items(), key=lambda pair: pair[0].role != "hazard"):
        if key.name not in columns and (key.role == "hazard" or key.name not in (spec.time, *spec.measured)):
            values = covariate.values[row] if covariate.layout == "row" else first(covariate)
            columns[key.name] = _decoded(fitted, key, values)
    if fitted.weights and cohort.weights is not None:
        columns.setdefault(fitted.weights, pl.Series(cohort.weights[source]))
    if spec.site and cohort.site is not None:
        columns.setdefault(spec.site, pl.Series(1 + schedule.groups(cohort.site)[owner]))
    if fitted.cluster and cohort.cluster is not None:
        number = cohort.cluster.rank("dense").cast(pl.Int64).to_numpy() - 1
        columns.setdefault(fitted.cluster, pl.Series(1 + schedule.groups(number)[owner]))
    return pl.DataFrame(columns)


def _decoded(fitted: Fitted, key: Key, values: Floats) -> pl.Series:
    numbers, labels = pl.Series(values).fill_nan(None), fitted.encoding.vocabulary.dictionaries.get(key)
    if labels is None:
        return numbers
    return (
        numbers.cast(pl.Boolean)
        if labels == BOOLEAN
        else pl.Series(labels, dtype=pl.Enum(labels)).gather(numbers.cast(pl.UInt32))
    )
