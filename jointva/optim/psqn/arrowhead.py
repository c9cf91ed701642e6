"""Stores, updates and solves the approximation to minus the Hessian of a partially separable function.

Element i has a block [[A_i, C_i'], [C_i, D_i]], over the p shared parameters and then its q private ones. The whole
matrix has the shape of an arrowhead: the sum of the A_i in its corner, the C_i along two edges, and the D_i down the
diagonal. It is never formed.

With D_i = L_i L_i', W_i = L_i^-1 C_i and u_i = L_i^-1 (the element's private gradient), the quasi-Newton step is

    shared step s:      (sum A_i - sum W_i'W_i) s = (the summed shared gradient) - sum W_i'u_i
    private steps:      L_i'^-1 (u_i - W_i s)
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from ...kernels import arrowhead as element_kernels
from ...kernels.threads import map_in_order

Result = TypeVar("Result")

_CHUNK_ENTRIES = 1 << 19  # entries of blocks in one chunk; less work would not repay the hand-over to a thread
_MAX_CHUNKS = 32
# Conjugate gradients stop at this residual: in the preconditioner's norm, relative to the step in the matrix's norm.
_RESIDUAL_TOLERANCE = 1e-2
_RIDGE = 1e-12  # the preconditioner's diagonal is raised by this fraction


class Step(NamedTuple):
    """A quasi-Newton step in all the parameters."""

    shared: np.ndarray  # (p,)
    private: np.ndarray  # (n, q)
    n_iterations: int  # of conjugate gradients
    solved: bool  # false if they met a direction without positive curvature, or ran out of iterations


def _preconditioner_root(shared_block: np.ndarray) -> np.ndarray:
    """Returns the Cholesky factor of the shared block, or that of its diagonal if it is not positive definite."""
    diagonal = np.diag(shared_block)
    root, failed = lapack.dpotrf(shared_block + np.diag(_RIDGE * diagonal))
    return np.diag(np.sqrt(np.abs(diagonal))) if failed else root


class Arrowhead:
    """The blocks of n elements, with p shared and q private parameters.

    Threads work on chunks of elements. The chunks depend on the sizes alone and are summed in order, so the number of
    threads cannot change a result.
    """

    def __init__(self, n: int, p: int, q: int, n_threads: int) -> None:
        self._p = p
        self._block_size = p + q
        self._n_threads = n_threads

        # Each block's lower triangle is one row of _packed, whose entries belong at these rows and columns.
        self._rows, self._columns = np.tril_indices(p + q)
        self._packed = np.zeros((n, len(self._rows)))

        self._roots = np.zeros((n, q, q))  # L
        self._couplings = np.empty((n, q, p))  # W
        self._whitened = np.empty((n, q))  # u

        n_chunks = min(max(self._packed.size // _CHUNK_ENTRIES, 1), _MAX_CHUNKS, n)
        self._chunks = [slice(i * n // n_chunks, (i + 1) * n // n_chunks) for i in range(n_chunks)]

    def _map_chunks(self, work: Callable[[slice], Result]) -> list[Result]:
        return map_in_order(lambda index: work(self._chunks[index]), len(self._chunks), self._n_threads)

    def blocks(self) -> np.ndarray:
        """Returns a copy of the blocks as full matrices, (n, p + q, p + q)."""
        full = np.empty((len(self._packed), self._block_size, self._block_size))
        full[:, self._rows, self._columns] = self._packed
        full[:, self._columns, self._rows] = self._packed
        return full

    def set_blocks(self, blocks: np.ndarray, free: np.ndarray) -> None:
        """Replaces the blocks by one matrix each, or by one for all.

        A parameter that is not ``free`` (n, p + q) keeps only its diagonal entry. Updates never bring the others back.
        """
        self._packed[:] = blocks[..., self._rows, self._columns]
        if not free.all():
            self._packed *= (free[:, self._rows] & free[:, self._columns]) | (self._rows == self._columns)

    def set_diagonals(self, diagonals: np.ndarray | float) -> None:
        """Replaces the blocks by diagonal matrices. ``diagonals`` must broadcast to (n, p + q)."""
        self._packed[:] = 0.0
        self._packed[:, self._rows == self._columns] = diagonals

    def update(self, moves: np.ndarray, gradient_falls: np.ndarray) -> None:
        """Applies a damped BFGS update to each block. Both arrays are (n, p + q), and the second is overwritten."""

        def update_chunk(chunk: slice) -> None:
            workspace = np.empty(self._block_size)
            element_kernels.update_blocks(self._packed[chunk], moves[chunk], gradient_falls[chunk], workspace)

        self._map_chunks(update_chunk)

    def solve(self, gradients: np.ndarray) -> Step:
        """Returns the quasi-Newton step for the elements' gradients, (n, p + q).

        The method is conjugate gradients, preconditioned with the shared and the private blocks. The private blocks are
        solved exactly, so their residuals can be kept at zero. One iteration on the shared part then does the work of
        two on the whole system, in one pass over the elements.
        """
        shared_block, right_side = self._eliminate_private(gradients)
        shared_step, n_iterations, solved = self._conjugate_gradients(shared_block, right_side)
        return Step(shared_step, self._private_steps(shared_step), n_iterations, solved)

    def _eliminate_private(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Computes L, W and u. Returns the sum of the A_i, and the right side of the shared step's equation."""
        p = self._p

        def eliminate_chunk(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            triangle = np.zeros(p * (p + 1) // 2)
            correction = np.zeros(p)
            element_kernels.eliminate(
                self._packed[chunk],
                gradients[chunk],
                self._roots[chunk],
                self._couplings[chunk],
                self._whitened[chunk],
                triangle,
                correction,
            )
            return triangle, correction

        chunk_sums = self._map_chunks(eliminate_chunk)
        shared_triangle = sum(triangle for triangle, _ in chunk_sums)
        gradient_correction = sum(correction for _, correction in chunk_sums)

        shared_block = np.empty((p, p))
        lower = np.tril_indices(p)
        shared_block[lower] = shared_triangle
        shared_block.T[lower] = shared_triangle
        return shared_block, gradients[:, :p].sum(axis=0) - gradient_correction

    def _private_steps(self, shared_step: np.ndarray) -> np.ndarray:
        """Returns each element's best private step, (n, q), given the shared one."""
        steps = np.empty_like(self._whitened)

        def substitute_chunk(chunk: slice) -> None:
            element_kernels.substitute(
                self._roots[chunk], self._couplings[chunk], self._whitened[chunk], shared_step, steps[chunk]
            )

        self._map_chunks(substitute_chunk)
        return steps

    def _coupling_product(self, vector: np.ndarray) -> np.ndarray:
        """Returns the sum of the W_i'W_i, times a vector of shared parameters."""

        def multiply_chunk(chunk: slice) -> np.ndarray:
            total = np.zeros(self._p)
            element_kernels.add_coupled(self._couplings[chunk], vector, total)
            return total

        return np.sum(self._map_chunks(multiply_chunk), axis=0)

    def _conjugate_gradients(self, shared_block: np.ndarray, right_side: np.ndarray) -> tuple[np.ndarray, int, bool]:
        """Returns the shared step, the number of iterations, and whether they reached the tolerance."""
        step = np.zeros(self._p)
        if not right_side.any():
            return step, 0, True

        root = _preconditioner_root(shared_block)
        residual = right_side
        direction = lapack.dpotrs(root, residual)[0]
        squared_residual = residual @ direction  # in the preconditioner's norm
        squared_step = np.square(self._whitened).sum()  # in the matrix's norm, with the private steps included

        max_iterations = 3 * self._p  # p would do in exact arithmetic
        for iteration in range(1, max_iterations + 1):
            product = shared_block @ direction - self._coupling_product(direction)
            curvature = direction @ product
            if not curvature > 0:
                ascent = step if iteration > 1 else direction
                return ascent, iteration, False

            length = squared_residual / curvature
            step = step + length * direction
            residual = residual - length * product
            squared_step = squared_step + length * squared_residual

            preconditioned = lapack.dpotrs(root, residual)[0]
            previous_squared_residual = squared_residual
            squared_residual = residual @ preconditioned
            if squared_residual <= _RESIDUAL_TOLERANCE**2 * squared_step:
                return step, iteration, True
            direction = preconditioned + squared_residual / previous_squared_residual * direction
        return step, max_iterations, False
