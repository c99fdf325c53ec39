"""Given subjects under a fitted model, packed for the quadrature kernels.

Nothing here is learnt from the subjects as a group, so what is said of one does not depend on the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.estimation.solution import Solution
from jmh_polars.inference import Fitted
from jmh_polars.kernels.machine.lanes import WIDTH
from jmh_polars.kernels.nodes import Rule, rule_from
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.loadings import Coordinates, Predictors
from jmh_polars.likelihood.packing.packer import Chunk, Packer
from jmh_polars.likelihood.packing.periods import periods_of
from jmh_polars.likelihood.packing.timegrid import TimeGrid
from jmh_polars.likelihood.parameters import Parameters
from jmh_polars.likelihood.quadrature import Accuracy, Integrand
from jmh_polars.prediction import sites
from jmh_polars.prediction.subject_table import require_finite
from jmh_polars.threads import Result, in_threads

_OUTER = Accuracy(5, 3)  # with few visits, omega's posterior is further from normal than its reach tells
_INNER = Accuracy(4)
_INNER_NONLINEAR = Accuracy(4, 4)  # reach is measured on a tangent
_LEAST_OWN = 1e-6  # share of the variance
_FEWEST_PIECES = 8  # a fit needs its sums right on average, but a prediction for each subject


class Posterior:
    """The random effects given the cohort's visits and its follow-up, or the visits alone if it has no follow-up."""

    def __init__(
        self, fitted: Fitted, cohort: Cohort, horizons: Floats | None = None, digits: float | None = None
    ) -> None:
        """`horizons` are the times, beside those of the follow-up, up to which a baseline will be summed.

        `digits` asks for a plain rule of that accuracy, which is enough for subjects without visits.
        """
        self.fitted, self.cohort = fitted, cohort
        solution = (
            _without_hazard(fitted.solution) if cohort.follow_up is None else _for_times(fitted, cohort, horizons)
        )
        self.solution = solution
        for own in cohort.by_biomarker() if solution.residuals.own < _LEAST_OWN else ():
            _refuse_ties(own)
        own_strata = replace(solution.layout.baselines, shared=())  # a solution has jumps in every stratum
        self.packer = Packer(cohort, fitted.features, replace(solution.layout, baselines=own_strata))
        features, columns = self.packer.features, self.packer.point_columns
        knots = features.knots if features is not None and features.varies_in_time else None
        self.grid = TimeGrid(solution.jumps, knots, solution.time_pieces and max(solution.time_pieces, _FEWEST_PIECES))
        # With every column taken as free to vary, no direction that any subject's hazard may need is integrated out.
        effects = columns.effects[solution.layout.n_gamma :]
        nonlinear = features is not None and features.tape is not None
        products = np.einsum("cje,djf->cedf", effects, effects)
        self._coordinates = Coordinates(
            solution.layout, False, nonlinear, products, bool(columns.fixed[:, :, 1:].any()), solution.centre
        )
        self._outer, self._inner = _OUTER, _INNER_NONLINEAR if nonlinear else _INNER
        if digits is not None:
            self._outer = self._inner = Accuracy(digits, 2 * (nonlinear or not solution.layout.normal))
        self.integrand = self.integrand_at(solution.parameters, solution.log_jump)
        self._sites = sites.priors(fitted.solution, len(solution.layout.sited)) if solution.layout.sited else None

    def by_shifts(self, chunk: Chunk) -> list[Chunk]:
        """The chunk under each set of its sites' shifts over which to average. Without sites, it is the only one."""
        if self._sites is None:
            return [chunk]

        def scores_at(shifts: Floats) -> Floats:
            moved = replace(chunk, shifts=shifts)
            return self.integrand.shift_scores(moved, self.integrand.integrate(moved, self.rule(moved), subjects=True))

        mean, root = (part[self.packer.sites_of(chunk)] for part in self._sites)
        return [replace(chunk, shifts=shifts) for shifts in sites.nodes(mean, root, scores_at)]

    def averaged(self, task: Callable[[Chunk], Floats], chunk: Chunk) -> Floats:
        return np.mean([task(one) for one in self.by_shifts(chunk)], axis=0)

    @property
    def with_frailties(self) -> Floats:
        """`Predictors.root`, with a row more for each frailty."""
        layout, predictors = self.solution.layout, self.integrand.predictors
        sd, count = predictors.vector[layout.frailty][layout.frailties.is_variance], predictors.root.shape[1]
        return np.vstack([predictors.root, sd[:, None] * np.eye(count)[count - len(sd) :]])

    def integrand_at(self, parameters: Parameters, log_jump: Floats) -> Integrand:
        """`log_jump` is read only for jumps that are free."""
        predictors = Predictors(self._coordinates, self._coordinates.vector(parameters))
        return Integrand(
            self.packer, predictors, self.grid.accumulate(np.exp(self.log_jumps(predictors, log_jump))[None])
        )

    def log_jumps(self, predictors: Predictors, free: Floats) -> Floats:
        return self.grid.jumps.masses(predictors.vector[self.solution.layout.baseline], free).logs

    def rule(self, chunk: Chunk, omega_reach: float = 0.0) -> Rule:
        """`omega_reach` asks for outer nodes enough for a log variance that moves so much with one posterior SD."""
        placement, outer = self.integrand.place(chunk), np.s_[:, : self.solution.layout.n_omega]
        placement.reach[outer] = np.fmax(placement.reach[outer], omega_reach)
        counts = self._inner.counts(placement)
        counts[outer] = self._outer.counts(placement)[outer]
        return rule_from(placement, counts)

    def map(self, task: Callable[[Chunk], Result], order: Ints | None = None) -> list[Result]:
        """Each chunk's result. Subjects are taken in `order`, by default that of their visit counts."""
        order = np.concatenate(self.packer.chunks) if order is None else order
        bulk = max(len(self.grid.edges), 3**self.solution.layout.n_omega) * self.grid.points
        size = WIDTH * int(np.clip(2048 // bulk, 1, 128))
        batches = [order[start : start + size] for start in range(0, len(order), size)]
        with np.errstate(all="ignore"):
            return in_threads(lambda who: task(self.packer.pack(who, self.grid)), batches, self.fitted.control.threads)

    def collect(self, task: Callable[[Chunk], Floats], order: Ints | None = None) -> Floats:
        """The task's rows, one for each of a chunk's subjects, in the cohort's order."""
        parts = self.map(lambda chunk: (chunk.subjects, task(chunk)), order)
        values = np.empty((len(self.cohort), *parts[0][1].shape[1:]))
        for subjects, part in parts:
            values[subjects] = part
        return require_finite(self.cohort, values, np.arange(len(values)))


def by_subject(chunk: Chunk, values: Floats) -> Floats:
    """(blocks, ..., WIDTH) as (subjects, ...), without the padding and the ghosts."""
    return np.moveaxis(values, -1, 1).reshape(len(values) * WIDTH, *values.shape[1:-1])[: len(chunk.subjects)]


def _refuse_ties(cohort: Cohort) -> None:
    owner = np.repeat(np.arange(len(cohort)), np.diff(cohort.offsets))
    if (tied := (np.diff(owner) == 0) & (np.diff(cohort.time) == 0)).any():
        raise offence(
            "Readings share a time, but in this fit the correlation leaves them no variance of their own",
            "visit",
            cohort.ids.gather(owner[1:][tied]),
            "Merge them with jmh.clean_visits(..., same_time='mean').",
        )


def _for_times(fitted: Fitted, cohort: Cohort, horizons: Floats | None) -> Solution:
    """With jumps that can be summed up to this cohort's own times."""
    solution, rows, last = fitted.solution, cohort.follow_up, fitted.notes.last_exit or 0.0
    assert rows is not None
    assert fitted.features is not None
    rows = periods_of(rows, solution.layout.graph).rows if solution.layout.graph.between_exams else rows
    knots = fitted.features.knots[fitted.features.knots < rows.stop.max()]
    times = np.concatenate([rows.start, rows.stop, knots, [] if horizons is None else horizons.ravel()])
    jumps = solution.layout.baselines.for_prediction(solution.jumps, max(len(fitted.encoding.strata), 1), last, times)
    reach = int(np.clip(round(jumps.time.max() / last) if last > 0 else 1, 1, 8))  # in lengths of the fit's follow-up
    pieces = solution.time_pieces and max(solution.time_pieces, _FEWEST_PIECES) * reach
    return replace(solution, jumps=jumps, time_pieces=pieces)


def _without_hazard(solution: Solution) -> Solution:
    none, layout = np.zeros(0), solution.layout.without_hazard()
    site = solution.parameters.site[: len(layout.sited), : len(layout.sited)]
    return replace(
        solution,
        layout=layout,
        parameters=replace(solution.parameters, hazard=np.zeros((0, 0)), baseline=none, site=site, frailty=none),
        jumps=Jumps.none(),
        log_jump=none,
        centre=none,
    )
