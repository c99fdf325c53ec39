"""Where the iteration starts, and the natural units in which it measures its steps."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.errors import DataError, ModelError
from jmh_polars.estimation.metric import Breslow, cox_information
from jmh_polars.estimation.residuals import ResidualPlan
from jmh_polars.estimation.solution import Solution
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.packing.timegrid import Jumps
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.quadrature import Accuracy

_ANGLE = 0.3  # the natural unit of the residuals' parameters, in radians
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
        parameters, grid = likelihood.form.parameters(point.setting.vector), likelihood.tuning.grid
        return cls(parameters, grid.jumps, point.position[likelihood.size :], likelihood.tuning.centre, grid.pieces)


class LeastSquares:
    """Least squares on the visits, from the products of (1, y, x, w, z, v) in all and within subjects."""

    def __init__(self, layout: Layout, whole: Floats, within: Floats, residuals: ResidualPlan) -> None:
        self.layout, self.residuals, self.total = layout, residuals, whole / whole[0, 0]
        sizes = [2, layout.n_beta, layout.n_tau, layout.n_b]
        _, self.x, self.w, self.z, self.v = np.split(np.arange(len(whole)), np.cumsum(sizes))
        self.beta = self._regress(self.x, 1)
        residual = np.zeros(len(whole))
        residual[1], residual[self.x] = 1, -self.beta
        self.variance = residual @ self.total @ residual
        if not self.variance > 1e-13 * self.total[1, 1]:
            raise DataError(
                "The mean's terms explain the response exactly, so it has no variance to model. "
                "Remove the term that repeats the response, or subtract a large constant from it."
            )
        self.within = max(residual @ within @ residual / whole[0, 0], 1e-4 * self.variance)

    def root(self, terms: Ints) -> Floats:
        """The lower triangular J with J' (mean products of the terms) J = I."""
        return _whitener(self.total[np.ix_(terms, terms)])

    def _regress(self, terms: Ints, response: int) -> Floats:
        root = self.root(terms)
        return root @ (root.T @ self.total[terms, response])

    def effect_units(self) -> Floats:
        """Lower triangular: theta in these units moves the mean by its own SD, or the log variance by 1."""
        n_b, units = self.layout.n_b, np.zeros((self.layout.n_effects,) * 2)
        units[:n_b, :n_b], units[n_b:, n_b:] = np.sqrt(self.variance) * self.root(self.z), self.root(self.v)
        return units

    def centring(self) -> Floats:
        """Takes theta to the same effects, but with each intercept at the mean of its design's other columns."""
        centring, first = np.eye(self.layout.n_effects), 0
        for terms in (self.z, self.v):
            if len(terms) and np.isclose(self.total[0, terms[0]], 1) and np.isclose(self.total[terms[0], terms[0]], 1):
                centring[first, first : first + len(terms)] = self.total[0, terms]
            first += len(terms)
        return centring

    def parameters(self, visits_each: float) -> Parameters:
        """The residual variance, split by how much of it lies within subjects."""
        layout, share = self.layout, 1.0
        if layout.n_b:
            share = self.within / self.variance * visits_each / (visits_each - 1) if visits_each > 1.2 else 0.5
            share = min(share, 0.9)
        tau = np.log(share * self.variance) * self._regress(self.w, 0)
        variances = [(1 - share) / max(layout.n_b, 1)] * layout.n_b + [0.4 / max(layout.n_omega, 1)] * layout.n_omega
        factor = self.effect_units() * np.sqrt(variances)
        return Parameters(self.beta, tau, np.zeros(layout.hazard.shape), factor @ factor.T, self.residuals.start)

    def units(self, hazard_covariances: Floats) -> Floats:
        """See `Tuning`. A hazard coefficient's unit changes eta by one SD."""
        layout, units = self.layout, np.zeros((self.layout.size,) * 2)
        units[np.ix_(layout.beta, layout.beta)] = np.sqrt(self.variance) * self.root(self.x)
        units[np.ix_(layout.tau, layout.tau)] = self.root(self.w)
        for block, covariance in zip(layout.hazard, hazard_covariances, strict=True):
            units[np.ix_(block, block)] = _whitener(covariance)
        rows, columns = layout.triangle
        units[np.ix_(layout.sigma, layout.sigma)] = self.effect_units()[np.ix_(rows, rows)] * (
            columns[:, None] == columns
        )
        units[layout.residual, layout.residual] = _ANGLE
        return units


def _whitener(products: Floats) -> Floats:
    scale = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(values, 1e-13))
    triangle = np.linalg.qr(root.T).R.T if len(root) else root
    return triangle * np.copysign(1, np.diag(triangle)) / scale[:, None]


def first_point(likelihood: Likelihood, moments: LeastSquares, start: Start | None) -> Point:
    """Evaluate the start, after a pass that gives the baselines, the hazards' centre and the units."""
    layout, form, counts = likelihood.layout, likelihood.form, likelihood.counts
    parameters = moments.parameters(counts.visits / counts.subjects)
    log_jump, warm = np.full(len(likelihood.events), _NO_HAZARD), False
    if start is not None and (sigma := _usable_sigma(start.parameters.sigma, parameters.sigma)) is not None:
        parameters = replace(start.parameters, hazard=parameters.hazard, sigma=sigma)
        if (
            sigma is start.parameters.sigma
            and start.jumps is not None
            and start.log_jump is not None
            and start.centre is not None
        ):
            parameters, warm = start.parameters, True
            likelihood.retune(centre=start.centre)
            log_jump = _carry_over(start.jumps, start.log_jump, likelihood.jumps)
    parameters = replace(parameters, residual=moments.residuals.inside(parameters.residual))
    position = np.concatenate([form.vector(parameters), log_jump])
    point = likelihood.evaluate(position, accuracy=None if warm else Accuracy(0))
    if not point.finite:
        if start is not None:
            likelihood.retune(centre=np.zeros_like(likelihood.tuning.centre))
            return first_point(likelihood, moments, None)
        raise ModelError(
            "The likelihood is not finite at the starting values. If the association takes a logarithm, root or "
            "ratio, keep its argument positive for every subject and time, with softplus() for one."
        )

    position, width = point.position.copy(), layout.hazard.shape[1]
    if warm and start is not None and start.units is not None:
        likelihood.retune(units=start.units)
        position[layout.size :] += Breslow(likelihood, point, layout.hazard[:, :0]).update(point)
        return likelihood.evaluate(position, point)
    breslow = Breslow(likelihood, point)
    position[layout.size :] += breslow.update(point) if warm else np.log(likelihood.events / breslow.at_risk) - log_jump
    if not warm and width:  # the hazards' coefficients are zero, so the centre may move freely
        centre = np.average(breslow.means[:width], axis=1, weights=likelihood.events)
        if form.standardised:
            centre[layout.n_gamma :] = 0
        likelihood.retune(centre=centre)
    likelihood.retune(units=moments.units(_hazard_covariances(likelihood, point, breslow)))
    return likelihood.evaluate(position, information=not warm)


def _usable_sigma(given: Floats, default: Floats) -> Floats | None:
    """A singular Sigma is a saddle that no step leaves, so it is widened. One in other units is worse than none."""
    root = _whitener(default)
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
    return sums / np.array([likelihood.events[jumps].sum() for jumps in likelihood.by_cause])[:, None, None]
