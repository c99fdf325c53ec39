"""Score tests of each trait, with the variant free to act on the others.

The scores are held fixed and the genotypes taken as random, so a p-value does not rest on the model being right.
"""

import math

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.genetics.effects import Groups, effects_of, scores_at
from jmh_polars.genetics.null import Null
from jmh_polars.genetics.saddlepoint import log_p_values
from jmh_polars.genetics.sums import Sums

_STRONG = math.log(1e-6)  # an effect so clear is allowed for in full, and a weaker one to first order
_CHANCE = 2.5  # SDs


def log_p_of(sums: Sums, groups: Groups, null: Null) -> Floats:
    """(variants, traits)"""
    inverse = np.linalg.inv(null.information * groups.left)
    freedom = null.subjects - 1 - np.einsum("taa->t", null.projections)
    variance = np.einsum("vtu,vuw,vtw->vt", inverse, null.products * groups.left, inverse) / freedom
    inverse /= np.sqrt(variance * _unevenness(groups, null))[..., None]
    called, (plain, squares, cubes) = sums.counts.sum(axis=1), sums.powers.T
    mean = plain / called
    skewness = (cubes - 3 * mean * squares + 2 * mean**2 * plain) * np.sqrt(called) / groups.squares**1.5
    skewness = skewness[:, None] * np.sqrt(np.maximum(null.kinship, 1))  # related carriers count as fewer
    z = np.einsum("vtu,vc,vcu->vt", inverse, groups.centred, groups.scores)
    found = np.column_stack([log_p_values(z[:, t], skewness[:, t], law) for t, law in enumerate(null.histograms)])

    if len(hits := np.flatnonzero((found < _STRONG).any(axis=1))):
        strong = effects_of(groups.take(hits), null)[0] * (found[hits] < _STRONG)
        for t, law in enumerate(null.histograms):
            others = strong * (np.arange(len(null.traits)) != t)
            which, others = hits[others.any(axis=1)], others[others.any(axis=1)]
            (scores, own), weights = scores_at(groups.take(which), null, others), inverse[which, t]
            # Carriers may then hold more than their share of the information, as when more of them reach a later state.
            usual = null.information * groups.left[which] / null.subjects
            held, expected = (np.einsum("vu,vuw,vw->v", weights, one, weights) for one in (own, usual))
            z = np.einsum("vu,vu->v", weights, scores) / np.sqrt(np.maximum(held / expected, 1))
            found[which, t] = log_p_values(z, skewness[which, t], law)
    return found


def _unevenness(groups: Groups, null: Null) -> Floats:
    """The factor on a test's variance where the carriers have, beyond chance, covariates that go with larger scores.

    That is so for a variant of one ancestry, if events are commoner in it.
    """
    weights = groups.centred**2 / np.sum(groups.counts * groups.centred**2, axis=1, keepdims=True)
    excess = np.einsum("vc,vca->va", weights, groups.covariates) @ null.spread
    scatter = np.sum(groups.counts * weights**2, axis=1) - 1 / null.subjects
    chance = _CHANCE**2 * np.maximum(scatter, 0)[:, None] * np.sum(null.spread**2, axis=0) / null.subjects
    f, share = groups.explained, np.einsum("vtt->vt", groups.left) / groups.squares[:, None]
    of_regression = np.einsum("vta,vta->vt", f, np.einsum("tab,vtb->vta", null.by_spread, f))  # as in `_informed`
    excess, chance = (excess - of_regression / groups.squares[:, None]) / share, chance / share**2
    return 1 + np.maximum(excess - chance / np.maximum(excess, 1e-12), 0)
