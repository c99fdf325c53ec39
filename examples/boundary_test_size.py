"""How often does `compare` find that variability differs between subjects, when it does not?

python examples/boundary_test_size.py [replicates] [subjects]
"""

import sys
import warnings
from dataclasses import replace

import polars as pl
from scipy.special import chdtrc

import jmh_polars as jmh


def one_test(constant: jmh.JointModel, subjects: int, seed: int) -> dict[str, object]:
    tables = jmh.simulate(subjects, "homogeneous", seed=seed)
    control = jmh.Control(progress=False, checks=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ConvergenceWarning)  # the larger model's variance is truly zero
        models = constant, replace(constant, variance="~ 1 + (1 | id)")
        try:
            test = jmh.compare(*(model.fit(*tables, se="none", control=control) for model in models)).row(1, named=True)
        except jmh.ModelError:
            return {}
    return {"law": test["law"], "p": test["p_value"], "plain_p": chdtrc(test["df"], test["statistic"])}


def main(replicates: int = 500, subjects: int = 500) -> None:
    joint = jmh.JointModel(**jmh.true_model("homogeneous"))
    models = {"biomarker alone": replace(joint, hazard=None), "shared": joint}
    rows = [
        {"model": name} | one_test(model, subjects, seed)
        for name, model in models.items()
        for seed in range(replicates)
    ]
    tests = pl.DataFrame(rows, schema={"model": pl.String, "law": pl.String, "p": pl.Float64, "plain_p": pl.Float64})
    sizes = tests.group_by("model", maintain_order=True).agg(
        pl.col("law").drop_nulls().first(),
        replicates=pl.len(),
        no_test=pl.col("p").null_count(),
        rejected=(pl.col("p") < 0.05).mean(),
        rejected_by_plain_chi2=(pl.col("plain_p") < 0.05).mean(),
    )
    with pl.Config(fmt_str_lengths=60, tbl_width_chars=140):
        print(sizes)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
