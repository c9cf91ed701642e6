"""Points for expectations over the random effects, and how many each principal axis needs."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..kernels.records import Rule, in_every_lane, zero_packs

BOUND = Rule(zero_packs(0, 0), zero_packs(0), np.zeros((0, 3), dtype=np.int64))

# Three nodes are the roots of the cubic Hermite polynomial, so they would not see skewness at all.
_COUNTS = (1, 4, 6, 9, 13, 19, 28, 42, 64, 96, 144)
MOST_POINTS = 8_000
_FEW_AXES = 3  # up to here, even an unfinished grid is more accurate than sampling
_NEGLIGIBLE = 1e-6  # a grid point's weight, beside that of its most extreme coordinate
_SAMPLE_SIZES = (1 << 12, 1 << 14)
_WIDENING = 1.1  # of the sampling density: the true tails can be heavier than the approximation's
_COARSE = 20  # times the tolerance; what is smaller does not matter to a Hessian
_THRIFTY_GRIDS = ((1.0, 600), (5.0, 1_500), (_COARSE, MOST_POINTS))  # times the tolerance, and the points for it

Index = tuple[int, ...]  # a product grid: each axis's place in _COUNTS


def node_counts_of(indices: Iterable[Index]) -> tuple[tuple[int, ...], ...]:
    """For each product grid, its number of nodes along every axis."""
    return tuple(tuple(_COUNTS[level] for level in index) for index in indices)


def grids_with_at_least(node_counts: Iterable[Iterable[int]]) -> tuple[Index, ...]:
    """The coarsest product grids that have these numbers of nodes, or else the finest that there are."""
    finest = len(_COUNTS) - 1
    return tuple(tuple(min(bisect_left(_COUNTS, n_nodes), finest) for n_nodes in grid) for grid in node_counts)


class QuadratureSpec(NamedTuple):
    """A sparse grid, as the product grids whose refinements it includes; or quasi-random points; or else the bound."""

    indices: tuple[Index, ...] = ()
    n_samples: int = 0
    n_axes: int = 0
    seed: int = 0
    error: float = 0.0  # in the log-likelihood
    accurate: bool = True
    coarse_indices: tuple[Index, ...] = ()

    @property
    def rule(self) -> Rule:
        return sampled_rule(self.n_axes, self.n_samples, self.seed) if self.n_samples else sparse_rule(self.indices)

    @property
    def n_points(self) -> int:
        return self.n_samples or len(self.rule.points)

    @property
    def is_bound(self) -> bool:
        return not self.indices and not self.n_samples

    @property
    def coarse(self) -> "QuadratureSpec":
        return (
            QuadratureSpec(self.coarse_indices)
            if self.coarse_indices
            else self._replace(n_samples=min(self.n_samples, 1 << 10))
        )

    def __str__(self) -> str:
        if self.n_samples:
            return f"{self.n_samples:,} quasi-random points"
        finest = " x ".join(str(_COUNTS[level]) for level in np.max(self.indices, axis=0) if level)
        return f"{len(self.rule.points):,} points from a grid of {finest or 1}"


Evaluate = Callable[[QuadratureSpec], np.ndarray]  # the value and the gradient under a rule
Excess = Callable[[np.ndarray], float]


@cache
def gauss_hermite(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()


@lru_cache(maxsize=1024)
def product_grid(index: Index) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights. Corners are left out where they weigh nothing beside their axes' tails."""
    points, logs = np.zeros((1, 0)), np.zeros((1, 1))
    for nodes, weights in (gauss_hermite(_COUNTS[level]) for level in index):
        points = np.column_stack([points.repeat(len(nodes), axis=0), np.tile(nodes, len(points))])
        logs = np.column_stack([logs.repeat(len(nodes), axis=0), np.tile(np.log(weights), len(logs))])
    kept = logs.sum(axis=1) - logs.min(axis=1) > math.log(_NEGLIGIBLE)
    return points[kept], logs.sum(axis=1)[kept]


def _differences(index: Index) -> Iterable[tuple[Index, int]]:
    """The grids and signs whose sum is what a grid adds to all the coarser ones."""
    for lower in product(*((level, level - 1) if level else (0,) for level in index)):
        yield lower, (-1) ** (sum(index) - sum(lower))


def _finer(index: Index, axis: int) -> Index:
    return (*index[:axis], index[axis] + 1, *index[axis + 1 :])


def _with_coarser(indices: Iterable[Index]) -> set[Index]:
    return {lower for index in indices for lower in product(*(range(level + 1) for level in index))}


def _as_rule(grids: Sequence[tuple[np.ndarray, np.ndarray]], coefficients: Sequence[int]) -> Rule:
    points, log_weights = map(np.concatenate, zip(*grids, strict=True))
    ends, n_axes = np.cumsum([len(own) for own, _ in grids]), 1 + np.flatnonzero(points.any(axis=0)).max(initial=-1)
    has_nodes = [own[:, :n_axes].any(axis=0) for own, _ in grids]
    table = np.column_stack([np.append(0, ends[:-1]), ends, coefficients, has_nodes]).astype(np.int64)
    return Rule(in_every_lane(points[:, :n_axes]), in_every_lane(log_weights), np.ascontiguousarray(table))


@lru_cache(maxsize=256)
def sparse_rule(indices: tuple[Index, ...]) -> Rule:
    """Smolyak's combination, applied to the integrals' logarithms: each is then a sum of positive terms."""
    coefficients: Counter[Index] = Counter()
    for index in _with_coarser(indices):
        coefficients.update(dict(_differences(index)))
    used = sorted(index for index, coefficient in coefficients.items() if coefficient)
    return _as_rule([product_grid(index) for index in used], [coefficients[index] for index in used]) if used else BOUND


