"""The profiled solver: BFGS steps in the model's parameters, restarted from the Hessian every few steps.

The subjects' own problems are solved within each evaluation of the objective, so the solver does not see them.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from ..optim.line_search import Point
from ..optim.quasi_newton import Curvature, bfgs_step, predicted_gain
from ..optim.richardson import richardson_hessian
from ..parameters.constraints import Constraints
from ..parameters.parameterisation import Parameterisation, ParameterPoint
from .objective import Objective
from .schedule import CurvatureSchedule

StepCallback = Callable[[float, float], None]  # is told the value, and the gain that is predicted to be left

_INNER_ERROR_FRACTION = 1e-4  # of the predicted gain, that the subjects' solutions may leave in all
_MOST_SHORT_STEPS = 3  # in a row
_CHEAP_STRIDE = 4  # a Hessian from one subject in so many costs no more than an evaluation or two


def _difference_steps(curvatures: np.ndarray, order: int) -> np.ndarray:
    """Returns the step lengths for finite differences along directions with these curvatures."""
    fraction_of_standard_error = 0.05 if order > 2 else 0.01
    return fraction_of_standard_error / np.sqrt(np.maximum(np.abs(curvatures), 10.0))


def _report_nothing(value: float, gain: float) -> None:
    """Is the callback of an optimiser whose progress nobody follows."""


class Optimiser:
    """Maximises an objective under constraints. It can be stopped, and continued after the objective has changed.

    It moves in the free coordinates of a `Parameterisation`, which is centred anew whenever a Hessian is computed.
    Its state changes only through its methods.
    """

    long_run = 25  # the number of steps after which a maximisation counts as long

    parameterisation: Parameterisation
    point: Point  # the present point in the free coordinates, with the value and the gradient in them
    location: ParameterPoint  # the same point as theta and a root of Psi
    theta_gradient: np.ndarray  # the gradient there in theta
    inverse_information: np.ndarray | None  # BFGS's estimate of minus the inverse Hessian; None before any Hessian

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        theta: np.ndarray,
        max_steps: int,
        on_step: StepCallback = _report_nothing,
        starts_far: bool = False,
    ) -> None:
        """``starts_far`` says that theta is a mere guess, from which the first steps need no Hessian."""
        self.objective = objective
        self.constraints = constraints
        self.max_steps = max_steps
        self.n_steps = 0
        self._sample_is_cheap = objective.hessian_stride >= _CHEAP_STRIDE
        self._schedule = CurvatureSchedule(starts_with_scores=starts_far and not self._sample_is_cheap)
        self._on_step = on_step
        self._quadrature_noise = objective.noise
        self._affordable_points: int | None = None
        self.set_allowance()
        self.restart(theta)

    # Progress

    @property
    def on_step(self) -> StepCallback:
        """The function that is called after each step, and during other long calculations."""
        return self._on_step

    def prepend_callback(self, callback: StepCallback) -> None:
        """Has ``callback`` called at every report of progress, ahead of the present `on_step`."""
        later_callback = self._on_step

        def call_both(value: float, gain: float) -> None:
            callback(value, gain)
            later_callback(value, gain)

        self._on_step = call_both

    def report_progress(self) -> None:
        self._on_step(self.value, self.gain)

    # The allowance of work

    @property
    def affordable_points(self) -> int | None:
        """The most points for the main rule of a default fit that has left the bound; otherwise None."""
        return self._affordable_points

    @property
    def allowance(self) -> float:
        """The work that one maximisation may take."""
        return self._allowance

    @property
    def is_out_of_work(self) -> bool:
        return self.objective.work >= self._work_limit

    @property
    def is_exhausted(self) -> bool:
        """Whether either the steps or the work are used up."""
        return self.n_steps >= self.max_steps or self.is_out_of_work

    def limit_points(self, affordable_points: int) -> None:
        """Limits the main rule, as when a default fit leaves the bound. Later allowances are then the smaller kind."""
        self._affordable_points = affordable_points

    def limit_work(self, work_limit: float) -> None:
        """Makes the optimiser give up once the objective's total work reaches this limit."""
        self._work_limit = work_limit

    def set_allowance(self) -> None:
        """Sets the allowance that suits the main integral's present rule, and grants it."""
        objective = self.objective
        can_keep_bound = self._affordable_points is not None
        self._allowance = objective.costs.allowance(self.max_steps, objective.main_rule.n_points, can_keep_bound)
        self.renew_allowance()

    def renew_allowance(self) -> None:
        """Grants the whole allowance again, counted from the work done so far."""
        self.limit_work(self.objective.work + self._allowance)

    # The present point

    @property
    def theta(self) -> np.ndarray:
        return self.location.theta

    def latest_theta(self) -> np.ndarray:
        """Returns theta, and is up to date even while `maximise` runs, which `theta` is not for every solver."""
        return self.theta

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def gain(self) -> float:
        """What a Newton step is predicted to add to the value; infinite before there is any Hessian."""
        if self.inverse_information is None:
            return np.inf
        return predicted_gain(self.inverse_information, self.point.gradient)

    @property
    def quadrature_noise(self) -> float:
        """The part of `noise` that comes from the rules over the random effects."""
        return self._quadrature_noise

    @property
    def noise(self) -> float:
        """The change in the value that quadrature and rounding alone could cause."""
        return self._quadrature_noise + 1e-12 * (abs(self.value) + self.objective.n_subjects)

    def expect_quadrature_noise(self, noise: float) -> None:
        """Tells the line searches how far the rules in use let the value disagree with the gradient."""
        self._quadrature_noise = noise + self.objective.noise

    def newton_step(self) -> np.ndarray:
        """Returns the full quasi-Newton step from the present point, in the free coordinates."""
        assert self.inverse_information is not None
        return self.inverse_information @ self.point.gradient

    # Evaluating and moving

    def _evaluate(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the value and the gradient in the free coordinates, and notes the point for `_accept`."""
        location = self.parameterisation.locate(coordinates)
        if location is None:
            return -np.inf, np.full(len(coordinates), np.nan)
        value, theta_gradient = self.objective.evaluate(location.theta, location.root)
        self._trial_location = location
        self._trial_theta_gradient = theta_gradient
        if not np.isfinite(value):
            return value, np.full(len(coordinates), np.nan)
        return value, self.parameterisation.gradient(location, theta_gradient)

    def _trial_point(self, coordinates: np.ndarray) -> Point:
        value, gradient = self._evaluate(coordinates)
        return Point(coordinates, value, gradient)

    def _accept(self, point: Point) -> None:
        """Moves to a point, which must be the last that was evaluated."""
        self.point = point
        self.location = self._trial_location
        self.theta_gradient = self._trial_theta_gradient
        self._evaluated_location = self.location
        self.objective.keep_sites()

    def evaluate_at(self, coordinates: np.ndarray) -> tuple[Point, np.ndarray]:
        """Returns the objective at other free coordinates, and its gradient in theta. The optimiser does not move."""
        point = self._trial_point(coordinates)
        return point, self._trial_theta_gradient

    def reevaluate(self) -> None:
        """Evaluates the present point again, after the objective has changed."""
        point = self._trial_point(self.point.x)
        if np.isfinite(point.value):
            self._accept(point)
        else:
            self.point = point

    def try_move(self, move: np.ndarray, least_gain: float) -> bool:
        """Makes a move in the free coordinates if it adds at least ``least_gain``. Returns whether it did."""
        point = self._trial_point(self.point.x + move)
        if point.value >= self.value + least_gain:
            self._accept(point)
            return True
        return False

    def restart(self, theta: np.ndarray) -> None:
        """Jumps to theta, or to the nearest point that meets the constraints, and forgets the curvature.

        The value is minus infinity if there is no such point.
        """
        self.parameterisation = Parameterisation(self.objective.layout, self.constraints, theta)
        size = self.parameterisation.size
        self.point = Point(np.zeros(size), -np.inf, np.zeros(size))
        self.location = self.parameterisation.centre
        self.theta_gradient = np.zeros(len(theta))
        self.inverse_information = None
        # `recentre` changes the root of Psi. A Hessian at the root that was evaluated need not solve for the sites.
        self._evaluated_location = self.location
        self._gain_before_step = np.inf
        self._schedule.start_again()
        if not self.parameterisation.is_feasible:
            return

        self.reevaluate()
        if not np.isfinite(self.value):  # the subjects' sites may be those of a point far away
            self.objective.forget_sites()
            self.reevaluate()

    def recentre(self) -> None:
        """Changes to a parameterisation whose centre is the present point, as every Hessian below requires."""
        self.parameterisation = Parameterisation(self.objective.layout, self.constraints, self.theta)
        self.location = self.parameterisation.centre
        gradient = self.parameterisation.gradient(self.location, self.theta_gradient)
        self.point = Point(np.zeros(self.parameterisation.size), self.value, gradient)

    # Hessians, all in the free coordinates

    def analytic_hessian(self, accurate: bool, sampled: bool = False) -> np.ndarray:
        """Returns `Objective.hessian` at the present point."""
        location = self._evaluated_location
        theta_hessian = self.objective.hessian(location.theta, location.root, accurate, sampled)
        return self.parameterisation.hessian(self.theta_gradient, theta_hessian)

    def _gradient_at(self, coordinates: np.ndarray) -> np.ndarray:
        """Returns the objective's gradient in the free coordinates."""
        self.report_progress()
        location = self.parameterisation.locate(coordinates)
        if location is None:
            return np.full(len(coordinates), np.nan)
        _, theta_gradient = self.objective.evaluate(location.theta, location.root)
        return self.parameterisation.gradient(location, theta_gradient)

    def _solving_tightly(self) -> AbstractContextManager[None]:
        """Solves the subjects' problems to the many digits that differences of gradients need."""
        return self.objective.with_tolerance(1e-4 * self.objective.default_tolerance)

    def differenced_hessian(self, approximate: np.ndarray, order: int) -> np.ndarray:
        """Returns a Hessian from differences of the objective's gradient, with an error of ``order``.

        The steps follow the eigenvectors of an ``approximate`` Hessian, and are a fraction of a standard error long.
        """
        curvature = Curvature.of(np.nan_to_num(approximate))
        steps = curvature.vectors * _difference_steps(curvature.values, order)
        with self._solving_tightly():
            return richardson_hessian(self._gradient_at, self.point.x, steps, order)

    def hessian_times(self, direction: np.ndarray, curvature: float) -> np.ndarray:
        """Returns the Hessian times a unit vector, along which it has about this curvature, from two evaluations."""
        length = _difference_steps(np.array(curvature), order=2)
        with self._solving_tightly():
            ahead = self._gradient_at(self.point.x + length * direction)
            behind = self._gradient_at(self.point.x - length * direction)
        return (ahead - behind) / (2 * length)

    def _curvature_of(self, hessian: np.ndarray) -> Curvature:
        """Returns a Hessian's curvature, or if that is not finite, one of a plausible size."""
        if not np.isfinite(hessian).all():
            hessian = -self.objective.n_subjects * np.eye(len(hessian))
        return Curvature.of(hessian)

    def use_hessian(self, hessian: np.ndarray, n_steps: int | None = None) -> Curvature:
        """Restarts BFGS from a Hessian, and returns its curvature. The next is due after ``n_steps``, or one round."""
        curvature = self._curvature_of(hessian)
        self.inverse_information = curvature.inverse(self.point.gradient)
        self._schedule.begin_round(curvature.values, not self.objective.main_rule.is_bound, n_steps)
        return curvature

    def renew_curvature(self, sampled: bool = False) -> Curvature:
        """Recentres, restarts BFGS from a Hessian that is good enough for choosing steps, and returns its curvature."""
        self.recentre()
        return self.use_hessian(self.analytic_hessian(accurate=False, sampled=sampled))

    def _renew_from_scores(self) -> None:
        """Recentres, and restarts BFGS from the scores' covariance. That can be far too flat, so it is damped."""
        self.recentre()
        location = self._evaluated_location
        theta_hessian = self.objective.hessian_from_scores(location.theta, location.root)
        curvature = self._curvature_of(self.parameterisation.hessian(self.theta_gradient, theta_hessian))
        self.inverse_information = curvature.damped(self.point.gradient).inverse()
        self._schedule.begin_round_from_scores(self.gain)

    def theta_covariance(self, curvature: Curvature) -> np.ndarray:
        """Returns the covariance of theta that a curvature in the free coordinates implies, for weights of mean one."""
        jacobian = self.parameterisation.jacobian()
        return jacobian @ curvature.inverse() @ jacobian.T

    # Maximising

    def _solving_loosely(self) -> AbstractContextManager[None]:
        """Solves the subjects' problems to fewer digits, the farther the maximum was before the latest step."""
        objective = self.objective
        tolerable_error = _INNER_ERROR_FRACTION * min(self._gain_before_step, 100.0) / objective.n_subjects
        return objective.with_tolerance(max(objective.tolerance, tolerable_error))

    def _begin_round(self) -> None:
        """Restarts BFGS from the cheapest curvature that will do."""
        schedule = self._schedule
        with self._solving_loosely():
            if schedule.scores_will_do:
                self._renew_from_scores()
            if schedule.is_due:
                self.renew_curvature(sampled=schedule.sample_will_do)
                schedule.count_hessian()

    def _falls_short(self, new: Point, promised_gain: float) -> bool:
        """Says whether a step gained next to nothing of what was promised, as when a quadrature is too coarse."""
        is_measurable = self._quadrature_noise > 0 and promised_gain > 10 * self.noise
        return is_measurable and new.value - self.value < 0.01 * promised_gain

    def maximise(self, tolerance: float, max_steps: float = np.inf) -> bool:
        """Takes up to ``max_steps`` further steps. Returns whether the predicted gain fell below the tolerance."""
        last_step = min(self.max_steps, self.n_steps + max_steps)
        schedule = self._schedule
        n_short_steps = 0
        while np.isfinite(self.value) and (self.gain >= tolerance or schedule.is_from_scores):
            if self.n_steps >= last_step or self.is_out_of_work or n_short_steps == _MOST_SHORT_STEPS:
                return False

            has_new_hessian = False
            if schedule.is_due:
                self._begin_round()
                has_new_hessian = not schedule.is_from_scores
                if has_new_hessian and self.gain < tolerance:
                    break

            assert self.inverse_information is not None
            self._gain_before_step = promised_gain = self.gain
            with self._solving_loosely():
                point = bfgs_step(self._evaluate, self.point, self.inverse_information, self.noise)
            if point is None:  # the line search failed, so only a new Hessian can help
                if has_new_hessian:
                    return False
                schedule.end_round()
                continue

            n_short_steps = n_short_steps + 1 if self._falls_short(point, promised_gain) else 0
            self._accept(point)
            schedule.count_step(promised_gain, self.gain, self._sample_is_cheap and schedule.sample_will_do)
            self.n_steps += 1
            self.report_progress()
        return bool(np.isfinite(self.value))
