"""Least squares on the visits: the first estimates, and the natural units in which steps are measured."""

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.errors import DataError
from jmh_polars.likelihood.parameters import Layout, Parameters

_SITE = 0.25  # the natural unit of the sites' SDs, and their start, as a share of `site_units`
_ANGLE = 0.3  # the natural unit of the residuals' parameters, in radians


class _Biomarker:
    """From the products of (1, y, x, w, z, v) over one biomarker's readings, in all and within subjects.

    The letters k and q stand for the parts of w and v that belong to within_visit.
    """

    def __init__(self, terms: dict[str, Ints], whole: Floats, within: Floats) -> None:
        self.terms, self.total = terms, whole / whole[0, 0]
        self.beta = self.regress("x", 1)
        residual = np.zeros(len(whole))
        residual[1], residual[terms["x"]] = 1, -self.beta
        self.variance = residual @ self.total @ residual
        if not np.isfinite(self.variance):
            raise DataError(
                "The response is so large that its square overflows. Look for absurd values, or rescale it."
            )
        if not self.variance > 1e-13 * self.total[1, 1]:
            raise DataError(
                "The mean's terms explain the response exactly, so it has no variance to model. "
                "Remove the term that repeats the response, or subtract a large constant from it."
            )
        self.within = max(residual @ within @ residual / whole[0, 0], 1e-4 * self.variance)

    def root(self, letter: str) -> Floats:
        """The lower triangular J with J' (mean products of a design's terms) J = I."""
        return whitener(self.total[np.ix_(self.terms[letter], self.terms[letter])])

    def regress(self, letter: str, response: int) -> Floats:
        root = self.root(letter)
        return root @ (root.T @ self.total[self.terms[letter], response])

    def units(self, letter: str) -> Floats:
        """Coefficients in these units move the mean by its own SD, or the log variance by 1."""
        return self.root(letter) * (np.sqrt(self.variance) if letter in "xz" else 1)

    def centring(self, letter: str) -> Floats:
        terms, centring = self.terms[letter], np.eye(len(self.terms[letter]))
        if len(terms) and np.allclose(self.total[[0, terms[0]], terms[0]], 1):
            centring[0] = self.total[0, terms]
        return centring

    def share(self, visits_each: float) -> float:
        """Of the residual variance that lies within subjects."""
        if not len(self.terms["z"]):
            return 1.0
        return min(self.within / self.variance * visits_each / (visits_each - 1) if visits_each > 1.2 else 0.5, 0.9)


class LeastSquares:
    """`whole` and `within` have a matrix for each biomarker."""

    def __init__(self, layout: Layout, whole: Floats, within: Floats) -> None:
        self.layout = layout
        firsts = dict(zip("xwzv", np.cumsum([2, layout.n_beta, layout.n_tau, layout.n_b]), strict=True))
        designs = [*((k, k, 0) for k in "xwzv"), ("k", "w", layout.biomarkers), ("q", "v", layout.biomarkers)]
        self.each = [
            _Biomarker(
                {k: firsts[of] + np.flatnonzero(layout.owner[of] == m + later) for k, of, later in designs}, *sums
            )
            for m, sums in enumerate(zip(whole, within, strict=True))
        ]

    def _units(self, letters: str) -> Floats:
        return _diagonal([one.units(letter) for letter in letters for one in self.each])

    @property
    def site_units(self) -> Floats:
        units = [one.variance**0.5 for one in self.each] + [1.0] * (len(self.each) + self.layout.n_causes)
        return np.array(units)[list(self.layout.sited)]

    def centring(self) -> Floats:
        """Takes theta to the same effects, but with each intercept at the mean of its design's other columns."""
        return _diagonal([one.centring(letter) for letter in "zvq" for one in self.each])

    def parameters(self, visits_each: float) -> Parameters:
        shares = [one.share(visits_each) for one in self.each]
        logs = np.log(
            [
                share * one.variance / (1 + self.layout.within_visit)
                for share, one in zip(shares, self.each, strict=True)
            ]
        )
        taus = [log * one.regress(letter, 0) for letter in "wk" for log, one in zip(logs, self.each, strict=True)]
        variances = [
            (1 - share if letter == "z" else 0.4) / len(one.terms[letter])
            for letter in "zvq"
            for share, one in zip(shares, self.each, strict=True)
            for _ in one.terms[letter]
        ]
        beta, factor = np.concatenate([one.beta for one in self.each]), self._units("zvq") * np.sqrt(variances)
        hazard = np.zeros(self.layout.hazard.shape)
        residual, skew = self.layout.residuals.start(np.zeros(0)), np.zeros(len(self.layout.skewed))
        return Parameters(
            beta,
            np.concatenate(taus),
            hazard,
            factor @ factor.T,
            residual,
            skew=skew,
            site=np.diag(_SITE * self.site_units) ** 2,
        )

    def units(self, hazard_covariances: Floats, baseline_products: list[Floats]) -> Floats:
        """See `Tuning`. A hazard coefficient's unit changes eta by one SD, and a baseline's changes its log by 1."""
        rows, columns = self.layout.triangle
        of_factor = self._units("zvq")[np.ix_(rows, rows)] * (columns[:, None] == columns)
        of_angles = _ANGLE * np.eye(len(self.layout.residual))
        held = [np.diag(~estimated) for estimated in self.layout.estimated[self.layout.hazard]]
        of_hazards = (whitener(own + lacking) for own, lacking in zip(hazard_covariances, held, strict=True))
        of_effects = (
            of_factor,
            np.eye(len(self.layout.skewed)),
            np.diag(_SITE * self.site_units[np.tril_indices(len(self.layout.sited))[0]]),
        )
        of_rest = *map(whitener, baseline_products), np.eye(len(self.layout.frailty)), of_angles
        return _diagonal([self._units("xwk"), *of_hazards, *of_effects, *of_rest])


def _diagonal(blocks: list[Floats]) -> Floats:
    ends = np.cumsum([len(block) for block in blocks])
    matrix = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        matrix[end - len(block) : end, end - len(block) : end] = block
    return matrix


def whitener(products: Floats) -> Floats:
    scale = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(values, 1e-13))
    triangle = np.linalg.qr(root.T).R.T if len(root) else root
    return triangle * np.copysign(1, np.diag(triangle)) / scale[:, None]
