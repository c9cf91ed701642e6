"""Profile-likelihood intervals and curves."""

import numpy as np
import pandas as pd
import pytest
from oracle_shapes import SHAPES
from scipy import optimize, stats
from small_models import DATA, joint, joint_fit

import jointva as jv
from jointva.examples import pbc2

# confint(profile(lmer(..., REML = FALSE))) in lme4 1.1-31, on the first 60 patients of pbc2
LME4 = {
    "Intercept": (-0.701567279, 2.16049057),
    "year": (0.181280862, 0.31917053),
    "age": (-0.030820031, 0.02394398),
    "sd(Intercept)": (0.853743882, 1.25101552),
    "sd(year)": (0.153850417, 0.27962057),
    "cor(Intercept, year)": (0.194440683, 0.77404845),
    "sd(residual)": (0.334974035, 0.38813812),
}
SPARED = 1.0 * ((DATA.deaths["event"] == 0) & (DATA.deaths["id"] % 4 == 0))


def interval(fit, key, alpha=0.05):
    return tuple(fit.conf_int(alpha, "profile", key).iloc[0])


def test_intervals_are_those_of_lme4():
    data = jv.datasets.load_pbc2().query("id <= 60")
    fit = jv.JointModel("log(serBilir) ~ year + age + (year | id)", data=data, time="year").fit()
    expected = np.array(list(LME4.values()))
    found = fit.conf_int(method="profile", params=list(LME4))
    np.testing.assert_allclose((found - expected) / np.diff(expected), 0, atol=1e-3)


def test_associations_of_the_example_are_near_the_papers():
    fit = pbc2.model().fit()
    keys = [("death", f"value({marker})") for marker in ("bili", "albumin", "prothrombin")]
    found = fit.conf_int(method="profile", params=keys)
    paper = np.array([(0.53, 1.27), (-2.85, -0.62), (-4.87, 0.61)])
    np.testing.assert_allclose((found - paper) / fit.bse[keys].to_numpy()[:, None], 0, atol=0.1)


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
def test_interval_of_a_constant_hazard_has_a_closed_form(alpha):
    fit = jv.JointModel(events=jv.Event("Surv(stop, event) ~ 1", baseline="constant"), data=DATA.deaths, time="t").fit()
    n_events, critical = DATA.deaths["event"].sum(), stats.chi2.isf(alpha, 1)
    shifts = [optimize.brentq(lambda s: 2 * n_events * (np.expm1(s) - s) - critical, 0, end) for end in (-5, 5)]
    assert interval(fit, "Intercept", alpha) == pytest.approx(fit.params.iloc[0] + shifts, abs=1e-3 * fit.bse.iloc[0])


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [("double_bar", "gva"), ("mean_association", "gva"), ("late_entry", "gva"), ("one_marker", "exact")],
)
def test_holding_a_parameter_at_its_limit_costs_the_critical_deviance(name, likelihood):
    model = SHAPES[name]()[0]
    fit = model.fit(likelihood)
    estimates = pd.concat([fit.params, fit.variance_components()["estimate"]])
    for key, (lower, upper) in fit.conf_int(method="profile", params=list(estimates.index)).iterrows():
        assert lower < estimates[key] < upper
        for limit in (lower, upper):
            held = model.fit(likelihood, fixed={key: limit}, hessian=None)
            assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.01), key


def test_weak_random_effect_reaches_the_ends_of_its_ranges():
    model = SHAPES["random_effect_of_a_changing_covariate"]()[0]
    fit = model.fit()
    lower, upper = interval(fit, "sd(dose)")
    assert lower == 0
    assert 2 * (fit.llf - model.fit(fixed={"sd(dose)": upper}).llf) == pytest.approx(3.841, abs=0.01)
    assert interval(fit, "cor(Intercept, dose)") == (-1, 1)


def test_variance_estimated_at_zero_has_an_upper_limit():
    noise = np.random.default_rng(0).normal(size=(30, 4))
    y = noise - 0.5 * noise.mean(axis=1, keepdims=True)
    data = pd.DataFrame({"id": np.repeat(range(30), 4), "t": np.tile(range(4), 30), "y": y.ravel()})
    with pytest.warns(jv.SingularFitWarning):
        fit = jv.JointModel("y ~ 1 + (1 | id)", data=data, time="t").fit()
    lower, upper = interval(fit, "sd(Intercept)")

    def deviance(sd):
        return -2 * stats.multivariate_normal(np.full(4, y.mean()), upper**2 + sd**2 * np.eye(4)).logpdf(y).sum()

    assert lower == 0
    assert optimize.minimize_scalar(deviance, bounds=(0.1, 3)).fun + 2 * fit.llf == pytest.approx(3.841, abs=0.005)


