"""The psqn solver: quasi-Newton steps in the model's and all the subjects' parameters together."""

import numpy as np

from ..data import checks
from ..optim.psqn.solver import Psqn
from .elements import Elements
from .optimiser import Optimiser

_MARGIN = 0.01  # psqn's own estimate of the gain can be this much too low


class PsqnOptimiser(Optimiser):
    """The checks between climbs, the Hessian and any steps on the exact likelihood are the profiled solver's."""

    patience = 300
    _is_climbing = False

    def restart(self, theta: np.ndarray) -> None:
        super().restart(theta)
        self._solver: Psqn | None = None
        self._solver_theta = theta

    def latest_theta(self) -> np.ndarray:
        location = (
            self._elements.parameterisation.locate(self._solver.shared) if self._is_climbing and self._solver else None
        )
        return self.theta if location is None else location.theta

    def _current_solver(self) -> Psqn:
        """It keeps its approximations over a change of quadrature, but not over a move made by another."""
        if self._solver is not None and np.allclose(self._solver_theta, self.theta, rtol=1e-9, atol=1e-12):
            self._solver.refresh()
            return self._solver
        self.recentre()
        self._elements = Elements(self.objective, self.parameterisation)
        private = self._elements.best_private()
        n_subjects, size = len(private), self.parameterisation.size + private.shape[1]
        checks.fits_in_memory(8.0 * n_subjects * size * (size + 12), self.objective.design.memory)
        threads = self.objective.shard_objectives.n_threads
        self._solver = Psqn(
            self._elements, np.zeros(self.parameterisation.size), private, longest_move=4.0, n_threads=threads
        )
        return self._solver

    def climb(self, tolerance: float, max_steps: float = np.inf) -> bool:
        if not self.objective.main_rule.is_bound or not np.isfinite(self.value):
            return super().climb(tolerance, max_steps)
        last_step, target = min(self.max_steps, self.n_steps + max_steps), tolerance
        while self.gain >= tolerance and self.n_steps < last_step and not self.is_exhausted:
            solver, first_step, target = self._current_solver(), self.n_steps, target * _MARGIN
            self._is_climbing = True
            while solver.gain >= target and self.n_steps < last_step and solver.step(self.quadrature_noise):
                self.n_steps += 1
                self.on_step(solver.value, solver.gain)
            super().restart(self.latest_theta())
            self._is_climbing = False
            if not np.isfinite(self.value):
                return False
            self.renew_curvature()
            self._solver_theta = self.theta
            if self.n_steps == first_step and (solver.gain >= target or target < 1e-8 * tolerance):
                break
        return self.gain < tolerance
