"""From the parameters to the kernels' loadings on standard normal effects, and the loadings' derivatives.

The iteration's parameter vector is that of `Layout`, with three changes. Sigma is replaced by a lower triangular F with
F F' = Sigma, and the sites' covariance likewise. Where the features are the random effects themselves, alpha is
replaced by F' alpha, the effects of the standardised ones. A variance of zero is then an ordinary point, not the end of
a curved ridge. Last, the residuals' parameters are replaced by their angles, and the baselines are those at the
hazards' centre.
"""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.kernels.tables import Entries
from jmh_polars.kernels.workspace import Loadings, Skews
from jmh_polars.likelihood.packing.columns import PointColumns, VisitColumns
from jmh_polars.likelihood.parameters import Layout, Parameters, lower, triangle_of

_FEW_COMMON = 12


@dataclass(frozen=True)
class Coordinates:
    """What the entries of the iteration's vector mean."""

    layout: Layout
    standardised: bool  # the vector holds F' alpha
    nonlinear: bool
    loading_products: Floats  # (channels, effects, channels, effects): sums over points of the channels' loadings
    fixed_in_hazard: bool  # beta or tau enters the hazard
    centre: Floats  # of the hazard's covariates and features
    all_inner: bool = False  # leave no effect to be integrated by algebra
    centring: Floats = field(default_factory=lambda: np.eye(0))  # see `LeastSquares.centring`
    site_units: Floats = field(default_factory=lambda: np.ones(0))  # of each of a site's shifts

    @cached_property
    def inner(self) -> int:
        """How many directions of b the hazards depend on, for coefficients in general position; or all of them."""
        if self.all_inner or not self.layout.normal:
            return self.layout.n_b
        layout, sizes = self.layout, np.sqrt(np.einsum("cece->c", self.loading_products))
        alpha = np.random.default_rng(0).normal(size=(layout.n_causes, len(sizes))) / np.where(sizes > 0, sizes, 1)
        products = self.pooled(alpha)[: layout.n_b, : layout.n_b]
        scale = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
        return int((np.linalg.eigvalsh(products / np.outer(scale, scale)) > 1e-12).sum())

    def moving(self, exact: bool = False) -> Ints:
        """(causes, any): the parameters that move each cause's hazard when theta is held still.

        Unless `exact`, many beta and tau are left out: the visits tell so much of them that steps are hardly the worse.
        """
        layout, count = self.layout, self.layout.n_beta + self.layout.n_tau
        common = np.arange(count if self.fixed_in_hazard and (exact or count <= _FEW_COMMON) else 0)
        return np.hstack([layout.hazard, np.tile(np.append(common, layout.frailty), (layout.n_causes, 1))])

    def pooled(self, alpha: Floats) -> Floats:
        """(effects, effects): the sum of products of the hazards' loadings, or of every channel's if nonlinear."""
        if self.nonlinear:
            products = np.einsum("cecf->cef", self.loading_products)
            sizes = np.einsum("cee->c", products)
            return np.einsum("c,cef->ef", 1 / np.where(sizes > 0, sizes, 1), products)
        return np.einsum("cd,cedf->ef", alpha.T @ alpha, self.loading_products)

    def factor(self, vector: Floats) -> Floats:
        return lower(vector[self.layout.sigma])

    def vector(self, parameters: Parameters) -> Floats:
        vector, factor = parameters.vector(), cholesky(parameters.sigma)
        vector[self.layout.sigma], vector[self.layout.held] = factor[self.layout.triangle], 0
        vector[self.layout.site] = cholesky(parameters.site)[triangle_of(len(parameters.site))]
        vector[self.layout.residual] = self.layout.residuals.angles(parameters.residual)
        vector[self.layout.frailty] = self.layout.frailties.loadings(parameters.frailty)
        vector[self.layout.baseline] += self._raised(vector[self.layout.hazard])
        if self.standardised:
            vector[self.layout.alpha] = vector[self.layout.alpha] @ factor
        return vector

    def parameters(self, vector: Floats) -> Parameters:
        layout, factor = self.layout, self.factor(vector)
        hazard = vector[layout.hazard]
        if self.standardised:
            hazard[:, layout.n_gamma :] = vector[layout.alpha] @ triangular_inverse(factor)
        residual = layout.residuals.values(vector[layout.residual])
        hazard[~layout.estimated[layout.hazard]] = 0
        fixed, baseline = (vector[layout.beta], vector[layout.tau]), vector[layout.baseline] - self._raised(hazard)
        site = lower(vector[layout.site])
        rest = vector[layout.skew], site @ site.T, layout.frailties.values(vector[layout.frailty])
        return Parameters(*fixed, hazard, factor @ factor.T, residual, baseline, *rest)

    def _raised(self, hazard: Floats) -> Floats:
        """What takes the baselines' coefficients from covariates of zero to the centre."""
        return self.layout.baselines.raised(hazard @ self.centre)

    def jacobian(self, vector: Floats) -> Floats:
        """The derivative of `parameters(vector).vector()`."""
        layout, factor = self.layout, self.factor(vector)
        jacobian, moves = np.eye(layout.size), self.factor_moves
        for block in (layout.sigma, layout.site):
            own = lower(vector[block])
            products = triangle_moves(len(own)) @ own.T
            rows, columns = triangle_of(len(own))
            jacobian[np.ix_(block, block)] = (products + products.mT)[:, rows, columns].T
        jacobian[np.ix_(layout.residual, layout.residual)] = layout.residuals.jacobian(vector[layout.residual])
        jacobian[np.ix_(layout.frailty, layout.frailty)] = layout.frailties.jacobian(vector[layout.frailty])
        if self.standardised:
            inverse = triangular_inverse(factor)
            for alpha in layout.alpha:
                jacobian[np.ix_(alpha, alpha)] = inverse.T
                jacobian[np.ix_(alpha, layout.sigma)] = -(vector[alpha] @ inverse @ moves @ inverse).T
        jacobian[layout.held] = 0
        jacobian[layout.baseline] -= layout.baselines.raised(
            np.einsum("kcp,c->kp", jacobian[layout.hazard], self.centre)
        )
        jacobian[layout.held] = np.eye(layout.size)[layout.held]
        return jacobian

    @cached_property
    def factor_moves(self) -> Floats:
        return triangle_moves(self.layout.n_effects)


