"""Columns that are time in another guise."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from time_scales.cohorts import PBC, renewals, warnings_of

import jointva as jv

AGE_NOW = PBC["age"] + PBC["year"]


def model(now, marker="albumin ~ now + (1 | id)", rows=PBC):
    return jv.JointModel(marker, data=rows.assign(now=now), time="year")


def advised_term(message):
    return re.search(r"write (I\(.*\)) in place of now", message).group(1)


@pytest.mark.parametrize(
    "marker", ["albumin ~ now + (1 | id)", "albumin ~ year + (now | id)", "albumin ~ ns(now, 2) + (1 | id)"]
)
def test_age_at_the_visit(marker):
    (message,) = warnings_of(model, AGE_NOW, marker)
    assert advised_term(message) == "I(year + age)"


@settings(max_examples=8)
@given(st.sampled_from([-1, 0.1, 12, 365.25]), st.sampled_from([0, 1, -0.5]), st.integers(-2000, 2000))
def test_the_advised_term_is_the_column_and_keeps_moving(rate, of_age, shift):
    now = rate * PBC["year"] + of_age * PBC["age"] + shift
    with pytest.warns(jv.DataWarning) as caught:
        frozen = model(now).fit()
    fit = model(now, f"albumin ~ {advised_term(str(caught[0].message))} + (1 | id)").fit()
    assert fit.llf == pytest.approx(frozen.llf, abs=1e-4)
    forecast = fit.predict_markers(PBC.query("id == 1"), times=[4, 5], level="population", alpha=None)["mean"]
    assert forecast.diff().iloc[1] == pytest.approx(rate * fit.params.iloc[1], rel=1e-6)


@pytest.mark.parametrize("now", [AGE_NOW, np.floor(AGE_NOW), AGE_NOW.round(1)])
def test_the_advice_makes_a_constant_where_the_table_has_none(now):
    table = PBC.drop(columns="age").assign(now=now)
    (message,) = warnings_of(model, now, rows=table)
    exec(re.search(r"as (df.*'mean'\))", message).group(1), {"df": table})
    assert (table["now_at_zero"] - PBC["age"]).abs().max() < 1.2
    assert not warnings_of(model, now, f"albumin ~ {advised_term(message)} + (1 | id)", table)


@pytest.mark.parametrize(
    "now",
    [np.log(AGE_NOW), (AGE_NOW - 55) ** 2, np.sqrt(PBC["year"]), PBC["year"] * (PBC["drug"] == "placebo")],
    ids=["log age", "squared age", "root", "interaction"],
)
def test_other_functions_of_time(now):
    assert "'now' looks like a function of 'year'" in warnings_of(model, now)[0]


def test_two_visits_are_enough():
    rows = PBC.groupby("id").head(2)
    assert advised_term(warnings_of(model, AGE_NOW, rows=rows)[0]) == "I(year + age)"


@pytest.mark.parametrize("seed", range(3))
def test_real_covariates_are_silent(seed):
    rng = np.random.default_rng(seed)
    elapsed = PBC.groupby("id")["year"].diff().fillna(0)
    cumulative_dose = (elapsed * rng.gamma(10, size=len(PBC))).groupby(PBC["id"]).cumsum()
    admissions = pd.Series(rng.poisson(elapsed)).groupby(PBC["id"]).cumsum()
    switched = 1.0 * (PBC["year"] > rng.uniform(0, 8, 313)[PBC["id"]])
    visit = PBC.groupby("id").cumcount()
    for now in (cumulative_dose, admissions, switched, visit, PBC["histologic"], PBC["prothrombin"], PBC["age"]):
        assert not warnings_of(model, now)


def test_a_factor_is_meant_to_step():
    rows = PBC.assign(year=PBC.groupby("id").cumcount() / 2).query("year < 2")
    assert not warnings_of(model, 2 * rows["year"], "albumin ~ factor(now) + (1 | id)", rows)


def test_start_stop_rows():
    rows = renewals(100).assign(born=lambda table: -40 - table["id"] % 17)
    is_last = ~rows["id"].duplicated(keep="last")
    rows = rows.assign(dead=is_last & (rows["id"] % 2 == 0))

    def heard(at, status, **options):
        event = jv.Event(f"Surv(start, stop, {status}) ~ now", baseline="constant", **options)
        table = rows.assign(now=rows[at] - rows["born"])
        return " ".join(warnings_of(jv.JointModel, events=event, data=table, time="t", id="id"))

    assert advised_term(heard("start", "dead")) == "I(t - born)"
    assert "gives away when the row will end" in heard("stop", "event", recurrent=True)
    assert not heard("start", "event", recurrent=True)  # the age at the last event
