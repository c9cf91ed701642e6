"""Takes BFGS steps towards a maximum, starting from a Hessian that the caller supplies.

Throughout, ``inverse`` stands for minus the inverse Hessian, and is positive definite.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .line_search import Function, Point, wolfe_step

_MIN_CURVATURE = 1e-10  # a smaller eigenvalue is raised to this before it is inverted
_LONGEST_MOVE = 8.0  # in any one coordinate; the coordinates are taken to be on a scale of about one
_MIN_SLOPE_FALL = 1e-3  # a step updates the inverse only if the slope along it falls by more than this fraction


class Curvature(NamedTuple):
    """The eigendecomposition of minus a Hessian."""

    values: np.ndarray  # the eigenvalues, in rising order
    vectors: np.ndarray  # the eigenvectors, as columns

    @classmethod
    def of(cls, hessian: np.ndarray) -> "Curvature":
        """Decomposes minus the Hessian. If LAPACK fails, the identity matrix stands in for it."""
        size = len(hessian)
        if not size:
            return cls(np.empty(0), hessian)
        values, vectors, failed = lapack.dsyevd(-hessian)
        if failed:
            return cls(np.ones(size), np.eye(size))
        return cls(values, vectors)

    def damped(self, gradient: np.ndarray) -> "Curvature":
        """Returns a positive curvature that keeps Newton's step short, for a rough Hessian far from the maximum.

        Each eigenvalue gains the slope along its eigenvector, and the root mean square of those slopes. The latter
        guards the flat directions along which a slope appears only after a step. The order may not be kept.
        """
        slopes = np.abs(gradient @ self.vectors)
        typical_slope = np.sqrt(slopes @ slopes / max(len(slopes), 1))
        return Curvature(np.abs(self.values) + slopes + typical_slope, self.vectors)

    def inverse(self, gradient: np.ndarray | None = None) -> np.ndarray:
        """Returns minus the inverse Hessian, made positive definite by taking the eigenvalues' absolute values.

        Given a gradient, small eigenvalues are raised until the Newton step is at most one along each eigenvector.
        """
        floor = _MIN_CURVATURE if gradient is None else np.maximum(np.abs(gradient @ self.vectors), _MIN_CURVATURE)
        eigenvalues = np.maximum(np.abs(self.values), floor)
        return (self.vectors / eigenvalues) @ self.vectors.T


def predicted_gain(inverse: np.ndarray, gradient: np.ndarray) -> float:
    """Returns what a Newton step would add to the function. It does not depend on the parameters' units."""
    return 0.5 * float(gradient @ inverse @ gradient)


def update_inverse(inverse: np.ndarray, old: Point, new: Point) -> None:
    """Applies the BFGS update to ``inverse``, in place. A step that shows too little curvature is skipped.

    With H for ``inverse``, s for the move and y for the fall in the gradient, the update adds A + A', where

        A = s [(1 + y'Hy / s'y) s / 2 - Hy]' / s'y
    """
    move = new.x - old.x
    gradient_fall = old.gradient - new.gradient
    curvature = move @ gradient_fall
    if curvature > _MIN_SLOPE_FALL * (move @ old.gradient):
        expected_move = inverse @ gradient_fall
        move_weight = 0.5 * (1 + gradient_fall @ expected_move / curvature)
        half_update = (move / curvature)[:, None] * (move_weight * move - expected_move)
        inverse += half_update + half_update.T


def bfgs_step(function: Function, point: Point, inverse: np.ndarray, noise: float) -> Point | None:
    """Takes one step and updates ``inverse`` in place. Returns the new point, or None if the line search fails."""
    direction = inverse @ point.gradient
    longest = _LONGEST_MOVE / np.abs(direction).max()
    new_point = wolfe_step(function, point, direction, noise, longest)
    if new_point is not None:
        update_inverse(inverse, point, new_point)
    return new_point
