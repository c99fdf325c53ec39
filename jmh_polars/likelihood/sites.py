"""Integrate out the sites' shifts of the means, the log variances and the log hazards, by Laplace's method.

A site's shifts are u = L a, with a standard normal and L L' = P. If l(u) is its subjects' log likelihood and H minus
the Hessian of l, it adds  max over a of [l(L a) - a'a / 2] - log |I + L' H L| / 2.  Sites are independent given the
parameters, so one pass serves all of them.

H comes from differences of the scores along the axes of V = L (I + L' H L)^-1 L', the shifts' posterior covariance. The
second differences along those axes give the slopes of the log determinant. Both are measured seldom, and held between.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.likelihood.loadings import Coordinates, triangle_moves
from jmh_polars.likelihood.parameters import lower
from jmh_polars.likelihood.products import dot

if TYPE_CHECKING:
    from jmh_polars.likelihood.likelihood import Point

_STEP = 0.2  # of the differences, in posterior SDs
_LEAST_SD = 1e-3  # of a site's axis, in natural units
_FAR, _NEAR = 1.0, 0.004  # H is measured again after a move so far in natural units; or so near, once steps are short
_ROUNDS = 12
_FEW_SITES, _SMALL_SITES = 10, 10


@dataclass(frozen=True)
class SitePosteriors:
    mean: Floats  # (sites, shifts)
    covariance: Floats  # (sites, shifts, shifts)


@dataclass(frozen=True)
class _Curvature:
    """Measured at one position and one set of shifts."""

    position: Floats
    shifts: Floats
    information: Floats  # (sites, shifts, shifts): H
    crossed: Floats  # (sites, shifts, parameters): minus the derivative of the shifts' scores
    by_position: Floats  # the slopes of -log |I + L' H L| / 2 through H
    by_shifts: Floats
    settled: bool  # whether those slopes were measured, which takes an earlier H


@dataclass(frozen=True)
class SiteModes:
    """The sites at one point."""

    curvature: _Curvature
    factor: Floats  # L
    standard: Floats  # (sites, shifts): a
    scores: Floats  # of u

    @property
    def precision(self) -> Floats:
        return _precision(self.factor, self.curvature.information)

    @property
    def excess(self) -> Floats:
        """The scores of a, which are zero at the very modes."""
        return self.scores @ self.factor - self.standard

    @property
    def posteriors(self) -> SitePosteriors:
        return SitePosteriors(self.standard @ self.factor.T, _covariance(self.factor, self.curvature.information))

    def factor_scores(self) -> Floats:
        """(sites, entries of L): g a' - H L (I + L' H L)^-1, after a last Newton step."""
        information, step = self.curvature.information, _solve(self.precision, self.excess)
        scores = self.scores - np.einsum("sij,sj->si", information, step @ self.factor.T)
        whole = scores[:, :, None] * (self.standard + step)[:, None] - information @ self.factor @ np.linalg.inv(
            self.precision
        )
        return whole[:, *np.tril_indices(len(self.factor))]

    def factor_information(self) -> Floats:
        """Fisher's for the entries of L, with the curvature that L L' gives them where the likelihood falls with P."""
        information, moves = self.curvature.information, triangle_moves(len(self.factor))
        marginal = information - information @ self.posteriors.covariance @ information
        products = marginal[:, None] @ (moves @ self.factor.T + self.factor @ moves.mT)
        values, vectors = np.linalg.eigh(marginal.sum(axis=0) - np.einsum("si,sj->ij", self.scores, self.scores))
        falling = (vectors * np.maximum(values, 0)) @ vectors.T
        return np.einsum("spij,sqji->pq", products, products) / 2 + np.einsum("pia,ij,qja->pq", moves, falling, moves)

    def within_sites(self, products: Floats) -> Floats:
        """What the shifts take from an empirical information, given each site's products of their scores with all."""
        own, crossed = np.split(products, [len(self.factor)], axis=2)
        return np.einsum("sip,siq->pq", crossed, _covariance(self.factor, own) @ crossed)


def site_cautions(sites: int, subjects: int) -> list[str]:
    """What makes the sites' variances doubtful, whatever the readings."""
    few = f"With only {sites} sites, their variances are poorly determined. A factor for the site may serve better."
    small = (
        f"The sites have only {subjects / max(sites, 1):.2g} subjects on average, and the integral over their effects "
        "is accurate from about twenty. For families and other small groups, use cluster= instead."
    )
    return [few] * (0 < sites < _FEW_SITES) + [small] * (subjects < _SMALL_SITES * sites)


def _precision(factor: Floats, information: Floats) -> Floats:
    return np.eye(len(factor)) + factor.T @ information @ factor


def _covariance(factor: Floats, information: Floats) -> Floats:
    return factor @ np.linalg.inv(_precision(factor, information)) @ factor.T


def _solve(matrices: Floats, rows: Floats) -> Floats:
    return np.linalg.solve(matrices, rows[:, :, None])[:, :, 0].astype(np.float64, copy=False)


