"""The limits of a subject's own risk, by the share of brute-force draws that lie below them."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prediction import models
from prediction.brute_force_intervals import parameter_draws
from prediction.cases import LANDMARK, NAMES, case_of
from prediction.models import DATA, SURV, assert_same, fitted
from prediction.models import own as rows_of
from scipy.special import ndtr

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.prediction.own_risk import mixture_quantile

OPTIONS = {"landmark": LANDMARK, "times": 3.0, "alpha": 0.1, "interval": "subject"}
TAILS = [0.05, 0.95]


def with_known_parameters(fit):
    model = fitted_model_of(fit)
    return jv.JointResults(replace(model, covariance=1e-8 * model.covariance))


def shares_below(case, fit, truths):
    """For survival and each risk that is not zero, the share of the draws below the lower and the upper limit."""
    limits = fit.predict_risk(*case.tables, **OPTIONS).set_index("event").query("risk > 0")[["lower", "upper"]]
    limits.loc["survival"] = fit.predict_survival(*case.tables, **OPTIONS).iloc[0]
    shares = []
    for truth in truths:
        survival, numbers = case.each_draw(truth, 3.0)
        draws = {name: values for name, values in (numbers | {"survival": survival}).items() if name in limits.index}
        shares.append([truth.weights @ np.less.outer(draws[name], limits.loc[name].to_numpy()) for name in draws])
    return np.mean(shares, axis=0)


@pytest.mark.parametrize("name", NAMES)
def test_the_spread_from_the_random_effects(name):
    case = case_of(name)
    truth = replace(case.truth, n_draws=1 << 13) if name == "competing" else case.truth  # three effects need more
    for shares in shares_below(case, with_known_parameters(case.fit), [truth]):
        assert shares == pytest.approx(TAILS, abs=0.005)


def test_the_spread_of_an_expected_number_on_gap_time():
    case = case_of("gap")
    numbers = copy(case.truth).renewals("relapse", case.last_relapse, LANDMARK, 3.0, ["death"], 120, of_each_draw=True)
    row = with_known_parameters(case.fit).predict_risk(*case.tables, **OPTIONS).iloc[-1]
    shares = [np.average(numbers < row[limit], weights=case.truth.weights[:512]) for limit in ("lower", "upper")]
    assert shares == pytest.approx(TAILS, abs=0.01)  # from only 512 draws


def test_the_spread_from_the_parameters_too():
    """The brute force draws the parameters, and so does without the delta method."""
    case = case_of("weibull")
    for shares in shares_below(case, case.fit, parameter_draws(case.truth, 64)):
        assert shares == pytest.approx(TAILS, abs=0.01)


def test_without_random_effects_the_limits_are_the_confidence_limits():
    fit = fitted(None, {"death": SURV + "x + t"}, DATA.deaths)
    for predict in (fit.predict_risk, fit.predict_survival):
        options = {"landmark": 1.0, "times": [1.0, 2.0, 3.5]}
        assert_same(predict(**options, interval="subject"), predict(**options), 1e-5)


@pytest.mark.parametrize("share", [0.0, 1e-8, 1e-4])
def test_a_variance_near_zero_adds_no_spread(share):
    """Its root has an infinite derivative there, which must not reach the limits."""
    model = fitted_model_of(fitted("a ~ t + (1 | id)", {"death": SURV + "x + t"}))
    theta = model.maximum.theta.copy()
    theta[model.layout.psi] *= share
    fit = jv.JointResults(replace(model, maximum=replace(model.maximum, theta=theta)))
    new = pd.DataFrame({"x": [0.0]})
    held = model.covariance.copy()
    held[model.layout.psi] = held[:, model.layout.psi] = 0.0
    expected = jv.JointResults(replace(fitted_model_of(fit), covariance=held)).predict_risk(new, landmark=0, times=3)
    assert_same(fit.predict_risk(new, landmark=0, times=3, interval="subject"), expected, 2e-3)


def test_only_the_limits_change_and_they_do_not_depend_on_the_other_subjects():
    fit = models.simple()
    options = {"landmark": {k: k / 100 for k in range(1, 151)}, "times": [1.0, 3.0]}
    confidence = fit.predict_risk(**options)
    found = fit.predict_risk(**options, interval="subject")
    assert_same(found.drop(columns=["lower", "upper"]), confidence.drop(columns=["lower", "upper"]), 0)
    assert (found["upper"] - found["lower"] >= confidence["upper"] - confidence["lower"]).all()
    assert rows_of(found, 100).iloc[0][["risk", "lower", "upper"]].tolist() == [0, 0, 0]

    alone = rows_of(DATA.visits, 100)
    assert_same(fit.predict_risk(alone, **options, interval="subject"), rows_of(found, 100))
    survival = fit.predict_survival(alone, **options, interval="subject")
    np.testing.assert_allclose(1 - survival[["upper", "lower"]], rows_of(found, 100)[["lower", "upper"]], atol=1e-6)


def test_options():
    fit = models.simple()
    with pytest.raises(jv.FormulaError, match="Did you mean 'subject'"):
        fit.predict_risk(landmark=1, times=2, interval="subjects")
    assert "lower" not in fit.predict_survival(landmark=1, times=2, interval="subject", alpha=None)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(-3, 3))
def test_a_mixtures_quantile_has_its_probability(seed, n_components, z):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(n_components), 5)
    means = rng.uniform(-5, 5, weights.shape)
    sds = rng.uniform(0.1, 3, weights.shape)
    x = mixture_quantile(weights, means, sds, z)
    below, above = ((weights * ndtr((x[:, None] + shift - means) / sds)).sum(axis=1) for shift in (-0.01, 0.01))
    assert ((below <= ndtr(z)) & (ndtr(z) <= above)).all()
