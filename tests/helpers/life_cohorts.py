"""Cohorts whose follow-up goes on after an event, and their likelihood as a dense integral of its definition."""

import numpy as np
import polars as pl

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, progress=False, checks=False)
ILLNESS = {"well": ["ill", "death"], "ill": ["death"]}
RELAPSES = {"well": ["ill", "death"], "ill": ["well", "death"]}

# By cause: the rate at time 1, Weibull's shape, and the log hazard ratios of x, b, omega and the frailty.
TRUTH = {
    "well->ill": (0.06, 1.3, 0.5, 0.3, 0.5, 0),
    "well->death": (0.04, 1.1, 0.7, 0.0, 0.2, 0),
    "ill->death": (0.2, 1.0, 0.3, 0.1, 0.7, 0),
    "ill->well": (0.3, 1.0, -0.3, 0.0, -0.2, 0),
    "admission": (0.15, 1.2, 0.4, 0.2, 0.5, 1),
    "death": (0.04, 1.2, 0.7, 0.0, 0.3, 0.7),
}


def model(hazard="Surv(start, stop, event) ~ x", **arguments):
    return jmh.JointModel("y ~ t + (1 | id)", "~ (1 | id)", hazard, "t", censored="none", **arguments)


def edges(transitions):
    """(cause, from, to, the row's label). Without transitions, admissions repeat until death."""
    if transitions is None:
        return [("admission", "well", "well", "admission"), ("death", "well", "death", "death")]
    return [(f"{before}->{after}", before, after, after) for before, some in transitions.items() for after in some]


def cohort(n, transitions=None, seed=0, frailty=0.0, late=0.0, readings=6):
    """A share `late` enter after time zero, if they are still in the first state. `frailty` is a variance."""
    rng, rows, visits = np.random.default_rng(seed), [], []
    for i in range(n):
        x, b, rest, u = rng.normal(size=4)
        effects = [x, b, 0.3 * b + 0.7 * rest, frailty**0.5 * u]
        entry, end = rng.uniform(0, 3) * (rng.random() < late), rng.uniform(6, 10)
        history = _history(rng, edges(transitions), effects, end)
        if any(time <= entry and label != "admission" for time, label in history):
            continue
        history = [(time, label) for time, label in history if time > entry]
        starts = [entry, *(time for time, _ in history)]
        rows += [(i, start, *event, x) for start, event in zip(starts, history, strict=False)]
        times = entry + np.append(0, rng.uniform(0, 7, readings - 1))
        visits += [(i, t, 0.1 * t + b + np.exp(effects[2] / 2 - 0.5) * rng.normal()) for t in times if t < starts[-1]]
    return (
        pl.DataFrame(visits, ["id", "t", "y"], orient="row"),
        pl.DataFrame(rows, ["id", "start", "stop", "event", "x"], orient="row"),
    )


def _history(rng, graph, effects, end):
    history, now, state = [], 0.0, "well"
    while state != "death":
        options = []
        for cause, _, after, label in (edge for edge in graph if edge[1] == state):
            rate, shape, *slopes = TRUTH[cause]
            time = (now**shape + rng.exponential() / (rate * np.exp(np.dot(slopes, effects)))) ** (1 / shape)
            options.append((time, after, label))
        now, state, label = min(options)
        if now > end:
            return [*history, (end, "none")]
        history.append((now, label))
    return history


