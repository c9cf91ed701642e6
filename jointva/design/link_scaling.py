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

_STANDARD_NORMALS = np.random.default_rng(0).standard_normal((MAX_LINK_ARGUMENTS, 400))
_WIDER = 3.0  # the draws are stretched so much to tell functions apart that differ only in the tails


class LinkScaling(NamedTuple):
    """The rough distributions in one hazard's non-linear associations."""

    arguments: list[ArgumentScale]
    means: np.ndarray  # (non-linear associations,): of the product of each one's functions
    sizes: np.ndarray  # and that product's standard deviation, times the root mean square of the multiplier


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
    return ArgumentScale(centre, float(np.sqrt(variance_of_mean + variance_around_mean)))


def _products(columns: HazardColumns, scales: Sequence[ArgumentScale], standardised: np.ndarray) -> np.ndarray:
    """Returns the product of each non-linear association's functions at some draws, as (associations, draws)."""
    products = np.ones((len(columns.non_linear), standardised.shape[1]))
    for product, index in zip(products, columns.non_linear, strict=True):
        for factor in columns.event.associations[index].factors:
            argument = columns.arguments.index(factor.argument)
            product *= factor(scales[argument].at(standardised[argument]))
    return products


def _require_independent(columns: HazardColumns, products: np.ndarray, multiplier_moments: np.ndarray) -> None:
    """Refuses associations that are constant or add up to another, as value(m) + ns(value(m), 3) do."""
    values, vectors = np.linalg.eigh(multiplier_moments)
    multipliers = vectors * np.sqrt(np.where(values > 1e-12 * values.max(), values, 0.0))
    centred = products - products.mean(axis=1, keepdims=True)
    centred[np.ptp(products, axis=1) <= 1e-12 * np.abs(products).max(axis=1)] = 0.0
    at_draws = (multipliers[:, :, None] * centred[:, None]).reshape(len(products), -1)
    names = [columns.event.associations[index].name for index in columns.non_linear]
    whiten(qr_triangle(at_draws), 1.0).require_independent(names, "associations")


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
    multiplier_moments = moments[np.ix_(rows, rows)]
    wide_products = _products(columns, scales, (_WIDER * _STANDARD_NORMALS).clip(-8, 8))
    _require_independent(columns, wide_products, multiplier_moments)

    products = _products(columns, scales, _STANDARD_NORMALS)
    sds = products.std(axis=1)
    sds = np.where(sds > 1e-9 * wide_products.std(axis=1), sds, wide_products.std(axis=1))  # as for a bend in a tail
    return LinkScaling(scales, products.mean(axis=1), sds * np.sqrt(multiplier_moments.diagonal()))
