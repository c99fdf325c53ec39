"""Rerun the benchmarks. Run nothing else meanwhile: all of them take from a quarter of an hour to an hour."""

import argparse
import re
from pathlib import Path

import machine
import sections
from bench import Bench
from cohorts import ROOT
from curves import draw_curves
from simulations.pages import put_between_markers

PAGE = ROOT / "docs/evidence/performance.md"
TABLES = {
    table.__name__: table
    for table in (
        sections.studies,
        sections.smaller,
        sections.options,
        sections.tables,
        sections.stages,
        sections.limits,
        sections.flexvarjm,
    )
}


def _without_targets(table: str) -> str:
    return re.sub(r"[^|\n]*\|$", "", table, flags=re.MULTILINE).replace(" \n", "\n") if "| Target |" in table else table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=[*TABLES, "curves"], default=[*TABLES, "curves"])
    parser.add_argument("--against", metavar="COMMIT", help="time the whole studies under this commit too")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/evidence/performance.md")
    given = parser.parse_args()
    bench = Bench(given.against)

    def show(name: str, text: str | None) -> None:
        print(text or f"{name}: R does not have that package.", end="\n\n", flush=True)
        if given.write and text and f"<!-- begin {name} -->" in PAGE.read_text():
            put_between_markers(PAGE, name, _without_targets(text))

    show("machine", f"Measured on {machine.description()}.")
    for name in given.only:
        if name == "curves":
            draw_curves(bench, Path("scaling.png"))
        else:
            show(name, TABLES[name](bench))
    if given.against:
        print(sections.against(bench))


if __name__ == "__main__":
    main()
