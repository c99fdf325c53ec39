"""The replicates of a study as Markdown, beside the paper's tables."""

import math
import re
from itertools import combinations
from pathlib import Path

import polars as pl

import jmh_polars as jmh
from simulations.designs import Arm, Study
from simulations.pages import markdown
from simulations.replicates import TERM

NOMINAL = 0.95
STATUSES = {"ok": "Converged", "boundary": "At the boundary", "not_converged": "Not converged", "failed": "Failed"}
METRICS = {"mape": "MAPE4", "brier": "Brier score", "c_index": "C-index"}
PAPER = pl.read_csv(Path(__file__).with_name("paper.csv"), comment_prefix="#", infer_schema=False)
_PRINTED = {"bias": "Paper: bias", "sd": "SD", "se": "SE", "coverage": "Coverage"}


def report(name: str, study: Study, cohorts: pl.DataFrame, results: pl.DataFrame) -> str:
    replicates = results["replicate"].n_unique()
    visits, censored, first, second = cohorts.mean().row(0)
    opening = (
        f"Replicates: {replicates}. On average {censored:.1%} of subjects were censored, {first:.1%} had cause 1 and "
        f"{second:.1%} cause 2, with {visits:.1f} visits a subject."
    )
    if study.cross_validated:
        parts = [_folds(study, results), *(_scores(study, results, metric) for metric in METRICS)]
    else:
        parts = [_fits(study, results), *(_estimates(name, study, arm, results) for arm in study.arms)]
    return "\n\n".join([opening, *parts])


def summarise(results: pl.DataFrame, truth: pl.DataFrame) -> pl.DataFrame:
    """Bias, SD, mean standard error and coverage of each term. A replicate without an interval does not cover."""
    replicates = results["replicate"].n_unique()
    covers = pl.col("truth").is_between(pl.col("conf_low"), pl.col("conf_high"))
    return (
        truth.join(results, on=TERM, nulls_equal=True, maintain_order="left_right")
        .group_by(*TERM, "truth", maintain_order=True)
        .agg(
            bias=(pl.col("estimate") - pl.col("truth")).mean(),
            sd=pl.col("estimate").std(),
            se=pl.col("std_error").mean(),
            coverage=covers.sum() / replicates,
        )
        .with_columns(error=(pl.col("coverage") * (1 - pl.col("coverage")) / replicates).sqrt())
    )


def _fits(study: Study, results: pl.DataFrame) -> str:
    rows = []
    for arm in study.arms:
        for se in arm.errors:
            fits = results.filter(arm=arm.name, se=se).group_by("replicate")
            fits = fits.agg(
                pl.first("status", "warned", "iterations"),
                finite=pl.col("estimate").is_finite().fill_null(False).all(),
            )
            counts = [*_count_statuses(fits), fits["warned"].sum(), fits["finite"].sum(), fits["iterations"].max()]
            rows.append([_title(arm), f"`{se}`", *counts])
    return markdown(
        ["Fit", "Standard errors", *STATUSES.values(), "Warned", "All estimates finite", "Most iterations"], rows, 2
    )


def _estimates(name: str, study: Study, arm: Arm, results: pl.DataFrame) -> str:
    results = results.filter(arm=arm.name)
    summaries = {se: summarise(results.filter(se=se), _truth(study, arm, results)) for se in arm.errors}
    first = summaries[arm.errors[0]]
    printed = PAPER.filter(study=name, table=arm.name)
    paper = {row[:3]: row[3:] for row in printed.select(*TERM, *_PRINTED).rows()}
    by_term = [
        {row[:3]: row[3:] for row in s.select(*TERM, "se", "coverage", "error").rows()} for s in summaries.values()
    ]
    rows = []
    for submodel, cause, term, truth, bias, sd in first.select(*TERM, "truth", "bias", "sd").rows():
        short = re.sub(r"bs\([^)]*\)", "B", term)
        row = [f"{submodel} {cause or ''}".strip(), f"`{short}`", f"{truth:g}", _number(bias), _number(sd)]
        for terms in by_term:
            se, coverage, error = terms.get((submodel, cause, term), (None, 0, 0))
            row += [_number(se), f"{100 * coverage:.1f} ± {100 * error:.1f}"]
        rows.append([*row, *(paper.get((submodel, cause, short), [""] * len(_PRINTED)) if paper else [])])
    header = ["Submodel", "Term", "Truth", "Bias", "SD"]
    header += [text for se in arm.errors for text in (f"SE, `{se}`", f"Coverage, `{se}`")]
    table = markdown(header + (list(_PRINTED.values()) if paper else []), rows, 2)
    notes = [_coverage(se, summary, results["replicate"].n_unique()) for se, summary in summaries.items()]
    return "\n\n".join(
        [f"### {_title(arm)}", table, " ".join([*notes, *_without_errors(results), *_null_variance(study, results)])]
    )


