"""Surv(), baselines and associations."""

import numpy as np
import pandas as pd
import pytest
from formula_table import design, fixed_frame
from small_cohort import cohort

import jointva as jv

DATA = cohort()


def model(formula, deaths=DATA.deaths, markers=None, **options):
    return jv.JointModel(markers, {"death": jv.Event(formula, deaths, **options)}, DATA.visits, time="t", id="id")


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(start, stop, event)",
        "Surv(0, stop, event)",
        "Surv(stop, died)",
        "Surv(stop, coded)",
        "Surv(stop, fate == 'dead')",
        "Surv(stop, fate %in% c('dead'))",
        "Surv(event=event, time=stop)",
        "Surv(start, time2=stop, event=event, type='counting')",
        "survival::Surv(days / 365, event)",
    ],
)
def test_spellings_of_one_outcome(outcome):
    died = DATA.deaths["event"] == 1
    deaths = DATA.deaths.assign(died=died, coded=died + 1, fate=np.where(died, "dead", "alive"))
    fit = model(f"{outcome} ~ 1", deaths.assign(days=365 * deaths["stop"]), baseline="constant").fit()
    rate = died.sum() / deaths["stop"].sum()
    assert fit.params["death", "Intercept"] == pytest.approx(np.log(rate))
    assert fit.bse["death", "Intercept"] == pytest.approx(died.sum() ** -0.5, rel=1e-4)
    assert fit.llf == pytest.approx(died.sum() * (np.log(rate) - 1))


@pytest.mark.parametrize(("baseline", "term"), [("weibull", "log(t)"), ("gompertz", "t")])
def test_named_baselines_are_terms_in_time(baseline, term):
    named, written = model("Surv(stop, event) ~ x", baseline=baseline), model(f"Surv(stop, event) ~ x + {term}")
    pd.testing.assert_series_equal(named.fit().params, written.fit().params)


def test_spline_has_knots_at_event_times_and_spans_the_follow_up():
    found = fixed_frame(model("Surv(stop, event) ~ ns(t, 3)").design["death"])
    stop = DATA.deaths["stop"]
    knots = stop[DATA.deaths["event"] == 1].quantile([1 / 3, 2 / 3]).tolist()
    expected = design(f"ns(t, knots={knots}, boundary_knots=[0, {stop.max()}])", DATA.deaths.assign(t=stop, y=stop**5))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_time_is_the_running_time_even_where_the_table_has_such_a_column():
    found = fixed_frame(model("Surv(stop, event) ~ t + x:t", DATA.deaths.assign(t=7.0)).design["death"])
    np.testing.assert_allclose(found["t"], DATA.deaths["stop"])
    np.testing.assert_allclose(found["x:t"], DATA.deaths["stop"] * DATA.deaths["x"])


def test_time_varying_effect_is_no_baseline():
    names = model("Surv(stop, event) ~ x:t").design["death"].fixed_names
    assert names == ["Intercept", "x:t", "ns(t, 3)[1]", "ns(t, 3)[2]", "ns(t, 3)[3]"]


@pytest.mark.parametrize(
    ("right", "linked", "links"),
    [("t", True, ["value(a)", "value(b)"]), ("t", False, []), ("t + slope(a)", True, ["slope(a)"])],
)
def test_every_marker_is_linked_unless_the_formula_or_an_option_says_otherwise(right, linked, links):
    markers = ["a ~ t + (t | id)", "b ~ t + (1 | id)"]
    fit = model(f"Surv(stop, event) ~ {right}", markers=markers, linked=linked).fit()
    assert list(fit.params["death"].index) == ["Intercept", "t", *links]
