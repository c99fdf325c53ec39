"""The R packages that fit the same models, where R has them."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import cohorts
import polars as pl
from measures import converged, read_cohort, timed

import jmh_polars as jmh


@dataclass(frozen=True)
class MeanAndSD(jmh.Association):
    """FlexVarJM's association."""

    def features(self, process: jmh.Process) -> dict[str, jmh.Feature]:
        return {"mean": process.mean, "sd": (process.log_variance / 2).exp()}


def seconds(folder: str, package: str) -> float | None:
    """The package's on the folder's tables, or None where it is not installed."""
    probe = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True, check=False).returncode:
        return None
    for table, frame in zip(("visits", "subjects"), read_cohort(folder), strict=True):
        frame.write_csv(Path(folder) / f"{table}.csv")
    command = ["Rscript", str(Path(__file__).with_name("peers.R")), package, folder]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()[-1])


def like_flexvarjm(folder: str) -> tuple[float, list[tuple[str, str, float, float]]]:
    """Our seconds for its model, and our estimates with their errors."""
    model, tables = cohorts.model("small", association=MeanAndSD(), baseline="spline"), read_cohort(folder)
    converged(model, tables)
    spent, fit = timed(lambda: converged(model, tables))
    return spent, fit.tidy().filter(pl.col("submodel") != "baseline").select(
        "submodel", "term", "estimate", "std_error"
    ).rows()
