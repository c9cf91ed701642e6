"""R's ``ns``, ``bs``, ``rcs`` and ``poly``, frozen as piecewise polynomials with exact derivatives and integrals.

Each of them takes the fitted values ``x`` and a ``span``: values whose range gives the default boundary knots.
The other arguments are those that a user writes in a formula, and mean what they do in R.
"""

# scipy.interpolate's BSpline and PPoly would give the same numbers, but nothing else in a fit imports that module, and
# the default baseline is a spline. The import costs 160 ms of CPU and 14 MB (scipy 1.17): a tenth more start-up, or
# four to five small fits. scipy does not earn that back. It builds a basis in the same 0.1 ms, and evaluates one
# more slowly than the kernel does.

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FormulaError
from ..kernels.polynomials import evaluate_pieces
from .knots import boundary_of, given_knots, harrell_knots, knots_at_quantiles
from .samples import SampleValues


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns that are polynomials on the pieces between breaks. The outer two pieces reach to infinity.

    On each piece, the polynomials are in the local variable (x - anchor) / scale.
    """

    breaks: np.ndarray  # (pieces - 1,): where one piece ends and the next begins
    anchors: np.ndarray  # (pieces,): where each piece's local variable is zero
    scale: float  # the unit of the local variable
    coefficients: np.ndarray  # (pieces, columns, rising powers)
    boundary: tuple[float, float] | None = None  # a spline's boundary knots; None for a polynomial

    def __post_init__(self) -> None:
        """Refuses shapes that disagree, as those from a damaged file may. The kernel checks no index."""
        n_pieces, _, n_powers = self.coefficients.shape
        if self.breaks.shape != (n_pieces - 1,) or self.anchors.shape != (n_pieces,) or n_powers < 2:
            raise ValueError("the pieces of a basis do not agree")

    def __call__(self, x: ArrayLike, order: int = 0) -> np.ndarray:
        """Evaluates the columns, as (columns, len(x)). Order 1 gives their derivatives and -1 antiderivatives."""
        x = np.asarray(x, dtype=float, order="C")
        if x.ndim != 1:
            raise ValueError("a basis takes one column")
        if order == 0:
            coefficients = self.coefficients
        elif order == 1:
            coefficients = self._derivative
        else:
            coefficients = self._antiderivative

        breaks = np.ascontiguousarray(self.breaks, dtype=float)
        anchors = np.ascontiguousarray(self.anchors, dtype=float)
        coefficients = np.ascontiguousarray(coefficients, dtype=float)
        values = np.empty((coefficients.shape[1], len(x)))
        evaluate_pieces(breaks, anchors, float(self.scale), coefficients, x, values)
        return values

    @cached_property
    def _derivative(self) -> np.ndarray:
        """The coefficients of the derivative in x."""
        powers = np.arange(1, self.coefficients.shape[2])
        return self.coefficients[..., 1:] * (1 / self.scale) * powers

    @cached_property
    def _antiderivative(self) -> np.ndarray:
        """The coefficients of an antiderivative in x, with constants that make it continuous at the breaks."""
        n_pieces, n_columns, n_powers = self.coefficients.shape
        powers = np.arange(n_powers + 1)
        integral = np.zeros((n_pieces, n_columns, n_powers + 1))
        integral[..., 1:] = self.coefficients * self.scale / powers[1:]

        for piece, join in enumerate(self.breaks):
            left_powers = ((join - self.anchors[piece]) / self.scale) ** powers
            right_powers = ((join - self.anchors[piece + 1]) / self.scale) ** powers
            integral[piece + 1, :, 0] = integral[piece] @ left_powers - integral[piece + 1] @ right_powers
        return integral

    def roughness_root(self) -> np.ndarray:
        """For a natural spline, returns R with |R b|^2 the integral of the squared second derivative of the curve b.

        R is (interior knots, columns), and its rows are independent. Both the integral and the derivative are in the
        local variable. On a piece of width w the second derivative is a line, with some value m at the middle and some
        slope s, so the piece adds w m^2 + w^3 s^2 / 12.
        """
        widths = np.diff(self.breaks)[:, None] / self.scale
        second_derivative = np.polynomial.polynomial.polyder(self.coefficients[1:-1], 2, axis=2)
        slope = second_derivative[..., 1]
        at_middle = second_derivative[..., 0] + slope * widths / 2
        root = np.vstack([at_middle * widths**0.5, slope * (widths**3 / 12) ** 0.5])

        # The second derivative is continuous and zero at the boundaries, so only its values at the knots are free.
        rank = len(widths) - 1
        _, singular_values, directions = np.linalg.svd(root, full_matrices=False)
        return (singular_values[:, None] * directions)[:rank]

    @property
    def knots(self) -> np.ndarray:
        """The interior knots."""
        if self.boundary is None:
            return self.breaks
        lower, upper = self.boundary
        return self.breaks[(self.breaks != lower) & (self.breaks != upper)]


def bs(
    x: SampleValues,
    span: np.ndarray,
    /,
    df: float | None = None,
    knots: ArrayLike | None = None,
    degree: float = 3,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Basis:
    """Returns R's B-spline basis. Past the boundary knots, the outer polynomials carry on."""
    degree = _whole_number("degree", degree, 1)
    interior, boundary = _choose_knots(x, span, df, knots, boundary_knots, degree + bool(intercept))
    anchors, splines = _b_splines(interior, boundary, degree)
    if not intercept:
        splines = splines[:, 1:]
    return Basis(anchors[1:], anchors, boundary[1] - boundary[0], splines, tuple(boundary))


