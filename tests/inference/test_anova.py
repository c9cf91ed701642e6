"""Likelihood-ratio tests."""

import numpy as np
import pytest
from small_cohort import cohort
from small_models import DATA, joint, joint_fit

import jointva as jv


def test_table_is_that_of_lme4():
    data = jv.datasets.load_pbc2().query("id <= 60")
    rights = ["year + age + (year | id)", "year + (year || id)", "year + (year | id)"]
    table = jv.anova(*(jv.JointModel(f"log(serBilir) ~ {right}", data=data, time="year").fit() for right in rights))
    # anova() of lmer(..., REML = FALSE) in lme4 1.1-31
    expected = [
        [5, -381.01685, 772.03371, np.nan, np.nan, np.nan],
        [6, -376.97950, 765.95900, 8.074703, 1, 0.0044887],
        [7, -376.93822, 767.87645, 0.082556, 1, 0.7738630],
    ]
    assert list(table.index) == [1, 2, 0]
    np.testing.assert_allclose(table[["n_params", "llf", "aic", "statistic", "df", "pvalue"]], expected, atol=2e-5)
    assert (table["note"] == "").all()


def test_held_parameter_is_tested_as_by_its_profile():
    row = jv.anova(joint().fit(fixed={"value(a)": 0}), joint_fit()).iloc[1]
    assert row["df"] == 1
    assert row["statistic"] == pytest.approx(joint_fit().profile("value(a)", [0])["z"].item() ** 2, abs=1e-4)


def test_added_random_effect_is_noted_as_on_the_boundary():
    row = jv.anova(joint("t + x + (1 | id)").fit(), joint_fit()).iloc[1]
    assert row["df"] == 2
    assert "boundary" in row["note"]


@pytest.mark.parametrize("other", [{"event": "g + t"}, {"marker": "t + g + g:t + (t | id)"}])
def test_models_that_cannot_be_nested_get_no_p_value(other):
    row = jv.anova(joint_fit(), joint(**other).fit()).iloc[1]
    assert np.isnan(row["pvalue"])
    assert row["note"].startswith("no test")


def test_order_of_rows_and_splitting_of_follow_up_leave_the_data_the_same():
    larger = joint(event="x + w + t", visits=DATA.visits[::-1], deaths=DATA.split).fit()
    assert jv.anova(joint_fit(), larger)["statistic"].iloc[1] == pytest.approx(2 * (larger.llf - joint_fit().llf))


@pytest.mark.parametrize(
    "change",
    [
        {"visits": DATA.visits.iloc[5:]},
        {"visits": DATA.visits.assign(a=2 * DATA.visits["a"])},
        {"deaths": DATA.dropouts},
        {"deaths": DATA.deaths.assign(stop=DATA.deaths["stop"] + 0.1)},
        {"weights": dict.fromkeys(DATA.deaths["id"], 2)},
    ],
)
def test_fits_of_different_data_are_refused(change):
    other = joint(event="t", **change).fit()
    with pytest.raises(jv.DataError, match="different data"):
        jv.anova(other, joint_fit())


def test_bound_is_not_compared_with_a_likelihood():
    with pytest.raises(jv.DataError, match="same likelihood="):
        jv.anova(joint(event="t").fit("exact"), joint().fit("gva"))


def test_robust_fit_gets_a_warning():
    with pytest.warns(jv.JointVAWarning, match="wald_test"):
        jv.anova(joint(event="t").fit(cov_type="robust"), joint_fit())


def test_one_fit_is_too_few():
    with pytest.raises(jv.FormulaError, match="two or more"):
        jv.anova(joint_fit())


def test_fits_that_treat_entry_differently_are_refused():
    data = cohort(late=True)
    events = [jv.Event("Surv(start, stop, event) ~ t", delayed_entry=False), "Surv(start, stop, event) ~ t + x"]
    fits = [jv.JointModel("a ~ t + (t | id)", event, data.visits, data.deaths, time="t").fit() for event in events]
    with pytest.raises(jv.DataError):
        jv.anova(*fits)


def test_fits_that_condition_from_different_origins_get_no_p_value():
    data = cohort(late=True)
    fits = [
        jv.JointModel(
            "a ~ t + (1 | id)", f"Surv(start, stop, event) ~ {terms}", data.visits, data.deaths, time="t", origin=origin
        ).fit()
        for terms, origin in (("t", 0.0), ("t + x", -1.0))
    ]
    with pytest.warns(jv.JointVAWarning, match="different origins"):
        assert np.isnan(jv.anova(*fits)["pvalue"].iloc[1])
