"""The tables that take further fits or further choices. The user makes them, and the report shows them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from jmh_polars.errors import DataError, ModelError
from jmh_polars.inference import Fitted
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.plots import publication as plots
from jmh_polars.output.report import explanations
from jmh_polars.output.report.sizes import risk_table, worded
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.words import Block, Note, p_words, ratio_cell, tried

Tables = pl.DataFrame | Iterable[pl.DataFrame] | None

_LIMITS = {"conf_low", "conf_high"}
_COMMON = {"cause", "held_fixed", "shape", "converged"} | _LIMITS
_KINDS = {
    "sensitivity": {"analysis", "sd_ratio", "hazard_ratio", "p_value"},
    "dose_response": {"sd", "reference", "hazard_ratio", "p_nonlinear"},
    "subgroups": {"by", "subgroup", "subjects", "events", "sd_ratio", "hazard_ratio", "p_interaction"},
    "two_stage": {"measure", "group", "hazard_ratio"},
    "standardised_risks": {
        "time",
        "percentile",
        "sd",
        "risk",
        "difference",
        "difference_low",
        "difference_high",
        "p_value",
    },
    "variability_ratios": {"sd", "reference", "hazard_ratio", "p_value"},
}
_CALIBRATION = {"landmark", "horizon", "cause", "group", "subjects", "events", "predicted", "observed"} | _LIMITS


class Given(NamedTuple):
    by_biomarker: list[list[pl.DataFrame]]
    calibration: pl.DataFrame | None

    def sensitivity(self, m: int) -> pl.DataFrame | None:
        own = [table for table in self.by_biomarker[m] if kind_of(table) == "sensitivity"]
        return own[0] if own else None


def read_tables(fitted: Fitted, given: Tables) -> Given:
    spec, calibration = fitted.encoding.spec, []
    found: list[list[pl.DataFrame]] = [[] for _ in spec.biomarkers]
    several = isinstance(given, Iterable) and not isinstance(given, pl.DataFrame)
    for table in [] if given is None else given if several else [given]:
        if not isinstance(table, pl.DataFrame) or table.is_empty() or kind_of(table) is None:
            raise ModelError(
                f"tables= takes the tables of {', '.join(_KINDS)} and calibration, with rows and all their columns."
            )
        if foreign := set(table["cause"]) - set(fitted.encoding.causes):
            raise DataError(f"tables= has the cause {min(foreign)!r}, which this fit has not. Give this fit's tables.")
        if kind_of(table) == "calibration":
            calibration.append(table.select(sorted(_CALIBRATION)))
        elif "biomarker" in table.columns:
            for own in table.partition_by("biomarker", maintain_order=True):
                found[spec.place_of(own["biomarker"][0])].append(own)
        elif len(found) > 1:
            raise ModelError("With several biomarkers, each of tables= needs its column 'biomarker'.")
        else:
            found[0].append(table)
    if any([kind_of(table) for table in own].count("sensitivity") > 1 for own in found):
        raise ModelError(
            "tables= has several tables of sensitivity for one biomarker. Give one, with all its analyses."
        )
    return Given(found, pl.concat(calibration, how="vertical_relaxed") if calibration else None)


def kind_of(table: pl.DataFrame) -> str | None:
    if set(table.columns) >= _CALIBRATION:
        return "calibration"
    return next((kind for kind, own in _KINDS.items() if _COMMON | own <= set(table.columns)), None)


def shown(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    """A table does not say at which level its intervals are, so the page does not."""
    if not table["converged"].all() and kind_of(table) != "sensitivity":  # which says so in its rows
        yield "Caution: a fit behind the following did not converge."
    makers = dict(zip(_KINDS, (explanations.shown, _curve, _subgroups, _two_stage, _risks, _ratios), strict=True))
    yield from makers[str(kind_of(table))](study, marker, worded(table))


def _curve(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    for cause, p in table.select("cause", "p_nonlinear").unique(maintain_order=True).drop_nulls().rows():
        found = "departs from" if p < 1 - study.level else "shows no clear departure from"
        yield f"For {study.names.cause(cause)}, the curve {found} a straight line in the log of the SD ({p_words(p)})."
    labels = study.labels | {"sd": marker.with_unit(f"Within-person SD of {marker.name}")}
    yield tried("Dose-response curves", lambda: plots.dose_response(table, labels=labels))


def _subgroups(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    """Subgroups share their totals with other tables, so under min_count they have no counts at all."""
    counted, rows = not study.counts.hides, []
    for row in table.iter_rows(named=True):
        counts = [f"{row['events']:,} / {row['subjects']:,}"] * counted
        name = f"{study.case(row)}, {study.names.column(row['by'])}: {study.names.level(row['by'], row['subgroup'])}"
        rows.append((name, *counts, ratio_cell(row), numbers.p_value(row["p_interaction"])))
    header = ("", *["Events / people"] * counted, "Hazard ratio (CI)", "p for interaction")
    title = f"Within subgroups, for an SD of {marker.name} {table['sd_ratio'][0]:g} times as large"
    yield Table("subgroups", title, header, tuple(rows))
    drawn = table if counted else table.drop("events", "subjects")
    yield tried("Forest plot of the subgroups", lambda: plots.subgroups(drawn, labels=study.labels))


def _two_stage(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    top = table.filter(pl.col("group") == pl.max("group"))
    rows = tuple((f"{study.case(row)}, {row['measure']}", ratio_cell(row)) for row in top.to_dicts())
    title = f"The usual summaries of {marker.name} beside the joint model: group {top['group'][0]} against the lowest"
    note = "A summary of a few readings puts many people in the wrong group, which tends to draw its ratio towards 1."
    yield Table("two_stage", title, ("", "Hazard ratio (CI)"), rows, note)
    yield tried("The usual summaries beside the joint model", lambda: plots.two_stage(table, labels=study.labels))


def _risks(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    if study.counts.hides:
        table = table.filter(~pl.col("cause").is_in(list(study.counts.hidden_causes)), pl.col("time") == pl.max("time"))
        yield Note("Risks at earlier times, and of causes whose counts are hidden, are left out of those given.")
    if len(table):
        when = f" by time {table['time'][0]:g}" * (table["time"].n_unique() == 1)
        yield risk_table(study, marker, table, f"Risks (CI){when}, by the variability of {marker.name}")


def _ratios(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    rows = tuple(
        (
            f"{study.case(row)}, {row['sd']:g} against " + marker.amount(f"{row['reference']:g}"),
            ratio_cell(row),
            numbers.p_value(row["p_value"]),
        )
        for row in table.iter_rows(named=True)
    )
    yield Table(
        "ratios", f"Hazard ratios for chosen within-person SDs of {marker.name}", ("", "Hazard ratio (CI)", "p"), rows
    )
