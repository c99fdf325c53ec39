"""Why a fit has no ordinary maximum, in the user's own names."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.association.channels import Features
from jmh_polars.cohort.design.encoding import Encoding
from jmh_polars.cohort.notes import counted
from jmh_polars.estimation.metric import Breslow, Metric
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.questions.risk_sets import numbers_at_risk
from jmh_polars.likelihood.questions.survey import count_fitted_exactly, count_unvarying, log_variance_ranges
from jmh_polars.likelihood.questions.value import mean_reach

_AT_ZERO = 0.05  # an entry of F's diagonal this many standard errors from zero is on the boundary
_FAINT = 3.0  # a variance of omega within this many standard errors of zero is not established
_WILDEST = 5.0  # an SD of the log variance; two subjects' SDs would then commonly differ a thousandfold
_STEEPEST = 6.0  # an SD of the log hazard through the association: a hazard ratio of 400 for each SD
_SAME_VALUE = 0.05  # of the log likelihood
_FURTHER = 4.0  # a fall of some visits' log variance, which must cost likelihood if the fit is at a maximum
_WIDEST = 10.0  # a range of the fixed part of the log variance: one visit's SD would be 150 times another's


@dataclass(frozen=True)
class Names:
    effects: tuple[str, ...]
    variance: tuple[str, ...]
    hazard: tuple[str, ...]  # covariates, then features
    causes: tuple[str, ...]
    biomarkers: tuple[str, ...] = ()

    @classmethod
    def of(cls, encoding: Encoding, features: Features | None) -> "Names":
        hazard = (*encoding.u_names, *(features.names if features else ()))
        return cls(encoding.effect_names, encoding.w_names, hazard, encoding.causes, tuple(encoding.spec.responses))


def runaway(likelihood: Likelihood, point: Point, first: Point, names: Names) -> str | None:
    """Why the climb should stop at once: it is heading for infinity, and each pass would need more nodes."""
    layout = likelihood.layout
    omega = likelihood.coordinates.factor(likelihood.natural(point.position))[layout.n_b :]
    moved = likelihood.natural(point.predictors.vector - first.predictors.vector)[layout.tau]
    if np.linalg.norm(omega) > _WILDEST or np.linalg.norm(moved) > 25:
        return unbounded(likelihood, point) or _growing_variance(likelihood, omega, moved, names)
    for cause, block in enumerate(layout.hazard):  # the units date from the start, so the posteriors must confirm it
        to_natural, whole = likelihood.tuning.to_natural[block][:, block], point.position[block]
        alpha = np.where(np.arange(len(block)) < layout.n_gamma, 0, whole)
        steep = min(np.linalg.norm(to_natural @ part) for part in (whole, alpha)) > _STEEPEST
        if steep and np.mean(likelihood.backend.run(mean_reach, point.request)) > _STEEPEST / 2:
            term = names.hazard[np.argmax(np.abs(alpha) * np.linalg.norm(to_natural, axis=0))]
            return (
                f"For {_cause(likelihood, names, cause)}, the association of {term} kept growing, past a hazard ratio "
                f"of {np.exp(_STEEPEST):.0f} for each SD, and the likelihood was still rising. There may be too few "
                "events for so many associations: merge causes, or use fewer random effects or terms."
            )
    return None


def unbounded(likelihood: Likelihood, point: Point) -> str | None:
    remedy = "so the likelihood is unbounded as their variance goes to zero. Leave them out, or use variance='~ 1'."
    if count := sum(likelihood.backend.run(count_unvarying)):
        return (
            f"The values of {counted(count, 'subject')} never change over three or more visits, as a dose's, {remedy}"
        )
    if count := sum(likelihood.backend.run(count_fitted_exactly, point.position[likelihood.layout.beta])):
        return (
            f"The mean fits the values of {counted(count, 'subject')} exactly, as if they were interpolated, {remedy}"
        )
    return None


def _growing_variance(likelihood: Likelihood, omega: Floats, moved: Floats, names: Names) -> str:
    if np.linalg.norm(omega) <= _WILDEST:
        return _extreme(names.variance[np.argmax(np.abs(moved))])
    effect = names.effects[likelihood.layout.n_b + int(np.argmax(np.linalg.norm(omega, axis=1)))]
    return (
        f"The variance of {effect} kept growing, until subjects' SDs commonly differed a thousandfold. Look for "
        "readings in other units or copied forward. If there are none, give a simpler model's fit as start=."
    )


def vanishing_variance(likelihood: Likelihood, point: Point, names: Names) -> str | None:
    """A term of the log variance runs to infinity if it picks out a few visits that the mean can fit exactly."""
    wholes, widths = (np.ptp(part, axis=1) for part in _ranges(likelihood, point.position[likelihood.layout.tau]))
    return _extreme(names.variance[np.argmax(widths)]) if wholes.max() > _WIDEST else None


def flat_variance(metric: Metric, names: Names) -> str | None:
    """The same where a random effect takes up those visits. The likelihood then levels off, as if at a maximum.

    A level with one subject has no empirical information either, so the likelihood is tried further out.
    """
    likelihood, block = metric.likelihood, metric.likelihood.layout.tau
    own, units = metric.information()[np.ix_(block, block)], likelihood.tuning.units[:, block]
    if not np.isfinite(own).all():
        return None
    values, vectors = np.linalg.eigh(own)
    for change in (units @ vectors[:, values < 1e-3 * likelihood.counts.subjects]).T:
        wholes, terms = _ranges(likelihood, change[block])
        if _gain(metric, -_FURTHER / wholes.flat[np.argmax(np.abs(wholes))] * change) > -_SAME_VALUE:
            return _extreme(names.variance[np.argmax(np.ptp(terms, axis=1))])
    return None


def _ranges(likelihood: Likelihood, tau: Floats) -> list[Floats]:
    """The least and the greatest over all readings, of each biomarker's w'tau and of each term."""
    parts = np.array(likelihood.backend.run(log_variance_ranges, tau))
    ends = np.column_stack([parts[:, :, 0].min(axis=0), parts[:, :, 1].max(axis=0)])
    return np.split(ends, [likelihood.layout.n_variances])


def _extreme(term: str) -> str:
    return (
        f"The coefficient of {term} in the variance is extreme. If it picks out so few visits that the mean fits them "
        "exactly, it has no limit: merge rare levels, or remove the term."
    )


def small_risk_sets(likelihood: Likelihood) -> str | None:
    """A baseline's jump is fitted to its risk set alone, so a small one absorbs some of the random effects' part.

    The bias, in standard errors, grows as the sum over events of 1 / (number at risk), over the root of their number.
    It was a fifth to a half of that figure in simulations with strata of 2 to 30 subjects.
    """
    layout, grid, events = likelihood.layout, likelihood.tuning.grid, likelihood.events
    if not (layout.n_alpha and layout.n_effects and likelihood.jumps.stratum.any()):
        return None
    at_risk = np.maximum(grid.risk_sums(likelihood.ask(numbers_at_risk, grid))[0], events)
    if np.sum(events / at_risk) <= np.sqrt(events.sum()):
        return None
    return (
        "Many events come in small risk sets, which biases the associations towards zero: unlike Cox's model, a joint "
        "model needs large strata. Merge strata, or adjust for them with covariates and cluster=."
    )


def flat_hazard(metric: Metric, names: Names, covariates_only: bool) -> str | None:
    """A cause's coefficients without information. It is separation if the likelihood rose along them."""
    likelihood, information = metric.likelihood, metric.information()
    if not np.isfinite(information).all():
        return None
    blocks = likelihood.layout.gamma if covariates_only else likelihood.layout.hazard
    for cause, whole in enumerate(blocks):
        columns = np.flatnonzero(likelihood.layout.estimated[whole])
        block = whole[columns]
        units, own = likelihood.tuning.units[np.ix_(block, block)], information[np.ix_(block, block)]
        values, vectors = np.linalg.eigh(own)
        sizes = likelihood.natural(metric.point.position)[block] @ vectors
        if not (len(block) and values[0] < 1e-3 and (values[0] < 1e-6 or abs(sizes[0]) > 0.1)):
            continue
        flat = values < 1e-3
        change = likelihood.tuning.units[:, block] @ vectors[:, flat] @ sizes[flat]
        shares = np.abs(units @ vectors[:, 0]) * np.linalg.norm(np.linalg.inv(units), axis=0)
        term, which = names.hazard[columns[np.argmax(shares)]], _cause(likelihood, names, cause)
        if _gain(metric, 0.5 * change) < -_SAME_VALUE:
            continue  # few subjects speak to it, but it has a maximum
        if _gain(metric, -change) < -_SAME_VALUE:
            return (
                f"{which[0].upper()}{which[1:]} shows separation in {term}: the data set no limit to that "
                "coefficient, as when a group has no events or there are few events. Merge rare levels or causes, or "
                "remove the term, which a dict as hazard= can do for one cause."
            )
        return (
            f"For {which}, the data say nothing of the coefficient of {term}: it hardly differs between subjects at "
            "risk together, or it repeats other terms. Remove the term."
        )
    return None


