"""Delayed entry on the age scale, and entry in a later state."""

import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from time_scales.cohorts import PBC_BY_AGE, errors_from, illness_and_death, illness_model, register, warnings_of

import jointva as jv

IN_AGE = "y ~ age + (age | id)"
ON_STUDY = "y ~ I(age - entry) + (I(age - entry) | id)"
ASSOCIATION = ("death", "value(y)")
REGISTER = register(600)


def model(marker=IN_AGE, rows=REGISTER, origin=0.0, association="deviation", **options):
    death = jv.Event("Surv(entry, exit, dead) ~ 1", baseline="gompertz", **options)
    return jv.JointModel(marker, {"death": death}, rows, time="age", origin=origin, association=association)


def advised_origin(message):
    return float(re.search(r"origin=(-?[\d.]+)\)", message).group(1))


def rescaled(rows, unit, zero):
    return rows.assign(**{column: zero + unit * rows[column] for column in ("entry", "exit", "age")})


def test_the_advised_origin_recovers_the_association():
    (message,) = warnings_of(model)
    assert "'death'" in message and "delayed_entry=False" in message
    fit = model(origin=advised_origin(message)).fit("exact")
    assert errors_from(fit, ASSOCIATION, 1.0) < 2.5


@settings(max_examples=10)
@given(st.sampled_from([0.1, 1, 12, 365.25, 3.15e7]), st.floats(-100, 2000))
def test_no_rule_depends_on_the_unit_or_zero_of_time(unit, shift):
    zero = shift * unit
    rows = rescaled(REGISTER, unit, zero)
    (message,) = warnings_of(model, rows=rows, origin=zero)
    origin = advised_origin(message)
    assert 0 <= rows["entry"].min() - origin < 0.04 * unit
    assert not warnings_of(model, rows=rows, origin=origin)
    (message,) = warnings_of(model, ON_STUDY, rows, origin)
    assert "time on study" in message


@pytest.mark.parametrize("options", [{"delayed_entry": False}, {"linked": False}])
@pytest.mark.parametrize("marker", [IN_AGE, ON_STUDY])
def test_without_conditioning_on_random_effects_the_origin_is_no_matter(marker, options):
    assert not warnings_of(model, marker, **options)


def test_a_random_intercept_may_be_further_from_the_origin():
    assert not warnings_of(model, "y ~ age + (1 | id)", origin=30)
    assert warnings_of(model, origin=30)
    assert warnings_of(model, "y ~ age + (1 | id)", origin=-30)


def test_one_early_entrant_does_not_hide_a_distant_origin():
    rows = REGISTER.assign(entry=REGISTER["entry"].mask(REGISTER["id"] == REGISTER["id"].iloc[0], 0.0))
    (message,) = warnings_of(model, rows=rows)
    origin = advised_origin(message)
    assert 50 < origin < 51
    assert not warnings_of(
        model, rows=rows.assign(entry=rows["entry"].clip(origin)).query("age > @origin"), origin=origin
    )


def test_the_advised_origin_precedes_a_screening_visit():
    first = REGISTER.drop_duplicates("id")
    rows = pd.concat([REGISTER, first.assign(age=first["age"] - 0.2)])
    (message,) = warnings_of(model, rows=rows)
    assert not warnings_of(model, rows=rows, origin=advised_origin(message))


def test_a_curve_in_time_on_study_needs_no_conditioning():
    rows = register(800, "at entry", association=1.5, slope_sd=0.05)
    with pytest.warns(jv.DataWarning, match=r"I\(age - entry\), which counts from entry.*delayed_entry=False"):
        conditioned = model(ON_STUDY, rows, origin=50).fit()
    assert errors_from(conditioned, ASSOCIATION, 1.5) > 3
    assert errors_from(model(ON_STUDY, rows, delayed_entry=False).fit("exact"), ASSOCIATION, 1.5) < 2.5


@pytest.mark.parametrize("curve", ["ns(age - entry, 2)", "pmax(age - entry, 0)", "I(12 * (age - entry))", "years"])
def test_other_spellings_of_time_on_study(curve):
    rows = REGISTER.assign(years=REGISTER["age"] - REGISTER["entry"])
    assert "time on study" in warnings_of(model, f"y ~ age + ({curve} | id)", rows, origin=50)[-1]


def test_a_mean_in_time_on_study_matters_only_if_the_hazard_reads_it():
    marker = "y ~ I(age - entry) + (1 | id)"
    assert not warnings_of(model, marker, origin=50)
    assert "time on study" in warnings_of(model, marker, origin=50, association="mean")[0]


def test_a_curve_that_is_undefined_before_entry_names_the_remedy():
    with pytest.raises(jv.DataError, match="delayed_entry=False"):
        model("y ~ age + (sqrt(age - entry) | id)", origin=50)


@pytest.mark.parametrize("seed", range(3))
def test_the_measurements_show_where_the_curves_start(seed):
    options = {"association": 2.0, "slope_sd": 0.4, "log_rate": -3, "seed": seed}
    assert not warnings_of(model, rows=register(1000, "at 50", **options), origin=50)
    assert "time on study" in warnings_of(model, rows=register(1000, "at entry", **options), origin=50)[0]


def test_bilirubin_runs_from_enrolment():
    marker = "log(serBilir) ~ attained + (attained | id)"
    (message,) = warnings_of(jv.JointModel, marker, "Surv(age, exit, status2) ~ sex", PBC_BY_AGE, time="attained")
    assert "time on study" in message and "26.27," in message


def test_leaving_out_those_who_enter_ill_removes_the_bias():
    visits, well, ill = illness_and_death(6000)
    n_ill = (~ill["id"].isin(well["id"])).sum()
    with pytest.warns(jv.DataWarning, match=f"{n_ill:,} subjects .* later state.*bias.*Leave these subjects out"):
        everyone = illness_model(visits, well, ill).fit("exact")
    assert errors_from(everyone, ("y", "Intercept"), 0) > 3
    fit = illness_model(visits[visits["id"].isin(well["id"])], well, ill[ill["id"].isin(well["id"])]).fit("exact")
    truth = {("y", "Intercept"): 0, ("onset", "value(y)"): 0.4, ("later", "value(y)"): 1, ("later", "Intercept"): -0.7}
    assert max(errors_from(fit, key, value) for key, value in truth.items()) < 2.5


def test_entry_in_a_later_state_is_no_matter_without_random_effects():
    assert not warnings_of(illness_model, *illness_and_death(300), linked=False)


def test_an_empty_row_in_the_first_state_is_no_stay_there():
    visits, well, ill = illness_and_death(300)
    padded = pd.concat([well, ill.query("onset < entry").assign(stop=lambda rows: rows["entry"])])
    assert warnings_of(illness_model, visits, padded, ill) == warnings_of(illness_model, visits, well, ill) != []
