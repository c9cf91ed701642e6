import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from jointva.optim.psqn.solver import Psqn


class Quadratic:
    """f_i(z) = -(z - c_i)' H_i (z - c_i) / 2, with z = (x, v_i)."""

    def __init__(self, n=15, p=4, q=3, units=1.0):
        rng = np.random.default_rng(0)
        roots = rng.normal(size=(n, p + q, p + q + 2)) * np.reshape(units, (-1, 1))
        self.blocks, self.centres = roots @ roots.transpose(0, 2, 1), rng.normal(size=(n, p + q)) / units
        self.start = np.zeros(p), np.zeros((n, q))

    def __call__(self, x, private):
        offsets = np.hstack([np.tile(x, (len(private), 1)), private]) - self.centres
        gradients = -np.einsum("ijk,ik->ij", self.blocks, offsets)
        return 0.5 * (gradients * offsets).sum(axis=1), gradients

    def maximum(self, fixed=None):
        """All parameters in one vector. Those that are ``fixed`` stay at zero."""
        p, (n, q) = len(self.start[0]), self.start[1].shape
        matrix, target, best = np.zeros((p + n * q, p + n * q)), np.zeros(p + n * q), np.zeros(p + n * q)
        for i, (block, centre) in enumerate(zip(self.blocks, self.centres, strict=True)):
            own = np.r_[:p, p + i * q : p + (i + 1) * q]
            matrix[np.ix_(own, own)] += block
            target[own] += block @ centre
        free = np.ones(len(best), dtype=bool) if fixed is None else ~fixed
        best[free] = np.linalg.solve(matrix[np.ix_(free, free)], target[free])
        return best


def place(solver):
    return np.append(solver.shared, solver.private)


def rosenbrock(x, private):
    """A curved valley in each element. All are highest where every parameter is one."""
    steep, (u, v) = np.linspace(20, 100, len(private)), private.T
    a, b = u - x[0] ** 2, v - u**2
    gradients = [4 * steep * a * x[0] + 2 * (1 - x[0]), steep * (4 * b * u - 2 * a) + 2 * (1 - u), -2 * steep * b]
    return -steep * (a**2 + b**2) - (1 - x[0]) ** 2 - (1 - u) ** 2, np.column_stack(gradients)


def poisson_bound(n):
    """Of a random-intercept model: x holds two coefficients and a log SD, and v_i a mean and a variance."""
    rng = np.random.default_rng(1)
    design = np.stack([np.ones((n, 5)), rng.normal(size=(n, 5))], axis=-1)
    counts = rng.poisson(np.exp(design @ [0.5, -0.4] + 0.7 * rng.normal(size=(n, 1))))

    @np.errstate(all="ignore")
    def function(x, private):
        (mean, variance), precision = private.T, np.exp(-2 * x[2])
        linear = design @ x[:2] + mean[:, None]
        rates, spread = np.exp(linear + variance[:, None] / 2), precision * (mean**2 + variance)
        values = (counts * linear - rates).sum(axis=1) + (np.log(variance) + 1 - spread) / 2 - x[2]
        gradients = [
            np.einsum("ij,ijk->ik", counts - rates, design),
            spread - 1,
            (counts - rates).sum(axis=1) - precision * mean,
            (1 / variance - precision - rates.sum(axis=1)) / 2,
        ]
        return values, np.column_stack(gradients)

    return function, np.zeros(3), np.tile([0.0, 1.0], (n, 1))


@pytest.mark.parametrize(("n", "p", "q"), [(15, 4, 3), (1, 2, 2), (6, 0, 3), (6, 3, 0), (40, 20, 9)])
def test_a_quadratic_reaches_its_closed_form(n, p, q):
    problem = Quadratic(n, p, q)
    solver = Psqn(problem, *problem.start)
    assert solver.maximise(1e-14)
    assert_allclose(place(solver), problem.maximum(), atol=1e-6)


@pytest.mark.parametrize("units", [1.0, 10.0 ** np.array([-4, 0, 5, 2, 3, -3, 0])])
def test_true_blocks_predict_the_gain_and_need_few_steps_in_any_units(units):
    problem = Quadratic(units=units)
    solver, best = Psqn(problem, *problem.start, blocks=problem.blocks), problem.maximum()
    assert_allclose(solver.gain, problem(best[:4], best[4:].reshape(-1, 3))[0].sum() - solver.value, rtol=1e-3)
    for _ in range(4):
        solver.step()
    assert solver.gain < 1e-10
    assert_allclose(solver.blocks, problem.blocks, rtol=1e-5)


@pytest.mark.parametrize("factor", [2.0**-30, 2.0**30])
def test_the_first_scaling_makes_the_path_blind_to_the_functions_size(factor):
    problem = Quadratic()
    plain = Psqn(problem, *problem.start)
    scaled = Psqn(lambda *at: tuple(factor * part for part in problem(*at)), *problem.start)
    assert plain.gain == np.inf
    for _ in range(5):
        assert plain.step() and scaled.step()
    assert_allclose(place(scaled), place(plain), rtol=1e-9)


def test_every_step_climbs_the_curved_valleys():
    solver = Psqn(rosenbrock, np.array([-1.2]), np.ones((30, 2)))
    values = [solver.value]
    while solver.gain > 1e-16 and solver.n_steps < 100:
        assert solver.step()
        values.append(solver.value)
    assert (np.diff(values) > 0).all()
    assert_allclose(place(solver), 1, atol=1e-6)


