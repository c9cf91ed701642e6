"""The change of variables between theta and the raw coordinates of parameters/parameterisation.py.

It touches the two covariance matrices alone. Sigma's raw coordinates are log standard deviations on the diagonal and
correlations off it. Psi's are the entries of a root L, with Psi = L L'. These kernels work on plain numbers, not packs.
"""

import math
from typing import NamedTuple

from .arguments import Floats1, Floats2, Integers1, Integers2
from .compiling import entry_point, routine

_LARGEST_LOG_VARIANCE = 200.0  # so that a wild step cannot overflow
_NEGLIGIBLE_VARIANCE = 1e-15  # relative to the largest


class CovariancePositions(NamedTuple):
    """Where Sigma and Psi lie in theta. A raw coordinate has the position of the entry that it replaces."""

    sigma: Integers2  # (entries, 3): the positions of an entry, and of the variances in its row and its column
    psi: Integers2  # (d, d): the position of each entry, or -1 if it is always zero
    root: Integers2  # (entries, 3): a position, and the row and column of the entry of L that it holds


@entry_point
def set_pivoted_root(matrix: Floats2, root: Floats2, pivot_rank: Integers1) -> None:
    """Sets a Cholesky root, taking the largest remaining variance first. ``root`` starts at zero."""
    size = len(matrix)
    for i in range(size):
        pivot_rank[i] = -1
    negligible = 0.0
    for rank in range(size):
        pivot = -1
        variance = 0.0
        for i in range(size):
            remaining = matrix[i, i] - _row_product(root, i, i)
            if pivot_rank[i] < 0 and (pivot < 0 or remaining > variance):
                pivot = i
                variance = remaining
        pivot_rank[pivot] = rank
        if rank == 0:
            negligible = _NEGLIGIBLE_VARIANCE * abs(variance)
        if variance > negligible or not math.isfinite(variance):  # an overflow must not pass for zero
            root[pivot, pivot] = math.sqrt(variance)
            for i in range(size):
                if pivot_rank[i] < 0:
                    root[i, pivot] = (matrix[i, pivot] - _row_product(root, i, pivot)) / root[pivot, pivot]


@routine
def _row_product(root: Floats2, i: int, j: int) -> float:
    """Returns the entry (i, j) of L L'."""
    total = 0.0
    for k in range(len(root)):
        total += root[i, k] * root[j, k]
    return total


@routine
def _sigma_entry(positions: CovariancePositions, raw: Floats1, entry: int) -> tuple[int, int, int, float, float]:
    """Returns an entry's three positions, its value, and its derivative in a correlation, which a variance lacks."""
    position = positions.sigma[entry, 0]
    first = positions.sigma[entry, 1]
    second = positions.sigma[entry, 2]
    log_product = raw[first] + raw[second]
    sd_product = math.exp(_LARGEST_LOG_VARIANCE if log_product > _LARGEST_LOG_VARIANCE else log_product)
    if first == second:
        return position, first, second, sd_product, 0.0
    return position, first, second, sd_product * raw[position], sd_product


@routine
def _twice_psi_gradient(positions: CovariancePositions, gradient: Floats1, i: int, j: int) -> float:
    """Returns 2 G_ij, for the symmetric G with which a change in Psi adds tr(G dPsi)."""
    position = positions.psi[i, j]
    if position < 0:
        return 0.0
    return (2.0 if i == j else 1.0) * gradient[position]


@entry_point
def set_covariances(positions: CovariancePositions, raw: Floats1, theta: Floats1, root: Floats2) -> None:
    """Sets Sigma and Psi in theta, and sets the entries of L that are not always zero."""
    for entry in range(len(positions.sigma)):
        position, _, _, value, _ = _sigma_entry(positions, raw, entry)
        theta[position] = value
    for entry in range(len(positions.root)):
        root[positions.root[entry, 1], positions.root[entry, 2]] = raw[positions.root[entry, 0]]
    for entry in range(len(positions.root)):
        theta[positions.root[entry, 0]] = _row_product(root, positions.root[entry, 1], positions.root[entry, 2])


@entry_point
def carry_to_raw(
    positions: CovariancePositions, raw: Floats1, root: Floats2, by_theta: Floats2, by_raw: Floats2
) -> None:
    """Applies the chain rule to each row of derivatives. ``by_raw`` starts as a copy of ``by_theta``."""
    for entry in range(len(positions.sigma)):
        for row in range(len(by_theta)):
            by_raw[row, positions.sigma[entry, 0]] = 0.0
    for entry in range(len(positions.sigma)):
        position, first, second, value, by_correlation = _sigma_entry(positions, raw, entry)
        for row in range(len(by_theta)):
            by_raw[row, position] += by_theta[row, position] * by_correlation
            by_raw[row, first] += by_theta[row, position] * value
            by_raw[row, second] += by_theta[row, position] * value

    # The derivative in L is 2 G L.
    for row in range(len(by_theta)):
        gradient = by_theta[row]
        for entry in range(len(positions.root)):
            i = positions.root[entry, 1]
            j = positions.root[entry, 2]
            total = 0.0
            for k in range(len(root)):
                total += _twice_psi_gradient(positions, gradient, i, k) * root[k, j]
            by_raw[row, positions.root[entry, 0]] = total


@entry_point
def add_raw_curvature(positions: CovariancePositions, raw: Floats1, gradient: Floats1, hessian: Floats2) -> None:
    """Adds the chain rule's second term to a Hessian: theta's second derivatives times the gradient in theta."""
    # Sigma has second derivatives between two log standard deviations, and between one and a correlation.
    for entry in range(len(positions.sigma)):
        position, first, second, value, by_correlation = _sigma_entry(positions, raw, entry)
        for side in range(1, 3):
            log_sd = positions.sigma[entry, side]
            hessian[log_sd, first] += gradient[position] * value
            hessian[log_sd, second] += gradient[position] * value
            hessian[log_sd, position] += gradient[position] * by_correlation
            hessian[position, log_sd] += gradient[position] * by_correlation

    # Psi is quadratic in L, and has second derivatives only between entries of one column.
    entries = positions.root
    for entry in range(len(entries)):
        for other in range(len(entries)):
            if entries[entry, 2] == entries[other, 2]:
                term = _twice_psi_gradient(positions, gradient, entries[entry, 1], entries[other, 1])
                hessian[entries[entry, 0], entries[other, 0]] += term
