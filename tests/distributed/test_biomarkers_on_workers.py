"""Several biomarkers on Dask."""

import polars as pl
import pytest
from two_pressures import CONTROL, MODEL, tables


@pytest.mark.slow
def test_workers_give_the_same_fit_when_most_subjects_lack_a_biomarker(client):
    visits, subjects = tables()
    visits = visits.with_columns(pl.when(pl.col("id") < 200).then("dbp")).drop_nulls("sbp")
    here, there = (MODEL.fit(visits, subjects, control=CONTROL, client=where) for where in (None, client))
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=1e-3)
    for column in ("estimate", "std_error"):
        assert ((there.tidy()[column] - here.tidy()[column]).abs() / here.tidy()["std_error"]).max() < 0.01
