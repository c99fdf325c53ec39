"""Every pair of options, through every use of a fit, under every identity.

`option_table` has the options, `uses` the uses and `identities` the identities. CI takes each option once.
"""

import functools
import html
import re
from dataclasses import replace

import polars as pl
import pytest
from analysis import CONTROL, Analysis
from covering import covered, covering, refusals_of, sets_of, words_of
from identities import IDENTITIES, OF_PAIRS, assert_same
from installed_plugins import installed  # noqa: F401
from option_table import OPTIONS
from slow_cases import with_slow
from uses import USES

import jmh_polars as jmh
from jmh_polars.refusals import REFUSALS

QUICK, PAIRS = covering(1, budget=6), covering(2, budget=20)
IN_TURN = "cross_validate", "two_stage", "dose_response", "subgroups", "gwas"
pytestmark = [
    pytest.mark.usefixtures("installed"),
    pytest.mark.filterwarnings("ignore::jmh_polars.JMHWarning"),  # the cohorts are small; convergence is asserted
]


@functools.lru_cache(len(IDENTITIES) + 1)
def analysis_of(options, changes=()):
    return (
        functools.reduce(lambda a, change: change(a), changes, analysis_of(options))
        if changes
        else Analysis.of(options)
    )


def cases():
    """One model's cases stand together, so that it is fitted once. The pairs take the dearest uses in turn."""
    for turn, options in enumerate(dict.fromkeys([(), *QUICK, *PAIRS])):
        spared = set(IN_TURN) - {IN_TURN[turn % len(IN_TURN)]} if options not in ((), *QUICK) else ()
        if spared and "between exams" in options:  # 300 subjects cannot give a curve for each of two hazards of death
            spared.add("dose_response")
        for use in [*USES, "report"]:
            cheap = use != "report" and not USES[use].refits
            quick = options in QUICK and use in ("estimates", "variability_ratios") if options else cheap
            marks = [pytest.mark.slow] * (not quick or options == ("serial", "Curved"))  # it has kernels of its own
            if use not in spared or refusals_of(options, USES[use].function):
                yield pytest.param(options, use, id=f"{', '.join(options) or 'plain'}: {use}", marks=marks)


@pytest.mark.parametrize(("options", "use"), list(cases()))
def test_a_use_of_a_model(options, use, monkeypatch):
    analysis, is_pair = analysis_of(options), options not in ((), *QUICK)
    if use == "report":
        if is_pair:  # its figures are made, but not laid out and painted, which takes most of the time
            monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
            monkeypatch.setattr("jmh_polars.output.plots.figure.png", lambda *_: b"")
        check_report(analysis)
    elif refusals := refusals_of(options, USES[use].function):
        with pytest.raises(jmh.ModelError, match="|".join(re.escape(refusal.reason) for refusal in refusals)):
            USES[use].run(analysis)
    elif USES[use].of_variability and "constant variance" in options:
        with pytest.raises(jmh.ModelError, match="varia"):
            USES[use].run(analysis)
    elif USES[use].of_variability and "nonlinear plugin" in options:
        with pytest.raises(jmh.ModelError, match="straight line in the variability"):
            USES[use].run(analysis)
    else:
        check_table(analysis, table := USES[use].run(analysis))
        for name, identity in (OF_PAIRS if is_pair else IDENTITIES).items():
            if identity.holds(options, use) and not (is_pair and (USES[use].refits or use in IN_TURN)):
                found = USES[use].run(analysis_of(options, identity.changes))
                tolerance = identity.tolerance * (5 if use == "dose_response" else 1)  # as is its refit's own
                assert_same(identity.kept(use, found), identity.kept(use, table), tolerance, name)


def check_table(analysis, table):
    """The fit is a maximum, and the table is filled with numbers that can be."""
    assert analysis.fit.converged, analysis.fit.message
    assert not analysis.has_errors or not analysis.fit.tidy()["std_error"].has_nulls(), analysis.fit.message
    assert len(table)
    for column in table.select(pl.col(pl.Float64).exclude("sd_high")):  # the last quartile has no end
        assert column.is_finite().all(), column.name
    for name in {"estimate", "risk", "hazard_ratio", "value"} & set(table.columns):
        assert not table[name].has_nulls()
        if "conf_low" in table and analysis.has_errors:
            rows = table.filter(pl.col(name) != 1)  # a reference group has no interval
            assert ((rows["conf_low"] <= rows[name]) & (rows[name] <= rows["conf_high"])).all(ignore_nulls=False)
    if "risk" in table:
        assert table["risk"].is_between(0, 1).all()


def check_report(analysis):
    """Of a fit with its checks, which change no estimate."""
    fit = analysis.refit(control=replace(CONTROL, checks=True))
    assert fit.tidy().equals(analysis.fit.tidy())
    fit.report(path := analysis.folder / "report.html", *analysis.tables)
    text = html.unescape(re.sub(r"(?s)<(style|svg).*?</\1>|<[^>]*>", " ", path.read_text(encoding="utf-8")))
    assert not re.findall(r".{0,60}\b(?:nan|None(?! of)|inf)\b.{0,60}", text)
    for name in [marker.name for marker in analysis.recipe.biomarkers] + [one.event for one in analysis.recipe.causes]:
        assert name in text


@pytest.mark.parametrize("options", with_slow([(), *QUICK], *QUICK), ids=lambda options: ", ".join(options) or "plain")
def test_a_refit_to_a_large_simulated_cohort_recovers_the_fit(options):
    """The refit's standard errors are under a quarter of the fit's. A spline's knots move, and its terms with them."""
    analysis, keys = Analysis.of(options), ["submodel", "cause", "term"]
    large = analysis.fit.simulate(*analysis.tables, n=6_000, seed=1)
    fitting = {name: value for name, value in analysis.fitting.items() if name != "se"}
    again = analysis.model.fit(*large, start=analysis.fit, control=CONTROL, **fitting)
    truth = analysis.fit.tidy().filter(~pl.col("term").str.starts_with("log_hazard("))
    both = truth.select(*keys, truth="estimate").join(again.tidy(), on=keys, nulls_equal=True)
    z = (pl.col("estimate") - pl.col("truth")) / pl.col("std_error")
    assert again.converged and len(both) == len(truth)
    assert both.select((z**2).mean()).item() < 2.5
    assert not both.filter(z.abs().fill_null(9) > 4).select(*keys, "truth", "estimate", "std_error").rows()


def test_every_pair_is_in_a_model_or_is_refused():
    present = {pair for model in PAIRS for pair in covered(model, 2)}
    missing = [pair for pair in sets_of(2) if pair not in present]
    assert missing == [pair for pair in sets_of(2) if refusals_of(pair)]
    assert {name for model in QUICK for name in model} == set(OPTIONS)


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: " with ".join(refusal.options))
def test_what_the_list_refuses_is_refused_by_name(refusal):
    """Those of a function are tried with its use."""
    if functions := [word for word in refusal.options if word.endswith("()")]:
        if not set(functions) <= {use.function for use in USES.values()}:
            pytest.skip("not among the uses")
        assert any(refusal in refusals_of(options, *functions) for options in PAIRS)
        return
    named = [name for name in OPTIONS if words_of((name,)) & set(refusal.options)]
    smallest = [names for names in sets_of(len(refusal.options), named) if refusals_of(names) == [refusal]]
    assert smallest, "the table of options lacks a row"
    for options in smallest:
        with pytest.raises(jmh.ModelError, match=re.escape(refusal.reason)):
            Analysis.of(options).refit()
