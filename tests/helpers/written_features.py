"""A small cohort with covariates that change, and a way to evaluate features written on the spot."""

from dataclasses import dataclass

import numpy as np
import polars as pl

import jmh_polars as jmh
from jmh_polars.association import bind, covariates_of, feature_values
from jmh_polars.cohort import prepare
from jmh_polars.formula import parse_model

N = 40
VISIT_TIMES = (0.0, 1.1, 2.3, 3.7, 5.0)


@dataclass(frozen=True)
class Written(jmh.Association):
    write: object

    def features(self, process):
        written = self.write(process)
        return written if isinstance(written, dict) else {"it": written}


def tables():
    """Subjects exit in the order of their ids, so an id is also the subject's index in the cohort."""
    rng = np.random.default_rng(1)
    subjects = pl.DataFrame(
        {
            "id": np.arange(N),
            "exit": np.linspace(5.5, 9, N),
            "cause": np.arange(N) % 3,
            "age": rng.uniform(40, 80, N),
            "male": np.arange(N) % 2 * 1.0,
        }
    )
    visits = subjects.select("id").join(pl.DataFrame({"t": VISIT_TIMES}), how="cross", maintain_order="left_right")
    return visits.with_columns(y=rng.normal(50, 3, 5 * N), dose=rng.uniform(1, 2, 5 * N)), subjects


class Bound:
    """Features under fixed parameters, as a function of the subject and time."""

    def __init__(self, write, mean="t + (t | id)", variance="t + (1 | id)", hazard="age"):
        association = Written(write) if callable(write) else jmh.association.resolve(write)
        spec = parse_model(f"y ~ {mean}", f"~ {variance}", f"Surv(exit, cause) ~ {hazard}", time="t")
        self.encoding, self.cohort, _ = prepare(spec, *tables(), covariates=covariates_of(association))
        self.features = bind(association, self.encoding)
        rng = np.random.default_rng(2)
        self.beta = rng.uniform(0.5, 1, len(self.encoding.x_names))
        self.tau = rng.uniform(0.1, 0.3, len(self.encoding.w_names))
        self.theta = rng.uniform(0, 0.3, (N, len(self.encoding.effect_names)))

    def channels(self, subject, time, as_of=None):
        time = np.atleast_1d(time).astype(float)
        as_of = time if as_of is None else np.full(len(time), as_of, dtype=float)
        return self.features.channels(self.cohort, np.full(len(time), subject), time, as_of)

    def __call__(self, subject, time, as_of=None):
        """One row a feature and one column a time."""
        theta = self.theta[np.full(np.size(time), subject)]
        return feature_values(self.features.tape, self.channels(subject, time, as_of), self.beta, self.tau, theta).T
