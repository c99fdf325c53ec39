"""Robust errors: the spread of the clusters' influence on the estimates and on the baselines."""

from dataclasses import replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.estimation.ascent import Ascent
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.solution import BaselineError
from jmh_polars.inference.standard_errors.baseline_error import places
from jmh_polars.inference.standard_errors.elimination import Uncertainty
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.products import total
from jmh_polars.likelihood.questions.scores import cluster_scores, sum_by_cluster

_CLUSTERED = 1.15  # robust errors this many times the model's leave a 95% interval with 91%
_BLOCKS = 10  # of a baseline, at most
_ROWS = 40  # blocks for each cause, over all strata. Past so many strata, those with the fewest events have none


class Sandwich:
    """The products of the clusters' scores: efficient ones for the parameters, and one for each block of jumps."""

    def __init__(self, likelihood: Likelihood, point: Point, uncertainty: Uncertainty) -> None:
        self._likelihood, self._root, jumps = likelihood, uncertainty.root, likelihood.jumps
        row = _block_rows(jumps)
        rows = int(row.max(initial=-1)) + 1
        self._block = np.where(row < 0, -1, jumps.cause * rows + row)
        following = likelihood.rows.mix(np.linalg.inv(self._root).T.astype(np.float64), uncertainty.directions)
        directions = np.vstack([following, np.arange(rows)[:, None] == row])
        labels, parts = zip(*likelihood.backend.run(cluster_scores, point.request, directions), strict=True)
        if labels[0] is None:
            self._meat, self.units = total(parts), likelihood.counts.subjects
        else:
            clusters, by_cluster = sum_by_cluster(pl.concat(labels), np.concatenate(parts))
            sums = by_cluster.T
            if point.sites is not None:
                sums[likelihood.layout.site] += point.sites.factor_scores()[clusters.to_numpy()].T
            self._meat, self.units = likelihood.rows.products(sums, sums), sums.shape[1]

    def covariance(self) -> Floats:
        size, inverse = self._likelihood.size, self._root @ self._root.T / self._likelihood.mean_weight
        return inverse @ self._meat[:size, :size] @ inverse

    def baseline_error(self, error: BaselineError) -> BaselineError:
        """The model's error, corrected from block to block. Within a block, events count as independent.

        The blocks' error is regressed on the parameters', and what is left beyond that of independent events is
        common. Where less is left, the larger error stands: a stratum's own clusters may be too few to show any.
        """
        likelihood, size = self._likelihood, self._likelihood.size
        weight = np.bincount(error.run, likelihood.jumps.events)
        squared = np.bincount(error.run, likelihood.counts.events["squared"].to_numpy())
        block = self._block[np.flatnonzero(np.diff(error.run, prepend=-1))]
        used = np.unique(block[block >= 0])
        member = (block[:, None] == used).astype(np.float64)  # (runs, blocks)
        events, squares = np.einsum("wr,rb->wb", [weight, squared], member)
        common = np.einsum("rb,r,rc->bc", member, weight, error.common) / events[:, None]

        influence = np.zeros((size + len(used), len(self._meat)))  # on the root's coordinates, then on the blocks
        influence[:size, :size] = self._root.T / likelihood.mean_weight
        influence[size:, size + used] = np.diag(1 / events) + common @ common.T
        joint = influence @ self._meat @ influence.T
        slope = joint[size:, :size] @ np.linalg.pinv(joint[:size, :size], 1e-10, hermitian=True)
        own = np.sqrt(squares) / events
        values, vectors = np.linalg.eigh((joint[size:, size:] - slope @ joint[:size, size:]) / np.outer(own, own))
        excess = member @ (own[:, None] * vectors * np.sqrt(np.abs(values - 1)))[:, values > 1]
        if (block < 0).any():
            excess = np.hstack([excess, error.common * ((block < 0) * np.sqrt(squared / weight))[:, None]])
        return replace(error, slope=error.slope + member @ slope, common=excess, own=np.sqrt(squared) / weight)


def clustered_recurrences(ascent: Ascent, uncertainty: Uncertainty, covariance: Floats, names: Names) -> str | None:
    """Without a frailty, the model's own errors take a subject's recurrent events to be independent."""
    layout = ascent.likelihood.layout
    causes = [k for k in range(layout.n_causes) if layout.graph.recurs(k) and k not in layout.graph.frailties]
    if not (causes and layout.hazard.size):
        return None
    robust = Sandwich(ascent.likelihood, ascent.point, uncertainty).covariance()
    for k in causes:
        own = layout.hazard[k][layout.estimated[layout.hazard[k]]]
        if len(own) and (ratio := np.sqrt(np.diag(robust)[own] / np.diag(covariance)[own]).mean()) > _CLUSTERED:
            return (
                f"Some subjects have {names.causes[k]} more often than the model allows, so its standard errors are "
                f"too small: robust ones are {ratio:.1f} times as large. Fit with se='robust', or with a frailty."
            )
    return None


def _block_rows(jumps: Jumps) -> Ints:
    """Each jump's block among those of its cause, or -1. A block is made of whole runs."""
    events = np.bincount(jumps.stratum, jumps.events)
    rank = np.argsort(np.argsort(-events, kind="stable"))[jumps.stratum]
    blocks = int(np.clip(_ROWS // max(int(np.count_nonzero(events)), 1), 1, _BLOCKS))
    run, runs = places(jumps)
    return np.where(rank < _ROWS // blocks, rank * blocks + run * blocks // runs, -1)
