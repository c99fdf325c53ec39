"""Reading formulas, without data."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cohort import prepared

from jmh_polars.errors import DataError, FormulaError
from jmh_polars.formula import parse_model


def labels(terms):
    return ["1"] * terms.intercept + [":".join(variable.label for variable in term) for term in terms.terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", "1"),
        ("a + b + a", "1 a b"),
        ("a*b", "1 a b a:b"),
        ("a:b + c + b:a", "1 c a:b"),
        ("a*b*c - b:a - c:b:a", "1 a b c a:c b:c"),
        ("(a + b):(c + d)", "1 a:c a:d b:c b:d"),
        ("a*b:c", "1 a b:c a:b:c"),
        ("(a + b - a)*c", "1 b c b:c"),
        ("a:a", "1 a"),
        ("0 + a", "a"),
        ("-1 + a", "a"),
        ("a - 1 + 1", "1 a"),
        ("sys.bp +\n `a`", "1 sys.bp a"),
    ],
)
def test_terms_expand_as_in_r(text, expected):
    assert labels(parse_model(f"y ~ {text}", time="t").terms("x")) == expected.split()


@pytest.mark.parametrize(
    ("text", "expected"),
    [("(1 | p)", "1"), ("(t | p)", "1 t"), ("(0 + t | p)", "t"), ("((t + u) * a - 1 | p)", "t u a t:a u:a")],
)
def test_random_effects_have_an_intercept_unless_it_is_removed(text, expected):
    spec = parse_model(f"y ~ {text}", time="t")
    assert (labels(spec.terms("z")), labels(spec.terms("x")), spec.id) == (expected.split(), ["1"], "p")


def test_the_id_comes_from_either_formula_or_the_argument():
    assert parse_model("y ~ t", "~ (1 | p)", time="t").id == "p"
    assert parse_model("y ~ t", time="t", id="q").id == "q"
    assert parse_model("y ~ t", time="t").id == "id"
    with pytest.raises(FormulaError, match="both 'p' and 'q'"):
        parse_model("y ~ (1 | p)", "~ (1 | q)", time="t")


def test_the_outcome_and_strata():
    spec = parse_model("log(bili) ~ t", hazard="Surv(a, `b c`, d) ~ strata(e, f) + g + strata(h) - 1", time="t")
    assert (spec.response, spec.measured, spec.entry, spec.exit, spec.cause) == (
        "log(bili)",
        ("bili",),
        "a",
        "b c",
        "d",
    )
    assert [variable.label for variable in spec.strata] == ["e", "f", "h"]
    assert labels(spec.hazard.fixed) == ["1", "g"]
    assert parse_model(**spec.to_json()) == spec
    assert parse_model("y ~ t", hazard="Surv(b, d) ~ 1", time="t").entry is None


@pytest.mark.parametrize(
    ("role", "text", "rest", "message"),
    [
        ("mean", "y ~ a + + b", "+ b", "Expected a column"),
        ("mean", "y ~ a +", "", "the formula ends"),
        ("mean", "y ~ blood pressure", "pressure", "Expected '\\+'"),
        ("mean", "y ~ age^2", "^2", "needs I"),
        ("mean", "y ~ a / b", "/ b", "needs I"),
        ("mean", "y ~ a + 2", "2", "number cannot be a term"),
        ("mean", "y ~ 'age'", "'age'", "back quotes"),
        ("mean", "y ~ `age", "`age", "never closed"),
        ("mean", "y ~ .", ".", "Name each column"),
        ("mean", "y ~ a$b", "$b", "no meaning"),
        ("mean", "y ~ print(a)", "print(a)", "not allowed"),
        ("mean", "y ~ I(a.sum())", "a.sum())", "not allowed"),
        ("mean", "y ~ I(1 < a < 2)", "< 2)", "do not chain"),
        ("mean", "y ~ I(2)", "I(2)", "uses no column"),
        ("mean", "y ~ bs('t')", "bs('t')", "needs a column"),
        ("mean", "y ~ log(bs(t))", "bs(t))", "several columns"),
        ("mean", "y ~ bs(t, dof=3)", "bs(t, dof=3)", "not dof"),
        ("mean", "y ~ bs(t, df=2)", "bs(t, df=2)", "at least the degree"),
        ("mean", "y ~ bs(t, 4, df=4)", "bs(t, 4, df=4)", "twice"),
        ("mean", "y ~ ns(t, df=5, knots=[1])", "ns(t, df=5, knots=[1])", "disagree"),
        ("mean", "y ~ ns(t, boundary_knots=[2, 1])", "ns(t, boundary_knots=[2, 1])", "two rising"),
        ("mean", "y ~ poly(t, 1.5)", "poly(t, 1.5)", "whole number"),
        ("mean", "y ~ log(t, 2)", "log(t, 2)", "one argument"),
        ("mean", "y ~ I(a * 1e999)", "1e999)", "too large"),
        ("mean", "y ~ (t || id)", "|| id)", "unstructured"),
        ("mean", "y ~ t | id", "| id", "go in brackets"),
        ("mean", "y ~ (1 | site/id)", "/id)", "one column"),
        ("mean", "y ~ (1 | id) + (0 + t | id)", "(0 + t | id)", "one group"),
        ("mean", "y ~ (0 | id)", "(0 | id)", "no random effect"),
        ("mean", "y ~ strata(a)", "strata(a)", "belongs in the hazard"),
        ("mean", "y ~ 0", "", "No fixed effect"),
        ("mean", "~ a", "~ a", "before the tilde"),
        ("mean", "bs(y) ~ a", "bs(y) ~ a", "one column of numbers"),
        ("variance", "y ~ a", "y ~ a", "no left side"),
        ("hazard", "exit ~ a", "exit ~ a", "starts with Surv"),
        ("hazard", "Surv(exit) ~ a", ") ~ a", "starts with Surv"),
        ("hazard", "Surv(exit / 2, cause) ~ a", "exit / 2, cause) ~ a", "column's name"),
        ("hazard", "Surv(exit, cause) ~ (1 | id)", "(1 | id)", "association="),
        ("hazard", "Surv(exit, cause) ~ strata(a):b", ":b", "cannot interact"),
    ],
)
def test_an_error_points_at_the_mistake(role, text, rest, message):
    with pytest.raises(FormulaError, match=f"In the {role} formula.*{message}") as caught:
        parse_model(**{"mean": "y ~ t", role: text}, time="t")
    shown, caret = str(caught.value).splitlines()[-2:]
    assert shown[caret.index("^") :] == rest


@pytest.mark.parametrize(
    "arguments",
    [
        {"mean": None},
        {"time": 3},
        {"censored": ["a"]},
        {"mean": "y ~ y + t"},
        {"hazard": "Surv(exit, cause) ~ log(exit)"},
    ],
)
def test_arguments_that_cannot_be_meant(arguments):
    with pytest.raises(FormulaError):
        parse_model(**{"mean": "y ~ t", "time": "t"} | arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + " * 2000 + "a", "limit is 5,000"),
        ("(" * 1000 + "a" + ")" * 1000, "limit of 20"),
        ("log(" * 21 + "a" + ")" * 21, "limit of 20"),
        ("I(" + "-" * 3000 + "a)", "50 operations"),
        ("I(" + "a^" * 2000 + "a)", "50 operations"),
        ("*".join(f"x{k}" for k in range(200)), "limit of 500"),
        ("+".join(f"x{k}" for k in range(501)), "limit of 500"),
        ("(a*b*c*d*e*f*g*h)" + ":a" * 2000, "limit of 500"),
        ("bs(a, df=1000000000)", "limit of 500"),
        ("poly(a, 11)", "limit of 10"),
    ],
    ids=range(10),
)
def test_limits(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_model(f"y ~ {text}", time="t")


def test_formulas_at_the_limits_are_read():
    assert len(parse_model("y ~ " + "+".join(f"x{k}" for k in range(499)), time="t").terms("x").terms) == 499
    deepest = "abs(" * 19 + "I(" + "-" * 50 + "age" + ")" * 20
    assert prepared(mean=f"y ~ {deepest}").cohort.x.columns[1].max() == 72


PIECES = [*"+-*:/^|&!()[],=~<>`'\" .", "a", "t", "id", "0", "1", "2.5", "df", "True", "knots", "**", "=="]
PIECES += [f"{name}(" for name in ("I", "bs", "ns", "poly", "factor", "log", "scale", "strata", "Surv", "c")]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_is_read_or_refused(text):
    for arguments in ({"mean": text}, {"mean": f"y ~ {text}"}, {"hazard": text}, {"hazard": f"Surv(e, c) ~ {text}"}):
        with contextlib.suppress(FormulaError):
            spec = parse_model(**{"mean": "y ~ t"} | arguments, time="t")
            assert parse_model(**spec.to_json()) == spec


EXPRESSIONS = st.recursive(
    st.sampled_from(["t", "age", "dose", "sex", "2", "0", "1e300", "'Male'", "True"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "^", ">", "==", "&", "|"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["log", "exp", "sqrt", "abs", "scale", "I", "-", "!"]), inner)
    ),
    max_leaves=4,
)
TERMS = st.builds(
    str.format, st.sampled_from(["I({})", "bs({})", "ns({}, 2)", "poly({}, 2)", "factor({})"]), EXPRESSIONS
)


@settings(max_examples=300)
@given(TERMS, st.sampled_from(["", ":sex", "*t"]))
def test_any_well_formed_term_gives_finite_columns_or_is_refused(term, rest):
    for role, left in (("mean", "y"), ("hazard", "Surv(exit, cause)")):
        with contextlib.suppress(FormulaError, DataError):
            cohort = prepared(**{role: f"{left} ~ {term}{rest}"}).cohort
            assert all(abs(column).max() < float("inf") for column in cohort.x.columns + cohort.follow_up.u.columns)
