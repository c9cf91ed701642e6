"""R's ``ns``, ``bs`` and ``poly``, frozen as piecewise polynomials with exact derivatives and integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FormulaError
from .samples import SampleValues


@dataclass(frozen=True, eq=False)
class Basis:
    """Polynomial pieces between breaks. The outer two reach to infinity."""

    breaks: np.ndarray  # (pieces - 1,)
    anchors: np.ndarray  # (pieces,): where each piece's local variable is zero
    scale: float  # the unit of the local variable
    coefficients: np.ndarray  # (pieces, columns, rising powers)
    boundary: tuple[float, float] | None = None

    def __call__(self, x: Any, order: int = 0) -> np.ndarray:
        """(columns, len(x)). Order 1 is the derivative and -1 an antiderivative."""
        x = np.asarray(x, dtype=float)
        coefficients = self.coefficients if order == 0 else self._derivative() if order == 1 else self._integral()
        n_pieces, _, n_powers = coefficients.shape
        piece = np.searchsorted(self.breaks, x, side="right") if n_pieces > 1 else np.zeros(len(x), dtype=np.intp)
        local = (x - self.anchors[piece]) / self.scale
        by_power = np.ascontiguousarray(coefficients.transpose(2, 0, 1))
        values = by_power[-1].take(piece, axis=0)
        for power in range(n_powers - 2, -1, -1):
            values *= local[:, None]
            values += by_power[power].take(piece, axis=0)
        return values.T

    def _derivative(self) -> np.ndarray:
        return np.polynomial.polynomial.polyder(self.coefficients, scl=1 / self.scale, axis=2)

    def _integral(self) -> np.ndarray:
        n_powers = self.coefficients.shape[2]
        integral = np.zeros((*self.coefficients.shape[:2], n_powers + 1))
        integral[..., 1:] = self.coefficients * self.scale / np.arange(1, n_powers + 1)
        for piece, join in enumerate(self.breaks):
            left, right = (
                ((join - self.anchors[piece + side]) / self.scale) ** np.arange(n_powers + 1) for side in (0, 1)
            )
            integral[piece + 1, :, 0] = integral[piece] @ left - integral[piece + 1] @ right
        return integral

    def roughness_root(self) -> np.ndarray:
        """For a natural spline, independent rows R with |R b|^2 the integral of the squared second derivative."""
        widths = np.diff(self.breaks) / self.scale
        second = np.polynomial.polynomial.polyder(self.coefficients[1:-1], 2, axis=2)
        at_middle = second[..., 0] + second[..., 1] * widths[:, None] / 2
        rows = np.vstack([at_middle * widths[:, None] ** 0.5, second[..., 1] * (widths[:, None] ** 3 / 12) ** 0.5])
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        return (sizes[:, None] * directions)[: len(widths) - 1]

    @property
    def knots(self) -> np.ndarray:
        """The interior ones."""
        return self.breaks[~np.isin(self.breaks, self.boundary or ())]


def _whole(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or isinstance(value, str) or value != int(value) or not least <= value <= 1000:
        raise FormulaError(f"{name} must be a whole number from {least} to 1000, not {value!r}.")
    return int(value)


def _place_knots(
    x: SampleValues, span: np.ndarray, df: Any, knots: Any, boundary: Any, fixed_df: int
) -> tuple[np.ndarray, np.ndarray]:
    """Interior and boundary knots. A basis has ``fixed_df`` columns besides one for each interior knot."""
    ends = (
        np.sort(np.asarray(boundary, dtype=float).ravel())
        if boundary is not None
        else np.array([span.min(), span.max()])
    )
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise FormulaError(f"a spline needs two different boundary knots, not {ends.tolist()}.")
    if knots is None:
        n_knots = 0 if df is None else _whole("df", df, fixed_df) - fixed_df
        inside = x.between(*ends)
        if n_knots and not inside.n:
            raise FormulaError("no value lies between the boundary knots.")
        knots = inside.quantiles(np.arange(1, n_knots + 1) / (n_knots + 1)) if n_knots else []
    interior = np.sort(np.asarray(knots, dtype=float).ravel())
    if not ((interior > ends[0]) & (interior < ends[1])).all():
        raise FormulaError(
            f"the knots {interior.tolist()} must lie strictly between the boundary knots {ends.tolist()}. "
            "Lower df, or choose them with knots=."
        )
    return interior, ends


def _b_splines(interior: np.ndarray, ends: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's left end and the B-splines' coefficients there, by de Boor's recursion on polynomials."""
    knots = np.concatenate([[ends[0]] * (degree + 1), interior, [ends[1]] * (degree + 1)])
    anchors = np.unique(knots[: -degree - 1])
    local = (knots - anchors[:, None]) / (ends[1] - ends[0])
    splines = np.zeros((len(anchors), len(knots) - 1, degree + 1))
    splines[..., 0] = (local[:, :-1] <= 0) & (local[:, 1:] > 0)
    for k in range(1, degree + 1):
        width = local[:, k:] - local[:, :-k]
        scaled = splines / np.where(width > 0, width, np.inf)[..., None]
        splines = local[:, k + 1 :, None] * scaled[:, 1:] - local[:, : -k - 1, None] * scaled[:, :-1]
        splines[..., 1:] += (scaled[:, :-1] - scaled[:, 1:])[..., :-1]
    return anchors, splines


