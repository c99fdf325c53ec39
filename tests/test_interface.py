"""Small parts of the public interface that no other file tests."""

import ast
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jmh_polars as jmh

VISITS, SUBJECTS = jmh.simulate(300, seed=1)
MODEL = jmh.JointModel(**jmh.true_model("linear"))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(VISITS, SUBJECTS, se="none")


def test_the_id_column_comes_from_the_bar_or_the_argument():
    assert jmh.JointModel("y ~ 1 + (1 | eid)").id_column == "eid"
    assert jmh.JointModel("y ~ 1", id="person").id_column == "person"
    assert jmh.JointModel("y ~ 1").id_column == "id"


def test_a_boundary_is_told_from_other_ends(fit, tmp_path):
    assert fit.converged and fit.boundary is False
    with pytest.warns(jmh.ConvergenceWarning):
        stopped = MODEL.fit(VISITS, SUBJECTS, se="none", control=jmh.Control(max_iterations=1))
    assert not stopped.converged and stopped.boundary is False
    alike = VISITS.with_columns(y=pl.col("y") - pl.mean("y").over("id"))  # subjects do not differ in their means
    with pytest.warns(jmh.ConvergenceWarning, match="at zero"):
        edge = jmh.JointModel("y ~ 1 + (1 | id)").fit(alike, control=jmh.Control(checks=False))
    edge.save(tmp_path / "edge.jmh")
    assert not edge.converged and edge.boundary is True and jmh.load(tmp_path / "edge.jmh").boundary is True


@pytest.mark.parametrize("events", [1, 6])
def test_the_summary_names_a_cause_with_few_events(events):
    subjects = SUBJECTS.with_columns(cause=pl.when(pl.int_range(pl.len()) < events).then(3).otherwise("cause"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.ConvergenceWarning)
        rare = replace(MODEL, hazard="Surv(event_time, cause) ~ x3").fit(VISITS, subjects, se="none")
    assert any(caution.startswith(f"Cause 3 has few events ({events})") for caution in rare.summary().cautions)


def test_the_namespaces_name_a_wrong_first_argument():
    with pytest.raises(jmh.ModelError, match="JointModel first, not DataFrame"):
        VISITS.jmh.fit(SUBJECTS, MODEL)
    with pytest.raises(jmh.ModelError, match="fitted model first, not JointModel"):
        VISITS.jmh.predict(MODEL, SUBJECTS, landmark=1, horizons=2)


def test_a_horizon_may_be_an_array_of_no_dimensions(fit):
    assert set(fit.predict(VISITS, SUBJECTS, landmark=1, horizons=np.array(2.0))["horizon"]) == {2}


def test_the_legend_of_the_martingale_panel_hides_no_bar(fit):
    figure = jmh.plot.residuals(fit, VISITS, SUBJECTS)
    FigureCanvasAgg(figure).draw()
    panel = next(panel for panel in figure.axes if panel.get_legend())
    box = panel.get_legend().get_window_extent().transformed(panel.transData.inverted())
    assert not any(bar.intersects_bbox(box, filled=False) for bars in panel.collections for bar in bars.get_paths())


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("plugins/*/*/__init__.py")), ids=lambda path: path.parent.name
)
def test_the_example_plugins_use_only_public_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom) and "jmh_polars" in ast.unparse(node):
            assert ast.unparse(node) == "import jmh_polars as jmh"
        if isinstance(node, ast.Attribute):
            assert node.attr not in ("spec", "fitted", "solution")
            assert ast.unparse(node.value) != "jmh" or node.attr in jmh.__all__
