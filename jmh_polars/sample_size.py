"""The power to find an association, by the size of the cohort, the number of visits and the size of the effect.

Cohorts are simulated and fitted. In small ones, the power is the share of significant Wald tests. In large ones the
standard error s hardly varies, and few fits are needed. The statistic is u + effect / s, where u is the estimate's
error over s. So u is taken as standard normal, and effect / s as linear in u with normal noise. In a larger cohort
still, the mean of effect / s grows as the root of the size, while its slope and its noise stay as they are.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats
from jmh_polars.cohort.checking.causes import cause_label
from jmh_polars.errors import JMHError, JMHWarning, ModelError, ModelWarning, warn
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.progress import progress_line
from jmh_polars.files.frames import TableLike
from jmh_polars.fit import Fit
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.refit import refit
from jmh_polars.inference.tables.ratios import has_sd
from jmh_polars.model import JointModel
from jmh_polars.publication.analysis import fitted_of, warn_unless_converged
from jmh_polars.simulate import Seed
from jmh_polars.simulate.fitted.cohorts import MOST_SUBJECTS, Simulator, Tables, whole_number
from jmh_polars.simulate.stated import MODEL, Stated

_FIRST_LOOK, _COUNTED = 30, 300  # replicates
# The most that s may vary between cohorts, relatively: for the normal approximation, and for it to serve larger ones.
_STEADY, _VERY_STEADY = 0.08, 0.05
_FIRST_SIZE = 4_000  # that is simulated for a larger cohort
_MANY_FAILED = 0.05
_SCHEMA = {
    **{"cause": pl.String, "term": pl.String, "n": pl.Int64, "n_visits": pl.Int64},
    **dict.fromkeys(("hazard_ratio", "per", "events", "power", "monte_carlo_error"), pl.Float64),
    **{"method": pl.String, "replicates": pl.Int64, "failed": pl.Int64},
}


class Target(NamedTuple):
    cause: str
    term: str
    per: float  # the rise in the term that a hazard ratio is for
    effect: float  # the coefficient


class _Study(Protocol):
    targets: list[Target]

    def draw(self, rng: np.random.Generator, n: int, n_visits: int | None, targets: list[Target]) -> Tables: ...

    def fit(self, tables: Tables) -> Fit: ...


class _OfFit:
    def __init__(self, fit: Fit, tables: tuple[Any, Any], term: str | None, cause: object) -> None:
        self._fit, fitted = fit, fitted_of(fit, "power")
        ratios = fit.hazard_ratios(per_sd=has_sd(fitted))
        self.targets = [
            Target(row["cause"], row["term"], row["per"], row["log_hazard_ratio"] / row["per"])
            for row in _chosen(ratios, term or next(iter(fitted.variability_terms), None), cause).rows(named=True)
        ]
        if tables[0] is None:
            raise ModelError("power() takes the covariates and visit times from the tables. Give those of the fit.")
        warn_unless_converged(fitted)
        if fitted.weights:
            warn(
                "The simulated subjects keep their weights, but are not sampled by their outcome. After a case-cohort "
                "sample this is not the power of that design: compare the column 'events' with the fit's.",
                ModelWarning,
            )
        self._simulator = Simulator(fitted, *tables)

    def draw(self, rng: np.random.Generator, n: int, n_visits: int | None, targets: list[Target]) -> Tables:
        fitted = self._fit.fitted
        hazard, terms = fitted.solution.parameters.hazard.copy(), (*fitted.encoding.u_names, *fitted.feature_names)
        for target in targets:
            hazard[fitted.encoding.causes.index(target.cause), terms.index(target.term)] = target.effect
        return self._simulator.draw(rng, n, n_visits, hazard)

    def fit(self, tables: Tables) -> Fit:
        control = replace(self._fit.fitted.control, progress=False, checks=False)
        return refit(self._fit.fitted, self._fit.model, *tables, control=control)


class _OfStatement:
    def __init__(self, stated: Mapping[str, float], term: str | None, cause: object) -> None:
        self._stated, self._model = Stated.of(stated), JointModel(**MODEL)
        known = pl.DataFrame({"cause": "1", "term": list(self._stated.effects)})
        term = _chosen(known, term or "omega[Intercept]", cause)["term"][0]
        self.targets = [Target("1", term, *self._stated.effects[term])]

    def draw(self, rng: np.random.Generator, n: int, n_visits: int | None, targets: list[Target]) -> Tables:
        return self._stated.draw(rng, n, n_visits, {target.term: target.effect for target in targets})

    def fit(self, tables: Tables) -> Fit:
        return self._model.fit(*tables, control=Control(progress=False, checks=False))


class _Curve:
    """The replicates for one effect and one schedule, asked for at rising sizes."""

    def __init__(self, replicate: Callable[[int], list[Floats]], count: int | None) -> None:
        self._replicate, self._count = replicate, count
        self._size, self._found, self._spread = 0, np.zeros(0), math.inf

    def at(self, size: int) -> tuple[Floats, float | None]:
        """(replicates, targets, 3); and `size` over theirs, or None if they are to be counted."""
        if self._count:
            return self._run(size, self._count), None
        while self._size < size and not self._spread < _VERY_STEADY:
            times = np.clip(np.nan_to_num((1.2 * self._spread / _VERY_STEADY) ** 2, nan=4), 2, 10)
            self._size = min(size, max(round(self._size * times), _FIRST_SIZE))
            self._found = self._run(self._size, _FIRST_LOOK)
            self._spread = np.max(self._found[:, :, 1].std(axis=0) / self._found[:, :, 1].mean(axis=0))
        if self._spread < _STEADY:
            return self._found, size / self._size
        return np.concatenate([self._found, self._run(size, _COUNTED - _FIRST_LOOK)]), None

    def _run(self, size: int, count: int) -> Floats:
        return np.array([self._replicate(size) for _ in range(count)])


def power(
    fit: Fit | Mapping[str, float],
    visits: TableLike | None = None,
    subjects: TableLike | None = None,
    *,
    n: int | Iterable[int],
    n_visits: int | Iterable[int] | None = None,
    hazard_ratio: float | Iterable[float] | None = None,
    term: str | None = None,
    cause: str | int | None = None,
    level: float = 0.95,
    replicates: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> pl.DataFrame:
    """The chance that a term's interval at `level` leaves out 1: a row for each cause and each design.

    fit: a fit, with its tables; or, without data, a dict of assumptions as in docs/reference/power.md.
    n: numbers of subjects.
    n_visits: numbers of evenly spaced visits that are planned for each. By default they come as in the tables.
    hazard_ratio: true ratios, on the scale of `Fit.hazard_ratios(per_sd=True)`. By default the fit's own.
    term, cause: by default the variability, for every cause that has it.
    replicates: count the significant tests among so many cohorts. By default 300 are counted, or 30 serve where the
        cohorts are large enough for a normal approximation.
    """
    sizes = _listed(n, "n", lambda one: whole_number(one, "n", 10, MOST_SUBJECTS))
    schedules = _listed(
        n_visits, "n_visits", lambda one: one if n_visits is None else whole_number(one, "n_visits", 2, 1000)
    )
    ratios = _listed(hazard_ratio, "hazard_ratio", lambda one: one if hazard_ratio is None else _ratio(one))
    count = None if replicates is None else whole_number(replicates, "replicates", 2, 100_000)
    critical, rng, study = (
        normal_quantile(level),
        np.random.default_rng(seed),
        _study(fit, visits, subjects, term, cause),
    )
    designs, rows = list(itertools.product(ratios, schedules, sorted(sizes))), []
    with progress_line(designs, desc="power", disable=progress is False, delay=0 if progress else 2) as line:
        for (ratio, schedule), own in itertools.groupby(line, lambda design: design[:2]):
            targets = [one._replace(effect=math.log(ratio) / one.per) if ratio else one for one in study.targets]
            curve = _Curve(functools.partial(_replicate, study, rng, schedule, targets), count)
            for *_, size in own:
                found, growth = curve.at(size)
                for target, (estimate, error, events) in zip(targets, found.transpose(1, 2, 0), strict=True):
                    design = size, schedule, ratio or math.exp(target.effect * target.per), target.per
                    if growth is None:
                        result = *_counted(estimate, error, critical), "counted"
                    else:
                        result = *_normal(estimate, error, target.effect, growth, critical), "normal"
                    counts = len(found), int(np.isnan(error).sum())
                    rows.append((target.cause, target.term, *design, _mean(events) * (growth or 1), *result, *counts))
    table = pl.DataFrame(rows, _SCHEMA, orient="row").fill_nan(None)
    if (worst := table.select((pl.col("failed") / pl.col("replicates")).max()).item()) > _MANY_FAILED:
        warn(
            f"In some designs {worst:.0%} of the fits reached no ordinary maximum, and count as finding nothing. Such "
            "a study has too few subjects, visits or events for this model. See the column 'failed'.",
            ModelWarning,
        )
    return table.sort("cause", maintain_order=True)


def _study(fit: Any, visits: Any, subjects: Any, term: str | None, cause: object) -> _Study:
    if not isinstance(fit, Mapping):
        return _OfFit(fit, (visits, subjects), term, cause)
    if visits is not None or subjects is not None:
        raise ModelError("Stated assumptions take no tables. For numbers of visits, give n_visits=.")
    return _OfStatement(fit, term, cause)


def _listed(given: Any, argument: str, checked: Callable[[Any], Any]) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise ModelError(f"{argument}= is empty. Give one number or several.")
    return list(dict.fromkeys(map(checked, values)))


def _ratio(value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ModelError(f"hazard_ratio= takes positive numbers, such as [1.1, 1.2], not {value!r}.")
    return float(value)


def _chosen(ratios: pl.DataFrame, term: str | None, cause: object) -> pl.DataFrame:
    own = ratios if cause is None else ratios.filter(cause=cause_label(cause))
    if not len(own) and len(ratios):
        raise ModelError(f"There is no cause {cause!r}. Choose from {', '.join(ratios['cause'].unique().sort())}.")
    if term not in own["term"].to_list():
        problem = "No hazard has a term of variability" if term is None else f"No such hazard has the term {term!r}"
        raise ModelError(f"{problem}. Give term= one of {', '.join(own['term'].unique(maintain_order=True))}.")
    return own.filter(term=term)


def _replicate(
    study: _Study, rng: np.random.Generator, n_visits: int | None, targets: list[Target], n: int
) -> list[Floats]:
    """Each target's estimate, standard error and events. The first two are NaN if the fit gives no test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JMHWarning)
        tables = study.draw(rng, n, n_visits, targets)
        try:
            fit = study.fit(tables)
        except JMHError:  # such as a cause without events
            return [np.full(3, np.nan)] * len(targets)
    table = fit.tidy().filter(pl.col("submodel").is_in(["hazard", "association"]), fit.converged).fill_null(math.nan)
    known = {
        (cause, term): rest for cause, term, *rest in table.select("cause", "term", "estimate", "std_error").rows()
    }
    events = fit.fitted.notes.events
    return [np.append(known.get((one.cause, one.term), [np.nan] * 2), events.get(one.cause, 0)) for one in targets]


def _counted(estimate: Floats, error: Floats, critical: float) -> tuple[float, float]:
    """The error is that of Agresti and Coull, which is not zero where every test agrees."""
    found, count = np.sum(np.abs(estimate) > critical * error), len(estimate)
    return found / count, math.sqrt((found + 2) * (count - found + 2) / (count + 4) ** 3)


def _normal(estimate: Floats, error: Floats, effect: float, growth: float, critical: float) -> tuple[float, float]:
    """With the jackknife's standard error."""
    from scipy.special import ndtr

    def power_of(u: Floats, shift: Floats) -> float:
        slope, mean = np.polyfit(u, shift, 1)
        mean *= math.sqrt(growth)
        sd = math.sqrt((1 + slope) ** 2 + np.var(shift - slope * u, ddof=2))
        return float(ndtr((mean - critical) / sd) + ndtr((-mean - critical) / sd))

    u, shift = (estimate - effect) / error, effect / error
    without = [power_of(np.delete(u, j), np.delete(shift, j)) for j in range(len(u))]
    return power_of(u, shift), float(np.std(without) * math.sqrt(len(u) - 1))


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else math.nan
