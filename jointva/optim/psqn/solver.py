"""Quasi-Newton ascent for a partially separable function, with one BFGS approximation for each element.

The method is that of Nocedal and Wright, Numerical Optimization, section 7.4. Importing this module compiles nothing.
"""

from collections.abc import Callable

import numpy as np

from ..line_search import Point, wolfe_step
from .arrowhead import Arrowhead

Elements = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_ROUNDING = 16 * np.finfo(float).eps  # in a sum, relative to its terms
_FIRST_MOVE = 0.1  # in any coordinate, while nothing is known of the curvature
_CONFIRMATIONS = 3  # one small prediction may come from blocks that overstate the curvature


class Psqn:
    """Maximises the sum over i of f_i(x, v_i), one step at a time.

    Parameters
    ----------
    function : takes x (p) and V (n, q), and returns the elements' values (n) and gradients (n, p + q), the shared
        part first. Anything that is not finite marks a point outside the domain. It may reuse its output arrays.
    shared, private : x and V at the start.
    blocks : minus the elements' Hessians, roughly, and positive definite: (n, p + q, p + q), or one for all.
        By default they are multiples of the identity, sized by the first step.
    fixed, fixed_private : True where a parameter keeps its value; (p), and (q) or (n, q).
    longest_move : the most that one step may change any parameter.
    n_threads : for the solver's own passes. The result does not depend on it.
    """

    def __init__(
        self,
        function: Elements,
        shared: np.ndarray,
        private: np.ndarray,
        *,
        blocks: np.ndarray | None = None,
        fixed: np.ndarray | None = None,
        fixed_private: np.ndarray | None = None,
        longest_move: float = np.inf,
        n_threads: int = 1,
    ) -> None:
        if np.ndim(shared) != 1 or np.ndim(private) != 2 or not len(private):
            raise ValueError("shared must be a vector, and private a matrix with a row for each element.")
        self._p, (self._n, self._q) = len(shared), np.shape(private)
        self._free = np.ones((self._n, self._p + self._q), dtype=bool)
        for part, mask in ((self._free[:, : self._p], fixed), (self._free[:, self._p :], fixed_private)):
            if mask is not None:
                if np.asarray(mask).dtype != bool or np.shape(mask) not in (part.shape, part.shape[1:]):
                    raise ValueError(f"A mask of fixed parameters must hold {part.shape[1]} booleans.")
                part[:] = np.logical_not(mask)
        if (self._free[:, : self._p] != self._free[0, : self._p]).any():
            raise ValueError("A shared parameter is fixed in all elements or in none.")
        self._function, self._longest_move = function, longest_move
        self._matrix = Arrowhead(self._n, self._p, self._q, n_threads)
        self._direction: np.ndarray | None = None
        self.n_steps = self.n_evaluations = self.n_cg_iterations = 0
        self.reset_blocks(blocks)
        self._arrive(np.concatenate([shared, np.ravel(private)], dtype=float))

    @property
    def shared(self) -> np.ndarray:
        return self._split(self._point.x)[0].copy()

    @property
    def private(self) -> np.ndarray:
        return self._split(self._point.x)[1].copy()

    @property
    def value(self) -> float:
        """Minus infinity at a start outside the domain, from which no step is possible."""
        return self._point.value

    @property
    def gradients(self) -> np.ndarray:
        """Each element's, with zeros for fixed parameters."""
        return self._gradients.copy()

    @property
    def blocks(self) -> np.ndarray:
        """A copy of the approximations, from which another solver can start."""
        return self._matrix.blocks()

    @property
    def gain(self) -> float:
        """What the next step is predicted to add, whatever the parameters' units. Infinite where it is unknown."""
        if not np.isfinite(self.value):
            return np.inf
        if not self._point.gradient.any():
            return 0.0
        slope = float(self._point.gradient @ self._ascent())
        return 0.5 * slope if self._sized and self._solved and slope > 0 else np.inf

    def refresh(
        self, function: Elements | None = None, shared: np.ndarray | None = None, private: np.ndarray | None = None
    ) -> None:
        """Evaluates afresh after a change of function or of place. The approximations are kept."""
        x = self._point.x.copy()
        for part, new in zip(self._split(x), (shared, private), strict=True):
            if new is not None:
                if np.shape(new) != part.shape:
                    raise ValueError(f"Expected parameters of shape {part.shape}, not {np.shape(new)}.")
                part[:] = new
        self._function = self._function if function is None else function
        self._arrive(x)

    def reset_blocks(self, blocks: np.ndarray | None = None) -> None:
        """Replaces the approximations, by default with ones that the next step will size."""
        if blocks is None:
            self._matrix.set_diagonals(1.0)
        else:
            blocks, size = np.asarray(blocks), self._p + self._q
            if blocks.shape not in ((size, size), (self._n, size, size)):
                raise ValueError(f"blocks must have shape {(self._n, size, size)} or {(size, size)}.")
            if not (np.isfinite(blocks).all() and (np.diagonal(blocks, axis1=-2, axis2=-1) > 0).all()):
                raise ValueError("blocks must be finite and positive definite.")
            self._matrix.set_blocks(blocks, self._free)
        self._sized, self._direction = blocks is not None, None

    def step(self, noise: float = 0.0) -> bool:
        """Moves to a better point and updates the blocks. If the line search finds none, returns False and stays.

        ``noise`` is the error of the summed value beyond rounding.
        """
        if not np.isfinite(self.value):
            return False
        start, direction = self._point, self._ascent()
        if not start.gradient @ direction > 0:
            return False
        if not self._sized:
            direction = direction * (_FIRST_MOVE / np.abs(direction).max())
        longest = self._longest_move / np.abs(direction).max()
        new = wolfe_step(self._evaluate, start, direction, noise + self._rounding, longest)
        if new is None or np.array_equal(new.x, start.x):
            return False
        shared_move, private_moves = self._split(new.x - start.x)
        moves = np.hstack([np.broadcast_to(shared_move, (self._n, self._p)), private_moves])
        falls = self._gradients - self._validation_set[0]
        if not self._sized:
            self._size_blocks(moves, falls)
        self._matrix.update(moves, falls)
        self._accept(new)
        self.n_steps += 1
        return True

    def maximise(self, tolerance: float = 1e-8, max_steps: int = 1000, noise: float = 0.0) -> bool:
        """Takes steps until the predicted gain stays below ``tolerance``, and returns whether it did."""
        streak = 0
        for _ in range(max_steps):
            streak = streak + 1 if self.gain < tolerance else 0
            if streak == _CONFIRMATIONS:
                return True
            if not self.step(noise):
                if streak or not self._sized:
                    break
                self.reset_blocks()
        return self.gain < tolerance

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: self._p], x[self._p :].reshape(self._n, self._q)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The summed value and gradient. The elements' gradients wait in ``_trial`` for the point to be accepted."""
        values, gradients = self._function(*self._split(x.copy()))
        self.n_evaluations += 1
        if np.shape(values) != (self._n,) or np.shape(gradients) != self._free.shape:
            raise ValueError(f"The function must return arrays of shapes {(self._n,)} and {self._free.shape}.")
        gradients = np.ascontiguousarray(np.where(self._free, gradients, 0.0), dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):
            value, rounding = float(np.sum(values)), _ROUNDING * float(np.abs(values).sum())
            gradient = np.concatenate([gradients[:, : self._p].sum(axis=0), gradients[:, self._p :].ravel()])
        self._validation_set = gradients, rounding
        return (value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf), gradient

    def _accept(self, point: Point) -> None:
        self._point, (self._gradients, self._rounding), self._direction = point, self._validation_set, None

    def _arrive(self, x: np.ndarray) -> None:
        self._accept(Point(x, *self._evaluate(x)))

    def _ascent(self) -> np.ndarray:
        if self._direction is None:
            step = self._matrix.solve(self._gradients)
            self._direction, self._solved = np.concatenate([step.shared, step.private.ravel()]), step.solved
            self.n_cg_iterations += step.n_iterations
        return self._direction

    def _size_blocks(self, moves: np.ndarray, falls: np.ndarray) -> None:
        """|y| / |s| lies between the two usual scalings, and is positive where an element is not concave."""
        lengths, changes = np.linalg.norm(moves, axis=1), np.linalg.norm(falls, axis=1)
        known = (lengths > 0) & (changes > 0)
        if known.any():
            sizes = changes[known] / lengths[known]
            diagonals = np.full(self._n, np.median(sizes))
            diagonals[known] = sizes
            self._matrix.set_diagonals(diagonals[:, None])
        self._sized = True
