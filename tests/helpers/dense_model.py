"""The likelihood written straight from the model's definition: every event time, every visit, a dense grid of effects.

It shares no code with the library. Mean: x + dose + t. Log variance: x + t. Hazard: x + drug.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import stats
from scipy.linalg import null_space
from scipy.special import logsumexp


@dataclass(frozen=True)
class Truth:
    """Which model: the numbers of effects (an intercept, then a slope) and the association's terms."""

    association: object = "shared"
    terms: tuple[str, ...] = ()
    n_b: int = 2
    n_omega: int = 1
    entry: bool = False
    strata: bool = False
    residuals: tuple[tuple[str, float], ...] = ()  # their terms and values
    level: str = "normal"
    n_kappa: int | None = None  # as n_b, for a variance within visits that depends on the dose

    def formulas(self):
        random = ["", " + (1 | id)", " + (t | id)"]
        return {
            "mean": "y ~ x + dose + t" + random[self.n_b],
            "variance": "~ x + t" + random[self.n_omega],
            "hazard": f"Surv({'entry, ' * self.entry}exit, cause) ~ x + drug" + " + strata(site)" * self.strata,
            "time": "t",
            "id": "id",
            "association": self.association,
            "level": self.level,
            "within_visit": None if self.n_kappa is None else "~ dose" + random[self.n_kappa],
        }


def tables(exits, causes, seed, periods=False, repeats=False):
    """Visits and subjects with these outcomes. With `periods`, some enter late and some change drug and site."""
    rng, visits, rows = np.random.default_rng(seed), [], []
    for i, (exit, cause) in enumerate(zip(exits, causes, strict=True)):
        x, level = rng.normal(), rng.normal()
        for t in np.sort(rng.integers(0, 1 + 8 * exit, rng.integers(1, 5))) / 8:
            visits.append((i, t, rng.uniform(), level + rng.normal()))
        cuts = [0, exit]
        if periods:
            cuts = np.unique([*rng.integers(0, 8 * exit, rng.integers(1, 3)) / 8, exit, *[0] * (i % 2)])
        weight = rng.uniform(0.5, 2)
        for start, stop in itertools.pairwise(cuts):
            rows.append((i, start, stop, cause * (stop == exit), x, rng.uniform(), "ab"[rng.integers(2)], weight))
    floats = dict.fromkeys(["entry", "exit"], pl.Float64)
    subjects = pl.DataFrame(
        rows, ["id", "entry", "exit", "cause", "x", "drug", "site", "w"], orient="row", schema_overrides=floats
    )
    table = (
        pl.DataFrame(visits, ["id", "t", "dose", "y"], orient="row").unique(["id", "t"], keep="first").sort("id", "t")
    )
    if repeats:
        table = table[np.repeat(np.arange(len(table)), [3, *rng.choice([1, 1, 2, 3, 4], len(table) - 1)])]
        table = table.with_columns(y=pl.col("y") + rng.normal(size=len(table)) / 2)
    return table, subjects


def log_density(errors, t, serial=None, same_time=None, range=1.0, df=None):
    """Of (nodes, visits) standardised errors, from the dense correlation matrix."""
    if serial is None and same_time is None:
        return (stats.t.logpdf(errors, df) if df else -0.5 * (np.log(2 * np.pi) + errors**2)).sum(axis=1)
    gap, own = np.abs(t[:, None] - t), 1 - (serial or 0) - (same_time or 0)
    matrix = (serial or 0) * np.exp(-gap / range) + (same_time or 0) * (gap == 0) + own * np.eye(len(t))
    if df is None:
        root = np.linalg.cholesky(matrix)
        return log_density(np.linalg.solve(root, errors.T).T, t) - np.log(np.diag(root)).sum()
    members = np.unique(t)[:, None] == t
    sums = members / np.sqrt(members.sum(axis=1, keepdims=True))  # orthonormal, so that no Jacobian is owed
    root = np.linalg.cholesky(sums @ matrix @ sums.T)
    total = stats.t.logpdf(np.linalg.solve(root, sums @ errors.T), df).sum(axis=0) - np.log(np.diag(root)).sum()
    for member in members[members.sum(axis=1) > 1]:
        deviations = errors[:, member] @ null_space(np.ones((1, member.sum())))
        total += stats.multivariate_t(shape=own * np.eye(member.sum() - 1), df=df).logpdf(deviations)
    return total


