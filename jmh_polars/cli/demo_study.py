"""The study file that `demo --write` leaves, and the dated records that it reads."""

import datetime

import polars as pl

STUDY = """\
# A whole study, for `jmh-polars study study.toml`. Paths count from this file's folder.
output = "results"

[subjects]  # a row for each person, with dates and covariates
file = "people.csv"
origin = "entered"  # time zero
end = "last_seen"  # or a date such as 2020-12-31, or a list, of which the earliest counts

[events]  # each cause's label, and the column of its dates. The first to happen ends follow-up
"heart failure" = "heart_failure"
death = "died"

[visits]  # a row for each reading
file = "readings.csv"
date = "date"

[cleaning]
valid = { sbp = [40, 300] }  # what is possible, not what is usual

[model]  # the study makes the columns years, exit and cause
mean = "sbp ~ age + sex + years + (1 + years | id)"
variance = "~ age + sex + years + (1 | id)"
hazard = "Surv(exit, cause) ~ age + sex + smoker"
# correlation = "serial"  # if the checks ask for it
# family = "t"

[fit]
# exclude_last = 2  # leave out the readings of the last two years before exit

[validation]  # predict from year 5 to year 10, beside a model with a constant variance
landmark = 5
horizons = [10]
folds = 4

[tables]
table_one = { by = "cause" }
variability_ratios = { sd = 15, reference = 10 }
variability_quartiles = { same_level = true }  # among people at the same level
standardised_risks = { horizons = [5, 10], same_level = true }
two_stage = { landmark = 5.5, same_level = true }
# subgroups = { by = "sex" }  # these two fit the model again
# dose_response = { same_level = true }

[report]
title = "Blood pressure variability in a simulated cohort"
unit = "mmHg"
# min_count = 10  # hide smaller counts

[labels]  # the report's words for columns, levels and causes
sbp = "systolic pressure"
"smoker=0" = "no"
"smoker=1" = "yes"
"""


def dated_records(visits: pl.DataFrame, subjects: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """The simulated cohort as a registry would hold it, with entries spread over two years."""

    def after(years: str) -> pl.Expr:
        return pl.col("entered") + pl.duration(days=(pl.col(years) * 365.25).ceil().cast(pl.Int64))

    entered = pl.lit(datetime.date(2000, 7, 1)) + pl.duration(days=pl.int_range(pl.len()) % 730)
    people = subjects.with_columns(entered=entered).with_columns(
        last_seen=after("exit"),
        heart_failure=pl.when(cause=1).then(after("exit")),
        died=pl.when(cause=2).then(after("exit")),
    )
    readings = visits.join(people.select("id", "entered"), on="id", maintain_order="left")
    return {
        "people.csv": people.drop("exit", "cause"),
        "readings.csv": readings.select("id", after("years").alias("date"), "sbp"),
    }
