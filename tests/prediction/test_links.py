"""A family's link is the same in fitting, prediction, residuals and simulation; or else it is refused."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from prediction import models
from scipy import special, stats

import jointva as jv
from jointva.families import FAMILIES, LINKS, Link

PROBIT = Link(special.ndtri, special.ndtr, lambda eta: special.ndtr(-eta), stats.norm.pdf)


@pytest.mark.parametrize("name", LINKS)
def test_the_functions_of_a_link_agree(name):
    link, eta = LINKS[name], np.linspace(-4, 4, 9)
    np.testing.assert_allclose(link.function(link.inverse(eta)), eta, atol=1e-12)
    np.testing.assert_allclose(link.complement(eta), 1 - link.inverse(eta), atol=1e-12)
    np.testing.assert_allclose(link.slope(eta), (link.inverse(eta + 1e-5) - link.inverse(eta - 1e-5)) / 2e-5, rtol=1e-7)


@cache
def sample_and_fit(name):
    """Two groups of independent responses, drawn by the family."""
    family, group = FAMILIES[name], np.arange(4000) % 2
    kappa = np.array([-1.0, 0.0, 1.5] if family.has_thresholds else [1.5] * bool(family.dispersion))
    y = family.draw(np.random.default_rng(0), 2.0 * group - 0.8, 1, kappa)
    sample = pd.DataFrame({"id": np.arange(len(y)), "t": 0.0, "group": group, "y": y})
    return sample, jv.JointModel(jv.Marker("y ~ group", family=name), data=sample, time="t", id="id").fit()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_compiled_density_and_inverse_link_are_the_familys(name):
    """If they had different links, the coefficient or the means would be far off."""
    sample, fit = sample_and_fit(name)
    assert abs(fit.params["y", "group"] - 2.0) < 3 * fit.bse["y", "group"]
    groups = sample.groupby("group")["y"]
    predicted = fit.predict_markers(pd.DataFrame({"group": [0, 1]}), times=0, level="population")["mean"]
    np.testing.assert_array_less(abs(predicted - groups.mean()), groups.sem())
    fitted = sample["y"] - fit.residuals("marginal")["y"]
    np.testing.assert_allclose(fitted.groupby(sample["group"]).mean(), predicted, rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_limits_of_a_mean_are_symmetric_in_the_link(name):
    family, kappa = FAMILIES[name], np.arange(3.0)
    highest = 3 if name == "ordinal" else 1
    scale = np.log if family.link == "log" else lambda mean: special.logit(mean / highest)
    half_width = 0.1 * (scale(0.4 + 1e-6) - scale(0.4 - 1e-6)) / 2e-6
    limits = family.mean_limits(np.array([0.4, 0.0]), np.array([0.1, 0.0]), kappa)
    np.testing.assert_allclose(scale(limits[:, 0]), scale(0.4) + np.array([-half_width, half_width]), rtol=1e-7)
    np.testing.assert_array_equal(limits[:, 1], 0.0)


def test_a_link_without_an_inverse_is_refused():
    with pytest.raises(jv.JointVAError, match="'probit' has no inverse"):
        replace(FAMILIES["binomial"], link="probit")


def test_a_new_link_reaches_means_variances_and_draws(monkeypatch):
    monkeypatch.setitem(LINKS, "probit", PROBIT)
    family, eta, no_kappa = replace(FAMILIES["binomial"], link="probit"), np.full(10_000, 1.0), np.empty(0)
    expected = stats.binom(5, stats.norm.cdf(1.0))
    np.testing.assert_allclose(family.mean(eta, 5, no_kappa), expected.mean())
    np.testing.assert_allclose(family.variance(eta, 5, no_kappa), expected.var())
    draws = family.draw(np.random.default_rng(0), eta, 5, no_kappa)
    assert abs(draws.mean() - expected.mean()) < 3 * stats.sem(draws)


@pytest.mark.parametrize("level", ["subject", "population"])
def test_prediction_refuses_a_link_that_its_kernel_lacks(monkeypatch, level):
    fit = models.of_family("binomial")
    monkeypatch.setitem(LINKS, "probit", PROBIT)
    monkeypatch.setitem(FAMILIES, "binomial", replace(FAMILIES["binomial"], link="probit"))
    with pytest.raises(jv.JointVAError, match=r"'y' cannot be predicted.*probit"):
        fit.predict_markers(times=1, level=level)
