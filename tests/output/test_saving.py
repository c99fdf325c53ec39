import copy
import hashlib
import json
import pickle
import struct
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from fitted_models import MODEL, QUIET, fit_of, tables
from hypothesis import given
from hypothesis import strategies as st
from installed_plugins import installed  # noqa: F401
from polars.testing import assert_frame_equal, assert_series_equal

import jmh_polars as jmh
from jmh_polars.association import Frozen
from jmh_polars.association.structure import ASSOCIATIONS
from jmh_polars.files.archive import read_archive, write_archive
from jmh_polars.output.saved import SAVED_FIT

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True)
class Lagged(jmh.Association):
    delay: float = 1.0

    def features(self, process):
        return {"mean": process.mean.lag(self.delay)}


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(ASSOCIATIONS, "_classes", dict(ASSOCIATIONS._classes))
    jmh.register_association("lagged_for_saving")(Lagged)
    return ASSOCIATIONS._classes


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.jmh"
    fit_of().save(path)
    return path


def assert_same(found, expected):
    """Field by field, so that a new field which is not saved shows here."""
    if isinstance(expected, pl.DataFrame):
        assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif is_dataclass(expected):
        assert type(found) is type(expected)
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    else:
        np.testing.assert_equal(found, expected)


def assert_whole(found, fit):
    assert_same(found, fit)
    assert (str(found), found._repr_html_()) == (str(fit), fit._repr_html_())
    visits, subjects = (table.filter(pl.col("id") < "patient-11") for table in tables())
    asks = [
        jmh.Fit.tidy,
        jmh.Fit.covariance,
        jmh.Fit.history,
        lambda f: f.forecast(visits, subjects, landmark=1, times=2),
    ]
    if fit.model.hazard:
        options = {"landmark": 1, "horizons": [2, 3], "intervals": fit.solution.se != "none"}
        asks += [jmh.Fit.baseline_hazard, lambda f: f.predict(visits, subjects, **options)]
    for ask in asks:
        assert_frame_equal(ask(found), ask(fit), check_exact=True)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"hazard": None},
        {"mean": "y ~ time", "variance": "~ 1", "hazard": None},
        {"se": "none"},
        {"weights": "weight"},
        {"cluster": "site"},
        {"control": jmh.Control(max_iterations=np.int64(1), progress=False)},
        {"mean": "y ~ poly(x2, 2) + arm * ns(time, df=2) + (1 | id)", "id": "id", "censored": 0},
        {"hazard": "Surv(event_time, cause) ~ scale(x3) + strata(arm)"},
        *({"association": name} for name in ("none", "value", "latent", "slope", Frozen("value", 1.0))),
    ],
    ids=str,
)
def test_a_fit_opens_whole_and_predicts_the_same_bits(changes, tmp_path):
    fit_of(**changes).save(tmp_path / "fit.jmh")
    loaded = jmh.load(tmp_path / "fit.jmh")
    assert_whole(loaded, fit_of(**changes))
    loaded.save(tmp_path / "again.jmh")
    assert (tmp_path / "again.jmh").read_bytes() == (tmp_path / "fit.jmh").read_bytes()


@pytest.mark.slow
def test_an_installed_plugin_is_found_again(installed, tmp_path):  # noqa: F811
    fit = fit_of(association="current_sd", se="none", control=jmh.Control(max_iterations=2, progress=False))
    fit.save(tmp_path / "fit.jmh")
    assert_whole(jmh.load(tmp_path / "fit.jmh"), fit)


def test_a_plugin_keeps_its_options_and_must_still_be_there_and_mean_the_same(registry, tmp_path):
    fit, path = fit_of(association=Frozen(Lagged(0.5), 1.0)), tmp_path / "fit.jmh"
    fit.save(path)
    assert_whole(jmh.load(path), fit)
    del registry["lagged_for_saving"]
    with pytest.raises(jmh.PluginError, match=r"fit\.jmh.*no association named 'lagged_for_saving'.*install"):
        jmh.load(path)
    with pytest.raises(jmh.PluginError, match="register_association"):
        fit.save(path)
    for name, message in ("mean", "defines its terms otherwise"), ("level", "no longer has the terms"):
        features = {"features": lambda self, process, name=name: {name: 2 * process.mean}}
        registry["lagged_for_saving"] = type("Changed", (Lagged,), features)
        with pytest.raises(jmh.PluginError, match=message):
            jmh.load(path)


