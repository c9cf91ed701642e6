"""The psqn solver: quasi-Newton steps in the model's and all the subjects' parameters together."""

import numpy as np

from ..data import checks
from ..optim.psqn.solver import Psqn
from .elements import Elements
from .optimiser import Optimiser

_GAIN_MARGIN = 0.01  # psqn's estimate of the gain can be as little as this fraction of the true one


class PsqnOptimiser(Optimiser):
    """Maximises the bound with psqn.

    The checks between its runs, the Hessian and any steps on the exact likelihood are the profiled solver's.
    """

    long_run = 300
    _is_running = False  # while psqn takes steps, its point is ahead of the optimiser's

    def restart(self, theta: np.ndarray) -> None:
        super().restart(theta)
        self._solver: Psqn | None = None
        self._solver_theta = theta  # where psqn last stopped

    def latest_theta(self) -> np.ndarray:
        if not self._is_running or self._solver is None:
            return self.theta
        location = self._elements.parameterisation.locate(self._solver.shared)
        return self.theta if location is None else location.theta

    def _current_solver(self) -> Psqn:
        """Returns a psqn solver at the present point.

        The last one keeps its BFGS matrices over a change of quadrature, but not over a move that it did not make.
        """
        if self._solver is not None and np.allclose(self._solver_theta, self.theta, rtol=1e-9, atol=1e-12):
            self._solver.refresh()
            return self._solver

        self.recentre()
        self._elements = Elements(self.objective, self.parameterisation)
        shared = np.zeros(self.parameterisation.size)
        private = self._elements.best_private()

        n_subjects, n_private = private.shape
        element_size = len(shared) + n_private
        n_bytes = 8.0 * n_subjects * element_size * (element_size + 12)  # a BFGS matrix and some vectors a subject
        checks.fits_in_memory(n_bytes, self.objective.design.memory)

        n_threads = self.objective.shard_objectives.n_threads
        self._solver = Psqn(self._elements, shared, private, longest_move=4.0, n_threads=n_threads)
        return self._solver

    def _run_solver(self, solver: Psqn, tolerance: float, last_step: float) -> None:
        """Lets psqn step until its estimate of the gain is below the tolerance, and moves the optimiser there."""
        self._is_running = True
        while solver.gain >= tolerance and self.n_steps < last_step:
            has_moved = solver.step(self.quadrature_noise)
            if not has_moved:
                break
            self.n_steps += 1
            self.on_step(solver.value, solver.gain)
        super().restart(self.latest_theta())  # which, unlike this class's restart, keeps the solver
        self._is_running = False

    def maximise(self, tolerance: float, max_steps: float = np.inf) -> bool:
        """Runs psqn to ever tighter tolerances, until the profiled solver's Hessian confirms that little is left."""
        if not self.objective.main_rule.is_bound or not np.isfinite(self.value):
            return super().maximise(tolerance, max_steps)

        last_step = min(self.max_steps, self.n_steps + max_steps)
        solver_tolerance = tolerance
        while self.gain >= tolerance and self.n_steps < last_step and not self.is_exhausted:
            solver = self._current_solver()
            first_step = self.n_steps
            solver_tolerance *= _GAIN_MARGIN
            self._run_solver(solver, solver_tolerance, last_step)
            if not np.isfinite(self.value):
                return False
            self.renew_curvature()
            self._solver_theta = self.theta

            tightening_is_futile = solver.gain >= solver_tolerance or solver_tolerance < 1e-8 * tolerance
            if self.n_steps == first_step and tightening_is_futile:
                break
        return self.gain < tolerance