@lru_cache(maxsize=8)
def sampled_rule(n_axes: int, n_samples: int, seed: int) -> Rule:
    """Importance sampling at fixed, mirrored Sobol points."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    half = _WIDENING * ndtri(qmc.Sobol(n_axes, seed=seed).random(n_samples // 2) + 2.0**-31)
    weights = np.exp(-0.5 * (1 - _WIDENING**-2) * (half**2).sum(axis=1))
    # All subjects share the points, so their errors add up. Reweighting to the exact low moments removes most of it.
    i, j = np.triu_indices(n_axes)
    moments = np.column_stack([np.ones(len(half)), half[:, i] * half[:, j] - (i == j), half**4 - 3])
    target, tilt = np.eye(moments.shape[1])[0], np.zeros(moments.shape[1])
    weights /= weights.sum()
    for _ in range(30):
        tilted = weights * np.exp(moments @ tilt)
        tilt += np.linalg.solve((moments.T * tilted) @ moments, target - tilted @ moments)
    return _as_rule([(np.vstack([half, -half]), np.tile(np.log(tilted / 2), 2))], [1])


def first_quadrature(n_axes: int) -> QuadratureSpec:
    """A few nodes along the leading axis, for use until a rule is chosen."""
    return QuadratureSpec(((2, *[0] * (n_axes - 1)),)) if n_axes else QuadratureSpec()


class _GridSearch:
    """Refines a sparse grid wherever that changes the value or the gradient by more than is tolerated."""

    def __init__(self, evaluate: Evaluate, excess: Excess, n_axes: int, ranked: bool) -> None:
        self._result = cache(lambda index: evaluate(QuadratureSpec((index,))))
        self._addition = cache(self._find_addition)
        self._excess = excess
        self._n_axes = n_axes
        self._ranked = ranked

    def _find_addition(self, index: Index) -> tuple[float, float]:
        """What a grid adds to all the coarser ones: as a multiple of the tolerance, and in the value."""
        change = np.sum([sign * self._result(lower) for lower, sign in _differences(index)], axis=0)
        return float(np.nan_to_num(self._excess(change), nan=np.inf)), abs(float(change[0]))

    def refine(self, looseness: float, most_points: int, must_stop: Callable[[], bool]) -> tuple[QuadratureSpec, bool]:
        """The grid for ``looseness`` times the tolerance, and whether the search had room and time to finish."""
        origin = (0,) * self._n_axes
        chosen = [origin, _finer(origin, 0)]
        left_out: set[Index] = set()  # refinements that add too little
        unrefined: set[Index] = set()  # grids whose refinements could not be tried
        is_finished = True
        for index in chosen:  # which grows meanwhile
            for axis in range(self._n_axes):
                candidate = _finer(index, axis)
                if candidate[axis] == len(_COUNTS):
                    unrefined.add(index)
                    continue
                if math.prod(_COUNTS[level] for level in candidate) > most_points or must_stop():
                    is_finished = False
                if not is_finished:
                    unrefined.add(index)
                elif self._addition(candidate)[0] <= looseness:
                    left_out.add(candidate)
                    if self._ranked and not any(index[axis:]):
                        break
                elif candidate not in chosen:
                    chosen.append(candidate)
                    is_finished = len(sparse_rule(tuple(chosen)).points) <= most_points
        remainder = sorted(left_out - _with_coarser(chosen) | unrefined - {origin})
        error = sum(self._addition(index)[1] for index in remainder)
        accurate = origin not in unrefined and all(self._addition(index)[0] <= _COARSE for index in unrefined)
        coarse = [*chosen[:2], *(index for index in chosen[2:] if self._addition(index)[0] > _COARSE * looseness)]
        return QuadratureSpec(tuple(chosen), error=error, accurate=accurate, coarse_indices=tuple(coarse)), is_finished


def choose_rule(
    evaluate: Evaluate,
    excess: Excess,
    n_axes: int,
    ranked: bool,
    most_points: int | None = None,
    must_stop: Callable[[], bool] = lambda: False,
) -> QuadratureSpec:
    """The rule that a finer one would change by no more than is tolerated.

    ``excess`` gives the size of a change in the value and gradient as a multiple of the tolerance. With ``ranked``,
    each axis is known to matter less than the one before it. Once ``must_stop``, the rule is taken as it is.

    With ``most_points``, the tolerance gives way as the grid grows. Without it, sampling takes over from a large grid.
    """
    if n_axes == 0:
        return QuadratureSpec()
    search = _GridSearch(evaluate, excess, n_axes, ranked)
    if most_points is None:
        choice, is_finished = search.refine(1.0, MOST_POINTS, must_stop)
        if is_finished or must_stop() or n_axes <= _FEW_AXES:
            return choice
        return _choose_samples(evaluate, excess, n_axes)
    for looseness, n_points in _THRIFTY_GRIDS:
        choice, is_finished = search.refine(looseness, min(n_points, most_points), must_stop)
        if is_finished or must_stop():
            break
    return choice


def _choose_samples(evaluate: Evaluate, excess: Excess, n_axes: int) -> QuadratureSpec:
    """The error is judged by two other scramblings of the points."""
    for n_samples in _SAMPLE_SIZES:
        own, *others = (evaluate(QuadratureSpec((), n_samples, n_axes, seed)) for seed in range(3))
        worst = max(excess(other - own) for other in others)
        if worst <= 1:
            break
    return QuadratureSpec((), n_samples, n_axes, 0, float(max(abs(other[0] - own[0]) for other in others)), worst <= 10)
