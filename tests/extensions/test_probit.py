"""The probit link, against R, brute-force integration, closed forms and simulated truth.

R's numbers are from version 4.2.2, where ``d`` is pbc2 and ``first`` is ``d[!duplicated(d$id), ]``.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from extensions.support import summary_of
from kernels.test_densities import run, tails_kernel
from scipy import stats
from scipy.special import log_ndtr, ndtr

import jointva as jv
from jointva.families import with_link
from jointva.kernels.links import LinkCode

PBC2 = jv.datasets.load_pbc2()
FIRST = PBC2.drop_duplicates("id")
LIVER = "I(hepatomegaly == 'Yes')"
TRUTH = {
    "binomial": {"Intercept": -0.5, "t": 0.4},
    "beta": {"Intercept": -0.5, "t": 0.4, "log(precision)": 2.5},
    "ordinal": {"t": 0.4, "0|1": -0.5, "1|2": 0.3, "2|3": 1.5},
}
DEATH = {"Intercept": -1.5, "value(y)": 0.7}
SD = 0.7
Z = np.linspace(-8, 8, 321)  # a grid for the standardised random intercept
every_family = pytest.mark.parametrize("family", TRUTH)


def fit_alone(formula, family, data, time="year"):
    marker = jv.Marker(formula, family=family, link="probit")
    return jv.JointModel({"y": marker}, data=data, time=time, id="id").fit("exact")


@cache
def study(family):
    """Returns a simulated study with late entry, and its exact fit."""
    simulated = jv.simulate(
        {"y": jv.Marker("y ~ t + (1 | id)", family=family, link="probit")},
        {"death": jv.Event("Surv(entry, stop, dead) ~ value(y)", baseline="constant")},
        time="t",
        params={"y": TRUTH[family], "death": DEATH},
        cov_re=SD**2,
        n=400,
        visits=[0.5, 1, 1.5, 2, 2.5],
        entry=lambda rng, n: rng.uniform(0, 0.5, n),
        censoring=3,
        seed=1,
    )
    return simulated, simulated.model().fit("exact")


def effects_and_hazards(fit):
    """Returns the random intercept and the constant hazard along the grid."""
    b = Z * np.sqrt(fit.cov_re.iloc[0, 0])
    return b, np.exp(fit.params["death", "Intercept"] + fit.params["death", "value(y)"] * b)


def marker_likelihoods(fit, family, visits):
    """Returns each subject's likelihood of their measurements along the grid, times the normal density."""
    own, y = fit.params["y"], visits[["y"]].to_numpy(dtype=float)
    eta = own.get("Intercept", 0) + own["t"] * visits[["t"]].to_numpy() + effects_and_hazards(fit)[0]
    if family == "binomial":
        densities = ndtr((2 * y - 1) * eta)
    elif family == "beta":
        precision = np.exp(own["log(precision)"])
        densities = stats.beta.pdf(y, precision * ndtr(eta), precision * ndtr(-eta))
    else:
        cuts = np.array([-np.inf, *own.iloc[1:], np.inf])
        densities = ndtr(cuts[y.astype(int) + 1] - eta) - ndtr(cuts[y.astype(int)] - eta)
    return pd.DataFrame(densities).groupby(visits["id"].to_numpy()).prod() * stats.norm.pdf(Z)


def mean_response(own, family, t, b=0.0, variance=0.0):
    """Returns the mean if the random intercept is normal about b: E Phi(eta) = Phi(E eta / sqrt(1 + variance))."""
    shifts = -own.iloc[1:] if family == "ordinal" else [own["Intercept"]]
    return sum(ndtr((shift + own["t"] * t + b) / np.sqrt(1 + variance)) for shift in shifts)


def test_the_compiled_tails_are_scipys_far_out():
    eta = np.array([-200, -40, -30.1, -29.9, -20, -8, -1e-9, 0, 1e-9, 8, 20, 29.9, 30.1, 40, 200])
    lower, upper, log_density = log_ndtr(eta), log_ndtr(-eta), stats.norm.logpdf(eta)
    expected = [lower, np.exp(log_density - lower), upper, -np.exp(log_density - upper)]
    # The kernels' exponential saturates at 5e-131.
    np.testing.assert_allclose(run(tails_kernel, LinkCode.PROBIT.value, eta), expected, rtol=1e-10, atol=1e-125)


