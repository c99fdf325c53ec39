"""What a user does with a fit. Each use gives one table, in years and in the recipe's units of the readings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from analysis import CONTROL
from genotyped import made
from option_cohort import SUBJECTS

import jmh_polars as jmh
from jmh_polars.inference.tables.ratios import has_sd

LANDMARK, HORIZONS = 3, (5, 7)


class Use(NamedTuple):
    run: Callable
    function: str  # its name in jmh_polars.refusals
    of_variability: bool  # and so needs a random effect in the variance
    refits: bool  # such uses are held to the identities with each option, but not with each pair


USES: dict[str, Use] = {}


def use(function=None, of_variability=False, refits=False):
    def add(run):
        USES[run.__name__] = Use(run, f"{function or run.__name__}()", of_variability, refits)
        return run

    return add


def _plain(a, table, times=(), levels=(), spreads=()):
    """Times become text, which makes them part of a row's key."""
    return table.with_columns(
        ((pl.col(*times, "^$") - a.time_origin) / a.time_unit).round(6).cast(pl.String),
        (pl.col(*levels, "^$") - a.reading_origin) / a.reading_unit,
        pl.col(*spreads, "^$") / a.reading_unit,
    )


def _ahead(a):
    return {"landmark": a.time(LANDMARK), "horizons": [a.time(years) for years in HORIZONS]}


def _followed(a):
    """The tables of the subjects who are under follow-up at the landmark."""
    ids = a.subjects.filter(pl.col("start") <= LANDMARK, pl.col("stop") > LANDMARK)["id"].implode()
    return [table.filter(pl.col("id").is_in(ids)) for table in a.tables]


def _first(a):
    """The first of the table of options, wherever it stands in this model."""
    return {"biomarker": "sbp"} if len(a.recipe.biomarkers) > 1 else {}


def _when(a):
    """Also the times of ratios that change. Those of the default are rounded in the model's own unit."""
    return _first(a) | ({"times": [a.time(2), a.time(6)]} if "OverTime" in a.options else {})


def _risks(a, fit):
    few = [table.filter(pl.col("id") < 30) for table in _followed(a)]
    return fit.predict(*few, **_ahead(a), intervals=a.has_errors)


@use("fit")
def estimates(a):
    return a.fit.tidy()


@use()
def hazard_ratios(a):
    return a.fit.hazard_ratios(per_sd=has_sd(a.fit.fitted))


@use()
def predict(a):
    return _plain(a, _risks(a, a.fit), ["landmark", "horizon"])


@use()
def forecast(a):
    table = a.fit.forecast(*_followed(a), landmark=a.time(LANDMARK), window=a.time_unit)
    return _plain(a, table, ["landmark", "^(t|time)$"], ["mean", "low", "high", "^expected$"], ["mean_sd", "within_sd"])


@use()
def martingale_residuals(a):
    return a.fit.martingale_residuals(*a.tables)


@use()
def evaluate(a):
    design = {name: value for name, value in a.fitting.items() if name in ("weights", "cluster")}
    risks = a.fit.predict(*_followed(a), **_ahead(a))
    return _plain(a, jmh.evaluate(risks, a.tables[1], a.fit, **design), ["landmark", "horizon"])


@use(refits=True)
def landmark(a):
    fits = jmh.landmark(a.model, *a.tables, at=a.time(LANDMARK), control=CONTROL, **a.fitting)
    fits.save(path := a.folder / "landmarks.jmh")
    risks = _risks(a, fits)
    assert _risks(a, jmh.load(path)).equals(risks)
    return _plain(a, risks, ["landmark", "horizon"])


@use(refits=True)
def cross_validate(a):
    fitting = {name: value for name, value in a.fitting.items() if name != "se"}
    scores = jmh.cross_validate(a.model, *a.tables, **_ahead(a), folds=2, control=CONTROL, **fitting)
    assert set(scores["status"]) <= {"ok", "boundary"}, scores["message"].drop_nulls().unique().to_list()
    return _plain(a, scores.drop("message"), ["landmark", "horizon"])


@use()
def table_one(a):
    table = jmh.table_one(a.fit, *a.tables, columns=["x", "smoker"], by="arm")
    return table.drop("text")


@use(of_variability=True)
def variability_ratios(a):
    table = jmh.variability_ratios(a.fit, sd=9 * a.reading_unit, reference=6 * a.reading_unit, **_when(a))
    return _plain(a, table, ["^time$"], spreads=["sd", "reference"])


@use(of_variability=True)
def variability_quartiles(a):
    table = jmh.variability_quartiles(a.fit, *a.tables, **_when(a))
    return _plain(a, table, ["^time$"], spreads=["sd_low", "sd", "sd_high"])


@use(of_variability=True)
def standardised_risks(a):
    table = jmh.standardised_risks(a.fit, *a.tables, window=4 * a.time_unit, **_first(a))
    return _plain(a, table.with_columns(pl.col("time") + a.time_origin), ["time"], spreads=["sd"])


@use(of_variability=True, refits=True)
def two_stage(a):
    table = jmh.two_stage(a.fit, *a.tables, landmark=a.time(LANDMARK), groups=2, **_when(a))
    return _plain(a, table.drop("low", "high"), ["^time$"])


@use(of_variability=True, refits=True)
def dose_response(a):
    sd, reference = [5 * a.reading_unit, 10 * a.reading_unit], 7 * a.reading_unit
    table = jmh.dose_response(a.fit, *a.tables, sd=sd, reference=reference, **_when(a))
    table = _plain(a, table, ["^time$"], spreads=["sd", "reference"])
    return table.with_columns(pl.col("sd").round(6).cast(pl.String))


@use(of_variability=True, refits=True)
def subgroups(a):
    return _plain(a, jmh.subgroups(a.fit, *a.tables, by="arm", **_when(a)), ["^time$"])


@use()
def gwas(a, refit=0):
    path = made.write(a.folder / "g.bed", np.random.default_rng(1).binomial(2, 0.3, (2, SUBJECTS)), range(SUBJECTS))
    table = jmh.gwas(a.fit, *a.tables, path, refit=refit).drop("neg_log10_p")
    unit = pl.when(pl.col("trait").str.ends_with("level")).then(a.reading_unit).otherwise(1)
    return table.with_columns(pl.col("^.*(estimate|std_error)$") / unit)
