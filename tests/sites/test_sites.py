"""Random effects of sites: against lme4, dense sums over a site's shifts, and the whole Hessian."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

import jmh_polars as jmh
from jmh_polars.cohort import encode
from jmh_polars.estimation.plan import Plan
from jmh_polars.likelihood.quadrature import Accuracy
from jmh_polars.likelihood.shard import Shard

DATA, QUIET = Path(__file__).parent / "data", jmh.Control(threads=1, checks=False, tolerance=1e-4)
MODEL = jmh.JointModel(
    "y ~ t + (1 | id) + (1 | site)", "~ 1 + (1 | site)", "Surv(exit, cause) ~ x + (1 | site)", "t", baseline="weibull"
)


@functools.cache
def tables(n=1200, sites=15):
    rng = np.random.default_rng(4)
    site, (x, b) = np.arange(n) % sites, rng.normal(size=(2, n))
    level, noise, risk = rng.normal(size=(3, sites))[:, site] * [[0.6], [0.4], [0.5]]
    onset = rng.exponential(1 / (0.2 * np.exp(0.3 * x + 0.4 * b + risk + 0.5 * noise)))
    subjects = pl.DataFrame({"id": np.arange(n), "exit": onset.clip(max=5), "cause": (onset < 5) * 1, "x": x})
    i, t = np.repeat(np.arange(n), 4), np.tile(np.arange(4.0), n)
    y = 0.1 * t + b[i] + level[i] + np.exp(noise[i] / 2) * rng.normal(size=len(i))
    return pl.DataFrame({"id": i, "t": t, "y": y}).filter(t < onset[i]), subjects.with_columns(site=site)


@functools.cache
def fit_of(se=None, **changes):
    return replace(MODEL, **changes).fit(*tables(), control=QUIET, se=se)


def grid(covariance, points):
    x, w = np.polynomial.hermite_e.hermegauss(points)
    index = np.indices((points,) * len(covariance)).reshape(len(covariance), -1).T
    return x[index] @ np.linalg.cholesky(covariance).T, np.log(w / w.sum())[index].sum(axis=1)


def given_shifts(fit, visits, row, shifts, until=None):
    """One subject's log likelihood at each row of shifts and each node of b; and its hazard's scale there."""
    p, (b, log_weight) = fit.solution.parameters, grid(fit.solution.parameters.sigma, 80)
    base = dict(fit.tidy().filter(submodel="baseline").select("term", "estimate").rows())
    (log_scale, shape), (level, noise, risk) = base.values(), shifts.T[:, :, None]
    residual = visits["y"].to_numpy() - p.beta[0] - p.beta[1] * visits["t"].to_numpy()
    squares = sum((one - level - b.T) ** 2 for one in residual) * np.exp(-p.tau[0] - noise)
    rate = np.exp(log_scale + p.hazard[0, 0] * row["x"] + p.hazard[0, 1] * b.T + risk)
    value = log_weight - (squares + len(residual) * (np.log(2 * np.pi) + p.tau[0] + noise)) / 2
    value = value - rate * (until or row["exit"]) ** shape
    return value + (until is None) * row["cause"] * np.log(rate * shape * row["exit"] ** (shape - 1)), rate, shape


def test_a_linear_mixed_model_is_lme4s():
    theirs = dict(pl.read_csv(DATA / "lme4.csv").rows())
    fit = jmh.JointModel("y ~ x + t + (1 | id) + (1 | site)", time="t").fit(DATA / "visits.csv", control=QUIET)
    p, errors = fit.solution.parameters, fit.tidy()["std_error"][:3].to_list()
    assert fit.log_likelihood == pytest.approx(theirs["loglik"], abs=1e-4)
    assert p.beta == pytest.approx([theirs[name] for name in ("(Intercept)", "x", "t")], abs=1e-4)
    variances = p.sigma[0, 0], p.site[0, 0], np.exp(p.tau[0])
    assert variances == pytest.approx([theirs[name] for name in ("id", "site", "Residual")], rel=2e-3)
    assert errors == pytest.approx([theirs[f"se.{name}"] for name in ("(Intercept)", "x", "t")], rel=0.02)
    assert fit.site_effects()["mean"].to_list() == pytest.approx([theirs[f"site{j + 1}"] for j in range(12)], abs=1e-3)


@pytest.mark.slow
def test_the_likelihood_and_the_sites_effects_are_those_of_a_dense_integral():
    fit, (visits, subjects) = fit_of(), tables()
    own, sites, prior = visits.partition_by("id", as_dict=True), fit.solution.sites, fit.solution.parameters.site
    total = 0.0
    for j, label in enumerate(fit.fitted.encoding.sites):
        away, logs = grid(sites.covariance[j], 5)
        shifts = sites.mean[j] + away
        for points, covariance, sign in ((shifts, prior, 1), (away, sites.covariance[j], -1)):
            squares = (points @ np.linalg.inv(covariance) * points).sum(axis=1)
            logs = logs - sign * (squares + np.linalg.slogdet(covariance)[1]) / 2
        for row in subjects.filter(site=int(label)).iter_rows(named=True):
            logs = logs + logsumexp(given_shifts(fit, own[row["id"],], row, shifts)[0], axis=1)
        total += logsumexp(logs)
        assert np.abs(np.exp(logs - logsumexp(logs)) @ away / np.diag(sites.covariance[j]) ** 0.5).max() < 0.02
    assert fit.log_likelihood == pytest.approx(total, abs=0.01 * len(sites.mean))


def test_the_maximum_and_its_errors_are_those_of_the_whole_likelihood():
    """Here every evaluation measures the sites' curvature anew."""
    fitted, solution = fit_of().fitted, fit_of().solution
    shard = Shard(encode(fitted.encoding, *tables()), fitted.features, solution.layout, 1)
    likelihood, _ = Plan.of(shard, fitted.features).likelihood()
    likelihood.retune(accuracy=Accuracy(7))
    vector = likelihood.coordinates.vector(solution.parameters)

    def at(position):
        likelihood.retune(centre=likelihood.tuning.centre)
        point = likelihood.evaluate(position)
        for _ in range(3):
            unsettled = replace(point.sites, curvature=replace(point.sites.curvature, settled=False))
            point = likelihood.evaluate(position, replace(point, sites=unsettled))
        return point

    jacobian = likelihood.coordinates.jacobian(vector)
    steps = 0.1 * np.linalg.solve(jacobian, np.linalg.cholesky(solution.covariance))
    pairs = [(at(vector + step), at(vector - step)) for step in steps.T]
    assert max(abs(above.value - below.value) / 0.2 for above, below in pairs) < 0.02
    information = np.array([(below.gradient - above.gradient) @ steps / 2 for above, below in pairs])
    covariance = jacobian @ steps @ np.linalg.inv(information) @ steps.T @ jacobian.T
    assert np.diag(solution.covariance) ** 0.5 == pytest.approx(np.diag(covariance) ** 0.5, rel=0.015)


