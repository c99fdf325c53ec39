"""Where the iteration starts."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.errors import ModelError
from jmh_polars.estimation.least_squares import LeastSquares, whitener
from jmh_polars.estimation.metric import Breslow, cox_information
from jmh_polars.estimation.solution import Solution
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.likelihood.quadrature import Accuracy

_NO_HAZARD = -60.0  # a log jump that leaves the posteriors to the visits


@dataclass(frozen=True)
class Start:
    """Earlier estimates, as in `Solution`. Without jumps, only beta, tau and Sigma are read."""

    parameters: Parameters
    jumps: Jumps | None = None
    log_jump: Floats | None = None
    centre: Floats | None = None
    pieces: int = 0  # of the time grid
    units: Floats | None = None  # from a sample of the same cohort

    @classmethod
    def of(cls, solution: Solution) -> "Start":
        return cls(solution.parameters, solution.jumps, solution.log_jump, solution.centre, solution.time_pieces)

    @classmethod
    def at(cls, likelihood: Likelihood, point: Point) -> "Start":
        parameters, grid = likelihood.coordinates.parameters(point.predictors.vector), likelihood.tuning.grid
        log_jump = point.position[likelihood.size :]
        return cls(parameters, likelihood.jumps, log_jump, likelihood.tuning.centre, grid.pieces)


def first_point(likelihood: Likelihood, moments: LeastSquares, start: Start | None) -> Point:
    """Evaluate the start, after a pass that gives the baselines, the hazards' centre and the units."""
    layout, counts = likelihood.layout, likelihood.counts
    parameters = usual = moments.parameters(counts.visits / counts.subjects)
    flat = layout.baselines.flat() + layout.baselines.raised(np.full(layout.n_causes, _NO_HAZARD))
    parameters = replace(parameters, baseline=flat)
    log_jump, warm = np.full(len(likelihood.events), _NO_HAZARD), False
    if start is not None and (sigma := _usable_sigma(start.parameters.sigma, parameters.sigma)) is not None:
        parameters = replace(start.parameters, hazard=parameters.hazard, sigma=sigma, baseline=parameters.baseline)
        if (
            sigma is start.parameters.sigma
            and start.jumps is not None
            and start.log_jump is not None
            and start.centre is not None
        ):
            parameters, warm = start.parameters, True
            likelihood.retune(centre=start.centre)
            log_jump = _carry_over(start.jumps, start.log_jump, likelihood.jumps)
    skew = parameters.skew if parameters.skew.shape == usual.skew.shape else usual.skew
    site = (
        parameters.site + 1e-4 * usual.site if parameters.site.shape == usual.site.shape else usual.site
    )  # never singular
    parameters = replace(parameters, residual=layout.residuals.start(parameters.residual), skew=skew, site=site)
    frailty = layout.frailties.start(parameters.frailty)
    parameters = replace(parameters, frailty=frailty * warm)  # without a hazard, a subject's events would make it huge
    position = np.concatenate([likelihood.coordinates.vector(parameters), log_jump])
    point = likelihood.evaluate(position, accuracy=None if warm else Accuracy(0))
    if not point.finite:
        if start is not None:
            likelihood.retune(centre=np.zeros_like(likelihood.tuning.centre))
            return first_point(likelihood, moments, None)
        raise ModelError(
            "The likelihood is not finite at the starting values. If the association takes a logarithm, root or "
            "ratio, keep its argument positive for every subject and time, with softplus() for one."
        )

    position = point.position.copy()
    if warm and start is not None and start.units is not None and len(start.units) == layout.size:
        likelihood.retune(units=start.units)
        position[layout.size :] += Breslow(likelihood, point, layout.hazard[:, :0]).update(point)
        return likelihood.evaluate(position, point)
    breslow, jumps = Breslow(likelihood, point, all_jumps=True), likelihood.tuning.grid.jumps
    covariances = _hazard_covariances(likelihood, point, breslow)
    if not warm:  # the hazards' coefficients are zero, so the centre may move freely
        first = jumps.first_estimates(
            jumps.events / likelihood.mean_weight, breslow.at_risk, layout.graph.between_exams
        )
        position[layout.baseline], position[layout.size :] = first
        position[layout.frailty] = layout.frailties.loadings(frailty)
        likelihood.retune(centre=_centre(likelihood, breslow))
    elif len(log_jump):
        position[layout.size :] += breslow.update(point)
    likelihood.retune(units=moments.units(covariances, jumps.products(position[layout.baseline], breslow.at_risk)))
    return likelihood.evaluate(position, information=not warm)


def _centre(likelihood: Likelihood, breslow: Breslow) -> Floats:
    """The mean of each of the hazard's terms in the risk sets, over the events of the causes that have it."""
    layout, jumps = likelihood.layout, likelihood.tuning.grid.jumps
    if not layout.hazard.size:
        return np.zeros(layout.hazard.shape[1])
    centre = np.average(breslow.means[: layout.hazard.shape[1]], axis=1, weights=jumps.events / likelihood.mean_weight)
    if len(layout.held):
        centre /= np.average(layout.estimated[layout.hazard], axis=0, weights=np.bincount(jumps.cause, jumps.events))
    if likelihood.coordinates.standardised:
        centre[layout.n_gamma :] = 0
    return centre


def _usable_sigma(given: Floats, default: Floats) -> Floats | None:
    """A singular Sigma is a saddle that no step leaves, so it is widened. One in other units is worse than none."""
    root = whitener(default)
    values, vectors = np.linalg.eigh(np.nan_to_num(root.T @ given @ root))
    if np.all((values > 1e-4) & (values < 1e4)):
        return given
    if not 1e-2 < values.max() < 1e4:
        return None
    factor = np.linalg.solve(root.T, vectors * np.sqrt(np.maximum(values, 1e-2)))
    return factor @ factor.T


def _carry_over(old: Jumps, log_jump: Floats, new: Jumps) -> Floats:
    """Log jumps at the new event times, from the old cumulative hazards."""
    sizes = np.full(len(new), np.exp(_NO_HAZARD))
    ends = np.flatnonzero(np.diff(new.cause, prepend=-1, append=-1) | np.diff(new.stratum, prepend=-1, append=-1))
    for start, end in itertools.pairwise(ends):
        same = (old.cause == new.cause[start]) & (old.stratum == new.stratum[start])
        if same.any():
            cumulative = np.interp(new.time[start:end], old.time[same], np.cumsum(np.exp(log_jump[same])), left=0)
            sizes[start:end] += np.diff(cumulative, prepend=0)
    return np.log(sizes)


def _hazard_covariances(likelihood: Likelihood, point: Point, breslow: Breslow) -> Floats:
    """(causes, width, width): the covariance of the hazard's covariates and features within risk sets."""
    width = likelihood.layout.hazard.shape[1]
    if not likelihood.layout.hazard.size:
        return np.zeros((likelihood.layout.n_causes, width, width))
    sums = cox_information(likelihood, point, breslow)[:, :width, :width]
    events = likelihood.tuning.grid.jumps.events / likelihood.mean_weight
    return sums / np.array([events[jumps].sum() for jumps in likelihood.by_cause])[:, None, None]
