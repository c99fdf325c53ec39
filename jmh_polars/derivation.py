"""The one way to make a model from another: change its structure, and let every other argument come along.

    spec = editing.add(model.spec, "variance", write_name("treated"))     # `formula.editing` has the operations
    other = derive(model, spec, association="value", family="t")         # any argument, with or without a new spec
    fit = refit(fitted, other, visits, subjects)                         # `inference.refit`, with the fit's arguments

Never build or cut a formula's text, and never call `JointModel(...)` with another model's arguments. A new argument of
the model needs nothing here, unless it has an entry for each biomarker: `one_biomarker` must then choose among them.
"""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

from jmh_polars.association.structure import Association, ByBiomarker, ByCause, Given, resolve
from jmh_polars.errors import ModelError
from jmh_polars.formula import Spec, editing


class Derivable(Protocol):
    """A `JointModel`, which comes after the layers that derive models."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def spec(self) -> Spec: ...

    @property
    def association(self) -> Any: ...


Model = TypeVar("Model", bound=Derivable)


def derive(model: Model, spec: Spec | None = None, **arguments: Any) -> Model:
    """The model with the formulas of `spec`, and with these of its other arguments changed."""
    formulas = {} if spec is None else editing.changed_arguments(model.spec, spec)
    return replace(model, **formulas | arguments)


def one_biomarker(model: Model, biomarker: int, **arguments: Any) -> Model:
    """The model of one of its biomarkers alone, with that one's association."""
    own = rewrite_association(
        model.association, lambda one: one.associations[biomarker] if isinstance(one, ByBiomarker) else one
    )
    spec = editing.of_biomarker(model.spec, biomarker)
    return derive(model, spec, **{"association": own} | arguments)


def add_terms(
    model: Model, *, mean: str | None = None, variance: str | None = None, hazard: str | None = None
) -> Model:
    """The model with more terms in the formulas of every biomarker or cause, and with all its other arguments.

    Each takes what may follow a tilde, such as "age:sex + strata(site)" or "(years | id)". Terms that a formula has
    already are not repeated.
    """
    if not isinstance(spec := getattr(model, "spec", None), Spec):
        raise ModelError(f"add_terms() takes a JointModel, not {type(model).__name__}. A fit has one as fit.model.")
    for part, terms in {"mean": mean, "variance": variance, "hazard": hazard}.items():
        if terms is not None:
            spec = editing.add(spec, part, terms)
    return derive(model, spec)


def rewrite_association(given: Given, change: Callable[[Association], Given]) -> Any:
    """Apply `change` to an association and to each one inside it, the innermost first.

    A wrapper such as `Frozen` keeps what it wraps in a field named `association`. What does not change stays as given.
    """
    old = new = resolve(given)
    if isinstance(old, ByBiomarker):
        new = ByBiomarker(tuple(rewrite_association(one, change) for one in old.associations))
    elif isinstance(old, ByCause):
        new = ByCause(tuple((cause, rewrite_association(one, change)) for cause, one in old.associations))
    elif is_dataclass(old) and (inner := getattr(old, "association", None)) is not None:
        new = replace(old, association=rewrite_association(inner, change))
    changed = change(new)
    return given if changed == old else changed
