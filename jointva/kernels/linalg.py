"""Linear algebra on small matrices of packs. The memory for results comes from the arena."""

from .blocks import Arena, Matrix, Vector, new_matrix, new_vector, zero_matrix
from .compiling import routine
from .lanes import Pack, log, splat, sqrt, where


@routine
def dot(u: Vector, v: Vector) -> Pack:
    """Returns u'v over the length of u; v may be longer."""
    total = splat(0.0)
    for i in range(len(u)):
        total += u[i] * v[i]
    return total


@routine
def triple_dot(u: Vector, v: Vector, w: Vector) -> Pack:
    """Returns the sum of u_i v_i w_i over the length of u."""
    total = splat(0.0)
    for i in range(len(u)):
        total += u[i] * v[i] * w[i]
    return total


@routine
def total_of(u: Vector) -> Pack:
    """Returns the sum of a vector's entries, lane by lane."""
    total = splat(0.0)
    for i in range(len(u)):
        total += u[i]
    return total


@routine
def add_scaled(target: Vector, scale: Pack, source: Vector) -> None:
    """Adds ``scale * source`` to the target. The source may be longer."""
    for i in range(len(target)):
        target[i] += scale * source[i]


@routine
def set_scaled(target: Vector, scale: Pack, source: Vector) -> None:
    """Sets the target to ``scale * source``. The source may be longer, or be the target."""
    for i in range(len(target)):
        target[i] = scale * source[i]


@routine
def assign(target: Vector, source: Vector) -> None:
    """Copies the source into the target. The source may be longer."""
    for i in range(len(target)):
        target[i] = source[i]


@routine
def apply(arena: Arena, a: Matrix, x: Vector) -> Vector:
    """Returns A x."""
    result = new_vector(arena, len(a))
    for i in range(len(a)):
        result[i] = dot(x, a[i])
    return result


@routine
def apply_transposed(arena: Arena, a: Matrix, x: Vector) -> Vector:
    """Returns A'x."""
    result = new_vector(arena, a.shape[1])
    for j in range(a.shape[1]):
        total = splat(0.0)
        for i in range(len(a)):
            total += a[i, j] * x[i]
        result[j] = total
    return result


@routine
def times_transposed(arena: Arena, a: Matrix, b: Matrix) -> Matrix:
    """Returns A B', the product that reads both matrices along their rows."""
    result = new_matrix(arena, len(a), len(b))
    for i in range(len(a)):
        for j in range(len(b)):
            result[i, j] = dot(a[i], b[j])
    return result


@routine
def transposed(arena: Arena, a: Matrix) -> Matrix:
    """Returns A' as a new matrix."""
    result = new_matrix(arena, a.shape[1], len(a))
    for i in range(len(a)):
        for j in range(a.shape[1]):
            result[j, i] = a[i, j]
    return result


@routine
def add_symmetric(target: Matrix, sign: float, a: Matrix, b: Matrix) -> None:
    """Adds sign A B', which is known to be symmetric, to a symmetric target."""
    for i in range(len(a)):
        for j in range(i + 1):
            target[i, j] += sign * dot(a[i], b[j])
            target[j, i] = target[i, j]


@routine
def gram(arena: Arena, a: Matrix) -> Matrix:
    """Returns A A'."""
    result = zero_matrix(arena, len(a), len(a))
    add_symmetric(result, 1.0, a, a)
    return result


@routine
def identity(arena: Arena, size: int) -> Matrix:
    """Returns a new identity matrix."""
    result = zero_matrix(arena, size, size)
    for i in range(size):
        result[i, i] = 1.0
    return result


@routine
def cholesky(arena: Arena, a: Matrix) -> Matrix:
    """Returns the lower triangular L with L L' = A. A direction without variance gets a column of zeros."""
    size = len(a)
    factor = zero_matrix(arena, size, size)
    for j in range(size):
        head = factor[j][0:j]
        pivot = a[j, j] - dot(head, head)
        scale = where(pivot <= 1e-15 * a[j, j], 0.0, 1.0 / sqrt(pivot))
        factor[j, j] = pivot * scale
        for i in range(j + 1, size):
            factor[i, j] = (a[i, j] - dot(head, factor[i])) * scale
    return factor


@routine
def divide_by_root(arena: Arena, a: Matrix, b: Matrix) -> tuple[Matrix, Pack]:
    """Returns T with T T' = A B^-1 A', and log |B|, which is NaN unless B is positive definite."""
    factor = cholesky(arena, b)
    result = new_matrix(arena, len(a), len(b))
    log_determinant = splat(0.0)
    for j in range(len(b)):
        head = factor[j][0:j]
        scale = 1.0 / factor[j, j]
        log_determinant += 2.0 * log(factor[j, j])
        for i in range(len(a)):
            result[i, j] = (a[i, j] - dot(head, result[i])) * scale
    return result, log_determinant


@routine
def posterior_root(arena: Arena, root: Matrix, root_t: Matrix, information: Matrix) -> tuple[Matrix, Pack]:
    """Returns a root of the covariance that is left when a prior covariance R R' meets the information A.

    That covariance is R (I + R'AR)^-1 R'. The second result is log |I + R'AR|. ``root_t`` is R'.
    """
    inner = identity(arena, len(root_t))
    add_symmetric(inner, 1.0, times_transposed(arena, root_t, information), root_t)
    return divide_by_root(arena, root, inner)
