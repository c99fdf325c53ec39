"""Landmark fits as one file: the model, the variant, and each distinct fit as `Fit.save` would write it."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from jmh_polars.association.structure import _from_json, _to_json
from jmh_polars.errors import PluginError
from jmh_polars.files.archive import FilePath, Kind, write_archive
from jmh_polars.fit import Fit
from jmh_polars.landmarking.variants import VARIANTS, LandmarkVariant
from jmh_polars.model import JointModel
from jmh_polars.output.saved import SAVED_FIT, Arrays, packed

# Its version is that of the fits in it, so a change of either format raises both.
SAVED_LANDMARKS = Kind(b"\x89JMHLMK\n", SAVED_FIT.version, "saved set of landmark fits")


def save(
    path: FilePath, model: JointModel, variant: LandmarkVariant, at_risk: Mapping[float, int], fits: Mapping[float, Fit]
) -> None:
    """A landmark that has no fit is known by that alone, since the reason may name subjects."""
    distinct = list({id(fit): fit for fit in fits.values()}.values())
    contents: list[dict[str, Any]] = []
    arrays: Arrays = {}
    for number, fit in enumerate(distinct):
        content, own = packed(fit.fitted, fit.model)
        contents.append(content)
        arrays |= {f"{number}/{name}": array for name, array in own.items()}
    if (name := VARIANTS.name_of(variant)) is None:
        raise PluginError(
            f"The variant {type(variant).__name__} cannot be saved, because a file holds its name and never its code. "
            'Decorate the class with @jmh.register_landmarking("my_name").'
        )
    if not is_dataclass(variant) and vars(variant):
        raise PluginError(f"The variant {name!r} cannot be saved: make it a dataclass whose fields are its options.")
    landmarks = [[time, count, distinct.index(fits[time]) if time in fits else None] for time, count in at_risk.items()]
    content = {
        "model": _options(model, "the model"),
        "variant": {"name": name, "options": _options(variant, repr(name))},
    }
    write_archive(path, SAVED_LANDMARKS, content | {"landmarks": landmarks, "fits": contents}, arrays)


def _options(owner: Any, title: str) -> dict[str, Any]:
    names = [field.name for field in fields(owner) if field.init] if is_dataclass(owner) else []
    return {name: _option(getattr(owner, name), f"{name} of {title}") for name in names}


def _option(value: Any, title: str) -> Any:
    """A dict, such as that of the hazards by cause, is kept as pairs so that it cannot pass for an association."""
    if isinstance(value, Mapping):
        return {"pairs": [[_to_json(key, title), _option(entry, title)] for key, entry in value.items()]}
    return _to_json(value, title)


def restored_options(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: _restored(value) for name, value in saved.items()}


def _restored(value: Any) -> Any:
    match value:
        case {"pairs": list(pairs)}:
            entries = {_from_json(key): _restored(entry) for key, entry in pairs}
            return {key: list(entry) if isinstance(entry, tuple) else entry for key, entry in entries.items()}
    return _from_json(value)
