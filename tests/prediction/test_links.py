"""A family's link is the same in fitting, prediction, residuals and simulation; or else it is refused.

Every link in `LINKS` is tested with every family that offers it.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from prediction import models
from scipy import stats

import jointva as jv
from jointva.families import FAMILIES, LINKS, Link, links_of, with_link
from jointva.kernels.links import LINK_CODES
from jointva.kernels.prediction.records import INVERSE_LINKS, inverse_link_kinds

FAMILIES_AND_LINKS = [(family, link) for family in FAMILIES for link in links_of(family)]
FAMILIES_FOR_PROBABILITIES = ["binomial", "beta", "ordinal"]
THRESHOLDS = np.array([-1.0, 0.0, 1.5])

# A link that is not symmetric, and that the kernels lack
SKEWED = stats.genlogistic(3)
SKEWED_LINK = Link(SKEWED.ppf, SKEWED.cdf, SKEWED.sf, SKEWED.pdf)


def add_link(monkeypatch, name, link):
    """Does what an entry in `LINKS` does at import."""
    monkeypatch.setitem(LINKS, name, link)
    monkeypatch.setitem(LINKS, f"cumulative {name}", link.reflected())


@cache
def two_groups(family, link=None):
    """Returns two groups of independent responses, drawn by the family, whose linear predictors differ by two."""
    distribution = with_link(family, link)
    group = np.arange(4000) % 2
    dispersion = np.array([1.5] if distribution.dispersion else [])
    kappa = THRESHOLDS if distribution.has_thresholds else dispersion
    y = distribution.draw(np.random.default_rng(0), 2.0 * group - 0.8, 1, kappa)
    return pd.DataFrame({"id": np.arange(len(y)), "t": 0.0, "group": group, "y": y})


def fit_groups(sample, family, link):
    """Fits the difference between the groups of `two_groups`."""
    return jv.JointModel(jv.Marker("y ~ group", family=family, link=link), data=sample, time="t", id="id").fit()


@pytest.mark.parametrize("link", [*LINKS.values(), SKEWED_LINK.reflected()], ids=[*LINKS, "reflected"])
def test_the_functions_of_a_link_agree(link):
    eta = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(link.function(link.inverse(eta)), eta, atol=1e-12)
    np.testing.assert_allclose(link.complement(eta), 1 - link.inverse(eta), atol=1e-12)
    np.testing.assert_allclose(link.slope(eta), (link.inverse(eta + 1e-5) - link.inverse(eta - 1e-5)) / 2e-5, rtol=1e-7)
    if link.is_symmetric:
        np.testing.assert_allclose(link.inverse(-eta), link.complement(eta), rtol=1e-12)


@pytest.mark.parametrize(("family", "link"), FAMILIES_AND_LINKS)
def test_the_compiled_density_and_inverse_link_are_the_familys(family, link):
    """If they had different links, the coefficient or the means would be far off."""
    sample = two_groups(family, link)
    fit = fit_groups(sample, family, link)
    assert abs(fit.params["y", "group"] - 2.0) < 3 * fit.bse["y", "group"]
    groups = sample.groupby("group")["y"]
    predicted = fit.predict_markers(pd.DataFrame({"group": [0, 1]}), times=0, level="population")["mean"]
    np.testing.assert_array_less(abs(predicted - groups.mean()), groups.sem())
    fitted = sample["y"] - fit.residuals("marginal")["y"]
    np.testing.assert_allclose(fitted.groupby(sample["group"]).mean(), predicted, rtol=1e-9)


@pytest.mark.parametrize(("family", "link"), FAMILIES_AND_LINKS)
def test_limits_of_a_mean_are_symmetric_in_the_link(family, link):
    distribution = with_link(family, link)
    highest = len(THRESHOLDS) if distribution.has_thresholds else 1

    def on_link_scale(mean):
        return LINKS[distribution.link].function(mean / highest)

    half_width = 0.1 * (on_link_scale(0.4 + 1e-6) - on_link_scale(0.4 - 1e-6)) / 2e-6
    expected = on_link_scale(0.4) + np.array([-half_width, half_width])
    limits = distribution.mean_limits(np.array([0.4, 0.0]), np.array([0.1, 0.0]), THRESHOLDS)
    np.testing.assert_allclose(on_link_scale(limits[:, 0]), expected, rtol=1e-7)
    np.testing.assert_array_equal(limits[:, 1], 0.0)


@pytest.mark.parametrize("family", FAMILIES_FOR_PROBABILITIES)
def test_the_logit_as_a_new_link_gives_the_logits_results(monkeypatch, family):
    """Under another name, and not declared symmetric, the logit takes the path of any new link."""
    add_link(monkeypatch, "copy", replace(LINKS["logit"], is_symmetric=False))
    monkeypatch.setitem(LINK_CODES, "copy", LINK_CODES["logit"])
    for name, kind in inverse_link_kinds("copy", LINK_CODES["copy"]).items():
        monkeypatch.setitem(INVERSE_LINKS, name, kind)

    def results(link):
        marker = jv.Marker("y ~ t + (1 | id)", family=family, link=link)
        model = jv.JointModel(marker, models.SURV + "t", models.with_response(family), models.DATA.deaths, time="t")
        fit = model.fit("exact")
        return [
            fit.llf,
            fit.params,
            fit.bse,
            fit.predict_markers(times=1.0).select_dtypes("number"),
            fit.predict_risk(landmark=1.0, times=2.0, alpha=None).select_dtypes("number"),
            fit.residuals("standardised")["y"],
        ]

    for general, special in zip(results("copy"), results("logit"), strict=True):
        np.testing.assert_allclose(general, special, rtol=1e-5, atol=1e-6)


def test_a_new_link_is_offered_for_probabilities_alone(monkeypatch):
    add_link(monkeypatch, "skewed", SKEWED_LINK)
    for family in FAMILIES_FOR_PROBABILITIES:
        assert links_of(family)[0] == "logit"
        assert "skewed" in links_of(family)
        assert "log" not in links_of(family)
    assert links_of("poisson") == ["log"]
    assert with_link("ordinal", "skewed").link == "cumulative skewed"
    with pytest.raises(jv.JointVAError, match="poisson family has no skewed link"):
        with_link("poisson", "skewed")


def test_a_new_link_reaches_starts_means_variances_and_draws(monkeypatch):
    add_link(monkeypatch, "skewed", SKEWED_LINK)
    assert with_link("binomial", "skewed").linearised(np.array([2.0]), 5) == pytest.approx(SKEWED.ppf(2.25 / 5.5))

    eta = np.full(10_000, 1.0)
    at_most = np.append(SKEWED.cdf(THRESHOLDS - 1.0), 1.0)  # P(Y <= j) = F(threshold - eta)
    expected_distributions = {
        "binomial": (stats.binom(5, SKEWED.cdf(1.0)), np.empty(0)),
        "beta": (stats.beta(SKEWED.cdf(1.0), SKEWED.sf(1.0)), np.zeros(1)),
        "ordinal": (stats.rv_discrete(values=(range(4), np.diff(at_most, prepend=0))), THRESHOLDS),
    }
    for family, (expected, kappa) in expected_distributions.items():
        distribution = with_link(family, "skewed")
        np.testing.assert_allclose(distribution.mean(eta, 5, kappa), expected.mean())
        np.testing.assert_allclose(distribution.variance(eta, 5, kappa), expected.var())
        draws = distribution.draw(np.random.default_rng(0), eta, 5, kappa)
        assert abs(draws.mean() - expected.mean()) < 3 * stats.sem(draws)


def test_a_link_without_an_inverse_is_refused():
    with pytest.raises(jv.JointVAError, match="'skewed' has no inverse"):
        replace(FAMILIES["binomial"], link="skewed")


@pytest.mark.parametrize("family", FAMILIES_FOR_PROBABILITIES)
def test_a_fit_refuses_a_link_that_the_kernels_lack(monkeypatch, family):
    add_link(monkeypatch, "skewed", SKEWED_LINK)
    with pytest.raises(jv.JointVAError, match="The kernels have no skewed link"):
        fit_groups(two_groups(family), family, "skewed")

    monkeypatch.setitem(LINK_CODES, "skewed", max(LINK_CODES.values()) + 1)
    with pytest.raises(jv.JointVAError, match="a code but no branch"):
        fit_groups(two_groups(family), family, "skewed")


@pytest.mark.parametrize("level", ["subject", "population"])
def test_prediction_refuses_a_link_that_its_kernel_lacks(monkeypatch, level):
    fit = models.of_family("binomial")
    add_link(monkeypatch, "skewed", SKEWED_LINK)
    monkeypatch.setitem(FAMILIES, "binomial", replace(FAMILIES["binomial"], link="skewed"))
    with pytest.raises(jv.JointVAError, match=r"'y' cannot be predicted.*skewed"):
        fit.predict_markers(times=1, level=level)
