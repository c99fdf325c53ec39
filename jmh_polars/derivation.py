"""The one way to make a model from another: change its structure, and let every other argument come along.

    spec = editing.add(model.spec, "variance", write_name("treated"))     # `formula.editing` has the operations
    other = derive(model, spec, association="value", family="t")         # any argument, with or without a new spec
    fit = refit(fitted, other, visits, subjects)                         # `inference.refit`, with the fit's arguments

Never build or cut a formula's text, and never call `JointModel(...)` with another model's arguments. A new argument of
the model needs nothing here, unless it has an entry for each biomarker: `one_biomarker` must then choose among them.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

from jmh_polars.association.structure import Association, ByBiomarker, resolve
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
    whole = resolve(model.association)
    own = _association_of(whole, biomarker)
    chosen = {} if own == whole else {"association": own}
    return derive(model, editing.of_biomarker(model.spec, biomarker), **chosen | arguments)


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


def _association_of(given: Any, biomarker: int) -> Any:
    """With each list by biomarker replaced by this one's entry, however deep in wrappers such as `Frozen` it lies."""
    if isinstance(given, ByBiomarker):
        return resolve(given.associations[biomarker])
    if isinstance(given, tuple):  # such as the pairs of `ByCause`
        return tuple(_association_of(item, biomarker) for item in given)
    if not (isinstance(given, Association) and is_dataclass(given)):
        return given
    options = {field.name: getattr(given, field.name) for field in fields(given) if field.init}
    if isinstance(options.get("association"), list | tuple):
        options["association"] = resolve(options["association"])
    chosen = {name: _association_of(value, biomarker) for name, value in options.items()}
    return given if chosen == options else replace(given, **chosen)
