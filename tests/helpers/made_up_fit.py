"""A fit with chosen parameters and baselines, beside what the dense model says of its subjects."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
from dense_model import Subject, Truth, tables
from scipy.special import logsumexp
from written_features import Written

import jmh_polars as jmh
from jmh_polars.association import bind, resolve
from jmh_polars.cohort import prepare
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.parameters import Layout, Parameters

EFFECTS = ("b[Intercept]", "b[t]", "omega[Intercept]", "omega[t]")
LEVELS = ("mean", "log_variance")
CURRENT_SD = Written(lambda p: {"mean": p.mean, "sd": (p.log_variance / 2).exp()})
EXPOSURE = Written(lambda p: {"mean_area": p.mean.area(), "log_variance": p.log_variance})
MODELS = {
    "shared": Truth("shared", EFFECTS[:3]),
    "none": Truth("none"),
    "value": Truth("value", LEVELS),
    "slope": Truth("slope", ("mean", "mean_slope", "log_variance")),
    "current_sd": Truth(CURRENT_SD, ("mean", "sd")),
    "cumulative_exposure": Truth(EXPOSURE, ("mean_area", "log_variance")),
    "shared, strata, start-stop": Truth("shared", EFFECTS[:3], entry=True, strata=True),
    "value, strata, start-stop": Truth("value", LEVELS, entry=True, strata=True),
    "variance slopes": Truth("latent", ("latent_mean", "latent_log_variance"), n_b=1, n_omega=2),
    "no b": Truth("shared", EFFECTS[2:3], n_b=0),
    "no omega": Truth("shared", EFFECTS[:2], n_omega=0),
    "no effects": Truth("value", ("mean",), n_b=0, n_omega=0),
}
END = 4.0


@functools.cache
def _any_fit():
    return jmh.JointModel(**jmh.true_model("linear")).fit(*jmh.simulate(300, seed=1), se="none")


class Case:
    """Twenty subjects, and about `count` jumps: some tied across causes, with a mix of causes that drifts."""

    def __init__(self, truth, count=40, causes=2, seed=0, total=1.5):
        self.truth, model = truth, jmh.JointModel(**truth.formulas())
        exits, outcomes = np.arange(20) % 8 / 2 + 0.5, np.arange(20) % (causes + 1)
        self.visits, self.subjects = tables(exits, outcomes, seed, periods=truth.entry)
        encoding, _, notes = prepare(model.spec, self.visits, self.subjects)
        features = bind(resolve(truth.association), encoding, truth.terms)
        rng, n = np.random.default_rng(seed), truth.n_b + truth.n_omega
        scale = np.array([0.8, 0.2][: truth.n_b] + [0.5, 0.1][: truth.n_omega])
        factor = (np.eye(n) + np.tril(rng.uniform(-0.4, 0.4, (n, n)), -1)) * scale[:, None]
        size = [0.2 if term == "mean_area" else 1.0 for term in ("x", "drug", *truth.terms)]
        hazard = rng.uniform(-1, 1, (causes, len(size))) * size
        self.parameters = Parameters(rng.uniform(-0.3, 0.3, 4), rng.uniform(-0.2, 0.2, 3), hazard, factor @ factor.T)
        self.jumps = self._draw_jumps(rng, count, causes, total)
        cause, site, time, size = (column.to_numpy(writable=True) for column in self.jumps)
        solution = replace(
            _any_fit().solution,
            layout=Layout.of(encoding, features),
            parameters=self.parameters,
            jumps=Jumps(cause, (site == "b").astype(np.int64), time, np.ones(len(time))),
            log_jump=np.log(size),
            centre=np.zeros(hazard.shape[1]),
            time_pieces=2,
        )
        notes = replace(notes, followed=())  # the made-up jumps cover all of follow-up, in each stratum
        fitted = replace(_any_fit().fitted, encoding=encoding, features=features, solution=solution, notes=notes)
        self.fit = replace(_any_fit(), model=model, fitted=fitted)

    def _draw_jumps(self, rng, count, causes, total):
        time = rng.integers(1, 1 + 8 * count, count) * END / (8 * count)
        cause = np.minimum(rng.uniform(size=count) ** (0.5 + time / 2) * causes, causes - 1).astype(np.int64)
        site = rng.choice(["a", "b"] if self.truth.strata else ["a"], count)
        drawn = pl.DataFrame({"cause": cause, "site": site, "time": time})
        events = self.subjects.filter(pl.col("cause") > 0)
        site = "site" if self.truth.strata else pl.lit("a")
        own = events.select(pl.col("cause") - 1, site=site, time="exit")
        jumps = pl.concat([drawn, own]).unique().sort("cause", "site", "time")
        return jumps.with_columns(size=rng.uniform(0.5, 1.5, len(jumps)) * total / len(jumps))

    def subject(self, id):
        visits, rows = self.visits.filter(id=id), self.subjects.filter(id=id)
        return Subject(self.truth, visits, rows, self.parameters, self.jumps)

    def survivor(self, id, landmark):
        """The subject with its visits up to the landmark, at risk for ever under the rows that had begun by then."""
        rows = self.subjects.filter(id=id).sort("entry")
        rows = rows.filter((pl.col("entry") <= landmark) | (pl.int_range(pl.len()) == 0))
        rows = rows.with_columns(exit=pl.col("entry").shift(-1).fill_null(np.inf), cause=0)
        visits = self.visits.filter(pl.col("t") <= landmark, id=id)
        return Subject(self.truth, visits, rows, self.parameters, self.jumps)

    def visited_by(self, landmark):
        return self.visits.filter(pl.col("t") <= landmark)["id"].unique().sort().to_list()


def log_visits(subject, theta):
    paths = subject.paths(theta, subject.t, subject.dose)
    log_variance = paths["log_variance"] + 0 * subject.t
    return -0.5 * (log_variance + (subject.y - paths["mean"]) ** 2 * np.exp(-log_variance)).sum(axis=1)


def jump_hazards(subject, theta):
    """(nodes, jumps), zero in other strata."""
    return np.exp(subject.eta(theta)) * subject.size * (subject.at_risk | subject.before_entry)


def log_surviving(subject, landmark):
    return lambda theta: log_visits(subject, theta) - jump_hazards(subject, theta) @ (subject.time <= landmark)


def dense_posterior(sigma, log_factor, points=17):
    """Nodes and weights of a tensor grid that is moved onto the posterior."""
    n, root = len(sigma), np.linalg.cholesky(sigma)
    centre, scale = np.zeros(n), np.eye(n)
    for count in (7, 7, 7, points):
        x, w = np.polynomial.hermite_e.hermegauss(count)
        index = np.indices((count,) * n).reshape(n, count**n).T
        xi = centre + x[index] @ scale.T
        logs = (np.log(w) + x**2 / 2)[index].sum(axis=1) - 0.5 * (xi**2).sum(axis=1) + log_factor(xi @ root.T)
        weights = np.exp(logs - logsumexp(logs))
        centre = weights @ xi
        scale = np.linalg.cholesky((xi - centre).T * weights @ (xi - centre) + 0.01 * np.eye(n))
    return xi[weights > 1e-11] @ root.T, weights[weights > 1e-11]


def naive_risks(subject, landmark, horizons, points=17):
    """Risks (horizons, causes) and survival (horizons,), from every event time at every node."""
    theta, weights = dense_posterior(subject.parameters.sigma, log_surviving(subject, landmark), points)
    times, position = np.unique(subject.time, return_inverse=True)
    hazards = np.zeros((len(theta), len(times), len(subject.parameters.hazard)))
    own = (subject.at_risk | subject.before_entry) & (subject.time > landmark)
    hazards[:, position[own], subject.cause[own]] = jump_hazards(subject, theta)[:, own]
    total = hazards.sum(axis=2)
    leaving = np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total) / np.where(total > 0, total, 1)
    covered = times <= np.array(horizons)[:, None]
    return covered @ np.einsum("n,nt,ntk->tk", weights, leaving, hazards), weights @ np.exp(-total @ covered.T)
