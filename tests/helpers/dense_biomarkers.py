"""The likelihood of several biomarkers from its definition: dense correlation matrices, and a grid of all effects.

It shares no code with the library. Each mean is x + t with a random intercept, and each log variance is x, with an
intercept that may be random. The hazards hold x and every random effect.
"""

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import logsumexp

NAMES = ("a", "b", "c")


def tables(count, seed, subjects=10, repeats=False):
    """A third of the readings are missing, and subject 0 lacks the last biomarker altogether."""
    rng, rows = np.random.default_rng(seed), []
    exits, x = rng.uniform(2, 4, subjects), rng.normal(size=subjects)
    for i in range(subjects):
        level = rng.normal(size=count)
        for t in np.sort(rng.choice(16, rng.integers(2, 5), replace=False)) / 8:
            read = rng.random(count) > 0.33
            read[0] |= not read[: count - (i == 0)].any()
            read[-1] &= i > 0
            for _ in range(1 + repeats * rng.integers(0, 3)):
                rows.append((i, t, *np.where(read, level + rng.normal(size=count), np.nan)))
    visits = pl.DataFrame(rows, ["id", "t", *NAMES[:count]], orient="row").fill_nan(None)
    return visits, pl.DataFrame({"id": range(subjects), "exit": exits, "cause": np.arange(subjects) % 3, "x": x})


def _log_density(errors, t, which, law, across):
    """Of (nodes, readings) standardised errors."""
    if "df" in law and across is None:
        return stats.t.logpdf(errors, law["df"]).sum(axis=1)
    if "df" in law:
        visits = (np.flatnonzero(t == time) for time in np.unique(t))
        return sum(
            stats.multivariate_t(shape=across[np.ix_(which[j], which[j])], df=law["df"]).logpdf(errors[:, j])
            for j in visits
        )
    gap, shares = np.abs(t[:, None] - t), (law.get("serial", 0), law.get("same_time", 0))
    same = which[:, None] == which
    in_time = shares[0] * np.exp(-gap / law.get("range", 1)) + shares[1] * (gap == 0)
    root = np.linalg.cholesky((in_time + (1 - sum(shares)) * np.eye(len(t))) * same)
    innovations = np.eye(len(t)) if across is None else across[np.ix_(which, which)] * (gap == 0)
    return stats.multivariate_normal(cov=root @ innovations @ root.T).logpdf(errors)


def log_likelihood(visits, subjects, parameters, law, jumps, random_variance, points):
    """`jumps` is (cause, time, size). `random_variance` says which biomarkers have an omega."""
    count, total = len(random_variance), 0.0
    pairs = [value for term, value in law.items() if term.startswith("cor(")]
    across = np.eye(count) if pairs else None
    if pairs:
        across[np.tril_indices(count, -1)] = pairs
        across = across + np.tril(across, -1).T
    beta, tau, factor = (
        parameters.beta.reshape(count, 3),
        parameters.tau.reshape(count, 2),
        np.linalg.cholesky(parameters.sigma),
    )
    long = visits.unpivot(NAMES[:count], index=["id", "t"]).drop_nulls()
    for i, exit, cause, x in subjects.rows():
        t, name, y = (column.to_numpy() for column in long.filter(id=i).drop("id"))
        which = np.array([NAMES.index(one) for one in name])

        def joint(theta, t=t, y=y, which=which, exit=exit, cause=cause, x=x):
            omega = np.zeros((len(theta), count))
            omega[:, np.array(random_variance)] = theta[:, count:]
            mean = beta[which, 0] + beta[which, 1] * x + beta[which, 2] * t + theta[:, which]
            log_variance = tau[which, 0] + tau[which, 1] * x + omega[:, which]
            value = (
                _log_density((y - mean) * np.exp(-log_variance / 2), t, which, law, across)
                - log_variance.sum(axis=1) / 2
            )
            eta = parameters.hazard[jumps[0], 0] * x + theta @ parameters.hazard[jumps[0], 1:].T + np.log(jumps[2])
            return value + eta @ ((jumps[1] == exit) & (jumps[0] == cause - 1)) - np.exp(eta) @ (jumps[1] <= exit)

        total += _integral(lambda xi, joint=joint: joint(xi @ factor.T), len(factor), points)
    return total


def _integral(log_factor, n, points):
    centre, scale = np.zeros(n), np.eye(n)
    for size in (6, 6, points):
        x, w = np.polynomial.hermite_e.hermegauss(size)
        index = np.indices((size,) * n).reshape(n, -1).T
        xi = centre + x[index] @ scale.T
        logs = (np.log(w) + x**2 / 2)[index].sum(axis=1) - 0.5 * (xi**2).sum(axis=1) + log_factor(xi)
        value = logsumexp(logs) + np.log(np.diag(scale)).sum() - n / 2 * np.log(2 * np.pi)
        posterior = np.exp(logs - logsumexp(logs))
        centre = posterior @ xi
        scale = np.linalg.cholesky((xi - centre).T * posterior @ (xi - centre) + 0.01 * np.eye(n))
    return value
