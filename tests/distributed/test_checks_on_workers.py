"""The checks find the same on Dask, whether the cohort is taken whole or sampled."""

import polars as pl
import pytest
from records_cases import checked, flags, messy, records

from jmh_polars.inference.checks import sample


@pytest.mark.parametrize("most", [pytest.param(10_000, marks=pytest.mark.slow), 1_000])
@pytest.mark.slow
def test_workers_give_the_same_findings(client, monkeypatch, most):
    monkeypatch.setattr(sample, "_SUBJECTS", most)
    tables = [table.with_columns(id=pl.format("p{}", "id")) for table in messy()[:2]]
    here, there = (checked(*tables, se="none", client=where) for where in (None, client))
    assert flags(here) == ["outliers", "duplicates", "same_time"]
    assert there.checks().equals(here.checks())


def test_workers_give_the_same_tests_of_proportional_hazards_with_clusters(client):
    visits, subjects = records.cohort(600, 1, rate=0.05)
    subjects = subjects.with_columns(clinic=pl.col("id") % 70)
    here, there = (checked(visits, subjects, cluster="clinic", client=where) for where in (None, client))
    expected = here.proportional_hazards()["statistic"].to_list()
    assert there.proportional_hazards()["statistic"].to_list() == pytest.approx(expected, abs=1e-3)
