"""A hazard that bends with the level."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from dense_model import Truth
from likelihood_trials import spread_out

import jmh_polars as jmh
from jmh_polars.association import resolve
from jmh_polars.cli import main
from jmh_polars.likelihood.quadrature import Accuracy

QUIET = jmh.Control(checks=False)
MODEL = jmh.JointModel("y ~ time + (1 | id)", "~ 1 + (1 | id)", "Surv(exit, cause) ~ 1", association="curved(shared)")


def u_shaped(n, seed):
    """The log hazard is 0.4 z^2, where the level is 130 + 10 z. Variability does nothing, but grows with z^2."""
    rng = np.random.default_rng(seed)
    z, omega = rng.normal(size=(2, n))
    onset, who = rng.exponential(12 / np.exp(0.4 * z**2)), np.repeat(np.arange(n), 6)
    y = 130 + 10 * z[who] + 6 * np.exp(0.3 * omega + 0.05 * z**2)[who] * rng.normal(size=6 * n)
    visits = pl.DataFrame({"id": who, "time": np.tile(np.arange(-5.0, 1), n), "y": y})
    return visits, pl.DataFrame({"id": np.arange(n), "exit": np.minimum(onset, 6), "cause": (onset < 6) * 1})


@pytest.fixture(scope="module")
def tables():
    return u_shaped(1500, 1)


@pytest.fixture(scope="module")
def fit(tables):
    return MODEL.fit(*tables, control=QUIET)


@pytest.mark.parametrize(
    "truth",
    [
        Truth("curved(shared)", ("b[Intercept]", "omega[Intercept]", "b[Intercept]^2"), n_b=1),
        Truth(jmh.Curved("value", centre=0.5), ("mean", "log_variance", "mean^2"), n_b=1),
    ],
    ids=["shared", "value"],
)
def test_the_likelihood_is_the_dense_integral(truth):
    trial = spread_out(truth)
    trial.likelihood.retune(accuracy=Accuracy(12))
    trial.point = trial.likelihood.evaluate(trial.point.position)
    trial.check_sums(31)
    trial.check_gradient()


def test_the_bend_is_recovered_and_tested(fit, tables):
    rows = {row["term"]: row for row in fit.tidy().filter(submodel="association").iter_rows(named=True)}
    for term, truth in {"b[Intercept]": 0, "omega[Intercept]": 0, "b[Intercept]^2": 0.004}.items():
        assert abs(rows[term]["estimate"] - truth) < 3 * rows[term]["std_error"]
    test = jmh.compare(replace(MODEL, association="shared").fit(*tables, control=QUIET), fit)
    assert test["df"][-1] == 1
    assert test["p_value"][-1] < 1e-6


def test_risks_rise_at_both_ends_and_survive_saving(fit, tmp_path):
    visits = pl.DataFrame({"id": np.repeat([0, 1, 2], 6), "time": np.tile(np.arange(-5.0, 1), 3)})
    visits = visits.with_columns(y=110.0 + 20 * pl.col("id") + 5 * (pl.col("time") % 2 * 2 - 1))
    low, middle, high = risks = fit.predict(visits, landmark=0, horizons=3)["risk"]
    assert min(low, high) > 2 * middle
    fit.save(tmp_path / "fit.jmh")
    loaded = jmh.load(tmp_path / "fit.jmh")
    assert loaded.model == MODEL
    assert loaded.predict(visits, landmark=0, horizons=3)["risk"].equals(risks)


def test_the_centre_changes_only_the_slope(tables, tmp_path):
    usual, given = (
        replace(MODEL, association=jmh.Curved("value", centre)).fit(*tables, control=QUIET) for centre in (None, 120)
    )
    assert "mean^2 is about 130" in repr(usual)
    (slope, omega, bend), moved = (one.tidy().filter(submodel="association")["estimate"] for one in (usual, given))
    assert list(moved) == pytest.approx([slope - 20 * bend, omega, bend], rel=0.02)
    usual.save(tmp_path / "fit.jmh")
    assert jmh.load(tmp_path / "fit.jmh").fitted.features.written == usual.fitted.features.written


def test_the_command_line_takes_the_text(fit, tables, tmp_path):
    paths = [str(tmp_path / name) for name in ("v.parquet", "s.parquet", "fit.jmh")]
    for table, path in zip(tables, paths, strict=False):
        table.write_parquet(path)
    flags = [
        word for name in ("mean", "variance", "hazard", "association") for word in (f"--{name}", vars(MODEL)[name])
    ]
    result = CliRunner().invoke(main, ["fit", *paths[:2], *flags, "--no-checks", "--save", paths[2]])
    assert result.exit_code == 0, result.output
    assert jmh.load(paths[2]).log_likelihood == pytest.approx(fit.log_likelihood)


def test_the_text_nests_with_a_change_in_time():
    assert resolve(" curved( value ) ") == jmh.Curved("value")
    assert resolve("curved(shared):I(t > 5)") == jmh.OverTime("curved(shared)", "I(t > 5)")
    assert resolve("curved(shared:I(t > 5))") == jmh.Curved("shared:I(t > 5)")


def test_what_has_no_level_is_refused(tables):
    with pytest.raises(jmh.ModelError, match="has only omega"):
        replace(MODEL, mean="y ~ time").fit(*tables)
    with pytest.raises(jmh.ModelError, match="curved already"):
        jmh.Curved("curved(shared)")
    with pytest.raises(jmh.PluginError, match="Did you mean 'shared'"):
        jmh.Curved("shard")