def test_a_mixed_model_is_glmers():
    # lme4::glmer(I(hepatomegaly == "Yes") ~ year + (1 | id), d, binomial("probit"), nAGQ = 25,
    #             control = lme4::glmerControl(optimizer = "bobyqa"))
    fit = fit_alone(f"{LIVER} ~ year + (1 | id)", "binomial", PBC2)
    assert fit.llf == pytest.approx(-1048.775745, abs=5e-3)
    np.testing.assert_allclose(fit.params, [0.04498870, 0.07794829], atol=1e-4)
    np.testing.assert_allclose(fit.bse, [0.10329848, 0.01371572], rtol=3e-3)
    assert np.sqrt(fit.cov_re.iloc[0, 0]) == pytest.approx(1.47732885, abs=1e-3)


def test_a_binary_regression_is_glms():
    # glm(I(hepatomegaly == "Yes") ~ log(serBilir) + albumin, binomial("probit"), first,
    #     control = list(epsilon = 1e-14))
    # Its standard errors are from the expected information, which under this link is not the observed.
    fit = fit_alone(f"{LIVER} ~ log(serBilir) + albumin", "binomial", FIRST)
    assert fit.llf == pytest.approx(-186.3836662, abs=1e-6)
    np.testing.assert_allclose(fit.params, [1.95563453, 0.44610919, -0.61266674], atol=1e-5)
    pearson = [0.25240827, 1.54520382, -0.97920053, 0.58364555]
    np.testing.assert_allclose(fit.residuals("standardised")["y"].head(4), pearson, atol=1e-5)


def test_an_ordinal_regression_is_polrs():
    # MASS::polr(factor(histologic) ~ log(serBilir) + albumin, first, method = "probit", Hess = TRUE,
    #            control = list(reltol = 1e-14))
    fit = fit_alone("histologic ~ log(serBilir) + albumin", "ordinal", FIRST)
    assert fit.llf == pytest.approx(-347.4466242, abs=1e-6)
    np.testing.assert_allclose(fit.params, [0.32527844, -0.76924219, -4.34939567, -3.24462703, -2.09769304], atol=1e-5)
    np.testing.assert_allclose(fit.bse, [0.06873830, 0.17224971, 0.64446727, 0.63362400, 0.62376324], rtol=1e-3)
    np.testing.assert_allclose(fit.fitted()["y"].head(3), [2.81547292, 1.56583213, 2.03268882], atol=1e-5)


@every_family
def test_the_simulated_truth_is_recovered(family):
    fit = study(family)[1]
    assert fit.converged
    np.testing.assert_array_less(abs(fit.params - [*TRUTH[family].values(), *DEATH.values()]), 3 * fit.bse)
    sd = fit.variance_components().iloc[0]
    assert abs(sd["estimate"] - SD) < 3 * sd["se"]


@every_family
@pytest.mark.parametrize("likelihood", ["exact", "gva"])
def test_the_joint_likelihood_is_the_brute_force_integral(family, likelihood):
    simulated, fit = study(family)
    if likelihood == "gva":
        fit = simulated.model().fit("gva")
    subjects, hazards = simulated.event_data, effects_and_hazards(fit)[1]
    entry, stop, dead = subjects[["entry", "stop", "dead"]].to_numpy(dtype=float).T[..., None]
    markers = marker_likelihoods(fit, family, simulated.data.dropna()).reindex(subjects["id"])
    markers = markers.fillna(pd.Series(stats.norm.pdf(Z))).to_numpy()  # for those who died before any visit
    joint = (markers * hazards**dead * np.exp(-stop * hazards)).sum(axis=1)
    expected = np.log(joint / (np.exp(-entry * hazards) @ stats.norm.pdf(Z))).sum()
    assert fit.llf + (fit.bound_gap() if likelihood == "gva" else 0) == pytest.approx(expected, abs=5e-3)


