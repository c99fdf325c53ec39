"""Landmark fits come back from their file as they were."""

import runpy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from paper_cohort import MODEL, QUIET, tables

import jmh_polars as jmh
from jmh_polars.landmarking.variants import VARIANTS

HERE = Path(__file__).parent
VALUE = replace(MODEL, association="value")


@cache
def windows():
    with pytest.warns(jmh.ModelWarning, match="At landmark 9"):
        return jmh.landmark(VALUE, *tables(), at=[1, 2, 9], variant="window", window=2, control=QUIET)


def same(one, two):
    asked = {"landmark": [1, 2], "window": 1, "intervals": True}
    assert (two.model, two.variant, two.at_risk) == (one.model, one.variant, one.at_risk)
    assert two.tidy().equals(one.tidy())
    assert two.status().drop("failure").equals(one.status().drop("failure"))
    assert two.predict(*tables(), **asked).equals(one.predict(*tables(), **asked))


def test_round_trip_without_ids(tmp_path):
    fits = replace(windows(), failures={9.0: "Something is wrong with id 'p17'."})
    fits.save(tmp_path / "fits.jmh")
    loaded = jmh.load(tmp_path / "fits.jmh")
    same(fits, loaded)
    assert list(loaded.failures) == [9]
    assert b"p17" not in (tmp_path / "fits.jmh").read_bytes()


def test_a_shared_fit_stays_shared_and_needs_its_plugin(tmp_path, monkeypatch):
    plugin = runpy.run_path(str(HERE.parents[1] / "plugins/stacked-landmark/jmh_stacked_landmark/__init__.py"))
    model = replace(MODEL, association=jmh.Frozen("latent", at=0.5))
    fits = jmh.landmark(model, *tables(), at=[1, 2], variant=plugin["Stacked"](window=2), control=QUIET)
    with pytest.raises(jmh.PluginError, match="register_landmarking"):
        fits.save(tmp_path / "fits.jmh")
    with monkeypatch.context() as patch:
        patch.setattr(VARIANTS, "_classes", VARIANTS._classes | {"piled": plugin["Stacked"]})
        fits.save(tmp_path / "fits.jmh")
        loaded = jmh.load(tmp_path / "fits.jmh")
    same(fits, loaded)
    assert loaded.fits[1] is loaded.fits[2]
    with pytest.raises(jmh.PluginError, match=r"Cannot open .* no landmarking named 'piled'"):
        jmh.load(tmp_path / "fits.jmh")


def test_an_option_that_is_no_data_leaves_the_old_file(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Choosy(type(windows().variant)):
        rule: object = print

    monkeypatch.setattr(VARIANTS, "_classes", VARIANTS._classes | {"choosy": Choosy})
    (tmp_path / "fits.jmh").write_text("old")
    with pytest.raises(jmh.PluginError, match="rule of 'choosy' cannot be saved"):
        replace(windows(), variant=Choosy(2)).save(tmp_path / "fits.jmh")
    assert (tmp_path / "fits.jmh").read_text() == "old"


def test_damage_is_named(tmp_path):
    windows().save(tmp_path / "fits.jmh")
    (tmp_path / "fits.jmh").write_bytes((tmp_path / "fits.jmh").read_bytes()[:-9])
    with pytest.raises(jmh.SavedFitError, match="landmark fits is damaged: it is truncated"):
        jmh.load(tmp_path / "fits.jmh")


def test_the_first_format_still_opens():
    """The file is `windows()`, and is never written again."""
    risks = [fits.predict(*tables(), landmark=2) for fits in (jmh.load(HERE / "data/version_2.jmh"), windows())]
    assert risks[0].drop("risk").equals(risks[1].drop("risk"))
    assert (risks[0]["risk"] - risks[1]["risk"]).abs().max() < 0.003
    assert risks[0].select(pl.col("horizon").unique()).item() == 4