def triangle_moves(size: int) -> Floats:
    """(entries, size, size): a lower triangular matrix's derivative by each of its entries."""
    rows, columns = triangle_of(size)
    moves = np.zeros((len(rows), size, size))
    moves[np.arange(len(rows)), rows, columns] = 1
    return moves


def cholesky(sigma: Floats) -> Floats:
    """Cholesky's factor, also of a matrix that rounding has left singular."""
    factor = np.zeros_like(sigma)
    for j in range(len(sigma)):
        column = sigma[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / np.sqrt(max(column[0], 1e-15 * sigma[j, j], 1e-300))
        factor[j, j] = max(factor[j, j], np.sqrt(1e-15 * sigma[j, j]))
    return factor


def triangular_inverse(triangle: Floats) -> Floats:
    """The inverse of a triangular matrix, kept finite where it is singular."""
    size = np.linalg.norm(triangle, axis=1)
    size[size == 0] = 1
    unit = triangle / size[:, None]
    np.fill_diagonal(unit, np.copysign(np.maximum(np.abs(np.diag(unit)), 1e-12), np.diag(unit)))
    return np.linalg.inv(unit) / size


class Predictors:
    """A parameter vector, with the rotation that puts the standard normal effects in the kernels' order."""

    def __init__(self, coordinates: Coordinates, vector: Floats) -> None:
        self.coordinates, self.vector = coordinates, np.where(coordinates.layout.estimated, vector, 0)
        layout, factor = coordinates.layout, coordinates.factor(vector)
        outer, omega = layout.n_omega, slice(layout.n_b, None)
        # Nodes stay in place while the parameters move, so the rotation must move smoothly: no column may change sign.
        # The first effect of the mean, whose level may be skewed, gets the last direction.
        rotation, triangle = np.linalg.qr(np.roll(factor, -layout.n_b, axis=0).T)
        self.rotation = (rotation * np.copysign(1, np.diag(triangle)))[
            :, np.r_[:outer, len(factor) - 1 - np.arange(layout.n_b)]
        ]
        if layout.n_b > 1 and coordinates.inner and layout.normal:
            rest = self.rotation[:, outer:] if coordinates.standardised else factor @ self.rotation[:, outer:]
            axes = np.linalg.eigh(rest.T @ coordinates.pooled(vector[layout.alpha]) @ rest)[1]
            self.rotation[:, outer:] @= axes * np.copysign(1, axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        self._root = root = factor @ self.rotation

        # A move of F turns the rotation with it, so that omega goes on depending on the outer effects alone.
        moves = coordinates.factor_moves @ self.rotation
        turn = np.zeros_like(moves)
        turn[:, :outer, outer:] = -triangular_inverse(root[omega, :outer]) @ moves[:, omega, outer:]
        turn -= turn.mT
        self._set_moves(moves + root @ turn, self.rotation @ turn)

    def _set_moves(self, of_root: Floats, of_rotation: Floats) -> None:
        """theta = root @ the point after its constant. `root_moves` is the derivative by `Layout.of_effects`."""
        self.root, self.root_moves, self._units = _with_skews(self.coordinates.layout, self._root, of_root)
        self._carrier = self.root, self.root_moves
        if self.coordinates.standardised:
            beside = np.eye(len(self.rotation), self.root.shape[1])  # any frailties
            self._carrier = self.rotation @ beside, of_rotation @ beside

    def unturned(self) -> "Predictors":
        """The same, with derivatives under which the rotation stands still. Omega then moves with every effect."""
        still, moves = copy.copy(self), self.coordinates.factor_moves @ self.rotation
        still._set_moves(moves, 0 * moves)
        return still

    def channels(self, columns: PointColumns) -> Floats:
        """(channels, positions, columns): each channel's loadings on the point."""
        layout = self.coordinates.layout
        offset = columns.fixed[:, :, 0].copy()
        offset[layout.n_gamma :] += columns.fixed[layout.n_gamma :, :, 1:] @ self.vector[: layout.n_beta + layout.n_tau]
        return np.concatenate([offset[:, None], (columns.effects @ self._carrier[0]).mT], axis=1)

    def _linear_features(self, columns: PointColumns) -> Floats:
        """(covariates + features, positions, columns): what each hazard coefficient multiplies, tape aside."""
        layout, features = self.coordinates.layout, self.channels(columns)
        if self.coordinates.nonlinear:
            features = np.concatenate([features[: layout.n_gamma], np.zeros((layout.n_alpha, *features.shape[1:]))])
        features[:, 0, 0] -= self.coordinates.centre
        return features

    def loadings(self, visits: VisitColumns, points: PointColumns) -> Loadings:
        layout, size = self.coordinates.layout, self.coordinates.layout.n_positions
        count, own = layout.biomarkers, layout.owner
        residual = np.zeros((count, size, visits.count))
        log_variance = np.zeros((layout.n_variances, 1 + layout.n_omega, visits.count))
        residual[own["x"], 0, visits.x] = -self.vector[layout.beta]
        residual[np.arange(count), 0, visits.y] += 1
        residual[own["z"], 1:, visits.z] = -self.root[: layout.n_b]
        log_variance[own["w"], 0, visits.w] = self.vector[layout.tau]
        log_variance[own["v"], 1:, visits.v] = self.root[layout.n_b :, : layout.n_omega]
        hazard = np.einsum("kc,caj->kaj", self.vector[layout.hazard], self._linear_features(points))
        frailty, cause = layout.frailties.terms
        hazard[cause, frailty - len(layout.frailties), 0] = self.vector[layout.frailty]
        hazard = np.ascontiguousarray(hazard.reshape(-1, hazard.shape[2]))
        first, slopes = layout.size - len(layout.residual), visits.slopes or layout.within_visit
        residuals, slopes = layout.residuals.for_kernels(
            self.vector[layout.residual], first, count, slopes, visits.most, layout.within_visit
        )
        mean, variance, noise = (
            part.reshape(-1, visits.count) for part in (residual, *np.split(log_variance, [count]))
        )
        skews = Skews(self.vector[layout.skew], self._units)
        inner = self.coordinates.inner + len(layout.frailties)
        return Loadings(mean, variance, noise, hazard, inner, slopes, count, residuals, skews)

    def visit_derivatives(self, visits: VisitColumns, outer: int) -> Floats:
        """(parameters, biomarkers, slots, columns), with the slots of `Results.visits` for this many outer effects."""
        layout, size = self.coordinates.layout, self.coordinates.layout.n_positions
        slots, own = visit_slots(layout, outer), layout.owner
        derivatives = np.zeros((layout.size, layout.biomarkers, slots, visits.count))
        (of_w, w), (of_v, v) = (np.divmod(own[letter], layout.biomarkers) for letter in "wv")
        derivatives[layout.beta, own["x"], 0, visits.x] = -1
        derivatives[layout.tau, w, size + of_w * (2 + outer), visits.w] = 1
        by_factor, moves = derivatives[layout.before_sigma :][: len(self.root_moves)], self.root_moves.swapaxes(0, 1)
        by_factor[:, own["z"], 1:size, visits.z] = -moves[: layout.n_b]
        for j, first in enumerate(size + 1 + of_v * (2 + outer)):
            by_factor[:, v[j], first : first + outer, visits.v[j]] = moves[layout.n_b + j, :, :outer]
        return derivatives

    def channel_derivatives(self, points: PointColumns) -> Floats:
        """(parameters, channels, positions, columns), for the association's channels."""
        layout = self.coordinates.layout
        fixed, effects = points.fixed[layout.n_gamma :, :, 1:], points.effects[layout.n_gamma :]
        channels = np.zeros((layout.size, len(fixed), layout.n_positions, points.count))
        channels[: fixed.shape[2], :, 0] = fixed.transpose(2, 0, 1)
        channels[layout.of_effects, :, 1:] = np.einsum("cje,pea->pcaj", effects, self._carrier[1])
        return channels

    def point_derivatives(self, points: PointColumns) -> Floats:
        """(parameters, causes, slots, columns): eta's derivatives, as in `kernels.integrate.Results`."""
        layout, features, channels = (
            self.coordinates.layout,
            self._linear_features(points),
            self.channel_derivatives(points),
        )
        _, size, count = features.shape
        causes, (frailty, cause) = np.arange(layout.n_causes)[:, None], layout.frailties.terms
        of_frailties = layout.frailty, cause, frailty - len(layout.frailties), 0  # theirs are the last slots
        if not self.coordinates.nonlinear:
            derivatives = np.einsum("kc,pcaj->pkaj", self.vector[layout.alpha], channels)
            derivatives[layout.hazard, causes], derivatives[of_frailties] = features, 1
            derivatives[layout.held] = 0
            return derivatives
        end = 1 + layout.n_alpha + channels.shape[1] * size
        derivatives = np.zeros((layout.size, layout.n_causes, end + len(layout.frailties), count))
        derivatives[:, :, 1 + layout.n_alpha : end] = channels.reshape(layout.size, 1, -1, count)
        derivatives[of_frailties] = 1
        derivatives[layout.hazard, causes, 0] = features[:, 0]
        derivatives[layout.alpha, causes, 1 + np.arange(layout.n_alpha), 0] = 1
        derivatives[layout.held] = 0
        return derivatives


def shift_derivatives(layout: Layout, visits: VisitColumns, of_points: Floats) -> tuple[Floats, Floats]:
    """As `visit_derivatives` and `point_derivatives`, by each of a site's shifts."""
    count, each = layout.biomarkers, np.arange(layout.biomarkers)
    by_visit = np.zeros((2 * count + layout.n_causes, count, visit_slots(layout, layout.n_omega), visits.count))
    by_point, causes = np.zeros((len(by_visit), *of_points.shape[1:])), np.arange(layout.n_causes)
    by_visit[each, each, 0, visits.read], by_visit[count + each, each, layout.n_positions, visits.read] = -1, 1
    by_point[2 * count + causes, causes, 0, 0] = 1
    return by_visit[list(layout.sited)], by_point[list(layout.sited)]


def visit_slots(layout: Layout, outer: int) -> int:
    """How many each reading has in `Results.visits`."""
    return layout.n_positions + 2 + outer + layout.within_visit * (1 + outer)


def _with_skews(layout: Layout, root: Floats, moves: Floats) -> tuple[Floats, Floats, Floats]:
    """The root and its moves with the positions of `kernels.skewed`, and each z's loadings on the point.

    d (s h) = h ds + s (d h / d skew) d skew + (d h / d z) xi' (s d unit), where the root's row is s unit.
    """
    count, outer = layout.n_effects, layout.n_omega
    frailties = len(layout.frailties)
    of_xi = np.r_[:outer, layout.n_positions - 1 - frailties + np.arange(-layout.n_b, 0)]
    wide = np.zeros((1 + len(layout.of_effects), count, layout.n_positions - 1))
    wide[: 1 + len(moves), :, of_xi], units = [root, *moves], np.zeros((len(layout.skewed), layout.n_positions))
    for level, effect in enumerate(layout.skewed):
        at, s = outer + level * (2 + count + frailties), max(float(np.linalg.norm(root[effect])), 1e-300)
        units[level, 1 + of_xi] = unit = root[effect] / s
        by_s, own = moves[:, effect] @ unit, wide[1 : 1 + len(moves), effect]
        wide[0, effect, at] = wide[1 + len(moves) + level, effect, at + 1] = s
        own[:, at], own[:, at + 2 : at + 2 + count] = by_s, np.round(moves[:, effect] - np.outer(by_s, unit), 14)
    return wide[0], wide[1:], units


def entries(derivatives: Floats) -> Entries:
    """The nonzeros of an array (outputs, ..., columns), its middle axes read as slots."""
    flat = derivatives.reshape(len(derivatives), math.prod(derivatives.shape[1:-1]), derivatives.shape[-1])
    places = flat.nonzero()
    return Entries(np.array(places).T.copy(), flat[places])
