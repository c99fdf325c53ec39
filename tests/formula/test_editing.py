"""Writing parsed formulas as text, and changing them."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmh_polars.errors import FormulaError, ModelError
from jmh_polars.formula import editing, parse_model
from jmh_polars.formula.surv import Surv
from jmh_polars.formula.syntax import Name, parse_variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms
from jmh_polars.formula.tokens import Tokens
from jmh_polars.formula.writing import write_formula, write_name, write_surv, write_variable

ODD = [
    "TRUE",
    "strata",
    "Surv",
    "0",
    "1",
    "a b",
    "a`b",
    "`",
    "x|y",
    "a+b",
    "2x",
    "I(x)",
    "sys.bp",
    "é",
    " ",
    "a\nb",
    "c",
]
NAMES = st.sampled_from(ODD) | st.text(min_size=1, max_size=4)
CALLS = ["log({})", "I({} > 2)", "ns({},df=3)", "factor({}, reference='a | b')", "I({} %in% c(1, 2))", "I(-{}^2)"]


@st.composite
def models(draw):
    """The structure of a mean formula and a hazard formula, and their left sides."""
    y, id, entry, exit, cause, *names = draw(st.lists(NAMES, min_size=8, max_size=8, unique=True))
    calls = [parse_variable(Tokens(call.format(write_name(name)), "mean")) for call in CALLS for name in names]
    products = st.lists(st.sampled_from([*map(Name, names), *calls]), min_size=1, max_size=3, unique=True).map(tuple)
    sums = st.lists(products, max_size=4, unique_by=frozenset).map(lambda terms: tuple(sorted(terms, key=len)))
    designs = st.builds(Terms, st.booleans(), sums)
    random = draw(designs)
    mean = Formula("", draw(designs.filter(lambda d: d != NO_TERMS)), random, None if random == NO_TERMS else id, ())
    strata = draw(st.lists(st.sampled_from([*map(Name, names), *calls[:6]]), max_size=2, unique=True))
    hazard = Formula("", Terms(True, draw(sums)), NO_TERMS, None, tuple(strata))
    return Name(y), mean, Surv(draw(st.sampled_from([None, entry])), exit, cause), hazard


def spec_of(y, mean, surv, hazard):
    texts = write_formula(write_variable(y), mean), write_formula("", mean), write_formula(write_surv(surv), hazard)
    return parse_model(*texts, time="the time")


@given(models())
def test_what_is_written_is_read_back_as_the_same_structure(model):
    (y, mean, surv, hazard), spec = model, spec_of(*model)
    (one,) = spec.biomarkers
    assert (one.outcome, Surv(spec.entry, spec.exit, spec.cause, spec.event)) == (y, surv)
    assert [replace(formula, text="") for formula in (one.mean, one.variance, spec.hazard)] == [mean, mean, hazard]
    assert [v.label for v in one.mean.fixed.variables] == [v.label for v in mean.fixed.variables]


@given(models(), st.sampled_from(["mean", "variance", "hazard"]))
def test_removing_undoes_adding(model, part):
    spec, new = spec_of(*model), write_name("a `new` column")
    terms = f"{new} + {new}:other_one + " + (
        f"strata({new})" if part == "hazard" else f"(0 + {new} | {write_name(spec.id)})"
    )
    larger = editing.add(spec, part, terms)
    assert list(editing.changed_arguments(spec, larger)) == [part]
    assert editing.add(larger, part, terms) == larger
    assert editing.remove(larger, part, terms) == spec


HAZARDS = {"a": "Surv(t0, t1, d) ~ u*v", "b": "Surv(t0, t1, d) ~ strata(s)"}
SPEC = parse_model(["y~x*z + (1|p)", "log(w) ~ 0 + x"], "~ 1", HAZARDS, time="t", baseline="weibull")


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (editing.add(SPEC, "mean", "k + z:x", biomarker=1), {"mean": ["y~x*z + (1|p)", "log(w) ~ 0 + x + k + z:x"]}),
        (editing.add(SPEC, "mean", "z:x", biomarker=0), {}),
        (editing.add(SPEC, "variance", "(t | p)"), {"variance": ["~ (1 + t | p)"] * 2}),
        (
            editing.add(SPEC, "hazard", "u:I(t > 2)", cause="b"),
            {"hazard": HAZARDS | {"b": "Surv(t0, t1, d) ~ u:I(t > 2) + strata(s)"}},
        ),
        (
            editing.remove(SPEC, "hazard", "v:u + strata(s)"),
            {"hazard": {"a": "Surv(t0, t1, d) ~ u + v", "b": "Surv(t0, t1, d) ~ 1"}},
        ),
        (editing.without_random_effects(SPEC, "mean"), {"mean": ["y ~ x + z + x:z", "log(w) ~ 0 + x"], "id": "p"}),
        (editing.of_biomarker(SPEC, 1), {"mean": "log(w) ~ 0 + x", "variance": "~ 1", "id": "p"}),
        (
            editing.with_outcome(SPEC, entry=None, exit="the end"),
            {"hazard": {"a": "Surv(`the end`, d) ~ u + v + u:v", "b": "Surv(`the end`, d) ~ strata(s)"}},
        ),
    ],
)
def test_only_what_is_asked_for_changes(changed, expected):
    assert editing.changed_arguments(SPEC, changed) == expected
    assert (changed.baseline, changed.id) == ("weibull", "p")


def test_a_computed_cause_stays_until_its_column_is_replaced():
    spec = parse_model("y ~ 1", hazard="Surv(event=I(d == 'x y'), time=t1) ~ u", time="t")
    assert editing.with_outcome(spec, entry="t0").event == spec.event
    assert editing.with_outcome(spec, cause="e").hazard.text == "Surv(t1, e) ~ u"


def test_one_cause_is_changed_only_once_each_has_a_formula():
    spec = parse_model("y ~ 1", hazard="Surv(t1, d) ~ u", time="t")
    with pytest.raises(ModelError, match="no hazard formula of its own"):
        editing.add(spec, "hazard", "v", cause="1")
    changed = editing.add(editing.split_by_cause(spec, "12"), "hazard", "v", cause="1")
    assert changed.to_json()["hazard"] == {"1": "Surv(t1, d) ~ u + v", "2": "Surv(t1, d) ~ u"}


@pytest.mark.parametrize(
    ("terms", "message"), [("-x", "not a sum"), ("0 + k", "not a sum"), ("y", "is the biomarker"), ("~ k", "Expected")]
)
def test_what_cannot_be_added_is_refused(terms, message):
    with pytest.raises(FormulaError, match=message):
        editing.add(SPEC, "mean", terms)
