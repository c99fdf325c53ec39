"""Approximations to the information that cost O(subjects), with the baselines moved along by Breslow's formula."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.products import dot, eigh
from jmh_polars.likelihood.questions.risk_sets import hazard_products, risk_moments

_SAME_CURVATURE = 0.01
_RIDGE = 0.1  # in natural units, where each subject adds about 1


class Breslow:
    """How the best log jumps would follow the parameters if the posteriors stood still.

    Where no jump is free, nothing follows. `all_jumps` asks for the sums over the risk sets even then.
    """

    def __init__(
        self, likelihood: Likelihood, point: Point, moving: Ints | None = None, all_jumps: bool = False
    ) -> None:
        self.likelihood, self.moving = likelihood, likelihood.coordinates.moving() if moving is None else moving
        if not (len(likelihood.jumps) or all_jumps):
            self.moving, self.at_risk, self.means = self.moving[:, :0], np.zeros(0), np.zeros((0, 0))
            self._blocks: list[tuple[Ints, slice]] = []
            return
        sums = point.request.state.grid.risk_sums(likelihood.ask(risk_moments, point.request, self.moving))
        self.at_risk = np.maximum(sums[0], 1e-300)  # the sum of E[exp(eta)]
        self.means = sums[1:]  # (moving, jumps): the risk set's mean of d eta / d parameter
        self.means /= self.at_risk
        self._blocks = list(zip(self.moving, likelihood.by_cause, strict=True))

    def follow(self, change: Floats) -> Floats:
        """The change of the log jumps that goes with a change (..., parameters)."""
        out = np.empty((*change.shape[:-1], self.means.shape[1]))
        for moving, jumps in self._blocks:
            self.likelihood.rows.mix(-change[..., moving], self.means[:, jumps], out[..., jumps])
        return out

    def profile(self, gradient: Floats) -> Floats:
        """The gradient in the parameters when the log jumps follow them."""
        size = self.likelihood.size
        out = gradient[:size].copy()
        for moving, jumps in self._blocks:
            out[moving] -= np.einsum("il,l->i", self.means[:, jumps], gradient[size:][jumps])
        return out

    def update(self, point: Point) -> Floats:
        """The EM step of the log jumps. Under delayed entry, those not yet at risk shift its target."""
        events, size = self.likelihood.events, self.likelihood.size
        at_risk, expected = np.exp(point.position[size:]) * self.at_risk, events - point.gradient[size:]
        return np.log((events + np.maximum(at_risk - expected, 0)) / np.maximum(at_risk, expected))


@dataclass(frozen=True)
class Metric:
    """The paper's empirical information: the products of the subjects' scores with the baselines profiled out."""

    likelihood: Likelihood
    point: Point
    breslow: Breslow
    products: Floats  # of each subject's scores and, a cause at a time, its slopes along `breslow.means`
    _kept: list[Floats] = field(default_factory=list)  # the latest root, after the diagonal that it was made from

    @classmethod
    def at(cls, likelihood: Likelihood, point: Point, exact: bool = False) -> "Metric":
        breslow = Breslow(likelihood, point, likelihood.coordinates.moving(exact))
        return cls(likelihood, point, breslow, likelihood.score_products(point, breslow.means))

    def information(self, moves: Floats | None = None) -> Floats:
        """In natural units. `moves` says how the parameters that the jumps follow go with each parameter."""
        units = self.likelihood.tuning.units
        mix = np.vstack([units, -(units if moves is None else moves @ units)[self.breslow.moving.ravel()]])
        return mix.T @ self.products @ mix

    @cached_property
    def _information(self) -> Floats:
        return self.information() + _RIDGE * np.eye(self.likelihood.size)

    def _curvature(self, point: Point) -> Floats:
        """The information near `point`, in natural units.

        As a diagonal entry of F nears zero so does its score, but not its curvature, which is then gradient / entry.
        The same holds for an angle near either of its limits.
        """
        likelihood, layout = self.likelihood, self.likelihood.layout
        diagonal = np.append(layout.sigma[np.equal(*layout.triangle)], layout.frailty[layout.frailties.is_variance])
        slope = (self.breslow.profile(point.gradient) @ likelihood.tuning.units)[diagonal]
        entry = np.maximum(np.abs(likelihood.natural(point.position)[diagonal]), 1e-300)
        information = self._information.copy()
        information[diagonal, diagonal] += np.minimum(np.abs(slope) / entry, likelihood.counts.subjects)
        angles = layout.residual[layout.residuals.bounded]
        bending = np.abs(2 * point.gradient[angles] / np.tan(2 * point.position[angles] + 1e-300))
        information[angles, angles] += np.minimum(
            bending * likelihood.tuning.units[angles, angles] ** 2, likelihood.counts.subjects
        )
        return information

    def root(self, point: Point) -> Floats:
        """A matrix whose columns are steps of one standard error in independent directions."""
        curvature, kept = self._curvature(point), self._kept
        if not (kept and np.allclose(np.diag(curvature), kept[0], rtol=_SAME_CURVATURE, atol=0)):
            values, vectors = eigh(curvature)
            kept[:] = np.diag(curvature), self.likelihood.tuning.units @ vectors / np.sqrt(np.maximum(values, _RIDGE))
        return kept[1]

    def step_within(self, block: Ints) -> Floats:
        """The scoring step of some parameters alone.

        Far from the maximum the scores share a large mean. Left in their products, it would hold each step's gain to
        about 1 a subject, however many readings there are.
        """
        units = self.likelihood.tuning.units[np.ix_(block, block)]
        score = self.point.gradient[block] @ units
        shared = np.outer(score, score) / self.likelihood.counts.subjects
        values, vectors = eigh(self._curvature(self.point)[np.ix_(block, block)] - shared)
        return units @ vectors @ (score @ vectors / np.maximum(values, _RIDGE))

    def step(self, root: Floats, gradient: Floats) -> Floats:
        """information^-1 gradient, in the parameters and the log jumps."""
        change = root @ (self.breslow.profile(gradient) @ root)
        jumps = gradient[self.likelihood.size :] / self.likelihood.events
        return np.concatenate([change, jumps + self.breslow.follow(change)])

    def distance(self, root: Floats, gradient: Floats) -> float:
        """sqrt(score' information^-1 score): how far the maximum is, in standard errors."""
        jumps = gradient[self.likelihood.size :]
        return float(
            np.sqrt(np.sum((self.breslow.profile(gradient) @ root) ** 2) + dot(jumps, jumps / self.likelihood.events))
        )


def cox_information(likelihood: Likelihood, point: Point, breslow: Breslow) -> Floats:
    """(causes, moving, moving): each cause's information if the effects were seen, as in Cox's model."""
    grid = point.request.state.grid
    events = grid.jumps.events / likelihood.mean_weight
    scans = grid.accumulate((events / breslow.at_risk)[None])
    sums = likelihood.ask(hazard_products, point.request, breslow.moving, scans)
    for jumps, second in zip(likelihood.by_cause, sums, strict=True):
        means = breslow.means[:, jumps]
        second -= likelihood.rows.products(means, means, events[jumps])
    return sums
