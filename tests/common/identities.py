"""Other ways to state one analysis, which must give its results again."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from option_cohort import SUBJECTS

import jmh_polars as jmh

TOLERANCE = 0.05  # standard errors. Each of two fits may be 0.02 from the maximum, by its rule of integration.
_RISK_ERRORS = ("^.*(std_error|_low|_high|p_value).*$",)


def reversed_biomarkers(a):
    return a.with_recipe(biomarkers=a.recipe.biomarkers[::-1])


def reversed_causes(a):
    censored, *causes = a.subjects.schema["event"].categories
    subjects = a.subjects.with_columns(pl.col("event").cast(pl.String).cast(pl.Enum([censored, *causes[::-1]])))
    return replace(a, subjects=subjects).with_recipe(causes=a.recipe.causes[::-1])


def split_rows(a):
    """Every row that spans year 2 is cut there."""
    spans = (pl.col("start") < 2) & (pl.col("stop") > 2)
    cut, none = a.subjects.filter(spans), pl.lit("none", a.subjects.schema["event"])
    rows = [a.subjects.filter(~spans), cut.with_columns(stop=2.0, event=none), cut.with_columns(start=2.0)]
    return replace(a, subjects=pl.concat(rows)).with_recipe(has_start=True)


def shuffled_queries(a):
    return replace(a, lazy=True)


def other_units(a):
    """Months, and kPa above some pressure. Time's origin moves where the model gives it no meaning."""
    moves = a.recipe.has_start and not a.recipe.origin_matters
    timed = replace(a, time_unit=12.0, time_origin=12 * a.time_origin + 240 * moves)
    uncentred = "OverTime" in a.options and "baseline" in a.recipe.arguments and a.recipe.association != "shared"
    return timed if uncentred else replace(timed, reading_unit=0.133, reading_origin=-5)


def copies(a):
    """A subject of weight two stands twice, in one cluster, which leaves robust standard errors as they were."""
    fitting = {"cluster": "original"} | {name: value for name, value in a.recipe.fitting.items() if name != "weights"}
    if fitting.get("se") in ("profile", "empirical"):
        del fitting["cluster"]
    twice = a.subjects.filter(w=2)["id"].implode()
    visits, subjects = (
        pl.concat([table, table.filter(pl.col("id").is_in(twice)).with_columns(pl.col("id") + SUBJECTS)])
        for table in (a.visits, a.subjects.with_columns(original="id"))
    )
    return replace(a, visits=visits, subjects=subjects).with_recipe(fitting=fitting)


def loaded(a):
    a.fit.save(path := a.folder / "fit.jmh")
    again = replace(a)
    again.fit = jmh.load(path)
    again.model = again.fit.model
    return again


def _free_of_units(name, table):
    """The rows and columns that do not depend on the units and origins."""
    if name in ("estimates", "hazard_ratios"):
        moved = pl.col("term").str.contains(r"Intercept|^(smoker|(sbp\.)?z)$") | (pl.col("submodel") == "baseline")
        moved |= (pl.col("submodel") == "association") & pl.col("term").str.contains("[t]", literal=True)
        moved |= (pl.col("term") + "^2").is_in(table["term"].implode())  # a slope at the rounded average reading
        return table.filter(~moved).select(pl.col(pl.String), "p_value")
    table = table.drop("shape", strict=False)  # it names knots and periods
    if name == "two_stage":  # CV and VIM depend on the readings' origin
        return table.filter(~pl.col("measure").str.to_lowercase().is_in(["cv", "vim"]))
    if name == "table_one":  # it has the entry only where that is not zero for all
        return table.filter(pl.nth(0) != "t at entry").select(pl.exclude("mean", "sd", "median", "q1", "q3"))
    return table


def _free_of_counts(name, table):
    table = table.filter(pl.col("id") < SUBJECTS) if "id" in table else table
    return table.drop("subjects", "events", *_RISK_ERRORS * ("risk" in table or "probability" in table), strict=False)


def _has_copies(options, use):
    """A spline's knots, table one, the folds and genotypes count people, whatever their weights."""
    if use in ("evaluate", "cross_validate") and {"se='profile'", "se='empirical'"} & set(options):
        return False  # the fit's errors then take weights as counts, which those of a score never do
    return "weights" in options and "spline" not in options and use not in ("table_one", "cross_validate", "gwas")


