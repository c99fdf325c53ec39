"""Score tests that take one more pass over the subjects: of a bend in the hazard, and of differences between sites.

With d a subject's event, L its cumulative hazard and b its level, the score of b^2 is E[b^2 (d - L)]. The pass gives
b's posterior mean and variance, and its mean under the weight L, which has about the same variance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Encoding
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.inference.checks.sample import groups_of
from jmh_polars.inference.checks.trend_scores import inverse
from jmh_polars.kernels.integrate import Results
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.products import products, total
from jmh_polars.likelihood.questions.scores import sum_by_cluster
from jmh_polars.likelihood.questions.trends import _by_subject, sharing_pass
from jmh_polars.likelihood.shard import Request, Shard, add_up


class Bend(NamedTuple):
    z: float
    size: float  # the log hazard ratio of the square of the level, in its SDs
    cause: int


class _Sums(NamedTuple):
    """A subject's scores are those of some parameters, of each cause's log hazard, and of each level's square in it."""

    scores: Floats
    information: Floats  # their weighted products
    spread: Floats  # and those of the weighted scores
    groups: pl.Series | None  # see `groups_of`
    of_groups: (
        Floats  # (groups, 2 + intercepts): their sums of the weights, of their squares, and of the weighted scores
    )


@dataclass(frozen=True)
class SubjectScores:
    sums: _Sums
    places: Ints  # of those parameters: the intercepts of the means and log variances come first
    causes: int
    levels: tuple[int, ...]  # the biomarkers whose bends have scores
    intercepts: int  # how many; their scores are summed by group too

    @classmethod
    def of(cls, ascent: Ascent, encoding: Encoding, grouped: bool = False) -> "SubjectScores":
        likelihood, request = ascent.likelihood, ascent.point.request
        layout, coordinates, root = likelihood.layout, likelihood.coordinates, request.state.predictors.root
        own = {m: np.flatnonzero(layout.owner["z"] == m) for m in range(layout.biomarkers)}
        bent = {m: j[0] for m, j in own.items() if len(j) and layout.n_alpha and not coordinates.nonlinear}
        bent = {} if layout.graph.between_exams else bent  # the pass does not then give E[L b]
        loadings = (coordinates.centring @ root)[list(bent.values())]  # of each level at the average visit
        loadings = np.pad(loadings / np.linalg.norm(loadings[:, : layout.n_effects], axis=1)[:, None], ((0, 0), (1, 0)))
        intercepts = [j for j, column in enumerate(encoding.columns["x"] + encoding.columns["w"]) if not column.parts]
        places = np.array([*intercepts, *layout.alpha.ravel(), *layout.of_effects], np.int64)
        request = replace(request, accuracy=request.accuracy.rough())
        answers = likelihood.backend.run(_sums, request, loadings, places, len(intercepts) * grouped)
        groups, rows = answers[0].groups, np.concatenate([answer.of_groups for answer in answers])
        if groups is not None:
            groups, rows = sum_by_cluster(pl.concat([answer.groups for answer in answers]), rows)
        sums = _Sums._make([*add_up([answer[:3] for answer in answers]), groups, rows])
        return cls(sums, places, layout.n_causes, tuple(bent), len(intercepts))

    def bends(self, m: int) -> list[Bend]:
        """By cause, given the associations and the effects' distribution, with which it is bound up."""
        if m not in self.levels:
            return []
        sums, known, found = self.sums, slice(len(self.places) + self.causes), []
        precision = inverse(sums.information[known, known], np.diag(sums.information)[known])[0]
        for k in range(self.causes):
            efficient = np.eye(len(sums.scores))[known.stop + self.levels.index(m) * self.causes + k]
            efficient[known] = -precision @ sums.information[known] @ efficient
            score = efficient @ sums.scores
            z, size = (
                score / np.sqrt(efficient @ sums.spread @ efficient),
                score / (efficient @ sums.information @ efficient),
            )
            found += [Bend(float(z), float(size), k)] * bool(np.isfinite(z + size))
        return found

    def between_groups(self) -> tuple[Floats, Floats]:
        """The variances between groups of the intercepts, solved together, and their standard errors if zero.

        A group of weight W and shifts u has scores of mean W J u, where J is a subject's average information.
        """
        weight, squares, *_ = self.sums.of_groups.T
        rows, block = self.sums.of_groups[:, 2:], np.s_[: self.intercepts, : self.intercepts]
        information, own = self.sums.information[block] / weight.sum(), self.sums.spread[block]
        precision, pairs = inverse(information, np.diag(information))[0], np.sum(weight**2 - squares)
        variances = np.diag(precision @ (np.einsum("si,sj->ij", rows, rows) - own) @ precision) / pairs
        noise = np.diag(precision @ own @ precision) / squares.sum()
        return variances, noise * np.sqrt(2 * np.sum(squares**2)) / pairs


def _sums(shard: Shard, request: Request, loadings: Floats, places: Ints, grouped: int) -> _Sums:
    """The first `grouped` scores are summed by group."""
    integrand, cohort = shard.integrand(request.state), shard.packer.cohort
    groups = groups_of(cohort) if grouped else None

    def chunk_sums(chunk: Chunk, exposure: Floats, results: Results) -> tuple[tuple[Floats, Floats, Floats], Floats]:
        moments, _, scores = integrand.split(results.subjects)
        scores = scores[:, places]
        if shard.packer.layout.n_causes:
            at_risk = _by_subject(chunk, exposure[:, :, None], results.hazard_moments)[:, :, 0]
            scores = np.concatenate([scores, *_of_hazards(chunk, moments, at_risk, loadings)], axis=1)
        scores = np.subtract(*np.split(scores, 2)) if chunk.ghosts else scores
        weights = chunk.weights[: len(scores)]
        information = products(scores, weights)
        spread = information if cohort.weights is None else products(scores, weights**2)
        rows = np.zeros((0, 2 + grouped))
        if groups is not None:
            rows = np.concatenate([np.ones_like(weights)[:, None], weights[:, None], scores[:, :grouped]], axis=1)
            rows = (rows * weights[:, None]).mT.reshape(len(rows) * WIDTH, -1)[: len(chunk.subjects)]
        return (np.einsum("bjw,bw->j", scores, weights), information, spread), rows

    sums, parts = zip(*sharing_pass(shard, request, chunk_sums), strict=True)
    rows = np.concatenate(parts)
    if groups is not None:
        groups, rows = sum_by_cluster(groups.gather(np.concatenate(shard.packer.chunks)), rows)
    return _Sums._make([*map(total, zip(*sums, strict=True)), groups, rows])


def _of_hazards(chunk: Chunk, moments: Floats, at_risk: Floats, loadings: Floats) -> list[Floats]:
    """Each (blocks, causes, WIDTH). `at_risk` is E[L point], and `moments` the lower triangle of E[point point']."""
    events = np.zeros_like(expected := at_risk[:, :, 0])
    np.add.at(events, chunk.event_list.places, 1)
    scores = [events - expected]
    for level in loadings:
        below = 2 * np.tril(np.outer(level, level)) - np.diag(level**2)
        rows, columns = np.nonzero(below)
        square = np.einsum("e,bew->bw", below[rows, columns], moments[:, rows, columns])[:, None]
        variance = square - np.einsum("a,baw->bw", level, moments[:, :, 0])[:, None] ** 2
        tilted = np.einsum("a,bkaw->bkw", level, at_risk) ** 2 / np.where(expected > 1e-12, expected, np.inf)
        scores.append(events * square - tilted - expected * variance)
    return scores