def _normal(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Dense:
    """The model of `model(baseline="weibull")`, at the values of a table such as `tidy()`, one subject at a time."""

    def __init__(self, table, transitions=None):
        self.value = {
            (cause, term) if cause else (submodel, term): v for submodel, cause, term, v in table[:, :4].rows()
        }
        self.edges = edges(transitions)

    def nodes(self, visits):
        """(b, omega, u) on a grid, with the weights of the prior times the readings' density."""
        v, t, y = self.value, visits["t"].to_numpy(), visits["y"].to_numpy()
        frailty = v.get(("covariance", "var(frailty[admission])"), 0)
        rules = _normal(8), _normal(40), _normal(30 if frailty else 1)
        z, omega, u = (axis.ravel() for axis in np.meshgrid(*(rule[0] for rule in rules), indexing="ij"))
        weight = np.einsum("i,j,k->ijk", *(rule[1] for rule in rules)).ravel()
        of_b, of_omega = v["covariance", "var(b[Intercept])"], v["covariance", "var(omega[Intercept])"]
        omega, crossed = omega * of_omega**0.5, v["covariance", "cov(b[Intercept], omega[Intercept])"]
        prior_mean, prior = crossed / of_omega * omega, of_b - crossed**2 / of_omega
        noise, e = np.exp(v["variance", "Intercept"] + omega), y - v["mean", "Intercept"] - v["mean", "t"] * t
        variance = 1 / (1 / prior + len(e) / noise)
        mean = variance * (prior_mean / prior + e.sum() / noise)
        deviance = e @ e / noise + prior_mean**2 / prior - mean**2 / variance + len(e) * np.log(2 * np.pi * noise)
        return (mean + variance**0.5 * z, omega, u * frailty**0.5), weight * np.exp(-deviance / 2) * (
            variance / prior
        ) ** 0.5

    def rate(self, cause, x, effects):
        v, (b, omega, u) = self.value, effects
        eta = v[cause, "x"] * x + v[cause, "b[Intercept]"] * b + v[cause, "omega[Intercept]"] * omega
        return np.exp(v[cause, "log(lambda)"] + eta + v.get((cause, "frailty[admission]"), 1) * u)

    def cumulative(self, cause, start, stop):
        return stop ** self.value[cause, "rho"] - start ** self.value[cause, "rho"]

    def hazard(self, cause, time):
        return self.value[cause, "rho"] * time ** (self.value[cause, "rho"] - 1)

    def before_entry(self, rows, effects):
        ending = [cause for cause, before, after, _ in self.edges if before == "well" != after]
        return np.exp(
            -sum(self.rate(k, rows["x"][0], effects) * self.cumulative(k, 0, rows["start"][0]) for k in ending)
        )

    def follow_up(self, rows, effects):
        """The chance of the rows at each node, from the origin, and the state that they end in."""
        chance, state = self.before_entry(rows, effects), "well"
        for start, stop, event, x in rows.select("start", "stop", "event", "x").rows():
            for cause, _, after, label in [edge for edge in self.edges if edge[1] == state]:
                rate = self.rate(cause, x, effects)
                chance = chance * np.exp(-rate * self.cumulative(cause, start, stop))
                if label == event:
                    chance, state = chance * rate * self.hazard(cause, stop), after
        return chance, state

    def log_likelihood(self, visits, subjects):
        (anyone, prior), total = self.nodes(visits.clear()), 0.0
        of_subject = visits.partition_by("id", as_dict=True)
        for key, rows in subjects.partition_by("id", as_dict=True).items():
            effects, weight = self.nodes(of_subject[key])
            total += np.log(weight @ self.follow_up(rows, effects)[0] / (prior @ self.before_entry(rows, anyone)))
        return total


def seen_at_exams(tables, every=2.0):
    """The cohort of ILLNESS, with illness found only at the next exam. Exams come at about every so many years."""
    rows = []
    for (i,), own in tables[1].partition_by("id", as_dict=True).items():
        (entry, first, event, x), (exit, last) = own.row(0)[1:], own.row(-1)[2:4]
        exams = np.arange(entry, exit, every * (0.8 + 0.1 * (i % 5)))
        onset = first if event == "ill" else np.inf
        found, last_well = exams[exams >= onset][:1].tolist(), exams[exams < onset][-1]
        rows += [(i, entry, time, "ill", x, last_well) for time in found]
        rows.append((i, max([entry, *found]), exit, last, x, last_well))
    return tables[0], pl.DataFrame(rows, [*tables[1].columns, "last_well"], orient="row")


class DenseBetweenExams(Dense):
    def __init__(self, table):
        super().__init__(table, ILLNESS)

    def well_and_ill(self, row, effects, until):
        """The chances of being in each at `until`, with no illness by last_well, by a Gauss rule over its onset."""
        onset, direct, after = (self.rate(cause, row["x"], effects) for cause, *_ in self.edges)

        def well(time):
            return np.exp(
                -onset * self.cumulative("well->ill", 0, time) - direct * self.cumulative("well->death", 0, time)
            )

        ill, (nodes, weights), length = 0, np.polynomial.legendre.leggauss(8), until - row["last_well"]
        for root, weight in zip((nodes + 1) / 2, weights, strict=True):  # in the root of time, for a start at zero
            u = row["last_well"] + length * root**2
            density = well(u) * onset * self.hazard("well->ill", u)
            ill += weight * root * length * density * np.exp(-after * self.cumulative("ill->death", u, until))
        return well(until), ill, direct, after

    def follow_up(self, rows, effects):
        first, (exit, event) = rows.row(0, named=True), rows.select("stop", "event").row(-1)
        well, ill, direct, after = self.well_and_ill(first, effects, first["stop"])
        ill = ill * np.exp(-after * self.cumulative("ill->death", first["stop"], exit))
        if event == "death":
            well, ill = well * direct * self.hazard("well->death", exit), ill * after * self.hazard("ill->death", exit)
        return ill + well * (first["event"] != "ill"), None


def assert_dense_maximum(fit, tables, dense, directions=3, tolerance=0.01):
    """The fit has the dense likelihood, no slope in it, and its curvature along random directions."""
    table, rng = fit.tidy(), np.random.default_rng(0)
    root = np.linalg.cholesky(fit.covariance()[:, 3:].to_numpy())

    def at(change):
        return dense(table.with_columns(pl.col("estimate") + change)).log_likelihood(*tables)

    middle = at(0)
    assert abs(middle - fit.log_likelihood) < tolerance
    for direction in rng.normal(size=(directions, len(root))):
        above, below = (at(sign * 0.02 * root @ direction / np.linalg.norm(direction)) for sign in (1, -1))
        assert abs(above - below) / 0.04 < 0.02
        assert abs((2 * middle - above - below) / 0.02**2 - 1) < 0.02
