"""Power by simulation, against formulas for power, and what becomes of studies whose analysis goes wrong."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jointva as jv
from jointva.simulation.analysis import Analysis
from jointva.simulation.power_table import wilson_interval

PBC2 = jv.datasets.load_pbc2()
Z = stats.norm.ppf(0.975)


def survival_trial(log_hazard_ratio=-0.5, rate=0.2, **changes):
    return {
        "events": {"death": jv.Event("Surv(years, dead) ~ treated", baseline="constant")},
        "time": "t",
        "params": {"death": {"Intercept": np.log(rate), "treated": log_hazard_ratio}},
        "covariates": {"treated": [0, 1]},
        "censoring": 5,
        "test": "treated",
        "seed": 1,
    } | changes


@cache
def pbc2_fit(**options):
    return jv.JointModel(
        {"bili": "log(serBilir) ~ year + (year | id)"},
        {"death": "Surv(years, status2) ~ drug + age"},
        PBC2,
        time="year",
    ).fit(**options)


def assert_power_is(row, expected):
    assert stats.binomtest(round(row["power"] * row["n_sim"]), row["n_sim"], expected).pvalue > 1e-3


def test_power_agrees_with_schoenfelds_formula():
    row = jv.power(**survival_trial(), n=200, n_sim=200).iloc[0]
    n_events = 100 * (2 - np.exp(-1) - np.exp(-np.exp(-0.5)))
    assert row["n_events"] == pytest.approx(n_events, abs=2)  # four standard errors
    assert_power_is(row, stats.norm.cdf(0.5 * np.sqrt(n_events / 4) - Z))
    assert row["true_value"] == -0.5
    assert abs(row["mean_estimate"] + 0.5) < 4 * row["empirical_se"] / np.sqrt(200)
    assert row["mean_se"] == pytest.approx(np.sqrt(4 / n_events), rel=0.03)
    assert row["power_se"] == pytest.approx(np.sqrt(row["power"] * (1 - row["power"]) / 200))
    assert (row["n_failed"], row["n_warned"]) == (0, 0)


def test_without_an_effect_the_power_is_alpha():
    row = jv.power(**survival_trial(0.0), n=200, n_sim=150, alpha=0.3).iloc[0]
    assert_power_is(row, 0.3)


def test_a_difference_in_slopes_has_its_closed_form():
    visits = np.arange(4.0)
    row = jv.power(
        "y ~ t * treated + (t | id)",
        time="t",
        params={"y": {"Intercept": 0, "t": 0, "treated": 0, "t:treated": 0.2}},
        cov_re=np.diag([1, 0.2]),
        cov_resid=0.25,
        covariates={"treated": [0, 1]},
        visits=visits,
        test="t:treated",
        n=120,
        n_sim=60,
        seed=1,
    ).iloc[0]
    se = np.sqrt(4 / 120 * (0.2 + 0.25 / (4 * visits.var())))
    assert row["mean_se"] == pytest.approx(se, rel=0.04)
    assert_power_is(row, stats.norm.cdf(0.2 / se - Z))


def test_one_sided_tests_and_a_margin():
    def power(**options):
        return jv.power(**survival_trial(), n=100, n_sim=20, **options)["power"][0]

    assert 0 < power(alternative="less", alpha=0.025) == power() < 1
    assert power(alternative="greater") == 0
    assert power(alternative="less", value=1.0) == 1


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"likelihood": "exact"}])
def test_a_study_is_analysed_as_a_user_would_analyse_it(options, monkeypatch):
    """The fits start from the true values. They must end where the usual fit does, with the pilot's options."""
    studies = []
    prepare = Analysis.prepare

    def keep_study(analysis, study, *arguments):
        studies.append(study)
        return prepare(analysis, study, *arguments)

    monkeypatch.setattr(Analysis, "prepare", keep_study)
    row = jv.power(pbc2_fit(**options), test="value(bili)", n=200, n_sim=1, seed=1).iloc[0]

    fit = jv.Simulated(studies[-1]).model().fit(**options)
    assert row["mean_estimate"] == pytest.approx(fit.params["death", "value(bili)"], rel=1e-3)
    assert row["mean_se"] == pytest.approx(fit.bse["death", "value(bili)"], rel=1e-3)
    assert row["n_events"] == studies[-1].tables["death"]["status2"].sum()


def test_a_fit_gives_a_row_for_each_size_and_test():
    tests = {"drug": "drug", "both": ["drug", "age"], "a decade": {"age": 10}}
    table = jv.power(pbc2_fit(), test=tests, params={"drug": -0.4}, n=[200, 400], n_sim=3, seed=1)
    assert table["n"].tolist() == [200] * 3 + [400] * 3
    assert table["test"].tolist() == [*tests] * 2
    np.testing.assert_allclose(table["true_value"][:3], [-0.4, np.nan, 10 * pbc2_fit().params["death", "age"]])


def test_a_seed_gives_the_same_rows_whatever_the_threads_and_the_other_sizes():
    alone = jv.power(**survival_trial(), n=80, n_sim=10, n_threads=1)
    together = jv.power(**survival_trial(), n=[60, 80], n_sim=10, n_threads=2)
    pd.testing.assert_frame_equal(together[1:].reset_index(drop=True), alone, check_exact=True)
    assert jv.power(**survival_trial(seed=2), n=80, n_sim=10)["mean_estimate"][0] != alone["mean_estimate"][0]


