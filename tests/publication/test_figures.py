"""The figures draw their tables' numbers, and users' text as text."""

import polars as pl
import pytest
from paper_cohort import fit_of, tables

import jmh_polars as jmh
from jmh_polars import publication
from jmh_polars.output.plots import publication as plots
from jmh_polars.output.plots.figure import png

CASES = {
    "dose_response": ({}, "hazard_ratio"),
    "subgroups": ({"by": "x"}, "hazard_ratio"),
    "two_stage": ({"landmark": 1}, "hazard_ratio"),
    "standardised_risks": ({"horizons": [1, 2]}, "risk"),
}


@pytest.mark.parametrize("name", CASES)
def test_every_estimate_is_drawn(name):
    options, column = CASES[name]
    table = getattr(publication, name)(fit_of(), *tables(), **options)
    figure = getattr(plots, name)(table.with_columns(converged=False), labels={1: r"$\frac{$", "x=1": "Men"})
    assert png(figure, 30).startswith(b"\x89PNG")
    assert set(table[column]) <= {
        value for panel in figure.axes for line in panel.lines for value in line.get_xydata().flat
    }
    assert figure.get_supxlabel().startswith("CAUTION")
    if name == "subgroups":
        assert [label.get_text().split(" (")[0] for label in figure.axes[0].get_yticklabels()[1:3]] == ["0", "Men"]
    with pytest.raises(jmh.ModelError, match=f"table from jmh.{name}"):
        getattr(plots, name)(fit_of())


def test_tables_without_errors_or_with_one_time_are_drawn():
    fit = fit_of(se="none")
    quartiles, risks = (
        publication.variability_quartiles(fit, *tables()),
        publication.standardised_risks(fit, *tables(), horizons=2),
    )
    assert len(plots.two_stage(quartiles.filter(pl.col("cause") == "1")).axes) == 1
    assert len(plots.standardised_risks(risks).axes[0].lines) == 3
