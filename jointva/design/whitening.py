"""Finds which columns are independent, and the change of basis that makes those orthonormal.

The kernels see only whitened columns, so a fit is blind to the units and origins of the data.

The columns are known only by their triangle: an upper triangular R for which R'R is their cross-product, as in a QR
factorisation. A triangle is small, and those of several shards can be merged without going back to the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..data import checks

# A column is dependent if its residual on the earlier ones is at most this share of its length, as in R's lm.
_DEPENDENCE_TOLERANCE = 1e-7
# A Cholesky factor is accurate enough if each such residual keeps more than this share of its column's sum of squares.
_CHOLESKY_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Whitening:
    """A change of basis from some columns to orthonormal ones that span them."""

    kept: np.ndarray  # the indices of the independent columns; of dependent ones, the earliest are kept
    transform: np.ndarray  # (kept, kept), upper triangular: whitened = transform' columns[kept]
    loadings: np.ndarray  # (kept, columns): columns = loadings' whitened

    def require_independent(self, names: Sequence[str], what: str) -> None:
        """Refuses dependent columns, with a message that names those on which they depend."""
        if len(self.kept) == len(names):
            return
        # Each column as a combination of the kept ones, with all scaled to unit length
        lengths = np.linalg.norm(self.loadings, axis=0)
        weights = np.zeros((len(names), len(names)))
        weights[self.kept] = self.transform @ self.loadings * lengths[self.kept, None] / np.where(lengths, lengths, 1)
        dependent = np.setdiff1d(np.arange(len(names)), self.kept).tolist()
        checks.columns_are_independent(names, dependent, weights, what)


def qr_triangle(columns: np.ndarray) -> np.ndarray:
    """Returns the triangle of a (columns, rows) matrix.

    It is the Cholesky factor of the cross-product, which is fast, unless that loses digits. Then it comes from QR.
    """
    product = np.dot(columns, columns.T)  # unlike @, it lets other threads run even if the result is small
    if not len(product):
        return product
    factor, failed = lapack.dpotrf(product)
    if not failed and (factor.diagonal() ** 2 > _CHOLESKY_TOLERANCE * product.diagonal()).all():
        return factor
    return np.asarray(np.linalg.qr(columns.T, mode="r"))


def merge_triangles(triangles: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the triangle of all the rows, from the triangles of disjoint sets of them."""
    if len(triangles) == 1:
        return triangles[0]
    return np.asarray(np.linalg.qr(np.vstack(triangles), mode="r"))


def _dependent_columns(triangle: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Returns the columns that the earlier ones give. A triangle's diagonal holds the lengths of their residuals."""
    residuals = np.zeros(len(lengths))  # there may be fewer rows than columns
    residuals[: len(triangle)] = np.abs(triangle.diagonal())
    return (residuals <= _DEPENDENCE_TOLERANCE * lengths).nonzero()[0]


def whiten(triangle: np.ndarray, total_weight: float) -> Whitening:
    """Returns the whitening of columns with this triangle, after which each has a mean square of one.

    ``total_weight`` is the number of rows, or the sum of their weights.
    """
    triangle = triangle / np.sqrt(total_weight)
    lengths = np.sqrt((triangle * triangle).sum(axis=0))

    # Drop one column at a time, since the diagonal means little after the first dependent one.
    kept = np.arange(triangle.shape[1])
    kept_triangle = triangle
    rotation = None
    dependent = _dependent_columns(triangle, lengths)
    while len(dependent):
        kept = np.delete(kept, dependent[0])
        rotation, kept_triangle = np.linalg.qr(triangle[:, kept])
        dependent = _dependent_columns(kept_triangle, lengths[kept])

    transform = lapack.dtrtri(kept_triangle)[0] if len(kept) else np.empty((0, 0))  # the triangle's inverse
    loadings = triangle if rotation is None else rotation.T @ triangle
    return Whitening(kept, transform, loadings)
