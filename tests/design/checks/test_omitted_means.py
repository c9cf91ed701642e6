"""The default association warns where it turns an effect through the marker into a direct one."""

import re

import numpy as np
import pytest

import jointva as jv

PBC = jv.datasets.load_pbc2().query("id <= 150").assign(treated=lambda rows: (rows["drug"] != "placebo") * 1)


def model(mean, hazard, **options):
    marker = f"log(serBilir) ~ {mean} + (year | id)"
    return jv.JointModel({"bili": marker}, {"death": f"Surv(years, status2) ~ {hazard}"}, PBC, time="year", **options)


MISLEADING = [
    ("year + year:drug", "age + drug", "year:drug"),
    ("ns(year, 3) * drug", "drug * year", "ns(year, 3):drug"),
    ("year * drug", "treated", "year:drug"),
    ("year + drug", "drug + area(bili)", "drug"),
    ("year + drug", "drug + value(bili) + value(bili):year", "drug"),
    ("year + I(year^2):treated", "treated + slope(bili)", "I(year ^ 2):treated"),
]


@pytest.mark.parametrize(("mean", "hazard", "term"), MISLEADING)
def test_a_term_that_the_hazard_cannot_absorb_warns_by_default(mean, hazard, term):
    message = rf"In 'death'.*the term {re.escape(term)} in the mean of 'bili'.*association='mean'"
    with pytest.warns(jv.DataWarning, match=message):
        model(mean, hazard)
    for association in ("deviation", "mean"):  # silent, as any warning is an error here
        model(mean, hazard, association=association)


@pytest.mark.parametrize(
    ("mean", "hazard"),
    [
        ("year + drug", "year + drug"),
        ("year + age", "year + scale(age)"),
        ("year * drug", "year * drug"),
        ("year * drug", "ns(year, 2) * treated"),
        ("year * drug", "drug + slope(bili)"),
        ("drug", "year * drug + area(bili)"),
        ("year * sex + age", "year + age + age:sex + strata(sex)"),
    ],
)
def test_silent_where_the_two_associations_are_one_model(mean, hazard):
    by_default, with_mean = model(mean, hazard).fit(), model(mean, hazard, association="mean").fit()
    assert by_default.llf == pytest.approx(with_mean.llf, abs=1e-3)


@pytest.mark.parametrize("mean", ["year + age * sex", "year + poly(age, 2)"])
def test_silent_where_the_term_does_not_change_with_time(mean):
    assert "age" in model(mean, "age + sex").design["death"].fixed_names


@pytest.mark.parametrize(
    ("mean", "hazard"),
    [("ns(year, 3)", "drug + value(bili) + value(bili):drug"), ("year * drug", "age"), ("year + sex", "1")],
)
def test_silent_where_no_covariate_of_the_hazard_is_in_the_mean(mean, hazard):
    assert model(mean, hazard).design.keys() == {"bili", "death"}


def direct_effects(seed):
    """The z values of a treatment that acts only through the marker: by default, and as the warning advises."""
    marker, event = "y ~ t + t:treated + (t | id)", "Surv(stop, dead) ~ treated + t"
    trial = jv.simulate(
        marker,
        event,
        time="t",
        params={
            "y": {"Intercept": 0, "t": 0.3, "t:treated": -0.3},
            "dead": {"Intercept": -2.5, "treated": 0, "t": 0, "value(y)": 1},
        },
        cov_re=np.diag([0.5, 0.03]),
        cov_resid=0.1,
        covariates={"treated": np.tile([0, 1], 750)},
        visits=[0, 1, 2, 3, 4],
        censoring=5,
        association="mean",
        seed=seed,
    )
    tables = (trial.data, trial.event_data)
    with pytest.warns(jv.DataWarning, match="direct effect of treated"):
        by_default = jv.JointModel(marker, event, *tables, time="t").fit()
    advised = jv.JointModel(marker, event, *tables, time="t", association="mean").fit()
    return by_default.zvalues["dead", "treated"], advised.zvalues["dead", "treated"]


def test_the_advice_removes_an_invented_direct_effect():
    by_default, advised = np.mean([direct_effects(seed) for seed in range(9)], axis=0)
    assert by_default < -5
    assert abs(advised) < 2.5 / np.sqrt(9)


def test_models_made_by_the_package_do_not_warn_again():
    with pytest.warns(jv.DataWarning, match="association"):
        warned = model("year + year:drug", "drug")
    assert warned.fit().simulate(seed=1).model().fit().converged
    assert jv.cross_validate(warned, landmark=2, horizon=6, folds=2)["auc"].item() > 0.5
