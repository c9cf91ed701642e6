"""Hessians from differences of a gradient."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np


def richardson_hessian(
    gradient: Callable[[np.ndarray], np.ndarray], x: np.ndarray, steps: np.ndarray, order: int = 4
) -> np.ndarray:
    """Central differences along the columns of ``steps``, halved and extrapolated until the error is of ``order``.

    Order one takes forward differences.
    """
    changes, centre = np.empty_like(steps), gradient(x) if order == 1 else None
    for k, step in enumerate(steps.T):
        if centre is not None:
            changes[:, k] = gradient(x + step) - centre
            continue
        table = [(gradient(x + h * step) - gradient(x - h * step)) / (2 * h) for h in 0.5 ** np.arange(order // 2)]
        for level in range(1, len(table)):
            table = [fine + (fine - coarse) / (4**level - 1) for coarse, fine in pairwise(table)]
        changes[:, k] = table[0]
    # Symmetry is imposed in the steps' own coordinates, where all errors are of one size.
    scaled, inverse = steps.T @ changes, np.linalg.inv(steps)
    return inverse.T @ (0.5 * (scaled + scaled.T)) @ inverse
