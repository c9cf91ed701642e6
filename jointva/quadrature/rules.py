"""Rules for a fit's integrals over the random effects: sparse Gauss-Hermite grids, and quasi-random points.

A rule is for a standard normal vector. The kernels shift and scale it to each subject's Gaussian approximation, whose
principal axes come in order of how much the integrand bends along them. grid_search.py chooses a rule.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..kernels.records import Rule, in_every_lane, zero_packs

# A rule without points tells the kernels to compute the variational bound.
BOUND = Rule(zero_packs(0, 0), zero_packs(0), np.zeros(0, dtype=np.int64), np.zeros((0, 5), dtype=np.int64))
MOST_POINTS = 8_000  # in a sparse grid

# The nodes along one axis, by level of refinement. Three is left out: those nodes are the roots of the cubic Hermite
# polynomial, so they would not see skewness at all.
_COUNTS = (1, 4, 6, 9, 13, 19, 28, 42, 64, 96, 144)
N_LEVELS = len(_COUNTS)
_NEGLIGIBLE = 1e-6  # a grid point's weight, relative to that of its most extreme coordinate
_WIDENING = 1.1  # of the sampling density, as the true tails can be heavier than the approximation's
_COARSE_SAMPLE = 1 << 10  # quasi-random points that suffice for a Hessian
_FEWEST_EQUALLY_SPACED = 16
_TILTING_STEPS = 30

Index = tuple[int, ...]  # a product grid, as the level of refinement along each axis


def node_counts_of(indices: Iterable[Index]) -> tuple[tuple[int, ...], ...]:
    """For each product grid, its number of nodes along every axis."""
    return tuple(tuple(_COUNTS[level] for level in index) for index in indices)


def grids_with_at_least(node_counts: Iterable[Iterable[int]]) -> tuple[Index, ...]:
    """The coarsest product grids that have these numbers of nodes, or else the finest that there are."""
    finest = len(_COUNTS) - 1
    return tuple(tuple(min(bisect_left(_COUNTS, n_nodes), finest) for n_nodes in grid) for grid in node_counts)


def size_of(index: Index) -> int:
    """The number of points in a full product grid."""
    return math.prod(_COUNTS[level] for level in index)


class QuadratureSpec(NamedTuple):
    """Describes a rule: a sparse grid, quasi-random points, or with neither the variational bound."""

    indices: tuple[Index, ...] = ()  # the sparse grid includes these product grids and all coarser ones
    n_samples: int = 0  # of quasi-random points
    n_axes: int = 0  # of those points
    seed: int = 0  # of their scrambling
    error: float = 0.0  # estimated, in the log-likelihood
    accurate: bool = True  # whether that error is within the tolerance
    coarse_indices: tuple[Index, ...] = ()  # the product grids that suffice for a Hessian

    @property
    def rule(self) -> Rule:
        """The points and weights, as the kernels take them."""
        return self.points_and_weights(for_bends=False)

    def points_and_weights(self, for_bends: bool) -> Rule:
        """The `rule`, or one with the same numbers of nodes that suits a link with sharp bends, such as a spline."""
        if self.n_samples:
            return sampled_rule(self.n_axes, self.n_samples, self.seed)
        return sparse_rule(self.indices, for_bends)

    @property
    def n_points(self) -> int:
        return self.n_samples or len(self.rule.points)

    @property
    def is_bound(self) -> bool:
        return not self.indices and not self.n_samples

    @property
    def coarse(self) -> "QuadratureSpec":
        """A cheaper rule, which is accurate enough for a Hessian."""
        if self.coarse_indices:
            return QuadratureSpec(self.coarse_indices)
        return self._replace(n_samples=min(self.n_samples, _COARSE_SAMPLE))

    def __str__(self) -> str:
        if self.n_samples:
            return f"{self.n_samples:,} quasi-random points"
        finest = " x ".join(str(_COUNTS[level]) for level in np.max(self.indices, axis=0) if level)
        return f"{len(self.rule.points):,} points from a grid of {finest or 1}"


def first_quadrature(n_axes: int) -> QuadratureSpec:
    """A few nodes along the leading axis, for use until a rule is chosen."""
    if n_axes == 0:
        return QuadratureSpec()
    index = (2,) + (0,) * (n_axes - 1)
    return QuadratureSpec((index,))


@cache
def gauss_hermite(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()


def normal_rule(n_nodes: int, for_bends: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite's nodes and weights; or ``for_bends``, if they are many, equally spaced ones.

    Gauss-Hermite's rule spends further nodes mostly on the tails, and so is slow to resolve a sharp bend.
    """
    if not for_bends or n_nodes < _FEWEST_EQUALLY_SPACED:
        return gauss_hermite(n_nodes)
    reach = 1.3 * (1 + math.log(n_nodes))  # in standard deviations: 5.1 for 19 nodes, and 7.8 for 144
    nodes = np.linspace(-reach, reach, n_nodes)
    density = np.exp(-0.5 * nodes**2)
    return nodes, density / density.sum()


