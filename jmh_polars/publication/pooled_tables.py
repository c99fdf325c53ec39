"""Rubin's rules for tables, each on its own scale. A table is known by its columns, and keeps them."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError
from jmh_polars.inference.intervals import normal_quantile, variance_limits, wald_limits
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.publication.characteristics import cell_like
from jmh_polars.publication.rubin import Pooled, d1, d2, rubin

# What says which question a row answers, beside the id and every other column of text, labels or whole numbers.
_ASKED = ("time", "landmark", "horizon", "percentile", "sd_ratio")
_COUNTS = ("subjects", "events", "count", "missing")
_FREE_TEXT = ("text", "status", "message", "note")
_KNOTS = re.compile(r"(?<=knots at )[^;]*")
_NEAR = 1.25  # how far apart the SDs of one point of a curve may be

Columns = dict[str, Floats | pl.Series]


@dataclass(frozen=True)
class _Tables:
    """With their rows in one order."""

    every: list[pl.DataFrame]
    level: float
    complete: float

    @property
    def first(self) -> pl.DataFrame:
        return self.every[0]

    def __contains__(self, name: str) -> bool:
        return name in self.first.columns

    def __getitem__(self, name: str) -> Floats:
        """(imputations, rows)"""
        return np.array([table[name].cast(pl.Float64).to_numpy() for table in self.every])

    def pooled(self, estimates: Floats, errors: Floats | None = None) -> Pooled:
        return rubin(estimates, self["std_error"] if errors is None else errors, self.complete)

    def runs(self, *keys: str) -> list[list[int]]:
        """The rows that share a test."""
        rows = self.first.select(key for key in ("biomarker", "cause", "time", *keys) if key in self)
        return rows.with_row_index("row").group_by(rows.columns).agg("row")["row"].to_list()


def pool_tables(given: list[pl.DataFrame], level: float, complete: float) -> pl.DataFrame:
    names = set(given[0].columns)
    kind = next((rule for needed, rule in _KINDS if needed <= names), None)
    if kind is None or {"df", "fmi"} <= names:
        raise ModelError(
            "pool() does not know this table. It takes estimates, hazard ratios, predictions, scores and the tables "
            "for a paper, with their columns as they were made, std_error among them. For a test of terms, give the "
            "fits and terms=."
        )
    tables = _Tables(_lined_up(given), level, complete)
    with np.errstate(all="ignore"):
        columns = _described(tables) | kind(tables)
    return tables.first.with_columns(**_plain(columns)).select(tables.first.columns)


def _plain(columns: Columns) -> dict[str, pl.Series]:
    return {name: pl.Series(c, nan_to_null=True) if isinstance(c, np.ndarray) else c for name, c in columns.items()}


def _lined_up(given: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Each in the order of the first, if all have a row for the same questions."""
    first = given[0]
    asked = {*_ASKED, *("sd", "reference") * ("reference" in first and "p_nonlinear" not in first)}
    keys = [
        name
        for place, (name, dtype) in enumerate(first.schema.items())
        if name in asked or place == 0 or not (dtype.is_float() or name in (*_COUNTS, *_FREE_TEXT, "converged"))
    ]

    def questions(table: pl.DataFrame) -> pl.DataFrame:
        rows = table.select(keys).cast({key: pl.String for key in keys if not first[key].dtype.is_float()})
        if "shape" in keys:  # each fit puts its knots at its own percentiles
            rows = rows.with_columns(pl.col("shape").str.replace_all(r"(at|,) [\d.e+-]+", "$1"))
        if "analysis" in keys:  # a refit that failed has the words of the main one
            rows = rows.with_columns(pl.when(analysis="main").then(pl.col("held_fixed", "shape")))
        return rows.with_columns(pl.int_range(pl.len()).over(keys).alias("repeat of a key"))

    wanted, found = questions(first), [first]
    for number, table in enumerate(given[1:], start=2):
        difference = None if table.columns == first.columns else "their columns"
        if difference is None and not (own := questions(table)).equals(wanted):
            places = wanted.join(own.with_row_index("row"), wanted.columns, nulls_equal=True, maintain_order="left")
            if len(places) == len(own) == len(wanted):
                table = table[places["row"]]
            else:
                odd = (key for key in keys if not own[key].unique().sort().equals(wanted[key].unique().sort()))
                difference = next((f"the column {key!r}" for key in odd), "their rows")
        if difference:
            raise ModelError(
                f"Tables 1 and {number} cannot be pooled: they differ in {difference}, so they answer different "
                "questions. Make each by the same call, from fits of one model with the same arguments."
            )
        found.append(table)
    return found


