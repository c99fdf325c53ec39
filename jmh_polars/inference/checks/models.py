"""The model that allows for each other explanation, derived from the user's. The checks and `sensitivity` share them.

Each function takes a model and the place of a biomarker. It raises a ModelError if the result is a refused pair.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from jmh_polars.arrays import Floats
from jmh_polars.association import Curved
from jmh_polars.derivation import derive
from jmh_polars.formula import Spec, editing
from jmh_polars.formula.syntax import Name, columns_of, is_call
from jmh_polars.formula.writing import write_call, write_name
from jmh_polars.inference.checks.finding import quoted
from jmh_polars.inference.fitted import Fitted

Model = Any  # a `JointModel`, which comes after this layer
_LEAST_OF_A_SITE = 10  # subjects, on average
_FEW_SITES, _MOST_LEVELS = 10, 40
_FAR_FROM_ZERO = 2.5  # SDs of the visits' times. Times spread evenly from zero have their mean at 1.7


def curved(model: Model, m: int, now: bool = False) -> Model:
    """With `now`, "latent" takes the place of "shared", so that the square is of the current level.

    An association that was given as text stays text, so that a study file or a command can say it.
    """
    given, count = model.association, len(model.spec.biomarkers)
    if not _is_text(given):
        return derive(model, association=Curved(given))
    if isinstance(given, Mapping):
        return derive(model, association={k: _curved(one, m, count, now) for k, one in given.items()})
    return derive(model, association=_curved(given, m, count, now))


def _curved(given: Any, m: int, count: int, now: bool) -> Any:
    each = list(given) if isinstance(given, list | tuple) else [given] * count
    if each[m] not in (None, "none") and not each[m].startswith("curved("):
        each[m] = f"curved({'latent' if now and each[m] == 'shared' else each[m]})"
    return each if count > 1 else each[0]


def for_bend(spec: Spec, m: int, times: Floats) -> Callable[[Model, int], Model]:
    """Beside a random slope, b[Intercept] is the level at time zero, which on the age scale is at birth."""
    return partial(curved, now=has_slope(spec, m) and abs(times.mean()) > _FAR_FROM_ZERO * times.std())


def _is_text(given: Any) -> bool:
    if isinstance(given, Mapping | list | tuple):
        return all(map(_is_text, given.values() if isinstance(given, Mapping) else given))
    return isinstance(given, str | None)


def _squared(fitted: Fitted, m: int) -> list[bool]:
    """By cause."""
    prefix, by_cause = fitted.encoding.spec.prefixes[m], fitted.features.by_cause if fitted.features else ()
    return [any(term.endswith("^2") and term.startswith(prefix) for term in terms) for terms in by_cause]


def is_curved(fitted: Fitted, m: int) -> bool:
    """In every hazard that has the level."""
    squared = _squared(fitted, m)
    return any(squared) and all(one or not has_level(fitted, m, k) for k, one in enumerate(squared))


def has_level(fitted: Fitted, m: int, cause: int) -> bool:
    """Whether that cause's hazard has a term that `Curved` would square."""
    terms = fitted.features.by_cause[cause] if fitted.features else ()
    return any(fitted.encoding.spec.prefixes[m] + term in terms for term in ("b[Intercept]", "mean", "latent_mean"))


def skewed(model: Model, m: int) -> Model:
    return derive(model, level="skewed")


def sloped(model: Model, m: int) -> Model:
    """A random slope has a mean of zero, so a mean without any term in time gets the fixed slope too."""
    spec = model.spec
    time, fixed = write_name(spec.time), spec.terms("x", m).variables
    terms = f"{time} + " * (spec.time not in columns_of(*fixed)) + f"({time} | {write_name(spec.id)})"
    return derive(model, editing.add(spec, "mean", terms, biomarker=m))


def with_trend(model: Model, m: int) -> Model:
    return derive(model, editing.add(model.spec, "mean", write_name(model.spec.time), biomarker=m))


def sloped_for_serial(model: Model, m: int) -> Model:
    return _correlated(sloped(model, m), _correlations(model) - {"serial"})


def has_slope(spec: Spec, m: int) -> bool:
    return spec.time in columns_of(*spec.terms("z", m).variables)


