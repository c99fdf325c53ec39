"""Association structures: the base class, their registry, and how one is written into a saved fit."""

import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from jmh_polars.association.language import Feature, Process, walk
from jmh_polars.cohort import Encoding
from jmh_polars.errors import JMHError, ModelError, PluginError
from jmh_polars.formula.hazards import cause_keys, check_causes
from jmh_polars.registry import Registry

# The columns that an association reads must be known before the data are, and so before the random effects' names.
_TYPICAL = Process(("b[Intercept]", "omega[Intercept]"))


class Association(ABC):
    """How the biomarker enters the hazards. Subclass it as a frozen dataclass whose fields are its options."""

    @abstractmethod
    def features(self, process: Process) -> Mapping[str, Feature]:
        """The features by term name. Each gets one coefficient in each cause's hazard."""


ASSOCIATIONS: Registry[Association] = Registry("association", "jmh_polars.associations", Association)
register_association = ASSOCIATIONS.register


@register_association("by_biomarker")
@dataclasses.dataclass(frozen=True)
class ByBiomarker(Association):
    """An association for each biomarker, in the order of their formulas. A list as `association=` means this."""

    associations: tuple[str | Association, ...] = ("shared",)

    def features(self, process: Process) -> Mapping[str, Feature]:
        if not process.biomarkers:  # only the columns that they read are asked for
            each = (resolve(one).features(process) for one in self.associations)
            return {f"{m} {term}": feature for m, features in enumerate(each) for term, feature in features.items()}
        if len(self.associations) != len(process.biomarkers):
            raise ModelError(
                f"association= lists {len(self.associations)}, but mean= has {len(process.biomarkers)} biomarkers. "
                "Give one association for all, or one for each in the same order."
            )
        return resolve(self.associations[process._place]).features(process)


@register_association("by_cause")
@dataclasses.dataclass(frozen=True)
class ByCause(Association):
    """An association for each cause, as (label, association) pairs. A dict as `association=` means this."""

    associations: tuple[tuple[str, "Given"], ...] = (("1", "shared"),)

    def features(self, process: Process) -> Mapping[str, Feature]:
        own = dict(self.associations)
        if process._cause is None:  # only the columns that they read are asked for
            return {f"{k} {term}": f for k, one in own.items() for term, f in resolve(one).features(process).items()}
        if process._cause not in own:
            raise ModelError(
                f"association= has entries for {', '.join(map(repr, own))}, but none for the cause "
                f"{process._cause!r}. Give one for each cause; 'none' leaves it unlinked."
            )
        return resolve(own[process._cause]).features(process)


Given = str | Association | Sequence[str | Association] | Mapping[Any, Any]


def resolve(association: Given) -> Association:
    if isinstance(association, str) and (inner := _inside("curved", association)) is not None:
        return ASSOCIATIONS.create("curved", {"association": inner})
    if isinstance(association, str) and ":" in association and association not in ASSOCIATIONS.names():
        name, _, by = association.partition(":")  # as in "shared:I(years > 5)"
        return ASSOCIATIONS.create("over_time", {"association": name.strip(), "by": by.strip()})
    if isinstance(association, Mapping):
        pairs = cause_keys(association, "association").items()
        return ByCause(tuple((cause, resolve("none" if one is None else one)) for cause, one in pairs))
    if not isinstance(association, list | tuple):
        return ASSOCIATIONS.resolve(association)  # type: ignore[arg-type]
    if not association:
        raise ModelError("association= is an empty list. Give one for each biomarker; 'none' leaves it unlinked.")
    each = [resolve(one) for one in association]
    return each[0] if len(each) == 1 else ByBiomarker(tuple(association))


def _inside(wrapper: str, text: str) -> str | None:
    """The x of "wrapper(x)", unless that bracket closes before the end, as in "curved(shared):I(years > 5)"."""
    if not (found := re.fullmatch(rf"\s*{wrapper}\s*\((.*)\)\s*", text, re.DOTALL)):
        return None
    depths = accumulate((letter == "(") - (letter == ")") for letter in found[1])
    return found[1].strip() if min(depths, default=0) >= 0 else None


def processes(encoding: Encoding, cause: str | None = None) -> list[Process]:
    """One for each biomarker."""
    each = tuple((response, encoding.effects_of(m)) for m, response in enumerate(encoding.spec.responses))
    curves = tuple((text, tuple(column.name for column in own)) for text, own in encoding.curves.items())
    centres = tuple(dict(encoding.centres).get(response, 0.0) for response in encoding.spec.responses)
    known = each, cause, curves, centres, encoding.spec.within_visit
    return [Process(effects, m, *known) for m, (_, effects) in enumerate(each)]


