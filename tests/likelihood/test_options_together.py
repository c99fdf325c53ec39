"""A skewed level, within_visit and sites, each with other options, against the likelihood's definition."""

import numpy as np
import polars as pl
import pytest
from numpy.polynomial import hermite_e, legendre
from scipy.special import logsumexp

import jmh_polars as jmh

QUIET, SITES = jmh.Control(threads=1, checks=False, tolerance=1e-3, quadrature_tolerance=0.002), 8


def tables(n, readings, entry):
    """The second biomarker misses a third of the rows, and site 0 has no event."""
    rng, site = np.random.default_rng(2), np.arange(n) % SITES
    x, z, other, omega, kappa = rng.normal(size=(5, n))
    level, noise, risk = 0.5 * rng.normal(size=(3, SITES))[:, site]
    b = np.expm1(0.4 * z) / 0.4, -np.expm1(-0.3 * (0.5 * z + 0.85 * other)) / 0.3
    onsets = rng.exponential(1 / (0.1 * np.exp([0.3 * x + 0.3 * b[0] + risk, 0.3 * b[1] + 0.3 * omega])))
    start, stop = entry * rng.uniform(0, 1, n), np.where(site == 0, 5, onsets.min(axis=0).clip(max=5))
    cause = (stop < 5) * (1 + onsets.argmin(axis=0))
    subjects = pl.DataFrame({"id": np.arange(n), "start": start, "stop": stop, "cause": cause, "x": x, "site": site})
    i, t = np.repeat(np.arange(n), 5 * readings), np.tile(np.repeat(np.arange(5) / 2, readings), n)
    fading = np.linalg.cholesky(0.5 * np.eye(5) + 0.5 * np.exp(-np.abs(np.subtract.outer(*[np.arange(5) / 2] * 2))))
    e = np.repeat((rng.normal(size=(2, n, 5)) @ fading.T).reshape(2, -1), readings, axis=1)
    v = rng.normal(size=e.shape) * 0.6 * (readings > 1)
    first = 0.2 * t + b[0][i] + level[i] + np.exp((0.8 * omega + noise)[i] / 2) * e[0] + np.exp(0.4 * kappa[i]) * v[0]
    second = b[1][i] - level[i] + 0.4 * e[0] + 0.8 * e[1] + 0.4 * v[0] + v[1]
    visits = pl.DataFrame({"id": i, "t": t, "a": first, "b": np.where(rng.random(len(i)) < 0.33, np.nan, second)})
    kept = (t < stop[i]) & (stop > start)[i] & (rng.random(len(i)) > 0.15)
    return visits.fill_nan(None).filter(kept), subjects.filter(stop > start)


def grid(size, points):
    """Nodes, and the logs of their weights for an integral without a density."""
    x, w = hermite_e.hermegauss(points)
    index = np.indices((points,) * size).reshape(size, -1).T
    return x[index], (np.log(w) + x**2 / 2)[index].sum(axis=1)


