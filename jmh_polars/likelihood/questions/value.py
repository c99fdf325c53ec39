"""One pass: the log likelihood and its gradient, summed over a shard's subjects."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.kernels.intervals import mark_intervals
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.products import table_products, total
from jmh_polars.likelihood.shard import Request, Shard


class Sums(NamedTuple):
    log_likelihood: float  # without the events' log jumps
    gradient: Floats
    roughness: float  # the sum of squares of `TimeGrid.roughness`
    marks: Floats  # `TimeGrid.risk_sums` turns them into sum_i [i is at risk at t] E[exp(eta_i(t))]
    visit_information: Floats  # complete-data, for beta and tau; zero unless asked for
    by_site: Floats  # (sites, any): the sums of `Integrand.shift_scores`


def evaluate(shard: Shard, request: Request, information: bool, crossed: bool = False) -> Sums:
    (sums, _), *corrections = ((_sums(own, rule, information, crossed), k) for own, rule, k in shard.levels(request))
    for part, factor in corrections:
        changed = {
            name: getattr(sums, name) + factor * getattr(part, name) for name in ("log_likelihood", "gradient", "marks")
        }
        sums = sums._replace(**changed)
    return sums


def _sums(shard: Shard, request: Request, information: bool, crossed: bool) -> Sums:
    integrand, rules, layout = shard.integrand(request.state), shard.rules(request), shard.packer.layout
    chunks, sited = shard.chunks(request.state.grid), request.state.shifts is not None

    def evaluate_chunk(index: int) -> tuple[Floats, Floats, float, Floats, Floats]:
        chunk, curvature, roughness = chunks[index], np.zeros((layout.size, layout.size)), 0.0
        blocks = integrand.blocks(chunk)
        results = integrand.integrate(chunk, rules[index], subjects=sited, visits=information, blocks=blocks)
        by_site = (
            shard.packer.sum_by_site(chunk, integrand.shift_scores(chunk, results, crossed)) if sited else np.eye(0)
        )
        if request.state.grid.pieces:
            errors = request.state.grid.roughness(results.hazard_moments[:, :, 0], blocks.exposure)
            roughness = float(np.sum(errors**2 * np.abs(chunk.cell_weights[:, None])))
        if information:
            curvature = _visit_information(shard, chunk, results.visits)
        return results.totals, curvature, roughness, by_site, results.hazard_moments

    shard.keep_hazard_moments(request, None)
    marks, answers = np.zeros_like(request.state.scans), []
    for chunk, answer in zip(chunks, shard.threads.stream(evaluate_chunk, range(len(chunks))), strict=True):
        mark_intervals(answer[-1], chunk.cell_weights, chunk.lower, chunk.upper, marks)
        answers.append(answer)
    totals, curvatures, rough, by_site, hazard_moments = zip(*answers, strict=True)
    shard.keep_hazard_moments(request, list(hazard_moments))
    _, value, gradient = integrand.split(total(totals))
    return Sums(float(value.sum()), gradient.sum(axis=-1), sum(rough), marks, total(curvatures), total(by_site))


def _visit_information(shard: Shard, chunk: Chunk, slots: Floats) -> Floats:
    """For tau it is the mean of the observed and the expected kind, which is safe far from the optimum."""
    layout, columns = shard.packer.layout, shard.packer.visit_columns
    information = np.zeros((layout.size, layout.size))
    for m, own in enumerate(np.split(slots, layout.biomarkers, axis=1)):
        read, size = chunk.visits.varying[:, columns.read[m] - len(columns.fixed)], layout.n_positions
        for letter, block, terms, owner, weights in (
            ("x", layout.beta, columns.x, m, own[:, size + 1 + layout.n_omega]),
            ("w", layout.tau, columns.w, m, 0.5 * (read + own[:, size])),
            *[("w", layout.tau, columns.w, layout.biomarkers + m, 0.5 * read)] * layout.within_visit,
        ):
            sums, ours = table_products(chunk.visits, weights * chunk.visit_weights())[0], layout.owner[letter] == owner
            information[np.ix_(block[ours], block[ours])] = sums[np.ix_(terms[ours], terms[ours])]
    return information


def hazard_moments_of(shard: Shard, request: Request) -> list[Floats]:
    """Each chunk's E[exp(eta) (1, xi)] at its time points, from the latest pass if that had this request."""
    if shard.packer.layout.graph.between_exams:  # a pass leaves the rates scaled
        integrand, pairs = (
            shard.integrand(request.state),
            zip(shard.chunks(request.state.grid), shard.rules(request), strict=True),
        )
        return shard.threads.map(
            lambda pair: integrand.integrate(pair[0].as_diagnosed(), pair[1]).hazard_moments, list(pairs)
        )
    if shard.hazard_moments(request) is None:
        evaluate(shard, request, False)
    moments = shard.hazard_moments(request)
    assert moments is not None
    return moments


def mean_reach(shard: Shard, request: Request) -> float:
    """About the mean posterior SD of a log hazard or log variance, whichever is larger."""
    reaches = [placement.reach.max(axis=1, initial=0).ravel() for placement in shard.placements(request.anchor)]
    return float(np.concatenate(reaches).mean())