@every_family
def test_a_subjects_predictions_are_the_brute_force_integrals(family):
    simulated, fit = study(family)
    at_risk = simulated.event_data.query("stop > 1.5")["id"].head(5)
    visits = simulated.data[simulated.data["id"].isin(at_risk)].query("t <= 1.5").dropna()
    b, hazards = effects_and_hazards(fit)
    posterior = marker_likelihoods(fit, family, visits).to_numpy() * np.exp(-1.5 * hazards)
    posterior /= posterior.sum(axis=1, keepdims=True)
    risk = fit.predict_risk(visits, landmark=1.5, times=2.5)["risk"]
    np.testing.assert_allclose(risk, posterior @ -np.expm1(-hazards), atol=5e-4)
    mean = fit.predict_markers(visits, landmark=1.5, times=2.5)["mean"]
    np.testing.assert_allclose(mean, posterior @ mean_response(fit.params["y"], family, 2.5, b), rtol=1e-3)


@every_family
@pytest.mark.parametrize("sd", [0.5, 5.0])
def test_marginal_means_have_their_closed_form(family, sd):
    rng = np.random.default_rng(0)
    who, t = np.repeat(np.arange(100), 8), rng.uniform(0, 2, 800)
    latent = 0.4 * t + rng.normal(0, sd, 100)[who] + rng.normal(size=800)
    y = {"binomial": latent > 0, "beta": ndtr(latent / 3), "ordinal": np.digitize(latent, [-1, 1])}[family]
    fit = fit_alone("y ~ t + (1 | id)", family, {"id": who, "t": t, "y": y}, "t")
    own, variance = fit.params["y"], fit.cov_re.iloc[0, 0]
    np.testing.assert_allclose(fit.fitted("marginal")["y"], mean_response(own, family, t, 0, variance), atol=1e-9)
    curve = fit.predict_markers(pd.DataFrame(index=[0]), times=[0.1, 1.9], level="population")
    np.testing.assert_allclose(curve["mean"], mean_response(own, family, curve["time"], 0, variance), rtol=1e-3)


@every_family
def test_a_saved_fit_keeps_its_link(family, tmp_path):
    fit = study(family)[1]
    fit.save(tmp_path / "fit.jva", include_data=True)
    loaded = jv.load(tmp_path / "fit.jva")
    assert summary_of(loaded) == summary_of(fit)
    pd.testing.assert_frame_equal(loaded.predict_markers(times=1), fit.predict_markers(times=1))
    pd.testing.assert_series_equal(loaded.residuals("standardised")["y"], fit.residuals("standardised")["y"])

    again = loaded.simulate(seed=2)
    refit = again.model().fit("exact")
    assert "probit link" in summary_of(refit)
    np.testing.assert_array_less(abs(refit.params - fit.params), 3 * fit.bse)


def test_reports_name_the_link_and_give_no_odds_ratio():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    fit = study("binomial")[1]
    summary = fit.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "binomial, probit link" in text
        assert "odds" not in text.lower()
    assert summary.to_frame().loc["y"].filter(like="ratio").isna().all(axis=None)
    assert fit.plot_forest("y", ax=Figure().subplots()).get_xlabel().startswith("Estimate")


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_an_outcome_that_is_all_but_certain_has_a_standardised_residual_near_zero(family):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=300), [-60, -12, 12, 60])
    y = np.digitize(x + rng.normal(size=len(x)), [0] if family == "binomial" else [-1, 0, 1])
    fit = fit_alone("y ~ x", family, {"id": np.arange(len(x)), "t": 0 * x, "x": x, "y": y}, "t")
    np.testing.assert_allclose(fit.residuals("standardised")["y"].tail(4), 0, atol=1e-6)


def test_an_ordinal_variance_keeps_its_digits_beyond_the_last_threshold():
    variances = with_link("ordinal", "probit").variance(np.array([-13.0, 13.0]), 1, np.array([-3.0, 0.0, 3.0]))
    np.testing.assert_allclose(variances, ndtr(-10.0), rtol=1e-9)


def test_beta_draws_stay_in_range_where_the_mean_underflows():
    y = with_link("beta", "probit").draw(np.random.default_rng(0), np.array([-40.0, 40.0]), 1, np.array([2.0]))
    assert 0 < y[0] < 1e-300
    assert 1 - 1e-15 < y[1] < 1
