"""Finds which columns are independent, and the change of basis that makes those orthonormal.

The kernels see only whitened columns, so a fit is blind to the units and origins of the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..data import checks

_DEPENDENT = 1e-7  # the relative size of a residual, as in R's lm


@dataclass(frozen=True)
class Whitening:
    kept: np.ndarray  # the independent columns, earliest first
    transform: np.ndarray  # upper triangular: whitened = transform' columns[kept]
    loadings: np.ndarray  # columns = loadings' whitened

    def require_independent(self, names: Sequence[str], what: str) -> None:
        if len(self.kept) == len(names):
            return
        lengths = np.linalg.norm(self.loadings, axis=0)
        weights = np.zeros((len(names), len(names)))
        weights[self.kept] = self.transform @ self.loadings * lengths[self.kept, None] / np.where(lengths, lengths, 1)
        checks.columns_are_independent(names, np.setdiff1d(np.arange(len(names)), self.kept).tolist(), weights, what)


def qr_triangle(columns: np.ndarray) -> np.ndarray:
    """R with R'R the cross-product of the (columns, rows). It comes from QR where the cross-product loses digits."""
    product = columns @ columns.T
    factor, failed = lapack.dpotrf(product) if len(product) else (product, 0)
    if not failed and (np.diag(factor) ** 2 > 1e-5 * np.diag(product)).all():
        return factor
    return np.asarray(np.linalg.qr(columns.T, mode="r"))


def merge_triangles(triangles: Sequence[np.ndarray]) -> np.ndarray:
    """The triangle of all the rows, from those of blocks of them."""
    return triangles[0] if len(triangles) == 1 else np.asarray(np.linalg.qr(np.vstack(triangles), mode="r"))


def whiten(r: np.ndarray, total_weight: float) -> Whitening:
    """From the columns' triangle. Whitened columns have a mean square of one."""
    r = r / np.sqrt(total_weight)
    lengths, kept = np.linalg.norm(r, axis=0), np.arange(r.shape[1])
    while True:
        q, factor = (None, r) if len(kept) == r.shape[1] else np.linalg.qr(r[:, kept])
        pivots = np.abs(np.diag(factor))
        small = np.flatnonzero(np.append(pivots, np.zeros(len(kept) - len(pivots))) <= _DEPENDENT * lengths[kept])
        if not len(small):
            break
        kept = np.delete(kept, small[0])
    transform = lapack.dtrtri(factor)[0] if len(kept) else np.empty((0, 0))
    return Whitening(kept, transform, r if q is None else q.T @ r)
