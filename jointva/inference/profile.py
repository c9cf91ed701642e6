"""Profile likelihoods: the maximum with one parameter held at a value.

As in lme4, a profile is followed on the scale of the signed root of the deviance. That counts standard errors, and is
nearly linear in the parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceWarning, warn
from ..estimation.convergence import least_information, leave_saddle
from ..estimation.maximum import Maximum
from ..estimation.optimiser import Optimiser
from ..estimation.problem import FitProblem
from ..estimation.refinement import QuadratureRefiner
from ..optim.quasi_newton import Curvature
from ..parameters.constraints import Constraints
from ..parameters.names import Key
from ..parameters.user_values import with_values

_TOLERANCE = 1e-6  # in the log-likelihood
_ACCEPTABLE_GAIN = 1e-3  # that may be left where the optimiser gets no further
_ROOT_TOLERANCE = 3e-4  # in the signed root
_MAX_POINTS = 40  # for one limit
_MAX_STEPS = 300  # for one point
_STEPS_ON_FIT_HESSIAN = 8  # before a point gets a Hessian of its own
_FARTHEST = 200  # standard errors; an interval that has not closed by then is open

# If the search fails beyond _FAR standard errors while the signed root is still below _FLAT, the interval is open too.
_FAR = 5
_FLAT = 0.05


class SearchRange(NamedTuple):
    """Where one parameter's profile is searched, in the user's units."""

    estimate: float
    step: float  # about one standard error
    low: float
    high: float


class _ProfilePoint(NamedTuple):
    """A point on one side of a profile."""

    distance: float  # from the estimate
    root: float  # of the deviance; NaN if the maximum was not found


def _secant_distance(previous: _ProfilePoint, latest: _ProfilePoint, quantile: float) -> float:
    """Returns the distance at which the line through two points reaches the quantile; infinity if it does not rise."""
    if latest.distance == previous.distance:
        return np.inf
    slope = (latest.root - previous.root) / (latest.distance - previous.distance)
    if slope > 0:
        return latest.distance + (quantile - latest.root) / slope
    return np.inf


def _leave_saddles(optimiser: Optimiser, curvature: Curvature) -> bool:
    """Moves on from a stationary point for as long as it is a saddle. Returns whether the optimiser still converged.

    With one parameter held elsewhere, a variance that the fit put at zero may have become worth leaving.
    """
    while least_information(curvature) < 0:
        optimiser.recentre()
        curvature = optimiser.use_hessian(optimiser.analytic_hessian(accurate=False))
        if not leave_saddle(optimiser, curvature):
            break
        if not optimiser.maximise(_TOLERANCE):
            return False
    return True


class Profiler:
    """Computes the profile likelihoods of a fit's coefficients and variance components."""

    def __init__(self, problem: FitProblem, maximum: Maximum) -> None:
        self.problem = problem
        self.maximum = maximum
        self.objective = problem.objective(maximum)

        optimiser = self._optimiser(problem.constraints, maximum.theta)
        self._fit_hessian = self.objective.hessian(maximum.theta)  # in theta; every point's steps start from it
        optimiser.recentre()
        curvature = self._use_fit_hessian(optimiser)
        self._covariance = optimiser.theta_covariance(curvature) / self.objective.weight_unit

    def _optimiser(self, constraints: Constraints, theta: np.ndarray) -> Optimiser:
        """Returns an optimiser at theta. The fit's rules are restored, as a far point may have chosen others."""
        accuracy = self.maximum.accuracy
        self.objective.use_rules(accuracy.main, accuracy.entry)
        return Optimiser(self.objective, constraints, theta, _MAX_STEPS)

    def _use_fit_hessian(self, optimiser: Optimiser) -> Curvature:
        """Gives an optimiser the Hessian at the fit's estimates, and returns its curvature in the free coordinates."""
        hessian = optimiser.parameterisation.hessian(optimiser.theta_gradient, self._fit_hessian)
        return optimiser.use_hessian(hessian, n_steps=_STEPS_ON_FIT_HESSIAN)

    def search_range(self, key: Key) -> SearchRange:
        """Returns a parameter's estimate, a first step, and the ends of the range that is searched."""
        if key in self.problem.layout.keys:
            return self._coefficient_range(key)
        return self._component_range(key)

    def _coefficient_range(self, key: Key) -> SearchRange:
        layout = self.problem.layout
        position = layout.keys.index(key)
        estimate = layout.coefficients(self.maximum.theta)[position]
        form = layout.transform[position]
        standard_error = np.sqrt(form @ self._covariance @ form)
        # A coefficient that ran off has a vast standard error, and a step that long would overflow the hazard.
        longest_step = np.linalg.norm(form) / np.sqrt(min(self.objective.weight_unit, 1.0))
        return SearchRange(estimate, min(standard_error, longest_step), -np.inf, np.inf)

    def _component_range(self, key: Key) -> SearchRange:
        layout = self.problem.layout
        component = layout.component(key)
        position = layout.components.index(component)
        values, jacobian = layout.component_values(self.maximum.theta)
        estimate = values[position]
        gradient = jacobian[position]
        standard_error = np.nan_to_num(np.sqrt(abs(gradient @ self._covariance @ gradient)))
        if component.is_correlation:
            return SearchRange(np.nan_to_num(estimate), np.clip(standard_error, 0.01, 0.3), -1 + 1e-6, 1 - 1e-6)

        # A standard deviation is measured against the size that a standardised variance of one would give it.
        variance_form = layout.covariance_forms(component.is_residual, [component.i], [component.i])
        unit = np.sqrt(np.linalg.norm(variance_form))
        shortest_step = 1e-2 * unit if estimate < 1e-2 * unit else 0
        low = 1e-4 * min(unit, estimate + 0.1 * unit)
        return SearchRange(estimate, np.clip(standard_error, shortest_step, unit), low, np.inf)

    def _maximise(self, optimiser: Optimiser) -> bool:
        """Maximises under the optimiser's constraints, and returns whether it came near enough to the maximum."""
        curvature = self._use_fit_hessian(optimiser)
        QuadratureRefiner(optimiser, self.maximum.accuracy).maximise_from_fit(_TOLERANCE, self.maximum.theta)
        if optimiser.gain < _TOLERANCE and _leave_saddles(optimiser, curvature):
            return True
        return optimiser.gain < _ACCEPTABLE_GAIN

    def at(self, key: Key, value: float, near: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the profile log-likelihood at a value, and theta there, starting from theta = ``near``.

        Where the maximum is not found, it returns NaN and ``near``.
        """
        layout = self.problem.layout
        weight_unit = self.objective.weight_unit
        constraints = self.problem.constraints.holding(layout, key, value)
        for start in (with_values(layout, near, {key: value}), near):
            optimiser = self._optimiser(constraints, start)
            if not np.isfinite(optimiser.value) or not self._maximise(optimiser):
                continue
            llf = optimiser.value * weight_unit
            if llf > self.maximum.value + (0.01 + optimiser.noise) * weight_unit:
                warn(
                    f"Profiling {key} found a higher likelihood than the fit's, at {value:.4g}. Refit from there, "
                    f"with model.fit(start=model.fit(start=fit, fixed={{{key}: {value:.6g}}})) and the fit's other "
                    "options.",
                    ConvergenceWarning,
                )
            return llf, optimiser.theta
        return np.nan, near

    def signed_root(self, value: float, estimate: float, llf: float) -> float:
        """Returns the root of the deviance at a point of a profile, negative for a value below the estimate."""
        return float(np.sign(value - estimate) * np.sqrt(2 * np.maximum(self.maximum.value - llf, 0)))

    def _end_of_range(self, key: Key, side: int) -> float:
        """Returns the least (``side`` -1) or greatest (1) value that a parameter can have."""
        layout = self.problem.layout
        if key in layout.keys:
            return side * np.inf
        if layout.component(key).is_correlation:
            return float(side)
        return np.inf if side > 0 else 0.0

    def limit(self, key: Key, side: int, quantile: float) -> float:
        """Returns where the signed root reaches ``side * quantile``, or the end of the range if it never does.

        Secant steps in the distance from the estimate stay between ``inner``, which is inside the interval, and
        ``outer``, which is outside it or could not be evaluated. If that fails, it warns and returns NaN.
        """
        estimate, step, low, high = self.search_range(key)
        room = high - estimate if side > 0 else estimate - low
        farthest = min(room, _FARTHEST * step)
        if farthest <= 0:
            return self._end_of_range(key, side)

        inner = _ProfilePoint(distance=0.0, root=0.0)
        inner_theta = self.maximum.theta
        outer = _ProfilePoint(distance=np.inf, root=np.nan)
        previous = inner
        distance = min(quantile * step, 0.7 * farthest)
        for _ in range(_MAX_POINTS):
            value = estimate + side * distance
            llf, theta = self.at(key, value, inner_theta)
            latest = _ProfilePoint(distance, self.signed_root(distance, 0.0, llf))
            if abs(latest.root - quantile) < _ROOT_TOLERANCE:
                return value

            if latest.root < quantile:
                if distance >= farthest:
                    return self._end_of_range(key, side)
                inner = latest
                inner_theta = theta
            else:
                outer = latest
            if outer.distance - inner.distance < 1e-5 * step:
                if np.isfinite(outer.root):
                    return value
                break

            distance = _secant_distance(previous, latest, quantile)
            if not inner.distance < distance < outer.distance:
                distance = 0.5 * (inner.distance + outer.distance)
            distance = min(distance, farthest, 3 * max(inner.distance, quantile * step))
            previous = latest if np.isfinite(latest.root) else inner

        if inner.distance > _FAR * step and inner.root < _FLAT:  # it stayed level for as far as it could be evaluated
            return self._end_of_range(key, side)
        which = "upper" if side > 0 else "lower"
        warn(f"The profile of {key} could not be followed to its {which} limit.", ConvergenceWarning)
        return np.nan

    def curve(self, key: Key, values: Sequence[float]) -> np.ndarray:
        """Returns the profile log-likelihood at each value. It walks outward from the estimate, one side at a time."""
        estimate = self.search_range(key).estimate
        points = np.asarray(values, dtype=float)
        outward = np.argsort(np.abs(points - estimate))
        below = outward[points[outward] < estimate]
        above = outward[points[outward] >= estimate]

        llf = np.empty(len(points))
        for positions in (below, above):
            near = self.maximum.theta
            for position in positions:
                llf[position], near = self.at(key, points[position], near)

        n_missing = np.isnan(llf).sum()
        if n_missing:
            warn(f"The profile of {key} was not found at {n_missing} of its values.", ConvergenceWarning)
        return llf
