"""Whitens a hazard's columns, so that the kernels see orthonormal functions of time.

z is whitened over the time at risk. phi is the whitened version of the independent ones among the random columns. It
must span them wherever the kernels use it, so its whitening also covers the time before entry and the event times.

Each shard reduces its rows to a few small matrices with `hazard_moments`, and `scale_hazard` combines those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..data.runs import ragged_ranges
from .episodes import BEFORE_ENTRY
from .hazard_columns import HazardColumns
from .hazard_nodes import NodeBatch
from .hazards import Hazard, HazardPoints
from .markers import MarkerScaling
from .predictor_columns import PredictorColumns
from .whitening import Whitening, merge_triangles, qr_triangle, whiten

_WEIGHT_WHEN_NOT_AT_RISK = 1e-2  # in phi's whitening, of the time before entry and of the event times


class HazardMoments(NamedTuple):
    """What one shard contributes to a hazard's scaling. The lists have a `qr_triangle` for each batch of points."""

    z: list[np.ndarray]  # of the formula's columns, over the time at risk
    phi: list[np.ndarray]  # of the random columns, over the time at risk and, with a small weight, before entry
    phi_at_events: list[np.ndarray]  # of the random columns at the event times
    products: np.ndarray  # (formula's columns, 1 + means' columns): integrals of their products with 1 and the means'
    exposure: float  # the time at risk
    offset_exposure: float  # the integral of exp(offset) over the time at risk


