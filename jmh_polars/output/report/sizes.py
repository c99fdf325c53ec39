"""How large an association is, in the biomarker's units: the tables of `publication` that need no further fit."""

import math
import warnings
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars import publication
from jmh_polars.errors import JMHError, ModelWarning
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.labels import listed
from jmh_polars.output.plots import publication as plots
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.variability import Spread
from jmh_polars.output.report.words import (
    Block,
    Note,
    ci,
    left_out,
    limits,
    p_words,
    percent,
    points,
    ratio,
    ratio_cell,
    tried,
)
from jmh_polars.publication.exposure import Exposure
from jmh_polars.publication.spread import AT_ONE_LEVEL, Typical

_STRAIGHT = "The model takes the log hazard to be a straight line in the log of the SD."
_TOO_LOW = "For some people this period reaches past the follow-up or the events seen, so the risks may be too low."
_ROUND = (1, 2, 3, 4, 5, 8, 10)  # horizons, times a power of ten
_HORIZONS = 5
_TENTH = NormalDist().inv_cdf(0.9)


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


class Contrast(NamedTuple):
    """The two SDs that the page compares: about the 10th and 90th percentiles among people at one level."""

    low: float
    high: float
    words: str  # to follow "an SD"
    note: str


def contrast_of(study: Study, marker: Marker, spread: Spread) -> Contrast:
    tenth = float(np.mean([_tenths_at_one_level(one, marker) for one in study.sets]))
    if spread.median is None or tenth < 1.2:
        high = min(1.5, max(round(tenth, 2), 1.01))
        return Contrast(1.0, high, f"{high:g} times as large", _STRAIGHT)
    low, high = (float(f"{spread.median.value * tenth**power:.2g}") for power in (-0.5, 0.5))
    note = f"These SDs are the 90th and 10th percentiles among people at the average level, rounded. {_STRAIGHT}"
    return Contrast(low, high, f"of {marker.amount(_plain(high))} rather than {marker.amount(_plain(low))}", note)


def _contrast(study: Study, marker: Marker, spread: Spread, held: str, causes: Sequence[str]) -> Sizes:
    low, high, compared, note = contrast_of(study, marker, spread)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # a ratio of SDs is asked for as SDs about 1
        options = {"sd": high, "reference": low, "level": study.level}
        table = study.pooled(lambda one: one.call(publication.variability_ratios, marker, **options))
    table, quotes = timeless(table.filter(pl.col("cause").is_in(causes))), []
    for (cause,), own in table.group_by("cause", maintain_order=True):
        times: dict[str, list] = {}  # those within one step share their ratio
        for row in own.to_dicts():
            interval = limits(row["conf_low"], row["conf_high"], study.level, ratio)
            interval = interval and f"{interval[:-1]}; {p_words(row['p_value'])})"
            times.setdefault(f"{ratio(row['hazard_ratio'])} times as high{interval}", []).append(row.get("time"))
        found = [said + (f" at {listed(map(study.names.moment, at))}" if at[0] else "") for said, at in times.items()]
        was = f"{study.names.cause(cause)} was {', and '.join(found)}" + "," * (len(found) > 1)
        quotes.append(f"{held}, the hazard of {was} with a within-person SD {compared}.")
    cells = tuple((study.case(row), ratio_cell(row), numbers.p_value(row["p_value"])) for row in table.to_dicts())
    title = f"Hazard ratios for {marker.name} with a within-person SD {compared}"
    return Sizes(tuple(quotes), (Table("ratios", title, ("", f"Hazard ratio ({ci(study.level)})", "p"), cells, note),))


def _tenths_at_one_level(study: Study, marker: Marker) -> float:
    """The 90th percentile of the SD over the 10th, among people with the same level and covariates."""
    exposure = Exposure.of(study.fit, "variability_ratios", marker.response)
    typical = Typical.of(exposure, study.cohort) if study.has_data else Typical.without_data(exposure)
    return 1.5 if typical is None else math.exp(_TENTH * typical.spread(study.fitted.solution.parameters, True))


def _plain(value: float) -> str:
    return f"{value:.10g}"


def _quartiles(study: Study, marker: Marker, causes: Sequence[str]) -> Sizes:
    table = study.table(publication.variability_quartiles, marker, same_level=True, level=study.level)
    return Sizes((), (_quartile_table(study, marker, timeless(table.filter(pl.col("cause").is_in(causes)))),))


def _quartile_table(study: Study, marker: Marker, table: pl.DataFrame) -> Table:
    causes, rows = table.partition_by([key for key in ("cause", "time") if key in table], maintain_order=True), []
    for place, row in enumerate(causes[0].iter_rows(named=True)):
        low, high = numbers.number(row["sd_low"]), numbers.number(row["sd_high"])
        span = f"{low} to {high}" if row["sd_low"] > 0 else f"below {high}"
        span = f"above {low}" if math.isinf(row["sd_high"]) else span
        rows.append((f"{row['group']}: {span}", *(ratio_cell(own.row(place, named=True)) for own in causes)))
    header = (marker.with_unit("Quartile, and its SD"), *(study.case(own.row(0, named=True)) for own in causes))
    note = (
        "The quartiles are of true variability among people at the same level, as the model has it, so nobody is "
        f"classified. The SDs are at the average level. {_STRAIGHT}"
    )
    title = f"Hazard ratios ({ci(study.level)}) by quartile of the variability of {marker.name}"
    return Table("quartiles", title, header, tuple(rows), note)