def test_a_landmark_fit_is_saved_like_any_other(tmp_path):
    fit = jmh.landmark(MODEL, *tables(), at=1, control=QUIET, se="none").fits[1]
    fit.save(tmp_path / "fit.jmh")
    assert_whole(jmh.load(tmp_path / "fit.jmh"), fit)


@pytest.mark.parametrize("changes", [{}, {"association": "value"}])
def test_fits_survive_pickle_and_deepcopy(changes):
    fit = fit_of(**changes)
    assert_whole(copy.deepcopy(fit), fit)
    assert_whole(pickle.loads(pickle.dumps(fit)), fit)  # noqa: S301


def test_the_file_holds_no_id_cluster_or_measurement(tmp_path):
    visits, subjects = tables()
    stray = visits[:2].with_columns(id=pl.Series(["patient-unknown", "patient-1"]), time=pl.lit(99.0))
    visits = pl.concat([visits.with_columns(y=pl.when(pl.col("id") != "patient-2").then("y")), stray])
    with pytest.warns(jmh.DataWarning):
        fit = MODEL.fit(visits, subjects, cluster="site", drop=["unknown_ids", "visits_after_exit"], control=QUIET)
    fit.save(tmp_path / "fit.jmh")
    content, arrays = (tmp_path / "fit.jmh").read_bytes(), read_archive(tmp_path / "fit.jmh", SAVED_FIT)[1]
    assert b"patient" not in content and b"clinic" not in content
    private = [*visits["y"].drop_nulls(), *subjects["x3"]]
    assert not np.isin(private, np.concatenate([array.ravel() for array in arrays.values()])).any()
    assert not any(repr(value).encode() in content for value in private)


def test_a_model_with_the_id_as_a_term_is_not_saved(tmp_path):
    visits = tables()[0].filter(pl.col("id") < "patient-101")
    with pytest.raises(jmh.ModelError, match="put ids in the file"):
        jmh.JointModel("y ~ time + id").fit(visits, control=QUIET).save(tmp_path / "fit.jmh")
    assert not list(tmp_path.iterdir())


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_any_cut_or_changed_byte_is_noticed(file, share, flip):
    whole, other = file.read_bytes(), file.with_name("other.jmh")
    for at in int(share * len(whole)), int(share * 40):
        other.write_bytes(whole[:at])
        with pytest.raises(jmh.SavedFitError, match="truncated"):
            jmh.load(other)
        other.write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
        with pytest.raises(jmh.SavedFitError):
            jmh.load(other)


def sealed(header, data=b""):
    body = struct.pack("<8sIQQ", SAVED_FIT.magic, 1, len(header), len(data)) + header + data
    return body + hashlib.sha256(body).digest()


HUGE = {"content": {}, "arrays": [{"name": "a", "type": "float64", "shape": [8] * 8, "order": "C"}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda whole: b"id,y\n1,2\n", "not a saved fit"),
        (lambda whole: pickle.dumps([1, 2]), "not a saved fit"),
        (lambda whole: whole[:8] + struct.pack("<I", 99) + whole[12:], "version 99.*Upgrade"),
        (lambda whole: whole[:12] + struct.pack("<Q", 1 << 60) + whole[20:], "claims"),
        (lambda whole: whole + b"\n", "too long"),
        (lambda whole: sealed(b"[" * 100_000), "header cannot be read"),
        (lambda whole: sealed(json.dumps(HUGE).encode(), bytes(64)), "larger than the file"),
        (lambda whole: sealed(b'{"content": {}, "arrays": []}'), "makes no sense"),
    ],
)
def test_other_files_are_refused_by_name(file, tmp_path, change, message):
    (tmp_path / "bad.jmh").write_bytes(change(file.read_bytes()))
    with pytest.raises(jmh.SavedFitError, match=rf"bad\.jmh.*{message}"):
        jmh.load(tmp_path / "bad.jmh")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content, arrays: content["encoding"]["model"].update(mean="y ~ print(1)"), "FormulaError"),
        (lambda content, arrays: content["encoding"]["states"]["hazard"].update(x={"degree": 10**9}), "absurd"),
        (lambda content, arrays: arrays.update(log_jump=arrays["log_jump"][1:]), "log_jump does not fit"),
        (lambda content, arrays: arrays["jumps.cause"].fill(2), "out of range"),
    ],
)
def test_content_that_makes_no_sense_is_refused_despite_its_checksum(file, tmp_path, change, message):
    content, arrays = read_archive(file, SAVED_FIT)
    change(content, arrays)
    write_archive(tmp_path / "bad.jmh", SAVED_FIT, content, arrays)
    with pytest.raises(jmh.SavedFitError, match=message):
        jmh.load(tmp_path / "bad.jmh")


