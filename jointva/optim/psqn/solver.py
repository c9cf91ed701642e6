"""Maximises a partially separable function, with one BFGS approximation for each of its elements.

The method is that of Nocedal and Wright, Numerical Optimization, section 7.4. Importing this module compiles nothing.
"""

from collections.abc import Callable

import numpy as np

from ..line_search import Point, wolfe_step
from .arrowhead import Arrowhead

ElementFunction = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_ROUNDING = 16 * np.finfo(float).eps  # the error of a sum, relative to the sum of its terms' absolute values
_FIRST_MOVE = 0.1  # the largest change in any coordinate, while nothing is known of the curvature
# The predicted gain must be small this many times in a row, as once may be due to blocks that overstate the curvature.
_CONFIRMATIONS = 3


def _free_parameters(n: int, p: int, q: int, fixed: np.ndarray | None, fixed_private: np.ndarray | None) -> np.ndarray:
    """Checks the masks of fixed parameters, and returns which of each element's parameters may move, (n, p + q)."""
    free = np.ones((n, p + q), dtype=bool)
    for columns, mask in ((free[:, :p], fixed), (free[:, p:], fixed_private)):
        if mask is None:
            continue
        if np.asarray(mask).dtype != bool or np.shape(mask) not in (columns.shape, columns.shape[1:]):
            raise ValueError(f"A mask of fixed parameters must hold {columns.shape[1]} booleans.")
        columns[:] = np.logical_not(mask)
    if (free[:, :p] != free[0, :p]).any():
        raise ValueError("A shared parameter is fixed in all elements or in none.")
    return free


