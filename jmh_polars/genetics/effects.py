"""A variant's effects: the maximum of a small likelihood in which each genotype's subjects count as one.

One Newton step from the fit overshoots a log hazard ratio by up to half of itself squared. So, with the sums S of a
genotype's scores and H of its information, its log likelihood at the shifts d is taken to be

    S'd - sum_t H_tt psi_t (1 + tanh(sum_u lambda_tu d_u)) - sum_{t < u} H_tu phi_t phi_u,

where phi_t = (exp(kappa_t d_t) - 1) / kappa_t and psi_t is its integral. That is Poisson's for a hazard, with kappa 1,
and normal for a level, with kappa 0. kappa and lambda give it the cohort's third derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from jmh_polars.arrays import Bools, Floats
from jmh_polars.genetics.null import Null
from jmh_polars.genetics.sums import Sums

_RIDGE = 1 / 25  # a prior SD of 5 keeps an effect finite where no carrier has an event
_STEPS, _CLOSE = 40, 1e-8
_MOST_INFORMED = 3.0  # beyond this the estimate of `informed` is mostly noise


class Groups(NamedTuple):
    """By variant and genotype."""

    counts: Floats  # (variants, 3)
    centred: Floats  # (variants, 3): the copies less their mean
    scores: Floats  # (variants, 3, traits)
    information: Floats  # (variants, 3, traits, traits)
    covariates: Floats  # (variants, 3, covariates)
    left: Floats  # (variants, traits, traits): products of the dosage's residuals on two traits' covariates
    squares: Floats  # (variants,): of the centred dosage
    explained: Floats  # (variants, traits, covariates): the dosage's regression on each trait's covariates
    informed: Floats  # (variants, traits): the share that they leave of it under the weights H_tt, over that without

    @classmethod
    def of(cls, sums: Sums, null: Null) -> "Groups":
        mean = sums.powers[:, 0] / sums.counts.sum(axis=1)
        centred, columns = np.arange(3) - mean[:, None], null.columns(sums.rows)
        squares = sums.powers[:, 1] - mean * sums.powers[:, 0]
        explained = np.einsum("tab,vb->vta", null.projections, np.einsum("vc,vcb->vb", centred, columns.covariates))
        shared = explained @ explained.mT
        own = np.einsum("vtt->vt", shared)
        left = squares[:, None, None] - own[:, None] - own[..., None] + shared
        groups = cls(sums.counts, centred, *columns, left, squares, explained, np.ones_like(own))
        return groups._replace(informed=_informed(groups, null))

    def take(self, index: Any) -> "Groups":
        return Groups(*(part[index] for part in self))

    def pooled(self, null: Null) -> "Groups":
        """As if every subject had the mean information."""
        return self._replace(
            information=self.counts[..., None, None] * null.information / null.subjects,
            informed=np.ones_like(self.informed),
        )


def _informed(groups: Groups, null: Null) -> Floats:
    """It differs from 1 where ancestries differ both in the variant's frequency and in their weights or hazards.

    With g the centred dosage, f its regression and r = g - f, the sum of H r f has the mean 0. So that of H r^2 is
    about that of H g^2 less that of H f^2, and needs no further pass.
    """
    own, f, moments = np.einsum("vctt->vct", groups.information), groups.explained, null.by_information
    mass, first, second = (np.einsum("vc,vct->vt", groups.centred**power, own) for power in range(3))
    classes = np.sum(groups.counts * groups.centred**2, axis=1)[:, None]  # over `squares` only with dosages
    left = second * groups.squares[:, None] / classes - np.einsum(
        "vta,vta->vt", f, np.einsum("tab,vtb->vta", moments[:, 1:, 1:], f)
    )
    left -= (first - np.einsum("vta,ta->vt", f, moments[:, 0, 1:])) ** 2 / mass
    with np.errstate(all="ignore"):
        ratio = left / (second - first**2 / mass) * classes / np.einsum("vtt->vt", groups.left)
    return np.where(second * mass > first**2, np.nan_to_num(ratio, nan=1).clip(1 / _MOST_INFORMED, _MOST_INFORMED), 1)


def effects_of(groups: Groups, null: Null) -> tuple[Floats, Floats]:
    """(variants, traits) each: the estimates, and their standard errors scaled to the scores' own variance."""
    effects, variances, settled = _climb(groups, null)
    if not settled.all():  # a few subjects' own information need not be positive
        effects[~settled], variances[~settled], _ = _climb(groups.take(~settled).pooled(null), null)
    inverse = np.linalg.inv(null.information)
    return effects, np.sqrt(variances * np.diag(inverse @ null.products @ inverse) / np.diag(inverse))


