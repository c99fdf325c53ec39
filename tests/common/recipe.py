"""What a row of the table of options can change: the model, the arguments of its fit, and the cohort's truth.

The truth is written as Polars expressions in `T`, the subjects' columns and random draws. It need not be the model's
exactly. It must only give every parameter something to estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

T = pl.col("t")  # years since the study began


def normal(name, per="id"):
    """A standard normal draw for each "id", "visit" or "reading", or for each value of a column of the subjects."""
    return pl.col(f"{name} per {per}")


def fading(name):
    """A standard normal draw for each visit, correlated within a subject as exp(-|s - t| / 0.8)."""
    return pl.col(f"{name} per time")


@dataclass
class Biomarker:
    name: str
    level: pl.Expr  # the truth of the mean
    log_variance: pl.Expr
    mean: list[str] = field(default_factory=lambda: ["x", "t"])  # terms of the formulas
    variance: list[str] = field(default_factory=lambda: ["x"])
    mean_effects: str = "1"  # what stands before "| id"
    variance_effects: str | None = "1"
    within_visit: str | None = None  # its formula
    read: pl.Expr = field(default_factory=lambda: pl.lit(True))  # in which rows of the visits
    association: str | None = None  # if not the recipe's


@dataclass
class Cause:
    event: str
    log_hazard: pl.Expr  # beyond the recipe's
    origin: str = "well"  # the state in which a subject is at risk of it
    target: str | None = None  # the state that it leads to; None ends follow-up
    terms: list[str] = field(default_factory=list)  # beyond the recipe's
    association: str | None = None  # if not the recipe's


def _pressure():
    omega = 0.2 * normal("b") + 0.8 * normal("omega")
    return Biomarker("sbp", 130 + 4 * pl.col("x") + 0.5 * T + 10 * normal("b"), 4 + 0.2 * pl.col("x") + omega)


def _causes():
    return [
        Cause("stroke", -2.9 + 0.4 * normal("b") + 0.4 * normal("omega")),
        Cause("death", -3.2 + 0.2 * normal("b") + 0.3 * normal("omega")),
    ]


def _columns():
    return {"x": normal("x"), "smoker": (normal("smoker") > 0).cast(pl.Int64), "arm": normal("arm") > 0}


@dataclass
class Recipe:
    """Without any option: one biomarker with two random intercepts, shared by two competing causes."""

    biomarkers: list[Biomarker] = field(default_factory=lambda: [_pressure()])
    causes: list[Cause] = field(default_factory=_causes)
    terms: list[str] = field(default_factory=lambda: ["x", "smoker"])  # of every hazard
    association: str = "shared"
    # Each takes an association's text, and a function that turns years of the study into the model's time.
    wrappers: list[Callable] = field(default_factory=list)
    arguments: dict = field(default_factory=dict)  # further ones of JointModel
    fitting: dict = field(default_factory=dict)  # of fit()
    has_start: bool = False  # whether Surv() names the start of each row
    origin: float = 0.0  # the model's time when the study begins
    origin_matters: bool = False  # whether the model is another one when time is counted from elsewhere

    columns: dict[str, pl.Expr] = field(default_factory=_columns)  # of the subjects; may hold "entry"
    changing: dict[str, pl.Expr] = field(default_factory=dict)  # columns of start-stop rows; they change at whole years
    of_visits: dict[str, pl.Expr] = field(default_factory=dict)  # columns of the visits
    log_hazard: pl.Expr = field(default_factory=lambda: 0.4 * pl.col("x") + 0.4 * pl.col("smoker"))  # of every cause
    readings: int = 1  # at each visit
    # Parts of a standardised residual, as (share of its variance, function of a name). The rest is a reading's own.
    residual_parts: list[tuple[float, Callable]] = field(default_factory=list)
    residual_factor: pl.Expr = field(default_factory=lambda: pl.lit(1.0))
    shared_residual: float = 0.0  # the correlation between the biomarkers' residuals
    recorded: list[Callable] = field(default_factory=list)  # each turns (visits, subjects) into what is written down
    times: list[str] = field(default_factory=lambda: ["t", "start", "stop"])  # the columns that hold a time

    def label(self, cause):
        """As the results and the keys of hazard= name it."""
        return f"{cause.origin}->{cause.event}" if "transitions" in self.arguments else cause.event