def bs(
    x: SampleValues,
    span: np.ndarray,
    /,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    degree = _whole("degree", degree, 1)
    interior, ends = _place_knots(x, span, df, knots, boundary_knots, degree + bool(intercept))
    anchors, splines = _b_splines(interior, ends, degree)
    return Basis(anchors[1:], anchors, ends[1] - ends[0], splines[:, 0 if intercept else 1 :], tuple(ends))


def ns(
    x: SampleValues,
    span: np.ndarray,
    /,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    interior, ends = _place_knots(x, span, df, knots, boundary_knots, 1 + bool(intercept))
    anchors, splines = _b_splines(interior, ends, 3)
    splines = splines[:, 0 if intercept else 1 :]
    h = (ends[1] - anchors[-1]) / (ends[1] - ends[0])
    at_end = splines[-1] @ np.array([[1, h, h**2, h**3], [0, 1, 2 * h, 3 * h**2], [0, 0, 1, 3 * h], [0, 0, 0, 1]]).T
    # R keeps the part of the basis without curvature at the ends, through this very QR factorisation.
    at_end[:-3, 2] = 0.0  # rounding here would flip the reflections' signs
    straight = np.linalg.qr(np.column_stack([splines[0, :, 2], at_end[:, 2]]), mode="complete")[0][:, 2:]
    tails = np.array([splines[0], at_end]) * [1, 1, 0, 0]
    pieces = straight.T @ np.concatenate([tails[:1], splines, tails[1:]])
    breaks = np.append(anchors, ends[1])
    return Basis(breaks, np.append(ends[0], breaks), ends[1] - ends[0], pieces, tuple(ends))


def poly(x: SampleValues, span: np.ndarray, /, degree: Any = 1, raw: bool = False) -> Basis:
    degree = _whole("degree", degree, 1)
    if raw:
        return Basis(np.empty(0), np.zeros(1), 1.0, np.eye(degree + 1)[None, 1:])
    if degree >= len(x.distinct(degree + 1)):
        raise FormulaError(f"a polynomial of degree {degree} needs more than {degree} distinct values.")
    centre, scale = x.mean, x.spread(x.mean)
    blocks = x.collect(lambda own: np.linalg.qr(np.vander((own - centre) / scale, degree + 1, True), mode="r"))
    r = np.linalg.qr(np.vstack(blocks), mode="r")
    orthonormal = np.linalg.inv(r * np.sign(np.diag(r))[:, None]).T
    return Basis(np.empty(0), np.array([centre]), scale, orthonormal[None, 1:])
