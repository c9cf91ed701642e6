"""Rules for a prediction's integral over the random effects.

A fit uses one rule for all subjects, since only the sum over them matters. A prediction must be accurate for each
subject, so each gets a product grid of their own, which grows with the *stage* of refinement.
"""

import math
from functools import cache, lru_cache, reduce

import numpy as np

from ..kernels.prediction.records import Grids
from ..kernels.records import LANES, zero_packs
from .rules import gauss_hermite, sampled_rule

# The nodes along one axis, by level
_COUNTS = np.array([1, 2, 3, 4, 5, 7, 9, 12, 16, 21, 28, 37, 48, 62, 80, 104, 135, 175, 230, 300, 390, 500])
_SAMPLED = len(_COUNTS)  # in place of a level, for an axis of quasi-random points
_MOST_HERMITE = 9  # nodes
_FIRST_LEVEL_LIMIT = 15  # that the first stage may reach, so that every later one can go further
_FIRST_ERROR = 2e-3  # that the first stage aims at
_ERROR_FACTOR = 0.15  # from one stage's aim to the next
_FIRST_SAMPLE = 1 << 11  # quasi-random points, which replace a product grid of over twice as many
_FIRST_DEALT_SAMPLE = 1 << 13  # quasi-random points that a cohort shares
_LEAST_DEALT = 32  # of those, for a subject
_NO_WEIGHT = -1e4  # a log weight


def _levels(importance: np.ndarray, stage: int) -> np.ndarray:
    """(subjects, axes): the level along each axis, from the variance of a log hazard along it.

    This only guesses at the error. An axis that has nodes gets more at each stage, which checks the guess.
    """
    variance = np.clip(np.nan_to_num(importance), 1e-30, 1e6)
    log_error_per_node = np.log(variance / (2.5 + variance))
    # Along a wide axis a risk is nearly a step. Rules too coarse to resolve it could agree by chance.
    nodes_to_resolve = 12 * variance / np.sqrt(0.5 + variance)

    levels = np.zeros(importance.shape, dtype=np.intp)
    for earlier_stage in range(stage + 1):
        nodes_for_error = math.log(_FIRST_ERROR * _ERROR_FACTOR**earlier_stage) / log_error_per_node
        wanted = np.searchsorted(_COUNTS, np.maximum(nodes_for_error, nodes_to_resolve))
        levels = np.maximum(np.minimum(wanted, _FIRST_LEVEL_LIMIT + earlier_stage), levels + (levels > 0))
    # No axis has fewer nodes than a later one, so those with a single node come last and can be dropped.
    return np.maximum.accumulate(levels[:, ::-1], axis=1)[:, ::-1]


def _in_packs(log_weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(packs, 1 + axes, lanes): the log weights and coordinates of eight points at a time. Padding has no weight."""
    n_packs = math.ceil(len(points) / LANES)
    table = np.zeros((n_packs * LANES, 1 + points.shape[1]))
    table[:, 0] = _NO_WEIGHT
    table[: len(points)] = np.column_stack([log_weights, points])
    return table.reshape(n_packs, LANES, table.shape[1]).transpose(0, 2, 1).copy()


@cache
def _normal_rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for a standard normal.

    The spacing of Gauss-Hermite nodes shrinks only as the root of their number. So a large rule is the trapezoid rule,
    in a variable that stretches the tails.
    """
    if n_nodes <= _MOST_HERMITE:
        return gauss_hermite(n_nodes)
    x = np.linspace(-1, 1, n_nodes) * 0.8 * n_nodes**0.175
    nodes = 3 * np.sinh(x)
    weights = np.cosh(x) * np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


@lru_cache(maxsize=256)
def _product_grid(levels: bytes) -> np.ndarray:
    """The grid, in packs, that has one level in each byte."""
    rules = [_normal_rule(int(_COUNTS[level])) for level in levels]
    log_weights = np.ravel(reduce(np.add.outer, (np.log(weights) for _, weights in rules), np.zeros(1)))
    points = np.array(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"))
    return _in_packs(log_weights, points.reshape(len(rules), len(log_weights)).T)


@lru_cache(maxsize=16)
def _sampled_grid(n_axes: int, stage: int) -> np.ndarray:
    """Quasi-random points, in packs. Each stage has twice as many, and another scrambling."""
    rule = sampled_rule(n_axes, _FIRST_SAMPLE << stage, seed=stage)
    return _in_packs(rule.log_weights[:, 0], rule.points[..., 0])


def choose_grids(importance: np.ndarray, stage: int) -> Grids:
    """Each subject's grid. ``importance`` is (subjects, axes); subjects who need the same grid share it."""
    n_subjects, n_axes = importance.shape
    levels = np.zeros((n_subjects, n_axes + 1), dtype=np.uint8)  # the spare column allows for a model without axes
    levels[:, :-1] = _levels(importance, stage)
    is_too_large = np.log(_COUNTS)[levels].sum(axis=1) > math.log(2 * (_FIRST_SAMPLE << stage))
    levels[is_too_large] = _SAMPLED * (levels[is_too_large] > 0)

    # Read as a string of bytes, a row loses its trailing zeros, which are the axes with a single node.
    patterns, pattern_of_subject = np.unique(levels.view(f"S{n_axes + 1}").ravel(), return_inverse=True)
    grids = [
        _sampled_grid(len(pattern), stage) if _SAMPLED in pattern else _product_grid(pattern)
        for pattern in patterns.tolist()
    ]
    n_packs, n_rows = np.array([grid.shape[:2] for grid in grids], dtype=np.int64).T
    sizes = n_packs * n_rows
    points = zero_packs(int(sizes.sum()))
    np.concatenate([grid.reshape(-1, LANES) for grid in grids], out=points)
    spans = np.column_stack([np.cumsum(sizes) - sizes, n_packs, n_rows - 1])
    return Grids(points, spans[pattern_of_subject])


@lru_cache(maxsize=2)
def dealt_grids(n_subjects: int, n_axes: int, stage: int) -> tuple[Grids, np.ndarray]:
    """Deals one sample of quasi-random points out among the subjects, for an integral of their mean.

    Returns the subjects' grids, and the total weight of each. A subject gets a run of points and their mirror images.
    """
    n_runs = 1 << (n_subjects - 1).bit_length()
    n_points_each = max(_FIRST_DEALT_SAMPLE // n_runs, _LEAST_DEALT) << stage
    rule = sampled_rule(n_axes, n_runs * n_points_each, seed=stage)
    mirrored_runs = np.arange(n_runs * n_points_each).reshape(2, n_runs, -1)
    dealt = mirrored_runs[:, :n_subjects].swapaxes(0, 1).ravel()
    log_weights = rule.log_weights[dealt, 0]

    table = _in_packs(log_weights, rule.points[dealt, :, 0]).reshape(-1, LANES)
    points = zero_packs(len(table))
    points[:] = table
    n_packs = n_points_each // LANES
    spans = np.array([[subject * n_packs * (1 + n_axes), n_packs, n_axes] for subject in range(n_subjects)], np.int64)
    return Grids(points, spans), np.exp(log_weights).reshape(n_subjects, -1).sum(axis=1)
