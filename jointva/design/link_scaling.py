"""Scales a hazard's non-linear associations, from a rough normal distribution of each argument.

The scales only condition the problem and place the tables. They change no estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..limits import MAX_LINK_ARGUMENTS
from .hazard_columns import HazardColumns
from .link_functions import ArgumentScale, tabulate
from .whitening import qr_triangle, whiten

_N_DRAWS = 400
_STANDARD_NORMALS = np.random.default_rng(0).standard_normal((MAX_LINK_ARGUMENTS, _N_DRAWS))
_SD_OF_LOG_ODDS = 3.0  # a usual one between subjects, which no residual tells beforehand
_WIDER = 3.0  # a copy of the draws is stretched so much, to tell functions apart that differ only in the tails
_WIDER_SHARE = 1e-4  # the weight of that copy


class LinkScaling(NamedTuple):
    """The rough distributions in one hazard's non-linear associations."""

    arguments: list[ArgumentScale]
    means: np.ndarray  # (non-linear associations,): of the product of each one's functions
    transform: np.ndarray  # (those, those): whitens them, so that alpha = transform @ standardised alpha


def _argument_scale(
    columns: HazardColumns, argument: int, least_squares: np.ndarray, moments: np.ndarray, loadings: np.ndarray
) -> ArgumentScale:
    """Returns one argument's scale. The random effects are taken to share the markers' whole residual variance."""
    features = columns.arguments[argument]
    factor = next(f for each in columns.event.associations for f in each.factors if f.argument == features)
    marker = next((columns.markers[f.part].name for f in features if f.marker is not None), "")
    checks.association_is_not_zero(factor.argument_name, marker, not loadings.any())

    centre = float(moments[0, 1:] @ least_squares)
    variance_of_mean = max(float(least_squares @ moments[1:, 1:] @ least_squares) - centre**2, 0.0)
    variance_around_mean = (loadings**2).sum() / loadings.any(axis=0).sum()
    if any(columns.markers[f.part].family in ("binomial", "ordinal") for f in features if f.follows_curve):
        variance_around_mean *= _SD_OF_LOG_ODDS**2
    return ArgumentScale(centre, float(np.sqrt(variance_of_mean + variance_around_mean)))


def _products(columns: HazardColumns, scales: Sequence[ArgumentScale], standardised: np.ndarray) -> np.ndarray:
    """Returns the product of each non-linear association's functions at some draws, as (associations, draws)."""
    products = np.ones((len(columns.non_linear), standardised.shape[1]))
    for product, index in zip(products, columns.non_linear, strict=True):
        for factor in columns.event.associations[index].factors:
            argument = columns.arguments.index(factor.argument)
            product *= factor(scales[argument].at(standardised[argument]))
    return products


def _whitening(columns: HazardColumns, products: np.ndarray, multiplier_moments: np.ndarray) -> np.ndarray:
    """Whitens the associations, and refuses those that are constant or add up to another.

    ``products`` are centred, and weighted so that their squares sum to their variance. They are taken to be independent
    of the multipliers.
    """
    values, vectors = np.linalg.eigh(multiplier_moments)
    multipliers = vectors * np.sqrt(np.where(values > 1e-12 * values.max(), values, 0.0))
    at_draws = (multipliers[:, :, None] * products[:, None]).reshape(len(products), -1)
    whitening = whiten(qr_triangle(at_draws), 1.0)
    whitening.require_independent([columns.event.associations[i].name for i in columns.non_linear], "associations")
    return whitening.transform


def scale_links(
    columns: HazardColumns, moments: np.ndarray, least_squares: Sequence[np.ndarray], loadings: Sequence[np.ndarray]
) -> LinkScaling:
    """Scales the arguments and the associations, and refuses a function that cannot be used.

    ``moments`` has the mean products, over the time at risk, of a one and the columns of z that follow the formula's.
    For each argument, ``least_squares`` weights those columns, and ``loadings`` (phi, d) the standardised effects.
    """
    checks.within_limit(
        "different arguments of non-linear associations in one hazard",
        len(columns.arguments),
        MAX_LINK_ARGUMENTS,
        " Each is a dimension to integrate over at every time. Let the others enter linearly.",
    )
    scales = [
        _argument_scale(columns, argument, weights, moments, of_argument)
        for argument, (weights, of_argument) in enumerate(zip(least_squares, loadings, strict=True))
    ]
    for index in columns.non_linear:
        for factor in columns.event.associations[index].factors:
            tabulate(factor, scales[columns.arguments.index(factor.argument)])

    rows = [1 + columns.of_associations[index][0].in_z.start - len(columns.order) for index in columns.non_linear]
    draws = np.hstack([_STANDARD_NORMALS, (_WIDER * _STANDARD_NORMALS).clip(-8, 8)])
    weights = np.repeat([1 - _WIDER_SHARE, _WIDER_SHARE], _N_DRAWS) / _N_DRAWS
    products = _products(columns, scales, draws)
    means = products @ weights
    centred = (products - means[:, None]) * np.sqrt(weights)
    centred[np.ptp(products, axis=1) <= 1e-12 * np.abs(means)] = 0.0
    return LinkScaling(scales, means, _whitening(columns, centred, moments[np.ix_(rows, rows)]))
