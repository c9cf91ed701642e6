"""Predictions at times when nobody was at risk."""

from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from time_scales.cohorts import PBC_BY_AGE, illness_and_death, illness_model, register, renewals, warnings_of

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.design.at_risk import join_periods, periods_at_risk
from jointva.prediction.extrapolation import check_hazard_curve

NEW = pd.DataFrame({"id": [0]})
PREDICTIONS = ["predict_risk", "predict_survival", "predict_hazard", "predict_states"]


def fit_events(events, rows):
    return jv.JointModel(events=events, data=rows, time="t", id="id").fit()


def heard(fit, landmark, times, method="predict_risk", data=NEW):
    return " ".join(warnings_of(getattr(fit, method), data, landmark=landmark, times=times, alpha=None))


@cache
def by_age():
    return fit_events({"death": "Surv(age, exit, status2) ~ 1"}, PBC_BY_AGE.drop_duplicates("id"))


@cache
def in_two_waves(unit=1):
    """Some are followed from 0 to 4, and the others from 6 to 10."""
    start = np.repeat([0.0, 6.0], 100)
    life = np.random.default_rng(0).exponential(5, 200)
    rows = {"id": range(200), "start": unit * start, "stop": unit * (start + life.clip(max=4)), "dead": life < 4}
    return fit_events(jv.Event("Surv(start, stop, dead) ~ 1", baseline="constant"), pd.DataFrame(rows))


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 9), st.integers(0, 3)), min_size=1, max_size=60))
def test_spans_are_the_union_however_it_is_sharded(rows):
    start, length, shard = np.array(rows, dtype=float).T
    stop = start + length
    spans = periods_at_risk(start, stop)
    assert reduce(join_periods, (periods_at_risk(start[shard == k], stop[shard == k]) for k in range(4))) == spans
    midpoints = np.arange(start.min(), stop.max()) + 0.5
    distances = np.maximum(start - midpoints[:, None], midpoints[:, None] - stop).min(axis=1)
    is_inside = np.any([(low < midpoints) & (midpoints < high) for low, high in spans], axis=0)
    assert is_inside[distances < 0].all()
    assert not is_inside[distances > 0.005 * (stop.max() - start.min())].any()


@pytest.mark.parametrize("method", PREDICTIONS)
def test_before_the_first_entry(method):
    assert "nobody was at risk of 'death' before 26.2779" in heard(by_age(), 5, 20, method)
    assert not heard(by_age(), 40, [50, 70], method)


def test_a_risk_needs_all_the_time_since_the_landmark_and_a_plain_hazard_does_not():
    assert "before 26.2779" in heard(by_age(), 0, 60)
    assert not heard(by_age(), 0, 60, "predict_hazard")


@pytest.mark.parametrize("unit", [1, 365.25])
def test_a_gap_in_everyones_follow_up(unit):
    fit = in_two_waves(unit)
    for landmark, time in ((1, 8), (4.5, 5.5), (3, 5)):
        assert f"from {4 * unit:g} to {6 * unit:g}" in heard(fit, landmark * unit, time * unit)
    assert not heard(fit, 0, 4 * unit) and not heard(fit, 6 * unit, 10 * unit)


def test_the_sliver_before_the_first_of_many_entries():
    death = jv.Event("Surv(entry, exit, dead) ~ 1", baseline="gompertz")
    fit = jv.JointModel("y ~ age + (1 | id)", death, register(200), time="age", origin=49).fit()
    assert not heard(fit, 49, [49.5, 60])
    assert "before 50" in heard(fit, 49, 49.5)
    assert not warnings_of(fit.predict_markers, NEW, times=[49, 60], level="population")


def test_a_marker_before_anyone_was_seen():
    death = jv.Event("Surv(entry, exit, dead) ~ 1", baseline="gompertz", delayed_entry=False)
    fit = jv.JointModel("y ~ age + (1 | id)", death, register(200), time="age").fit()
    assert "outside the fitted range" in warnings_of(fit.predict_markers, NEW, times=20, level="population")[0]


def test_each_event_has_its_own_end():
    rows = renewals(100)
    deaths = pd.DataFrame({"id": range(100), "stop": np.linspace(5, 10, 100), "dead": np.arange(100) % 2})
    events = {
        "death": jv.Event("Surv(stop, dead) ~ 1", deaths, baseline="constant"),
        "relapse": jv.Event("Surv(start, stop, event) ~ 1", rows, recurrent=True, baseline="constant"),
    }
    fit = fit_events(events, None)
    assert "at risk of 'relapse' after 5." in heard(fit, 2, 8)
    assert not heard(fit, 2, 5)


def test_a_later_transition():
    visits, well, ill = illness_and_death(300)
    well = well.query("onset > 1")  # nobody falls ill at first
    visits, ill = (table[table["id"].isin(well["id"])] for table in (visits, ill))
    fit = illness_model(visits, well, ill).fit()
    assert not heard(fit, 0, [0.5, 7], "predict_states")
    already_ill = {"onset": well[:0], "direct": well[:0], "later": ill[:1].assign(id=0, start=0.2, stop=0.3)}
    assert "at risk of 'later' before 1" in heard(fit, 0.3, 2, data=already_ill)
    cut_short = ill.query("start < 4").assign(stop=lambda rows: rows["stop"].clip(upper=4))
    assert "at risk of 'later' after 4." in heard(illness_model(visits, well, cut_short).fit(), 1, 7)


def test_gap_time_is_judged_on_its_own_clock():
    relapse = jv.Event("Surv(start, stop, event) ~ log(t)", recurrent=True, timescale="gap", previous="last")
    fit = fit_events(relapse, renewals(200))
    assert not heard(fit, 0, 5)  # no gap lasts that long
    assert "in the time since the last event" in heard(fit, 2, 3, data=NEW.assign(last=-3.0))


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert "before 26.2779" in warnings_of(by_age().plot_hazard, times=[5, 50])[0]
    assert "before 26.2779" in warnings_of(by_age().plot_subject, id=1, landmark=5, horizon=50)[0]
    assert not warnings_of(by_age().plot_hazard)
    assert "from 4 to 6" in warnings_of(in_two_waves().plot_hazard)[0]
    assert "from 4 to 6" in warnings_of(in_two_waves().plot_survival)[0]
    assert not warnings_of(in_two_waves().plot_survival, end=4)
    pyplot.close("all")


def test_a_fit_without_recorded_spans_uses_the_range():
    design_info = fitted_model_of(by_age()).design_info
    events = [replace(event, at_risk=(), first_event=np.inf) for event in design_info.data_summary.events]
    design_info = replace(design_info, data_summary=replace(design_info.data_summary, events=events))
    assert "before 26.2779" in warnings_of(check_hazard_curve, design_info, 0, np.array([5.0]))[0]
    assert not warnings_of(check_hazard_curve, design_info, 0, np.array([30.0, 80.0]))
