"""The compiled change of variables, against plain numpy and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import lapack
from small_models import DATA

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.parameters.constraints import Constraints
from jointva.parameters.parameterisation import Parameterisation, pivoted_root


@settings(max_examples=60, deadline=None, derandomize=True)
@given(size=st.integers(0, 9), n_lost=st.integers(0, 3), seed=st.integers(0, 1000))
def test_the_pivoted_root_is_lapacks(size, n_lost, seed):
    rank = max(size - n_lost, 0)
    factor = np.random.default_rng(seed).normal(size=(size, rank))
    matrix = factor @ factor.T
    root, pivot_rank = pivoted_root(matrix)
    order = np.argsort(pivot_rank)

    assert sorted(pivot_rank) == list(range(size))
    assert_allclose(root @ root.T, matrix, atol=1e-12)
    assert not np.triu(root[order][:, order], 1).any()
    if rank:
        assert_array_equal(order[:rank], lapack.dpstrf(matrix, lower=1)[1][:rank] - 1)


def test_an_overflow_does_not_pass_for_a_zero_variance():
    for overflow in (np.inf, np.nan):
        assert not np.isfinite(pivoted_root(np.diag([1.0, overflow]))[0]).all()


@pytest.mark.filterwarnings("ignore::jointva.JointVAWarning")
@pytest.mark.parametrize(("cov_re", "cov_resid"), [("full", "full"), ("blocks", "diagonal")])
def test_the_chain_rule_agrees_with_differences(cov_re, cov_resid):
    markers = {"a": "a ~ t + (t | id)", "b": "b ~ t + (t | id)"}
    model = jv.JointModel(markers, None, DATA.visits, time="t", cov_re=cov_re, cov_resid=cov_resid)
    fitted = fitted_model_of(model.fit())
    theta = fitted.maximum.theta
    parameterisation = Parameterisation(fitted.layout, Constraints.structural(fitted.layout), theta)
    assert_allclose(parameterisation.centre.theta, theta, atol=1e-12)

    rng = np.random.default_rng(1)
    slope = rng.normal(size=len(theta))
    bend = np.cov(rng.normal(size=(len(theta), 50)))

    def quadratic(coordinates):
        move = parameterisation.locate(coordinates).theta - theta
        return slope @ move + 0.5 * move @ bend @ move

    def gradient(coordinates):
        location = parameterisation.locate(coordinates)
        return parameterisation.gradient(location, slope + bend @ (location.theta - theta))

    def differences(function, point):
        return np.array([function(point + step) - function(point - step) for step in 1e-5 * np.eye(len(point))]) / 2e-5

    elsewhere = 0.2 * rng.normal(size=len(theta))
    assert_allclose(gradient(elsewhere), differences(quadratic, elsewhere), atol=1e-7)
    assert_allclose(parameterisation.hessian(slope, bend), differences(gradient, np.zeros(len(theta))), atol=1e-7)
