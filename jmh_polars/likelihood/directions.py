"""How each parameter moves a subject: along which directions, times which of its constant columns.

The words are those of `kernels.curvature`. The constant columns are the points' and then the visits', so column 0 is 1.
"""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.curvature.covariates import Products
from jmh_polars.likelihood.loadings import Predictors
from jmh_polars.likelihood.packing.packer import Packer


class Chart:
    """`mix` (parameters + causes, products) gives each parameter's derivative, and then that of a cause's constant."""

    def __init__(self, packer: Packer, predictors: Predictors) -> None:
        self._layout = layout = predictors.coordinates.layout
        visits, points, predictors = packer.visit_columns, packer.point_columns, predictors.unturned()
        size, n_fixed = layout.n_positions, len(visits.fixed)
        residual, variance = (
            np.union1d(0, np.maximum(np.concatenate(pair) - n_fixed, 0))
            for pair in ((visits.x, visits.z), (visits.w, visits.v))
        )
        self.columns, self.of_residuals = np.concatenate([residual, variance]), len(residual)
        self.of_a_cause = 1 + points.count - points.n_fixed
        self.shifts = len(self.columns) + layout.n_causes * self.of_a_cause

        # A key numbers (shift, position, constant column). These arrays hold the key of each place of the derivatives.
        constants, position = points.n_fixed + n_fixed, np.arange(size)[:, None]
        varying, column = np.maximum(np.arange(visits.count) - n_fixed, 0), np.arange(visits.count)
        shift = np.stack([np.searchsorted(residual, varying), len(residual) + np.searchsorted(variance, varying)])
        visit_keys = (shift[:, None] * size + position) * constants + np.where(
            column < n_fixed, points.n_fixed + column, 0
        )
        column = np.arange(points.count)
        shift = (
            len(self.columns)
            + self.of_a_cause * np.arange(layout.n_causes)[:, None]
            + np.maximum(column + 1 - points.n_fixed, 0)
        )
        point_keys = (shift[:, None] * size + position) * constants + np.where(column < points.n_fixed, column, 0)

        keys = np.concatenate([visit_keys.ravel(), point_keys.ravel()])
        parts = predictors.visit_derivatives(visits, size - 1)[:, :, :-1], predictors.point_derivatives(points)
        first = np.hstack([part.reshape(layout.size, -1) for part in parts])
        in_points = np.arange(len(keys)) >= visit_keys.size
        constant = in_points & (keys == point_keys[:, :1, 0])
        self._channels = predictors.channel_derivatives(points)
        bilinear = np.broadcast_to(self._channels.any(axis=(0, 1)), point_keys.shape)
        used = first.any(axis=0) | constant.any(axis=0) | (in_points & np.isin(keys, point_keys[bilinear]))
        order = np.flatnonzero(used)[np.argsort(keys[used])]
        self.mix = np.vstack([first, constant])[:, order]
        directions, direction = np.unique(keys[order] // constants, return_inverse=True)
        self.products = Products(direction, keys[order] % constants)
        self.shift, self.position = np.divmod(directions, size)
        family = np.maximum((self.shift - len(self.columns)) // self.of_a_cause, -1)
        self.first_related: Ints = np.searchsorted(family, family)
        self._of_points = np.minimum(np.searchsorted(keys[order], point_keys), len(order) - 1)

    def hessian(self, products: Floats, scores: Floats) -> Floats:
        """From the products' Hessian and scores. An association times a channel's parameter adds a term of its own."""
        layout, mix = self._layout, self.mix[: self._layout.size]
        hessian = np.einsum("pv,qv->pq", np.einsum("pu,uv->pv", mix, products), mix)
        crossed = np.zeros_like(hessian)
        crossed[layout.alpha] = np.einsum("kaj,pcaj->kcp", scores[self._of_points], self._channels)
        crossed[layout.held] = 0
        return hessian + crossed + crossed.T
