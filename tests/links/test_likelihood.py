"""Each kind of association gives the likelihood that brute force does, with its maximum and its curvature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from links.link_cases import CASES, NON_LINEAR, data_of, fitted, model_of, written_out
from links.written_out import model

import jointva as jv

pytestmark = pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")


@pytest.mark.parametrize("name", CASES)
def test_exact_likelihood(name):
    fit = fitted(name)
    assert fit.converged
    assert fit.llf == pytest.approx(written_out(name, fit).total(data_of(name)), abs=5e-3)
    assert fit.llf - 0.6 < fitted(name, "gva").llf < fit.llf + 2e-3


@pytest.mark.parametrize("name", ["combination", "U shape", "corner", "product"])
def test_estimate_and_error_of_the_last_association(name):
    """Along the line on which the other coefficients follow it, the likelihood is at its top and bends as it should."""
    fit = fitted(name)
    covariance = fit.cov_params().to_numpy()
    step = 0.2 * covariance[-1] / np.sqrt(covariance[-1, -1])
    held = dict(fit.variance_components()["estimate"].items())
    information = np.linalg.inv(model_of(name).fit("exact", start=fit, fixed=held).cov_params())
    below, centre, above = (
        written_out(name, fit, fit.params + sign * step).total(data_of(name)) for sign in (-1, 0, 1)
    )
    assert (above - below) / 0.4 == pytest.approx(0, abs=0.03)
    assert 2 * centre - above - below == pytest.approx(step @ information @ step, rel=0.04)


@pytest.mark.parametrize("name", ["U shape", "cap", "logistic", "spline", "product"])
def test_analytic_hessian(name):
    by_differences = model_of(name).fit("gva", hessian="richardson", start=fitted(name, "gva"))
    np.testing.assert_allclose(fitted(name, "gva").bse, by_differences.bse, rtol=2e-3)


@pytest.mark.parametrize("name", ["window", "cap", "function of a difference"])
def test_both_solvers_agree(name):
    assert model_of(name).fit("gva", solver="psqn").llf == pytest.approx(fitted(name, "gva").llf, abs=1e-4)


@pytest.mark.parametrize("association", ["deviation", "mean"])
@pytest.mark.parametrize(
    ("new", "old"),
    [("value(a, lag=0) + slope(a, lag=0)", "value(a) + slope(a)"), ("area(a, window=5)", "area(a)")],
)
def test_no_lag_and_the_whole_window_change_nothing(new, old, association):
    first, second = (model(terms, data_of("lag"), association=association).fit() for terms in (new, old))
    assert first.llf == pytest.approx(second.llf, abs=1e-8)
    np.testing.assert_allclose(first.params, second.params, rtol=1e-6)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)


@settings(max_examples=8)
@given(st.floats(-50, 50).filter(lambda x: abs(x) > 0.01), st.floats(-100, 100))
def test_a_linear_function_only_rescales_the_coefficient(factor, shift):
    data = data_of("spline")
    plain = model("value(a)", data, association="mean").fit("gva")
    scaled = model(f"I({factor} * value(a) + {shift})", data, association="mean").fit("gva")
    assert scaled.llf == pytest.approx(plain.llf, abs=1e-5)
    assert scaled.params.iloc[-1] * factor == pytest.approx(plain.params.iloc[-1], rel=1e-3)
    intercept = scaled.params["death", "Intercept"] + shift * scaled.params.iloc[-1]
    assert intercept == pytest.approx(plain.params["death", "Intercept"], abs=1e-3)


@settings(max_examples=6)
@given(st.floats(0.01, 100), st.floats(-20, 20))
def test_a_curve_does_not_depend_on_the_marker_s_units(factor, shift):
    data = data_of("U shape")
    moved = data.assign(a=factor * (data["a"] + shift))
    fit = model("value(a) + I(value(a)^2)", moved).fit("gva")
    plain = fitted("U shape", "gva")
    assert fit.llf + len(data) * np.log(factor) == pytest.approx(plain.llf, abs=2e-3)
    assert fit.zvalues.iloc[-1] == pytest.approx(plain.zvalues.iloc[-1], abs=5e-3)


def test_a_non_linear_association_held_at_zero_gives_the_linear_fit():
    data = data_of("U shape")
    linear = model("value(a)", data, association="mean").fit("exact")
    held = model("value(a) + plogis(value(a))", data).fit("exact", fixed={"plogis(value(a))": 0})
    assert held.llf == pytest.approx(linear.llf, abs=3e-3)
    np.testing.assert_allclose(held.params[:-1], linear.params, atol=2e-3)
    np.testing.assert_allclose(held.bse[:-1], linear.bse, rtol=0.01)


def test_a_function_of_the_user():
    def softplus(x):
        return np.logaddexp(0, x)

    data = data_of("spline")
    event = jv.Event("Surv(stop, dead) ~ softplus(value(a))", baseline="gompertz")
    theirs = jv.JointModel("a ~ t + (t | id)", event, data, time="t").fit()
    event = jv.Event("Surv(stop, dead) ~ log(1 + exp(value(a)))", baseline="gompertz")
    np.testing.assert_allclose(theirs.params, jv.JointModel("a ~ t + (t | id)", event, data, time="t").fit().params)


@pytest.mark.parametrize("first", ["linear", "curved"])
def test_competing_events_in_either_order(first):
    """Without shared random effects the likelihood is a product, whichever kind of hazard comes first."""
    data = data_of("product")
    data = data.assign(cause=data["dead"] * (1 + data["id"] % 2))
    markers = {"a": "a ~ t + (t | id)", "b": "b ~ t + (1 | id)"}
    events = {
        "linear": jv.Event("Surv(entry, stop, cause == 1) ~ value(b)", baseline="constant"),
        "curved": jv.Event("Surv(entry, stop, cause == 2) ~ value(a) + I(value(a)^2)", baseline="constant"),
    }
    options = {"data": data, "time": "t", "association": "mean", "cov_re": "blocks", "cov_resid": "diagonal"}
    both = jv.JointModel(markers, {first: events[first]} | events, **options).fit("exact")
    alone = [
        jv.JointModel({marker: markers[marker]}, {event: events[event]}, **options).fit("exact")
        for marker, event in (("a", "curved"), ("b", "linear"))
    ]
    assert both.llf == pytest.approx(sum(fit.llf for fit in alone), abs=5e-3)
    errors = pd.concat([fit.bse for fit in alone])
    np.testing.assert_allclose(both.bse[errors.index], errors, rtol=0.01)


def test_non_linear_cases_imply_the_whole_marker():
    for name in NON_LINEAR:
        assert "the whole fitted marker" in str(fitted(name).summary())


def test_a_spline_that_bends_within_a_subject_s_spread():
    """The expected values are from a grid of 64 x 19 nodes. With Gauss-Hermite nodes, refinement stops too soon."""
    death = "Surv(years, status2) ~ sex + ns(value(m), 3)"
    pbc2 = jv.datasets.load_pbc2()
    fit = jv.JointModel({"m": "log(serBilir) ~ year + (year | id)"}, {"death": death}, pbc2, time="year").fit("exact")
    key = ("death", "ns(value(m), 3)[2]")
    assert fit.params[key] == pytest.approx(-5.78, abs=0.05)
    assert fit.bse[key] == pytest.approx(5.40, rel=0.01)


@pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")
def test_a_lagged_value_that_cancels_most_of_a_non_linear_link():
    """Some patients have one measurement and a long follow-up, so each of the two terms alone varies enormously."""
    pbc2 = jv.datasets.load_pbc2()

    def fit(terms):
        death = f"Surv(years, status2) ~ age + value(m, lag=1) + {terms}"
        markers = {"m": "log(serBilir) ~ year + (year | id)"}
        return jv.JointModel(markers, {"death": death}, pbc2, time="year", association="mean").fit("gva")

    linear, power = fit("value(m)"), fit("I(value(m)^1)")
    assert power.llf == pytest.approx(linear.llf, abs=5e-3)
    np.testing.assert_allclose(power.bse, linear.bse, rtol=5e-3)
    np.testing.assert_allclose(power.residuals("martingale"), linear.residuals("martingale"), atol=5e-3)
    assert fit("value(m) + I(value(m)^2)").converged
    assert fit("slope(m) + I(value(m)^2) + I(value(m, lag=1)^2)").converged  # these two arguments are equal at first