class Grid(NamedTuple):
    """A set of points for a standard normal expectation. `Rule` says what its rows and columns are."""

    points: np.ndarray  # (points, axes)
    log_weights: np.ndarray
    columns: np.ndarray
    resolution: np.ndarray  # (axes,): the nodes are about pi / sqrt(this) apart; zero along an axis without any
    inner_axis: int = -1


@lru_cache(maxsize=1024)
def product_grid(index: Index, for_bends: bool = False) -> Grid:
    """The product of a rule along each axis. Corners of negligible weight are left out."""
    points = np.zeros((1, 0))
    log_weights = np.zeros((1, 1))  # a column for each axis, after one of zeros
    resolution = np.zeros(len(index), dtype=np.int64)
    for axis, level in enumerate(index):
        nodes, weights = normal_rule(_COUNTS[level], for_bends)
        if level:
            resolution[axis] = round((np.pi / np.diff(nodes).min()) ** 2)
        n_so_far = len(points)
        points = np.column_stack([points.repeat(len(nodes), axis=0), np.tile(nodes, n_so_far)])
        log_weights = np.column_stack([log_weights.repeat(len(nodes), axis=0), np.tile(np.log(weights), n_so_far)])
    totals = log_weights.sum(axis=1)
    kept = np.flatnonzero(totals - log_weights.min(axis=1) > math.log(_NEGLIGIBLE))

    axes_with_nodes = np.flatnonzero(index)
    if len(axes_with_nodes) < 2:  # one row would share nothing with another
        return Grid(points[kept], totals[kept], np.zeros_like(kept), resolution)
    inner_axis = int(axes_with_nodes[-1])
    return Grid(points[kept], totals[kept], kept % _COUNTS[index[inner_axis]], resolution, inner_axis)


@lru_cache(maxsize=4096)
def difference_terms(index: Index) -> tuple[tuple[Index, int], ...]:
    """The product grids and signs whose sum is what a grid adds to all the coarser ones."""
    levels_by_axis = [(level, level - 1) if level else (0,) for level in index]
    return tuple((lower, (-1) ** (sum(index) - sum(lower))) for lower in product(*levels_by_axis))


def with_coarser(indices: Iterable[Index]) -> set[Index]:
    """These product grids, and all that are no finer along any axis."""
    return {lower for index in indices for lower in product(*(range(level + 1) for level in index))}


def _smolyak_coefficients(indices: Iterable[Index]) -> dict[Index, int]:
    """The product grids that a sparse grid combines, in order, each with its coefficient."""
    coefficients: Counter[Index] = Counter()
    for index in with_coarser(indices):
        for lower, sign in difference_terms(index):
            coefficients[lower] += sign
    return {index: coefficients[index] for index in sorted(coefficients) if coefficients[index]}


def count_points(indices: Iterable[Index]) -> int:
    """The number of points in a sparse grid, without making it."""
    return sum(len(product_grid(index).points) for index in _smolyak_coefficients(indices))


