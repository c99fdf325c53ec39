"""The library's likelihood at random parameters, set up beside the dense model's."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from dense_model import Truth, subjects_of, tables
from hypothesis import strategies as st
from written_features import Written

from jmh_polars import JointModel
from jmh_polars.association import bind, resolve
from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.shard import Shard

EFFECTS = ("b[Intercept]", "b[t]", "omega[Intercept]", "omega[t]")
LEVELS = ("mean", "log_variance")
CURRENT_SD = Written(lambda p: {"mean": p.mean, "sd": (p.log_variance / 2).exp()})
EXPOSURE = Written(lambda p: {"mean_area": p.mean.area(), "log_variance": p.log_variance})
ASSOCIATIONS = {
    "shared": Truth("shared", EFFECTS[:3]),
    "none": Truth("none"),
    "value": Truth("value", LEVELS),
    "latent": Truth("latent", ("latent_mean", "latent_log_variance")),
    "slope": Truth("slope", ("mean", "mean_slope", "log_variance")),
    "current_sd": Truth(CURRENT_SD, ("mean", "sd")),
    "cumulative_exposure": Truth(EXPOSURE, ("mean_area", "log_variance")),
}
SHAPES = {
    "shared, variance slopes": Truth("shared", EFFECTS, n_omega=2),
    "slope, variance slopes": Truth("slope", ("mean", "mean_slope", "log_variance", "log_variance_slope"), n_omega=2),
    "current_sd, variance slopes": Truth(CURRENT_SD, ("mean", "sd"), n_b=1, n_omega=2),
    "no b": Truth("shared", EFFECTS[2:3], n_b=0),
    "no omega": Truth("shared", EFFECTS[:2], n_omega=0),
    "no effects": Truth("value", ("mean",), n_b=0, n_omega=0),
}


class Trial:
    """The library's likelihood at random parameters, beside the dense model's."""

    def __init__(self, truth, exits, causes, seed, weights=None):
        self.truth, self.weighted = truth, weights is not None
        within_visit = truth.n_kappa is not None
        self.tables = tables(exits, causes, seed, periods=truth.entry, repeats=bool(truth.residuals) or within_visit)
        with patch("jmh_polars.cohort.preparation.check_absorbed"):  # the sums exist even where a maximum does not
            self.encoding, cohort, _ = prepare(JointModel(**truth.formulas()).spec, *self.tables, weights=weights)
        features = bind(resolve(truth.association), self.encoding, truth.terms)
        terms = dict(truth.residuals)
        residuals = Residuals.of((), terms.keys() & {"serial", "same_time"}, "t" if "df" in terms else "normal")
        shard = Shard(cohort, features, Layout.of(self.encoding, features, residuals), 1)
        self.likelihood, _ = Plan.of(shard, features).likelihood()
        self.likelihood.retune(
            accuracy=Accuracy(12 if "df" in dict(truth.residuals) else 8), grid=self.likelihood.tuning.grid.finer()
        )
        rng, n = np.random.default_rng(seed), truth.n_b + truth.n_omega + (truth.n_kappa or 0)
        scale = np.array([0.8, 0.2][: truth.n_b] + [0.5, 0.1][: truth.n_omega] + [0.5, 0.1][: truth.n_kappa or 0])
        factor = (np.eye(n) + np.tril(rng.uniform(-0.4, 0.4, (n, n)), -1)) * scale[:, None]
        size = [0.1 if term == "mean_area" else 0.5 for term in ("x", "drug", *truth.terms)]
        hazard = rng.uniform(-1, 1, (max(causes), len(size))) * size
        parameters = Parameters(
            rng.uniform(-0.3, 0.3, 4),
            rng.uniform(-0.2, 0.2, 3 + 2 * within_visit),
            hazard,
            factor @ factor.T,
            np.array([value for _, value in truth.residuals]),
            skew=np.array([0.4 * (-1) ** n] * (truth.level == "skewed")),
        )
        log_jump = np.log(rng.uniform(0.3, 1, len(self.likelihood.events)) / len(exits))
        self.point = self.likelihood.evaluate(
            np.concatenate([self.likelihood.coordinates.vector(parameters), log_jump])
        )

    def subjects(self, position=None):
        position, jumps = self.point.position if position is None else position, self.likelihood.jumps
        sites = np.array(["a", "b"])[jumps.stratum]
        table = pl.DataFrame([jumps.cause, sites, jumps.time, np.exp(position[self.likelihood.size :])])
        parameters = self.likelihood.coordinates.parameters(position)
        truth = replace(self.truth, residuals=tuple(zip(dict(self.truth.residuals), parameters.residual, strict=True)))
        return subjects_of(truth, *self.tables, parameters, table)

    def check_sums(self, points):
        subjects = self.subjects()
        weights = np.array([subject.weight if self.weighted else 1.0 for subject in subjects])
        values, gradients = map(np.array, zip(*(subject.likelihood(points) for subject in subjects), strict=True))
        assert self.point.value == pytest.approx(weights @ values / weights.mean(), abs=1e-3)
        assert self.point.gradient[self.likelihood.size :] == pytest.approx(
            weights @ gradients / weights.mean(), abs=2e-4
        )

    def check_gradient(self):
        def value(step):
            return self.likelihood.evaluate(self.point.position + step).value

        steps = 1e-4 * np.eye(len(self.point.position))[: self.likelihood.size + 3]
        differences = [(value(step) - value(-step)) / 2e-4 for step in steps]
        assert self.point.gradient[: len(steps)] == pytest.approx(differences, abs=2e-4, rel=2e-5)


def spread_out(truth, n=24, causes=3, **options):
    """Enough distinct event times that sums over them are interpolated."""
    return Trial(truth, np.arange(1, n + 1) * 4 / n, np.arange(n) % causes + (np.arange(n) > 1), 3, **options)


# Times on a coarse grid tie within and across causes, and with visits, entries and changes of covariates.
OUTCOMES = st.lists(st.tuples(st.integers(1, 8).map(lambda k: k / 2), st.integers(0, 2)), max_size=14)


def with_some_of_each(outcomes):
    return zip(*[(1.0, 1), (1.0, 2), (1.0, 0), (2.0, 1), (3.0, 2), (4.0, 0), *outcomes], strict=True)