class Identity(NamedTuple):
    changes: tuple[Callable, ...]  # made together, to save fits. To find which one matters, leave out the others.
    holds: Callable = lambda options, use: True
    kept: Callable = lambda use, table: table
    tolerance: float = TOLERANCE


IDENTITIES = {
    "loaded": Identity((loaded,), lambda _, use: use != "cross_validate", tolerance=1e-9),
    "rearranged": Identity((reversed_biomarkers, reversed_causes, split_rows, shuffled_queries)),
    "units": Identity((other_units,), kept=_free_of_units),
    "copies": Identity((copies,), _has_copies, _free_of_counts),
    # A baseline's robust error counts the events within a block as independent, so copies move it by a few percent.
    "copies, for the errors of risks": Identity(
        (copies,),
        lambda options, use: _has_copies(options, use) and use in ("predict", "landmark"),
        tolerance=0.2,
    ),
}
OF_PAIRS = {name: identity for name, identity in IDENTITIES.items() if name not in ("rearranged", "units")} | {
    "rearranged, in other units": Identity((*IDENTITIES["rearranged"].changes, other_units), kept=_free_of_units)
}


def assert_same(found, expected, tolerance, label):
    """Rows are matched by all that is not a float. A value may be off by `tolerance` times its own uncertainty."""
    assert found.columns == expected.columns, label
    found, expected = _in_order(found), _in_order(expected)
    keys = pl.exclude(pl.Float64)
    rows, wanted = found.select(keys).rows(), expected.select(keys).rows()
    assert rows == wanted, f"{label}: {[pair for pair in zip(rows, wanted, strict=False) if pair[0] != pair[1]][:3]}"
    for name in expected.select(pl.col(pl.Float64)).columns:
        one, other = found[name].to_numpy(), expected[name].to_numpy()
        close = np.isclose(one, other, rtol=1e-9, atol=tolerance * _uncertainty(expected, name), equal_nan=True)
        wrong = expected.select(keys, expected=name, found=found[name]).filter(~close)
        assert not len(wrong), f"{label}, {name}: {wrong.rows()[:3]}"


def _in_order(table):
    """cov(a, b) is cov(b, a), and a step in time is the same in any unit."""
    for name in {"term", "held_fixed"} & set(table.columns):
        words = pl.col(name).str.replace_all(r"t > [\d.]+", "step").str.extract_all(r"[^(), ]+")
        table = table.with_columns(words.list.sort().list.join(" "))
    table = table.with_columns(pl.col(pl.Enum, pl.Categorical).cast(pl.String), pl.col("^percentile$").cast(pl.String))
    return table.sort(pl.exclude(pl.Float64))


def _uncertainty(table, name):
    """The row's standard error where the column has one, and else a fifth of the column's typical size."""
    values = table[name].abs()
    if name.startswith("p_") or name == "statistic":
        return 1 + np.nan_to_num(values.to_numpy()) / 2
    error = pl.repeat(None, len(table), dtype=pl.Float64, eager=True)
    if "hazard_ratio" in table and name in ("hazard_ratio", "conf_low", "conf_high"):
        error = values * (table["conf_high"] / table["conf_low"]).log() / (4 if name == "hazard_ratio" else 2)
    elif "std_error" in table and name in ("estimate", "log_hazard_ratio", "risk", "value", "std_error"):
        error = table["std_error"] / (2 if name == "std_error" else 1)
    elif "std_error" in table and name in ("conf_low", "conf_high"):
        error = (table["conf_high"] - table["conf_low"]) / 2
    elif "expected_std_error" in table and name.startswith("expected"):  # the same for a number of events
        error = table["expected_std_error"] * {"expected": 1, "expected_std_error": 0.5}.get(name, 1.96)
    elif {"expected", "residual"} <= set(table.columns) and "cause" in table:  # half a martingale residual's own SD
        error = table["expected"].sqrt() / 2
    elif "std_error_difference" in table and "difference" in name:  # as for a risk, its error and its limits
        error = table["std_error_difference"] * {"difference": 1, "std_error_difference": 0.5}.get(name, 1.96) + 1e-12
    return error.fill_nan(None).fill_null((values + (values.median() or 0)) / 10).fill_null(0).clip(0, 1e9).to_numpy()
