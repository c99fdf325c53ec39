"""Finding the features that the data cannot tell from the baseline hazard or from the hazard's other terms."""

import contextlib

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.binding import BoundFeatures
from jmh_polars.association.language import walk
from jmh_polars.association.tape import feature_values
from jmh_polars.cohort.cohort import Cohort, Design, FollowUp
from jmh_polars.errors import DataError, ModelError, ModelWarning, warn

_TIMES = 12  # event times whose risk sets are looked at
_ROWS = (2_000, 50_000)  # a small sample clears most models; a feature is dropped only on the evidence of a large one
_WIDE = 50  # times the typical effects: some 5 SDs of the biomarker, and 5 in its log variance
_TYPICAL, _UNCENTRED = 15, 2.0  # the effects' width that gives about the biomarker's SD; a ratio of SDs
_TOLERANCE = 1e-8  # of a feature's size: above the error of a numerical slope, far below any real variation

_ABSORBED = "is the same for every subject at each time, so the baseline hazard absorbs it"
_COLLINEAR = "is collinear, among those at risk, with the hazard's covariates and the association's earlier terms"

_Faults = dict[str, dict[str, str]]  # by cause, or for the first alone if all are alike; then by term


def identifiable(features: BoundFeatures, cohort: Cohort) -> tuple[str, ...]:
    """The names of the features whose coefficients can be estimated. Warns of each of the others."""
    if cohort.follow_up is None:
        return ()
    if features.random_effects or not features.names:
        return features.names
    features.check(cohort)
    if features.encoding.spec.smooth:
        _warn_of_uncentred(features, cohort, cohort.follow_up)
    for limit in _ROWS:
        found = _faults(features, cohort, cohort.follow_up, limit, 1)
        if any(found.values()) and features.tape is not None:  # a feature may bend only far from the typical subjects
            with contextlib.suppress(ModelError):
                wide = _faults(features, cohort, cohort.follow_up, limit, _WIDE)
                found = {k: {name: fault for name, fault in own.items() if name in wide[k]} for k, own in found.items()}
        if not any(found.values()) or len(cohort.follow_up.stop) <= limit:
            break
    faults = _to_drop(features, found)
    for name, fault in faults.items():
        warn(
            f"The association's term {name!r} was dropped: it {fault}. "
            "It needs a random effect, or a covariate that is not in the hazard, to set subjects apart.",
            ModelWarning,
        )
    return tuple(name for name in features.names if name not in faults)


def _warn_of_uncentred(features: BoundFeatures, cohort: Cohort, follow_up: FollowUp) -> None:
    """x g(t) is (x - mean) g(t) plus a function of time alone, which only the unspecified baseline absorbs."""
    row, time, which_time = _risk_sets(follow_up, _ROWS[0], features.encoding.hazard_knots)
    values = _typical_values(
        features, cohort, np.searchsorted(follow_up.offsets, row, side="right") - 1, time, _TYPICAL
    )
    for name, value in zip(features.names, values.T, strict=True):
        within = _centred(value, np.unique(which_time, return_inverse=True)[1])
        is_product = any(part.kind == "term" for part in walk(features.written[name]))
        if is_product and (value - within).std() > _UNCENTRED * within.std() > 0:
            warn(
                f"The term {name!r} changes far more with time than between subjects. Under a smooth baseline its "
                "coefficient then tells mostly of that baseline's shape. Centre the covariate, use the association "
                "'latent' in place of 'value', or leave out baseline=.",
                ModelWarning,
            )


def _to_drop(features: BoundFeatures, found: _Faults) -> dict[str, str]:
    """An association's term that no cause can estimate is dropped. Any other fault is the user's to mend."""
    has = dict(zip(found, features.by_cause, strict=False))
    for cause, faults in found.items():
        for name, fault in faults.items():
            if name in features.encoding.t_names or any(name in has[k] and name not in found[k] for k in found):
                whose = f" of the cause {cause!r}" * (len(found) > 1)
                raise DataError(f"The term {name!r} in the hazard{whose} {fault}. Remove it there.")
    return {name: fault for faults in found.values() for name, fault in faults.items()}


def _faults(features: BoundFeatures, cohort: Cohort, follow_up: FollowUp, limit: int, width: float) -> _Faults:
    """Orthogonalise the covariates and then the features within risk sets, and see which features vanish."""
    encoding = features.encoding
    row, time, which_time = _risk_sets(follow_up, limit, encoding.hazard_knots)
    subject = np.searchsorted(follow_up.offsets, row, side="right") - 1
    values = _typical_values(features, cohort, subject, time, width)
    pairs = zip(follow_up.u.names, follow_up.u.columns, follow_up.u.per_subject, strict=True)
    covariates = {name: column[subject if per_subject else row] for name, column, per_subject in pairs}
    columns, found = dict(zip(features.names, values.T, strict=True)), {}
    alike = not encoding.spec.by_cause and len(set(features.by_cause)) == 1
    for k, cause in enumerate(encoding.causes[: 1 if alike else None]):
        stratum = encoding.shared_strata[k][follow_up.stratum[row]]
        risk_set = np.unique(stratum * (which_time.max(initial=0) + 1) + which_time, return_inverse=True)[1]
        own = [covariates[name] for name in encoding.of_cause(cause).u_names]
        found[cause] = _vanishing(own, {name: columns[name] for name in features.by_cause[k]}, risk_set)
    return found


def _vanishing(covariates: list[Floats], features: dict[str, Floats], risk_set: Ints) -> dict[str, str]:
    basis: list[Floats] = []
    for covariate in covariates:
        _extend(basis, _centred(covariate, risk_set), _noise(covariate))
    faults = {}
    for name, value in features.items():
        contrast = _centred(value, risk_set)
        if not _extend(basis, contrast, _noise(value)):
            faults[name] = _ABSORBED if _norm(contrast) <= _noise(value) else _COLLINEAR
    return faults


def _risk_sets(follow_up: FollowUp, limit: int, knots: tuple[float, ...]) -> tuple[Ints, Floats, Ints]:
    """Up to `limit` rows of follow-up, once for each of a few event times at which they are at risk.

    Those times include the first after each knot.
    """
    event_times = np.unique(follow_up.stop[follow_up.event > 0])
    after = np.searchsorted(event_times, knots, side="right")
    times = event_times[np.union1d(_spread(len(event_times), _TIMES), after[after < len(event_times)])]
    rows = _spread(len(follow_up.stop), limit)
    which_row, which_time = np.nonzero((follow_up.start[rows, None] < times) & (times <= follow_up.stop[rows, None]))
    return rows[which_row], times[which_time], which_time


def _typical_values(features: BoundFeatures, cohort: Cohort, subject: Ints, time: Floats, width: float) -> Floats:
    """The features at parameters of a plausible size, drawn at random so that nothing cancels by accident."""
    rng = np.random.default_rng(0)
    drawn = [_plausible(rng, own) for own in cohort.by_biomarker()]
    beta, tau, of_b, of_omega = map(np.concatenate, zip(*drawn, strict=True))
    for owner in range(len(drawn), max(cohort.w.biomarker, default=0) + 1):  # those of within_visit=
        _, more, _, of_kappa = _plausible(rng, cohort.of_biomarker(owner))
        tau, of_omega = np.append(tau, more), np.append(of_omega, of_kappa)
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
    sample = cohort.y[_spread(len(cohort.time), _ROWS[-1])]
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
