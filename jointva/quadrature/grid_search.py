"""Chooses the rule for an integral over the random effects, by how much finer rules would change it."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .rules import (
    MOST_POINTS,
    N_LEVELS,
    Index,
    QuadratureSpec,
    count_points,
    difference_terms,
    filled_in,
    size_of,
    with_coarser,
)

_FEW_AXES = 3  # up to here, even an unfinished grid is more accurate than sampling
_SAMPLE_SIZES = (1 << 12, 1 << 14)
_COARSE = 20  # times the tolerance; a smaller change does not matter to a Hessian
_FAR_WITHIN = 0.05  # of the tolerance; a grid that is forecast to add less is not tried
# Where points are rationed, the tolerance gives way in stages. Each has a multiple of it, and the most points for that.
_RELAXATIONS = ((1.0, 600), (5.0, 1_500), (_COARSE, MOST_POINTS))

Evaluate = Callable[[QuadratureSpec], np.ndarray]  # the value and then the gradient, under a rule
Excess = Callable[[np.ndarray], float]  # the size of a change in those, as a multiple of the tolerance


def _finer(index: Index, axis: int) -> Index:
    """The product grid with one more level along an axis."""
    return (*index[:axis], index[axis] + 1, *index[axis + 1 :])


def _coarser(index: Index, axis: int) -> Index:
    """The product grid with one level fewer along an axis."""
    return (*index[:axis], index[axis] - 1, *index[axis + 1 :])


class _Addition(NamedTuple):
    """What a product grid adds to all the coarser ones."""

    excess: float  # as a multiple of the tolerance
    value: float  # in the log-likelihood, without its sign


class _GridSearch:
    """Refines a sparse grid wherever that changes the value or the gradient by more than is tolerated."""

    def __init__(self, evaluate: Evaluate, excess: Excess, n_axes: int, ranked: bool, has_far_modes: bool) -> None:
        self._evaluate = evaluate
        self._has_far_modes = has_far_modes
        self._result = cache(lambda index: evaluate(QuadratureSpec((index,))))
        self._measured: dict[Index, _Addition] = {}
        self._excess = excess
        self._n_axes = n_axes
        self._ranked = ranked

    def _addition(self, index: Index) -> _Addition:
        """What a grid adds, as measured."""
        if index not in self._measured:
            change = np.sum([sign * self._result(lower) for lower, sign in difference_terms(index)], axis=0)
            excess = self._excess(change)
            self._measured[index] = _Addition(np.inf if np.isnan(excess) else excess, abs(float(change[0])))
        return self._measured[index]

    def _forecast(self, index: Index) -> _Addition:
        """What a grid adds, if that has been measured; or else what coarser grids suggest. Infinite if they do not.

        A refinement along one axis shrinks the addition by much the same factor, whatever the level along another.
        Each pair of axes gives a forecast in this way, and the largest is taken.
        """
        if index in self._measured:
            return self._measured[index]
        forecasts = []
        for first, second in combinations([axis for axis, level in enumerate(index) if level], 2):
            corner = _coarser(_coarser(index, first), second)
            if not any(corner):  # the grid of one point is no addition to anything
                continue
            base = self._forecast(corner).excess
            one = self._forecast(_coarser(index, first))
            other = self._forecast(_coarser(index, second))
            if 0 < base < np.inf:
                factor = other.excess / base
                forecasts.append(_Addition(factor * one.excess, factor * one.value))
        return max(forecasts, default=_Addition(np.inf, np.inf))

    def _judge(self, index: Index, looseness: float) -> _Addition:
        """What a grid adds. It is measured unless the forecast is far within ``looseness`` times the tolerance."""
        forecast = self._forecast(index)
        return forecast if forecast.excess < _FAR_WITHIN * looseness else self._addition(index)

    def _missed_product(self, included: list[Index], looseness: float, most_points: int) -> Index | None:
        """The full product of the finest grids along the first two axes, if it adds much to the sparse grid.

        A second mode may lie beyond the small grids over both axes. They then agree with each other, and are all wrong.
        """
        if not self._has_far_modes or self._n_axes < 2:
            return None
        first, second, *_ = np.max(included, axis=0).tolist()
        product = (first, max(second, 1)) + (0,) * (self._n_axes - 2)
        if product in with_coarser(included) or count_points([*included, product]) > most_points:
            return None
        with_it, without = (self._evaluate(QuadratureSpec((*included, *more))) for more in ([product], []))
        return product if self._excess(with_it - without) > looseness else None

    def refine(self, looseness: float, most_points: int, must_stop: Callable[[], bool]) -> tuple[QuadratureSpec, bool]:
        """The grid for ``looseness`` times the tolerance, and whether the search had room and time to finish."""
        one_point = (0,) * self._n_axes
        included = [one_point, _finer(one_point, 0)]
        left_out: dict[Index, _Addition] = {}  # refinements that add too little
        unrefined: set[Index] = set()  # grids whose refinements could not be tried
        is_finished = True
        for index in included:  # the list grows during the loop
            for axis in range(self._n_axes):
                candidate = _finer(index, axis)
                if candidate[axis] == N_LEVELS:
                    unrefined.add(index)
                    continue
                if size_of(candidate) > most_points or must_stop():
                    is_finished = False
                if not is_finished:
                    unrefined.add(index)
                elif (addition := self._judge(candidate, looseness)).excess <= looseness:
                    left_out[candidate] = addition
                    if self._ranked and not any(index[axis:]):
                        break  # the later axes matter still less
                elif candidate not in included:
                    included.append(candidate)
                    is_finished = count_points(included) <= most_points
            if (
                index == included[-1]
                and is_finished
                and (missed := self._missed_product(included, looseness, most_points))
            ):
                included.append(missed)

        # An unrefined grid's own addition stands in for that of its refinements.
        omissions = {index: left_out[index] for index in left_out.keys() - with_coarser(included)}
        omissions |= {index: self._addition(index) for index in unrefined - {one_point}}
        error = sum(omissions[index].value for index in sorted(omissions))
        accurate = one_point not in unrefined and all(self._addition(index).excess <= _COARSE for index in unrefined)
        coarse = included[:2] + [index for index in included[2:] if self._addition(index).excess > _COARSE * looseness]
        quadrature = QuadratureSpec(
            filled_in(tuple(included)), error=error, accurate=accurate, coarse_indices=filled_in(tuple(coarse))
        )
        return quadrature, is_finished


def _choose_samples(evaluate: Evaluate, excess: Excess, n_axes: int) -> QuadratureSpec:
    """Enough quasi-random points. Their error is judged by two other scramblings of them."""
    for n_samples in _SAMPLE_SIZES:
        result, *others = (evaluate(QuadratureSpec(n_samples=n_samples, n_axes=n_axes, seed=seed)) for seed in range(3))
        worst = max(excess(other - result) for other in others)
        if worst <= 1:
            break
    error = float(max(abs(other[0] - result[0]) for other in others))
    return QuadratureSpec(n_samples=n_samples, n_axes=n_axes, error=error, accurate=worst <= 10)


def choose_rule(
    evaluate: Evaluate,
    excess: Excess,
    n_axes: int,
    ranked: bool,
    most_points: int | None = None,
    must_stop: Callable[[], bool] = lambda: False,
    has_far_modes: bool = False,
) -> QuadratureSpec:
    """The rule that a finer one would change by no more than is tolerated.

    With ``ranked``, each axis is known to matter less than the one before it. Once ``must_stop``, the rule is taken as
    it is. With ``most_points``, the tolerance gives way as the grid grows. Without it, quasi-random points take over
    from a grid that has grown too large. ``has_far_modes`` says that the integrand may have several modes.
    """
    if n_axes == 0:
        return QuadratureSpec()
    search = _GridSearch(evaluate, excess, n_axes, ranked, has_far_modes)
    if most_points is None:
        quadrature, is_finished = search.refine(1.0, MOST_POINTS, must_stop)
        if is_finished or must_stop() or n_axes <= _FEW_AXES:
            return quadrature
        return _choose_samples(evaluate, excess, n_axes)

    for looseness, n_points in _RELAXATIONS:
        quadrature, is_finished = search.refine(looseness, min(n_points, most_points), must_stop)
        if is_finished or must_stop():
            break
    return quadrature
