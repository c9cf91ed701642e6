"""The bootstrap by subject."""

import numpy as np
import pandas as pd
import pytest
from small_models import DATA, joint, joint_fit

import jointva as jv


def test_seed_decides_the_resamples_and_the_fit_is_left_alone():
    fit = joint().fit()
    first, again, other = (fit.bootstrap(4, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.params, again.params, check_exact=True)
    assert (first.params != other.params).all(axis=None)
    assert first.params.columns.equals(fit.params.index)
    assert first.variance_components.columns.equals(fit.variance_components().index)
    pd.testing.assert_frame_equal(fit.random_effects, joint_fit().random_effects)


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
def test_replicate_is_the_fit_of_a_resample():
    draws, generator = joint_fit().bootstrap(3, seed=5), np.random.default_rng(5)
    for _, found in draws.params.iterrows():
        copies = np.bincount(generator.choice(60, 60), minlength=60)
        expected = joint(weights=dict(zip(DATA.deaths["id"], copies, strict=True))).fit()
        np.testing.assert_array_less(np.abs(found - expected.params), 2e-3 * expected.bse)


@pytest.mark.parametrize("clustered", [False, True])
def test_spread_of_a_mean_is_that_of_its_independent_units(clustered):
    y = np.random.default_rng(0).normal(size=25)
    data = pd.DataFrame({"id": range(100), "t": 0.0, "y": np.repeat(y, 4), "family": np.repeat(range(25), 4)})
    options = {"cov_type": "cluster", "groups": "family"} if clustered else {}
    draws = jv.JointModel("y ~ 1", data=data, time="t", id="id").fit(**options).bootstrap(400, seed=0)
    # The standard deviation of 400 draws has a relative error of 3.5%.
    assert draws.bse.item() == pytest.approx(y.std() / np.sqrt(25 if clustered else 100), rel=0.12)
    assert draws.cov_params().iloc[0, 0] == pytest.approx(draws.bse.item() ** 2)
    np.testing.assert_allclose(draws.conf_int(0.1), np.quantile(draws.params, [0.05, 0.95], axis=0).T)


def test_fixed_parameters_stay_fixed():
    draws = joint().fit(fixed={"value(a)": 0.5, "sd(t)": 0.4}).bootstrap(3, seed=0)
    np.testing.assert_allclose(draws.params["death", "value(a)"], 0.5)
    np.testing.assert_allclose(draws.variance_components["a", "sd(t)"], 0.4)


def test_resamples_without_a_maximum_are_reported_and_left_out():
    data = DATA.deaths.assign(rare=lambda table: 1.0 * (table.index == table["event"].idxmax()))
    fit = jv.JointModel(events="Surv(stop, event) ~ rare + t", data=data, time="t").fit()
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        draws = fit.bootstrap(12, seed=0)
    assert sorted([*draws.failures, *draws.params.index]) == list(range(12))
    assert all("rare" in reason for reason in draws.failures.values())


@pytest.mark.parametrize("n", [1, 2.5, "10"])
def test_number_of_resamples_is_checked(n):
    with pytest.raises(jv.FormulaError, match="n="):
        joint_fit().bootstrap(n)


def test_wrong_seed_is_one_of_our_errors():
    with pytest.raises(jv.FormulaError, match="seed="):
        joint_fit().bootstrap(2, seed="a")