def features_by_cause(association: Association, encoding: Encoding) -> list[dict[str, Feature]]:
    """Each cause's covariate terms that change in time, and then its association's."""
    if isinstance(association, ByCause):
        check_causes(tuple(cause for cause, _ in association.associations), encoding.causes, "association")
    return [
        {name: Feature("term", value=name) for name in encoding.of_cause(cause).t_names}
        | all_features(association, encoding, cause)
        for cause in encoding.causes or [""]
    ]


def all_features(association: Association, encoding: Encoding, cause: str) -> dict[str, Feature]:
    """Each biomarker's, under its prefix. One that is the same for all, as their difference is, comes once."""
    each = [features_of(association, process) for process in processes(encoding, cause)]
    common = {term: feature for term, feature in each[0].items() if all(one.get(term) == feature for one in each)}
    pairs = zip(encoding.spec.prefixes, each, strict=True)
    own = {prefix + term: feature for prefix, one in pairs for term, feature in one.items() if term not in common}
    effects = [Feature("effect", value=name) for name in encoding.effect_names]
    if own and all(feature in effects for feature in own.values()):  # shared effects come in the order of theta
        own = dict(sorted(own.items(), key=lambda pair: effects.index(pair[1])))
    return own | common


def name_of(association: Association) -> str:
    """The registered name, or failing that the class's."""
    name = ASSOCIATIONS.name_of(association) or type(association).__name__
    return f"curved({name_of(resolve(vars(association)['association']))})" if name == "curved" else name


def features_of(association: Association, process: Process = _TYPICAL) -> dict[str, Feature]:
    """Run the author's code, and check what it returns."""
    try:
        features = association.features(process)
    except JMHError:
        raise
    except Exception as error:
        raise _broken(association, f"features() raised {type(error).__name__}: {error}") from error
    if not isinstance(features, Mapping):
        raise _broken(association, f"features() must return a dict of term names to features, not {features!r}")
    for term, feature in features.items():
        if not isinstance(term, str) or not term:
            raise _broken(association, f"the term name {term!r} must be text that is not empty")
        if not isinstance(feature, Feature):
            raise _broken(association, f"the term {term!r} must be made from `process`, but is {feature!r}")
    return dict(features)


def covariates_of(association: Association) -> tuple[str, ...]:
    """The columns that the association reads beyond those in the formulas."""
    return _values_of("covariate", association)


def curves_of(association: Association) -> tuple[str, ...]:
    """The terms in time along which it changes, as they were written."""
    return _values_of("curve", association)


def _values_of(kind: str, association: Association) -> tuple[str, ...]:
    parts = (part for feature in features_of(association).values() for part in walk(feature))
    return tuple(dict.fromkeys(part.value for part in parts if part.kind == kind))


def describe(association: Association) -> dict[str, Any]:
    """The association as JSON data: its registered name and its options."""
    name = ASSOCIATIONS.name_of(association)
    if name is None:
        raise PluginError(
            f"The association {name_of(association)} cannot be saved, because a file holds its name and never its "
            'code. Decorate the class with @jmh.register_association("my_name").'
        )
    options: dict[str, object] = {}
    if dataclasses.is_dataclass(association):
        options = {
            field.name: getattr(association, field.name) for field in dataclasses.fields(association) if field.init
        }
    elif vars(association):
        raise PluginError(
            f"The association {name!r} cannot be saved: make it a dataclass whose fields are its options."
        )
    return {"name": name, "options": {key: _to_json(value, f"{key} of {name!r}") for key, value in options.items()}}


def restore(data: Any) -> Association:
    """The association that `describe` wrote. Only a plugin already registered or installed can answer."""
    match data:
        case {"name": str(name), "options": dict(options)}:
            return ASSOCIATIONS.create(name, {key: _from_json(value) for key, value in options.items()})
    raise PluginError(f"A saved association holds a name and options, but this one is {data!r}.")


def _to_json(value: object, option: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Association):
        return describe(value)
    if isinstance(value, tuple | list):
        return [_to_json(item, option) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise PluginError(
        f"The option {option} cannot be saved: it is {value!r}, and options must be finite numbers, text, Booleans, "
        "None, associations, or tuples of these."
    )


def _from_json(value: object) -> Any:
    if isinstance(value, list):
        return tuple(_from_json(item) for item in value)
    return restore(value) if isinstance(value, dict) else value


def _broken(association: Association, fault: str) -> PluginError:
    return PluginError(f"The association {name_of(association)!r} is broken: {fault}.")
