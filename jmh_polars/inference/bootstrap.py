"""The bootstrap: refit to subjects, or whole clusters, drawn with replacement."""

import math
import secrets
from collections import Counter
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import BoundFeatures
from jmh_polars.cohort import Cohort, Encoding, encode
from jmh_polars.cohort.design.rank import design_moments
from jmh_polars.cohort.digests import fingerprint
from jmh_polars.cohort.notes import counted
from jmh_polars.cohort.parts import Whole
from jmh_polars.cohort.preparation import check_designs
from jmh_polars.distributed.tasks import map_tasks
from jmh_polars.errors import ConvergenceWarning, DataError, JMHError, ModelError, ModelWarning, warn
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.diagnosis import Names
from jmh_polars.estimation.maximise import maximise
from jmh_polars.estimation.solution import Solution
from jmh_polars.estimation.start import Start
from jmh_polars.files.frames import TableLike
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.standard_errors.covariance import with_errors
from jmh_polars.inference.tables.estimates import estimate_table, key_columns, labels
from jmh_polars.likelihood.parameters import Layout
from jmh_polars.likelihood.shard import Shard

_MOST_REPLICATES = 1_000_000
_FEW_CLUSTERS = 30
_SAME_ESTIMATES = 0.1  # standard errors, beyond what the fit's own tolerances allow


class Replicate(NamedTuple):
    status: str  # "converged", "boundary" or "failed"
    estimates: Floats | None  # None if it failed
    message: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `Fit.bootstrap`. Replicates on the boundary are used, and failed ones are listed by `status`."""

    seed: int
    _fitted: Fitted
    _replicates: tuple[Replicate, ...]

    @property
    def failures(self) -> int:
        """How many replicates gave no estimates."""
        return sum(replicate.estimates is None for replicate in self._replicates)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """The columns of `Fit.tidy`: the fit's estimates, the replicates' SD, a Wald test, and percentile limits."""
        normal_quantile(level)
        solution, draws = self._fitted.solution, self._draws()[1]
        tested, layout = solution.parameters.vector(), solution.layout
        tested[layout.variances] = tested[layout.residual] = np.nan
        tested[layout.baseline] = tested[layout.frailty[layout.frailties.is_variance]] = np.nan
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        if len(draws) < (needed := math.ceil(2 / (1 - level) - 1 - 1e-9)):
            warn(f"Limits at level {level:g} need at least {needed:,} replicates, so they are null.", ModelWarning)
            low = high = np.full(len(tested), np.nan)
        error = draws.std(axis=0, ddof=1)
        table = estimate_table(labels(self._fitted), solution.parameters.vector(), error, (low, high), tested)
        return table.filter(layout.estimated)

    def draws(self) -> pl.DataFrame:
        """replicate, submodel, cause, term and estimate, for each replicate that did not fail."""
        (numbers, draws), keys = self._draws(), key_columns(labels(self._fitted))
        estimated = self._fitted.solution.layout.estimated
        keys, draws = keys.filter(estimated), draws[:, estimated]
        rows = keys[np.tile(np.arange(len(keys)), len(numbers))].with_columns(estimate=pl.Series(draws.ravel()))
        return rows.insert_column(0, pl.Series("replicate", np.repeat(numbers, len(keys)), pl.Int64))

    def status(self) -> pl.DataFrame:
        """A row a replicate: replicate (from 1), status (converged, boundary or failed) and message."""
        rows = [(number, status, message) for number, (status, _, message) in enumerate(self._replicates, start=1)]
        return pl.DataFrame(rows, {"replicate": pl.Int64, "status": pl.String, "message": pl.String}, orient="row")

    def __repr__(self) -> str:
        counts = Counter(replicate.status for replicate in self._replicates)
        return (
            f"Bootstrap by {self._fitted.encoding.spec.site or self._fitted.cluster or 'subject'}, seed {self.seed}: "
            f"{counted(len(self._replicates), 'replicate')}, of which {counts['converged']:,} converged, "
            f"{counts['boundary']:,} ended on the boundary and {counts['failed']:,} failed. See tidy() and status()."
        )

    def _draws(self) -> tuple[list[int], Floats]:
        kept = {n: found for n, (_, found, _) in enumerate(self._replicates, start=1) if found is not None}
        return list(kept), np.array(list(kept.values()))


class _Study(NamedTuple):
    """What every replicate shares. The association is left behind, so that a worker needs no plugin."""

    cohort: Cohort
    unit: Ints  # each subject's cluster, or itself, from 0
    seed: int
    encoding: Encoding
    features: BoundFeatures | None
    layout: Layout
    start: Start
    control: Control


def bootstrap(
    fitted: Fitted,
    visits: TableLike,
    subjects: TableLike | None,
    replicates: int,
    seed: int | None,
    client: Any,
    progress: bool | None,
) -> Bootstrap:
    _check_request(fitted.solution, replicates, seed)
    seed = secrets.randbits(63) if seed is None else int(seed)
    options: dict[str, Any] = {"weights": fitted.weights, "cluster": fitted.cluster, "drop": fitted.drop}
    cohort = encode(fitted.encoding, visits, subjects, quiet=True, **options)
    cohort = cohort if cohort.site is None else replace(cohort, cluster=pl.Series(cohort.site))
    control = replace(fitted.control, progress=False, threads=fitted.control.threads if client is None else 1)
    study = _Study(
        cohort,
        _units(cohort),
        seed,
        fitted.encoding,
        fitted.features,
        fitted.solution.layout,
        Start.of(fitted.solution),
        control,
    )
    _check_same_data(fitted, study)
    if cohort.cluster is not None and (clusters := int(study.unit.max()) + 1) < _FEW_CLUSTERS:
        if clusters < 2:
            raise DataError(
                f"Column {fitted.cluster!r} has one cluster, so there is nothing to resample. Leave it out."
            )
        warn(f"A bootstrap of only {clusters} clusters may give errors that are far too small.", ConvergenceWarning)
    progress = fitted.control.progress if progress is None else progress
    found = map_tasks(_replicate, study, range(replicates), client=client, label="bootstrap", progress=progress)
    _report_failures(found)
    return Bootstrap(seed, fitted, tuple(found))


def _check_request(solution: Solution, replicates: int, seed: int | None) -> None:
    if not isinstance(replicates, Integral) or not 2 <= replicates <= _MOST_REPLICATES:
        raise ModelError(f"replicates must be a whole number from 2 to {_MOST_REPLICATES:,}, not {replicates!r}.")
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise ModelError(f"seed must be a whole number of at least 0, or None, not {seed!r}.")
    if not (solution.converged or solution.boundary):
        raise ModelError(f"This fit did not reach a maximum, so there is nothing to bootstrap. {solution.message}")


def _units(cohort: Cohort) -> Ints:
    """Numbered by first appearance, so that the labels' spelling does not change a draw."""
    if cohort.cluster is None:
        return np.arange(len(cohort))
    rows = pl.DataFrame({"label": cohort.cluster}).with_row_index()
    return np.unique(rows.select(pl.col("index").min().over("label")).to_series().to_numpy(), return_inverse=True)[1]


