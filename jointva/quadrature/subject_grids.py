"""Each subject's points for its random effects, at any stage of refinement."""

import math
from functools import cache, lru_cache, reduce

import numpy as np

from ..kernels.prediction.records import Grids
from ..kernels.records import LANES, zero_packs
from .rules import gauss_hermite, sampled_rule

_COUNTS = np.array([1, 2, 3, 4, 5, 7, 9, 12, 16, 21, 28, 37, 48, 62, 80, 104, 135, 175, 230, 300, 390, 500])
_MOST_HERMITE = 9
_FIRST_LIMIT = 15  # the place in _COUNTS that the first stage may reach, so that every later one can go further
_FIRST_ERROR, _GAIN = 2e-3, 0.15
_FIRST_SIZE = 1 << 11  # of the quasi-random points, which replace a product grid of over twice as many
_SAMPLED = len(_COUNTS)


def _places(importance: np.ndarray, stage: int) -> np.ndarray:
    """In _COUNTS. This only guesses at the error; an axis that has nodes gets more at each stage, which checks it."""
    variance = np.clip(np.nan_to_num(importance), 1e-30, 1e6)
    rate, places = np.log(variance / (2.5 + variance)), np.zeros(importance.shape, dtype=np.intp)
    # Along a wide axis a risk is nearly a step. Rules too coarse to resolve it could agree by chance.
    to_resolve = 12 * variance / np.sqrt(0.5 + variance)
    for own in range(stage + 1):
        wanted = np.searchsorted(_COUNTS, np.maximum(math.log(_FIRST_ERROR * _GAIN**own) / rate, to_resolve))
        places = np.maximum(np.minimum(wanted, _FIRST_LIMIT + own), places + (places > 0))
    return np.maximum.accumulate(places[:, ::-1], axis=1)[:, ::-1]


def _in_packs(log_weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(eights, 1 + axes, lanes). Padding has no weight."""
    table = np.zeros((-(-len(points) // LANES) * LANES, 1 + points.shape[1]))
    table[:, 0] = -1e4
    table[: len(points)] = np.column_stack([log_weights, points])
    return table.reshape(-1, LANES, table.shape[1]).transpose(0, 2, 1).copy()


@cache
def _normal_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Hermite's nodes close in only as the root of their number, so large rules are trapezoids with stretched tails."""
    if n <= _MOST_HERMITE:
        return gauss_hermite(n)
    x = np.linspace(-1, 1, n) * 0.8 * n**0.175
    weights = np.cosh(x) * np.exp(-0.5 * (3 * np.sinh(x)) ** 2)
    return 3 * np.sinh(x), weights / weights.sum()


@lru_cache(maxsize=256)
def _product_grid(places: bytes) -> np.ndarray:
    rules = [_normal_rule(int(_COUNTS[place])) for place in places]
    log_weights = np.ravel(reduce(np.add.outer, (np.log(weights) for _, weights in rules), np.zeros(1)))
    points = np.array(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"))
    return _in_packs(log_weights, points.reshape(len(rules), len(log_weights)).T)


@lru_cache(maxsize=16)
def _sampled_grid(n_axes: int, stage: int) -> np.ndarray:
    rule = sampled_rule(n_axes, _FIRST_SIZE << stage, stage)
    return _in_packs(rule.log_weights[:, 0], rule.points[..., 0])


def choose_grids(importance: np.ndarray, stage: int) -> Grids:
    places = np.zeros((len(importance), importance.shape[1] + 1), dtype=np.uint8)
    places[:, :-1] = _places(importance, stage)
    too_many = np.log(_COUNTS)[places].sum(axis=1) > math.log(2 * _FIRST_SIZE << stage)
    places[too_many] = _SAMPLED * (places[too_many] > 0)
    patterns, pattern = np.unique(places.view(f"S{places.shape[1]}").ravel(), return_inverse=True)  # drops end zeros
    grids = [_sampled_grid(len(own), stage) if _SAMPLED in own else _product_grid(own) for own in patterns.tolist()]
    n_eights, heights = np.array([grid.shape[:2] for grid in grids], dtype=np.int64).T
    points = zero_packs(int(n_eights @ heights))
    np.concatenate([grid.reshape(-1, LANES) for grid in grids], out=points)
    starts = np.cumsum(n_eights * heights) - n_eights * heights
    return Grids(points, np.column_stack([starts, n_eights, heights - 1])[pattern])
