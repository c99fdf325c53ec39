"""Each subject's derivatives in the traits' shifts. Nothing else in this folder knows the likelihood's inside."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.errors import ModelError
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import maximise
from jmh_polars.estimation.start import Start
from jmh_polars.inference import Fitted
from jmh_polars.kernels.integrate import Results
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.questions.scores import _with_scores
from jmh_polars.likelihood.shard import Shard

_STEP = 0.02  # of the central differences, in units


class Shifts(NamedTuple):
    """Of each subject's log likelihood, times its weight over the mean weight, by shifts counted in `units`."""

    units: Floats  # (traits,): about a subject's SD for a level, and 1 for the rest
    scores: Floats  # (subjects, traits)
    information: Floats  # (subjects, traits, traits): minus the Hessian
    third: Floats  # (traits, traits): minus the third derivative, twice by the row's shift, summed over subjects


def shifts_of(fitted: Fitted, cohort: Cohort) -> Shifts:
    """At the maximum for these subjects, which is the fit's own if they are the fit's."""
    solution, features, control = fitted.solution, fitted.features, fitted.control
    weights = np.ones((len(cohort), 1)) if cohort.weights is None else cohort.weights[:, None] / cohort.weights.mean()
    with (
        Shard(cohort, features, solution.layout, control.threads) as shard,
        maximise(
            shard, features, Names.of(fitted.encoding, features), control=control, start=Start.of(solution)
        ) as top,
    ):
        if top.failure and not top.boundary:
            raise ModelError(f"The model does not converge on these {len(cohort):,} subjects. {top.failure}")
        likelihood, point = top.ascent.likelihood, top.ascent.point
        moves = _moves(likelihood, np.array(positions(fitted, "Intercept")))
        accuracy = likelihood.tuning.accuracy.for_curvature()[1]
        accuracy = max(accuracy, likelihood.tuning.accuracy, key=lambda rule: rule.digits)
        point = likelihood.evaluate(point.position, point, accuracy=accuracy)
        scores, units = weights * _scores(shard, likelihood, point, moves)[0], np.ones(len(moves))
        levels = np.s_[: 2 * len(fitted.encoding.spec.biomarkers) : 2]
        units[levels] = np.mean(scores[:, levels] ** 2 / weights, axis=0) ** -0.5
        moves, scores = moves * units[:, None], scores * units
        information, third = np.empty((*scores.shape, len(moves))), np.empty((len(moves), len(moves)))
        with_site = np.empty((*scores.shape, len(solution.layout.sited)))
        for trait, move in enumerate(_STEP * moves):
            moved = (_moved(likelihood, point, step) for step in (move, -move))
            (above, site_above), (below, site_below) = (_scores(shard, likelihood, at, moves) for at in moved)
            information[:, trait] = weights * (below - above) / (2 * _STEP)
            with_site[:, trait] = (site_below - site_above) / (2 * _STEP)
            third[trait] = (2 * scores - weights * (above + below)).sum(axis=0) / _STEP**2
    if point.sites is not None:  # a site's shifts follow its subjects, and so take up a little of each one's effect
        information -= with_site @ point.sites.posteriors.covariance[cohort.site] @ with_site.mT
    if (rows := cohort.follow_up) is not None and fitted.encoding.strata:  # and so does a stratum's baseline
        for t, shared in enumerate(fitted.encoding.shared_strata, len(moves) - solution.layout.n_causes):
            stratum, own = shared[rows.stratum[rows.offsets[1:] - 1]], information[:, t].copy()
            total = np.maximum(np.bincount(stratum, np.abs(own[:, t])), 1e-8)[stratum]
            information -= own[:, :, None] * own[:, None] / total[:, None, None]
    return Shifts(units, scores, (information + information.mT) / 2, third)


def _moved(likelihood: Likelihood, point: Point, step: Floats) -> Point:
    """With the nodes and the sites' shifts held still."""
    request = point.request
    return likelihood._pass(point.position + step, False, request.accuracy, request.state.shifts, point, True)


def of_biomarkers(encoding: Encoding, column: str) -> dict[str, tuple[str, str]]:
    """For each trait that is no cause: its design, and the name that a column has there."""
    prefixes, pair = encoding.spec.prefixes, {"level": "x", "variability": "w"}
    found = {prefix + trait: (letter, prefix + column) for prefix in prefixes for trait, letter in pair.items()}
    within = {f"{prefix}within_visit": ("w", f"{prefix}within_visit.{column}") for prefix in prefixes}
    return found | within if encoding.spec.within_visit else found


def positions(fitted: Fitted, column: str) -> list[int]:
    """Among the parameters, of that column's coefficient for each such trait."""
    encoding, blocks = fitted.encoding, {"x": fitted.solution.layout.beta, "w": fitted.solution.layout.tau}
    return [
        blocks[design][encoding.names(design).index(term)] for design, term in of_biomarkers(encoding, column).values()
    ]


def _moves(likelihood: Likelihood, intercepts: Ints) -> Floats:
    """(traits, parameters and log jumps): what a shift of one adds to the position."""
    layout = likelihood.layout
    moves = np.zeros((len(intercepts) + layout.n_causes, likelihood.size + len(likelihood.events)))
    moves[np.arange(len(intercepts)), intercepts] = 1
    causes = np.arange(layout.n_causes)[:, None]
    moves[len(intercepts) :, likelihood.size :] = likelihood.jumps.cause == causes
    moves[len(intercepts) :, layout.baseline] = layout.baselines.raised(np.eye(layout.n_causes)).T
    return moves


def _scores(shard: Shard, likelihood: Likelihood, point: Point, moves: Floats) -> tuple[Floats, Floats]:
    """(subjects, traits) and (subjects, shifts of a site), in the cohort's order."""
    layout, count = likelihood.layout, len(shard.packer.cohort)
    found, of_site = np.empty((count, len(moves))), np.empty((count, len(layout.sited)))

    def keep(chunk: Chunk, scores: Floats, slopes: Floats, results: Results) -> Floats:
        own = np.einsum("tp,bpl->blt", moves[:, : likelihood.size], scores)
        own[:, :, len(moves) - layout.n_causes :] += slopes[:, :, 0].mT
        found[chunk.subjects] = own.reshape(-1, len(moves))[: len(chunk.subjects)]
        if layout.sited:
            integrand = shard.integrand(point.request.state)
            of_site[chunk.subjects] = integrand.shift_scores(chunk, results)[: len(chunk.subjects)]
        return own[:0]

    _with_scores(shard, point.request, np.ones((1, len(likelihood.events))), keep)
    return found, of_site