def _truth(study: Study, arm: Arm, results: pl.DataFrame) -> pl.DataFrame:
    """A constant variance has no true value where the variance differs. A needless fixed effect in it has 0."""
    truth = jmh.true_values(study.scenario, **study.options)
    if arm.model.variance == "~ 1" and truth.filter(submodel="variance").height > 1:
        return truth.filter(pl.col("submodel") != "variance")
    fitted = (
        results.select(TERM)
        .unique(maintain_order=True)
        .join(truth, TERM, "left", nulls_equal=True, maintain_order="left")
    )
    needless = pl.when(submodel="variance").then(0.0)
    return fitted.with_columns(pl.col("truth").fill_null(needless)).drop_nulls("truth")


def _coverage(se: str, summary: pl.DataFrame, replicates: int) -> str:
    if summary.is_empty():
        return f"No fit with `{se}` standard errors gave estimates."
    coverage, error = summary["coverage"].to_numpy(), math.sqrt(NOMINAL * (1 - NOMINAL) / replicates)
    near = (abs(coverage - NOMINAL) <= 2 * error).sum()
    return (
        f"With `{se}`, coverage runs from {coverage.min():.1%} to {coverage.max():.1%} and averages "
        f"{coverage.mean():.1%}; {near} of {len(coverage)} terms are within two Monte Carlo errors "
        f"({200 * error:.1f} points) of 95%."
    )


def _without_errors(results: pl.DataFrame) -> list[str]:
    count = results.filter(pl.col("std_error").is_finite().not_().fill_null(True).all().over("replicate", "se"))
    count = count["replicate"].n_unique()
    return [f"{count} of the fits gave no standard errors, and count as not covering."] if count else []


def _null_variance(study: Study, results: pl.DataFrame) -> list[str]:
    """No interval for a variance includes 0, so where that is the truth, its estimates are described instead."""
    term = "var(omega[Intercept])"
    estimates = results.filter(term=term)["estimate"].to_numpy()
    if not len(estimates) or term in jmh.true_values(study.scenario, **study.options)["term"]:
        return []
    return [f"`{term}` is truly 0; its estimates average {estimates.mean():.4f} and reach {estimates.max():.4f}."]


def _folds(study: Study, scores: pl.DataFrame) -> str:
    folds = scores.filter(pl.col("status") != "undefined").unique(["model", "replicate", "repeat", "fold"])
    rows = [[f"{arm.name}: {_title(arm)}", *_count_statuses(folds.filter(model=arm.name))] for arm in study.arms]
    splits = f"Random splits of each cohort into {scores['fold'].n_unique()} folds: {scores['repeat'].n_unique()}."
    return f"{splits}\n\n{markdown(['Training fits', *STATUSES.values()], rows, 1)}"


def _scores(study: Study, scores: pl.DataFrame, metric: str) -> str:
    """Means over the folds that every model scored, first within each cohort. Differences are paired by cohort."""
    names, cell = [arm.name for arm in study.arms], ["cause", "horizon"]
    pairs = {f"{a} - {b}": pl.col(a) - pl.col(b) for a, b in combinations(names, 2)}
    folds = scores.filter(metric=metric).pivot("model", index=[*cell, "replicate", "repeat", "fold"], values="value")
    rows = []
    for key, part in folds.sort(cell, maintain_order=True).group_by(cell, maintain_order=True):
        scored = part.drop_nulls(names)
        cohorts = scored.group_by("replicate", maintain_order=True).agg(pl.mean(*names)).with_columns(**pairs)
        means = [_number(cohorts[name].mean(), 4) for name in names]
        differences = [_with_error(cohorts[pair]) for pair in pairs]
        rows.append([key[0], f"{key[1]:g}", f"{scored.height} of {part.height}", *means, *differences])
    return f"### {METRICS[metric]}\n\n{markdown(['Cause', 'Horizon', 'Folds', *names, *pairs], rows, 0)}"


def _with_error(values: pl.Series) -> str:
    error = f" ± {values.to_numpy().std(ddof=1) / math.sqrt(len(values)):.4f}" if len(values) > 1 else ""
    return _number(values.mean(), 4) + error


def _count_statuses(fits: pl.DataFrame) -> list[int]:
    return [fits.filter(status=status).height for status in STATUSES]


def _title(arm: Arm) -> str:
    return f"{arm.title}, n = {arm.subjects:,}"


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None else "over 1,000" if value > 1_000 else f"{value:z.{digits}f}"