def _described(tables: _Tables) -> Columns:
    """What is no estimate with an error is averaged. A doubt about any one fit is a doubt about the whole."""
    found: Columns = {}
    for name, dtype in tables.first.schema.items():
        if name in _COUNTS:
            found[name] = pl.Series(tables[name].mean(axis=0).round(), nan_to_null=True).cast(dtype)
        elif dtype.is_float() and not all(table[name].equals(tables.first[name]) for table in tables.every):
            found[name] = tables[name].mean(axis=0)
    if "converged" in tables:
        found["converged"] = pl.Series(tables["converged"].min(axis=0), nan_to_null=True).cast(pl.Boolean)
    if "note" in tables:
        found["note"] = pl.select(pl.coalesce(table["note"] for table in tables.every)).to_series()
    if "status" in tables:
        rank = {"ok": 0, "boundary": 1}
        worst = np.argmax([[rank.get(status, 2) for status in table["status"]] for table in tables.every], axis=0)
        for name in ("status", "message")[: 1 + ("message" in tables)]:
            found[name] = pl.Series([tables.every[m][name][j] for j, m in enumerate(worst)], dtype=pl.String)
    return found


def _ratios(tables: _Tables) -> Columns:
    logs = tables["log_hazard_ratio"] if "log_hazard_ratio" in tables else np.log(tables["hazard_ratio"])
    found = tables.pooled(logs)
    low, high = np.exp(wald_limits(found.estimate, found.widened(tables.level), tables.level))
    columns: Columns = {"hazard_ratio": np.exp(found.estimate), "conf_low": low, "conf_high": high}
    columns |= {"log_hazard_ratio": found.estimate, "std_error": found.error, "p_value": found.p_values(found.estimate)}
    if "p_interaction" in tables:
        columns["p_interaction"] = _interactions(tables, logs)
    return columns | (_curve(tables) if "p_nonlinear" in tables else {})


def _interactions(tables: _Tables, logs: Floats) -> Floats:
    """D1 of the differences from the first subgroup. Subgroups are fitted apart, so their estimates are independent."""
    p_values, variances = np.full(logs.shape[1], np.nan), tables["std_error"] ** 2
    for first, *rest in tables.runs("by"):
        if rest:
            covariances = np.array([np.diag(own[rest]) + own[first] for own in variances])
            p_values[[first, *rest]] = d1(logs[:, rest] - logs[:, [first]], covariances, tables.complete).p_value
    return p_values


def _curve(tables: _Tables) -> Columns:
    """Its points and knots are at each fit's own percentiles, and its tests are combined by D2."""
    from scipy.special import chdtri

    columns: Columns = {}
    for name in ("sd", "reference"):
        if (tables[name].max(axis=0) > _NEAR * tables[name].min(axis=0)).any():
            raise ModelError(f"These curves cannot be pooled: they differ in {name}. Give each the same {name}=.")
    for test in ("overall", "nonlinear"):
        df, p_values = tables.first[f"df_{test}"].to_numpy(), np.zeros(len(tables.first))
        statistics = chdtri(df, np.maximum(tables[f"p_{test}"], 1e-300))
        for rows in tables.runs():
            p_values[rows] = d2(statistics[:, rows[0]], df[rows[0]]).p_value
        columns[f"p_{test}"] = p_values

    def shape(*shapes: str) -> str:
        knots = np.mean([[float(knot) for knot in _KNOTS.findall(one)[0].split(", ")] for one in shapes], axis=0)
        return _KNOTS.sub(", ".join(f"{knot:.3g}" for knot in knots), shapes[0])

    return columns | {"shape": pl.Series(list(map(shape, *(table["shape"] for table in tables.every))))}


