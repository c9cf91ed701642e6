import numpy as np
import pytest
from numpy.testing import assert_allclose

from jointva.optim.richardson import richardson_hessian

LOADINGS = np.random.default_rng(0).normal(size=(6, 3))
X = np.array([0.2, -0.1, 0.3])
HESSIAN = (LOADINGS.T * np.exp(LOADINGS @ X)) @ LOADINGS


def gradient(x):
    return np.exp(LOADINGS @ x) @ LOADINGS


@pytest.mark.parametrize("order", [2, 4, 6])
def test_halving_the_steps_shrinks_the_error_as_the_order_says(order):
    coarse, fine = (np.abs(richardson_hessian(gradient, X, h * np.eye(3), order) - HESSIAN).max() for h in (0.2, 0.1))
    assert_allclose(coarse / fine, 2**order, rtol=0.02)


def test_oblique_steps_give_the_hessian_in_the_original_coordinates():
    steps = 1e-3 * np.array([[1.0, 0.5, 0.0], [-1.0, 2.0, 0.3], [0.2, 0.0, 1.0]])
    assert_allclose(richardson_hessian(gradient, X, steps), HESSIAN, rtol=1e-9)


def test_units_far_apart_cost_no_accuracy():
    units = np.array([1e-6, 1.0, 1e6])
    found = richardson_hessian(lambda z: units * gradient(units * z), X / units, np.diag(1e-3 / units))
    assert_allclose(found, HESSIAN * np.outer(units, units), rtol=1e-9)


def test_the_result_is_symmetric_even_where_the_differences_are_not():
    found = richardson_hessian(gradient, X, 0.5 * np.eye(3), order=2)
    assert_allclose(found, found.T, rtol=1e-14)
