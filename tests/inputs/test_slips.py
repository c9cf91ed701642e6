"""Valid input that is seldom meant."""

import numpy as np
import pytest

import jointva as jv

PBC2 = jv.datasets.load_pbc2()
BILI, DEATH = "log(serBilir) ~ year + (year | id)", "Surv(years, status2) ~ age"


def model(markers=BILI, events=DEATH, data=PBC2, time="year", **options):
    return jv.JointModel(markers, events, data, time=time, **options)


@pytest.mark.parametrize("term", ["log(years)", "age:years", "offset(years)", "value(serBilir):years"])
def test_the_follow_up_time_is_no_covariate(term):
    with pytest.raises(jv.FormulaError, match=r"'years' is when the follow-up ends.*'year'"):
        model(events=f"{DEATH} + {term}")


def test_the_entry_time_is_a_covariate():
    assert "age" in model(None, "Surv(age, age + years, status2) ~ age + year", id="id").design["status2"].fixed_names


@pytest.mark.parametrize("event", ["Surv(365 * years, status2) ~ age", "Surv(age, age + years, status2) ~ sex"])
def test_events_on_a_longer_scale(event):
    with pytest.warns(jv.DataWarning, match="measurements end at 14.11.*same unit and origin"):
        model(events=event)


def test_time_names_the_follow_up():
    with pytest.warns(jv.DataWarning, match="time='years' is the follow-up time"):
        model(time="years")


@pytest.mark.parametrize(
    ("marker", "association"),
    [("albumin ~ year + (year + own | id)", "deviation"), ("albumin ~ own + (1 | id)", "mean")],
)
def test_a_precomputed_function_of_time(marker, association):
    with pytest.warns(jv.DataWarning, match="'own' looks like a function of 'year'"):
        model(marker, data=PBC2.assign(own=PBC2["year"] ** 2), association=association)
    with pytest.warns(jv.DataWarning, match="'own' looks like a function of 'year'"):
        model(marker, data=PBC2.assign(own=PBC2["year"] ** 2 + np.cos(PBC2["id"])), association=association)
    model(marker, data=PBC2.assign(own=PBC2["year"] ** 2 + 10 * np.log(PBC2["serBilir"])), association=association)


def test_an_id_column_that_is_not_used():
    with pytest.warns(jv.DataWarning, match="pass id='id'"):
        model(None)


def test_an_event_beside_its_composite():
    with pytest.warns(jv.DataWarning, match="140 subjects had two at the same time"):
        model(events={"death": DEATH, "any": "Surv(years, status != 'alive') ~ age"})


@pytest.mark.parametrize(("column", "text"), [("sex", "Female"), ("drug", "none")])
def test_new_text_under_a_comparison(column, text):
    fit = model("albumin ~ I(sex == 'female') + (1 | id)", f"{DEATH} + I(drug %in% c('placebo'))").fit()
    with pytest.warns(jv.DataWarning, match=f"{column!r} holds {text!r}, which the fitted data did not"):
        fit.predict_risk(PBC2.query("id == 2").assign(**{column: text}), landmark=3, times=8, alpha=None)


def test_an_ordinal_factor_of_text_needs_its_levels():
    with pytest.raises(jv.DataError, match="has no order"):
        model(jv.Marker("factor(edema) ~ year + (1 | id)", family="ordinal"), None)


def test_few_clusters_are_noted():
    assert "only 2 clusters" in str(model().fit(cov_type="cluster", groups="drug").summary())
