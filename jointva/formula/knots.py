"""Where a spline's knots go: for ``ns`` and ``bs`` as in R's splines package, and for ``rcs`` as in rms.

``x`` holds the fitted values. A warning starts in lower case, since the binder puts the term before it.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataWarning, FormulaError, count_of, warn
from .samples import SampleValues

_MANY_TIES = 0.05  # rms takes a value for a heap if this share of the rows have it
_SMALL_SAMPLE = 100  # with fewer rows, rms puts the outer knots at the fifth smallest and fifth largest values


def _listed(knots: np.ndarray) -> str:
    """Writes knots as a formula takes them."""
    return f"[{', '.join(f'{knot:.8g}' for knot in knots)}]"


def boundary_of(span: np.ndarray, boundary_knots: ArrayLike | None) -> np.ndarray:
    """Returns the two boundary knots: those that the formula gives, or else the range of ``span``."""
    if boundary_knots is None:
        boundary = np.array([span.min(), span.max()])
        if boundary[0] == boundary[1]:
            raise FormulaError(f"every value is {boundary[0]:g}, so there is no curve to fit. Remove the term.")
        return boundary
    boundary = np.sort(np.asarray(boundary_knots, dtype=float).ravel())
    if len(boundary) != 2 or not np.isfinite(boundary).all() or boundary[0] == boundary[1]:
        raise FormulaError(f"a spline needs two different boundary knots, not {boundary.tolist()}.")
    return boundary


def given_knots(knots: ArrayLike, boundary: np.ndarray) -> np.ndarray:
    """Returns the interior knots that a formula gives, in order."""
    interior = np.sort(np.asarray(knots, dtype=float).ravel())
    if not ((interior > boundary[0]) & (interior < boundary[1])).all():
        raise FormulaError(
            f"the knots {interior.tolist()} must lie strictly between the boundary knots {boundary.tolist()}. "
            "knots= takes the positions of the interior knots alone. Leave out the others, or widen the boundaries "
            "with Boundary.knots=. For a number of columns, write df=."
        )
    return interior


def _between_ends(x: SampleValues, lower: float, upper: float) -> SampleValues:
    """Returns the values that lie strictly between two others."""
    return x.between(np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf))


def knots_at_quantiles(x: SampleValues, n_knots: int, boundary: np.ndarray) -> np.ndarray:
    """Returns interior knots at evenly spaced quantiles of the values between the boundary knots.

    Where many values lie on a boundary, so may a quantile. As in R 4.3, that knot then moves an eighth of the way to
    the next. If all the knots lie on one boundary R has no answer, and they go to quantiles of the values off it.
    """
    if not n_knots:
        return np.empty(0)
    lower, upper = boundary
    inside = x.between(lower, upper)
    if not inside.n:
        raise FormulaError("no value lies between the boundary knots.")

    probabilities = np.arange(1, n_knots + 1) / (n_knots + 1)
    knots = inside.quantiles(probabilities)
    at_lower = knots == lower
    at_upper = knots == upper
    if not at_lower.any() and not at_upper.any():
        return knots

    n_distinct = len(inside.distinct(n_knots + 2))
    if n_distinct < n_knots + 2:
        raise FormulaError(
            f"there are only {n_distinct} distinct values, which are too few for this spline. Lower df, or write the "
            "variable without a spline: as it is, or in factor()."
        )
    if at_lower.all() or at_upper.all():
        return _between_ends(x, lower, upper).quantiles(probabilities)
    if at_lower.any():
        knots[at_lower] += (knots[~at_lower].min() - lower) / 8
    if at_upper.any():
        knots[at_upper] -= (upper - knots[~at_upper].max()) / 8
    return knots


def _heaps(x: SampleValues) -> np.ndarray:
    """Returns the values that many rows share. Each of them spans one of some closely spaced ranks."""
    ranks = np.unique(np.linspace(0, x.n - 1, 1 + round(4 / _MANY_TIES)).astype(np.int64))
    candidates = np.unique(x.order_statistics(ranks))

    def count_each(values: np.ndarray) -> np.ndarray:
        ordered = np.sort(values)
        return np.searchsorted(ordered, candidates, side="right") - np.searchsorted(ordered, candidates)

    counts = np.sum(x.collect(count_each), axis=0)
    return candidates[counts / x.n >= _MANY_TIES]


def _harrell_quantiles(x: SampleValues, n_knots: int) -> np.ndarray:
    """Returns the default knots of rms for a column with enough distinct values. Some of them may tie.

    They lie at evenly spaced quantiles, which leave out a share of the rows at each end. If only the smallest or the
    largest value is a heap, the outer knot there is the next value, and the others are placed among the rest.
    """
    tail = 0.1 if n_knots == 3 else 0.05 if n_knots <= 6 else 0.025
    smallest, largest = x.range
    heaps = _heaps(x)
    are_only_at_ends = np.isin(heaps, x.range).all()
    has_low_heap = are_only_at_ends and smallest in heaps
    has_high_heap = are_only_at_ends and largest in heaps

    beside_heaps = []
    if has_low_heap or has_high_heap:
        second_smallest, second_largest = _between_ends(x, smallest, largest).range
        beside_heaps = [second_smallest] * int(has_low_heap) + [second_largest] * int(has_high_heap)
        x = _between_ends(x, second_smallest if has_low_heap else -np.inf, second_largest if has_high_heap else np.inf)

    n_left = n_knots - len(beside_heaps)
    if n_left == 1:
        return np.append(beside_heaps, x.quantiles(0.5))
    knots = x.quantiles(np.linspace(0.5 if n_left == 2 else tail, 1 - tail, n_left))
    if len(np.unique(knots)) < min(n_left, 3):
        knots = x.quantiles(np.linspace(tail, 1 - tail, 2 * n_left))
    if 5 <= x.n < _SMALL_SAMPLE:
        if not has_low_heap:
            knots[0] = x.order_statistics(np.array([4]))[0]
        if not has_high_heap:
            knots[n_left - 1] = x.order_statistics(np.array([x.n - 5]))[0]
    return np.append(beside_heaps, knots)


def harrell_knots(x: SampleValues, n_knots: int) -> np.ndarray:
    """Returns the knots that rms gives ``rcs(x, n_knots)``, the outer two included. Ties can change their number."""
    distinct = x.distinct(n_knots + 3)
    has_few_values = len(distinct) <= n_knots + 2
    knots = distinct[1:-1] if has_few_values else np.unique(_harrell_quantiles(x, n_knots))
    if len(knots) < 3:
        raise FormulaError(
            "the values have too many ties for three different knots. Give the knots' positions in place of their "
            "number, or write the variable without a spline: as it is, or in factor()."
        )
    if len(knots) != n_knots:
        warn(
            f"tied values give {count_of(len(knots), 'knot')} in place of {n_knots}, as in rms: {_listed(knots)}. To "
            "keep these or choose others, write their positions in place of their number.",
            DataWarning,
        )
    return knots
