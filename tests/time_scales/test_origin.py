"""Measurements before the origin, and origins that add immortal time."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from time_scales.cohorts import PBC, PBC_BY_AGE, warnings_of

import jointva as jv

BILI = "log(serBilir) ~ year + (year | id)"
SCREENED = pd.concat([PBC.query("year == 0").assign(year=-2.0), PBC], ignore_index=True)
early_is_meant = pytest.mark.filterwarnings("ignore:.*are before the origin")


def model(rows=SCREENED, marker=BILI, death="Surv(years, status2) ~ 1", time="year", linked=True, **options):
    event = jv.Event(death, baseline="constant", linked=linked)
    return jv.JointModel({"bili": marker}, {"death": event}, rows, time=time, **options)


@cache
def screened_fit():
    with pytest.warns(jv.DataWarning, match="312 rows .* are before the origin, 0; the earliest is at -2"):
        return model().fit()


@early_is_meant
def test_early_measurements_add_no_time_at_risk():
    subjects = PBC.drop_duplicates("id")
    fit = model(linked=False).fit()
    assert np.exp(fit.params["death", "Intercept"]) == pytest.approx(140 / subjects["years"].sum(), rel=1e-4)


def test_the_fit_is_that_of_an_earlier_origin_with_entry_at_zero():
    death = jv.Event("Surv(0, years, status2) ~ 1", baseline="constant", delayed_entry=False)
    expected = jv.JointModel({"bili": BILI}, {"death": death}, SCREENED, time="year", origin=-2).fit()
    fit = screened_fit()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-3)
    new = SCREENED.query("id <= 3")
    risks = [each.predict_risk(new, landmark=0, times=3, alpha=None)["risk"] for each in (fit, expected)]
    np.testing.assert_allclose(*risks, rtol=2e-3)
    np.testing.assert_allclose(fit.residuals("martingale"), expected.residuals("martingale"), atol=2e-3)


def test_a_screening_visit_alone_informs_a_prediction():
    screening = SCREENED.query("id == 1 and year < 0")
    high, low = (screening.assign(serBilir=value) for value in (15, 0.5))
    risks = [screened_fit().predict_risk(rows, landmark=0, times=2, alpha=None)["risk"].item() for rows in (high, low)]
    assert risks[0] > 5 * risks[1]
    with pytest.raises(jv.FormulaError, match="landmark=0 uses all the measurements"):
        screened_fit().predict_risk(screening, landmark=-1, times=2)


def test_early_measurements_in_new_data_warn_if_the_fit_had_none():
    with pytest.warns(jv.DataWarning, match="before the origin"):
        model(PBC).fit().predict_risk(SCREENED.query("id == 2"), landmark=1, times=2, alpha=None)


def test_a_simulation_keeps_the_screening_visits():
    simulated = screened_fit().simulate(seed=0)
    assert (simulated.data["year"] == -2).sum() == 312
    assert simulated.event_data["years"].min() > 0


def test_a_planned_study_may_have_screening_visits():
    params = {"y": {"Intercept": 0, "t": 1}, "e": {"Intercept": -1, "value(y)": 0}}
    death = jv.Event("Surv(stop, e) ~ 1", baseline="constant")
    options = {"cov_re": [[1]], "cov_resid": [[1]], "n": 300, "visits": [-2, 0, 1], "censoring": 3, "seed": 0}
    simulated = jv.simulate("y ~ t + (1 | id)", death, time="t", params=params, **options)
    assert simulated.data.query("t == -2")["y"].agg(["size", "mean"]).tolist() == pytest.approx([300, -2], abs=0.25)
    assert simulated.event_data["stop"].min() > 0


def test_a_subject_is_drawn_from_their_screening_visit():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    markers, risks = screened_fit().plot_subject(id=2, landmark=1, horizon=5, alpha=None)
    assert markers.lines[0].get_xdata()[0] == -2
    assert risks.lines[0].get_xdata()[0] == 1
    pyplot.close("all")


def with_doses():
    """A covariate that changes twice before the origin, and then holds until the next visit."""
    rows = pd.concat([PBC.assign(year=PBC["year"].where(PBC["year"] > 0, -1)), SCREENED.query("year < 0")])
    rows = pd.concat([rows, SCREENED.query("year < 0").assign(year=-3.0)], ignore_index=True)
    return rows.assign(dose=np.random.default_rng(0).uniform(size=len(rows)))


@early_is_meant
def test_an_area_starts_at_the_origin_with_the_covariates_then_in_force():
    rows = with_doses()
    options = {"marker": "log(serBilir) ~ year + dose + (1 | id)", "association": "mean"}
    fit = model(rows, death="Surv(years, status2) ~ area(bili)", **options).fit()
    subject = rows.query("id == 2 and year < 0").assign(serBilir=np.nan)
    changed_earlier = subject.assign(dose=subject["dose"].where(subject["year"] == -1, 50))
    only_latest = subject.query("year == -1").assign(year=0.0)
    risks = [
        fit.predict_risk(table, landmark=0, times=6, alpha=None)["risk"].item()
        for table in (subject, changed_earlier, only_latest)
    ]
    assert risks[:2] == pytest.approx([risks[2]] * 2, rel=1e-9)


@pytest.mark.parametrize("events", [None, "Surv(years, status2) ~ 1"])
@early_is_meant
def test_a_curve_before_the_origin_has_the_covariates_of_its_time(events):
    rows = with_doses()
    fit = jv.JointModel("albumin ~ dose + (1 | id)", events, rows, time="year").fit()
    subject = rows.query("id == 2 and year < 0").sort_values("year")
    means = fit.predict_markers(subject, times=[-2.5, -1.5, -0.5], level="population", alpha=None)["mean"]
    np.testing.assert_allclose(
        means, fit.params["albumin", "Intercept"] + fit.params["albumin", "dose"] * subject["dose"]
    )


def test_a_hazard_covariate_of_new_data_may_change_before_the_origin():
    fit = model(PBC, death="Surv(years, status2) ~ age").fit()
    new = pd.DataFrame({"id": 1, "year": [-2.0, -1.0], "serBilir": np.nan, "age": [30, 60]})
    risks = [fit.predict_risk(rows, landmark=0, times=3, alpha=None)["risk"].item() for rows in (new, new.tail(1))]
    assert risks[0] == pytest.approx(risks[1])


@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (365.25, 0), (1, 2000), (12, -500)])
def test_an_origin_at_screening_is_immortal_time(unit, zero):
    rows = SCREENED.assign(year=zero + unit * SCREENED["year"], years=zero + unit * SCREENED["years"])
    origin = zero - 2 * unit
    (message,) = warnings_of(model, rows, origin=origin)
    assert "immortal time" in message and f"Surv({origin:g}, years, status2)" in message
    assert not warnings_of(model, rows, death=f"Surv({origin:g}, years, status2) ~ 1", origin=origin)
    assert not warnings_of(model, rows[rows["year"] >= zero], origin=zero)


def test_an_age_origin_without_entry_times_is_immortal_time():
    options = {"marker": "albumin ~ attained + (1 | id)", "death": "Surv(exit, status2) ~ 1", "time": "attained"}
    (message,) = warnings_of(model, PBC_BY_AGE, origin=26, **options)
    assert "before the subjects' first measurements" in message and "Surv(entry, exit, status2)" in message


def test_ages_without_entry_times_are_immortal_from_birth():
    pbc2 = jv.datasets.load_pbc2().eval("now = age + year").eval("exit = age + years")
    with pytest.warns(jv.DataWarning, match=r"immortal time.*Surv\(entry, exit, status2\)"):
        jv.JointModel("albumin ~ now + (1 | id)", "Surv(exit, status2) ~ sex", pbc2, time="now")


@pytest.mark.parametrize("delayed_entry", [True, False])
def test_an_area_under_a_curve_that_starts_at_entry_needs_time_on_study(delayed_entry):
    pbc2 = jv.datasets.load_pbc2().eval("now = age + year").eval("exit = age + years")
    death = jv.Event("Surv(age, exit, status2) ~ area(albumin)", delayed_entry=delayed_entry)
    with pytest.warns(jv.DataWarning, match=r"area\(albumin\) integrates.*Use time on study"):
        jv.JointModel("albumin ~ I(now - age) + (I(now - age) | id)", death, pbc2, time="now")
