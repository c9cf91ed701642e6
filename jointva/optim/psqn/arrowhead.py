"""A sum of element blocks, each over the shared parameters and one element's own: its updates and its solve."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from ...kernels import arrowhead as element_kernels
from ...kernels.threads import map_in_order

Result = TypeVar("Result")

_CHUNK_ENTRIES = 1 << 19  # of the blocks; less work would not repay the hand-over to a thread
_MAX_CHUNKS = 32
_RESIDUAL = 1e-2  # in the preconditioner's norm, relative to the step's length in the matrix's norm
_RIDGE = 1e-12


class Step(NamedTuple):
    shared: np.ndarray
    private: np.ndarray
    n_iterations: int
    solved: bool


class Arrowhead:
    """The chunks depend on the sizes alone and are summed in order, so the thread count cannot change a result."""

    def __init__(self, n: int, p: int, q: int, n_threads: int) -> None:
        self._p, self._size, self._n_threads = p, p + q, n_threads
        self._rows, self._columns = np.tril_indices(p + q)
        self._packed = np.zeros((n, len(self._rows)))
        self._roots, self._couplings, self._whitened = np.zeros((n, q, q)), np.empty((n, q, p)), np.empty((n, q))
        n_chunks = min(max(self._packed.size // _CHUNK_ENTRIES, 1), _MAX_CHUNKS, n)
        self._chunks = [slice(k * n // n_chunks, (k + 1) * n // n_chunks) for k in range(n_chunks)]

    def _each_chunk(self, work: Callable[[slice], Result]) -> list[Result]:
        return map_in_order(lambda k: work(self._chunks[k]), len(self._chunks), self._n_threads)

    def blocks(self) -> np.ndarray:
        full = np.empty((len(self._packed), self._size, self._size))
        full[:, self._rows, self._columns] = full[:, self._columns, self._rows] = self._packed
        return full

    def set_blocks(self, blocks: np.ndarray, free: np.ndarray) -> None:
        """Parameters that are not ``free`` lose their links to all others, and updates never bring these back."""
        self._packed[:] = blocks[..., self._rows, self._columns]
        if not free.all():
            self._packed *= (free[:, self._rows] & free[:, self._columns]) | (self._rows == self._columns)

    def set_diagonals(self, diagonals: np.ndarray | float) -> None:
        self._packed[:] = 0.0
        self._packed[:, self._rows == self._columns] = diagonals

    def update(self, moves: np.ndarray, falls: np.ndarray) -> None:
        self._each_chunk(
            lambda c: element_kernels.update_blocks(self._packed[c], moves[c], falls[c], np.empty(self._size))
        )

    def solve(self, gradients: np.ndarray) -> Step:
        """The quasi-Newton step, by conjugate gradients preconditioned with the shared and the private blocks.

        The private blocks are solved exactly, so their residuals can be kept at zero. One iteration on the shared
        part then does the work of two on the whole system, in one pass over the elements.
        """
        p = self._p

        def eliminate(c: slice) -> tuple[np.ndarray, np.ndarray]:
            sums = np.zeros(p * (p + 1) // 2), np.zeros(p)
            factors = self._roots[c], self._couplings[c], self._whitened[c]
            element_kernels.eliminate(self._packed[c], gradients[c], *factors, *sums)
            return sums

        triangle, explained = (sum(parts) for parts in zip(*self._each_chunk(eliminate), strict=True))
        block, lower = np.empty((p, p)), np.tril_indices(p)
        block[lower] = block.T[lower] = triangle
        shared, n_iterations, solved = self._conjugate_gradients(block, gradients[:, :p].sum(axis=0) - explained)
        private = np.empty_like(self._whitened)
        self._each_chunk(
            lambda c: element_kernels.substitute(
                self._roots[c], self._couplings[c], self._whitened[c], shared, private[c]
            )
        )
        return Step(shared, private, n_iterations, solved)

    def _coupled(self, shared: np.ndarray) -> np.ndarray:
        def part(c: slice) -> np.ndarray:
            total = np.zeros(self._p)
            element_kernels.add_coupled(self._couplings[c], shared, total)
            return total

        return np.sum(self._each_chunk(part), axis=0)

    def _conjugate_gradients(self, block: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, int, bool]:
        step = np.zeros(self._p)
        if not residual.any():
            return step, 0, True
        root, failed = lapack.dpotrf(block + np.diag(_RIDGE * np.diag(block)))
        if failed:
            root = np.diag(np.sqrt(np.abs(np.diag(block))))
        direction = lapack.dpotrs(root, residual)[0]
        left, length = residual @ direction, np.square(self._whitened).sum()
        for iteration in range(1, 3 * self._p + 1):  # p would do in exact arithmetic
            image = block @ direction - self._coupled(direction)
            curvature = direction @ image
            if not curvature > 0:
                return (step if iteration > 1 else direction), iteration, False
            factor = left / curvature
            step, residual, length = step + factor * direction, residual - factor * image, length + factor * left
            preconditioned = lapack.dpotrs(root, residual)[0]
            previous, left = left, residual @ preconditioned
            if left <= _RESIDUAL**2 * length:
                return step, iteration, True
            direction = preconditioned + left / previous * direction
        return step, 3 * self._p, False
