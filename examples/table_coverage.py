"""How often the intervals of the tables for a paper cover the truth.

    python examples/table_coverage.py [--replicates 100] [--write]

The cohorts and the true values come from NumPy alone. `--write` puts the result into docs/evidence/coverage.md.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl
from simulations.pages import markdown, put_between_markers

import jmh_polars as jmh

SUBJECTS, LANDMARK, HORIZON, IMPUTATIONS = 1000, 1.5, 4.0, 5
CONTROL = jmh.Control(threads=1, progress=False, checks=False)
SIGMA = np.array([[100.0, 2.1], [2.1, 0.49]])  # of the level and the log variance
TYPICAL_SD, SPREAD = 10.0, 0.7
RATES, GAMMA = np.array([0.07, 0.05]), np.array([0.5, -0.3])
ALPHA = np.array([[0.03, 0.6], [0.0, 0.0]])  # the second cause has nothing to do with the biomarker
MODEL = jmh.JointModel("sbp ~ x + time + (1 | id)", "~ 1 + (1 | id)", "Surv(exit, cause) ~ x")

Result = tuple[str, float, float, float, float]  # what, the truth, the estimate and its limits


def draw(seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    rng = np.random.default_rng(seed)
    x, theta = rng.integers(0, 2, SUBJECTS), rng.standard_normal((SUBJECTS, 2)) @ np.linalg.cholesky(SIGMA).T
    events = rng.exponential(1 / (RATES * np.exp(np.outer(x, GAMMA) + theta @ ALPHA.T)))
    times = np.column_stack([rng.uniform(4, 6, SUBJECTS), events])
    subjects = pl.DataFrame({"id": range(SUBJECTS), "x": x, "exit": times.min(axis=1), "cause": times.argmin(axis=1)})
    id, visit = np.nonzero(np.arange(12) / 2 < times.min(axis=1)[:, None])
    sbp = rng.normal(130 + 4 * x[id] + visit / 4 + theta[id, 0], TYPICAL_SD * np.exp(theta[id, 1] / 2))
    return pl.DataFrame({"id": id, "time": visit / 2, "sbp": sbp}), subjects


def true_values() -> tuple[float, float, float]:
    """Of the first cause: the top quartile's ratio, and the risks at the 10th and 90th percentiles."""
    normal = np.array([NormalDist().inv_cdf(p) for p in (np.arange(20_000) + 0.5) / 20_000])
    score, other = (grid.ravel() for grid in np.meshgrid(normal[5::10], normal[100::200], indexing="ij"))
    theta = np.column_stack([score, other]) @ np.linalg.cholesky(SIGMA[::-1, ::-1]).T[:, ::-1]
    design, beta = np.column_stack([np.repeat(np.eye(4), len(score) // 4, axis=0), theta[:, 0]]), np.zeros(5)
    for _ in range(20):  # while events are few, a Cox model of the true quartiles and level is this Poisson fit
        mean = np.exp(design @ beta)
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (np.exp(theta @ ALPHA[0]) - mean))

    def risk(share: float) -> float:
        theta = np.column_stack([SIGMA[0, 0] ** 0.5 * normal, SPREAD * NormalDist().inv_cdf(share) + 0 * normal])
        rates = np.concatenate([RATES * np.exp(x * GAMMA + theta @ ALPHA.T) for x in (0, 1)])
        return float(np.mean(rates[:, 0] / rates.sum(axis=1) * -np.expm1(-HORIZON * rates.sum(axis=1))))

    return np.exp(beta[3] - beta[0]), risk(0.1), risk(0.9)


def imputations(visits: pl.DataFrame, subjects: pl.DataFrame, seed: int) -> Iterator[pl.DataFrame]:
    """x goes missing more often with a high mean reading and without an event, and is drawn from a logistic model."""
    rng, level = np.random.default_rng([1, seed]), visits.group_by("id").agg(pl.mean("sbp")).sort("id")["sbp"] / 10 - 13
    x, exit, cause = (subjects[name].to_numpy() for name in ("x", "exit", "cause"))
    design, beta = np.column_stack([np.ones(SUBJECTS), level, exit, cause == 1, cause == 2]), np.zeros(5)
    seen = rng.logistic(size=SUBJECTS) > design @ [-0.5, 0.5, 0, -1, -1]
    for _ in range(10):
        share = 1 / (1 + np.exp(-design[seen] @ beta))
        covariance = np.linalg.inv(design[seen].T * (share * (1 - share)) @ design[seen])
        beta += covariance @ design[seen].T @ (x[seen] - share)
    for drawn in rng.multivariate_normal(beta, covariance, IMPUTATIONS):
        yield subjects.with_columns(x=np.where(seen, x, rng.logistic(size=SUBJECTS) < design @ drawn))


def replicate(seed: int, truths: tuple[float, float, float], p_values: dict[str, list[float]]) -> Iterator[Result]:
    (top, low_risk, high_risk), data, power = truths, draw(seed), 2 * ALPHA[0, 1]
    fit = MODEL.fit(*data, control=CONTROL)

    def ratio(table: pl.DataFrame, cause: str = "1", **where: object) -> tuple[float, float, float]:
        return table.filter(cause=cause, **where).select("hazard_ratio", "conf_low", "conf_high").row(0)

    yield "Hazard ratio, SD 15 against 10", 1.5**power, *ratio(jmh.variability_ratios(fit, sd=15, reference=10))
    yield "Hazard ratio, top quartile", top, *ratio(jmh.variability_quartiles(fit, *data), group=4)
    curve = jmh.dose_response(fit, *data, sd=[6, 15], reference=10)
    for sd in (6, 15):
        yield f"Spline, SD {sd} against 10", (sd / 10) ** power, *ratio(curve, sd=sd)
    within = jmh.subgroups(fit, *data, by="x")
    for x in "01":
        yield f"Subgroup x = {x}", 1.5**power, *ratio(within, subgroup=x)
    risks = jmh.standardised_risks(fit, *data, horizons=HORIZON, percentiles=[10, 90])
    for row, (name, truth) in enumerate({"10th": low_risk, "90th": high_risk}.items()):
        yield f"Risk at the {name} percentile", truth, *risks.select("risk", "conf_low", "conf_high").row(row)
    yield "Their difference", high_risk - low_risk, *risks.select("^difference.*$").row(1)
    sets = [(MODEL.fit(data[0], table, control=CONTROL), data[0], table) for table in imputations(*data, seed)]
    fits = [one[0] for one in sets]
    yield "Imputed: hazard ratio of x", np.exp(GAMMA[0]), *ratio(jmh.pool(f.hazard_ratios() for f in fits), term="x")
    pooled = jmh.pool(jmh.variability_ratios(one, sd=15, reference=10) for one in fits)
    yield "Imputed: SD 15 against 10", 1.5**power, *ratio(pooled)
    pooled = jmh.pool(jmh.standardised_risks(*one, horizons=HORIZON, percentiles=[10, 90]) for one in sets)
    yield "Imputed: difference of risks", high_risk - low_risk, *pooled.select("^difference.*$").row(1)
    usual = jmh.two_stage(fit, *data, landmark=LANDMARK)
    yield "Two-stage, top quartile of SD, for the unrelated cause", 1.0, *ratio(usual, "2", measure="SD", group=4)
    yield "Two-stage, top quartile of SD, against the true quartiles", top, *ratio(usual, measure="SD", group=4)
    p_values.setdefault("linearity", []).extend(curve.filter(sd=6)["p_nonlinear"])
    p_values.setdefault("interaction", []).extend(within.filter(subgroup="0")["p_interaction"])
    unrelated = jmh.pool(fits, submodel="association", cause=2, joint=True)
    p_values.setdefault("no association with the second cause, by D1,", []).extend(unrelated["p_value"])


def study(replicates: int) -> str:
    truths, results, p_values = true_values(), [], {}
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore", jmh.ModelWarning)  # of an SD of 6, in cohorts where that is rare
        warnings.simplefilter("always", jmh.ConvergenceWarning)
        for seed in range(replicates):
            results += replicate(seed, truths, p_values)
    table = pl.DataFrame(results, schema=["what", "truth", "estimate", "low", "high"], orient="row")
    covered = pl.col("truth").is_between("low", "high").fill_null(False)
    rows = table.group_by("what", maintain_order=True).agg(pl.first("truth"), pl.median("estimate"), c=covered.mean())
    cells = [(what, f"{truth:.3f}", f"{median:.3f}", f"{100 * c:.1f}") for what, truth, median, c in rows.iter_rows()]
    sizes = "; ".join(f"that of {name} in {np.mean(np.less(p, 0.05)):.1%}" for name, p in p_values.items())
    return (
        f"{replicates} cohorts of {SUBJECTS:,} subjects, with {len(warned)} warnings. At 95%, one row's "
        f"Monte Carlo error is {100 * (0.95 * 0.05 / replicates) ** 0.5:.1f} points.\n\n"
        + markdown(["Quantity", "Truth", "Median estimate", "Coverage (%)"], cells, 1)
        + f"\n\nA true hypothesis was rejected at the 5% level: {sizes}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    print(text := study(arguments.replicates))
    if arguments.write:
        put_between_markers(Path(__file__).parent.parent / "docs/evidence/coverage.md", "coverage", text)
