"""Simulated units follow the model, and keep the design."""

import numpy as np
import pandas as pd
import pytest
from several_units.support import draw, fitted, load_diabetic

import jointva as jv

RATES = {("blind", "Intercept"): -1.0, ("blind", "trt"): -0.7}


def study(n, **arguments):
    covariates = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "eye": ["left", "right"] * n, "trt": [0, 1] * n})
    blind = jv.Event("Surv(start, stop, status) ~ trt + (1 | id)", unit="eye", baseline="constant")
    arguments = {"covariates": covariates, "censoring": 3, "cov_frailty": [[1.0]], "seed": 1} | arguments
    return jv.simulate(events={"blind": blind}, time="t", params=RATES, **arguments)


def both_survive(left, right):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return np.average(np.exp(-np.exp(nodes - 1) * (left + right * np.exp(-0.7))), weights=weights)


@pytest.mark.parametrize("entry", [0, 1])
def test_joint_survival_of_two_eyes(entry):
    stop = study(10_000, entry=entry).event_data.pivot(index="id", columns="eye", values="stop")
    for left, right in [(2, 2), (1.5, 2.9), (2.9, entry)]:
        expected = both_survive(left, right) / both_survive(entry, entry)
        assert ((stop["left"] > left) & (stop["right"] > right)).mean() == pytest.approx(expected, abs=0.015)


def test_each_unit_has_its_own_changing_covariates():
    covariates = pd.DataFrame({"id": 1, "eye": ["left", "right", "left"], "t": [0, 0, 1e-3], "trt": [0, 0, 1]})
    rows = study(1, covariates=covariates, censoring=2e-3).event_data
    assert rows[["eye", "trt", "start", "stop"]].to_numpy().tolist() == [
        ["left", 0, 0, 1e-3],
        ["left", 1, 1e-3, 2e-3],
        ["right", 0, 0, 2e-3],
    ]


def test_covariates_must_list_the_units():
    with pytest.raises(jv.DataError, match="needs a row for each unit"):
        study(2, covariates=pd.DataFrame({"trt": [0, 1]}))
    with pytest.raises(jv.DataError, match="several rows"):
        study(2, covariates=pd.DataFrame({"id": 1, "eye": "left", "trt": [0, 1]}))


def test_a_fit_is_recovered_from_its_own_simulation():
    fit = fitted()
    simulated = fit.simulate(n=1500, seed=2)
    teeth = simulated.tables["decay"].merge(simulated.tables["death"])
    assert (teeth["stop"] <= teeth["end"]).all()
    lost = teeth[teeth["cause"] > 0].merge(simulated.data)
    assert (lost["t"] > lost["stop"]).any()  # the visits go on
    assert teeth.groupby("id").size().mean() == pytest.approx(draw()[1].groupby("id").size().mean(), abs=0.05)

    with pytest.warns(jv.DataWarning, match="no row for the event"):  # a few die before any of their teeth enters
        model = simulated.model()
    refit = model.fit("exact", start=fit)
    assert ((refit.params - fit.params) / refit.bse).abs().max() < 3.5


def test_units_that_failed_are_followed_as_long_as_the_others():
    table = load_diabetic()
    blind = jv.Event("Surv(time, status) ~ trt + (1 | id)", unit="eye", baseline="weibull")
    fit = jv.JointModel(events={"blind": blind}, data=table, time="t").fit("exact")
    simulated = fit.simulate(n=4000, seed=1).event_data
    assert simulated["status"].mean() == pytest.approx(table["status"].mean(), abs=0.02)

    no_events = fit.simulate(params={("blind", "Intercept"): -40}, seed=1).event_data
    last_censored = table[table["status"] == 0].groupby("id")["time"].max()
    assert (
        no_events.groupby("id")["time"].min()[last_censored.index]
        >= table[table["status"] == 0].groupby("id")["time"].min()
    ).all()
    assert (fit.simulate(censoring=5, params={("blind", "Intercept"): -40}, seed=1).event_data["time"] == 5).all()
