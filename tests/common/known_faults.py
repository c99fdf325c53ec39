"""What the common checks have found and is not yet mended. Each entry must go on failing until it is removed."""

import re

import pytest

# (options that a model must have, a pattern for the use, the fault)
FAULTS: list[tuple[tuple[str, ...], str, str]] = []


def marks_of(options, use):
    return [
        pytest.mark.xfail(strict=True, reason=reason)
        for needed, pattern, reason in FAULTS
        if set(needed) <= set(options) and re.fullmatch(pattern, use)
    ]