def _check_same_data(fitted: Fitted, study: _Study) -> None:
    """The fingerprint knows the outcomes only. Other covariates show as other estimates, in one warm refit."""
    cohort, notes, control = study.cohort, fitted.notes, fitted.control
    remedy = "Give bootstrap() the tables that fit() was given."
    if fingerprint(Whole(cohort)) != fitted.fingerprint:
        raise DataError(
            f"These are not the fit's data: it had {notes.subjects:,} subjects with {notes.visits:,} visits, these "
            f"have {len(cohort):,} with {len(cohort.time):,}, and the measurements, outcomes or weights differ. "
            + remedy
        )
    again = _refit(study, cohort, "empirical")
    if again.covariance is not None:
        shift = np.abs(again.parameters.vector() - fitted.solution.parameters.vector())
        allowed = _SAME_ESTIMATES + 2 * (control.tolerance + control.quadrature_tolerance)
        error = np.sqrt(np.diag(again.covariance) * (1 if cohort.weights is None else cohort.weights.mean()))
        if (moved := shift > allowed * error).any():
            raise DataError(
                f"These are not the fit's data: they give another estimate of '{labels(fitted)[np.argmax(moved)]}', "
                f"so a covariate or the visits' times differ. {remedy}"
            )


def resample(unit: Ints, seed: int, replicate: int) -> Ints:
    """Rising indices of subjects, which keep a cohort sorted. Each replicate has a random stream of its own."""
    rng, units = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,))), unit.max() + 1
    return np.repeat(np.arange(len(unit)), np.bincount(rng.integers(units, size=units), minlength=units)[unit])


def _replicate(study: _Study, replicate: int) -> Replicate:
    cohort = study.cohort.take(taken := resample(study.unit, study.seed, replicate))
    if cohort.site is not None:  # a site that is drawn twice counts as two
        copy = np.arange(len(taken)) - np.searchsorted(taken, taken)
        cohort = replace(cohort, site=np.unique(cohort.site * len(taken) + copy, return_inverse=True)[1])
    try:
        _check_sample(study.encoding, cohort)
        solution = _refit(study, cohort, "none")
    except (JMHError, np.linalg.LinAlgError) as error:
        return Replicate("failed", None, str(error))
    if solution.converged:
        return Replicate("converged", solution.parameters.vector())
    if solution.boundary:
        return Replicate("boundary", solution.parameters.vector(), solution.message)
    return Replicate("failed", None, solution.message)


def _check_sample(encoding: Encoding, cohort: Cohort) -> None:
    """A draw can miss a rare cause or a rare level."""
    if cohort.follow_up is not None:
        events = np.bincount(cohort.follow_up.event, minlength=len(encoding.causes) + 1)[1:]
        if not events.all():
            raise DataError(f"The sample has no event of cause {encoding.causes[np.argmin(events)]}.")
    for m, own in enumerate(cohort.by_biomarker()):
        if not len(own.y):
            raise DataError("The sample has no visit.")
        check_designs(encoding.spec, design_moments(own), m)


def _refit(study: _Study, cohort: Cohort, se: str) -> Solution:
    encoding, features, control = study.encoding, study.features, study.control
    with (
        Shard(cohort, features, study.layout, control.threads) as shard,
        maximise(shard, features, Names.of(encoding, features), control=control, start=study.start) as maximum,
    ):
        return with_errors(maximum, se)[0]


def _report_failures(replicates: list[Replicate]) -> None:
    failed = [replicate.message for replicate in replicates if replicate.estimates is None]
    if not failed:
        return
    count = f"{len(failed):,} of {len(replicates):,} bootstrap replicates failed"
    reason = f"The commonest reason: {Counter(failed).most_common(1)[0][0]}"
    if len(replicates) - len(failed) < 2:
        raise ModelError(f"{count}, which leaves too few for a standard error. Simplify the model. {reason}")
    warn(f"{count}, so errors and limits from the rest may be too narrow; see status(). {reason}", ConvergenceWarning)
