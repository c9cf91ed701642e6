"""Whitens a hazard's columns, so that the kernels see orthonormal functions of time.

z is whitened over the time at risk. phi is the whitened version of the independent ones among the random columns. It
must span them wherever the kernels use it, so its whitening also covers the time before entry and the event times.

Each shard reduces its rows to a few small matrices with `hazard_moments`, and `scale_hazard` combines those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.runs import ragged_ranges
from .episodes import BEFORE_ENTRY
from .hazard_columns import HazardColumns, PlacedFeature
from .hazard_nodes import NodeBatch
from .hazards import Hazard, HazardPoints
from .link_functions import ArgumentScale
from .link_scaling import LinkScaling, scale_links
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
    mean_products: np.ndarray  # the same of 1 and the means' columns with each other; only for non-linear links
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
    n_mean_columns = hazard.columns.n_z - n_formula
    z_triangles = []
    phi_triangles = []
    products = np.zeros((n_formula, 1 + n_mean_columns))
    mean_products = np.zeros((1 + n_mean_columns, 1 + n_mean_columns))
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
            if hazard.columns.arguments:
                with_ones = np.vstack([root_weight, z[n_formula:]])
                mean_products += np.dot(with_ones, with_ones.T)

    event_triangles = [qr_triangle(columns.random) for _, columns in at_events]
    return HazardMoments(
        z_triangles, phi_triangles, event_triangles, products, mean_products, exposure, offset_exposure
    )


@dataclass(frozen=True)
class HazardScaling:
    """The change from a hazard's columns in the user's units to those that the kernels see."""

    # (columns of z, columns of the kernels' z): the kernels' z = z_transform' z.
    # No constant column draws on a later one, so it stays constant.
    z_transform: np.ndarray
    phi: Whitening  # of the random columns: phi = phi.transform' random_columns[phi.kept]
    log_rate: np.ndarray  # (formula's columns,): the whitened coefficients of a constant hazard, where a fit starts
    argument_scales: np.ndarray  # (arguments, 2): the centre and the spread of each, by which it is standardised
    link_transform: np.ndarray  # the non-linear associations are link_transform @ their part of theta

    @property
    def arguments(self) -> list[ArgumentScale]:
        return [ArgumentScale(centre, spread) for centre, spread in self.argument_scales.tolist()]


def _mean_transform(n_z: int, combination: Sequence[PlacedFeature], markers: Sequence[MarkerScaling]) -> np.ndarray:
    """Returns the matrix that takes z to the kernels' columns for the mean of a combination of features.

    The first of the kernels' columns is the least-squares mean, to which each offset and constant adds itself. The
    others go with the markers' standardised coefficients.
    """
    transform = np.zeros((n_z, 1 + sum(placed.n_coefficients for placed in combination)))
    column = 1
    for placed in combination:
        rows = transform[placed.in_z]  # a view
        n_fixed = placed.n_coefficients
        rows[n_fixed:, 0] = 1.0
        if n_fixed and placed.feature.is_variability:
            marker = markers[placed.feature.part]
            assert marker.sigma is not None
            rows[:, 0] = np.log(marker.scale) * marker.sigma.constant
            rows[:, column : column + n_fixed] = marker.sigma.transform
        elif n_fixed:
            marker = markers[placed.feature.part]
            rows[:n_fixed, 0] = marker.least_squares
            rows[:n_fixed, column : column + n_fixed] = marker.scale * marker.x_transform
        rows *= placed.feature.weight
        column += n_fixed
    return transform


def _z_transform(
    columns: HazardColumns,
    whitening: Whitening,
    projections: np.ndarray,
    markers: Sequence[MarkerScaling],
    links: LinkScaling,
) -> np.ndarray:
    """Extends the whitening of the formula's columns to the associations' and the arguments' means, if there are any.

    ``projections`` is (formula's columns, means' columns): each of the latter regressed on the whitened former.
    """
    if not columns.association_starts:
        return whitening.transform
    n_formula = len(columns.order)
    transform = np.zeros((columns.n_z, len(columns.constant.names) + columns.n_varying))
    transform[:n_formula, :n_formula] = whitening.transform

    # Orthogonalise each association's rough mean against the formula's columns. Otherwise a change in alpha would move
    # the whole log hazard, and gamma would have to follow it.
    for index, start in columns.association_starts.items():
        of_mean = _mean_transform(columns.n_z, columns.of_associations[index], markers)
        rough_mean = of_mean[n_formula:, 0]
        if index in columns.non_linear:
            rough_mean = rough_mean * links.means[columns.non_linear.index(index)]
            transform[:, start + 1] = of_mean[:, 0]  # the multiplier
        else:
            transform[:, start : start + of_mean.shape[1]] = of_mean
        transform[:n_formula, start] = -whitening.transform @ projections @ rough_mean

    for combination, start, scale in zip(columns.of_arguments, columns.argument_starts, links.arguments, strict=True):
        of_mean = _mean_transform(columns.n_z, combination, markers)
        of_mean[combination[-1].in_z, 0] = -scale.centre
        transform[:, start : start + of_mean.shape[1]] = of_mean / scale.spread
    return transform


def _whiten_random_columns(shards: Sequence[HazardMoments], exposure: float, n_events: int) -> Whitening:
    """Returns the whitening that defines phi. All events together weigh a small share of the time at risk."""
    event_factor = np.sqrt(_WEIGHT_WHEN_NOT_AT_RISK * exposure / n_events)
    at_nodes = [triangle for shard in shards for triangle in shard.phi]
    at_events = [triangle * event_factor for shard in shards for triangle in shard.phi_at_events]
    return whiten(merge_triangles(at_nodes + at_events), exposure)


def scale_hazard(
    columns: HazardColumns,
    shards: Sequence[HazardMoments],
    n_events: int,
    markers: Sequence[MarkerScaling],
    argument_loadings: Sequence[np.ndarray],
) -> HazardScaling:
    """Combines the shards' moments into one scaling. Refuses a formula whose columns are collinear.

    ``argument_loadings`` take the standardised random effects to the weights of the random columns, for each argument.
    """
    exposure = sum(shard.exposure for shard in shards)
    whitening = whiten(merge_triangles([triangle for shard in shards for triangle in shard.z]), exposure)
    whitening.require_independent([columns.event.fixed.names[k] for k in columns.order], "hazard's terms")

    # The coefficients of a constant, and then of each of the means' columns, in a regression on the whitened columns.
    projections = whitening.transform.T @ sum(shard.products for shard in shards) / exposure
    log_crude_rate = np.log(n_events / sum(shard.offset_exposure for shard in shards))
    phi = _whiten_random_columns(shards, exposure, n_events)

    links = LinkScaling([], np.empty(0), np.empty((0, 0)))
    if columns.arguments:
        n_formula = len(columns.order)
        links = scale_links(
            columns,
            moments=np.sum([shard.mean_products for shard in shards], axis=0) / exposure,
            least_squares=[_mean_transform(columns.n_z, each, markers)[n_formula:, 0] for each in columns.of_arguments],
            loadings=[phi.loadings @ loadings for loadings in argument_loadings],
        )
    return HazardScaling(
        z_transform=_z_transform(columns, whitening, projections[:, 1:], markers, links),
        phi=phi,
        log_rate=log_crude_rate * projections[:, 0],
        argument_scales=np.array(links.arguments).reshape(-1, 2),
        link_transform=links.transform,
    )
