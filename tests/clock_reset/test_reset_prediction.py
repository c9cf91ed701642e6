"""Predictions through states whose clocks restart, against the integrals written out."""

import numpy as np
import pandas as pd
import pytest
from clock_reset.studies import (
    CHAIN,
    chain_fit,
    chain_prediction,
    chain_study,
    illness_death,
    illness_death_model,
    rule,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import jointva as jv

TABLE = illness_death()
NEW = pd.DataFrame({"x": [0.5]})
MEASURED = ((0.5, 0.4), (1.0, 0.7))


def tables_of(path, end):
    """Returns the tables of a subject with x = 1, who takes a path of (event, time) and is then followed to the end."""
    times = [0.0, *(t for _, t in path), end]
    states = ["well", *(CHAIN[event][1][1] for event, _ in path), "censored"]
    stays = pd.DataFrame({"state": states[:-1], "start": times[:-1], "stop": times[1:], "to": states[1:]})
    stays = stays.assign(id=1, x=1, since=stays["start"], dead=False)
    tables = {event: stays[stays["state"] == source] for event, (_, (source, _), _) in CHAIN.items()}
    return pd.DataFrame(MEASURED, columns=["t", "y"]).assign(id=1, x=1), tables


@pytest.mark.parametrize(
    ("path", "landmark"),
    [
        ((), 1.0),
        ((("onset", 0.4),), 1.5),
        ((("onset", 1.5),), 1.5),
        ((("onset", 0.4), ("worse", 1.2)), 1.2),
        ((("sudden", 0.7),), 2.0),
    ],
)
def test_states_risks_and_hazards_are_the_nested_integrals(path, landmark):
    fit = chain_fit()
    visits, tables = tables_of(path, 6.0)
    options = {"event_data": tables, "landmark": landmark, "times": [2.5, 4.0], "alpha": None}
    states = fit.predict_states(visits, **options).query("time == 4").set_index("state")["probability"]
    risks = fit.predict_risk(visits, **options).query("time == 4").set_index("event")["risk"]
    hazards = fit.predict_hazard(visits, **options).query("time == 4").set_index("event")["hazard"]

    expected = chain_prediction(fit, 1, path, landmark, 4.0, MEASURED)
    assert states.to_dict() == pytest.approx({state: expected.get(state, 0) for state in states.index}, abs=3e-4)
    assert states.sum() == pytest.approx(1, abs=1e-10)
    assert risks.to_dict() == pytest.approx({event: expected.get(("risk", event), 0) for event in CHAIN}, abs=3e-4)
    rates = {key[1]: value for key, value in expected.items() if key[0] == "rate"}
    assert hazards.to_dict() == pytest.approx({e: rate / expected[CHAIN[e][1][0]] for e, rate in rates.items()}, 2e-3)


def test_a_dense_grid_of_times_is_as_accurate():
    fit = chain_fit()
    options = {"landmark": 0, "times": np.linspace(0, 4, 25), "alpha": None}
    new = pd.DataFrame({"x": [1]})
    expected = chain_prediction(fit, 1, (), 0.0, 4.0)
    states = fit.predict_states(new, **options).query("time == 4").set_index("state")["probability"]
    assert states.to_dict() == pytest.approx({state: expected[state] for state in states.index}, abs=3e-4)


def test_what_happens_after_the_landmark_is_not_used():
    fit = chain_fit()
    options = {"landmark": 1.0, "times": 4.0, "alpha": None}
    visits, with_future = tables_of((("onset", 1.5), ("worse", 2.0)), 6.0)
    for predict in (fit.predict_risk, fit.predict_linear_predictor):
        pd.testing.assert_frame_equal(predict(visits, event_data=with_future, **options), predict(visits, **options))


def test_residual_life_and_standardised_survival_go_through_the_states():
    fit = chain_fit()
    life = fit.predict_residual_life(pd.DataFrame({"x": [1]}), landmark=0, quantiles=0.3).iloc[0]
    assert life["lower"] < life["residual_life"] < life["upper"]
    assert chain_prediction(fit, 1, (), 0.0, life["residual_life"])["dead"] == pytest.approx(0.3, abs=1e-3)

    table = fit.standardise("x", times=[3.0], kind="survival", alpha=None)
    expected = [1 - chain_prediction(fit, x, (), 0.0, 3.0)["dead"] for x in (0, 1)]
    assert table["estimate"].iloc[:2].to_list() == pytest.approx(expected, abs=5e-4)


def test_a_recurrent_event_counts_while_the_subject_is_in_any_state():
    fit = chain_fit(with_visits=True)
    new = pd.DataFrame({"x": [1]})
    t, weights = rule(0.0, 4.0, 12)
    survival = fit.predict_survival(new, landmark=0, times=t, alpha=None)["survival"]
    expected = weights @ (survival * np.exp(fit.params["visit", "Intercept"] + fit.params["visit", "t"] * t))
    risks = fit.predict_risk(new, landmark=0, times=4.0, alpha=None).set_index("event")["risk"]
    assert risks["visit"] == pytest.approx(expected, rel=1e-3)


def test_a_recurrent_event_on_gap_time_beside_the_transitions():
    """With a constant hazard its clock does not matter, though the cells of the renewal equation are used."""
    study = chain_study(with_visits=True)
    risks = []
    for scale in ("gap", "calendar"):
        visit = jv.Event(
            "Surv(start, stop, visit) ~ 1", recurrent=True, linked=False, baseline="constant", timescale=scale
        )
        fit = study.model(events={"visit": visit}).fit("gva", n_threads=1)
        risks.append(fit.predict_risk(pd.DataFrame({"x": [1]}), landmark=0, times=3, alpha=None)["risk"])
    np.testing.assert_allclose(*risks, atol=5e-4, rtol=1e-3)


def first_transitions(params):
    """Returns the density of falling ill at a time, under the first two hazards of `illness_death_model`."""
    scale, power = np.exp(params["illness", "Intercept"]), params["illness", "log(t)"]
    level, trend = np.exp(params["death", "Intercept"]), params["death", "t"]
    return lambda u: (
        scale * u**power * np.exp(-scale * u ** (power + 1) / (power + 1) - level * np.expm1(trend * u) / trend)
    )


@settings(max_examples=12)
@given(st.floats(-2, 3.5), st.floats(0.35, 3), st.floats(0.05, 5))
def test_a_weibull_stay_of_any_length_and_shape(log_scale, shape, time):
    fixed = {("later", "Intercept"): log_scale, ("later", "log(t)"): shape - 1}
    fit = illness_death_model(TABLE, "log(t)").fit(fixed=fixed, hessian=None, n_threads=1)
    density = first_transitions(fit.params)

    def still_ill(gap):
        return density(time - gap) * np.exp(-np.exp(log_scale) * gap**shape / shape)

    ill = integrate.quad(still_ill, 0, time, limit=200)[0]
    rate = np.exp(log_scale) * integrate.quad(still_ill, 0, time, weight="alg", wvar=(shape - 1, 0), limit=200)[0]
    options = {"landmark": 0, "times": time, "alpha": None}
    assert fit.predict_states(NEW, **options)["probability"][1] == pytest.approx(ill, abs=min(5e-4, 5e-3 * ill + 1e-6))
    assert fit.predict_hazard(NEW, **options)["hazard"][2] == pytest.approx(rate / ill, rel=2e-3)


@pytest.mark.parametrize("time", [1.0, 2.3, 5.0])
def test_steps_in_the_stay_and_in_the_time_of_entry(time):
    fit = illness_death_model(TABLE, "I(t > 0.7) + I(onset > 1.9)").fit(n_threads=1)
    level, step, late = fit.params["later"]
    density = first_transitions(fit.params)

    def hazard(u):
        return np.exp(level + step * (time - u > 0.7) + late * (u > 1.9))

    def still_ill(u):
        exposure = min(time - u, 0.7) + np.exp(step) * max(time - u - 0.7, 0)
        return density(u) * np.exp(-np.exp(level + late * (u > 1.9)) * exposure)

    jumps = [time - 0.7, min(1.9, time)]
    ill = integrate.quad(still_ill, 0, time, points=jumps)[0]
    rate = integrate.quad(lambda u: still_ill(u) * hazard(u), 0, time, points=jumps)[0]
    options = {"landmark": 0, "times": time, "alpha": None}
    assert fit.predict_states(NEW, **options)["probability"][1] == pytest.approx(ill, abs=5e-4)
    assert fit.predict_hazard(NEW, **options)["hazard"][2] == pytest.approx(rate / ill, rel=2e-3)


def test_a_constant_baseline_predicts_as_the_clock_forward_model_does():
    forward = illness_death_model(TABLE, "x", baseline="constant", timescale="calendar").fit(n_threads=1)
    reset = illness_death_model(TABLE, "x", baseline="constant", first_scale="gap").fit(n_threads=1)
    for landmark in (0, 1.5):
        for method in ("predict_states", "predict_hazard"):
            found, expected = (getattr(fit, method)(landmark=landmark, times=[2, 5]) for fit in (reset, forward))
            pd.testing.assert_frame_equal(found, expected, atol=5e-4, rtol=0)
    pd.testing.assert_frame_equal(*(fit.accuracy(landmark=1, horizon=4) for fit in (reset, forward)), atol=2e-3, rtol=0)


def test_a_new_subject_in_the_state_needs_the_time_of_entering_it():
    fit = illness_death_model(TABLE, previous="onset").fit(n_threads=1)
    now_ill = pd.DataFrame({"id": [1], "x": 0.0, "onset": 1.0, "end": 2.0, "died_ill": 0})
    options = {"event_data": {"later": now_ill}, "landmark": 2, "times": 4, "alpha": None}
    scale, shape = np.exp(fit.params["later", "Intercept"]), fit.params["later", "log(t)"] + 1
    survival = fit.predict_survival(**options)["survival"][0]
    assert survival == pytest.approx(np.exp(-scale * (3**shape - 1) / shape), abs=1e-5)
    seen_later = now_ill.assign(entered=1.0, onset=3.0, end=3.5)
    fit = illness_death_model(TABLE.assign(entered=TABLE["onset"]), previous="entered").fit(n_threads=1)
    found = fit.predict_survival(**options | {"event_data": {"later": seen_later}})["survival"][0]
    assert found == pytest.approx(survival)
    with pytest.raises(jv.DataError, match="unknown when id 1 did"):
        illness_death_model(TABLE).fit(n_threads=1).predict_survival(**options)


def test_times_are_judged_on_the_clock_of_the_stay():
    short = TABLE.assign(end=np.minimum(TABLE["end"], TABLE["onset"] + 1))
    short["died_ill"] = TABLE["died_ill"].where(short["end"] == TABLE["end"], 0).where(TABLE["ill"])
    fit = illness_death_model(short).fit(n_threads=1)
    fit.predict_states(NEW, landmark=4, times=5)
    with pytest.warns(jv.DataWarning, match="after 1, in the time since entering ill"):
        fit.predict_states(NEW, landmark=0, times=5)