def _risks(study: Study, marker: Marker, causes: Sequence[str]) -> Sizes:
    hidden = [cause for cause in causes if cause in study.counts.hidden_causes]
    notes = (
        [Note(f"The risks of {study.names.causes(hidden)} would tell a hidden count, and are left out.")]
        if hidden
        else []
    )
    if len(hidden) == len(causes):
        return Sizes((), tuple(notes))
    last = round_time(float(np.quantile(study.time_at_risk, 0.75)))  # a quarter of the cohort was followed so long
    # The rise between two times would be a count of events, over the cohort's size.
    window = [last] if study.counts.hides else [last * (j + 1) / _HORIZONS for j in range(_HORIZONS)]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", ModelWarning)
        table = study.table(
            publication.standardised_risks,
            marker,
            window=window,
            percentiles=[10, 90],
            same_level=True,
            level=study.level,
        )
    doubt = f" {_TOO_LOW}" * any(issubclass(warning.category, ModelWarning) for warning in warned)
    table = table.filter(pl.col("cause").is_in([cause for cause in causes if cause not in hidden]))
    final = table.filter(pl.col("time") == pl.max("time"))
    within, quotes = study.names.duration(_plain(last)), []
    for low, high in (own.to_dicts() for own in final.partition_by("cause", maintain_order=True)):
        interval = limits(high["difference_low"], high["difference_high"], study.level, points)
        quotes.append(
            f"Within {within} from entry, the risk of {study.names.cause(low['cause'])} was {percent(high['risk'])} "
            f"at an SD of {marker.amount(high['sd'])} and {percent(low['risk'])} at {marker.amount(low['sd'])}, a "
            f"difference of {points(high['difference'])} percentage points{interval}."
        )
    quotes[-1] += doubt
    title = f"Risks ({ci(study.level)}) within {within} from entry, by the variability of {marker.name}"
    blocks: list[Block] = [risk_table(study, marker, final, title, doubt)]
    if len(window) > 1:
        labels = study.labels | {"time": f"Time since entry ({study.names.time_unit})"}
        blocks.append(
            tried(
                f"Risks over time, by the variability of {marker.name}",
                lambda: plots.standardised_risks(worded(table), labels=labels),
            )
        )
    return Sizes(tuple(quotes), (*blocks, *notes))


def round_time(reached: float) -> float:
    """No later than the one given."""
    power = 10.0 ** math.floor(math.log10(reached))
    return float(f"{max(step * power for step in _ROUND if step * power <= reached * (1 + 1e-9)):.3g}")


def risk_table(study: Study, marker: Marker, table: pl.DataFrame, title: str, doubt: str = "") -> Table:
    rows, times = [], table["time"].n_unique() > 1
    for row in table.iter_rows(named=True):
        when = f", by time {row['time']:g}" * times
        cause = study.names.heading(row["cause"])
        name = f"{cause}{when}, percentile {row['percentile']:g} (SD {marker.amount(row['sd'])})"
        risk = percent(row["risk"]) + limits(row["conf_low"], row["conf_high"], None, points)
        difference = points(row["difference"]) + limits(row["difference_low"], row["difference_high"], None, points)
        rows.append((name, risk, difference if row["difference"] or row["p_value"] is not None else "reference"))
    among = " among people at their own level" * (AT_ONE_LEVEL in table["shape"][0])
    note = (
        f"Everyone's variability is set to the percentile{among}, and their risks are averaged, allowing for competing "
        f"events. This is no proof that lowering variability would lower the risk.{doubt}"
    )
    note += " One risk can fall merely because another event comes first more often." * (
        len(study.fitted.encoding.causes) > 1
    )
    return Table("risks", title, ("", "Risk", "Difference, in points"), tuple(rows), note)


def timeless(table: pl.DataFrame) -> pl.DataFrame:
    """A cause whose ratios are the same at all the times keeps one set of them, with a null time."""
    if "time" not in table.columns or table["time"].n_unique() == 1:
        return table
    rows = ["cause", *(key for key in ("analysis", "group") if key in table.columns)]
    steady = (pl.col("hazard_ratio").n_unique().over(rows) == 1).alias("steady")
    table = table.with_columns(steady).with_columns(pl.col("steady").all().over("cause"))
    table = table.filter(~pl.col("steady") | (pl.col("time") == pl.min("time")))
    return table.with_columns(pl.when(~pl.col("steady")).then("time")).drop("steady")


def worded(table: pl.DataFrame) -> pl.DataFrame:
    """So that a figure's note has no symbols."""
    others = pl.col("held_fixed").is_in(["nothing", "mean reading"])
    return table.with_columns(
        held_fixed=pl.when(others).then("held_fixed").otherwise(pl.lit("the model's other terms"))
    )