def filled_in(indices: tuple[Index, ...]) -> tuple[Index, ...]:
    """A sparse grid that includes this one, and has no more points.

    Several grids over the same axes, with those that Smolyak's formula subtracts, often have more points together than
    the one grid that includes them all.
    """
    by_axes: dict[tuple[bool, ...], list[Index]] = {}
    for index in indices:
        by_axes.setdefault(tuple(level > 0 for level in index), []).append(index)
    covers = [tuple(np.max(grids, axis=0).tolist()) for grids in by_axes.values()]
    for cover in covers:
        if cover not in indices and count_points((*indices, cover)) < count_points(indices):
            indices = (*indices, cover)
    return indices


def _as_rule(grids: Sequence[Grid], coefficients: Sequence[int]) -> Rule:
    """Puts the grids' points end to end. Trailing axes along which no grid has nodes are dropped."""
    points = np.concatenate([grid.points for grid in grids])
    log_weights = np.concatenate([grid.log_weights for grid in grids])
    columns = np.concatenate([grid.columns for grid in grids], dtype=np.int64)
    n_axes = 1 + np.flatnonzero(points.any(axis=0)).max(initial=-1)

    table = []
    start = 0
    for grid, coefficient in zip(grids, coefficients, strict=True):
        end = start + len(grid.points)
        table.append([start, end, coefficient, grid.inner_axis, 1 + grid.columns.max(), *grid.resolution[:n_axes]])
        start = end
    return Rule(in_every_lane(points[:, :n_axes]), in_every_lane(log_weights), columns, np.array(table, dtype=np.int64))


@lru_cache(maxsize=256)
def sparse_rule(indices: tuple[Index, ...], for_bends: bool = False) -> Rule:
    """Smolyak's combination of product grids.

    The kernels combine the logarithms of the grids' integrals, each of which is a sum of positive terms.
    """
    coefficients = _smolyak_coefficients(indices)
    if not coefficients:
        return BOUND
    return _as_rule([product_grid(index, for_bends) for index in coefficients], list(coefficients.values()))


def _tilted_to_normal_moments(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Reweights points so that their second and marginal fourth moments are exactly those of a standard normal.

    All subjects share the points, so their errors add up. This removes most of that error.
    """
    i, j = np.triu_indices(points.shape[1])
    moments = np.column_stack([np.ones(len(points)), points[:, i] * points[:, j] - (i == j), points**4 - 3])
    target = np.eye(moments.shape[1])[0]
    weights = weights / weights.sum()
    tilt = np.zeros(moments.shape[1])
    for _ in range(_TILTING_STEPS):  # Newton's method for an exponential tilt
        tilted = weights * np.exp(moments @ tilt)
        tilt += np.linalg.solve((moments.T * tilted) @ moments, target - tilted @ moments)
    return tilted


def sobol_normals(n_axes: int, n_samples: int, seed: int) -> np.ndarray:
    """Standard normals at scrambled Sobol points, as (samples, axes)."""
    from scipy.special import ndtri
    from scipy.stats import qmc  # slow to load, and few fits need it

    return ndtri(qmc.Sobol(n_axes, seed=seed).random(n_samples) + 2.0**-31)  # off zero, whose quantile is infinite


@lru_cache(maxsize=8)
def sampled_rule(n_axes: int, n_samples: int, seed: int) -> Rule:
    """Importance sampling at fixed Sobol points, each with its mirror image."""
    half = _WIDENING * sobol_normals(n_axes, n_samples // 2, seed)
    weights = np.exp(-0.5 * (1 - _WIDENING**-2) * (half**2).sum(axis=1))
    weights = _tilted_to_normal_moments(half, weights)
    columns = np.zeros(2 * len(half), dtype=np.int64)
    grid = Grid(np.vstack([half, -half]), np.tile(np.log(weights / 2), 2), columns, np.full(n_axes, n_samples))
    return _as_rule([grid], [1])
