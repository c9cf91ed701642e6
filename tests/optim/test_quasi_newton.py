import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jointva.optim.line_search import Point
from jointva.optim.quasi_newton import Curvature, bfgs_step, predicted_gain

INFORMATION = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
START = np.array([1.0, -2.0, 0.5])


def quadratic(x):
    return -0.5 * x @ INFORMATION @ x, -INFORMATION @ x


def test_the_curvature_inverts_minus_the_hessian():
    assert_allclose(Curvature.of(-INFORMATION).inverse(), np.linalg.inv(INFORMATION), rtol=1e-12)


def test_a_saddle_or_a_flat_direction_still_gives_a_positive_inverse():
    inverse = np.diag(Curvature.of(np.diag([-2.0, 4.0, 0.0])).inverse())
    assert_allclose(inverse[:2], [0.5, 0.25])
    assert 1 < inverse[2] < np.inf


def test_a_gradient_limits_the_step_along_flat_directions():
    gradient = np.array([1.0, -3.0])
    assert_allclose(Curvature.of(np.diag([-10.0, -1e-6])).inverse(gradient) @ gradient, [0.1, -1.0])


def test_no_parameters_leave_nothing_to_gain():
    assert predicted_gain(Curvature.of(np.empty((0, 0))).inverse(), np.empty(0)) == 0


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-3, 1.0, 1e4])])
def test_the_predicted_gain_of_a_quadratic_is_exact_in_any_units(units):
    value, gradient = quadratic(START)
    inverse = np.linalg.inv(INFORMATION) / np.outer(units, units)
    assert_allclose(predicted_gain(inverse, gradient * units), -value, rtol=1e-12)


def test_the_update_meets_the_secant_condition():
    start, inverse = Point(START, *quadratic(START)), np.eye(3)
    new = bfgs_step(quadratic, start, inverse, 0.0)
    assert_allclose(inverse @ (start.gradient - new.gradient), new.x - start.x, rtol=1e-12)
    assert_allclose(inverse, inverse.T, rtol=1e-14)


def test_a_step_without_curvature_is_limited_and_teaches_nothing():
    inverse = np.eye(1)
    new = bfgs_step(lambda x: (x[0], np.ones(1)), Point(np.zeros(1), 0.0, np.ones(1)), inverse, 0.0)
    assert 1 < new.x[0] <= 8
    assert inverse[0, 0] == 1


def test_steps_climb_rosenbrocks_valley():
    def function(x):
        return -optimize.rosen(x), -optimize.rosen_der(x)

    start = np.array([-1.2, 1.0])
    point, inverse = Point(start, *function(start)), np.eye(2)
    for _ in range(100):
        if predicted_gain(inverse, point.gradient) > 1e-18:
            point = bfgs_step(function, point, inverse, 0.0)
    assert_allclose(point.x, 1, atol=1e-7)