def test_a_poisson_mixed_model_agrees_with_scipy():
    function, shared, private = poisson_bound(40)

    def loss(z):
        values, gradients = function(z[:3], z[3:].reshape(-1, 2))
        return -values.sum(), -np.append(gradients[:, :3].sum(axis=0), gradients[:, 3:])

    bounds = [(None, None)] * 3 + [(None, None), (1e-6, None)] * 40
    options = {"ftol": 1e-15, "gtol": 1e-9}
    expected = optimize.minimize(loss, np.append(shared, private), jac=True, bounds=bounds, options=options)
    solver = Psqn(function, shared, private)
    assert solver.maximise(1e-12)
    assert_allclose(solver.value, -expected.fun, rtol=0, atol=1e-8)
    assert_allclose(place(solver), expected.x, atol=1e-4)
    assert solver.n_evaluations < expected.nfev


@pytest.mark.parametrize("with_blocks", [False, True])
def test_fixed_parameters_stay_and_the_others_reach_the_constrained_maximum(with_blocks):
    problem = Quadratic()
    fixed, fixed_private = np.array([False, True, False, True]), np.arange(45).reshape(15, 3) % 4 == 0
    blocks = problem.blocks if with_blocks else None
    solver = Psqn(problem, *problem.start, blocks=blocks, fixed=fixed, fixed_private=fixed_private)
    assert solver.maximise(1e-14)
    mask = np.append(fixed, fixed_private)
    assert_array_equal(place(solver)[mask], 0)
    assert_allclose(place(solver), problem.maximum(mask), atol=1e-6)


def test_with_everything_fixed_the_start_is_the_maximum():
    problem = Quadratic()
    solver = Psqn(problem, *problem.start, fixed=np.ones(4, dtype=bool), fixed_private=np.ones(3, dtype=bool))
    assert solver.maximise()
    assert solver.n_steps == 0


def test_an_element_of_weight_zero_does_no_harm():
    problem = Quadratic()
    problem.blocks[0] = 0
    solver = Psqn(problem, *problem.start)
    assert solver.maximise(1e-14)
    assert_allclose(place(solver), problem.maximum(np.isin(np.arange(49), [4, 5, 6])), atol=1e-6)


def test_the_thread_count_changes_no_bit():
    problem = Quadratic(1400, 35, 15)
    one, three = (Psqn(problem, *problem.start, n_threads=count) for count in (1, 3))
    assert len(three._matrix._chunks) >= 3
    for _ in range(4):
        assert one.step() and three.step()
    assert_array_equal(place(one), place(three))
    assert_array_equal(one.blocks, three.blocks)


def test_kept_blocks_shorten_the_climb_after_the_function_changes():
    first, second = Quadratic(), Quadratic()
    second.centres += 0.1
    solver = Psqn(first, *first.start)
    assert solver.maximise(1e-14)
    blocks, steps = solver.blocks, solver.n_steps
    afresh = Psqn(second, solver.shared, solver.private)
    solver.refresh(second)
    assert solver.value == afresh.value
    assert_array_equal(solver.blocks, blocks)
    assert solver.maximise(1e-14) and afresh.maximise(1e-14)
    assert solver.n_steps - steps < afresh.n_steps
    assert_allclose(place(solver), second.maximum(), atol=1e-6)


def test_a_start_outside_the_domain_takes_no_step_until_it_is_moved():
    function, shared, private = poisson_bound(10)
    solver = Psqn(function, shared, -private)
    assert (solver.value, solver.gain) == (-np.inf, np.inf)
    assert not solver.maximise()
    solver.refresh(private=private)
    assert solver.maximise()


def test_a_failed_search_changes_nothing():
    problem = Quadratic()

    def misleading(x, private):
        values, gradients = problem(x, private)
        return np.where(x.any(), np.nan, values), gradients

    solver = Psqn(misleading, *problem.start, blocks=problem.blocks)
    gradients = solver.gradients
    assert not solver.step()
    assert_array_equal(place(solver), 0)
    assert_array_equal(solver.gradients, gradients)
    assert_array_equal(solver.blocks, problem.blocks)
    assert not solver.maximise()


def test_hopeless_blocks_are_dropped():
    solver = Psqn(*poisson_bound(10), blocks=1e-60 * np.eye(5))
    assert not solver.step()
    assert solver.maximise()


def test_the_function_may_reuse_its_output():
    problem, output = Quadratic(), (np.empty(15), np.empty((15, 7)))

    def reusing(x, private):
        output[0][:], output[1][:] = problem(x, private)
        return output

    plain, reused = Psqn(problem, *problem.start), Psqn(reusing, *problem.start)
    assert plain.maximise() and reused.maximise()
    assert_array_equal(place(reused), place(plain))


def test_the_limits_on_moves_and_steps_hold():
    problem = Quadratic()
    solver = Psqn(problem, *problem.start, longest_move=0.01)
    assert not solver.maximise(max_steps=3)
    assert solver.n_steps == 3
    assert 0.01 < np.abs(place(solver)).max() <= 0.03 + 1e-15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"private": np.zeros(3)}, "a row for each element"),
        ({"blocks": np.eye(6)}, "must have shape"),
        ({"blocks": -np.eye(7)}, "positive definite"),
        ({"fixed": np.array([0, 1, 2, 3])}, "4 booleans"),
        ({"fixed_private": np.ones(4, dtype=bool)}, "3 booleans"),
        ({"function": lambda x, private: (0.0, np.zeros((15, 7)))}, "must return arrays"),
    ],
)
def test_malformed_arguments_are_refused(change, message):
    problem = Quadratic()
    with pytest.raises(ValueError, match=message):
        Psqn(**{"function": problem, "shared": problem.start[0], "private": problem.start[1]} | change)


def test_importing_the_package_does_not_load_the_solver():
    code = "import sys, jointva; print('jointva.optim.psqn.solver' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"
