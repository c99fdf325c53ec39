"""Each cause's scores for a trend in its coefficients, with their variance once the constant ones are estimated.

The trend is that of R's `cox.zph`: one less the cause's Kaplan-Meier curve, just before each event.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.products import total
from jmh_polars.likelihood.questions.trends import Course, numbers_at, together, trend_sums, value_marks

_PERIODS, _FEWEST_EVENTS = 24, 10  # a saved fit has each period's mean, which must give away no subject's covariates
_SINGULAR = 1e-9


@dataclass(frozen=True)
class TrendScores:
    """Of one cause. Vectors and matrices have the constant coefficients first, then their trends."""

    score: Floats
    information: Floats
    as_if_seen: Floats  # Cox's information, were the posterior means the truth
    spread: Floats  # the score's variance: the information again, or the robust kind
    residuals: Floats  # (terms, periods): the sums of Schoenfeld's
    time: Floats  # by jump, in order of time
    trend: Floats  # it has mean 0 and SD 1 over the events
    events: Floats  # weighted
    period: Ints
    freed: tuple[int, ...] = ()  # terms whose trends the tests allow for

    def of_terms(self, terms: Ints) -> "TrendScores":
        both = np.concatenate([terms, len(self.residuals) + terms])
        matrices = (matrix[np.ix_(both, both)] for matrix in (self.information, self.as_if_seen, self.spread))
        information, as_if_seen, spread = matrices
        by_jump = self.time, self.trend, self.events, self.period
        return TrendScores(self.score[both], information, as_if_seen, spread, self.residuals[terms], *by_jump)

    @cached_property
    def inverse(self) -> Floats:
        """Of the constant coefficients' information."""
        count = len(self.residuals)
        return inverse(self.information[:count, :count], self._scale)[0]

    @cached_property
    def _scale(self) -> Floats:
        return np.diag(self.information)[: len(self.residuals)]

    @cached_property
    def _efficient(self) -> Floats:
        """Takes from the trends' scores what the constant coefficients and the freed trends would explain."""
        count = len(self.residuals)
        free = np.array([*range(count), *(count + j for j in self.freed)])
        rows, precision = (
            np.eye(2 * count)[count:],
            inverse(self.information[np.ix_(free, free)], self._scale[free % count])[0],
        )
        rows[:, free] -= self.information[count:, free] @ precision
        return rows

    def test(self, terms: Ints, variance: Floats) -> tuple[float, int, Floats]:
        """The chi-square of these terms' trends, its degrees of freedom, and variance^-1 score."""
        rows = self._efficient[terms]
        precision, rank = inverse(rows @ variance @ rows.T, np.diag(variance)[terms])
        step = precision @ rows @ self.score
        return float(step @ rows @ self.score), rank, step


def inverse(matrix: Floats, scale: Floats) -> tuple[Floats, int]:
    """A generalised inverse and the rank, of a matrix whose diagonal would be about `scale` were it regular."""
    unit = 1 / np.sqrt(np.where(scale > 0, scale, np.inf))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * np.outer(unit, unit), posinf=0, neginf=0))
    root = unit[:, None] * vectors[:, values > _SINGULAR] / np.sqrt(values[values > _SINGULAR])
    return root @ root.T, root.shape[1]