class SiteSearch:
    """One evaluation of the likelihood. `one_pass(shifts, near, hold, crossed)` is the pass at given shifts."""

    def __init__(self, coordinates: Coordinates, position: Floats, one_pass: Callable[..., "Point"]) -> None:
        self._layout, self._units, self._position = coordinates.layout, coordinates.site_units, position
        self._factor, self._pass = lower(position[self._layout.site]), one_pass

    def afresh(self) -> "Point":
        count, size = self._layout.n_sites, len(self._factor)
        point = self._pass(np.zeros((count, size)), None, False)
        return self._modes(point, self._measure(point, None), False) if point.finite else point

    def after(self, near: "Point", hold: bool, natural: Callable[[Floats], Floats], seldom: bool) -> "Point":
        """With `hold` nothing is measured anew, so that differences are smooth. Else all is, unless `seldom`."""
        assert near.sites is not None
        curvature = near.sites.curvature
        point = self._modes(near, curvature, hold)
        drift, step = (np.linalg.norm(natural(self._position - old)) for old in (curvature.position, near.position))
        stale = not seldom or drift > _FAR or drift > max(_NEAR, 20 * step)
        if point.finite and not hold and (stale or not curvature.settled):
            return self._modes(point, self._measure(point, curvature.information), False)
        return point

    def _measure(self, point: "Point", earlier: Floats | None) -> _Curvature:
        """Two passes for each axis."""
        shifts, size, raw = point.shifts, len(self._factor), point.given_shifts or point
        covariance = _covariance(self._factor, np.zeros((len(shifts), size, size)) if earlier is None else earlier)
        axes = _STEP * np.linalg.cholesky(covariance + np.diag(_LEAST_SD * self._units) ** 2)
        falls, by_position, by_shifts = [], np.zeros(len(self._position)), np.zeros(shifts.shape)
        for axis in axes.transpose(2, 0, 1):
            above, below = (self._pass(shifts + side * axis, point, True, True) for side in (1, -1))
            falls.append((below.by_site - above.by_site) / 2)
            if earlier is not None:
                by_position += ((above.gradient + below.gradient) / 2 - raw.gradient) / _STEP**2
                by_shifts += ((above.by_site + below.by_site)[:, :size] / 2 - raw.by_site) / _STEP**2
        information, crossed = np.split(
            np.nan_to_num(np.linalg.solve(axes.mT, np.stack(falls, axis=1))), [size], axis=2
        )
        scale = np.outer(self._units, self._units)
        values, vectors = np.linalg.eigh((information + information.mT) / 2 * scale)
        information = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT / scale
        return _Curvature(self._position, shifts, information, crossed, by_position, by_shifts, earlier is not None)

    def _modes(self, before: "Point", curvature: _Curvature, hold: bool) -> "Point":
        """Newton's steps, from where the curvature puts the modes. Each site's precision learns from its steps (BFGS).

        With `hold` they end as far from the modes as `before` did.
        """
        factor, moved = self._factor, self._position - before.position
        precision, aim = (
            _precision(factor, curvature.information),
            before.sites.excess if hold and before.sites else 0.0,
        )
        scores = before.by_site + curvature.by_shifts - curvature.crossed @ moved[: self._layout.size]
        standard = _solve(
            precision, (scores + np.einsum("sij,sj->si", curvature.information, before.shifts)) @ factor - aim
        )
        point, last = before, None
        for _ in range(_ROUNDS):
            raw = self._pass(standard @ factor.T, point, hold)
            if not raw.finite:
                return raw
            modes = SiteModes(curvature, factor, standard, raw.by_site + curvature.by_shifts)
            point, excess = self._integrated(raw, modes), modes.excess - aim
            if last is not None:
                precision = _updated(precision, last[0], last[1] - excess)
            step = _solve(precision, excess)
            length = abs(dot(moved, point.gradient - before.gradient)) ** 0.5  # of the move, in standard errors
            enough = 0.01 * length + 1e-9 if hold else 0.05 * length + (2e-4 if curvature.settled else 0.3)
            if np.sum(step * excess) < enough**2:
                break
            step /= np.maximum(np.abs(step @ factor.T / self._units).max(axis=1, keepdims=True), 1)
            standard, last = standard + step, (step, excess)
        return point

    def _integrated(self, raw: "Point", modes: SiteModes) -> "Point":
        """The pass with the sites' terms, and with what a last Newton step would add."""
        curvature, step = modes.curvature, _solve(modes.precision, modes.excess)
        value = raw.value + dot(curvature.by_position, self._position - curvature.position)
        value += np.sum(curvature.by_shifts * (raw.shifts - curvature.shifts))
        value += (np.sum(step * modes.excess - modes.standard**2) - np.linalg.slogdet(modes.precision)[1].sum()) / 2
        gradient = raw.gradient + curvature.by_position
        gradient[: self._layout.size] -= np.einsum("si,sip->p", step @ self._factor.T, curvature.crossed)
        gradient[self._layout.site] = modes.factor_scores().sum(axis=0)
        return replace(raw, value=float(value), gradient=gradient, sites=modes, given_shifts=raw)


def _updated(precision: Floats, step: Floats, fall: Floats) -> Floats:
    expected = np.einsum("sij,sj->si", precision, step)
    old, new = (np.sum(step * one, axis=1)[:, None, None] for one in (expected, fall))
    change = fall[:, :, None] * fall[:, None] / new - expected[:, :, None] * expected[:, None] / old
    return precision + np.where((new > 0.1 * old) & (old > 0), change, 0)
