"""The cohorts of examples/health_records.py, and fits to them whose warning is expected."""

import functools
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import jmh_polars as jmh

records = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "health_records.py")))
CONTROL = jmh.Control(threads=1, progress=False)


def checked(visits, subjects=None, *, model=None, **options):
    """The fit, which must have warned of its checks once if any is flagged, and else not at all."""
    model = jmh.JointModel(**records.MODEL | (model or {}))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", jmh.JMHWarning)
        fit = model.fit(visits, subjects, **{"control": CONTROL} | options)
    ours = [warning for warning in said if "fit.checks()" in str(warning.message)]
    assert [warning.category for warning in ours] == [jmh.DataWarning] * bool(flags(fit))
    assert all(f"Check {name}:" in str(ours[0].message) for name in flags(fit))
    return fit


def flags(fit):
    return fit.checks().filter("flagged")["check"].to_list()


def finding(fit, name):
    return fit.checks().filter(check=name).row(0, named=True)


@functools.cache
def messy():
    """Visits with gross errors, copies and repeats; their subjects; and the fit."""
    visits, subjects = records.cohort(1500, 3, repeats=(0.3, 0.3))
    visits = records.duplicated(records.mistyped(visits, 3, "either"), 3, 0.1)
    return visits, subjects, checked(visits, subjects)
