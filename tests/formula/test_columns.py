"""Model columns: their values against R's, their names, and what is frozen."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from small_cohort import matrix

from jmh_polars.cohort import Encoding, encode, prepare
from jmh_polars.errors import DataError, FormulaError
from jmh_polars.formula import parse_model
from jmh_polars.formula.bases import Spline
from jmh_polars.formula.sample import CountedValues

R = json.loads((Path(__file__).parent / "data" / "model_matrices.json").read_text())


def as_visits(columns):
    table = pl.DataFrame(columns, strict=False)
    return table.with_columns(id=pl.int_range(pl.len()), y=pl.int_range(pl.len()) % 5)


DATA = as_visits(R["data"])


def fitted(terms, table=DATA):
    return prepare(parse_model(f"y ~ {terms}", time="t"), table)


def x_of(cohort):
    return matrix(cohort.x, cohort.offsets).T


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
def test_columns_equal_r_on_old_and_new_data(case):
    encoding, cohort, _ = fitted(case["formula"])
    # R's values are stored to 12 decimals.
    np.testing.assert_allclose(x_of(cohort), case["columns"], rtol=1e-10, atol=1e-10)
    reloaded = Encoding.from_json(json.loads(json.dumps(encoding.to_json())))
    for rows in {"new", "far"} & set(case):
        np.testing.assert_allclose(x_of(encode(reloaded, as_visits(R[rows]))), case[rows], rtol=1e-10, atol=1e-10)

    def spelling(name):
        name = re.sub(r"""[\[\]()'" ]""", "", name).lower()
        return sorted(name.split(":"))

    if case["formula"] != "ns(t, df = 1)":  # R gives a single column no number
        assert list(map(spelling, encoding.x_names)) == list(map(spelling, case["names"]))


def test_names():
    table = DATA.with_columns(sex=pl.col("b").replace({"u": "Female", "v": "Male"}), old=pl.col("x") > 60)
    terms = "x*sex + bs(t,  degree=2) + old + factor(k) + log(`year`) + (t | id)"
    encoding = prepare(parse_model(f"y ~ {terms}", "~ (1 | id)", time="t"), table).encoding
    assert encoding.x_names == (
        *("Intercept", "x", "sex[Male]", "bs(t, degree=2)[1]", "bs(t, degree=2)[2]", "old[true]"),
        *("factor(k)[3]", "factor(k)[10]", "log(`year`)", "x:sex[Male]"),
    )
    assert encoding.effect_names == ("b[Intercept]", "b[t]", "omega[Intercept]")


def test_enum_keeps_its_order_and_other_labels_sort():
    assert fitted("a", DATA.cast({"a": pl.Enum(["r", "unused", "q", "p"])})).encoding.x_names[1:] == ("a[q]", "a[p]")
    assert fitted("a", DATA.sort("a", descending=True).cast({"a": pl.Categorical})).encoding.x_names[1:] == (
        "a[q]",
        "a[r]",
    )


@pytest.mark.parametrize(
    ("term", "levels"),
    [('factor(a, "q")', ["p", "r"]), ("factor(k, reference=10)", ["2", "3"]), ("factor(x > 60, ref=True)", ["false"])],
)
def test_reference_level(term, levels):
    assert fitted(term).encoding.x_names[1:] == tuple(f"{term}[{level}]" for level in levels)


@pytest.mark.parametrize("name", ["^a.*$", "*", 'say "hi"', "<b>bp</b>", "=1+1", "a`b", "größe", "scale(x)", "a\nb"])
@pytest.mark.parametrize("lazy", [False, True])
def test_odd_column_names_are_taken_literally(name, lazy):
    table = pl.DataFrame({**DATA.to_dict(), name: DATA["year"].to_list()})
    quoted = "`" + name.replace("`", "``") + "`"
    encoding, cohort, _ = fitted(f"{quoted} + scale(x) : log({quoted})", table.lazy() if lazy else table)
    assert encoding.x_names[1] == name
    year, x = DATA["year"].to_numpy(), DATA["x"].to_numpy()
    np.testing.assert_allclose(x_of(cohort)[1:], [year, (x - x.mean()) / x.std(ddof=1) * np.log(year)])


def test_two_spellings_of_a_term_share_their_state():
    spec = parse_model("y ~ bs(t,df=4) + bs(t, df = 4)", "~ bs(`t`, 4)", time="t")
    cohort = prepare(spec, DATA).cohort
    assert len(cohort.x.names) == 5
    assert all(a is b for a, b in zip(cohort.x.columns, cohort.w.columns, strict=True))


def test_integers_are_cast_before_arithmetic():
    table = DATA.with_columns(small=(pl.col("x") + 60).cast(pl.UInt8))
    small = table["small"].to_numpy().astype(float)
    np.testing.assert_array_equal(x_of(fitted("I(small * small - 20000)", table).cohort)[1], small**2 - 20000)


def test_division_is_exact_where_it_decides_a_comparison():
    table = DATA.with_columns(k=pl.col("k") * 49)
    np.testing.assert_array_equal(x_of(fitted("I(k / 98 == 1)", table).cohort)[1], DATA["k"] == 2)
    np.testing.assert_array_equal(x_of(fitted("I(k / 49)", table).cohort)[1], DATA["k"])


def test_center_and_the_response_are_frozen():
    encoding, cohort, _ = prepare(parse_model("scale(x) ~ center(year)", time="t"), DATA)
    np.testing.assert_allclose(x_of(cohort)[1], DATA["year"] - DATA["year"].mean())
    alone = encode(encoding, DATA[3])
    np.testing.assert_allclose([alone.y[0], x_of(alone)[1, 0]], [cohort.y[3], x_of(cohort)[1, 3]])


def test_a_long_chain_of_comparisons_compiles():
    term = "I(" + " & ".join(f"x > {30 + k}" for k in range(25)) + ")"
    np.testing.assert_array_equal(x_of(fitted(term).cohort)[1], DATA["x"] > 54)


@given(st.integers(1, 5), st.lists(st.integers(1, 19), max_size=5, unique=True), st.sampled_from([1e-3, 1, 365.25]))
def test_b_splines_equal_scipy_inside_and_go_straight_outside(degree, inner, unit):
    knots = [0.0, *sorted(unit * knot for knot in inner), 20.0 * unit]
    spline = Spline.from_state({"knots": knots, "degree": degree}, natural=False)
    oracle = BSpline([0.0] * degree + knots + knots[-1:] * degree, np.eye(len(inner) + degree + 1)[:, 1:], degree)
    at = np.linspace(-10, 40, 101) * unit
    edge = np.clip(at, knots[0], knots[-1])
    np.testing.assert_allclose(np.array(spline(at)).T, oracle(edge) + (at - edge)[:, None] * oracle(edge, 1), atol=1e-9)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 4)), min_size=1), st.floats(0, 1))
