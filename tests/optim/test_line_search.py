import numpy as np
import pytest

from jointva.optim.line_search import Point, wolfe_step

FORWARD = np.ones(1)


def parabola(top):
    return lambda x: (-0.5 * float(x[0] - top) ** 2, top - x)


def origin_of(function):
    return Point(np.zeros(1), *function(np.zeros(1)))


def recording(function, visited):
    def recorded(x):
        visited.append(x[0])
        return function(x)

    return recorded


def test_a_newton_step_is_taken_at_the_first_trial():
    function, visited = parabola(1.0), []
    assert wolfe_step(recording(function, visited), origin_of(function), FORWARD).x[0] == 1
    assert visited == [1]


@pytest.mark.parametrize("top", [1e-6, 0.01, 0.3, 5.0, 1e4])
def test_the_last_point_evaluated_meets_the_wolfe_conditions(top):
    function, visited = parabola(top), []
    start = origin_of(function)
    point = wolfe_step(recording(function, visited), start, FORWARD)
    assert point.value >= start.value + 1e-4 * point.x[0] * start.gradient[0]
    assert point.gradient[0] <= 0.9 * start.gradient[0]
    assert point.x[0] == visited[-1]


@pytest.mark.parametrize("longest", [0.25, 7.0])
def test_no_trial_goes_beyond_the_longest_step(longest):
    function, visited = parabola(1e4), []
    point = wolfe_step(recording(function, visited), origin_of(function), FORWARD, longest=longest)
    assert point.x[0] == max(visited) == longest


@pytest.mark.parametrize("outside", [(-np.inf, 0.0), (np.nan, 0.0), (np.inf, 0.0), (1.0, np.nan)])
def test_it_backs_into_the_domain(outside):
    def function(x):
        return parabola(1.0)(x) if x[0] < 0.01 else (outside[0], np.full(1, outside[1]))

    assert 0 < wolfe_step(function, origin_of(function), FORWARD).x[0] < 0.01


def test_the_slope_decides_where_noise_hides_the_gain():
    def function(x):
        return -1e-6 * (x[0] != 0), 1e-9 * (1 - x)

    assert wolfe_step(function, origin_of(function), FORWARD) is None
    assert wolfe_step(function, origin_of(function), FORWARD, noise=1e-5).x[0] == 1
    assert 0 < wolfe_step(function, origin_of(function), 10 * FORWARD, noise=1e-5).x[0] < 2
