"""Likelihood-ratio tests across baselines, which the package may have changed without being asked."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv

RNG = np.random.default_rng(1)
LIFE = np.exp(0.6 * RNG.normal(size=1000))
ROWS = pd.DataFrame({"x": RNG.integers(0, 2, 1000), "stop": np.minimum(LIFE, 4), "dead": LIFE < 4})
ROWS = ROWS.assign(arm=ROWS["x"].map({0: "control", 1: "drug"}), rare=np.arange(1000) < 60)


def fit(terms, baseline=None, data=ROWS):
    return jv.JointModel(events=jv.Event(f"Surv(stop, dead) ~ {terms}", baseline=baseline), data=data, time="t").fit()


@pytest.mark.parametrize(
    ("terms", "baseline"),
    [("x * t", None), ("arm * log(t)", None), ("x + strata(rare)", None), ("x", "weibull"), ("x * ns(t, 3)", None)],
)
def test_no_test_where_the_automatic_baseline_differs(terms, baseline):
    with pytest.warns(jv.JointVAWarning, match="different baseline hazards.*Write the same baseline"):
        row = jv.anova(fit("x"), fit(terms, baseline)).iloc[1]
    assert np.isnan(row["pvalue"])
    assert row["note"].startswith("no test")


@pytest.mark.parametrize(("smaller", "larger"), [("x", "x + x:t"), ("arm", "arm + arm:t")])
def test_the_advice_gives_a_test_of_the_effect_alone(smaller, larger):
    first, second = fit(smaller), fit(larger)
    row = jv.anova(first, second).iloc[1]
    assert row["df"] == 1
    assert row["pvalue"] == pytest.approx(second.pvalues.iloc[2], abs=0.01)
    assert row["pvalue"] > 0.05


@pytest.mark.parametrize(("terms", "baseline"), [("x", "constant"), ("x", "gompertz"), ("x + t", None)])
def test_a_straight_log_hazard_is_nested_in_the_spline(terms, baseline):
    assert jv.anova(fit(terms, baseline), fit("x"))["pvalue"].iloc[1] < 1e-10


@pytest.mark.parametrize(("time", "baseline"), [("t", None), ("t", "gompertz"), ("log(t)", "weibull")])
def test_a_factors_product_with_time_is_coded_beside_the_baseline(time, baseline):
    by_factor, by_number = (fit(f"{x} + {x}:{time}", baseline) for x in ("arm", "x"))
    np.testing.assert_allclose(by_factor.params, by_number.params, atol=1e-6)
