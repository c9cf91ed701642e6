"""The first gap after late entry."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from time_scales.cohorts import errors_from, renewals, warnings_of

import jointva as jv

ROWS = renewals(600)
IS_FIRST = ~ROWS["id"].duplicated()


def relapse(previous="last", right="log(t)", **options):
    return jv.Event(
        f"Surv(start, stop, event) ~ {right}", recurrent=True, timescale="gap", previous=previous, **options
    )


def model(rows=ROWS, origin=0.0, **options):
    return jv.JointModel(events={"relapse": relapse(**options)}, data=rows, time="t", id="id", origin=origin)


@cache
def fitted():
    return model().fit()


def cumulative_hazard(gap):
    level, power = fitted().params
    return np.exp(level) * gap ** (power + 1) / (power + 1)


def test_the_likelihood_is_that_of_left_truncated_gaps():
    fit = fitted()
    gap = ROWS["stop"] - ROWS["last"]
    expected = cumulative_hazard(gap) - cumulative_hazard(ROWS["start"] - ROWS["last"])
    log_rates = fit.params.iloc[0] + fit.params.iloc[1] * np.log(gap[ROWS["event"]])
    assert fit.llf == pytest.approx(log_rates.sum() - expected.sum(), abs=1e-3)
    assert errors_from(fit, ("relapse", "log(t)"), 1) < 2.5
    np.testing.assert_allclose(fit.residuals("martingale")["relapse"], ROWS["event"] - expected, atol=1e-4)
    assert "First gap: from the last event before entry, in 'last'" in str(fit.summary())


def test_late_entry_without_it_warns_and_is_biased():
    with pytest.warns(jv.DataWarning, match=r"'relapse', 600 subjects enter after.*previous=.*\(start\)"):
        unknown = model(previous=None).fit()
    assert errors_from(unknown, ("relapse", "log(t)"), 1) > 5
    assert model(previous="start").fit().llf == pytest.approx(unknown.llf)
    assert not warnings_of(model, previous=None, right="1", baseline="constant")


def test_only_the_first_row_is_read_in_any_order():
    rows = ROWS.assign(last=ROWS["last"].where(IS_FIRST)).sample(frac=1, random_state=0)
    assert model(rows).fit().llf == pytest.approx(fitted().llf)


def test_the_event_may_precede_the_origin():
    entry = ROWS.groupby("id")["start"].transform("min")
    on_study = ROWS.assign(**{column: ROWS[column] - entry for column in ("start", "stop", "last")})
    assert model(on_study).fit().llf == pytest.approx(fitted().llf, abs=1e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (ROWS["stop"].where(ROWS["id"] == 3, ROWS["last"]), "after the entry in the first row of id 3"),
        (ROWS["last"].mask(ROWS["id"] == 3), "missing or infinite in the first row of id 3"),
        (ROWS["last"].mask(ROWS["id"] == 3, -np.inf), "missing or infinite"),
        (ROWS["last"].astype(object).mask(ROWS["id"] == 3, "none"), "should hold numbers"),
        (ROWS["last"] > 0, "true and false"),
        (pd.Timestamp("2020-01-01"), "dates"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(jv.DataError, match=f"Event 'relapse'.*'last'.*{message}"):
        model(ROWS.assign(last=values))


def test_bad_options():
    with pytest.raises(jv.DataError, match="Did you mean 'last'"):
        model(previous="lats")
    with pytest.raises(jv.FormulaError, match="name of a column"):
        relapse(previous=0)
    with pytest.raises(jv.FormulaError, match="timescale='gap'"):
        jv.Event("Surv(start, stop, event) ~ 1", recurrent=True, previous="last")


@pytest.mark.parametrize("columns", [{}, {"start": 1.5, "stop": 2.0, "event": False}])
def test_a_prediction_continues_the_gap(columns):
    new = pd.DataFrame({"id": [1, 2], "last": [0.5, 1.25], **columns})
    level, power = fitted().params
    hazards = fitted().predict_hazard(new, landmark=2, times=2, alpha=None)["hazard"]
    np.testing.assert_allclose(hazards, np.exp(level) * (2 - new["last"]) ** power, rtol=1e-6)


def test_new_follow_up_needs_the_column():
    with pytest.raises(jv.DataError, match="no column 'last'"):
        fitted().predict_risk(ROWS.drop(columns="last"), landmark=3, times=4)


def test_a_simulation_continues_the_gap():
    rows = fitted().simulate(seed=0).tables["relapse"]
    np.testing.assert_array_equal(rows.groupby("id")["last"].first(), ROWS["last"][IS_FIRST])
    assert errors_from(model(rows).fit(), ("relapse", "log(t)"), fitted().params.iloc[1]) < 3


def test_the_model_of_a_simulation_keeps_the_option():
    simulated = fitted().simulate(seed=0)
    assert simulated.model().fit().llf == pytest.approx(model(simulated.tables["relapse"]).fit().llf)


def test_a_planned_study_continues_the_gap():
    params = {"event": {"Intercept": np.log(2), "log(t)": 1}}
    subjects = pd.DataFrame({"last": np.full(4000, -1.0)})
    simulated = jv.simulate(events=relapse(), time="t", params=params, covariates=subjects, censoring=0.3, seed=0)
    had_event = simulated.tables["event"].groupby("id")["event"].max()
    assert had_event.mean() == pytest.approx(1 - np.exp(1 - 1.3**2), abs=0.025)


@pytest.mark.parametrize("include_data", [False, True])
def test_saving(tmp_path, include_data):
    fitted().save(tmp_path / "fit.zip", include_data=include_data)
    loaded = jv.load(tmp_path / "fit.zip")
    new = pd.DataFrame({"id": [1], "last": [1.5]})
    pd.testing.assert_frame_equal(*(fit.predict_risk(new, landmark=2, times=3) for fit in (loaded, fitted())))
    if include_data:
        pd.testing.assert_frame_equal(*(fit.simulate(seed=1).tables["relapse"] for fit in (loaded, fitted())))
