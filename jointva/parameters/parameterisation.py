"""Free coordinates around a point theta, in which the optimiser moves.

There are two changes of variables between theta and the optimiser:

- The **raw** coordinates are theta with its two covariance matrices written differently. Sigma is given by log standard
  deviations and correlations. Psi is L L' with L triangular in the order of falling variance, so a zero variance is an
  ordinary point and leaves no flat direction. Each raw coordinate has the position of the entry that it replaces.
- The **free** coordinates are a step from the centre in the raw ones. Under constraints, the step is taken along their
  tangent space and then returned to them, so there is one free coordinate fewer for each constraint.
"""

import numpy as np

from ..kernels.coordinates import (
    CovariancePositions,
    add_raw_curvature,
    carry_to_raw,
    set_covariances,
    set_pivoted_root,
)
from .constraints import Constraints
from .layout import ParameterLayout

_CONSTRAINT_TOLERANCE = 1e-13
_MAX_CORRECTIONS = 60  # Newton steps back to the constraints


def pivoted_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a Cholesky root L of a positive semi-definite matrix, and each variable's rank in the order of pivots.

    Rows and columns of L stay in the variables' order, so L is triangular only once both are sorted by that rank.
    """
    root = np.zeros(matrix.shape)
    pivot_rank = np.empty(len(matrix), dtype=np.int64)
    set_pivoted_root(np.ascontiguousarray(matrix), root, pivot_rank)
    return root, pivot_rank


class ParameterPoint:
    """One point, as raw coordinates, as theta and as the root L of Psi, with the chain rule from theta to raw."""

    def __init__(self, positions: CovariancePositions, raw: np.ndarray) -> None:
        self._positions = positions
        self.raw = raw
        self.theta = raw.copy()
        self.root = np.zeros(positions.psi.shape)
        set_covariances(positions, raw, self.theta, self.root)

    def raw_gradient(self, theta_gradient: np.ndarray) -> np.ndarray:
        """Carries one gradient from theta to the raw coordinates."""
        return self.raw_derivatives(theta_gradient[None])[0]

    def raw_derivatives(self, by_theta: np.ndarray) -> np.ndarray:
        """Carries each row of derivatives (rows, parameters) from theta to the raw coordinates."""
        by_theta = np.ascontiguousarray(by_theta)
        by_raw = by_theta.copy()
        carry_to_raw(self._positions, self.raw, self.root, by_theta, by_raw)
        return by_raw

    def raw_hessian(self, theta_gradient: np.ndarray, theta_hessian: np.ndarray) -> np.ndarray:
        """Returns the Hessian in the raw coordinates, given the gradient and the Hessian in theta."""
        hessian = self.raw_derivatives(self.raw_derivatives(theta_hessian).T)
        add_raw_curvature(self._positions, self.raw, np.ascontiguousarray(theta_gradient), hessian)
        return hessian


class Parameterisation:
    """Free coordinates that are zero at its centre, which is theta or the nearest point that meets the constraints."""

    def __init__(self, layout: ParameterLayout, constraints: Constraints, theta: np.ndarray) -> None:
        self.layout = layout
        self.constraints = constraints
        self.size = len(theta) - len(constraints)  # the number of free coordinates
        raw = theta.copy()

        # Each entry of Psi gives its position to the entry of L whose row is the later pivot of its two variables.
        psi = layout.psi_entries
        root, pivot_rank = pivoted_root(psi.matrix(theta[layout.psi]))
        i_is_later = pivot_rank[psi.i] >= pivot_rank[psi.j]
        self.root_rows = np.where(i_is_later, psi.i, psi.j)
        self.root_columns = np.where(i_is_later, psi.j, psi.i)
        raw[layout.psi] = root[self.root_rows, self.root_columns]

        sigma_positions = layout.sigma_positions
        entries, row_variances, column_variances = theta[sigma_positions].T
        correlations = entries / (np.sqrt(row_variances) * np.sqrt(column_variances))
        raw[layout.sigma] = np.where(layout.sigma_entries.diagonal, 0.5 * np.log(row_variances), correlations)

        root_positions = np.array([layout.psi_positions[psi.i, psi.j], self.root_rows, self.root_columns]).T.copy()
        self._positions = CovariancePositions(sigma_positions, layout.psi_positions, root_positions)
        self.centre = ParameterPoint(self._positions, raw)
        self.is_feasible = True
        self._tangent: np.ndarray | None = None  # (parameters, size), orthonormal; None without constraints
        if len(constraints):
            self._centre_on_constraints()

    def _centre_on_constraints(self) -> None:
        """Moves the centre onto the constraints, and finds the raw directions across them and along them."""
        centre = self._project(self.centre, normal=None)
        if centre is None:
            self.is_feasible = False
        else:
            self.centre = centre
        _, gradients = self._constraint_residuals(self.centre)
        basis, _ = np.linalg.qr(np.nan_to_num(gradients.T), mode="complete")
        self._normal = basis[:, : len(self.constraints)]
        self._tangent = basis[:, len(self.constraints) :]

    def _constraint_residuals(self, location: ParameterPoint) -> tuple[np.ndarray, np.ndarray]:
        """Returns by how much a point misses each constraint, and the gradients of that in the raw coordinates."""
        with np.errstate(all="ignore"):
            residuals, theta_gradients = self.constraints.residuals(location.theta)
            return residuals, location.raw_derivatives(theta_gradients)

    def _project(self, location: ParameterPoint, normal: np.ndarray | None) -> ParameterPoint | None:
        """Returns a nearby point that meets the constraints, or None if Newton's method finds none.

        It moves along the columns of ``normal``, or without those as little as possible.
        """
        for _ in range(_MAX_CORRECTIONS):
            residuals, gradients = self._constraint_residuals(location)
            if not (np.isfinite(residuals).all() and np.isfinite(gradients).all()):
                return None
            if np.abs(residuals).max() <= _CONSTRAINT_TOLERANCE * (1 + np.abs(location.theta).max()):
                return location

            if normal is None:
                step = np.linalg.lstsq(gradients, residuals, rcond=1e-13)[0]
            else:
                step = normal @ np.linalg.lstsq(gradients @ normal, residuals, rcond=1e-13)[0]
            # Sigma is exponential in its coordinates, so none of them moves by more than one.
            sigma_step = np.abs(step[self.layout.sigma]).max(initial=0.0)
            location = ParameterPoint(self._positions, location.raw - step / max(sigma_step, 1.0))
        return None

    def locate(self, coordinates: np.ndarray) -> ParameterPoint | None:
        """Returns the point at some free coordinates, or None if the constraints cannot be met there."""
        if self._tangent is None:
            return ParameterPoint(self._positions, self.centre.raw + coordinates)
        on_tangent = ParameterPoint(self._positions, self.centre.raw + self._tangent @ coordinates)
        return self._project(on_tangent, self._normal)

    def _multipliers(self, location: ParameterPoint, by_raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the Lagrange multipliers of raw derivatives along the last axis, and the constraints' gradients."""
        _, gradients = self._constraint_residuals(location)
        multipliers = np.linalg.lstsq((gradients @ self._normal).T, (by_raw @ self._normal).T, rcond=1e-13)[0]
        return multipliers.T, gradients

    def free_derivatives(self, location: ParameterPoint, by_raw: np.ndarray) -> np.ndarray:
        """Carries derivatives along the last axis from the raw coordinates to the free ones."""
        if self._tangent is None:
            return by_raw
        multipliers, gradients = self._multipliers(location, by_raw)
        return (by_raw - multipliers @ gradients) @ self._tangent

    def gradient(self, location: ParameterPoint, theta_gradient: np.ndarray) -> np.ndarray:
        """Carries a gradient at a point from theta to the free coordinates."""
        return self.free_derivatives(location, location.raw_gradient(theta_gradient))

    def along_constraints(self, theta_gradient: np.ndarray) -> np.ndarray:
        """Returns the gradient of the Lagrangian in theta: what the constraints leave of a gradient at the centre."""
        if self._tangent is None:
            return theta_gradient
        multipliers, _ = self._multipliers(self.centre, self.centre.raw_gradient(theta_gradient))
        _, constraint_gradients = self.constraints.residuals(self.centre.theta)
        return theta_gradient - multipliers @ constraint_gradients

    def hessian(self, theta_gradient: np.ndarray, theta_hessian: np.ndarray) -> np.ndarray:
        """Returns the Hessian in the free coordinates at the centre, given the gradient and Hessian there in theta."""
        if self._tangent is None:
            return self.centre.raw_hessian(theta_gradient, theta_hessian)
        multipliers, _ = self._multipliers(self.centre, self.centre.raw_gradient(theta_gradient))
        lagrangian_hessian = theta_hessian - self.constraints.curvature(self.centre.theta, multipliers)
        raw_hessian = self.centre.raw_hessian(self.along_constraints(theta_gradient), lagrangian_hessian)
        return self._tangent.T @ raw_hessian @ self._tangent

    def jacobian(self) -> np.ndarray:
        """Returns the derivatives of theta in the free coordinates at the centre, as (parameters, size)."""
        by_raw = self.centre.raw_derivatives(np.eye(len(self.layout)))
        return by_raw if self._tangent is None else by_raw @ self._tangent