def trend_scores(fitted: Fitted, ascent: Ascent) -> list[TrendScores]:
    """By cause, from the whole cohort."""
    likelihood, request = ascent.likelihood, ascent.point.request
    request = replace(request, accuracy=request.accuracy.rough())  # the rule's bias is much the same early and late
    backend, layout, grid = likelihood.backend, likelihood.layout, request.state.grid
    jumps, rank = grid.jumps, grid.rank(grid.jumps.time) - 1
    at_risk, *events = total(backend.run(numbers_at, grid.times, not is_robust(fitted)))  # else weights are no counts
    trend, period, first = np.zeros(len(jumps)), np.zeros(len(jumps), np.int64), 0
    for own, counts in zip(likelihood.by_cause, events, strict=True):
        trend[own] = _standardised(_kaplan_meier(counts, at_risk)[rank[own]], jumps.events[own])
        period[own] = first + _periods(counts)[rank[own]]
        first = period.max() + 1
    moments = grid.risk_sums(total(backend.run(value_marks, request)))
    means = moments[1:] / np.maximum(moments[0], 1e-300)
    course = Course(trend, jumps.events / np.maximum(moments[0], 1e-300), means, period)
    sums = together(backend.run(trend_sums, request, course))

    to_users = np.eye(len(means))  # from the iteration's terms
    if likelihood.coordinates.standardised:
        to_users[layout.n_gamma :, layout.n_gamma :] = likelihood.coordinates.factor(request.state.predictors.vector)
    both, found = np.kron(np.eye(2), to_users), []
    for k, own in enumerate(likelihood.by_cause):
        weights, rows = jumps.events[own] * trend[own] ** np.arange(3)[:, None], means[:, own]
        plain, once, twice = sums.at_risk[k] - [likelihood.rows.products(rows, rows, w) for w in weights]
        cox = np.block([[plain, once], [once, twice]])
        cox, of_subjects, of_units = (both @ part @ both.T for part in (cox, sums.of_subjects[k], sums.of_units[k]))
        information = _information(cox, of_subjects, layout.n_gamma + len(fitted.encoding.t_names))
        residuals = to_users @ sums.residuals[:, :, period[own].min() : period[own].max() + 1]
        order = own.start + np.argsort(jumps.time[own], kind="stable")
        by_jump = jumps.time[order], trend[order], jumps.events[order], period[order] - period[own].min()
        spread = of_units if is_robust(fitted) else information
        found.append(TrendScores(residuals.sum(axis=2).ravel(), information, cox, spread, residuals[0], *by_jump))
    return found


def is_robust(fitted: Fitted) -> bool:
    """As the standard errors are, or would be by default."""
    se = fitted.solution.se
    return se == "robust" or (se == "none" and not (fitted.weights is None and fitted.cluster is None))


def _information(cox: Floats, of_subjects: Floats, covariates: int) -> Floats:
    """Cox's for the covariates, which holds even for a rare one. It does not for an association, whose terms are known
    better the longer a subject lasts. What the covariates leave of those has the variance of the subjects' own scores.
    """
    seen = np.tile(np.arange(len(cox) // 2) < covariates, 2)
    of_seen = cox[np.ix_(seen, seen)]
    slopes = cox[np.ix_(~seen, seen)] @ inverse(of_seen, np.tile(np.diag(cox)[:covariates], 2))[0]
    rest = np.eye(len(cox))[~seen]
    rest[:, seen] = -slopes
    information = cox.copy()
    information[np.ix_(~seen, ~seen)] = slopes @ of_seen @ slopes.T + rest @ of_subjects @ rest.T
    return information


def _kaplan_meier(events: Floats, at_risk: Floats) -> Floats:
    return 1 - np.cumprod(np.append(1, 1 - events / np.maximum(at_risk, np.maximum(events, 1e-300))))[:-1]


def _standardised(trend: Floats, weights: Floats) -> Floats:
    if trend.min() == trend.max():
        return np.zeros_like(trend)
    trend = trend - np.average(trend, weights=weights)
    return trend / np.sqrt(np.average(trend**2, weights=weights))


def _periods(events: Floats) -> Ints:
    """For each time. Periods have about equally many events."""
    so_far, ends, used = np.cumsum(events), [], 0.0
    size = max(so_far[-1] // _PERIODS, _FEWEST_EVENTS)
    while (end := np.searchsorted(so_far, used + size)) < len(events) and so_far[-1] - so_far[end] >= size:
        ends.append(end)
        used = so_far[end]
    return np.searchsorted(ends, np.arange(len(events)))
