"""The columns W of a marker's log residual standard deviation, and the scaling under which the kernels see them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FormulaError
from ..formula.columns import Columns
from .whitening import merge_triangles, qr_triangle, whiten


@dataclass(frozen=True)
class SigmaScaling:
    """For the kernels' coefficients c, the user's are ``log(the marker's scale) constant + transform c``."""

    constant: np.ndarray  # the user's coefficients under which every log standard deviation is one
    transform: np.ndarray  # whitens W

    @property
    def standardised_constant(self) -> np.ndarray:
        """The kernels' coefficients that add one to every log standard deviation."""
        return np.linalg.solve(self.transform, self.constant)


def sigma_triangle(columns: np.ndarray) -> np.ndarray:
    """Reduces one shard's W, as (columns, measurements), to the triangle of W and a column of ones."""
    return qr_triangle(np.vstack([columns, np.ones(columns.shape[1])]))


def scale_sigma(columns: Columns, triangles: Sequence[np.ndarray], n_rows: int) -> SigmaScaling:
    """Combines the shards' triangles. Refuses collinear columns, and ones that do not add up to an intercept."""
    n_columns = len(columns.names)
    triangle = merge_triangles(triangles)
    whitening = whiten(triangle[:n_columns, :-1], n_rows)
    whitening.require_independent(columns.names, "terms of sigma=")
    if np.linalg.norm(triangle[n_columns:, -1]) > 1e-6 * np.sqrt(n_rows):
        raise FormulaError(
            "sigma= needs an intercept, or the fit would depend on the response's unit. Leave out the 0 or -1."
        )
    return SigmaScaling(whitening.transform @ triangle[:n_columns, -1] / np.sqrt(n_rows), whitening.transform)