def _risks(tables: _Tables, name: str = "risk") -> Columns:
    """A risk is the mean of the risks, so causes still add up. Its limits are taken on the scale of log(-log risk)."""
    if "std_error" not in tables:
        return {}
    found = tables.pooled(tables[name])
    rows = pl.DataFrame({name: found.estimate, "std_error": found.widened(tables.level)}, nan_to_null=True)
    certain = pl.when(tables.first["conf_low"].is_not_null(), std_error=0).then(name)  # as a risk of zero is
    low, high = rows.select(limit.fill_null(certain) for limit in incidence_limits(name, tables.level))
    columns: Columns = {"std_error": found.error, "conf_low": low, "conf_high": high}
    if "expected_std_error" in tables:
        found = tables.pooled(tables["expected"], tables["expected_std_error"])
        ratio = np.exp(np.nan_to_num(normal_quantile(tables.level) * found.widened(tables.level) / found.estimate))
        once = (tables["expected_low"] == tables["conf_low"]).all(axis=0)  # a cause that ends follow-up
        columns["expected_std_error"] = found.error
        columns["expected_low"] = np.where(once, low.to_numpy(), found.estimate / ratio)
        columns["expected_high"] = np.where(once, high.to_numpy(), found.estimate * ratio)
    if "std_error_difference" in tables:
        found = tables.pooled(tables["difference"], tables["std_error_difference"])
        limits = wald_limits(found.estimate, found.widened(tables.level), tables.level)
        columns |= dict(zip(("difference_low", "difference_high"), limits, strict=True))
        columns |= {"std_error_difference": found.error, "p_value": found.p_values(found.estimate)}
    return columns


def _estimates(tables: _Tables) -> Columns:
    """An SD is pooled as its logarithm, and a correlation as Fisher's z. Variances are as in the pooling of fits."""
    if tables.first["submodel"].is_in(["residual"]).any():
        raise ModelError("pool() needs the fits to pool the terms of the residuals. Give those, not their tables.")
    own = tables.first.select(pl.when(submodel="covariance").then("term").otherwise(pl.lit("")))["term"]
    sd, correlation, variance = (own.str.starts_with(start).to_numpy() for start in ("sd(", "cor(", "var("))
    given, errors = tables["estimate"], tables["std_error"]
    scaled = np.select([sd, correlation], [np.log(given), np.arctanh(given)], given)
    found = tables.pooled(scaled, errors / np.select([sd, correlation], [given, 1 - given**2], 1))
    values = np.array([found.estimate, *wald_limits(found.estimate, found.widened(tables.level), tables.level)])
    values[1:, variance] = variance_limits(
        found.estimate[variance], found.widened(tables.level)[variance], tables.level
    )
    estimate, low, high = np.select([sd, correlation], [np.exp(values), np.tanh(values)], values)
    tested = found.estimate - (given - tables["statistic"] * errors)[0]  # against the value that the tables tested
    error = found.error * np.select([sd, correlation], [estimate, 1 - estimate**2], 1)
    columns: Columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
    return columns | {"statistic": tested / found.error, "p_value": found.p_values(tested)}


def _forecasts(tables: _Tables) -> Columns:
    """The band widens by the spread of its centre between imputations."""
    centre = tables["expected" if "expected" in tables else "mean"]
    columns: Columns = {"mean_sd": tables.pooled(tables["mean"], tables["mean_sd"]).error}
    for name, sign in (("low", -1), ("high", 1)):
        normal = normal_quantile(tables.level)
        found = tables.pooled(centre, (tables[name] - centre) / normal)
        columns[name] = found.estimate + sign * normal * found.error
    return columns


def _scores(tables: _Tables) -> Columns:
    if "difference" in tables or "conf_low" in tables:
        raise ModelError("pool() takes the scores of evaluate or cross_validate, and not their comparison.")
    return {"std_error": tables.pooled(tables["value"]).error} if "std_error" in tables else {}


def _characteristics(tables: _Tables) -> Columns:
    rows = tables.first.with_columns(**_plain(_described(tables))).to_dicts()
    same = [len(set(texts)) == 1 for texts in zip(*(table["text"] for table in tables.every), strict=True)]
    texts = [row["text"] if keep else cell_like(row) for row, keep in zip(rows, same, strict=True)]
    return {"text": pl.Series(texts, dtype=pl.String)}


_LIMITS = {"std_error", "conf_low", "conf_high"}
_KINDS: tuple[tuple[set[str], Callable[[_Tables], Columns]], ...] = (
    ({"hazard_ratio", *_LIMITS}, _ratios),
    ({"cause", "percentile", "risk", "difference", "std_error_difference", *_LIMITS}, _risks),
    ({"cause", "landmark", "horizon", "risk"}, _risks),
    ({"state", "landmark", "horizon", "probability"}, lambda tables: _risks(tables, "probability")),
    ({"cause", "predicted", "observed", *_LIMITS}, lambda tables: _risks(tables, "observed")),
    ({"submodel", "term", "estimate", "statistic", *_LIMITS}, _estimates),
    ({"landmark", "time", "mean", "mean_sd", "low", "high"}, _forecasts),
    ({"cause", "metric", "value"}, _scores),
    ({"cause", "index"}, lambda _: {}),
    ({"variable", "level", "group", "text", "count", "percent", "median", "q1", "q3"}, _characteristics),
)