def test_counted_values_have_the_quantiles_of_their_repeats(pairs, share):
    values, counts = np.array(pairs).T
    found = CountedValues(values.astype(float), counts).quantiles(np.array([share]))
    assert found == pytest.approx(np.quantile(np.repeat(values, counts), share))


def test_a_quantile_on_the_boundary_moves_inside():
    table = DATA.with_columns(t=pl.Series([0.0] * 14 + [4.0] * 6 + [8.0] * 8 + [9.0, 10, 11, 12] * 2))
    assert fitted("ns(t, df=3)", table).encoding.time_knots == (0, 1, 8, 12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(t - 1)", r"'t' makes log\(t - 1\) infinite or undefined: \d+ visits \(ids"),
        ("I(log(t - 1) > 0)", "infinite or undefined"),
        ("bs(I(1 / (k - 2)))", "infinite or undefined"),
        ("bs(t, knots=[100])", "strictly between"),
        ("bs(t, df=5, boundary_knots=[500, 600])", "No value"),
        ("bs(t - t)", "constant"),
        ("scale(t - t)", "constant"),
        ("poly(k, 3)", "more than 3 distinct"),
        ("log(a)", "'a' holds labels"),
        ("bs(a)", "'a' holds labels"),
        ("I(a > 'p')", "'a' holds labels"),
        ("I(x == 'p')", "can only be compared"),
        ("I(a == 'P')", "never holds"),
        ("factor(a, 'z')", "reference level"),
        ("I(x > 0)", "only level"),
    ],
)
def test_terms_that_the_data_cannot_support(terms, message):
    with pytest.raises(DataError, match=message):
        fitted(terms)


def test_a_factor_with_too_many_levels_is_refused_before_it_is_expanded():
    table = as_visits({"t": np.arange(50_000.0), "code": [f"c{k}" for k in range(50_000)]})
    with pytest.raises(FormulaError, match="code has 49,999 columns"):
        fitted("code", table)
    with pytest.raises(FormulaError, match="limit of 500"):
        fitted("factor(t):code", table)


def test_two_terms_may_not_share_a_name():
    with pytest.raises(FormulaError, match="both be called 'Intercept'"):
        fitted("Intercept", DATA.rename({"x": "Intercept"}))
