"""BFGS ascent from a given curvature."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .line_search import Function, Point, wolfe_step

_FLAT = 1e-10  # no curvature counts as smaller
_LONGEST_MOVE = 8.0  # in any coordinate; they are taken to be on a scale of about one


class Curvature(NamedTuple):
    """The eigenvalues, rising, and eigenvectors of minus a Hessian."""

    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, hessian: np.ndarray) -> "Curvature":
        if not len(hessian):
            return cls(np.empty(0), hessian)
        values, vectors, failed = lapack.dsyevd(-hessian)
        return cls(np.ones(len(hessian)), np.eye(len(hessian))) if failed else cls(values, vectors)

    def inverse(self, gradient: np.ndarray | None = None) -> np.ndarray:
        """Positive definite. Given a gradient, the step it makes is at most one along each eigenvector."""
        floor = _FLAT if gradient is None else np.maximum(np.abs(gradient @ self.vectors), _FLAT)
        return (self.vectors / np.maximum(np.abs(self.values), floor)) @ self.vectors.T


def predicted_gain(inverse: np.ndarray, gradient: np.ndarray) -> float:
    """What a Newton step would add. It does not depend on the parameters' units."""
    return 0.5 * float(gradient @ inverse @ gradient)


def update_inverse(inverse: np.ndarray, old: Point, new: Point) -> None:
    """The BFGS update of minus the inverse Hessian, in place. A step that shows too little curvature is skipped."""
    move = new.x - old.x
    fall = old.gradient - new.gradient
    curvature = move @ fall
    if curvature > 1e-3 * (move @ old.gradient):
        image = inverse @ fall
        half = np.outer(move / curvature, 0.5 * (1 + fall @ image / curvature) * move - image)
        inverse += half + half.T


def bfgs_step(function: Function, point: Point, inverse: np.ndarray, noise: float) -> Point | None:
    """One step. ``inverse``, which stands for minus the inverse Hessian, is updated in place."""
    direction = inverse @ point.gradient
    new = wolfe_step(function, point, direction, noise, _LONGEST_MOVE / np.abs(direction).max())
    if new is not None:
        update_inverse(inverse, point, new)
    return new
