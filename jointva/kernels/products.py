"""Products of the Hessian's matrices, which are larger than those that linalg.py is written for.

A product that is taken one entry at a time spends its time reading. Two rows by two use each number twice.
"""

from .blocks import Arena, Matrix, zero_matrix
from .compiling import routine
from .lanes import Pack, splat


@routine
def add_product(target: Matrix, scale: Pack, a: Matrix, b: Matrix, length: int, is_symmetric: bool) -> None:
    """Adds scale A B' to the top left of the target, over the first ``length`` columns of A and B.

    If the product ``is_symmetric``, only the lower triangle of the result is valid.
    """
    for i in range(0, len(a), 2):
        next_i = min(i + 1, len(a) - 1)
        n_columns = next_i + 1 if is_symmetric else len(b)
        for j in range(0, n_columns, 2):
            next_j = min(j + 1, n_columns - 1)
            top_left = top_right = bottom_left = bottom_right = splat(0.0)
            for k in range(length):
                top_left += a[i, k] * b[j, k]
                top_right += a[i, k] * b[next_j, k]
                bottom_left += a[next_i, k] * b[j, k]
                bottom_right += a[next_i, k] * b[next_j, k]

            # At an odd edge two of these are one entry, so all are read before any is written.
            top_left = target[i, j] + scale * top_left
            top_right = target[i, next_j] + scale * top_right
            bottom_left = target[next_i, j] + scale * bottom_left
            bottom_right = target[next_i, next_j] + scale * bottom_right
            target[i, j] = top_left
            target[i, next_j] = top_right
            target[next_i, j] = bottom_left
            target[next_i, next_j] = bottom_right


@routine
def product(arena: Arena, a: Matrix, b: Matrix, length: int) -> Matrix:
    """Returns A B', over the first ``length`` columns of A and B."""
    result = zero_matrix(arena, len(a), len(b))
    add_product(result, splat(1.0), a, b, length, False)
    return result