def logged(model: Model, m: int) -> Model:
    return derive(model, editing.with_response(model.spec, write_call("log", model.spec.outcomes[m], {}), m))


def can_be_logged(fitted: Fitted, m: int) -> bool:
    """Not if it is transformed already, or if the association bends it at values in its present units."""
    bent = fitted.features is not None and fitted.features.tape is not None and not any(_squared(fitted, m))
    return isinstance(fitted.encoding.spec.outcomes[m], Name) and not bent


def steady(model: Model, m: int) -> Model:
    """In which subjects do not differ in variability."""
    return derive(model, editing.without_random_effects(model.spec, "variance", biomarker=m))


def serial(model: Model, m: int) -> Model:
    return _correlated(model, {*_correlations(model), "serial"})


def same_time(model: Model, m: int) -> Model:
    return _correlated(model, {*_correlations(model), "same_time"})


def within_visit(model: Model, m: int) -> Model:
    """In place of correlation="same_time"."""
    formula = f"~ 1 + (1 | {write_name(model.spec.id)})"
    return _correlated(model, _correlations(model) - {"same_time"}, within_visit=_for_one(model, m, formula))


def within_visit_for_all(model: Model, m: int) -> Model:
    """With one variance within visits, in which subjects do not differ."""
    return _correlated(model, _correlations(model) - {"same_time"}, within_visit="~ 1")


def _for_one(model: Model, m: int, formula: str) -> Any:
    return [formula if j == m else "~ 1" for j in range(len(model.spec.biomarkers))]


def one_reading_a_visit(model: Model, m: int) -> Model:
    """For visits whose readings have been merged."""
    return _correlated(model, _correlations(model) - {"same_time"}, within_visit=None)


def _correlations(model: Model) -> set[str]:
    return {model.correlation} if isinstance(model.correlation, str) else set(model.correlation or ())


def _correlated(model: Model, parts: set[str], **arguments: Any) -> Model:
    return derive(model, correlation=sorted(parts) if len(parts) > 1 else next(iter(parts), None), **arguments)


def heavy_tailed(model: Model, m: int) -> Model:
    return derive(model, family="t")


def column_of_sites(fitted: Fitted) -> str | None:
    """The model's sites, or else the fit's clusters, or else its strata if they are those of one column."""
    spec = fitted.encoding.spec
    plain = len(spec.strata) == 1 and (isinstance(spec.strata[0], Name) or is_call(spec.strata[0], "factor"))
    return spec.site or fitted.cluster or (columns_of(*spec.strata)[0] if plain else None)


def can_be_sites(groups: int, subjects: int) -> bool:
    return groups > 1 and subjects >= _LEAST_OF_A_SITE * groups


def for_sites(fitted: Fitted, column: str, count: int) -> Callable[[Model, int], Model] | None:
    """Random effects or, for a few sites or beside weights, a factor. A hazard stratified by them needs neither."""
    fixed = not fitted.encoding.spec.site and (count < _FEW_SITES or fitted.weights is not None)
    if fixed and count > _MOST_LEVELS:
        return None
    term = f"factor({write_name(column)})" if fixed else f"(1 | {write_name(column)})"

    def change(model: Model, m: int) -> Model:
        spec = model.spec
        for part, letter in (("mean", "x"), ("variance", "w")):
            if not (fixed and column in columns_of(*spec.terms(letter, m).variables)):
                spec = editing.add(spec, part, term, biomarker=m)
        if spec.hazard and column not in (spec.hazard_columns if fixed else columns_of(*spec.strata)):
            spec = editing.add(spec, "hazard", term)
        return derive(model, spec)

    return change


def as_code(old: Model, new: Model) -> str:
    """The call that turns the one into the other, or "" if they are the same."""
    changed = [field.name for field in fields(new) if getattr(new, field.name) != getattr(old, field.name)]
    arguments = [f"{name}={_written(getattr(new, name))}" for name in changed]
    return f"jmh.JointModel(..., {', '.join(arguments)})" if arguments else ""


def _written(value: Any) -> str:
    if not _is_text(value):
        return "jmh.Curved(fit.model.association)"
    return "None" if value is None else quoted(value).replace(": null", ': "none"')
