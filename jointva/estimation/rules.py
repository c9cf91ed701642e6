"""Points for expectations over the random effects, and how many each principal axis needs."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..kernels.records import Rule, in_every_lane, zero_packs

BOUND = Rule(zero_packs(0, 0), zero_packs(0))

# Three nodes are the roots of the cubic Hermite polynomial, so they would not see skewness at all.
_COUNTS = (1, 4, 6, 9, 13, 19, 28, 42, 64)
_LARGEST_GRID = 6_000
_NEGLIGIBLE = 1e-12  # a grid point's weight
_SAMPLE_SIZES = (1 << 12, 1 << 14)
_WIDENING = 1.1  # of the sampling density: the true tails can be heavier than the approximation's


class Choice(NamedTuple):
    counts: tuple[int, ...]  # nodes along each axis
    n_samples: int = 0  # quasi-random points in place of the grid
    error: float = 0.0  # in the log-likelihood
    accurate: bool = True

    @property
    def rule(self) -> Rule:
        return sampled_rule(len(self.counts), self.n_samples, 0) if self.n_samples else grid_rule(self.counts)

    def __str__(self) -> str:
        return (
            f"{self.n_samples:,} quasi-random points"
            if self.n_samples
            else f"{' x '.join(map(str, self.counts))} nodes"
        )


def _as_rule(points: np.ndarray, log_weights: np.ndarray) -> Rule:
    return Rule(in_every_lane(points), in_every_lane(log_weights))


@lru_cache(maxsize=64)
def grid_rule(counts: tuple[int, ...]) -> Rule:
    """A product of Gauss-Hermite rules. Corners are left out where they weigh nothing beside their axes' tails."""
    if not counts:
        return BOUND
    nodes, weights = zip(*map(np.polynomial.hermite_e.hermegauss, counts), strict=True)
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    logs = np.stack(np.meshgrid(*(np.log(w / w.sum()) for w in weights), indexing="ij"), axis=-1).reshape(points.shape)
    kept = logs.sum(axis=1) - logs.min(axis=1) > math.log(_NEGLIGIBLE) / 2
    return _as_rule(points[kept], logs.sum(axis=1)[kept])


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
    return _as_rule(np.vstack([half, -half]), np.tile(np.log(tilted / 2), 2))


def choose_rule(
    evaluate: Callable[[Rule], np.ndarray], excess: Callable[[np.ndarray], float], n_axes: int, start: Choice | None
) -> Choice:
    """Adds nodes along each axis for as long as they change the value or the gradient by more than is tolerated.

    ``excess`` gives the size of such a change as a multiple of the tolerance.
    """
    if n_axes == 0:
        return Choice(())
    if start is not None and start.n_samples:
        return _choose_samples(evaluate, excess, n_axes)
    counts = start.counts if start is not None and start.counts else (_COUNTS[2],)
    current, error, accurate, axis = evaluate(grid_rule(counts)), 0.0, True, 0
    while axis < n_axes and axis <= len(counts):
        step = _COUNTS.index(counts[axis] if axis < len(counts) else 1) + 1
        finer = (*counts[:axis], _COUNTS[step], *counts[axis + 1 :])
        if math.prod(finer) > 4 * _LARGEST_GRID:
            return _choose_samples(evaluate, excess, n_axes)
        trial = evaluate(grid_rule(finer))
        change = trial - current
        needed = not excess(change) <= 1
        if needed and math.prod(finer) > _LARGEST_GRID:
            return _choose_samples(evaluate, excess, n_axes)
        if needed and step + 1 < len(_COUNTS):
            counts, current = finer, trial
        else:
            error, accurate, axis = error + abs(change[0]), accurate and not needed, axis + 1
    return Choice(counts, 0, float(error), accurate)


def _choose_samples(
    evaluate: Callable[[Rule], np.ndarray], excess: Callable[[np.ndarray], float], n_axes: int
) -> Choice:
    """The error is judged by two other scramblings of the points."""
    for n_samples in _SAMPLE_SIZES:
        own, *others = (evaluate(sampled_rule(n_axes, n_samples, seed)) for seed in range(3))
        worst = max(excess(other - own) for other in others)
        if worst <= 1:
            break
    return Choice((0,) * n_axes, n_samples, float(max(abs(other[0] - own[0]) for other in others)), worst <= 10)
