"""A fit as JSON and arrays, and back. docs/reference/saving.md has the format; a change raises the version."""

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.association import BoundFeatures, Feature, bind, describe, name_of, restore
from jmh_polars.cohort import Encoding, Notes
from jmh_polars.errors import ModelError, PluginError
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.solution import BaselineError, Solution
from jmh_polars.files.archive import FilePath, Kind, write_archive
from jmh_polars.formula.functions import MAX_COLUMNS, MAX_DEGREE
from jmh_polars.formula.syntax import columns_of
from jmh_polars.inference.checks import finding
from jmh_polars.inference.fitted import Fitted, Refittable
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.residuals import Residuals
from jmh_polars.likelihood.sites import SitePosteriors

SAVED_FIT = Kind(b"\x89JMHFIT\n", 3, "saved fit")

_GIVEN = ("id", "correlation", "family", "correlated_markers")
_CONTROL = (
    "method",
    "threads",
    "tolerance",
    "max_iterations",
    "quadrature_tolerance",
    "exact",
    "tie_tolerance",
    "progress",
    "checks",
)
_SCALARS = {"se": str, "converged": bool, "boundary": bool, "message": str, "time_pieces": int}
_FIGURES = ("log_likelihood", "quadrature_error")  # kept with the arrays, since JSON has no NaN
_HISTORY = {"Int64": pl.Int64, "Float64": pl.Float64, "String": pl.String}

Arrays = dict[str, np.ndarray]


def save(fitted: Fitted, path: FilePath, model: Refittable) -> None:
    write_archive(path, SAVED_FIT, *packed(fitted, model))


def packed(fitted: Fitted, model: Refittable) -> tuple[dict[str, Any], Arrays]:
    _refuse_ids(fitted)
    solution = fitted.solution
    content = {
        "given": _given(model),
        "encoding": fitted.encoding.to_json(),
        "association": describe(fitted.association),
        "features": None if fitted.features is None else _digests(fitted.features),
        "notes": fitted.notes.to_json(),
        "control": {name: getattr(fitted.control, name) for name in _CONTROL},
        "weights": fitted.weights,
        "cluster": fitted.cluster,
        "drop": fitted.drop,
        "fingerprint": fitted.fingerprint,
        "checks": fitted.checks,
        "solution": {name: kind(getattr(solution, name)) for name, kind in _SCALARS.items()},
        "history": [[c.name, str(c.dtype), [_spelt(value) for value in c]] for c in solution.history],
    }
    return content, _arrays(solution)


def _given(model: Refittable) -> dict[str, Any]:
    """The model's arguments that are no formulas, as the user gave them. `association` is there only by name."""
    given = model.association
    name = given if all(isinstance(one, str) for one in (given if isinstance(given, tuple) else [given])) else None
    return {"association": name} | {argument: getattr(model, argument) for argument in _GIVEN}