def test_another_analysis_than_the_truth():
    """Leaving out a strong marker draws the treatment's hazard ratio towards one."""
    options = {"test": "drug", "params": {"drug": -1.0}, "n": 1500, "n_sim": 4, "seed": 1}
    joint = jv.power(pbc2_fit(), **options).iloc[0]
    survival_only = jv.power(pbc2_fit(), analysis={"bili": None}, **options).iloc[0]
    assert survival_only["n_events"] == joint["n_events"]
    assert joint["mean_estimate"] + 0.25 < survival_only["mean_estimate"] < -0.25


def test_failed_analyses_are_counted_and_reject_nothing():
    """With so few events, an arm often has none, and then the hazard ratio has no estimate."""
    with pytest.warns(jv.JointVAWarning) as caught:
        row = jv.power(**survival_trial(0.0, rate=0.01), n=40, n_sim=40, alpha=0.999).iloc[0]
    an_arm_has_none = 1 - (1 - np.exp(-1)) ** 2
    assert stats.binomtest(row["n_failed"], 40, an_arm_has_none).pvalue > 1e-3
    assert 0 < row["power"] <= 1 - row["n_failed"] / 40
    (warning,) = [warning for warning in caught if "The analysis failed" in str(warning.message)]
    assert warning.category is jv.ConvergenceWarning
    assert f"failed in {row['n_failed']} of the 40" in str(warning.message)


def test_warned_analyses_are_counted_and_kept():
    """The true variance is zero, so about half of the fits are singular."""
    with pytest.warns(jv.SingularFitWarning) as caught:
        row = jv.power(
            "y ~ t + (1 | id)",
            time="t",
            params={"y": {"Intercept": 0, "t": 1}},
            cov_re=0,
            cov_resid=1,
            visits=[0, 1, 2],
            test="t",
            n=50,
            n_sim=20,
            seed=1,
        ).iloc[0]
    (warning,) = caught
    assert re.match(f"In {row['n_warned']} of the 20 simulated studies: The fit is singular", str(warning.message))
    assert stats.binomtest(row["n_warned"], 20, 0.5).pvalue > 1e-3
    assert (row["power"], row["n_failed"]) == (1, 0)


def test_a_fit_with_clusters_gets_a_warning():
    patients = PBC2.drop_duplicates("id").assign(centre=lambda table: table["id"] % 30)
    model = jv.JointModel(events="Surv(years, status2) ~ age + t", data=patients, time="t")
    with pytest.warns(jv.JointVAWarning, match="simulated subjects are independent"):
        jv.power(model.fit(cov_type="cluster", groups="centre"), test="age", n_sim=2, seed=1)
    jv.power(model.fit(cov_type="cluster", groups="id"), test="age", n_sim=2, seed=1)  # these are no real clusters


def test_a_cluster_term_gives_clustered_errors():
    """The sandwich of two clusters has one degree of freedom, so the standard error is far from the model's."""
    people = {"treated": [0, 1, 0, 1], "centre": [1, 1, 2, 2]}
    plain = jv.power(**survival_trial(covariates=people), n=200, n_sim=20)
    events = {"death": jv.Event("Surv(years, dead) ~ treated + cluster(centre)", baseline="constant")}
    with pytest.warns(jv.JointVAWarning, match="simulated subjects are independent"):
        clustered = jv.power(**survival_trial(covariates=people, events=events), n=200, n_sim=20)
    assert clustered["mean_estimate"][0] == pytest.approx(plain["mean_estimate"][0])
    assert clustered["mean_se"][0] != pytest.approx(plain["mean_se"][0], rel=0.05)


@given(st.integers(1, 1000), st.floats(0, 1))
def test_the_monte_carlo_interval_is_wilsons(total, share):
    successes = round(share * total)
    expected = stats.binomtest(successes, total).proportion_ci(method="wilson")
    assert wilson_interval(successes, total) == pytest.approx(tuple(expected), abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"test": "treatd"}, jv.FormulaError, "Did you mean 'treated'"),
        ({"test": {}}, jv.FormulaError, "test= is empty"),
        ({"test": ["treated", "Intercept"], "alternative": "less"}, jv.FormulaError, "is for one restriction"),
        ({"n": []}, jv.FormulaError, "at least one size"),
        ({"n": 50.5}, jv.FormulaError, "n= must be a whole number"),
        ({"n_sim": 0}, jv.FormulaError, "n_sim= must be a whole number"),
        ({"alpha": 5}, jv.FormulaError, "alpha"),
        ({"trials": 500}, jv.FormulaError, "The number of studies is n_sim="),
        ({"params": None}, jv.FormulaError, "takes a fit"),
        ({"analysis": {"deaths": None}}, jv.FormulaError, "Did you mean 'death'"),
        ({"analysis": {"death": None}}, jv.FormulaError, "leaves out every"),
        ({"analysis": {"death": "Surv(years, dead) ~ age"}}, jv.FormulaError, "cannot be analysed.*age"),
        ({"weights": {1: 1, 2: 2}, "cov_type": "nonrobust"}, jv.FormulaError, "Sampling weights need"),
        ({"covariates": lambda rng, n: {"treated": [0, 1]}}, jv.FormulaError, "must return 50 subjects"),
        ({"censoring": 1e-9}, jv.DataError, "cannot be analysed"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        jv.power(**survival_trial(n=50, n_sim=2) | changes)


def test_a_fit_has_settled_its_model():
    with pytest.raises(jv.FormulaError, match="association= belongs to the model"):
        jv.power(pbc2_fit(), test="drug", association="mean")