class Subject:
    """Means are 1 + t + b, log variances 1 + omega, and the baselines Weibull's."""

    def __init__(self, fit, visits, row, points):
        self.fit, self.row, layout = fit, row, fit.solution.layout
        long = visits.with_row_index().unpivot(["a", "b"][: layout.biomarkers], index=["index", "t"]).drop_nulls()
        self.rows = long["index"].to_numpy()
        self.t, self.which, self.y = long["t"].to_numpy(), (long["variable"] == "b").to_numpy() * 1, long["value"]
        self.prior = grid(layout.n_effects, points)
        self.xi, self.logs = grid(layout.n_effects, 5)
        shifts = np.zeros(0) if fit.solution.sites is None else fit.solution.sites.mean[row["site"]]
        for size in (5, 5, points):
            logs = self._joint(fit.solution.parameters, shifts)
            centre = (weights := np.exp(logs - logsumexp(logs))) @ self.xi
            spread = (self.xi - centre).T * weights @ (self.xi - centre)
            root, (x, logs) = np.linalg.cholesky(spread + 0.02 * np.eye(len(spread))), grid(len(spread), size)
            self.xi, self.logs = centre + x @ root.T, logs + np.log(np.diag(root)).sum()

    def log_likelihood(self, p, shifts):
        xi, logs = self.prior
        entered = logs + _log_normal(xi) - self._hazards(p, shifts, xi, self.row["start"])[1]
        return logsumexp(self._joint(p, shifts)) - logsumexp(entered)

    def _parts(self, p, shifts, xi):
        layout, theta = self.fit.solution.layout, xi @ np.linalg.cholesky(p.sigma).T
        for j, skew in enumerate(p.skew):
            theta[:, j] = p.sigma[j, j] ** 0.5 * np.expm1(skew * theta[:, j] / p.sigma[j, j] ** 0.5) / skew
        log_variances, every = np.tile(p.tau, (len(xi), 1)), np.zeros(2 * layout.biomarkers + 2)
        log_variances[:, layout.owner["v"]] += theta[:, layout.biomarkers :]
        every[list(layout.sited)] = shifts
        return theta, log_variances, np.split(every, [layout.biomarkers, 2 * layout.biomarkers])

    def _hazards(self, p, shifts, xi, until):
        """Each cause's log hazard at that time, and the sum of the cumulative hazards."""
        if not until:
            return None, 0.0
        (theta, log_variances, (_, _, risk)), (u, w) = self._parts(p, shifts, xi), legendre.leggauss(12)
        (log_scale, shape), slope = p.baseline.reshape(2, 2).T, np.zeros(2)
        if self.fit.model.association == "value":
            theta, slope = np.column_stack([p.beta[0] + theta[:, 0], log_variances]), p.hazard[:, 1] * p.beta[1]
        eta = log_scale + risk + p.hazard[:, 0] * self.row["x"] + theta @ p.hazard[:, 1:].T
        cumulative = until**shape * (w / 2 @ np.exp(slope * until * ((1 + u[:, None]) / 2) ** (1 / shape)))
        return eta + slope * until + np.log(shape * until ** (shape - 1)), np.exp(eta) @ cumulative

    def _joint(self, p, shifts):
        layout, which, gap = self.fit.solution.layout, self.which, np.abs(np.subtract.outer(self.t, self.t))
        theta, log_variances, (level, noise, _) = self._parts(p, shifts, self.xi)
        law, beta, same = dict(zip(layout.residuals.names, p.residual, strict=True)), p.beta.reshape(-1, 2), gap == 0
        residual = self.y.to_numpy() - beta[which, 0] - beta[which, 1] * self.t - theta[:, which] - level[which]
        across = np.where(which[:, None] == which, 1, law.get("cor(a, b)", 0))
        serial, sd = law.get("serial", 0), np.exp((log_variances[:, which] + noise[which]) / 2)
        correlation = across * ((1 - serial) * same + serial * np.exp(-gap / law.get("range", 1)))
        covariance = sd[:, :, None] * correlation * sd[:, None]
        if layout.within_visit:
            # Each biomarker's symmetric root standardises its readings. Those of one row are then correlated.
            own = covariance * (which[:, None] == which)
            own += np.eye(len(which)) * np.exp(log_variances[:, None, layout.biomarkers + which])
            values, vectors = np.linalg.eigh(own)
            root = (vectors * np.sqrt(values)[:, None]) @ vectors.mT
            covariance = root @ (across * (self.rows[:, None] == self.rows)) @ root
        squares = np.sum(residual * np.linalg.solve(covariance, residual[:, :, None])[:, :, 0], axis=1)
        value = self.logs + _log_normal(self.xi) - (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        log_hazard, cumulative = self._hazards(p, shifts, self.xi, self.row["stop"])
        return value - cumulative + (log_hazard[:, self.row["cause"] - 1] if self.row["cause"] else 0)


def _log_normal(xi):
    return -(xi**2 + np.log(2 * np.pi)).sum(axis=1) / 2


def laplace(subjects, p, mode):
    """Of one site, at the fit's shifts. They lie between the mode and the mean, as they maximise this whole value."""
    root, steps = np.linalg.cholesky(p.site + 1e-10 * np.eye(len(mode))), 0.01 * np.eye(len(mode))
    start = np.linalg.solve(root, mode)

    def value(step):
        return sum(one.log_likelihood(p, root @ (start + step)) for one in subjects) - np.sum((start + step) ** 2) / 2

    centre, (above, below) = value(0), (np.array([value(side * step) for step in steps]) for side in (1, -1))
    information, slope = np.diag(2 * centre - above - below) / 1e-4, (above - below) / 0.02
    for i, j in zip(*np.tril_indices(len(mode), -1), strict=True):
        both = (2 * centre - value(steps[i] + steps[j]) - value(-steps[i] - steps[j])) / 1e-4
        information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
    assert slope @ np.linalg.solve(information, slope) < 0.3
    return centre - np.linalg.slogdet(information)[1] / 2


OWN, SITE, HAZARD = "t + (1 | id)", " + (1 | site)", "Surv(start, stop, cause) ~ x"
ONE = {"mean": f"a ~ {OWN}{SITE}", "variance": f"~ (1 | id){SITE}", "hazard": HAZARD + SITE}
TWO = {"mean": [f"a ~ {OWN}", f"b ~ {OWN}"], "variance": ["~ (1 | id)", "~ 1"], "hazard": HAZARD}
CASES = {
    "two skewed": TWO | {"level": "skewed"},
    "two within visits": TWO
    | {"variance": "~ 1", "within_visit": ["~ (1 | id)", "~ 1"], "correlated_markers": False, "level": "skewed"},
    "two correlated within visits": TWO | {"variance": "~ 1", "within_visit": ["~ (1 | id)", "~ 1"]},
    "two at sites": TWO | {"mean": [f"a ~ {OWN}", f"b ~ {OWN}{SITE}"], "variance": [f"~ (1 | id){SITE}", "~ 1"]},
    "sites and value": ONE | {"association": "value", "level": "skewed"},
    "sites and serial": ONE | {"correlation": "serial", "hazard": HAZARD},
    "sites in one cause": ONE | {"mean": f"a ~ {OWN}", "hazard": {"1": HAZARD, "2": HAZARD + SITE}},
    "sites within visits": ONE | {"within_visit": "~ 1", "mean": f"a ~ {OWN}"},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(With only 8 sites|serial correlation)")
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_its_definition(case):
    """With delayed entry throughout."""
    model = jmh.JointModel(**CASES[case], time="t", id="id", baseline="weibull")
    visits, subjects = tables(200, 3 if model.within_visit else 1, entry=True)
    fit = model.fit(visits, subjects, control=QUIET)
    p, sites = fit.solution.parameters, fit.solution.sites
    points = 19 if case == "two skewed" else 11 if fit.solution.layout.n_effects > 2 else 15
    each = [Subject(fit, visits.filter(id=row["id"]), row, points) for row in subjects.iter_rows(named=True)]
    if sites is None:
        total = sum(one.log_likelihood(p, np.zeros(0)) for one in each)
    else:
        total = sum(laplace([one for one in each if one.row["site"] == j], p, sites.mean[j]) for j in range(SITES))
    assert fit.log_likelihood == pytest.approx(total, abs=0.02 if sites is None else 0.01 * SITES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmh_polars.ConvergenceWarning")
@pytest.mark.parametrize(
    ("mean", "times", "told"), [("1 + (1 | id)", 1, False), ("t + (t | id)", 2, False), ("1 + (1 | id)", 2, True)]
)
def test_repeats_within_a_visit_do_not_tell_the_level_from_the_variance_between_visits(mean, times, told):
    visits = tables(300, 3, entry=False)[0].filter(pl.col("t") < times / 2)
    fit = jmh.JointModel(f"a ~ {mean}", time="t", within_visit="~ 1").fit(visits, control=QUIET)
    assert ("cannot tell the variances" not in fit.message) == told