@pytest.mark.parametrize("side", [-1, 1])
def test_level_without_events_has_an_open_interval(side):
    data = DATA.deaths.assign(spared=-side * SPARED)
    model = jv.JointModel(events=jv.Event("Surv(stop, event) ~ spared", baseline="constant"), data=data, time="t")
    with pytest.warns(jv.ConvergenceWarning):
        fit = model.fit()
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        closed, opened = interval(fit, "spared")[::side]
    exposure = data["stop"].groupby(data["spared"] != 0).sum()
    ratio = np.expm1(stats.chi2.isf(0.05, 1) / 2 / data["event"].sum()) * exposure[False] / exposure[True]
    assert opened == side * np.inf
    assert closed == pytest.approx(-side * np.log(ratio), abs=1e-3)


def test_open_interval_in_a_joint_model_whose_hazard_overflows_far_out():
    model = joint(event="x + t + spared", deaths=DATA.deaths.assign(spared=SPARED))
    with pytest.warns(jv.ConvergenceWarning):
        fit = model.fit()
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        lower, upper = interval(fit, "spared")
    assert lower == -np.inf
    assert 2 * (fit.llf - model.fit(fixed={"spared": upper}).llf) == pytest.approx(3.841, abs=0.005)


@pytest.mark.parametrize("key", [("death", "value(a)"), ("a", "sd(t)"), ("a", "cor(Intercept, t)")])
def test_curve_spans_the_99_percent_interval_and_equals_held_fits(key):
    curve = joint_fit().profile(key)
    assert list(curve) == ["value", "llf", "z"]
    assert (np.diff(curve["z"]) > 0).all()
    np.testing.assert_allclose(curve["z"].iloc[[0, -1]], stats.norm.ppf([0.005, 0.995]), atol=1e-3)
    assert curve["llf"].max() == pytest.approx(joint_fit().llf, abs=1e-5)
    for value, llf, _ in curve.to_numpy()[::6]:
        assert joint().fit(fixed={key: value}).llf == pytest.approx(llf, abs=1e-4)


def test_curve_keeps_the_order_of_given_values():
    curve = joint_fit().profile("value(a)", [1.5, -1, 0])
    assert curve["value"].tolist() == [1.5, -1, 0]
    np.testing.assert_allclose(curve["llf"], [joint().fit(fixed={"value(a)": v}).llf for v in (1.5, -1, 0)], atol=1e-4)


def test_profiles_keep_other_parameters_fixed():
    held = {("death", "x"): 1.0}
    fit = joint().fit(fixed=held)
    assert interval(fit, ("death", "x")) == (1, 1)
    for limit in interval(fit, "value(a)"):
        assert 2 * (fit.llf - joint().fit(fixed=held | {"value(a)": limit}).llf) == pytest.approx(3.841, abs=0.005)
    with pytest.raises(jv.FormulaError, match="held fixed"):
        fit.profile(("death", "x"))


def test_intervals_follow_units_and_weights():
    keys = ["value(a)", "sd(t)", "sd(residual)"]
    expected = joint_fit().conf_int(method="profile", params=keys) * np.array([[1e-6], [1e6], [1e6]])
    rescaled = joint(visits=DATA.visits.assign(a=1e6 * DATA.visits["a"])).fit(hessian=None)
    np.testing.assert_allclose(rescaled.conf_int(method="profile", params=keys), expected, rtol=2e-3)
    # Four copies of each subject double the signed root.
    heavy = joint(weights=dict.fromkeys(DATA.deaths["id"], 4)).fit()
    found = interval(heavy, "value(a)", 2 * stats.norm.sf(2))
    assert found == pytest.approx(interval(joint_fit(), "value(a)", 2 * stats.norm.sf(1)), abs=1e-3)


def test_profile_of_a_robust_fit_gets_a_warning():
    with pytest.warns(jv.JointVAWarning, match="robust"):
        joint().fit(cov_type="robust").conf_int(method="profile", params="value(a)")
