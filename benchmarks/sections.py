"""The tables of the performance page, each in Markdown."""

import sys
from pathlib import Path
from typing import Any

import cohorts  # puts the examples on the path too
import polars as pl
from bench import Bench
from simulations.pages import markdown

_STUDIES = (
    ("the `linear` reference case", "reference", 1_000, "1.7 times"),
    ("`linear`", "linear", 500_000, "2 times, 1.3 GiB"),
    ("`wide`", "wide", 500_000, "1.7 times, 2.2 GiB"),
    ("`wide` with 200 covariates", "wide 200", 50_000, "2.5 times"),
    ("`slopes`", "slopes", 20_000, "2 times"),
    ("two biomarkers", "biomarkers 2", 100_000, "3 times"),
    ("three biomarkers", "biomarkers 3", 100_000, "5 times"),
    ("four biomarkers", "biomarkers 4", 10_000, "5 times"),
)
_PROFILED = ("wide", 100_000), ("linear", 500_000)
_TITLES = [f"`{name}`, {n:,}" for name, n in _PROFILED]


def _cost(fit: dict[str, float]) -> str:
    return f"{fit['seconds']:.3g} s, {fit['gib']:.2f} GiB"


def studies(bench: Bench) -> str:
    rows = []
    for title, name, n, _ in _STUDIES:
        fit = bench.fit(name, n)
        rows.append((title, f"{n:,}", f"{bench.visits[name, n]:,}", fit["parameters"], _cost(fit)))
    return markdown(["Model", "Subjects", "Visits", "Parameters", "Time and memory"], rows, 1)


def against(bench: Bench) -> str:
    """For the benchmark's output alone. The targets are against release 2fa4d17."""
    rows = []
    for title, name, n, target in _STUDIES:
        now, then = bench.in_turns(name, n)
        rows.append(
            (f"{title}, {n:,}", _cost(now), _cost(then), f"{then['seconds'] / now['seconds']:.1f} times", target)
        )
        print(rows[-1], file=sys.stderr, flush=True)
    table = markdown(["Work", "Now", f"At {bench.against}", "Faster by", "Target"], rows, 1)
    return f"{table}\n\nFurther targets: one thread to two, 1.8 times; the demo, 25 s first and 3 s after."


def smaller(bench: Bench) -> str:
    threads = bench.call(
        "measures.control_ratio", bench.cohort("linear", 500_000), "linear", {"threads": 1}, {"threads": 2}, 3
    )
    demo, risks = (
        bench.call("measures.demo"),
        bench.call("measures.prediction", bench.cohort("linear", 100_000), "linear"),
    )
    shift = bench.call("measures.interpolation_shift", bench.cohort("slopes", 500), "slopes")
    rows = [
        ("one thread to two, `linear`, 500,000", f"{threads:.2f} times"),
        ("`jmh-polars demo`, the whole process", f"{demo['first']:.0f} s first, {demo['later']:.1f} s after"),
        ("risks of 100,000 at three horizons, from a fit to as many", f"{risks['predict']:.1f} s"),
        ("scoring those risks", f"{risks['evaluate']:.1f} s"),
        ("the most that `exact=True` moves an estimate, `slopes`, 500", f"{shift:.4f} standard errors"),
    ]
    if theirs := bench.call("peers.seconds", bench.cohort("reference", 1_000), "FastJM"):
        times = theirs / bench.fit("reference", 1_000)["seconds"]
        rows.append(("FastJM's `JMMLSM` on the reference case", f"{theirs:.0f} s: {times:,.0f} times ours"))
    return markdown(["Work", "Measured"], rows, 1)