def log_density_of_visits(residual, t, between, within, df=None):
    """Of (nodes, readings) residuals, given each reading's two variances."""
    total = 0.0
    for member in np.unique(t)[:, None] == t:
        own, n, sigma2, k2 = residual[:, member], member.sum(), between[:, member], within[:, member]
        if df is None:
            covariance = sigma2[:, :, None] + k2[:, :, None] * np.eye(n)
            squares = (own * np.linalg.solve(covariance, own[:, :, None])[:, :, 0]).sum(axis=1)
            total = total - 0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariance)[1])
            continue
        total = total + stats.t.logpdf(own.sum(axis=1) / n**0.5, df, scale=np.sqrt(n * sigma2[:, 0] + k2[:, 0]))
        if n > 1:
            deviations = own @ null_space(np.ones((1, n))) / np.sqrt(k2[:, :1])
            total += stats.multivariate_t(shape=np.eye(n - 1), df=df).logpdf(deviations) - (n - 1) / 2 * np.log(
                k2[:, 0]
            )
    return total


class Subject:
    """`jumps` has a row (cause, site, time, size) for each jump of the baselines."""

    def __init__(self, truth, visits, rows, parameters, jumps):
        self.truth, self.parameters, self.jumps = truth, parameters, jumps
        self.t, self.dose, self.y = (visits.sort("t")[name].to_numpy() for name in ("t", "dose", "y"))
        self.cause, self.site, self.time, self.size = (column.to_numpy() for column in jumps)
        rows = rows.sort("exit")
        self.x, self.weight = rows["x"][0], rows["w"][0]
        self.drug, self.at_risk = np.zeros(len(jumps)), np.zeros(len(jumps), bool)
        self.before_entry = np.zeros(len(jumps), bool)
        for i, row in enumerate(rows.iter_rows(named=True)):
            own = (self.site == row["site"]) | (not truth.strata)
            inside = own & (self.time > row["entry"]) & (self.time <= row["exit"])
            if i == 0:
                self.before_entry = own & (self.time <= row["entry"])
                self.drug[self.before_entry] = row["drug"]
            self.at_risk |= inside
            self.drug[inside] = row["drug"]
        self.event = self.at_risk & (self.time == rows["exit"][-1]) & (self.cause == rows["cause"][-1] - 1)

    def paths(self, theta, t, dose):
        """Every feature that an association might name, as (nodes, times)."""
        beta, tau, n_b = self.parameters.beta, self.parameters.tau, self.truth.n_b
        parts = np.split(theta, [n_b, n_b + self.truth.n_omega], axis=1)
        b, omega, kappa = (np.pad(p, ((0, 0), (0, 2 - p.shape[1]))).T[:, :, None] for p in parts)
        if self.truth.level == "skewed":
            sd, skew = self.parameters.sigma[0, 0] ** 0.5, self.parameters.skew[0]
            b[0] = sd * (np.exp(skew * b[0] / sd) - 1) / skew
        start = beta[0] + beta[1] * self.x + b[0]
        log_variance = tau[0] + tau[1] * self.x + tau[2] * t + omega[0] + omega[1] * t
        edges = np.concatenate([[0], self.t[1:], [np.inf]])
        dose_area = (np.diff(np.minimum(edges, t[:, None])) * self.dose).sum(axis=1)
        return {
            "b[Intercept]": b[0],
            "b[t]": b[1],
            "omega[Intercept]": omega[0],
            "omega[t]": omega[1],
            "b[Intercept]^2": b[0] ** 2,
            "mean": (mean := start + beta[2] * dose + (beta[3] + b[1]) * t),
            "mean^2": (mean - 0.5) ** 2,
            "mean_slope": beta[3] + b[1],
            "mean_area": start * t + beta[2] * dose_area + (beta[3] + b[1]) * t**2 / 2,
            "log_variance": log_variance,
            "log_variance_slope": tau[2] + omega[1],
            "kappa[Intercept]": kappa[0],
            "within_visit_log_variance": tau[-2] + tau[-1] * dose + kappa[0] + kappa[1] * t,
            "sd": np.exp(log_variance / 2),
            "latent_mean": b[0] + b[1] * t,
            "latent_log_variance": omega[0] + omega[1] * t,
        }

    def eta(self, theta):
        """(nodes, jumps). The dose is that of the last visit before the time."""
        carried = self.dose[np.maximum(np.searchsorted(self.t, self.time) - 1, 0)]
        paths, hazard = self.paths(theta, self.time, carried), self.parameters.hazard[self.cause].T
        eta = np.zeros((len(theta), 1)) + hazard[0] * self.x + hazard[1] * self.drug
        return eta + sum(alpha * paths[term] for alpha, term in zip(hazard[2:], self.truth.terms, strict=True))

    def joint(self, theta):
        paths, eta = self.paths(theta, self.t, self.dose), self.eta(theta)
        residual, log_variance = self.y - paths["mean"], paths["log_variance"]
        errors = residual * np.exp(-log_variance / 2)
        if self.truth.n_kappa is None:
            visits = log_density(errors, self.t, **dict(self.truth.residuals)) - 0.5 * log_variance.sum(axis=1)
        else:
            variances = np.exp(log_variance), np.exp(paths["within_visit_log_variance"])
            visits = log_density_of_visits(residual, self.t, *variances, **dict(self.truth.residuals))
        exposure = self.size * (self.at_risk | self.before_entry)
        return visits + (eta + np.log(self.size)) @ self.event - np.exp(eta) @ exposure

    def reaching_entry(self, theta):
        return -np.exp(self.eta(theta)) @ (self.size * self.before_entry)

    def integrate(self, log_factor, points):
        """The log of the factor's prior mean, and the posterior mean of exp(eta), on a grid moved onto it."""
        n, root = len(self.parameters.sigma), np.linalg.cholesky(self.parameters.sigma)
        centre, scale = np.zeros(n), np.eye(n)
        for count in (7, 7, points):
            x, w = np.polynomial.hermite_e.hermegauss(count)
            index = np.indices((count,) * n).reshape(n, count**n).T
            xi = centre + x[index] @ scale.T
            logs = (np.log(w) + x**2 / 2)[index].sum(axis=1) - 0.5 * (xi**2).sum(axis=1) + log_factor(xi @ root.T)
            value = logsumexp(logs) + np.log(np.diag(scale)).sum() - n / 2 * np.log(2 * np.pi)
            posterior = np.exp(logs - logsumexp(logs))
            centre = posterior @ xi
            scale = np.linalg.cholesky((xi - centre).T * posterior @ (xi - centre) + 0.01 * np.eye(n))
        return value, posterior @ np.exp(self.eta(xi @ root.T))

    def likelihood(self, points):
        """The log likelihood, and its gradient in the log jumps."""
        value, rate = self.integrate(self.joint, points)
        gradient = self.event - self.size * rate * (self.at_risk | self.before_entry)
        if self.before_entry.any():
            entering, rate = self.integrate(self.reaching_entry, points)
            value, gradient = value - entering, gradient + self.size * rate * self.before_entry
        return value, gradient


def subjects_of(truth, visits, subjects, parameters, jumps):
    own = visits.partition_by("id", as_dict=True)
    return [Subject(truth, own[key], rows, parameters, jumps) for key, rows in subjects.group_by("id")]
