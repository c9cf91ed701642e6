"""Tables of new subjects, as people bring them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.models import DATA, LATE, LINE, SURV, assert_same, fitted, own

import jointva as jv
from jointva.api.results import fitted_model_of

WHEN = {"landmark": 1.5, "times": [2.0, 3.0], "alpha": None}
PBC = jv.datasets.load_pbc2()


@pytest.fixture(scope="module")
def pbc():
    events = {"death": "Surv(years, status == 'dead') ~ age + sex + drug"}
    return jv.JointModel({"bili": "log(serBilir) ~ ns(year, 2) + sex + (year | id)"}, events, PBC, time="year").fit()


def test_one_subject_alone_unsorted_and_without_outcomes(pbc):
    expected, rows = own(pbc.predict_risk(landmark=4, times=[6, 8]), 7), own(PBC, 7)
    plain = rows[["id", "year", "serBilir", "age", "sex", "drug"]].astype({"sex": str, "drug": str})
    for table in (rows, rows[::-1], plain, plain.to_dict("list"), rows.assign(years=np.nan, status=None)):
        before = pd.DataFrame(table).copy()
        assert_same(pbc.predict_risk(table, landmark=4, times=[8, 6, 8]), expected, 1e-7)
        pd.testing.assert_frame_equal(pd.DataFrame(table), before)


def test_a_fit_without_its_subjects_predicts_the_same(pbc):
    bare = jv.JointResults(replace(fitted_model_of(pbc), problem=None, checked_data=None))
    assert_same(bare.predict_risk(PBC, **WHEN), pbc.predict_risk(**WHEN))
    with pytest.raises(jv.JointVAError, match="fitted subjects' rows"):
        bare.predict_risk(**WHEN)


def test_no_measurement_yet(pbc):
    rows = own(PBC, 7)
    expected = pbc.predict_risk(rows.assign(serBilir=np.nan), **WHEN)
    assert_same(pbc.predict_risk(rows[["id", "age", "sex", "drug"]], **WHEN), expected)
    assert_same(pbc.predict_risk(rows[:0], rows[:1], **WHEN), expected)
    assert_same(pbc.predict_risk(rows[rows["year"] > 1.5], **WHEN), expected)
    assert abs(pbc.predict_risk(rows, **WHEN)["risk"] - expected["risk"]).min() > 0.005
    with pytest.warns(jv.DataWarning, match="no column 'serBilir'"):
        assert_same(pbc.predict_risk(rows.rename(columns={"serBilir": "bilirubin"}), **WHEN), expected)


def test_a_measurement_at_the_landmark_is_used(pbc):
    first = own(PBC, 1)[:1]
    risks = [pbc.predict_risk(first.assign(serBilir=y), landmark=0, times=3)["risk"].item() for y in (1.0, 10.0)]
    assert risks[1] > 3 * risks[0]


def test_markers_without_outcomes_condition_on_the_last_visit(pbc):
    rows = own(PBC, 7).drop(columns=["years", "status"])
    expected = pbc.predict_markers(rows, times=8, landmark=rows["year"].max())
    assert_same(pbc.predict_markers(rows, times=8), expected)


def until(table, landmark):
    """The rows as they stood at the landmark."""
    rows = table[(table["start"] <= landmark)]
    return rows.assign(stop=rows["stop"].clip(upper=landmark), event=rows["event"] * (rows["stop"] <= landmark))


@pytest.mark.parametrize("kind", ["changing", "calendar", "gap", "illness"])
def test_nothing_after_the_landmark_is_used(kind):
    if kind == "changing":
        fit = fitted("a ~ t + dose + (t | id)", {"death": SURV + "w + t"}, deaths=DATA.split, association="mean")
        visits, events = DATA.visits, {"death": DATA.split}
    elif kind == "illness":
        fit, visits, events = models.illness(), DATA.visits, models.illness_tables()
    else:
        fit, visits, events = models.recurrent(kind), LATE.visits, {"death": LATE.deaths, "relapse": LATE.relapses}
    visits, events = visits.query("id <= 30"), {name: table.query("id <= 30") for name, table in events.items()}
    expected = fit.predict_risk(**WHEN).query("id <= 30")
    assert_same(fit.predict_risk(visits, events, **WHEN), expected)
    cut = {name: until(table, 1.5) for name, table in events.items()}
    assert_same(fit.predict_risk(visits.query("t <= 1.5"), cut, **WHEN), expected)


def test_start_stop_rows_without_their_status():
    fit = fitted(LINE, {"death": SURV + "w + t"}, deaths=DATA.split)
    assert_same(fit.predict_risk(DATA.visits, DATA.split[["id", "start", "w"]], **WHEN), fit.predict_risk(**WHEN))
    with pytest.raises(jv.DataError, match="nothing to say from when each holds"):
        fit.predict_risk(DATA.visits, DATA.split[["id", "w"]], **WHEN)


def test_entry_does_not_matter_given_survival_to_the_landmark():
    fit, options = models.competing(), WHEN | {"landmark": 0.6}
    assert (LATE.deaths["start"] > 0.6).any()
    assert_same(fit.predict_risk(LATE.visits, **options), fit.predict_risk(**options))


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_recurrences_are_unknown_without_their_columns(timescale):
    fit, visits = models.recurrent(timescale), own(LATE.visits, 3)
    rows = own(LATE.deaths, 3).assign(start=1.5, stop=1.5, event=0)
    unknown = fit.predict_risk(visits, **WHEN)
    for table in (rows, rows.assign(start=np.nan, stop=np.nan, event=np.nan)):
        assert_same(fit.predict_risk(visits, {"relapse": table}, **WHEN), unknown)
    none_so_far = fit.predict_risk(visits, {"relapse": rows.assign(start=0.0)}, **WHEN)
    assert none_so_far["risk"].iloc[-1] < 0.8 * unknown["risk"].iloc[-1]


def test_one_table_cannot_hold_two_events_in_the_same_columns():
    with pytest.raises(jv.DataError, match="'death', 'relapse' read the same columns"):
        models.recurrent().predict_risk(LATE.visits, LATE.deaths, **WHEN)
    with pytest.raises(jv.DataError, match="'death', 'dropout' read the same columns"):
        models.competing().accuracy(LATE.visits, LATE.deaths, landmark=1, horizon=2)


def test_a_later_transitions_covariates_come_from_other_tables():
    fit, healthy = models.illness(), DATA.deaths.query("stop > 1.5")["id"]
    expected = fit.predict_states(**WHEN)
    found = fit.predict_states(DATA.visits[DATA.visits["id"].isin(healthy)], **WHEN)
    assert_same(found, expected[expected["id"].isin(healthy)])


def test_the_time_of_a_transition_that_lies_ahead_is_not_known():
    fit = models.illness_model("t + start").fit()
    with pytest.warns(jv.DataWarning, match="not yet known at the landmark"):
        found = fit.predict_risk(**WHEN)
    assert set(found["id"]) == set(DATA.deaths.query("event == 1 and stop <= 1.5")["id"])


def test_a_table_for_each_marker():
    fit = fitted([LINE, jv.Marker("c ~ t + (1 | id)", DATA.extra)], {"death": SURV + "x + t"})
    assert_same(fit.predict_risk({"a": DATA.visits, "c": DATA.extra}, DATA.deaths, **WHEN), fit.predict_risk(**WHEN))
    with pytest.raises(jv.DataError, match="a table for 'cc'"):
        fit.predict_risk({"a": DATA.visits, "cc": DATA.extra}, **WHEN)


def test_a_landmark_for_each_subject():
    fit, landmarks = models.simple(), {3: 2.5, 2: 0.5}
    visits = DATA.visits.query("id in (2, 3)")
    expected = pd.concat(
        [
            fit.predict_risk(own(visits, 2), landmark=0.5, times=[2, 3]),
            fit.predict_risk(own(visits, 3), landmark=2.5, times=3),
        ]
    )
    for given in (landmarks, pd.Series(landmarks).rename_axis("id"), "from"):
        table = visits.assign(**{"from": visits["id"].map(landmarks)})
        assert_same(fit.predict_risk(table, landmark=given, times=[2, 3]), expected, 1e-7)


def test_ids_as_text():
    fit, visits = models.simple(), DATA.visits.query("id < 4")
    found = fit.predict_risk(visits.assign(id=visits["id"].map({1: "z", 2: "y", 3: "x"})), **WHEN)
    assert found["id"].tolist() == list("xxyyzz")
    np.testing.assert_allclose(own(found, "z")["risk"], own(fit.predict_risk(**WHEN), 1)["risk"])


def test_the_last_follow_up_is_in_range_and_later_times_warn(pbc):
    last = PBC["years"].max()
    at_end = pbc.predict_risk(own(PBC, 7), landmark=4, times=last)["risk"].item()
    with pytest.warns(jv.DataWarning, match="outside the fitted range"):
        assert at_end < pbc.predict_risk(own(PBC, 7), landmark=4, times=last + 1)["risk"].item() < 1
    with pytest.warns(jv.DataWarning, match="outside the fitted range"):
        pbc.predict_markers(own(PBC, 7), times=20)


def test_subjects_without_covariates_are_left_out(pbc):
    rows = PBC.query("id <= 3").assign(age=lambda own: own["age"].where(own["id"] != 2))
    with pytest.warns(jv.DataWarning, match=r"1 subject \(id 2\). They are left out"):
        assert_same(pbc.predict_risk(rows, **WHEN), pbc.predict_risk(rows.query("id != 2"), **WHEN))
    with pytest.raises(jv.DataError, match="Nobody is left"):
        pbc.predict_risk(own(rows, 2), **WHEN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(drug="aspirin"), "'aspirin', which is not among its levels"),
        (lambda rows: rows.rename(columns={"age": "Age"}), "no column 'age'. Did you mean 'Age'"),
        (lambda rows: rows.drop(columns="year"), "no column 'year'"),
        (lambda rows: rows.drop(columns="id"), "need the column 'id'"),
        (lambda rows: rows.assign(serBilir=0.0), "infinite or undefined"),
        (lambda rows: rows.assign(age="old"), "'age' should hold numbers"),
        (lambda rows: rows.assign(age="61.5"), "'age' holds numbers as text"),
        (lambda rows: rows[:0], "no subjects"),
    ],
)
def test_bad_tables(pbc, change, message):
    with pytest.raises(jv.DataError, match=message):
        pbc.predict_risk(change(own(PBC, 7)), **WHEN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1.0, 2.0]}, "before the landmark"),
        ({"times": []}, "times= must be"),
        ({"times": [2.0, np.nan]}, "times= must be"),
        ({"times": "3"}, "times= must be"),
        ({"landmark": -1}, "before the model's origin"),
        ({"landmark": None}, "landmark= must be"),
        ({"landmark": [1.0] * 312}, "does not say whose"),
        ({"landmark": {1: 1.0}}, "landmark= is missing for"),
        ({"alpha": 95}, "alpha= must lie"),
    ],
)
def test_bad_options(pbc, options, message):
    with pytest.raises(jv.JointVAError, match=message):
        pbc.predict_risk(**WHEN | options)


def test_what_cannot_be_predicted():
    with pytest.warns(jv.DataWarning, match="no row for the event"):
        undeclared = models.illness_model(declared=False).fit()
    with pytest.raises(jv.JointVAError, match=r"do not compete.*transition="):
        undeclared.predict_risk(**WHEN)
    markers_only = jv.JointModel(LINE, data=DATA.visits, time="t").fit(hessian=None)
    with pytest.raises(jv.JointVAError, match="no events"):
        markers_only.predict_risk(**WHEN)
    with pytest.raises(jv.JointVAError, match="pass alpha=None"):
        markers_only.predict_markers(times=1)
    with pytest.raises(jv.JointVAError, match="no markers"):
        fitted(None, SURV + "x + t").predict_markers(times=1)
    with pytest.raises(jv.FormulaError, match="takes no landmark"):
        models.simple().predict_markers(times=1, level="population", landmark=1)


def test_times_as_text_are_refused_even_if_nothing_is_measured_yet():
    fit = jv.JointModel("albumin ~ year + sex + (1 | id)", data=PBC, time="year").fit()
    rows = own(PBC, 2).astype({"year": str}).assign(albumin=np.nan)
    with pytest.raises(jv.DataError, match="'year' holds numbers as text"):
        fit.predict_markers(rows, landmark=9, times=[10])
