"""Free coordinates around a point theta, in which the optimiser moves.

Sigma is given by log standard deviations and correlations. Psi is L L' with L triangular in the
order of falling variance, so a zero variance is an ordinary point and leaves no flat direction.
Under constraints, a step is taken along their tangent space and then returned to them.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .constraints import Constraints
from .layout import ParameterLayout

_SATISFIED = 1e-13
_MAX_CORRECTIONS = 60


def pivoted_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L with L L' the matrix, and each variable's turn as pivot. Column j belongs to variable j."""
    if not len(matrix):
        return matrix, np.empty(0, dtype=int)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=1, tol=1e-15 * max(matrix.diagonal().max(), 1e-300))
    factor = np.tril(factor)
    factor[:, rank:] = 0.0
    turn = np.argsort(pivots)
    return factor[turn][:, turn], turn


class ParameterPoint:
    """A point given by the chart's raw coordinates, which lie in the places of the entries of theta."""

    def __init__(self, parameterisation: "Parameterisation", raw: np.ndarray) -> None:
        layout, sigma = parameterisation.layout, parameterisation.layout.sigma_entries
        self.parameterisation, self.raw, self.theta = parameterisation, raw, raw.copy()
        self.root = np.zeros((layout.psi_entries.size,) * 2)
        self.root[parameterisation.rows, parameterisation.columns] = raw[layout.psi]
        self.theta[layout.psi] = layout.psi_entries.entries(self.root @ self.root.T)
        own = raw[layout.sigma]
        self._sd_products = np.exp(np.minimum(own @ parameterisation.log_sd_sums, 200.0))
        self.theta[layout.sigma] = self._sd_products * np.where(sigma.diagonal, 1.0, own)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in theta as one in the raw coordinates."""
        parameterisation, layout, pulled = self.parameterisation, self.parameterisation.layout, gradient.copy()
        by_root = layout.psi_entries.gradient_matrix(gradient[layout.psi]) @ self.root
        pulled[layout.psi] = 2 * by_root[parameterisation.rows, parameterisation.columns]
        pulled[layout.sigma] = gradient[layout.sigma] @ self._sigma_jacobian
        return pulled

    @cached_property
    def _sigma_jacobian(self) -> np.ndarray:
        layout = self.parameterisation.layout
        return (self.parameterisation.log_sd_sums * self.theta[layout.sigma]).T + np.diag(
            self._sd_products * ~layout.sigma_entries.diagonal
        )

    @cached_property
    def _psi_jacobian(self) -> np.ndarray:
        parameterisation, entries = self.parameterisation, self.parameterisation.layout.psi_entries
        i, j = entries.i[:, None], entries.j[:, None]
        return (i == parameterisation.rows) * self.root[j, parameterisation.columns] + (
            j == parameterisation.rows
        ) * self.root[i, parameterisation.columns]

    def pull_rows(self, rows: np.ndarray) -> np.ndarray:
        """``pull`` for each row."""
        layout, pulled = self.parameterisation.layout, rows.copy()
        pulled[:, layout.sigma] = rows[:, layout.sigma] @ self._sigma_jacobian
        pulled[:, layout.psi] = rows[:, layout.psi] @ self._psi_jacobian
        return pulled

    def pull_hessian(self, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        parameterisation, layout = self.parameterisation, self.parameterisation.layout
        pulled = self.pull_rows(self.pull_rows(hessian).T)
        g = layout.psi_entries.gradient_matrix(gradient[layout.psi])
        pulled[layout.psi, layout.psi] += (
            2
            * g[parameterisation.rows][:, parameterisation.rows]
            * (parameterisation.columns[:, None] == parameterisation.columns)
        )
        own, sums = gradient[layout.sigma], parameterisation.log_sd_sums
        mixed = sums * (own * self._sd_products * ~layout.sigma_entries.diagonal)
        pulled[layout.sigma, layout.sigma] += (sums * (own * self.theta[layout.sigma])) @ sums.T + mixed + mixed.T
        return pulled


class Parameterisation:
    def __init__(self, layout: ParameterLayout, constraints: Constraints, theta: np.ndarray) -> None:
        self.layout, self.constraints = layout, constraints
        psi, sigma = layout.psi_entries, layout.sigma_entries
        root, turn = pivoted_root(psi.matrix(theta[layout.psi]))
        later = turn[psi.i] >= turn[psi.j]
        self.rows, self.columns = np.where(later, psi.i, psi.j), np.where(later, psi.j, psi.i)
        # For each entry of Sigma, the raw coordinates that sum to log(sd_i sd_j).
        self.log_sd_sums = sigma.diagonal[:, None] * (
            1.0 * (sigma.i[:, None] == sigma.i) + (sigma.i[:, None] == sigma.j)
        )
        raw, entries = theta.copy(), theta[layout.sigma]
        sd = np.sqrt(entries[sigma.diagonal])
        raw[layout.sigma] = np.where(sigma.diagonal, np.log(sd[sigma.i]), entries / (sd[sigma.i] * sd[sigma.j]))
        raw[layout.psi] = root[self.rows, self.columns]
        self.centre, self.size = ParameterPoint(self, raw), len(theta) - len(constraints)
        self.tangent: np.ndarray | None = None
        self.is_feasible = True
        if len(constraints):
            centre = self._satisfy(self.centre, None)
            self.centre, self.is_feasible = centre or self.centre, centre is not None
            basis = np.linalg.qr(np.nan_to_num(self._equations(self.centre)[1].T), mode="complete")[0]
            self._normal, self.tangent = basis[:, : len(constraints)], basis[:, len(constraints) :]

    def _equations(self, location: ParameterPoint) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            values, gradients = self.constraints.residuals(location.theta)
            return values, np.array([location.pull(row) for row in gradients])

    def _satisfy(self, location: ParameterPoint, normal: np.ndarray | None) -> ParameterPoint | None:
        """Newton's method on the constraints, moving along ``normal`` or else as little as possible."""
        for _ in range(_MAX_CORRECTIONS):
            values, gradients = self._equations(location)
            if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                return None
            if np.abs(values).max() <= _SATISFIED * (1 + np.abs(location.theta).max()):
                return location
            step = np.linalg.lstsq(gradients if normal is None else gradients @ normal, values, rcond=1e-13)[0]
            step = step if normal is None else normal @ step
            curved = np.abs(np.append(step[self.layout.sigma], 0.0)).max()
            location = ParameterPoint(self, location.raw - step / max(curved, 1.0))
        return None

    def locate(self, z: np.ndarray) -> ParameterPoint | None:
        if self.tangent is None:
            return ParameterPoint(self, self.centre.raw + z)
        return self._satisfy(ParameterPoint(self, self.centre.raw + self.tangent @ z), self._normal)

    def _multipliers(self, location: ParameterPoint, raw_gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradients = self._equations(location)[1]
        found = np.linalg.lstsq((gradients @ self._normal).T, (raw_gradient @ self._normal).T, rcond=1e-13)[0]
        return found.T, gradients

    def reduce(self, location: ParameterPoint, raw: np.ndarray) -> np.ndarray:
        """Derivatives along the last axis, from the raw coordinates to the free ones."""
        if self.tangent is None:
            return raw
        multipliers, gradients = self._multipliers(location, raw)
        return (raw - multipliers @ gradients) @ self.tangent

    def gradient(self, location: ParameterPoint, gradient: np.ndarray) -> np.ndarray:
        return self.reduce(location, location.pull(gradient))

    def along_constraints(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in theta, less the part that the constraints bear at the centre."""
        if self.tangent is None:
            return gradient
        multipliers = self._multipliers(self.centre, self.centre.pull(gradient))[0]
        return gradient - multipliers @ self.constraints.residuals(self.centre.theta)[1]

    def hessian(self, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """At the centre."""
        if self.tangent is None:
            return self.centre.pull_hessian(gradient, hessian)
        multipliers = self._multipliers(self.centre, self.centre.pull(gradient))[0]
        hessian = hessian - self.constraints.curvature(self.centre.theta, multipliers)
        return self.tangent.T @ self.centre.pull_hessian(self.along_constraints(gradient), hessian) @ self.tangent

    def jacobian(self) -> np.ndarray:
        """Of theta in the free coordinates, at the centre."""
        raw = self.centre.pull_rows(np.eye(len(self.layout)))
        return raw if self.tangent is None else raw @ self.tangent