def _gain(metric: Metric, change: Floats) -> float:
    """In the log likelihood, once the baselines have followed a change of the parameters."""
    likelihood, none = metric.likelihood, metric.likelihood.layout.hazard[:, :0]
    point = likelihood.evaluate(metric.point.position + np.append(change, metric.breslow.follow(change)))
    for _ in range(3):
        update = Breslow(likelihood, point, none).update(point)
        point = likelihood.evaluate(point.position + np.append(np.zeros(likelihood.size), update), point)
    return point.value - metric.point.value


def _cause(likelihood: Likelihood, names: Names, cause: int) -> str:
    count = likelihood.tuning.grid.jumps.events[likelihood.by_cause[cause]].sum()
    return f"cause {names.causes[cause]} ({counted(round(count), 'event')})"


def singular(metric: Metric, names: Names, within: float = _AT_ZERO) -> str | None:
    """An effect is said to have no variance only if its own is within three standard errors of zero."""
    likelihood, vector, root = metric.likelihood, metric.point.predictors.vector, metric.root(metric.point)
    coordinates, n_b = likelihood.coordinates, likelihood.layout.n_b
    factor, errors = coordinates.factor(vector), coordinates.factor(np.linalg.norm(root, axis=1))
    if not np.isfinite(factor).all() or not (np.abs(np.diag(factor)) < within * np.diag(errors)).any():
        return faint_frailty(likelihood, vector, root, names, within)
    variances, errors = _centred_variances(likelihood, vector, root)
    faint, first_column = variances < _FAINT * errors, likelihood.layout.sigma[likelihood.layout.triangle[1] == 0]
    usual = np.linalg.norm(coordinates.centring @ likelihood.tuning.units[np.ix_(first_column, first_column)], axis=1)
    j = int(np.argmax(np.abs(np.linalg.svd(coordinates.centring @ factor / usual[:, None])[0][:, -1])))
    effect, remedy = _effect(likelihood, names, j), "remove that random effect"
    if faint[j]:
        cause = f"The variance of {effect} is at zero, or so near it that Sigma is singular"
        remedy += ", as variability does not detectably differ between subjects" * bool(j >= n_b and faint[n_b:].all())
    else:
        cause = f"Sigma is singular: {effect} has zero variance beyond what the other random effects explain"
        remedy += ", or one that it follows"
    return f"{cause}. Its associations and errors mean little; {remedy}."


