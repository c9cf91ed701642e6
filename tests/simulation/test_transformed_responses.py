"""A refit sees a transformed response as it was drawn, also where no value of its column leads to a draw."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv


def simulate(response, mean=0.5, limit=None, seed=3):
    """One seed gives the same draws, whatever the response is called."""
    return jv.simulate(
        {"m": jv.Marker(f"{response} ~ t + (1 | id)", detection_limit=limit)},
        time="t",
        params={"m": {"Intercept": mean, "t": 0.1}},
        cov_re=0.5,
        cov_resid=0.5,
        covariates={"low": np.tile([0.6, 0.8], 30)},
        visits=[0, 1, 2],
        seed=seed,
    )


def assert_same_fit(found, expected):
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-4)


@pytest.mark.parametrize(
    "response",
    ["sqrt(y)", "I((0.1 * y)^-4)", "I((y^0.5 - 1) / 2)", "I(1 - 1 / sqrt(y))", "plogis(y)", "sin(y)", "log(a / b)"],
)
def test_refit_equals_the_fit_to_the_draws(response):
    plain = simulate("y")
    with pytest.warns(jv.DataWarning, match=r"In 'm'.*All the draws are in the column"):
        transformed = simulate(response)
    np.testing.assert_array_equal(transformed.data.iloc[:, -1], plain.data["y"])
    assert_same_fit(transformed.model().fit(), plain.model().fit())


def test_the_original_column_holds_what_has_an_inverse():
    draws = simulate("y").data["y"]
    with pytest.warns(jv.DataWarning, match=f"no 'y' leads to {(draws < 0).sum()} draws"):
        table = simulate("sqrt(y)").data
    np.testing.assert_allclose(table["y"], (draws**2).where(draws >= 0))
    advised = jv.JointModel("`sqrt(y)` ~ t + (1 | id)", data=table, time="t")
    assert_same_fit(advised.fit(), simulate("y").model().fit())


@pytest.mark.parametrize(("response", "mean"), [("log(y)", 0), ("qlogis(y)", 0), ("sqrt(y)", 10), ("I(y / low)", 0)])
def test_tables_have_no_further_column_if_every_draw_has_an_inverse(response, mean):
    simulated = simulate(response, mean)
    assert list(simulated.data) == ["id", "t", "low", "y"]
    assert_same_fit(simulated.model().fit(), simulate("y", mean).model().fit())


@pytest.mark.parametrize("limit", [0.7, "low"])
@pytest.mark.parametrize(("response", "power"), [("I(y^-2)", -2), ("I(1 / y)", -1), ("I(2 - y^-2)", None)])
def test_detection_limits_censor_the_same_draws(response, power, limit):
    table = simulate("y").data
    lowest = table["low"] if limit == "low" else limit
    if power is None:
        table = table.assign(limit=2 - lowest**-2)
        expected = jv.Marker("y ~ t + (1 | id)", table, detection_limit="limit")
    else:  # a falling transformation censors from above
        table = table.assign(negative=-table["y"], limit=-(lowest**power))
        expected = jv.Marker("I(-negative) ~ t + (1 | id)", table, detection_limit="limit")
    with pytest.warns(jv.DataWarning, match="All the draws"):
        simulated = simulate(response, limit=limit)
    assert_same_fit(simulated.model().fit(), jv.JointModel(expected, time="t").fit())


def test_a_replaced_marker_reads_the_draws_too_or_is_refused():
    with pytest.warns(jv.DataWarning, match="All the draws"):
        simulated = simulate("sqrt(y)")
    found = simulated.model(markers={"m": "sqrt( y ) ~ 1 + (1 | id)"}).fit()
    assert_same_fit(found, simulate("y").model(markers={"m": "y ~ 1 + (1 | id)"}).fit())
    with pytest.raises(jv.DataError, match=r"log\(y\) needs 'y'.*would bias"):
        simulated.model(markers={"m": "log(y) ~ t + (1 | id)"})


@pytest.mark.parametrize("response", ["I((0.1 * prothrombin)^-4)", "log(SGOT / albumin)"])
def test_a_fit_is_simulated_and_its_refit_again(response):
    markers = {"m": f"{response} ~ year + (year | id)", "bili": "log(serBilir) ~ year + (1 | id)"}
    fit = jv.JointModel(markers, "Surv(years, status2) ~ age", jv.datasets.load_pbc2(), time="year").fit()
    with pytest.warns(jv.DataWarning, match="All the draws"):
        simulated = fit.simulate(seed=1)
    refit = simulated.model().fit()
    assert ((refit.params["m"] - fit.params["m"]).abs() < 3 * fit.bse["m"]).all()
    pd.testing.assert_index_equal(refit.simulate(seed=2).model().fit().params["m"].index, fit.params["m"].index)


@given(st.sampled_from([-4, -1, -0.5, 0.25, 0.5, 2, 3]), st.floats(-2, 6), st.integers(0, 100))
def test_no_box_cox_transformation_loses_a_draw(power, mean, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.DataWarning)
        table = simulate(f"I((y^{power} - 1) / {power})", mean, seed=seed).data
    draws = simulate("y", mean, seed=seed).data["y"]
    has_inverse = table["y"].notna()
    np.testing.assert_allclose(((table["y"] ** power - 1) / power)[has_inverse], draws[has_inverse], atol=1e-7)
    assert has_inverse.all() or table.iloc[:, -1].equals(draws)