def test_paths_that_cannot_work_are_explained(tmp_path):
    with pytest.raises(jmh.SavedFitError, match="No such file"):
        jmh.load(tmp_path / "absent.jmh")
    with pytest.raises(jmh.SavedFitError, match="folder"):
        jmh.load(tmp_path)
    with pytest.raises(jmh.WriteError, match="does not exist"):
        fit_of().save(tmp_path / "absent" / "fit.jmh")


@pytest.mark.parametrize("name", ["shared", "slope"])
def test_files_of_format_version_1_still_open(name):
    """These files must never be written again. The JSON holds what their fits said before they were saved."""
    fit, said = jmh.load(DATA / f"version_1_{name}.jmh"), json.loads((DATA / "version_1.json").read_text())[name]
    assert fit.log_likelihood == said["log_likelihood"] and fit.converged
    assert fit.tidy()["term"].to_list() == said["term"] and fit.tidy()["estimate"].to_list() == said["estimate"]
    assert fit.tidy()["std_error"].to_list() == pytest.approx(said["std_error"], rel=1e-12)
    risk = fit.predict(pl.DataFrame(said["visits"]), pl.DataFrame(said["subjects"]), landmark=1, horizons=[2, 4])
    assert risk["risk"].to_list() == pytest.approx(said["risk"], abs=1e-3)  # the quadrature is free to improve
    assert "Hazard ratio" in str(fit)


@pytest.mark.parametrize("name", ["residuals", "biomarkers", "hazards", "grouped"])
def test_files_of_format_version_2_still_open(name):
    """These files must never be written again. The JSON holds what their fits said before they were saved."""
    fit, said = jmh.load(DATA / f"version_2_{name}.jmh"), json.loads((DATA / "version_2.json").read_text())[name]
    assert fit.log_likelihood == said["log_likelihood"] and fit.converged
    assert fit.tidy()["term"].to_list() == said["term"] and fit.tidy()["estimate"].to_list() == said["estimate"]
    assert_series_equal(fit.tidy()["std_error"], pl.Series("std_error", said["std_error"]), rel_tol=1e-12, abs_tol=0)
    assert fit.checks().head(9).to_dict(as_series=False) == said["checks"]
    visits, subjects = pl.DataFrame(said["visits"]), pl.DataFrame(said["subjects"])
    risk = fit.predict(visits, subjects, landmark=1, horizons=[2, 4], intervals=True)
    assert risk["risk"].to_list() == pytest.approx(said["risk"], abs=1e-3)  # the quadrature is free to improve
    assert risk["std_error"].to_list() == pytest.approx(said["risk_error"], rel=0.02)
    assert "Hazard ratio" in str(fit)


def test_landmark_fits_of_format_version_2_still_open():
    said = pl.DataFrame(json.loads((DATA / "version_2.json").read_text())["landmarks"])
    found = jmh.load(DATA / "version_2_landmarks.jmh").tidy().select(said.columns)
    assert_frame_equal(found, said, rel_tol=1e-12, abs_tol=0)


@pytest.mark.parametrize("name", ["sites", "skewed", "states", "recurrent", "exams"])
@pytest.mark.filterwarnings("ignore:The last exam without the illness is after")
def test_files_of_format_version_3_still_open(name):
    """These files must never be written again. The JSON holds what their fits said before they were saved."""
    fit, said = jmh.load(DATA / f"version_3_{name}.jmh"), json.loads((DATA / "version_3.json").read_text())[name]
    assert fit.log_likelihood == said["log_likelihood"] and fit.converged
    tidy, predicted = pl.DataFrame(said["tidy"]), pl.DataFrame(said["predicted"])
    assert_frame_equal(fit.tidy().select(tidy.columns), tidy, rel_tol=1e-12, abs_tol=0)
    assert fit.checks().head(len(said["checks"]["check"])).to_dict(as_series=False) == said["checks"]
    visits, subjects = pl.DataFrame(said["visits"]), pl.DataFrame(said["subjects"])
    found = fit.predict(visits, subjects, landmark=1, horizons=[2, 4], intervals=True)
    assert_frame_equal(found.select(predicted.columns), predicted, check_dtypes=False, rel_tol=0, abs_tol=1e-3)
    assert "Hazard ratio" in str(fit)
