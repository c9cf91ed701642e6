"""Profile likelihoods: the maximum with one parameter held at a value."""

from collections.abc import Sequence

import numpy as np

from ..errors import ConvergenceWarning, warn
from ..estimation.accuracy import climb_from_fit
from ..estimation.convergence import leave_saddle
from ..estimation.fit import Maximum
from ..estimation.optimiser import Optimiser
from ..estimation.problem import FitProblem
from ..parameters.constraints import Constraints
from ..parameters.names import Key
from ..parameters.user_values import with_values

_TOLERANCE = 1e-6  # in the log-likelihood
_ROOT_TOLERANCE = 3e-4  # in the signed root of the deviance, which counts standard errors
_MAX_POINTS = 40
_MAX_STEPS = 300
_FARTHEST = 200  # standard errors; an interval that has not closed by then is open
_FAR, _FLAT = 5, 0.05  # so is one whose signed root is below _FLAT at _FAR standard errors, if the search fails beyond


class Profiler:
    def __init__(self, problem: FitProblem, maximum: Maximum) -> None:
        self.problem, self.maximum, self.objective = problem, maximum, problem.objective(maximum)
        optimiser = self._optimiser(problem.constraints, maximum.theta)
        self._hessian = self.objective.hessian(maximum.theta)
        optimiser.recentre()
        jacobian = optimiser.parameterisation.jacobian()
        self._covariance = (
            jacobian
            @ optimiser.use_hessian(optimiser.parameterisation.hessian(optimiser.gradient, self._hessian)).inverse()
            @ jacobian.T
            / self.objective.weight_unit
        )

    def _optimiser(self, constraints: Constraints, theta: np.ndarray) -> Optimiser:
        accuracy = self.maximum.accuracy
        self.objective.main_rule, self.objective.entry_rule = accuracy.main, accuracy.entry  # a far point had others
        optimiser = Optimiser(self.objective, constraints, theta, _MAX_STEPS)
        optimiser.quadrature_noise = accuracy.noise
        return optimiser

    def describe(self, key: Key) -> tuple[float, float, float, float]:
        """The estimate, a first step, and the ends of the range that is searched."""
        layout, theta = self.problem.layout, self.maximum.theta
        if key in layout.keys:
            place = layout.keys.index(key)
            row = layout.transform[place]
            # A coefficient that ran off has a vast standard error, and a step that long would overflow the hazard.
            longest = np.linalg.norm(row) / np.sqrt(min(self.objective.weight_unit, 1.0))
            step = min(np.sqrt(row @ self._covariance @ row), longest)
            return layout.coefficients(theta)[place], step, -np.inf, np.inf
        place = [component.key for component in layout.components].index(key)
        _, is_residual, i, j = layout.components[place]
        values, jacobian = layout.component_values(theta)
        se = np.nan_to_num(np.sqrt(abs(jacobian[place] @ self._covariance @ jacobian[place])))
        if i != j:
            return np.nan_to_num(values[place]), np.clip(se, 0.01, 0.3), -1 + 1e-6, 1 - 1e-6
        unit = np.sqrt(np.linalg.norm(layout.covariance_forms(is_residual, [i], [i])))
        return (
            values[place],
            np.clip(se, 1e-2 * unit if values[place] < 1e-2 * unit else 0, unit),
            1e-4 * min(unit, values[place] + 0.1 * unit),
            np.inf,
        )

    def at(self, key: Key, value: float, near: np.ndarray) -> tuple[float, np.ndarray]:
        """The profile log-likelihood, and theta there; NaN where the maximum is not found."""
        layout = self.problem.layout
        constraints = self.problem.constraints.holding(layout, key, value)
        for start in (with_values(layout, near, {key: value}), near):
            optimiser = self._optimiser(constraints, start)
            if not np.isfinite(optimiser.value):
                continue
            curvature = optimiser.use_hessian(
                optimiser.parameterisation.hessian(optimiser.gradient, self._hessian), n_steps=8
            )
            climb_from_fit(optimiser, self.maximum.accuracy, _TOLERANCE, self.maximum.theta)
            reached = optimiser.gain < _TOLERANCE
            while reached and curvature.values[:1].sum() < 0:  # a variance at zero may have become worth leaving
                optimiser.recentre()
                curvature = optimiser.use_hessian(optimiser.analytic_hessian(accurate=False))
                if not leave_saddle(optimiser, curvature):
                    break
                reached = optimiser.climb(_TOLERANCE)
            if reached or optimiser.gain < 1e-3:
                llf = optimiser.value * self.objective.weight_unit
                if llf > self.maximum.value + (0.01 + optimiser.noise) * self.objective.weight_unit:
                    warn(
                        f"Profiling {key} found a higher likelihood than the fit's, at {value:.4g}. Refit from there.",
                        ConvergenceWarning,
                    )
                return llf, optimiser.theta
        return np.nan, near

    def signed_root(self, value: float, estimate: float, llf: float) -> float:
        return float(np.sign(value - estimate) * np.sqrt(2 * np.maximum(self.maximum.value - llf, 0)))

    def _end_of_range(self, key: Key, side: int) -> float:
        """The least (``side`` -1) or greatest (1) value that a parameter can have."""
        layout = self.problem.layout
        if key in layout.keys:
            return side * np.inf
        component = next(component for component in layout.components if component.key == key)
        if component.i != component.j:
            return float(side)
        return np.inf if side > 0 else 0.0

    def limit(self, key: Key, side: int, quantile: float) -> float:
        """Where the signed root reaches ``side * quantile``, or the end of the parameter's range if it never does.

        Secant steps in the distance from the estimate stay between ``inner``, which is inside the interval, and
        ``outer``, which is outside it or could not be evaluated.
        """
        estimate, step, low, high = self.describe(key)
        reach = min(high - estimate if side > 0 else estimate - low, _FARTHEST * step)
        if reach <= 0:
            return self._end_of_range(key, side)
        inner, inner_root, near = 0.0, 0.0, self.maximum.theta
        outer, outer_root = np.inf, np.nan
        previous, distance = (0.0, 0.0), min(quantile * step, 0.7 * reach)
        for _ in range(_MAX_POINTS):
            llf, theta = self.at(key, estimate + side * distance, near)
            root = self.signed_root(distance, 0.0, llf)
            if abs(root - quantile) < _ROOT_TOLERANCE:
                return estimate + side * distance
            if root < quantile and distance >= reach:
                return self._end_of_range(key, side)
            if root < quantile:
                inner, inner_root, near = distance, root, theta
            else:
                outer, outer_root = distance, root
            if outer - inner < 1e-5 * step:
                if np.isfinite(outer_root):
                    return estimate + side * distance
                break
            rise = (root - previous[1]) / (distance - previous[0]) if distance != previous[0] else 0.0
            secant = distance + (quantile - root) / rise if rise > 0 else np.inf
            previous = (distance, root) if np.isfinite(root) else (inner, inner_root)
            distance = secant if inner < secant < outer else 0.5 * (inner + outer)
            distance = min(distance, reach, 3 * max(inner, quantile * step))
        if inner > _FAR * step and inner_root < _FLAT:  # it stayed level for as far as it could be evaluated
            return self._end_of_range(key, side)
        warn(
            f"The profile of {key} could not be followed to its {'upper' if side > 0 else 'lower'} limit.",
            ConvergenceWarning,
        )
        return np.nan

    def curve(self, key: Key, values: Sequence[float]) -> np.ndarray:
        """The profile log-likelihood at each value, walking outward from the estimate."""
        estimate, points = self.describe(key)[0], np.asarray(values, dtype=float)
        llf, order = np.empty(len(points)), np.argsort(np.abs(points - estimate))
        for side in (points[order] < estimate, points[order] >= estimate):
            near = self.maximum.theta
            for place in order[side]:
                llf[place], near = self.at(key, points[place], near)
        if np.isnan(llf).any():
            warn(f"The profile of {key} was not found at {np.isnan(llf).sum()} of its values.", ConvergenceWarning)
        return llf
