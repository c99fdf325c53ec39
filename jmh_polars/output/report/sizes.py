"""How large an association is, in the biomarker's units: the tables of `publication` that need no further fit."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars import publication
from jmh_polars.errors import JMHError, ModelWarning
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.plots import publication as plots
from jmh_polars.output.plots.canvas import cause_name
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.variability import Spread
from jmh_polars.output.report.words import (
    Block,
    Note,
    cause_words,
    causes_listed,
    ci,
    duration,
    left_out,
    limits,
    p_words,
    percent,
    points,
    ratio,
    ratio_cell,
    tried,
)

_STRAIGHT = "The model takes the log hazard to be a straight line in the log of the SD."
_TOO_LOW = "For some people this period reaches past the follow-up or the events seen, so the risks may be too low."
_ROUND = (1, 2, 3, 4, 5, 8, 10)  # horizons, times a power of ten
_HORIZONS = 5


class Sizes(NamedTuple):
    quotes: tuple[str, ...] = ()
    blocks: tuple[Block, ...] = ()


def in_units(study: Study, marker: Marker, spread: Spread, held: str, causes: Sequence[str]) -> Sizes:
    """`held` opens a sentence with what is held fixed."""
    parts = []
    for name, make in (
        ("Hazard ratios in the biomarker's units", lambda: _contrast(study, marker, spread, held, causes)),
        ("Hazard ratios by quartile of variability", lambda: _quartiles(study, marker, causes)),
        ("Absolute risks", lambda: _risks(study, marker, causes)),
    ):
        try:
            parts.append(make())
        except JMHError as error:
            if not parts:  # what refuses the first refuses them all
                return Sizes((), (left_out(f"{name}, quartiles and absolute risks", error),))
            parts.append(Sizes((), (left_out(name, error),)))
        if not study.has_data:
            break
    return Sizes(sum((part.quotes for part in parts), ()), sum((part.blocks for part in parts), ()))


def _contrast(study: Study, marker: Marker, spread: Spread, held: str, causes: Sequence[str]) -> Sizes:
    if spread.ends is None or spread.ends[1] < 1.1 * spread.ends[0]:
        low, high, compared, note = 1.0, 1.5, "1.5 times as large", _STRAIGHT
    else:
        low, high = (float(f"{sd:.2g}") for sd in spread.ends)
        compared = f"of {marker.amount(_plain(high))} rather than {marker.amount(_plain(low))}"
        note = f"These SDs are the 90th and 10th percentiles, rounded. {_STRAIGHT}"
    table = study.call(publication.variability_ratios, marker, sd=high, reference=low, level=study.level)
    rows = table.filter(pl.col("cause").is_in(causes)).to_dicts()
    quotes = []
    for row in rows:
        interval = limits(row["conf_low"], row["conf_high"], study.level, ratio)
        interval = interval and f"{interval[:-1]}; {p_words(row['p_value'])})"
        quotes.append(
            f"{held}, the hazard of {cause_words(row['cause'])} was {ratio(row['hazard_ratio'])} times as "
            f"high{interval} with a within-person SD {compared}."
        )
    cells = tuple((cause_name(row["cause"]), ratio_cell(row), numbers.p_value(row["p_value"])) for row in rows)
    title = f"Hazard ratios for {marker.name} with a within-person SD {compared}"
    return Sizes(tuple(quotes), (Table("ratios", title, ("", f"Hazard ratio ({ci(study.level)})", "p"), cells, note),))


def _plain(value: float) -> str:
    return f"{value:.10g}"


def _quartiles(study: Study, marker: Marker, causes: Sequence[str]) -> Sizes:
    table = study.call(publication.variability_quartiles, marker, *study.tables, level=study.level)
    return Sizes((), (_quartile_table(marker, table.filter(pl.col("cause").is_in(causes)), ci(study.level)),))


def _quartile_table(marker: Marker, table: pl.DataFrame, interval: str) -> Table:
    causes, rows = table.partition_by("cause", maintain_order=True), []
    for place, row in enumerate(causes[0].iter_rows(named=True)):
        low, high = numbers.number(row["sd_low"]), numbers.number(row["sd_high"])
        span = f"{low} to {high}" if row["sd_low"] > 0 else f"below {high}"
        span = f"above {low}" if math.isinf(row["sd_high"]) else span
        rows.append((f"{row['group']}: {span}", *(ratio_cell(own.row(place, named=True)) for own in causes)))
    header = (marker.with_unit("Quartile, and its SD"), *(cause_name(own["cause"][0]) for own in causes))
    note = f"The quartiles are of true variability, as the model has it, so nobody is classified. {_STRAIGHT}"
    title = f"Hazard ratios ({interval}) by quartile of the variability of {marker.name}"
    return Table("quartiles", title, header, tuple(rows), note)


def _risks(study: Study, marker: Marker, causes: Sequence[str]) -> Sizes:
    hidden = [cause for cause in causes if cause in study.counts.hidden_causes]
    notes = (
        [Note(f"The risks of {causes_listed(hidden)} would tell a hidden count, and are left out.")] if hidden else []
    )
    if len(hidden) == len(causes):
        return Sizes((), tuple(notes))
    last = _horizon(study)
    # The rise between two times would be a count of events, over the cohort's size.
    window = [last] if study.counts.hides else [last * (j + 1) / _HORIZONS for j in range(_HORIZONS)]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", ModelWarning)
        table = study.call(
            publication.standardised_risks,
            marker,
            *study.tables,
            window=window,
            percentiles=[10, 90],
            level=study.level,
        )
    doubt = f" {_TOO_LOW}" * any(issubclass(warning.category, ModelWarning) for warning in warned)
    table = table.filter(pl.col("cause").is_in([cause for cause in causes if cause not in hidden]))
    final, time = table.filter(pl.col("time") == pl.max("time")), study.time
    within, quotes = duration(_plain(last), time), []
    for low, high in (own.to_dicts() for own in final.partition_by("cause", maintain_order=True)):
        interval = limits(high["difference_low"], high["difference_high"], study.level, points)
        quotes.append(
            f"Within {within} from entry, the risk of {cause_words(low['cause'])} was {percent(high['risk'])} at an SD "
            f"of {marker.amount(high['sd'])} and {percent(low['risk'])} at {marker.amount(low['sd'])}, a difference "
            f"of {points(high['difference'])} percentage points{interval}."
        )
    quotes[-1] += doubt
    title = f"Risks ({ci(study.level)}) within {within} from entry, by the variability of {marker.name}"
    blocks: list[Block] = [risk_table(marker, final, title, doubt)]
    if len(window) > 1:
        labels = {"time": f"Time since entry ({time})"}
        blocks.append(
            tried(
                f"Risks over time, by the variability of {marker.name}",
                lambda: plots.standardised_risks(worded(table), labels=labels),
            )
        )
    return Sizes(tuple(quotes), (*blocks, *notes))


def _horizon(study: Study) -> float:
    """A round time for which a quarter of the cohort was followed."""
    reached = float(np.quantile(study.time_at_risk, 0.75))
    power = 10.0 ** math.floor(math.log10(reached))
    return float(f"{max(step * power for step in _ROUND if step * power <= reached * (1 + 1e-9)):.3g}")


def risk_table(marker: Marker, table: pl.DataFrame, title: str, doubt: str = "") -> Table:
    rows, times = [], table["time"].n_unique() > 1
    for row in table.iter_rows(named=True):
        when = f", time {row['time']:g}" * times
        name = f"{cause_name(row['cause'])}{when}, percentile {row['percentile']:g} (SD {marker.amount(row['sd'])})"
        risk = percent(row["risk"]) + limits(row["conf_low"], row["conf_high"], None, points)
        difference = points(row["difference"]) + limits(row["difference_low"], row["difference_high"], None, points)
        rows.append((name, risk, difference if row["difference"] or row["p_value"] is not None else "reference"))
    note = (
        "Everyone's variability is set to the percentile, and their risks are averaged, allowing for competing events. "
        f"This is no proof that lowering variability would lower the risk.{doubt}"
    )
    return Table("risks", title, ("", "Risk", "Difference, in points"), tuple(rows), note)


def worded(table: pl.DataFrame) -> pl.DataFrame:
    """So that a figure's note has no symbols."""
    others = pl.col("held_fixed").is_in(["nothing", "mean reading"])
    return table.with_columns(
        held_fixed=pl.when(others).then("held_fixed").otherwise(pl.lit("the model's other terms"))
    )
