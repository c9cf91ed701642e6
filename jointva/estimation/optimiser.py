"""The profiled solver: quasi-Newton steps in the model parameters, restarted from the Hessian now and then."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from ..optim.line_search import Point
from ..optim.quasi_newton import Curvature, bfgs_step, predicted_gain
from ..optim.richardson import richardson_hessian
from ..parameters.constraints import Constraints
from ..parameters.parameterisation import Parameterisation, ParameterPoint
from .objective import Objective

Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of theta and a root of Psi

_SAMPLED_ROUNDS = 4  # later ones need every subject, since a sample can miss a rare level
_SLOW = 30  # steps
_INNER_SHARE = 1e-4  # of the predicted gain, that the subjects' solutions may leave in all
_MOST_SHORT_STEPS = 3  # in a row
_LONGEST_ROUND = 12  # steps between Hessians, for a small model


def _difference_steps(curvatures: np.ndarray, order: int) -> np.ndarray:
    return (0.05 if order > 2 else 0.01) / np.sqrt(np.maximum(np.abs(curvatures), 10.0))


class Optimiser:
    patience = 25  # the steps after which a climb counts as long

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        theta: np.ndarray,
        max_steps: int,
        on_step: Callable[[float, float], None] = lambda value, gain: None,
    ) -> None:
        self.objective, self.constraints, self.max_steps, self.on_step = objective, constraints, max_steps, on_step
        self.n_steps = self._n_renewals = 0
        self.quadrature_noise = 0.0
        self.affordable_points: int | None = None  # in the main rule; None if the exact likelihood was asked for
        self.allow_work()
        self.restart(theta)

    def allow_work(self) -> None:
        """Sets the allowance that suits the main integral's present rule, and grants it."""
        objective = self.objective
        is_thrifty = self.affordable_points is not None
        self.allowance = objective.costs.allowance(self.max_steps, objective.main_rule.n_points, is_thrifty)
        self.renew_allowance()

    def renew_allowance(self) -> None:
        self.work_limit = self.objective.work + self.allowance

    @property
    def is_out_of_work(self) -> bool:
        return self.objective.work >= self.work_limit

    @property
    def is_exhausted(self) -> bool:
        return self.n_steps >= self.max_steps or self.is_out_of_work

    def restart(self, theta: np.ndarray) -> None:
        self.parameterisation = Parameterisation(self.objective.layout, self.constraints, theta)
        self.point = Point(np.zeros(self.parameterisation.size), -np.inf, np.zeros(self.parameterisation.size))
        self.location, self.gradient = self.parameterisation.centre, np.zeros(len(theta))
        self.inverse: np.ndarray | None = None
        self._steps_left, self._round_length = 0, 2
        if self.parameterisation.is_feasible:
            self.refresh()
            if not np.isfinite(self.value):  # the subjects' solutions may be those of a point far away
                self.objective.forget_sites()
                self.refresh()

    @property
    def theta(self) -> np.ndarray:
        return self.location.theta

    def latest_theta(self) -> np.ndarray:
        """Also in the middle of a climb."""
        return self.theta

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def noise(self) -> float:
        return self.quadrature_noise + 1e-12 * (abs(self.value) + self.objective.size)

    @property
    def gain(self) -> float:
        return np.inf if self.inverse is None else predicted_gain(self.inverse, self.point.gradient)

    def function(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        location = self.parameterisation.locate(z)
        if location is None:
            return -np.inf, np.full(len(z), np.nan)
        value, gradient = self.objective.evaluate(location.theta, location.root)
        self._validation_set: tuple[ParameterPoint, np.ndarray] = location, gradient
        return value, self.parameterisation.gradient(location, gradient) if np.isfinite(value) else np.full(
            len(z), np.nan
        )

    def probe(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        """The objective at another point of the chart, and its gradient in theta. The climber does not move."""
        point = Point(z, *self.function(z))
        return point, self._validation_set[1]

    def _accept(self, point: Point) -> None:
        self.point, (self.location, self.gradient) = point, self._validation_set
        self.objective.keep_sites()

    def refresh(self) -> None:
        """Evaluates the current point again, after the objective has changed."""
        point = Point(self.point.x, *self.function(self.point.x))
        if np.isfinite(point.value):
            self._accept(point)
        else:
            self.point = point

    def try_move(self, move: np.ndarray, least_gain: float) -> bool:
        point = Point(self.point.x + move, *self.function(self.point.x + move))
        if point.value >= self.value + least_gain:
            self._accept(point)
        return point is self.point

    def recentre(self) -> None:
        parameterisation = Parameterisation(self.objective.layout, self.constraints, self.theta)
        self.parameterisation, self.location = parameterisation, parameterisation.centre
        self.point = Point(
            np.zeros(parameterisation.size),
            self.value,
            parameterisation.gradient(parameterisation.centre, self.gradient),
        )

    def analytic_hessian(self, accurate: bool, sampled: bool = False) -> np.ndarray:
        """In the chart's coordinates, at its centre."""
        return self.parameterisation.hessian(
            self.gradient, self.objective.hessian(self.theta, self.location.root, accurate, sampled)
        )

    def _gradient_in_chart(self, gradient: Gradient | None, z: np.ndarray) -> np.ndarray:
        self.on_step(self.value, self.gain)
        if (location := self.parameterisation.locate(z)) is None:
            return np.full(len(z), np.nan)
        point = location.theta, location.root
        by_theta = self.objective.evaluate(*point)[1] if gradient is None else gradient(*point)
        return self.parameterisation.gradient(location, by_theta)

    def differenced_hessian(self, approximate: np.ndarray, order: int, gradient: Gradient | None = None) -> np.ndarray:
        """Likewise, from the objective's gradient or another. Steps are a fraction of a standard error."""
        curvature = Curvature.of(np.nan_to_num(approximate))
        steps = curvature.vectors * _difference_steps(curvature.values, order)
        with self.objective.with_tolerance(1e-4 * self.objective.full_tolerance):
            return richardson_hessian(partial(self._gradient_in_chart, gradient), self.point.x, steps, order)

    def hessian_times(self, direction: np.ndarray, curvature: float) -> np.ndarray:
        """The Hessian times a unit vector, along which it has about this curvature. It takes two evaluations."""
        length = _difference_steps(np.array(curvature), order=2)
        with self.objective.with_tolerance(1e-4 * self.objective.full_tolerance):
            ahead, behind = (self._gradient_in_chart(None, self.point.x + s * direction) for s in (length, -length))
        return (ahead - behind) / (2 * length)

    def use_hessian(self, hessian: np.ndarray, n_steps: int = 0) -> Curvature:
        curvature = Curvature.of(hessian if np.isfinite(hessian).all() else -self.objective.size * np.eye(len(hessian)))
        self.inverse, self._steps_left = curvature.inverse(self.point.gradient), n_steps or self._round_length
        if self.objective.has_analytic_hessian and self.objective.main_rule.is_bound:
            # A Hessian costs more gradients the more parameters there are.
            self._round_length = min(self._round_length + 1 + len(hessian) // 100, _LONGEST_ROUND + len(hessian) // 25)
        else:  # near the maximum, what the steps have learnt is better than a Hessian that only stands in
            self._round_length = min(2 * self._round_length, 20 + len(hessian))
        return curvature

    def renew_curvature(self, sampled: bool = False) -> Curvature:
        self.recentre()
        hessian = self.analytic_hessian(accurate=False, sampled=sampled)
        # The scores' covariance is cheap, but misleads where the model is far from the data.
        if not self.objective.has_analytic_hessian and self.n_steps >= _SLOW and self.objective.main_rule.is_bound:
            hessian = self.differenced_hessian(hessian, 1)
        return self.use_hessian(hessian)

    def _loosely(self) -> AbstractContextManager[None]:
        """Far from the maximum, the subjects' own problems need not be solved to many digits."""
        objective = self.objective
        return objective.with_tolerance(max(objective.tolerance, _INNER_SHARE * min(self.gain, 100.0) / objective.size))

    def _falls_short(self, new: Point, promised: float) -> bool:
        """Whether a step gained next to nothing of what was promised, as when a quadrature has become too coarse."""
        return self.quadrature_noise > 0 and promised > 10 * self.noise and new.value - self.value < 0.01 * promised

    def climb(self, tolerance: float, max_steps: float = np.inf) -> bool:
        """Steps until the predicted gain is below the tolerance. False if it gets no further before that."""
        last_step = min(self.max_steps, self.n_steps + max_steps)
        n_short_steps = 0
        while np.isfinite(self.value) and self.gain >= tolerance:
            if self.n_steps >= last_step or self.is_out_of_work or n_short_steps == _MOST_SHORT_STEPS:
                return False
            fresh = self._steps_left == 0
            if fresh:
                with self._loosely():
                    self.renew_curvature(sampled=self._n_renewals < _SAMPLED_ROUNDS)
                self._n_renewals += 1
                if self.gain < tolerance:
                    break
            assert self.inverse is not None
            promised = self.gain
            with self._loosely():
                point = bfgs_step(self.function, self.point, self.inverse, self.noise)
            if point is None and fresh:
                return False
            self._steps_left = 0 if point is None else self._steps_left - 1
            if point is not None:
                n_short_steps = n_short_steps + 1 if self._falls_short(point, promised) else 0
                self._accept(point)
                self.n_steps += 1
                self.on_step(self.value, self.gain)
        return bool(np.isfinite(self.value))