def options(bench: Bench) -> str:
    n, in_time = 100_000, "Surv(exit, cause) ~ age + age:I(years > 3)"
    sited = {part: f"{cohorts.health_records.MODEL[part]} + (1 | practice)" for part in ("mean", "variance", "hazard")}
    work: list[tuple[str, str, dict[str, Any], str]] = [
        ('`correlation="serial"`, on such residuals', "serial", {"correlation": "serial"}, "3"),
        ('`family="t"`, on such residuals', "heavy", {"family": "t"}, "8"),
        ('`baseline="weibull"`', "clean", {"baseline": "weibull"}, "2"),
        ('`baseline="spline"`', "clean", {"baseline": "spline"}, "2"),
        ('`ties="grouped"`, on exits in whole years', "yearly", {"ties": "grouped"}, "2"),
        ('`association="value"`', "clean", {"association": "value"}, ""),
        ("a term `age:I(years > 3)`", "clean", {"hazard": in_time}, "as `value`"),
        ("a curved level, on such a hazard", "curved", {"association": "curved(shared)"}, "3"),
        ("1,000 sites in all three formulas, which differ", "sites", sited, "3"),
        ('`level="skewed"`, on such levels', "skewed", {"level": "skewed"}, "8"),
        ("`within_visit` with kappa, on two readings a visit", "repeats", {"within_visit": "~ 1 + (1 | id)"}, "8"),
    ]
    plain = bench.fit("clean", n)["seconds"]
    checks = bench.call("measures.control_ratio", bench.cohort("clean", n), "clean", {}, {"checks": False}, 9)
    rows = [
        ("the default", f"{plain:.1f}", "1", ""),
        ("the same, against `Control(checks=False)`", "", f"{checks:.2f}", "1.25"),
    ]
    for title, name, changes, target in work:
        seconds = bench.fit(name, n, **changes)["seconds"]
        rows.append((title, f"{seconds:.1f}", f"{seconds / plain:.1f}", target))
    seconds = bench.call("measures.sensitivity", bench.cohort("clean", n), "clean")
    rows.append(("`jmh.sensitivity` of the default fit", f"{seconds:.1f}", f"{seconds / plain:.1f}", "60 s"))
    return markdown(["100,000 subjects", "Seconds", "Times the default", "Target"], rows, 1)


def tables(bench: Bench) -> str:
    sizes = 500, 10_000
    found = [bench.call("measures.after_a_fit", bench.cohort("biomarkers 2", n), "biomarkers 2", "sbp") for n in sizes]
    rows = [
        (f"`{name}`", *(f"{one[name]:.2f} s" for one in found), "" if name == "fit" else "3 fits") for name in found[0]
    ]
    return markdown(["Two biomarkers", *(f"{n:,} subjects" for n in sizes), "Target"], rows, 1)


def stages(bench: Bench) -> str:
    found = [bench.call("inside.stages", bench.cohort(name, n), name) for name, n in _PROFILED]
    rows = [(stage, *(f"{one[stage]:.1f}" for one in found)) for stage in found[0]]
    return markdown(["Seconds on one thread", *_TITLES], rows, 1)


def limits(bench: Bench) -> str:
    bandwidth, rate = bench.call("machine.bytes_a_second"), bench.call("machine.exponentials_a_second")
    costs = [bench.call("inside.one_pass", bench.cohort(name, n), name) for name, n in _PROFILED]
    lines = [
        ("nodes", "nodes", 1),
        ("bytes read", "bytes", 1),
        ("exponentials", "exponentials", 1),
        (f"ns to read those bytes at {bandwidth / 1e9:.0f} GB/s", "bytes", 1e9 / bandwidth),
        (f"ns for those exponentials at {1e9 / rate:.2f} ns each", "exponentials", 1e9 / rate),
        ("ns measured", "seconds", 1e9),
    ]
    rows = [(title, *(f"{scale * cost[key]:,.0f}" for cost in costs)) for title, key, scale in lines]
    return markdown(["A subject in one pass, on one thread", *_TITLES], rows, 1)


def flexvarjm(bench: Bench) -> str | None:
    """Its coefficients of the log SD are doubled, to be ours of the log variance."""
    folder = bench.cohort("small", 300)
    if (seconds := bench.call("peers.seconds", folder, "FlexVarJM")) is None:
        return None
    theirs = {row["term"]: row for row in pl.read_csv(Path(folder, "estimates.csv"), null_values="NA").to_dicts()}
    spent, ours = bench.call("peers.like_flexvarjm", folder)
    suffixes, named = {"mean": "_Y", "variance": "_Var", "hazard": "_"}, {"mean": "Value", "sd": "Variance"}
    rows = [("seconds", f"{spent:.2f}", f"{seconds:,.0f}")]
    for submodel, term, estimate, error in (row for row in ours if row[0] != "covariance"):
        name = (
            term.replace("Intercept", "(Intercept)") + suffixes[submodel]
            if submodel in suffixes
            else f"Current {named[term]}"
        )
        other, spread = (theirs[name][key] * (1 + (submodel == "variance")) for key in ("Estimation", "SE"))
        rows.append((f"{submodel}: {term}", f"{estimate:.3f} ({error:.3f})", f"{other:.3f} ({spread:.3f})"))
    return markdown(["Estimate (SE)", "jmh_polars", "FlexVarJM"], rows, 1)
