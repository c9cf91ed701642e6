"""Evaluates piecewise polynomials, such as splines. It uses plain arrays, not packs."""

import numpy as np

from .arguments import Floats1, Floats2, Floats3
from .compiling import entry_point, inlined_routine


@inlined_routine
def _piece_of(x: float, breaks: np.ndarray) -> int:
    """Returns the number of breaks that are not above x, by bisection. NaN falls in the last piece."""
    low = 0
    high = len(breaks)
    while low < high:
        middle = (low + high) >> 1
        if x < breaks[middle]:
            high = middle
        else:
            low = middle + 1
    return low


@entry_point
def evaluate_pieces(
    breaks: Floats1, anchors: Floats1, scale: float, coefficients: Floats3, x: Floats1, values: Floats2
) -> None:
    """Fills the (columns, points) ``values`` by Horner's rule, in the local variable (x - anchor) / scale.

    ``coefficients`` is (pieces, columns, rising powers), and there is one break fewer than there are pieces.
    """
    _, n_columns, n_powers = coefficients.shape
    for point in range(len(x)):
        piece = _piece_of(x[point], breaks)
        local = (x[point] - anchors[piece]) / scale
        if n_powers == 4:  # most are cubics, and without the inner loop they take half the time
            for column in range(n_columns):
                c = coefficients[piece, column]
                values[column, point] = ((c[3] * local + c[2]) * local + c[1]) * local + c[0]
        else:
            for column in range(n_columns):
                value = coefficients[piece, column, n_powers - 1]
                for power in range(n_powers - 2, -1, -1):
                    value = value * local + coefficients[piece, column, power]
                values[column, point] = value