def ns(
    x: SampleValues,
    span: np.ndarray,
    /,
    df: float | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Basis:
    """Returns R's natural cubic spline basis, which is a straight line past each boundary knot."""
    interior, boundary = _choose_knots(x, span, df, knots, boundary_knots, 1 + bool(intercept))
    lower, upper = boundary
    anchors, splines = _b_splines(interior, boundary, 3)
    if not intercept:
        splines = splines[:, 1:]

    # Each B-spline's Taylor coefficients at the two boundary knots, as (columns, rising powers).
    h = (upper - anchors[-1]) / (upper - lower)  # the width of the last piece, in the local variable
    shift = np.array([[1, h, h**2, h**3], [0, 1, 2 * h, 3 * h**2], [0, 0, 1, 3 * h], [0, 0, 0, 1]])
    at_lower = splines[0]
    at_upper = splines[-1] @ shift.T
    # Only the last three B-splines bend there. Rounding errors in the others would flip the QR reflections' signs.
    at_upper[:-3, 2] = 0.0

    # R keeps the combinations without curvature at the boundaries, through this same QR factorisation.
    curvatures = np.column_stack([at_lower[:, 2], at_upper[:, 2]])
    natural_combinations = np.linalg.qr(curvatures, mode="complete")[0][:, 2:]

    tangent_lines = np.array([at_lower, at_upper]) * [1, 1, 0, 0]
    coefficients = natural_combinations.T @ np.concatenate([tangent_lines[:1], splines, tangent_lines[1:]])
    breaks = np.append(anchors, upper)
    return Basis(breaks, np.append(lower, breaks), upper - lower, coefficients, tuple(boundary))


def rcs(x: SampleValues, span: np.ndarray, /, parms: ArrayLike = 5) -> Basis:
    """Returns the restricted cubic spline of rms. ``parms`` is the number of knots, or else their positions.

    The first column is x. With knots t_1 to t_k, and c_j = max(x - t_j, 0)^3 / (t_k - t_1)^2, column 1 + j is

        c_j - c_(k-1) (t_k - t_j) / (t_k - t_(k-1)) + c_k (t_(k-1) - t_j) / (t_k - t_(k-1))
    """
    if np.size(parms) == 1:
        knots = harrell_knots(x, _whole_number("the number of knots", np.ravel(parms).item(), 3))
    else:
        knots = np.unique(np.asarray(parms, dtype=float))
        if len(knots) < max(np.size(parms), 3) or not np.isfinite(knots).all():
            raise FormulaError(f"give three or more different knots, the outer two included, not {parms!r}.")
    scale = knots[-1] - knots[0]
    anchors = np.append(knots[0], knots)

    # Each c_j on each piece, as (pieces, knots, rising powers). Piece p lies past the first p knots.
    distance = (anchors[:, None] - knots) / scale
    cubes = scale * np.stack([distance**3, 3 * distance**2, 3 * distance, np.ones_like(distance)], axis=-1)
    cubes *= np.tri(len(anchors), len(knots), -1)[..., None]

    last_gap = knots[-1] - knots[-2]
    earlier = knots[:-2]
    weights = np.column_stack(
        [np.eye(len(earlier)), (earlier - knots[-1]) / last_gap, (knots[-2] - earlier) / last_gap]
    )
    coefficients = np.zeros((len(anchors), len(knots) - 1, 4))
    coefficients[:, 0, 0] = anchors
    coefficients[:, 0, 1] = scale
    coefficients[:, 1:] = weights @ cubes
    coefficients[-1, :, 2:] = 0.0  # past the last knot the squares and cubes cancel, but for rounding
    return Basis(knots, anchors, scale, coefficients, (knots[0], knots[-1]))


def poly(x: SampleValues, span: np.ndarray, /, degree: float = 1, raw: bool = False) -> Basis:
    """Returns R's polynomials that are orthonormal over the fitted values, or with ``raw`` the plain powers of x."""
    degree = _whole_number("degree", degree, 1)
    n_powers = degree + 1
    if raw:
        return Basis(np.empty(0), np.zeros(1), 1.0, np.eye(n_powers)[None, 1:])
    if degree >= len(x.distinct(n_powers)):
        raise FormulaError(f"a polynomial of degree {degree} needs more than {degree} distinct values.")

    centre = x.mean
    scale = x.root_mean_square(centre)

    def triangle_of_shard(values: np.ndarray) -> np.ndarray:
        powers = np.vander((values - centre) / scale, n_powers, increasing=True)
        return np.asarray(np.linalg.qr(powers, mode="r"))

    # The shards' triangular factors, stacked, have the same triangular factor as the powers of all the values.
    triangle = np.linalg.qr(np.vstack(x.collect(triangle_of_shard)), mode="r")
    signs = np.sign(np.diag(triangle))  # each polynomial gets a positive leading coefficient
    orthonormal = np.linalg.inv(triangle * signs[:, None]).T
    return Basis(np.empty(0), np.array([centre]), scale, orthonormal[None, 1:])


def _whole_number(option: str, value: Any, least: int) -> int:
    """Returns an argument from a formula as an integer, which must lie between ``least`` and 1000."""
    if np.ndim(value) or isinstance(value, str) or value != int(value) or not least <= value <= 1000:
        raise FormulaError(f"{option} must be a whole number from {least} to 1000, not {value!r}.")
    return int(value)


def _choose_knots(
    x: SampleValues,
    span: np.ndarray,
    df: float | None,
    knots: ArrayLike | None,
    boundary_knots: ArrayLike | None,
    df_without_knots: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sorted interior knots and the two boundary knots.

    A basis has ``df_without_knots`` columns, and one more for each interior knot. Unless ``knots`` gives them, as many
    as ``df`` needs are put at evenly spaced quantiles of the values between the boundary knots.
    """
    boundary = boundary_of(span, boundary_knots)
    if knots is not None:
        return given_knots(knots, boundary), boundary
    n_knots = 0 if df is None else _whole_number("df", df, df_without_knots) - df_without_knots
    return knots_at_quantiles(x, n_knots, boundary), boundary


def _b_splines(interior: np.ndarray, boundary: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each piece's left end, and the B-splines' coefficients there as (pieces, B-splines, rising powers).

    This is de Boor's recursion, applied to polynomials in the local variable u. With knots t, the B-splines of degree k
    come from those of degree k - 1:

        S_i = B_i / (t_(i+k) - t_i)        new B_i = (u - t_i) S_i + (t_(i+k+1) - u) S_(i+1)
    """
    lower, upper = boundary
    knots = np.concatenate([[lower] * (degree + 1), interior, [upper] * (degree + 1)])
    anchors = np.unique(knots[: -degree - 1])
    local_knots = (knots - anchors[:, None]) / (upper - lower)  # (pieces, knots)

    # A B-spline of degree zero is 1 between two neighbouring knots.
    splines = np.zeros((len(anchors), len(knots) - 1, degree + 1))
    splines[..., 0] = (local_knots[:, :-1] <= 0) & (local_knots[:, 1:] > 0)

    for k in range(1, degree + 1):
        widths = local_knots[:, k:] - local_knots[:, :-k]
        scaled = splines / np.where(widths > 0, widths, np.inf)[..., None]  # S, which is zero between tied knots
        splines = local_knots[:, k + 1 :, None] * scaled[:, 1:] - local_knots[:, : -k - 1, None] * scaled[:, :-1]
        splines[..., 1:] += (scaled[:, :-1] - scaled[:, 1:])[..., :-1]  # multiplying by u raises each power by one
    return anchors, splines