class Psqn:
    """Maximises the sum over i of f_i(x, v_i), one step at a time.

    Parameters
    ----------
    function : takes x (p) and V (n, q), and returns the elements' values (n) and gradients (n, p + q), the shared
        part first. Anything that is not finite marks a point outside the domain. It may reuse its output arrays.
    shared, private : x and V at the start.
    blocks : minus the elements' Hessians, roughly, and positive definite: (n, p + q, p + q), or one for all.
        By default they are multiples of the identity, scaled by the first step.
    fixed, fixed_private : True where a parameter keeps its value; (p), and (q) or (n, q).
    longest_move : the most that one step may change any parameter.
    n_threads : for the solver's own passes. The result does not depend on it.
    """

    def __init__(
        self,
        function: ElementFunction,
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
        self._p = len(shared)
        self._n, self._q = np.shape(private)
        self._free = _free_parameters(self._n, self._p, self._q, fixed, fixed_private)
        self._function = function
        self._longest_move = longest_move
        self._matrix = Arrowhead(self._n, self._p, self._q, n_threads)
        self._direction: np.ndarray | None = None  # kept until the point or the blocks change

        self.n_steps = 0
        self.n_evaluations = 0
        self.n_cg_iterations = 0

        self.reset_blocks(blocks)
        self._move_to(np.concatenate([shared, np.ravel(private)], dtype=float))

    @property
    def shared(self) -> np.ndarray:
        """A copy of the current shared parameters, (p,)."""
        return self._split(self._point.x)[0].copy()

    @property
    def private(self) -> np.ndarray:
        """A copy of the current private parameters, (n, q)."""
        return self._split(self._point.x)[1].copy()

    @property
    def value(self) -> float:
        """The current sum. It is minus infinity at a start outside the domain, from which no step is possible."""
        return self._point.value

    @property
    def gradients(self) -> np.ndarray:
        """A copy of the elements' gradients, (n, p + q), with zeros for fixed parameters."""
        return self._gradients.copy()

    @property
    def blocks(self) -> np.ndarray:
        """A copy of the approximations, from which another solver can start."""
        return self._matrix.blocks()

    @property
    def gain(self) -> float:
        """What the next step is predicted to add, whatever the parameters' units. It is infinite where unknown."""
        if not np.isfinite(self.value):
            return np.inf
        if not self._point.gradient.any():
            return 0.0
        slope = float(self._point.gradient @ self._search_direction())
        if self._blocks_are_scaled and self._direction_is_solved and slope > 0:
            return 0.5 * slope
        return np.inf

    def refresh(
        self,
        function: ElementFunction | None = None,
        shared: np.ndarray | None = None,
        private: np.ndarray | None = None,
    ) -> None:
        """Evaluates afresh after a change of the function or of the parameters. The approximations are kept."""
        x = self._point.x.copy()
        for current, new in zip(self._split(x), (shared, private), strict=True):
            if new is None:
                continue
            if np.shape(new) != current.shape:
                raise ValueError(f"Expected parameters of shape {current.shape}, not {np.shape(new)}.")
            current[:] = new
        if function is not None:
            self._function = function
        self._move_to(x)

    def reset_blocks(self, blocks: np.ndarray | None = None) -> None:
        """Replaces the approximations, by default with identity matrices that the next step will scale."""
        if blocks is None:
            self._matrix.set_diagonals(1.0)
        else:
            blocks = np.asarray(blocks)
            size = self._p + self._q
            if blocks.shape not in ((size, size), (self._n, size, size)):
                raise ValueError(f"blocks must have shape {(self._n, size, size)} or {(size, size)}.")
            if not (np.isfinite(blocks).all() and (np.diagonal(blocks, axis1=-2, axis2=-1) > 0).all()):
                raise ValueError("blocks must be finite and positive definite.")
            self._matrix.set_blocks(blocks, self._free)
        self._blocks_are_scaled = blocks is not None
        self._direction = None

    def step(self, noise: float = 0.0) -> bool:
        """Moves to a better point and updates the blocks. If the line search finds none, returns False and stays.

        ``noise`` is the error of the summed value beyond rounding.
        """
        if not np.isfinite(self.value):
            return False
        start = self._point
        direction = self._search_direction()
        if not start.gradient @ direction > 0:
            return False

        if not self._blocks_are_scaled:
            direction = direction * (_FIRST_MOVE / np.abs(direction).max())
        longest = self._longest_move / np.abs(direction).max()
        new_point = wolfe_step(self._evaluate, start, direction, noise + self._rounding_error, longest)
        if new_point is None or np.array_equal(new_point.x, start.x):
            return False

        shared_move, private_moves = self._split(new_point.x - start.x)
        moves = np.hstack([np.broadcast_to(shared_move, (self._n, self._p)), private_moves])
        gradient_falls = self._gradients - self._trial_gradients
        if not self._blocks_are_scaled:
            self._scale_blocks(moves, gradient_falls)
        self._matrix.update(moves, gradient_falls)

        self._accept(new_point)
        self.n_steps += 1
        return True

    def maximise(self, tolerance: float = 1e-8, max_steps: int = 1000, noise: float = 0.0) -> bool:
        """Takes steps until the predicted gain stays below ``tolerance``, and returns whether it did."""
        n_small_gains = 0  # in a row
        for _ in range(max_steps):
            n_small_gains = n_small_gains + 1 if self.gain < tolerance else 0
            if n_small_gains == _CONFIRMATIONS:
                return True
            if not self.step(noise):
                # Fresh blocks may help, unless this is the maximum or the blocks are fresh already.
                if n_small_gains or not self._blocks_are_scaled:
                    break
                self.reset_blocks()
        return self.gain < tolerance

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns views of the shared and the private parameters in the vector of all."""
        return x[: self._p], x[self._p :].reshape(self._n, self._q)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the summed value and gradient, and keeps the elements' gradients in case the point is accepted."""
        values, gradients = self._function(*self._split(x.copy()))
        self.n_evaluations += 1
        if np.shape(values) != (self._n,) or np.shape(gradients) != self._free.shape:
            raise ValueError(f"The function must return arrays of shapes {(self._n,)} and {self._free.shape}.")

        gradients = np.ascontiguousarray(np.where(self._free, gradients, 0.0), dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):
            value = float(np.sum(values))
            self._trial_rounding_error = _ROUNDING * float(np.abs(values).sum())
            gradient = np.concatenate([gradients[:, : self._p].sum(axis=0), gradients[:, self._p :].ravel()])
        self._trial_gradients = gradients

        in_domain = np.isfinite(value) and np.isfinite(gradient).all()
        return (value if in_domain else -np.inf), gradient

    def _accept(self, point: Point) -> None:
        """Makes a point the current one. It must be the one that was evaluated last."""
        self._point = point
        self._gradients = self._trial_gradients
        self._rounding_error = self._trial_rounding_error
        self._direction = None

    def _move_to(self, x: np.ndarray) -> None:
        value, gradient = self._evaluate(x)
        self._accept(Point(x, value, gradient))

    def _search_direction(self) -> np.ndarray:
        """Returns the quasi-Newton step from the current point, as one vector of all the parameters."""
        if self._direction is None:
            step = self._matrix.solve(self._gradients)
            self._direction = np.concatenate([step.shared, step.private.ravel()])
            self._direction_is_solved = step.solved
            self.n_cg_iterations += step.n_iterations
        return self._direction

    def _scale_blocks(self, moves: np.ndarray, gradient_falls: np.ndarray) -> None:
        """Sets each block to |y| / |s| times the identity, for the element's move s and the fall y in its gradient.

        That lies between the two usual scalings, s'y / s's and y'y / s'y, and is positive even where an element is not
        concave. An element for which s or y is zero takes the median of the others.
        """
        move_norms = np.linalg.norm(moves, axis=1)
        fall_norms = np.linalg.norm(gradient_falls, axis=1)
        is_informative = (move_norms > 0) & (fall_norms > 0)
        if is_informative.any():
            scales = fall_norms[is_informative] / move_norms[is_informative]
            diagonals = np.full(self._n, np.median(scales))
            diagonals[is_informative] = scales
            self._matrix.set_diagonals(diagonals[:, None])
        self._blocks_are_scaled = True
