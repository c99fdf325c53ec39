"""The simulation studies of Li et al. (arXiv:2301.06584), and one with strong associations."""

from dataclasses import dataclass, field, replace
from typing import Any

import jmh_polars as jmh

LANDMARK, HORIZONS, FOLDS = 3, (4, 5, 6, 7), 4


@dataclass(frozen=True)
class Arm:
    """A model that is fitted to every cohort of a study."""

    name: str  # in paper.csv, where the paper has a table for it
    title: str
    model: jmh.JointModel
    subjects: int
    errors: tuple[Any, ...] = ("profile",)  # kinds of standard error


@dataclass(frozen=True)
class Study:
    title: str
    scenario: str
    replicates: int
    arms: tuple[Arm, ...]
    options: dict[str, Any] = field(default_factory=dict)  # of simulate()
    cross_validated: bool = False  # a study of prediction rather than of estimates

    def resized(self, subjects: int) -> "Study":
        return replace(self, arms=tuple(replace(arm, subjects=subjects) for arm in self.arms))


def _true(scenario: str, *, visit_number: bool = False) -> jmh.JointModel:
    return jmh.JointModel(**jmh.true_model(scenario, visit_number=visit_number))


_SPLINE, _LINEAR = _true("spline"), _true("linear", visit_number=True)
_SPLINE_CONSTANT, _LINEAR_CONSTANT = replace(_SPLINE, variance="~ 1"), replace(_LINEAR, variance="~ 1")
_BOTH, _EMPIRICAL = ("empirical", "profile"), ("empirical",)
_JOINT, _CONSTANT = "Model 1, variance differs between subjects", "Model 2, constant variance"
_AS_TABLE_S6 = {"correlation": 0.5, "visit_number": True}

STUDIES = {
    "sim1": Study(
        "Simulation 1",
        "spline",
        300,
        (Arm("joint", _JOINT, _SPLINE, 3000), Arm("constant", _CONSTANT, _SPLINE_CONSTANT, 3000, _EMPIRICAL)),
    ),
    "sim2": Study(
        "Simulation 2",
        "linear",
        500,
        (Arm("joint", _JOINT, _LINEAR, 2000, _BOTH), Arm("constant", _CONSTANT, _LINEAR_CONSTANT, 2000, _EMPIRICAL)),
        _AS_TABLE_S6,
    ),
    "sim3": Study(
        "Simulation 3",
        "linear",
        500,
        tuple(
            Arm(f"alone_{n}", "The location-scale model alone", replace(_LINEAR, hazard=None), n)
            for n in (800, 2000, 10_000)
        ),
        _AS_TABLE_S6,
    ),
    "sim4": Study(
        "Simulation 4",
        "homogeneous",
        500,
        (Arm("joint", _JOINT, _LINEAR, 2000), Arm("constant", _CONSTANT, _LINEAR_CONSTANT, 2000, _EMPIRICAL)),
        {"visit_number": True},
    ),
    "strong": Study("Strong association", "strong", 300, (Arm("joint", _JOINT, _true("strong"), 2000, _BOTH),)),
    "sim5": Study(
        "Simulation 5",
        "spline",
        10,
        (
            Arm("Model 1", "variance differs", _SPLINE, 3000),
            Arm("Model 2", "constant variance", _SPLINE_CONSTANT, 3000),
        ),
        cross_validated=True,
    ),
    "sim6": Study(
        "Simulation 6",
        "spline_homogeneous",
        10,
        (
            Arm("Model 1", "linear mean, variance differs", replace(_SPLINE, mean="y ~ x1 + time + (time | id)"), 3000),
            Arm("Model 2", "spline mean, constant variance", _SPLINE_CONSTANT, 3000),
            Arm("Model 3", "spline mean, variance differs", _SPLINE, 3000),
        ),
        cross_validated=True,
    ),
}
