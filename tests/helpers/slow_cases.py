"""Some cases of a parametrised test may wait for `make test-all`."""

import pytest


def with_slow(cases, *slow):
    """The cases, such as names or the keys of a dict, with those in `slow` marked."""
    assert all(case in cases for case in slow)
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]
