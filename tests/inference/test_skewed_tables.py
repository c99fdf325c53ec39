"""Under a skewed level, Sigma is not the covariance of the effects that the hazards take."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import jmh_polars as jmh

pytestmark = pytest.mark.slow


def moments(sigma, skews):
    """The effects' covariance, by a dense sum."""
    (x, w), index = hermegauss(30), np.indices((30,) * len(sigma)).reshape(len(sigma), -1).T
    theta = x[index] @ np.linalg.cholesky(sigma).T
    for j, skew in enumerate(skews):
        theta[:, j] = sigma[j, j] ** 0.5 * np.expm1(skew * theta[:, j] / sigma[j, j] ** 0.5) / skew
    return np.cov(theta.T, aweights=w[index].prod(axis=1), ddof=0)


@functools.cache
def skewed_fit():
    model = jmh.JointModel(**jmh.true_model("linear"), level="skewed")
    fit = model.fit(*jmh.simulate(200, seed=1), se="none", control=jmh.Control(threads=1, checks=False))
    solution = replace(fit.solution, parameters=replace(fit.solution.parameters, skew=np.array([0.6])))
    return replace(fit, fitted=replace(fit.fitted, solution=solution))


def test_the_covariance_of_two_skewed_levels():
    solution, sigma = skewed_fit().solution, np.array([[4, 1.2, -0.5], [1.2, 1, 0.1], [-0.5, 0.1, 0.5]])
    layout = replace(solution.layout, owners=((0, 1), (0, 1), (0, 1), (0,)), skewed=(0, 1))
    parameters = replace(solution.parameters, sigma=sigma, skew=np.array([0.6, -0.4]))
    assert layout.covariance(parameters) == pytest.approx(moments(sigma, parameters.skew))


def test_ratios_are_per_sd_of_the_level_itself():
    fit = skewed_fit()
    covariance = moments(fit.solution.parameters.sigma, [0.6])
    per = fit.hazard_ratios(per_sd=True).filter(scale="sd", cause="1")["per"]
    assert per.to_list() == pytest.approx(np.diag(covariance) ** 0.5)


def test_the_residual_variability_is_uncorrelated_with_the_level_itself():
    fit = skewed_fit()
    (of_b, shared), (_, of_omega) = moments(fit.solution.parameters.sigma, [0.6])
    nu, (level, variability) = shared / of_b, fit.solution.parameters.hazard[0, -2:]
    left = of_omega - nu * shared
    assert fit.reparameterised().filter(submodel="covariance")["estimate"].to_list() == pytest.approx([nu, left])
    ratios = fit.hazard_ratios(per_sd=True, residual=True).filter(scale="sd", cause="1")["log_hazard_ratio"]
    assert ratios.to_list() == pytest.approx([(level + nu * variability) * of_b**0.5, variability * left**0.5])