def faint_variance(likelihood: Likelihood, vector: Floats, root: Floats, names: Names) -> str | None:
    """Half of all samples put a variance that is truly zero a little above zero. That deserves the same caution."""
    variances, errors = _centred_variances(likelihood, vector, root)
    for j in range(likelihood.layout.n_b, likelihood.layout.n_effects):
        if variances[j] < _FAINT * errors[j] < np.inf:
            return (
                f"The variance of {_effect(likelihood, names, j)} is near zero: {variances[j]:.2g}, with a "
                f"standard error of {errors[j]:.2g}. Its associations are poorly determined. Use compare() against the "
                "model without that random effect."
            )
    return faint_frailty(likelihood, vector, root, names, _FAINT)


def faint_frailty(likelihood: Likelihood, vector: Floats, root: Floats, names: Names, within: float) -> str | None:
    """Whose SD is within so many standard errors of zero."""
    frailties = likelihood.layout.frailties
    for cause, j in zip(frailties.causes, likelihood.layout.frailty[frailties.is_variance], strict=True):
        if abs(vector[j]) < within * np.linalg.norm(root[j]):
            return (
                f"The variance of frailty[{names.causes[cause]}] is at or near zero ({vector[j] ** 2:.2g}), so its "
                "coefficients in the other causes mean little. Give frailty=False."
            )
    return None


def _centred_variances(likelihood: Likelihood, vector: Floats, root: Floats) -> tuple[Floats, Floats]:
    """The effects' variances and their errors, with intercepts taken amid the visits so that no origin matters."""
    coordinates = likelihood.coordinates
    factor = coordinates.centring @ coordinates.factor(vector)
    slopes = 2 * np.einsum("ea,pea->ep", factor, coordinates.centring @ coordinates.factor_moves)
    return np.sum(factor**2, axis=1), np.linalg.norm(slopes @ root[likelihood.layout.sigma], axis=1)


def _effect(likelihood: Likelihood, names: Names, j: int) -> str:
    return names.effects[j] + " (at the average visit)" * bool(np.count_nonzero(likelihood.coordinates.centring[j]) > 1)
