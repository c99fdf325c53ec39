"""Finding the features that the data cannot tell from the baseline hazard or from the hazard's other terms."""

import contextlib

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.binding import BoundFeatures
from jmh_polars.association.tape import feature_values
from jmh_polars.cohort.cohort import Cohort, Design, FollowUp
from jmh_polars.errors import ModelError, ModelWarning, warn

_TIMES = 12  # event times whose risk sets are looked at
_ROWS = (2_000, 50_000)  # a small sample clears most models; a feature is dropped only on the evidence of a large one
_WIDE = 50  # times the typical effects: some 5 SDs of the biomarker, and 5 in its log variance
_TOLERANCE = 1e-8  # of a feature's size: above the error of a numerical slope, far below any real variation

_ABSORBED = "is the same for every subject at each time, so the baseline hazard absorbs it"
_COLLINEAR = "is collinear, among those at risk, with the hazard's covariates and the association's earlier terms"


def identifiable(features: BoundFeatures, cohort: Cohort) -> tuple[str, ...]:
    """The names of the features whose coefficients can be estimated. Warns of each of the others."""
    if cohort.follow_up is None:
        return ()
    if features.random_effects or not features.names:
        return features.names
    features.check(cohort)
    for limit in _ROWS:
        faults = _faults(features, cohort, cohort.follow_up, limit, 1)
        if faults and features.tape is not None:  # a feature may bend only among subjects far from the typical ones
            with contextlib.suppress(ModelError):
                wide = _faults(features, cohort, cohort.follow_up, limit, _WIDE)
                faults = {name: fault for name, fault in faults.items() if name in wide}
        if not faults or len(cohort.follow_up.stop) <= limit:
            break
    for name, fault in faults.items():
        warn(
            f"The association's term {name!r} was dropped: it {fault}. "
            "It needs a random effect, or a covariate that is not in the hazard, to set subjects apart.",
            ModelWarning,
        )
    return tuple(name for name in features.names if name not in faults)


def _faults(features: BoundFeatures, cohort: Cohort, follow_up: FollowUp, limit: int, width: float) -> dict[str, str]:
    """Orthogonalise the covariates and then the features within risk sets, and see which features vanish."""
    row, time, risk_set = _risk_sets(follow_up, limit)
    subject = np.searchsorted(follow_up.offsets, row, side="right") - 1
    values = _typical_values(features, cohort, subject, time, width)
    basis: list[Floats] = []
    for column, per_subject in zip(follow_up.u.columns, follow_up.u.per_subject, strict=True):
        covariate = column[subject if per_subject else row]
        _extend(basis, _centred(covariate, risk_set), _noise(covariate))
    faults = {}
    for name, value in zip(features.names, values.T, strict=True):
        contrast = _centred(value, risk_set)
        if not _extend(basis, contrast, _noise(value)):
            faults[name] = _ABSORBED if _norm(contrast) <= _noise(value) else _COLLINEAR
    return faults


def _risk_sets(follow_up: FollowUp, limit: int) -> tuple[Ints, Floats, Ints]:
    """Up to `limit` rows of follow-up, once for each of a few event times at which they are at risk."""
    event_times = np.unique(follow_up.stop[follow_up.offsets[1:] - 1][follow_up.cause > 0])
    times = event_times[_spread(len(event_times), _TIMES)]
    rows = _spread(len(follow_up.stop), limit)
    which_row, which_time = np.nonzero((follow_up.start[rows, None] < times) & (times <= follow_up.stop[rows, None]))
    row = rows[which_row]
    return row, times[which_time], np.unique(follow_up.stratum[row] * _TIMES + which_time, return_inverse=True)[1]


def _typical_values(features: BoundFeatures, cohort: Cohort, subject: Ints, time: Floats, width: float) -> Floats:
    """The features at parameters of a plausible size, drawn at random so that nothing cancels by accident."""
    rng = np.random.default_rng(0)
    drawn = [_plausible(rng, own) for own in cohort.by_biomarker()]
    beta, tau, of_b, of_omega = map(np.concatenate, zip(*drawn, strict=True))
    sizes = np.concatenate([of_b, of_omega])
    present, position = np.unique(subject, return_inverse=True)
    theta = (rng.uniform(-width, width, (len(present), len(sizes))) * sizes)[position]
    with np.errstate(all="ignore"):
        values = feature_values(features.tape, features.channels(cohort, subject, time, time), beta, tau, theta)
    for name, value in zip(features.names, values.T, strict=True):
        if not np.isfinite(value).all():
            raise ModelError(
                f"The association's term {name!r} is not finite at time {time[~np.isfinite(value)][0]:g}. Look for a "
                "division by zero, an overflow, or a log, root or power of something that can be negative; a lag "
                "reaches before time zero."
            )
    return values


def _plausible(rng: np.random.Generator, cohort: Cohort) -> tuple[Floats, ...]:
    """beta, tau, and the sizes of b and of omega, for one biomarker."""
    sample = cohort.y[_spread(len(cohort.y), _ROWS[-1])]
    spread = float(sample.std()) or 1.0
    beta = _coefficients(rng, cohort.x, spread, float(sample.mean()))
    tau = _coefficients(rng, cohort.w, 1.0, 2 * np.log(spread))
    return beta, tau, _coefficients(rng, cohort.z, spread), _coefficients(rng, cohort.v, 1.0)


def _coefficients(rng: np.random.Generator, design: Design, spread: float, intercept: float = 0.0) -> Floats:
    """Coefficients by which each column adds about a tenth of `spread`, whatever its units."""
    sizes = np.array([np.abs(column).max() or 1.0 for column in design.columns])
    is_intercept = np.array([name.rpartition(".")[2] == "Intercept" for name in design.names])
    return rng.uniform(0.05, 0.15, len(sizes)) * spread / sizes + intercept * is_intercept


def _extend(basis: list[Floats], column: Floats, noise: float) -> bool:
    """Add to an orthonormal basis what is new in the column, unless that is mere noise."""
    for direction in basis * 2:  # a second sweep removes the rounding error of the first
        column = column - direction * (direction * column).sum()
    if _norm(column) <= noise:
        return False
    basis.append(column / _norm(column))
    return True


def _centred(column: Floats, group: Ints) -> Floats:
    return column - (np.bincount(group, column) / np.bincount(group))[group]


def _spread(count: int, limit: int) -> Ints:
    """Up to `limit` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(np.int64)


def _noise(column: Floats) -> float:
    return _TOLERANCE * _norm(column)


def _norm(column: Floats) -> float:
    return float(np.sqrt(np.square(column).sum()))
