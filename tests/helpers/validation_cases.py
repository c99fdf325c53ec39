"""A heavily tied cohort with R's answers for it (see validation/data/tied.R), and models that name its outcome."""

import json
from pathlib import Path
from types import SimpleNamespace

import polars as pl

from jmh_polars.formula import parse_model

FOLDER = Path(__file__).parents[1] / "validation" / "data"
TIED = pl.read_csv(FOLDER / "tied.csv")
ANSWERS = json.loads((FOLDER / "tied.json").read_text())


def model_of(outcome="Surv(exit, cause)", terms="1", censored=None):
    return SimpleNamespace(spec=parse_model("y ~ (1 | id)", hazard=f"{outcome} ~ {terms}", time="t", censored=censored))


MODEL = model_of()


def tied_risks(column, landmarks=(0, 2), horizons=(3, 5, 8)):
    return pl.concat(
        TIED.select("id", landmark=float(landmark), horizon=float(horizon), cause=pl.lit(cause), risk=column)
        for landmark in landmarks
        for horizon in horizons
        for cause in "12"
    )
