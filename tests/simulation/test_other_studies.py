"""A fit's simulation with another size, other parameters, another follow-up or other subjects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jointva as jv
from jointva.simulation.resampling import draw_resample

PBC2 = jv.datasets.load_pbc2()
PATIENTS = PBC2.drop_duplicates("id").set_index("id")


@cache
def pbc2_fit():
    """Its baseline is the automatic spline, which `jv.simulate` cannot take."""
    return jv.JointModel(
        {"bili": "log(serBilir) ~ year + (year | id)"},
        {"death": "Surv(years, status2) ~ drug + age"},
        PBC2,
        time="year",
    ).fit()


def assert_recovers(fit, refit, keys=None):
    keys = fit.params.index if keys is None else keys
    assert refit.converged
    assert ((refit.params[keys] - fit.params[keys]) / refit.bse[keys]).abs().max() < 4


@given(st.lists(st.integers(0, 9), min_size=1, max_size=30).filter(any), st.integers(1, 200), st.integers(0, 99))
def test_each_subject_is_copied_as_often_as_expected(frequencies, n, seed):
    frequencies = np.array(frequencies, dtype=float)
    resample = draw_resample(pd.RangeIndex(len(frequencies)), n, np.random.default_rng(seed), frequencies)
    counts = np.bincount(resample.original, minlength=len(frequencies))
    assert counts.sum() == n
    assert np.abs(counts - n * frequencies / frequencies.sum()).max() < 1


@pytest.mark.parametrize("n", [1, 50, 1000])
def test_copies_have_the_design_of_their_originals_and_outcomes_of_their_own(n):
    sim = pbc2_fit().simulate(seed=1, n=n)
    events = sim.event_data.set_index("id")
    originals = PATIENTS.loc[sim.resampled_from].set_axis(events.index)
    assert events.index.tolist() == list(range(1, n + 1))
    pd.testing.assert_frame_equal(events[["drug", "age"]], originals[["drug", "age"]])
    assert not sim.random_effects.duplicated().any()

    stayed_alive = (events["status2"] == 0) & (originals["status2"] == 0)
    pd.testing.assert_series_equal(events["years"][stayed_alive], originals["years"][stayed_alive])
    visits = sim.data.groupby("id")["year"].agg(list)[stayed_alive]
    assert visits.tolist() == PBC2.groupby("id")["year"].agg(list)[sim.resampled_from[stayed_alive]].tolist()
    pd.testing.assert_frame_equal(sim.data, pbc2_fit().simulate(seed=1, n=n).data, check_exact=True)


def test_a_larger_study_recovers_the_fit_with_smaller_errors():
    fit = pbc2_fit()
    refit = fit.simulate(seed=1, n=16 * 312).model().fit()
    keys = [key for key in fit.params.index if key[0] == "bili" or key[1] in ("age", "value(bili)")]
    assert_recovers(fit, refit, keys)
    np.testing.assert_allclose(refit.bse[keys] / fit.bse[keys], 1 / 4, rtol=0.15)


def test_changed_parameters_and_follow_up_give_the_closed_form():
    fit = jv.JointModel(
        events=jv.Event("Surv(years, status2) ~ sex", baseline="constant"), data=PATIENTS.reset_index(), time="t"
    ).fit()
    events = fit.simulate(seed=1, n=20_000, params={"Intercept": np.log(0.1), "sex": 0}, censoring=4).event_data
    assert set(events["years"][events["status2"] == 0]) == {4}
    assert stats.binomtest(int(events["status2"].sum()), 20_000, 1 - np.exp(-0.4)).pvalue > 1e-3


def test_new_visits_replace_the_observed_ones():
    sim = pbc2_fit().simulate(seed=1, n=400, visits=[0, 1, 2, 3], censoring=2.5)
    measured = sim.data.dropna(subset="serBilir")
    assert set(measured["year"]) == {0, 1, 2}
    np.testing.assert_array_equal(measured.groupby("id").size(), sim.event_data["years"] // 1 + 1)


def test_a_longer_study_than_the_fitted_one_gets_a_warning():
    with pytest.warns(jv.DataWarning, match="'death' end at time 14.3.* extrapolation"):
        pbc2_fit().simulate(seed=1, visits=[0, 1], censoring=20)


def test_weights_that_count_subjects_are_expanded_and_sampling_weights_are_kept():
    table = PATIENTS.reset_index().assign(w=lambda table: np.where(table["sex"] == "male", 3.0, 1.0))
    model = jv.JointModel(events="Surv(years, status2) ~ sex + t", data=table, time="t", id="id", weights="w")
    n_men = (table["sex"] == "male").sum()

    counted = model.fit().simulate(seed=1, n=int(table["w"].sum()))
    assert (counted.event_data["sex"] == "male").sum() == 3 * n_men
    unweighted = counted.model(weights=None).fit()
    assert counted.model().fit().llf == unweighted.llf

    sampled = model.fit(cov_type="robust").simulate(seed=1, n=2 * 312)
    is_male = sampled.event_data.set_index("id")["sex"] == "male"
    assert is_male.sum() == 2 * n_men
    assert sampled.model().fit().llf == sampled.model(weights=1 + 2.0 * is_male).fit().llf


def test_a_fit_without_its_data_simulates_other_subjects(tmp_path):
    fit = pbc2_fit()
    fit.save(tmp_path / "fit.jva")
    people = pd.DataFrame({"drug": PATIENTS["drug"].unique().tolist(), "age": 55.0})
    sim = jv.load(tmp_path / "fit.jva").simulate(seed=1, n=10_000, covariates=people, visits=[0], censoring=6)

    predicted = fit.predict_risk(people.assign(id=[1, 2]), landmark=0, times=6, alpha=None)["risk"]
    for drug, risk in zip(people["drug"], predicted, strict=True):
        deaths = sim.event_data["status2"][sim.event_data["drug"] == drug]
        assert len(deaths) == 5000
        assert stats.binomtest(int(deaths.sum()), 5000, risk).pvalue > 1e-3


EVENT_STRUCTURES = {
    "late entry and informative visits": {
        "markers": "y ~ t + (1 | id)",
        "events": {
            "dead": jv.Event("Surv(entry, stop, dead) ~ x", baseline="constant"),
            "seen": jv.Event("Surv(start, stop, seen) ~ (1 | id)", recurrent=True, baseline="constant"),
        },
        "params": {
            "y": {"Intercept": 1, "t": 0.3},
            "dead": {"Intercept": -2, "x": 0.5, "value(y)": 0.5},
            "seen": {"Intercept": 0, "value(y)": -0.3},
        },
        "cov_re": 1,
        "cov_resid": 0.25,
        "cov_frailty": 0.25,
        "visits": "seen",
        "entry": lambda rng, n: rng.uniform(0, 1, n),
    },
    "illness and death": {
        "events": {
            "ill": jv.Event("Surv(start, stop, e) ~ t", transition=("well", "ill")),
            "later": jv.Event("Surv(onset, stop, e) ~ t + x + onset", transition=("ill", "dead")),
        },
        "params": {"ill": {"Intercept": -1, "t": 0}, "later": {"Intercept": 0, "t": 0, "x": 0.5, "onset": -0.3}},
    },
    "interval censoring": {
        "events": {"ill": jv.Event("Surv(left, right, type='interval2') ~ x", baseline="constant")},
        "params": {"ill": {"Intercept": -1, "x": 0.5}},
        "inspections": [1, 2, 3, 4],
    },
}


@pytest.mark.parametrize("structure", EVENT_STRUCTURES)
def test_other_event_structures_are_recovered_at_another_size(structure):
    people = {"x": np.arange(300) % 2}
    fit = jv.simulate(time="t", covariates=people, censoring=4, seed=1, **EVENT_STRUCTURES[structure]).model().fit()
    refit = fit.simulate(seed=2, n=2000).model().fit()
    assert refit.n_subjects == 2000
    assert_recovers(fit, refit)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 0}, jv.FormulaError, "n= must be a whole number"),
        ({"n": 10.5}, jv.FormulaError, "n= must be a whole number"),
        ({"params": {"agee": 1}}, jv.FormulaError, "Did you mean 'age'"),
        ({"params": {"age": np.nan}}, jv.FormulaError, "must be a finite number"),
        ({"params": {"age": [1, 2]}}, jv.FormulaError, "a number for each of"),
        ({"params": {"age": 1, ("death", "age"): 2}}, jv.FormulaError, "twice"),
        ({"params": {"sd(year)": 1}}, jv.FormulaError, "is no coefficient"),
        ({"censoring": 3}, jv.FormulaError, "give visits= too"),
        ({"entry": 1}, jv.FormulaError, "entry= needs covariates="),
        ({"covariates": {"age": [50]}, "visits": [0], "censoring": 3}, jv.DataError, "lacks 'drug'"),
        ({"covariates": {"age": [50], "drug": ["tea"]}, "visits": [0], "censoring": 3}, jv.DataError, "'tea'"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        pbc2_fit().simulate(seed=1, **options)