@pytest.mark.parametrize("known", [True, False])
def test_risks_at_a_known_and_at_a_new_site(known):
    fit, (visits, subjects) = fit_of(), tables()
    some, visits = subjects.filter(pl.col("exit") > 2).head(8), visits.filter(pl.col("t") <= 2)
    given = some if known else some.with_columns(site=None)
    ours = fit.predict(visits, given, landmark=2, horizons=[5])["risk"]
    for risk, row in zip(ours, some.iter_rows(named=True), strict=True):
        j, sites = fit.fitted.encoding.sites.index(str(row["site"])), fit.solution.sites
        shifts, logs = grid(sites.covariance[j] if known else fit.solution.parameters.site, 9)
        value, rate, shape = given_shifts(fit, visits.filter(id=row["id"]), row, shifts + known * sites.mean[j], 2)
        weights = np.exp(value + logs[:, None])
        expected = np.average(-np.expm1(-rate * (5**shape - 2**shape)), weights=weights)
        assert risk == pytest.approx(expected, abs=2e-4 if known else 2e-3)


def test_a_site_that_the_fit_never_saw_is_new_with_a_warning():
    fit, (visits, subjects) = fit_of(), tables()
    some = subjects.filter(pl.col("exit") > 2).head(3)
    with pytest.warns(jmh.ModelWarning, match="never saw 1 of the sites in column 'site', such as '99'"):
        unseen = fit.forecast(visits, some.with_columns(site=99), landmark=2, times=[3])
    assert unseen.equals(fit.forecast(visits, some.with_columns(site=None), landmark=2, times=[3]))
    with pytest.raises(jmh.DataError, match="null stands for a new site"):
        fit.predict(visits, some.drop("site"), landmark=2, horizons=[5])


def test_a_forecast_without_visits_is_the_sites_own():
    fit, subjects = fit_of(), tables()[1].head(15)
    found = fit.forecast(None, subjects, landmark=0, times=[0]).join(subjects.cast({"site": pl.String}), on="id")
    effects = fit.site_effects().pivot("term", index="site", values="mean").join(found, on="site")
    p = fit.solution.parameters
    assert effects["mean"].to_numpy() == pytest.approx(p.beta[0] + effects["site[mean]"].to_numpy(), abs=1e-6)
    log_variance = p.tau[0] + effects["site[log_variance]"].to_numpy()
    assert effects["within_sd"].to_numpy() == pytest.approx(np.exp(log_variance / 2), rel=0.01)