def scores_at(groups: Groups, null: Null, effects: Floats) -> tuple[Floats, Floats]:
    """The variant's scores (variants, traits) if it had these effects, and their information."""
    count = effects.shape[1]
    position = np.hstack([np.zeros_like(effects), effects])
    for _ in range(4):
        gradient, information = _derivatives(groups, null, position)
        position[:, :count] += np.linalg.solve(information[:, :count, :count], gradient[:, :count, None])[..., 0]
    gradient, information = _derivatives(groups, null, position)
    common, between, own = (
        information[:, :count, :count],
        information[:, :count, count:],
        information[:, count:, count:],
    )
    return gradient[:, count:], own - between.mT @ np.linalg.solve(common, between)


def _climb(groups: Groups, null: Null) -> tuple[Floats, Floats, Bools]:
    variants, _, count = groups.scores.shape
    position, found = np.zeros((variants, 2 * count)), np.empty((variants, 2 * count, 2 * count))
    ridge, moving = np.repeat([1e-9, _RIDGE], count), np.arange(variants)
    for _ in range(_STEPS):
        gradient, information = _derivatives(groups.take(moving), null, position[moving])
        gradient, found[moving] = gradient - ridge * position[moving], information + np.diag(ridge)
        step = np.linalg.solve(found[moving], gradient[..., None])[..., 0]
        position[moving] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        moving = moving[np.abs(step * gradient).sum(axis=1) > _CLOSE]
        if not len(moving):
            break
    settled = np.linalg.eigvalsh(found)[:, 0] > 0
    settled[moving] = False
    return position[:, count:], np.einsum("vtt->vt", np.linalg.inv(found))[:, count:].copy(), settled


def _derivatives(groups: Groups, null: Null, position: Floats) -> tuple[Floats, Floats]:
    """The gradient and about minus the Hessian, by the traits' common shifts and then by the effects."""
    count, x, pooled = groups.scores.shape[2], groups.centred[..., None], null.information
    kappa = np.diag(null.third) / np.diag(pooled)
    lambda_ = (null.third - kappa[:, None] * pooled) / np.diag(pooled)[:, None]
    kappa = np.copysign(np.clip(np.abs(kappa), 1e-4, 1.5), kappa)
    shifts = np.clip(position[:, None, :count] + x * position[:, None, count:], -15, 15)
    scale = groups.left / np.sum(groups.counts * groups.centred**2, axis=1)[:, None, None]
    scale *= np.sqrt(groups.informed[:, None] * groups.informed[..., None])
    information = groups.information * scale[:, None]
    own, phi = np.einsum("vctt->vct", information), np.expm1(kappa * shifts) / kappa
    slope, bend = 1 + kappa * phi, np.tanh(np.einsum("vcu,tu->vct", shifts, lambda_))
    others = np.einsum("vctu,vcu->vct", information, phi) - own * phi
    gradient = groups.scores - own * phi * (1 + bend) - slope * others
    gradient -= np.einsum("vct,tu->vcu", own * (phi - shifts) / kappa * (1 - bend**2), lambda_)
    root = np.sqrt(slope * (1 + bend))
    information *= root[..., None] * root[..., None, :]
    plain, once, twice = (np.einsum("vc,vctu->vtu", groups.centred**power, information) for power in range(3))
    return np.hstack([gradient.sum(axis=1), (x * gradient).sum(axis=1)]), np.block([[plain, once], [once, twice]])