def migrated(content: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A file of any version, with what later versions added at the values that the earlier ones implied."""
    given = {"correlation": None, "family": "normal", "correlated_markers": True} | content["given"]
    added = dict.fromkeys(["parameters.residual", "parameters.baseline", "parameters.skew"], np.zeros(0))
    arrays = {"parameters.site": np.eye(0)} | arrays
    added["parameters.frailty"] = np.zeros(0)
    return {"checks": {}} | content | {"given": given}, added | arrays


def restored(content: dict[str, Any], arrays: Arrays) -> Fitted:
    """Content that makes no sense raises a built-in error, which the caller reports as damage."""
    encoding = Encoding.from_json(content["encoding"])
    _check_states(encoding)
    association, features = restore(content["association"]), None
    if (digests := content["features"]) is not None:
        try:
            features = bind(association, encoding, list(digests))
        except ModelError as error:
            raise PluginError(str(error)) from error
        if list(_digests(features).items()) != list(digests.items()):
            raise PluginError(
                f"The association {name_of(association)!r} now defines its terms otherwise than when the model was "
                "fitted, so predictions would be wrong. Install the version of the plugin that made the fit."
            )
    residuals = Residuals.of(encoding.spec.responses, *(content["given"][name] for name in _GIVEN[1:]))
    layout = Layout.of(encoding, features, residuals)
    _check_arrays(arrays, layout, max(len(encoding.strata), 1))
    return Fitted(
        encoding=encoding,
        association=association,
        features=features,
        solution=_solution(content, arrays, layout),
        notes=Notes.from_json(content["notes"]),
        control=Control(**content["control"]),
        weights=content["weights"],
        cluster=content["cluster"],
        drop=tuple(content["drop"]),
        fingerprint=content["fingerprint"],
        checks=finding.from_json(content["checks"]),
    )


def _refuse_ids(fitted: Fitted) -> None:
    spec = fitted.encoding.spec
    if spec.id in columns_of(*spec.variables("xzwvut"), *spec.strata):
        raise ModelError(
            f"This fit cannot be saved: the id column {spec.id!r} is a term or a stratum of the model, so its levels "
            "or knots would put ids in the file. Use it only after the bar, as in (1 | id)."
        )


def _digests(features: BoundFeatures) -> dict[str, str]:
    """By term. They tell whether a plugin still means what it meant at the fit."""

    def tree(feature: Feature) -> list[Any]:
        return [feature.kind, feature.value, *map(tree, feature.operands)]

    trees = {name: json.dumps(tree(feature)) for name, feature in features.written.items()}
    return {name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in trees.items()}


def _spelt(value: object) -> object:
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _arrays(solution: Solution) -> Arrays:
    arrays = {name: np.array([getattr(solution, name)], dtype=np.float64) for name in _FIGURES}
    arrays |= {"log_jump": solution.log_jump, "centre": solution.centre}
    if solution.covariance is not None:
        arrays["covariance"] = solution.covariance
    for group in ("parameters", "jumps", "baseline_error", "sites"):
        if (part := getattr(solution, group)) is not None:
            arrays |= {f"{group}.{field.name}": getattr(part, field.name) for field in fields(part)}
    return arrays


def _solution(content: dict[str, Any], arrays: Arrays, layout: Layout) -> Solution:
    def group(name: str, kind: type) -> Any:
        return kind(**{field.name: arrays[f"{name}.{field.name}"] for field in fields(kind)})

    history = [
        pl.Series(name, [float(v) if dtype == "Float64" and v is not None else v for v in values], _HISTORY[dtype])
        for name, dtype, values in content["history"]
    ]
    return Solution(
        layout=layout,
        parameters=group("parameters", Parameters),
        jumps=group("jumps", Jumps),
        log_jump=arrays["log_jump"],
        centre=arrays["centre"],
        covariance=arrays.get("covariance"),
        baseline_error=group("baseline_error", BaselineError) if "baseline_error.run" in arrays else None,
        history=pl.DataFrame(history),
        sites=group("sites", SitePosteriors) if layout.sited else None,
        **{name: arrays[name].item() for name in _FIGURES},
        **{name: kind(content["solution"][name]) for name, kind in _SCALARS.items()},
    )


def _check_states(encoding: Encoding) -> None:
    """Before any basis is built from them."""
    if encoding.graph.between_exams and not (len(encoding.cuts) == 2 and 0 < encoding.cuts[1] < np.inf):
        raise ValueError("its unseen follow-up cannot be cut")
    for states in encoding.states.values():
        for name, state in states.items():
            if state.get("degree", 0) > MAX_DEGREE or len(state.get("knots", ())) > MAX_COLUMNS + 2:
                raise ValueError(f"{name} has an absurd number of columns")


def _check_arrays(arrays: Arrays, layout: Layout, strata: int) -> None:
    """Compiled code reads these without looking at their bounds."""
    jumps, runs = len(arrays["jumps.time"]), len(arrays.get("baseline_error.own", ()))
    shapes = {
        "parameters.beta": (layout.n_beta,),
        "parameters.tau": (layout.n_tau,),
        "parameters.hazard": layout.hazard.shape,
        "parameters.sigma": (layout.n_effects,) * 2,
        "parameters.residual": layout.residual.shape,
        "parameters.baseline": layout.baseline.shape,
        "parameters.frailty": layout.frailty.shape,
        "parameters.skew": layout.skew.shape,
        "parameters.site": (len(layout.sited),) * 2,
        "sites.mean": (layout.n_sites, len(layout.sited)),
        "sites.covariance": (layout.n_sites, len(layout.sited), len(layout.sited)),
        "centre": layout.hazard.shape[1:],
        "covariance": (layout.size,) * 2,
        "baseline_error.slope": (runs, layout.size),
        "baseline_error.common": (runs, *arrays.get("baseline_error.common", np.empty((0, 0))).shape[-1:]),
        "baseline_error.own": (runs,),
    }
    layout.baselines.check(layout.n_causes, strata)
    indices = {"jumps.cause": layout.n_causes, "jumps.stratum": strata, "baseline_error.run": runs}
    shapes |= dict.fromkeys([*indices, "jumps.time", "jumps.events", "log_jump"], (jumps,))
    for name in shapes.keys() & arrays.keys():
        array = arrays[name]
        if array.shape != shapes[name] or array.dtype.kind != ("i" if name in indices else "f"):
            raise ValueError(f"the array {name} does not fit the model")
        if name in indices and ((array < 0) | (array >= indices[name])).any():
            raise ValueError(f"the array {name} is out of range")
