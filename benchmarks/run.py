"""Rerun every benchmark, with FastJM beside us where R has it. Run nothing else for the twenty minutes."""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import machine
import measures
from matplotlib.figure import Figure
from simulations.pages import markdown, put_between_markers

Row = tuple[str, str, str]
SIZES = (100, 300, 1_000, 3_000, 10_000, 50_000, 100_000, 500_000, 2_000_000)
PEER_SECONDS = {"JMMLSM": 187.0, "jmcs": 6.1}  # on a two-core cloud machine; used where FastJM is not installed


@functools.cache
def alone(measure: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def seconds(name: str, n: int, se: str) -> float:
    return alone(measures.fit, name, n, se)["seconds"]


def against_peer(work: str, function: str, name: str, n: int, target: str) -> Row:
    ours, theirs = seconds(name, n, "empirical"), alone(measures.peer, function, name, n)
    source = "in the same run" if theirs else "recorded elsewhere"
    theirs = theirs or PEER_SECONDS[function]
    return work, f"{ours:.3f} s; `{function}` {theirs:.1f} s {source}: **{theirs / ours:,.0f} times**", target


def both_errors(work: str, name: str, n: int, target: str) -> Row:
    return (
        work,
        f"**{seconds(name, n, 'empirical'):.2f} s** empirical, **{seconds(name, n, 'profile'):.2f} s** profile",
        target,
    )


def fits() -> list[Row]:
    small, large = (alone(measures.fit, "linear", n, "profile") for n in (50_000, 500_000))
    empirical, profile = (alone(measures.second_thread, "linear", 500_000, se) for se in ("empirical", "profile"))
    demo, growth = alone(measures.demo), {key: large[key] / small[key] for key in ("seconds", "gib")}
    return [
        against_peer("1,000 `linear` subjects, empirical errors", "JMMLSM", "reference", 1_000, "3,000 times"),
        against_peer("10,000 with constant variance, empirical errors", "jmcs", "constant", 10_000, "50 times"),
        both_errors("50,000 `linear` subjects", "linear", 50_000, "2 s"),
        both_errors(
            f"500,000 `linear` subjects, {large['visits'] / 1e6:.1f} million visits", "linear", 500_000, "8 s, 15 s"
        ),
        ("the same: the process's peak, input included", f"**{large['gib']:.2f} GiB**", "2 GiB"),
        both_errors("100,000 `blood_pressure` subjects, four random effects", "blood_pressure", 100_000, "7 s, 15 s"),
        (
            "50,000 to 500,000 subjects",
            f"**{growth['seconds']:.1f} times** the time, {growth['gib']:.1f} times the peak",
            "11 times",
        ),
        (
            "one thread to two, 500,000 subjects",
            f"**{empirical:.2f} times** empirical, **{profile:.2f} times** profile",
            "1.7 times",
        ),
        (
            "`jmh-polars demo`, the whole process",
            f"**{demo['first']:.1f} s** first, **{demo['later']:.1f} s** after",
            "25 s, 3 s",
        ),
    ]


def general() -> list[Row]:
    small, large = (seconds("value", n, "profile") for n in (10_000, 100_000))
    shift = alone(measures.interpolation_shift, 2_000)
    return [
        both_errors("`value`, random intercept and slope, two causes, 100,000 subjects", "value", 100_000, "120 s"),
        ("10,000 to 100,000 subjects", f"**{large / small:.1f} times** the time", "13 times"),
        ("largest difference from exact sums, 2,000 subjects", f"**{shift:.4f}** standard errors", "0.02"),
    ]


def prediction() -> list[Row]:
    small, large = (alone(measures.prediction, n) for n in (10_000, 100_000))
    return [
        ("predict 100,000 at three horizons, from a fit to 100,000", f"**{large['predict']:.2f} s**", "5 s"),
        ("score those risks", f"**{large['evaluate']:.2f} s**", "2 s"),
        (
            "10,000 to 100,000 in both fit and prediction",
            f"**{large['predict'] / small['predict']:.1f} times** the time",
            "13 times",
        ),
    ]


def targets() -> str:
    table = markdown(["Work", "Measured", "Target"], [*fits(), *general(), *prediction()], 3)
    return f"{table}\n\nMeasured on {machine.description()}."


def stages() -> str:
    linear, pressure = alone(measures.stages, "linear", 500_000), alone(measures.stages, "blood_pressure", 100_000)
    rows = [(stage, f"{linear[stage]:.2f}", f"{pressure[stage]:.2f}") for stage in linear]
    return markdown(["Seconds on one thread", "500,000 `linear`", "100,000 `blood_pressure`"], rows, 1)


def limits() -> str:
    bandwidth, rate = alone(machine.bytes_a_second), alone(machine.exponentials_a_second)
    costs = [alone(measures.one_pass, *case) for case in (("linear", 500_000), ("blood_pressure", 100_000))]
    rows = [
        ("nodes", *(f"{c['nodes']:.0f}" for c in costs)),
        ("bytes read", *(f"{c['bytes']:.0f}" for c in costs)),
        ("exponentials", *(f"{c['exponentials']:.0f}" for c in costs)),
        (
            f"ns to read those bytes at {bandwidth / 1e9:.0f} GB/s",
            *(f"{1e9 * c['bytes'] / bandwidth:.0f}" for c in costs),
        ),
        (
            f"ns for those exponentials at {1e9 / rate:.2f} ns each",
            *(f"{1e9 * c['exponentials'] / rate:.0f}" for c in costs),
        ),
        ("ns measured", *(f"{1e9 * c['seconds']:.0f}" for c in costs)),
    ]
    return markdown(["A subject in one pass, on one thread", "500,000 `linear`", "100,000 `blood_pressure`"], rows, 1)


def scaling(image: Path) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for se, colour, marker in (("profile", "#0072B2", "o"), ("empirical", "#D55E00", "s")):
        axes.loglog(SIZES, [seconds("linear", n, se) for n in SIZES], marker=marker, color=colour, label=f'se="{se}"')
    last = seconds("linear", SIZES[-1], "empirical")
    axes.loglog(
        [SIZES[-1] / 1e3, SIZES[-1]], [last / 1e3, last], ":", color="grey", label="time in proportion to subjects"
    )
    axes.set(xlabel="Subjects (13 visits each)", ylabel="Seconds, from frames to standard errors")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(image, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables and the plot in docs/performance.md")
    write = parser.parse_args().write
    for section in (targets, stages, limits):
        print(text := section(), end="\n\n", flush=True)
        if write:
            put_between_markers(measures.ROOT / "docs/performance.md", section.__name__, text)
    scaling(measures.ROOT / "docs/images/scaling.png" if write else Path("scaling.png"))
