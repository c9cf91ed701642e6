"""Compiled passes over the elements of a partially separable function, for psqn. They use plain arrays, not packs.

An element's block, minus its Hessian, is [[A, C'], [C, D]]: the p shared parameters, then the q private ones.
Its lower triangle is stored row after row, since these passes are limited by memory traffic.
"""

import math
from functools import partial

import numpy as np

from .arguments import Floats1, Floats2, Floats3
from .compiling import entry_point, routine

_SHRUNK = 0.9  # the least factor on a whole block that overstated the curvature along a move
_DAMPED = 0.5  # the least share of that curvature which the update then leaves
_LOST_PIVOT = 1e-13  # a pivot below this share of its diagonal entry is lost to rounding
_SMALLEST = 1e-150  # the least curvature that is kept

# Reassociation lets sums vectorise. Their order is fixed at compile time, so results still repeat exactly.
_vectorised = partial(routine, fastmath={"reassoc", "contract"}, forceinline=True)


@_vectorised
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Returns a'b over the length of a; b may be longer."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@_vectorised
def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """Adds ``factor * source`` to the target. The source may be longer."""
    for k in range(len(target)):
        target[k] += factor * source[k]


@_vectorised
def _add_rows(target: np.ndarray, factor: float, weights: np.ndarray, rows: np.ndarray) -> None:
    """Adds ``factor`` times a weighted sum of rows. Four at a time spares most loads and stores of the target."""
    n_in_fours = len(weights) // 4 * 4
    for j in range(0, n_in_fours, 4):
        a = weights[j]
        b = weights[j + 1]
        c = weights[j + 2]
        d = weights[j + 3]
        for k in range(len(target)):
            target[k] += factor * (a * rows[j, k] + b * rows[j + 1, k] + c * rows[j + 2, k] + d * rows[j + 3, k])
    for j in range(n_in_fours, len(weights)):
        _add(target, factor * weights[j], rows[j])


@_vectorised
def _combine(target: np.ndarray, kept: float, a: float, first: np.ndarray, b: float, second: np.ndarray) -> None:
    """Sets the target to ``kept * target + a * first + b * second``."""
    for k in range(len(target)):
        target[k] = kept * target[k] + a * first[k] + b * second[k]


@_vectorised
def _assign(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """Sets the target to ``factor * source``."""
    for k in range(len(target)):
        target[k] = factor * source[k]


@_vectorised
def _row_start(row: int) -> int:
    """Returns where a row starts in a stored lower triangle."""
    return row * (row + 1) // 2


@_vectorised
def _keep_diagonal(block: np.ndarray, size: int) -> None:
    """Makes a block positive definite again, by keeping only the sizes of its diagonal entries."""
    for j in range(size):
        row = block[_row_start(j) : _row_start(j + 1)]
        for k in range(j):
            row[k] = 0.0
        row[j] = max(abs(row[j]), _SMALLEST)


@entry_point
def update_blocks(blocks: Floats2, moves: Floats2, falls: Floats2, image: Floats1) -> None:
    """Updates each block by BFGS with Powell's damping, from its element's move and the fall in its gradient.

    ``moves`` and ``falls`` are (elements, p + q), and ``falls`` is overwritten. ``image`` is scratch memory, for the
    product of a block and its move.

    BFGS is slow to unlearn a curvature that is too large, and damping adds to it wherever an element is not concave.
    Shrinking such blocks first halves the steps that a mixed model takes.
    """
    size = len(image)
    for i in range(len(blocks)):
        block = blocks[i]
        move = moves[i]
        fall = falls[i]

        # The curvature along the move: as the block expects it, and as the gradient showed it
        for j in range(size):
            row = block[_row_start(j) : _row_start(j + 1)]
            image[j] = _dot(row, move)
            _add(image[:j], move[j], row)
        expected = _dot(move, image)
        observed = _dot(move, fall)
        if expected < 0:
            _keep_diagonal(block, size)
        if not expected > _SMALLEST:
            continue

        # Shrink the block, damp the fall, and update.
        factor = min(max(observed / expected, _SHRUNK), 1.0)
        _assign(image, factor, image)
        expected *= factor
        if observed < _DAMPED * expected:
            share = (1 - _DAMPED) * expected / (expected - observed)
            for j in range(size):
                fall[j] = share * fall[j] + (1 - share) * image[j]
            observed = _DAMPED * expected
        for j in range(size):
            row = block[_row_start(j) : _row_start(j + 1)]
            _combine(row, factor, fall[j] / observed, fall, -image[j] / expected, image)
            row[j] = max(row[j], _SMALLEST)  # that of a parameter which never moves would shrink to zero


@_vectorised
def _factor_private(block: np.ndarray, p: int, root: np.ndarray) -> bool:
    """Fills ``root`` with the L of D = LL', with reciprocals on its diagonal. Returns False if a pivot is lost."""
    for j in range(len(root)):
        row = block[_row_start(p + j) :]
        lower = root[j]
        for k in range(j):
            lower[k] = (row[p + k] - _dot(lower[:k], root[k])) * root[k, k]
        pivot = row[p + j] - _dot(lower[:j], lower)
        if not pivot > _LOST_PIVOT * abs(row[p + j]):
            return False
        lower[j] = 1 / math.sqrt(pivot)
    return True


@entry_point
def eliminate(
    blocks: Floats2,
    gradients: Floats2,
    roots: Floats3,
    couplings: Floats3,
    whitened: Floats2,
    shared_sum: Floats1,
    explained: Floats1,
) -> None:
    """Fills L, W = L^-1 C and u = L^-1 g for each element. Adds A to ``shared_sum`` and W'u to ``explained``."""
    _, q, p = couplings.shape
    for i in range(len(blocks)):
        block = blocks[i]
        root = roots[i]
        coupling = couplings[i]
        u = whitened[i]
        if not _factor_private(block, p, root):  # rounding has cost this block its definiteness
            _keep_diagonal(block, p + q)
            _factor_private(block, p, root)
        _add(shared_sum, 1.0, block)
        for j in range(q):
            scale = root[j, j]
            row = coupling[j]
            _assign(row, scale, block[_row_start(p + j) :])
            _add_rows(row, -scale, root[j, :j], coupling)
            u[j] = scale * (gradients[i, p + j] - _dot(u[:j], root[j]))
            _add(explained, u[j], row)


@entry_point
def add_coupled(couplings: Floats3, shared: Floats1, total: Floats1) -> None:
    """Adds each element's W'W ``shared`` to ``total``."""
    for i in range(len(couplings)):
        for j in range(couplings.shape[1]):
            row = couplings[i, j]
            _add(total, _dot(row, shared), row)


@entry_point
def substitute(roots: Floats3, couplings: Floats3, whitened: Floats2, shared: Floats1, private: Floats2) -> None:
    """Fills ``private`` with each element's best step given the shared one, L'^-1 (u - W ``shared``)."""
    for i in range(len(roots)):
        root = roots[i]
        step = private[i]
        for j in range(len(step)):
            step[j] = whitened[i, j] - _dot(couplings[i, j], shared)
        for j in range(len(step) - 1, -1, -1):
            step[j] *= root[j, j]
            _add(step[:j], -step[j], root[j])
