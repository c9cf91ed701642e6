"""What a fit's simulation keeps of the study, and how it goes on past an observed event."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jointva as jv
from jointva.api.results import fitted_model_of

PBC2 = jv.datasets.load_pbc2()


@cache
def pbc2_fit():
    return jv.JointModel(
        {"bili": "log(serBilir) ~ year + sex + (year | id)", "chol": "log(serChol) ~ year + (1 | id)"},
        {cause: f"Surv(years, status == '{cause}') ~ year + age + value(bili)" for cause in ("dead", "transplanted")},
        PBC2,
        time="year",
        association="mean",
    ).fit()


def test_pbc2_keeps_its_design_and_its_codings():
    sim, observed = pbc2_fit().simulate(seed=1), PBC2.drop_duplicates("id").set_index("id")
    events = sim.event_data.set_index("id")
    assert set(sim.data) == {"id", "year", "sex", "serBilir", "serChol"}
    assert set(events["status"]) == {"alive", "dead", "transplanted"}
    assert (sim.data["sex"].dtype, events["status"].dtype) == (PBC2["sex"].dtype, PBC2["status"].dtype)
    pd.testing.assert_series_equal(events["age"], observed["age"])

    censored = observed["status"] == "alive"
    assert (events["years"] <= observed["years"])[censored].all()
    assert (events["years"] == observed["years"])[censored & (events["status"] == "alive")].all()
    assert (events["years"] > observed["years"])[~censored & (events["status"] == "alive")].all()

    kept = PBC2[PBC2["year"] <= PBC2["id"].map(events["years"])]
    early = sim.data[sim.data["year"] <= sim.data["id"].map(observed["years"])]
    np.testing.assert_array_equal(early[["id", "year"]], kept[["id", "year"]])
    np.testing.assert_array_equal(early["serChol"].isna(), kept["serChol"].isna())
    assert len(sim.data) > len(early)
    assert (sim.data["year"] <= sim.data["id"].map(events["years"])).all()
    pd.testing.assert_frame_equal(sim.data, pbc2_fit().simulate(seed=1).data, check_exact=True)


def test_a_fit_from_another_process_simulates_alike():
    sent = pickle.loads(pickle.dumps(pbc2_fit()))
    pd.testing.assert_frame_equal(sent.simulate(seed=1).data, pbc2_fit().simulate(seed=1).data, check_exact=True)


def test_refits_centre_on_the_estimates():
    fit = pbc2_fit()
    refits = pd.DataFrame([fit.simulate(seed=seed).model().fit(hessian=None).params for seed in range(25)])
    assert ((refits.mean() - fit.params) / refits.sem()).abs().max() < 4


def test_visits_and_censoring_go_on_as_they_would_have():
    """Half of these subjects die. Drawn again, their follow-up must be as long and as often visited."""
    arguments = {
        "markers": "y ~ (1 | id)",
        "events": "Surv(entry, stop, dead) ~ t",
        "params": {"y": {"Intercept": 0}, "dead": {"Intercept": -1, "t": 0, "value(y)": 1}},
        "cov_re": 1,
        "cov_resid": 1,
        "n": 10_000,
        "visits": np.arange(0, 5, 0.5),
        "entry": 0.5,
        "censoring": lambda rng, n: rng.uniform(1, 5, n),
    }
    again = jv.simulate(time="t", seed=1, **arguments).model().fit().simulate(seed=2)
    events = again.event_data
    np.testing.assert_array_equal(again.data.groupby("id").size(), events["stop"] // 0.5)
    fresh = jv.simulate(time="t", seed=3, **arguments).event_data
    for dead in (0, 1):
        assert stats.ks_2samp(*(own["stop"][own["dead"] == dead] for own in (events, fresh))).pvalue > 1e-3


def test_visits_that_were_a_recurrent_event_stay_one():
    params = {"y": {"Intercept": 0}, "visit": {"Intercept": 0, "t": 0, "value(y)": 0.5}}
    visit = jv.Event("Surv(start, stop, visit) ~ t", recurrent=True)
    options = {"cov_re": 1, "cov_resid": 1, "n": 300, "visits": "visit", "censoring": 3, "seed": 1}
    sim = jv.simulate("y ~ (1 | id)", visit, time="t", params=params, **options).model().fit().simulate(seed=2)
    np.testing.assert_array_equal(sim.data[["id", "t"]], sim.event_data[["id", "start"]])


def test_a_status_of_one_and_two_in_a_table_without_ids():
    table = PBC2.drop_duplicates("id").assign(status=lambda own: 1 + own["status2"])[["years", "status", "age"]]
    sim = jv.JointModel(events="Surv(years, status) ~ scale(age)", data=table, time="t").fit().simulate(seed=1)
    assert set(sim.event_data["status"]) == {1, 2}
    assert stats.binomtest(int((sim.event_data["status"] == 2).sum()), 312, (table["status"] == 2).mean()).pvalue > 1e-3
    assert sim.model().fit().converged


def test_categories_keep_their_labels():
    grades = pd.Categorical.from_codes(np.digitize(PBC2["albumin"], [3, 3.5]), ["low", "fair", "good"], ordered=True)
    table = PBC2.assign(grade=grades, high=np.where(PBC2["serBilir"] > 2, "Yes", "No"))
    table["high"] = table["high"].mask(PBC2["id"] == 1)
    markers = [jv.Marker("grade ~ (1 | id)", family="ordinal"), jv.Marker("I(high == 'Yes') ~ 1", family="binomial")]
    drawn = jv.JointModel(markers, data=table, time="year").fit().simulate(seed=1).data
    np.testing.assert_array_equal(drawn["high"].isna(), drawn["id"] == 1)
    assert drawn["grade"].dtype == table["grade"].dtype
    assert set(drawn["grade"]) == {"low", "fair", "good"}
    assert (
        stats.binomtest(int((drawn["high"] == "Yes").sum()), len(drawn), (table["high"] == "Yes").mean()).pvalue > 1e-3
    )


def test_anyone_may_reach_a_later_state_or_enter_in_it():
    transitions = {"ill": ("well", "ill"), "later": ("ill", "dead")}
    formulas = {"ill": "Surv(start, stop, e) ~ t", "later": "Surv(onset, stop, e) ~ t + arm + onset"}
    params = {"ill": {"Intercept": -1, "t": 0}, "later": {"Intercept": 0, "t": 0, "arm[T.b]": 0.5, "onset": -0.3}}
    events = {name: jv.Event(formulas[name], transition=own) for name, own in transitions.items()}
    people = pd.DataFrame({"arm": np.tile(["a", "b"], 1000)})
    tables = jv.simulate(events=events, time="t", params=params, covariates=people, censoring=3, seed=1).tables
    prevalent = tables["later"].iloc[:20]
    tables["ill"] = tables["ill"][~tables["ill"]["id"].isin(prevalent["id"])]
    events = {name: jv.Event(formulas[name], tables[name], transition=own) for name, own in transitions.items()}
    fit = jv.JointModel(events=events, time="t", id="id").fit()
    sim = fit.simulate(seed=2)
    later = sim.tables["later"].set_index("id")
    onsets = pd.concat([prevalent.set_index("id")["onset"], sim.tables["ill"].query("e == 1").set_index("id")["stop"]])
    pd.testing.assert_series_equal(later["onset"], onsets.sort_index(), check_names=False)
    assert later["arm"].tolist() == people["arm"][later.index - 1].tolist()
    assert ((sim.model().fit().params - fit.params) / fit.bse).abs().max() < 4


def test_events_that_did_not_compete_get_a_warning():
    table = PBC2.drop_duplicates("id").assign(half=lambda own: own["years"] / 2, ill=lambda own: own["id"] % 2)
    fit = jv.JointModel(events=["Surv(years, status2) ~ t", "Surv(half, ill) ~ t"], data=table, time="t").fit()
    with pytest.warns(jv.DataWarning, match="the first ends all follow-up"):
        sim = fit.simulate(seed=1)
    assert (sim.tables["status2"]["status2"] + sim.tables["ill"]["ill"]).max() == 1


@pytest.mark.parametrize(("lacking", "message"), [("problem", "saved without"), ("checked_data", "on a cluster")])
def test_a_fit_without_its_tables_is_refused(lacking, message):
    fit = jv.JointResults(replace(fitted_model_of(pbc2_fit()), **{lacking: None}))
    with pytest.raises(jv.JointVAError, match=message):
        fit.simulate()
