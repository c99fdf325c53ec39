"""Open a saved file of either kind: one fit, or landmark fits."""

import os
from contextlib import suppress
from typing import Any

from jmh_polars import loading
from jmh_polars.files.archive import read_archive
from jmh_polars.fit import Fit
from jmh_polars.landmarking.fits import LandmarkFits
from jmh_polars.landmarking.saving import SAVED_LANDMARKS, restored_options
from jmh_polars.landmarking.variants import VARIANTS
from jmh_polars.model import JointModel
from jmh_polars.output.saved import Arrays

_REASON_WITHHELD = "The reason was not saved, as it may name subjects."


def load(path: str | os.PathLike[str]) -> Fit[JointModel] | Any:
    """What `Fit.save` or `LandmarkFits.save` wrote. Nothing in the file is run; its plugins must be installed."""
    if not _holds_landmarks(path):
        return loading.load(path)
    content, arrays = read_archive(path, SAVED_LANDMARKS)
    with loading.blaming(path, SAVED_LANDMARKS):
        return _restored(content, arrays)


def _holds_landmarks(path: str | os.PathLike[str]) -> bool:
    """What cannot be read is left to the reader of one fit, which says why."""
    with suppress(OSError):
        if os.path.isfile(source := os.path.expanduser(path)):
            with open(source, "rb") as file:
                return file.read(len(SAVED_LANDMARKS.magic)) == SAVED_LANDMARKS.magic
    return False


def _restored(content: dict[str, Any], arrays: Arrays) -> LandmarkFits:
    distinct = {
        number: loading.fit_from(
            own, {name.partition("/")[2]: array for name, array in arrays.items() if name.startswith(f"{number}/")}
        )
        for number, own in enumerate(content["fits"])
    }
    landmarks = [(float(time), int(count), number) for time, count, number in content["landmarks"]]
    if not (fits := {time: distinct[number] for time, _, number in landmarks if number is not None}):
        raise ValueError("no landmark has a fit")
    return LandmarkFits(
        model=JointModel(**restored_options(content["model"])),
        variant=VARIANTS.create(content["variant"]["name"], restored_options(content["variant"]["options"])),
        at_risk={time: count for time, count, _ in landmarks},
        fits=fits,
        failures={time: _REASON_WITHHELD for time, _, number in landmarks if number is None},
    )
