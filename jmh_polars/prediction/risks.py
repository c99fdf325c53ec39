"""Dynamic prediction: each subject's cumulative incidences between its landmark and some horizons."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.inference import Fitted
from jmh_polars.inference.risk_limits import incidence_limits
from jmh_polars.kernels.machine import lanes
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.prediction.risks import Future, sum_jump_variances, sum_risks
from jmh_polars.kernels.workspace import longest
from jmh_polars.likelihood.packing.packer import Chunk
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.likelihood.quadrature import Integrand, read_scans
from jmh_polars.prediction.landmarks import followed_to, just_after
from jmh_polars.prediction.posterior import Posterior, by_subject
from jmh_polars.prediction.sampling_error import STEP, SamplingError
from jmh_polars.prediction.subject_table import subject_table
from jmh_polars.prediction.timeline import Baselines
from jmh_polars.prediction.unknown import warn_of_unknown


def risk_table(fitted: Fitted, cohort: Cohort, landmark: Floats, horizons: Floats, level: float | None) -> pl.DataFrame:
    """`horizons` is (subjects, horizons), rising. A `level` asks for intervals."""
    check_horizons(fitted, cohort, landmark, horizons)
    values = risks_of(fitted, cohort, landmark, horizons, level is not None)
    times = {"landmark": landmark[:, None, None], "horizon": horizons[:, :, None]}
    results = dict(zip(["risk", "std_error"], np.moveaxis(values, -1, 0), strict=False))
    table = subject_table(cohort, {**times, "cause": fitted.encoding.causes, **results})
    if level is None:
        return table
    return table.with_columns(limit.fill_null(pl.col("risk")) for limit in incidence_limits("risk", level))


def risks_of(
    fitted: Fitted,
    cohort: Cohort,
    landmark: Floats,
    horizons: Floats,
    errors: bool = False,
    moves: Sequence[tuple[Parameters, Floats]] = (),
    digits: float | None = None,
) -> Floats:
    """(subjects, horizons, causes, any): the risks, and then their standard errors or the risks under each move.

    A move is other parameters and log jumps, near the fit's. `digits` is as in `Posterior`.
    """
    start = just_after(fitted, landmark)
    ends = np.maximum(just_after(fitted, horizons), start[:, None])
    posterior = Posterior(fitted, followed_to(cohort, start, ends[:, -1]), ends, digits)
    moved = [posterior.integrand_at(*move) for move in moves]
    error = SamplingError(posterior) if errors else None
    log_jump = posterior.log_jumps(posterior.integrand.predictors, posterior.solution.log_jump)
    baselines = Baselines(posterior.grid, log_jump, fitted.solution.layout.n_causes)
    rows = posterior.cohort.follow_up
    assert rows is not None
    stratum = rows.stratum[rows.offsets[1:] - 1]
    first, stops = baselines.stop(stratum, start), baselines.stop(stratum[:, None], ends)
    warn_of_unknown(fitted, cohort, stratum, landmark, horizons, stops[:, -1] == first)

    def chunk_risks(chunk: Chunk) -> Floats:
        outlook = Outlook(posterior, baselines, chunk, *(in_lanes(chunk, part) for part in (start, first, stops)))
        return np.stack([by_subject(chunk, part) for part in outlook.averaged(posterior, error, moved)], axis=-1)

    # Neighbours then have like cells, bins and visits, so little is padded.
    return posterior.collect(chunk_risks, np.lexsort([np.diff(cohort.offsets), first, np.diff(rows.offsets)]))


class Outlook:
    """One chunk, with the cells up to each landmark in its posterior and the later ones in bins."""

    def __init__(
        self, posterior: Posterior, baselines: Baselines, chunk: Chunk, landmark: Floats, first: Ints, stops: Ints
    ) -> None:
        grid, causes = posterior.grid, chunk.upper.shape[1]
        cells = chunk.points.offsets // grid.points
        latest = np.where(chunk.upper > 0, grid.jumps.time[chunk.upper - 1], -np.inf)
        ahead = latest > np.repeat(landmark, np.diff(cells), axis=0)[:, None]
        self._past = replace(chunk, lower=chunk.lower * ~ahead, upper=chunk.upper * ~ahead)
        self._bins = baselines.bins(replace(chunk, upper=chunk.upper * ahead), first, stops)
        self._points = grid.points
        self._shape = len(landmark), stops.shape[1], causes, WIDTH
        most = int(np.diff(self._bins.offsets[cells]).max())
        self._scratch = lanes.empty(most, 2 * causes + 1), lanes.empty(most + longest(chunk.points), causes, causes)

    def averaged(self, posterior: Posterior, error: SamplingError | None, moved: list[Integrand]) -> list[Floats]:
        """The risks over the sites' shifts. Their standard errors are relatively those at the mean shifts."""

        def under(past: Chunk) -> list[Floats]:
            self._past, self._rule = past, posterior.rule(past)
            return [self.risks(integrand) for integrand in (posterior.integrand, *moved)]

        pasts = posterior.by_shifts(self._past)
        risks, *others = np.mean([under(past) for past in pasts], axis=0)
        if error is None:
            return [risks, *others]
        if error.sites is None:
            return [risks, self.errors(risks, error)]
        middle = np.mean(np.array([past.shifts for past in pasts]), axis=0)
        central = under(replace(self._past, shifts=middle))[0]
        variance, slopes = self.errors(central, error) ** 2, []
        for axis in error.sites.axes:
            self._past = replace(self._past, shifts=middle + STEP * axis)
            slopes.append((self.risks(error.integrand) - central) / STEP)
        assert posterior.cohort.site is not None
        site = in_lanes(self._past, posterior.cohort.site)
        made_up, own = (
            np.einsum("ibhkw,bwij,jbhkw->bhkw", slopes, form[site], slopes)
            for form in (error.sites.made_up, error.sites.own)
        )
        errors = np.sqrt(np.maximum(variance - made_up, 0) + own)
        return [risks, errors * np.divide(risks, central, np.ones_like(risks), where=central > 0)]

    def risks(self, integrand: Integrand) -> Floats:
        """(blocks, horizons, causes, WIDTH)"""
        out = np.zeros(self._shape)
        sum_risks(integrand.inputs(self._past), self._rule, self._future(integrand), out)
        return np.minimum(out.cumsum(axis=1), 1)

    def errors(self, risks: Floats, error: SamplingError) -> Floats:
        """By the delta method: differences along the errors that jumps share, and derivatives by each jump's own."""
        variance, integrand = np.zeros(self._shape), error.integrand
        for moved in error.moved:
            variance += ((self.risks(moved) - risks) / STEP) ** 2
        if error.has_own:
            own = tuple(error.own_variance(part.lower, part.upper) for part in (self._bins, self._past))
            sum_jump_variances(integrand.inputs(self._past), self._rule, self._future(integrand), own, risks, variance)
        return np.sqrt(variance)

    def _future(self, integrand: Integrand) -> Future:
        mass = read_scans(integrand.scans, (self._bins.lower, self._bins.upper))
        return Future(self._bins, self._points, mass.reshape(len(mass), *self._shape[2:]), *self._scratch)


def in_lanes(chunk: Chunk, values: np.ndarray) -> np.ndarray:
    """(all subjects, ...) as the chunk's (blocks, ..., WIDTH)."""
    padded = np.pad(chunk.subjects, (0, -len(chunk.subjects) % WIDTH), mode="edge")
    padded = np.tile(padded, 1 + chunk.ghosts)
    return np.ascontiguousarray(np.moveaxis(values[padded.reshape(-1, WIDTH)], 1, -1))


def check_horizons(fitted: Fitted, cohort: Cohort, landmark: Floats, horizons: Floats) -> None:
    early = landmark > just_after(fitted, horizons[:, 0])
    if early.any():
        remedy = "Horizons are times since the origin; for times since the landmark use window=."
        raise offence(
            f"The horizon {horizons[0, 0]:g} is before the landmark", "subject", cohort.ids.filter(early), remedy
        )