def test_saved_and_compared(tmp_path):
    fit = fit_of()
    fit.save(tmp_path / "fit.jmh")
    loaded, asked = jmh.load(tmp_path / "fit.jmh"), {"landmark": 1, "horizons": [4], "intervals": True}
    some = tables()[0], tables()[1].filter(pl.col("exit") > 1).head(5)
    assert loaded.model == fit.model
    assert loaded.predict(*some, **asked).equals(fit.predict(*some, **asked))
    comparison = jmh.compare(fit_of(hazard="Surv(exit, cause) ~ x"), fit)
    assert comparison["df"][1] == 3
    assert comparison["p_value"][1] < 1e-6


@pytest.mark.slow
def test_robust_and_bootstrap_errors_take_sites_as_units():
    data, model = tables(1500, 60), replace(MODEL, baseline="unspecified")
    fit = model.fit(*data, control=QUIET)
    robust = model.fit(*data, control=QUIET, cluster="site").tidy()["std_error"]
    resampled = fit.bootstrap(*data, replicates=40, seed=1).tidy()["std_error"]
    for other in (robust, resampled):
        assert other.to_numpy() == pytest.approx(fit.tidy()["std_error"].to_numpy(), rel=0.3)


def test_sites_that_do_not_differ_leave_an_ordinary_fit():
    visits, subjects = tables()
    subjects = subjects.with_columns(site=pl.col("id") // 30)
    fit, plain = (
        model.fit(visits, subjects, control=QUIET).tidy()
        for model in (MODEL, replace(MODEL, mean="y ~ t + (1 | id)", variance="~ 1", hazard="Surv(exit, cause) ~ x"))
    )
    both = plain.join(fit, on=["submodel", "term"])
    assert ((both["estimate"] - both["estimate_right"]).abs() < 0.3 * both["std_error"]).all()
    assert fit["std_error"].null_count() == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mean": "y ~ t + (1 | pid) + (1 | site)"}, "identified by both"),
        ({"mean": "y ~ t + (1 | id) + (t | site)"}, "Only the subjects"),
        ({"variance": "~ 1 + (1 | region)"}, "sites of both"),
        ({"hazard": "Surv(exit, cause) ~ x + (1 | id)"}, "no random effects of its own"),
        ({"hazard": "Surv(exit, cause) ~ x + (x | site)"}, "random intercept alone"),
        ({"within_visit": "~ 1 + (1 | site)"}, "takes no sites"),
    ],
)
def test_formulas_that_are_refused(changes, words):
    with pytest.raises(jmh.FormulaError, match=words):
        replace(MODEL, **changes)


def test_terms_are_added_in_any_order():
    model = jmh.add_terms(jmh.JointModel("y ~ (1 | site) + (t | pid)", id="pid"), variance="(1 | site) + (1 | pid)")
    assert model.variance == "~ (1 | pid) + (1 | site)"
    assert jmh.add_terms(jmh.JointModel("y ~ (1 | pid)"), mean="(1 | site)").spec.site == "site"


def test_data_that_are_refused():
    visits, subjects = tables()
    with pytest.raises(jmh.DataError, match="has 2 sites"):
        MODEL.fit(visits, subjects.with_columns(pl.col("site") % 2))
    with pytest.raises(jmh.DataError, match="must be the same on all"):
        MODEL.fit(visits.with_columns(site=pl.col("t")), subjects.drop("site"))
    for argument in ("weights", "cluster"):
        with pytest.raises(jmh.ModelError, match="sites cannot be combined"):
            MODEL.fit(visits, subjects, **{argument: "x"})


def test_the_prognostic_index_has_the_sites_shift():
    fit, subjects = fit_of(), tables()[1].head(15).with_columns(x=0.0)
    shifts = fit.site_effects().filter(term="site[log_hazard 1]").sort(pl.col("site").cast(pl.Int64))["mean"]
    assert fit.prognostic_index(None, subjects, landmark=0)["index"].to_list() == pytest.approx(shifts, abs=1e-6)
    new = fit.prognostic_index(None, subjects.with_columns(site=None), landmark=0)
    assert new["index"].to_list() == pytest.approx([0] * 15, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("sites", "baseline"), [(10, "unspecified"), (30, "weibull")])
def test_the_error_at_a_large_known_site_is_that_under_a_factor(sites, baseline):
    """However few or many the other sites are, and so however well their average is known."""
    visits, subjects = tables(4500, sites)
    model = replace(MODEL, baseline=baseline)
    as_factor = {
        part: getattr(model, part).replace("(1 | site)", "factor(site)") for part in ("mean", "variance", "hazard")
    }
    some = subjects.filter(pl.col("exit") > 1).head(40)
    found, expected = (
        one.fit(visits, subjects, control=QUIET).predict(visits, some, landmark=1, horizons=[3], intervals=True)
        for one in (model, replace(model, **as_factor))
    )
    assert found["std_error"].to_list() == pytest.approx(expected["std_error"].to_list(), rel=0.1)
