import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from fitted_models import QUIET, fit_of, tables, with_solution
from hypothesis import given
from hypothesis import strategies as st

import jmh_polars as jmh
from jmh_polars.output import numbers
from jmh_polars.output.display import WIDTH


def flowing(fit):
    return " ".join(str(fit).split())


def figures(cells):
    return [float(part.replace(",", "")) for cell in cells for part in cell.split(" to ")]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_the_printed_figures_are_those_of_the_tables():
    fit = fit_of()
    shown = {table.key: table for table in fit.summary(level=0.9).tables}
    assert list(shown) == ["mean", "variance", "effects", "hazard:1", "hazard:2", "per_sd"]
    plain, ratio = ["estimate", "std_error", "conf_low", "conf_high"], ["hazard_ratio", "conf_low", "conf_high"]
    expected = {
        "mean": fit.tidy(0.9).filter(submodel="mean")[plain],
        "variance": fit.tidy(0.9).filter(submodel="variance")[plain],
        "effects": fit.variance_components(0.9)[plain],
        "hazard:2": fit.hazard_ratios(level=0.9).filter(cause="2")[ratio],
        "per_sd": fit.hazard_ratios(per_sd=True, level=0.9).filter(scale="sd")[["per", *ratio]],
    }
    for key, table in expected.items():
        assert "90% interval" in shown[key].header
        for row, values in zip(shown[key].rows, table.rows(), strict=True):
            for name, found, value in zip(table.columns, figures(row[1 : table.width]), values, strict=True):
                assert found == pytest.approx(value, rel=0.05 if name == "std_error" else 0.005)


def test_it_says_what_was_fitted_and_how_well():
    fit, (visits, subjects) = fit_of(), tables()
    censored, first, second = np.bincount(subjects["cause"])
    for part in (
        fit.model.mean,
        f"240 subjects, {len(visits):,} visits",
        f"{first} of cause 1, {second} of cause 2; {censored} censored",
        f"{fit.log_likelihood:,.2f} with 16 parameters; AIC {fit.aic:,.2f}",
        "profile likelihood",
        "converged in",
        "a finer rule",
    ):
        assert part in flowing(fit)
    assert "WARNING" not in repr(fit)


@pytest.mark.parametrize(
    ("changes", "present", "absent"),
    [
        ({"hazard": None}, "Location-scale model of y", "Hazard"),
        ({"se": "none"}, "none, as asked", "interval"),
        ({"mean": "y ~ time", "variance": "~ 1", "hazard": None}, "a within-subject SD of", "random effects"),
        ({"association": "none", "hazard": "Surv(event_time, cause) ~ 1"}, "of cause 2", "hazard ratios"),
        ({"association": "value"}, "log_variance (association)", "per SD"),
        ({"weights": "weight"}, "no AIC", "profile"),
        ({"cluster": "site"}, "clustered by site", "clinic-"),
        (
            {"control": jmh.Control(max_iterations=1, progress=False)},
            "WARNING: The fit did not converge",
            "converged in",
        ),
        ({"mean": "y ~ ns(time, df=2) + (1 | id)"}, "ns(time)[2]", "df=2)[2]"),
    ],
)
def test_every_kind_of_fit_reads_well(changes, present, absent):
    fit = fit_of(**changes)
    assert present in flowing(fit) and absent not in flowing(fit)
    assert not re.search(r"\b(nan|None|null)\b", str(fit) + fit._repr_html_())
    assert max(map(len, str(fit).splitlines())) <= WIDTH


def test_doubts_stand_above_the_tables():
    fit = fit_of()
    boundary = with_solution(fit, converged=False, boundary=True, message="Sigma is singular.")
    assert flowing(boundary).index("on the boundary. Sigma is singular.") < flowing(boundary).index("Mean of y")
    assert with_solution(fit, message="Converged in 9 iterations. Few clusters.").summary().cautions == (
        "Few clusters.",
    )
    lost = with_solution(fit, covariance=fit.solution.covariance * np.nan, quadrature_error=np.nan)
    assert "No standard error could be computed for 16 of the 16" in flowing(lost) and "not checked" in flowing(lost)


def test_odd_names_and_units_stay_legible_text_and_lost_rows_are_shown():
    visits, subjects = tables()
    name = "<script>alert('x')</script> & " + "very " * 25 + "long"
    subjects = subjects.with_columns(
        (pl.col("x3") * 1e9).alias(name), pl.col("arm").replace({"b": "b<img src=x>", "c": "c\x1b[2J\n"})
    )
    visits = visits.with_columns(y=pl.when(pl.int_range(pl.len()) >= 3).then(pl.col("y") * 1e-8))
    model = jmh.JointModel("y ~ time + arm + (1 | id)", hazard=f"Surv(event_time, cause) ~ `{name}`")
    with pytest.warns(jmh.DataWarning):
        fit = model.fit(visits, subjects, control=QUIET)
    page = Page(fit._repr_html_())
    assert not page.tags & {"script", "img"} and name in page.text and "arm[b<img src=x>]" in page.text
    assert name in flowing(fit) and "\x1b" not in str(fit) and max(map(len, str(fit).splitlines())) <= WIDTH
    assert "Left out 3 visits with missing values (y: 3)" in flowing(fit)
    assert re.search(r"time +\d\.\d+e-08", str(fit))


def test_a_ratio_near_one_keeps_the_digits_that_tell_it_from_one():
    solution = fit_of().solution
    scale = np.ones(solution.layout.size)
    scale[solution.layout.gamma[:, 1]] = 1e-4
    parameters = solution.layout.unpack(solution.parameters.vector() * scale)
    fit = with_solution(fit_of(), parameters=parameters, covariance=solution.covariance * np.outer(scale, scale))
    ratio, low, high = figures(fit.summary().tables[3].rows[1][1:3])
    assert 1 < low < ratio < high < 1.001
    assert "inf" in str(with_solution(fit, parameters=replace(parameters, hazard=parameters.hazard * 1e6)))


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_number_is_short_and_keeps_three_digits(value):
    text = numbers.number(value)
    assert len(text) <= 10 and float(text.replace(",", "")) == pytest.approx(value, rel=0.005, abs=0)


def test_p_values_never_round_to_zero_or_across_five_percent():
    assert list(map(numbers.p_value, [0, 0.00099, 0.0496, 0.05004, 0.3, None])) == [
        *["<0.001", "<0.001", "0.0496", "0.05004", "0.300", "-"]
    ]