def _z_at_risk(batch: NodeBatch, segment: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns z at some nodes of some segments, times the roots of the nodes' weights; and those roots."""
    n_constant = len(batch.constant_z)
    root_weight = np.sqrt(batch.weight)
    z = np.empty((n_constant + len(batch.columns.fixed), len(node)))
    # The indices are in range. Under any mode but "raise", numpy writes straight into the output.
    batch.constant_z.take(segment, axis=1, out=z[:n_constant], mode="clip")
    (batch.columns.fixed * root_weight).take(node, axis=1, out=z[n_constant:], mode="clip")
    root_weight = root_weight[node]
    z[:n_constant] *= root_weight
    return z, root_weight


def hazard_moments(
    hazard: Hazard, at_nodes: Iterable[NodeBatch], at_events: Iterable[tuple[HazardPoints, PredictorColumns]]
) -> HazardMoments:
    """Integrates the products of a hazard's columns over one shard's follow-up, from its coarsest nodes in time."""
    n_formula = len(hazard.columns.order)
    n_mean_columns = sum(len(mean.names) for mean in hazard.columns.means)
    z_triangles = []
    phi_triangles = []
    products = np.zeros((n_formula, 1 + n_mean_columns))
    exposure = 0.0
    offset_exposure = 0.0
    for batch in at_nodes:
        at_risk = (hazard.segments.phase[batch.segments] != BEFORE_ENTRY).nonzero()[0]
        index, rank = ragged_ranges(batch.n_nodes[at_risk])
        segment = at_risk[index]
        node = batch.first_node[segment] + rank

        # A node that several subjects share counts once for each of them.
        weight_at_risk = batch.weight * np.bincount(node, minlength=len(batch.weight))
        weight_before_entry = batch.weight * batch.n_uses() - weight_at_risk
        phi_weight = weight_at_risk + _WEIGHT_WHEN_NOT_AT_RISK * weight_before_entry
        phi_triangles.append(qr_triangle(batch.columns.random * np.sqrt(phi_weight)))
        exposure += float(weight_at_risk.sum())
        offset_exposure += float(np.dot(weight_at_risk, np.exp(batch.columns.offset)))

        if len(node):
            z, root_weight = _z_at_risk(batch, segment, node)
            z_triangles.append(qr_triangle(z[:n_formula]))
            products[:, 0] += np.dot(z[:n_formula], root_weight)
            products[:, 1:] += np.dot(z[:n_formula], z[n_formula:].T)

    event_triangles = [qr_triangle(columns.random) for _, columns in at_events]
    return HazardMoments(z_triangles, phi_triangles, event_triangles, products, exposure, offset_exposure)


@dataclass(frozen=True)
class HazardScaling:
    """The change from a hazard's columns in the user's units to those that the kernels see."""

    # (columns of z, columns of the kernels' z): the kernels' z = z_transform' z.
    # No constant column draws on a later one, so it stays constant.
    z_transform: np.ndarray
    phi: Whitening  # of the random columns: phi = phi.transform' random_columns[phi.kept]
    log_rate: np.ndarray  # (formula's columns,): the whitened coefficients of a constant hazard, where a fit starts


def _mean_transform(n_columns: int, marker: MarkerScaling) -> np.ndarray:
    """Returns the matrix that takes a linked marker's fixed columns and offsets to the kernels' columns for its mean.

    Its shape is (fixed columns + offsets, 1 + fixed columns). The first of the kernels' columns is the least-squares
    mean, to which each offset adds itself. The others go with the marker's standardised coefficients.
    """
    n_fixed = len(marker.least_squares)
    transform = np.zeros((n_columns, 1 + n_fixed))
    transform[:n_fixed, 0] = marker.least_squares
    transform[n_fixed:, 0] = 1.0
    transform[:n_fixed, 1:] = marker.scale * marker.x_transform
    return transform


def _z_transform(
    columns: HazardColumns, whitening: Whitening, projections: np.ndarray, markers: Sequence[MarkerScaling]
) -> np.ndarray:
    """Extends the whitening of the formula's columns to the linked markers' means, if the hazard has any.

    ``projections`` is (formula's columns, means' columns): each of the latter regressed on the whitened former.
    """
    if not columns.means:
        return whitening.transform
    mean_transforms = [
        _mean_transform(len(mean.names), markers[association.marker])
        for association, mean in zip(columns.mean_associations, columns.means, strict=True)
    ]
    transform = block_diag(whitening.transform, *mean_transforms)

    # Orthogonalise each least-squares mean against the formula's columns. Otherwise a change in alpha would move the
    # whole log hazard, and gamma would have to follow it.
    n_formula = len(columns.order)
    least_squares_means = transform[n_formula:, columns.mean_starts]
    transform[:n_formula, columns.mean_starts] = -whitening.transform @ projections @ least_squares_means
    return transform


def _whiten_random_columns(shards: Sequence[HazardMoments], exposure: float, n_events: int) -> Whitening:
    """Returns the whitening that defines phi. All events together weigh a small share of the time at risk."""
    event_factor = np.sqrt(_WEIGHT_WHEN_NOT_AT_RISK * exposure / n_events)
    at_nodes = [triangle for shard in shards for triangle in shard.phi]
    at_events = [triangle * event_factor for shard in shards for triangle in shard.phi_at_events]
    return whiten(merge_triangles(at_nodes + at_events), exposure)


def scale_hazard(
    columns: HazardColumns, shards: Sequence[HazardMoments], n_events: int, markers: Sequence[MarkerScaling]
) -> HazardScaling:
    """Combines the shards' moments into one scaling. Refuses a formula whose columns are collinear."""
    exposure = sum(shard.exposure for shard in shards)
    whitening = whiten(merge_triangles([triangle for shard in shards for triangle in shard.z]), exposure)
    whitening.require_independent([columns.event.fixed.names[k] for k in columns.order], "hazard's terms")

    # The coefficients of a constant, and then of each of the means' columns, in a regression on the whitened columns.
    projections = whitening.transform.T @ sum(shard.products for shard in shards) / exposure
    log_crude_rate = np.log(n_events / sum(shard.offset_exposure for shard in shards))
    return HazardScaling(
        z_transform=_z_transform(columns, whitening, projections[:, 1:], markers),
        phi=_whiten_random_columns(shards, exposure, n_events),
        log_rate=log_crude_rate * projections[:, 0],
    )
