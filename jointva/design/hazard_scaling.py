"""Whitens a hazard's columns: z over the time at risk, and phi over all nodes and events, as it must span them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .episodes import BEFORE_ENTRY
from .hazard_columns import HazardColumns
from .hazards import Hazard
from .markers import MarkerScaling
from .whitening import Whitening, merge_triangles, qr_triangle, whiten

_SLIGHT = 1e-2  # the weight, in phi's whitening, of what is not time at risk


class HazardMoments(NamedTuple):
    """What one shard contributes."""

    z: list[np.ndarray]  # triangles
    phi: list[np.ndarray]
    phi_at_events: list[np.ndarray]
    products: np.ndarray  # of the formula's columns with a constant and with the markers' columns
    exposure: float
    offset_exposure: float


def hazard_moments(hazard: Hazard) -> HazardMoments:
    segments, n_own = hazard.segments, len(hazard.columns.order)
    segment, clock, weights = hazard.rule.nodes(segments.start, segments.stop, 0)
    at_risk = (segments.phase != BEFORE_ENTRY)[segment]
    when = " during follow-up"
    if not at_risk.all():
        when += ", or between the origin and entry (which delayed_entry=False leaves out),"
    z_parts, phi_parts, expected = [], [], 0.0
    products = np.zeros((n_own, 1 + sum(len(own.names) for own in hazard.columns.means)))
    for own, points in hazard.points(segments.row[segment], clock, weights).blocks():
        z, candidates, offset = hazard.columns_at(points, when)
        weight = np.where(at_risk[own], points.weight, 0.0)
        z_parts.append(qr_triangle(z[:n_own] * np.sqrt(weight)))
        phi_parts.append(qr_triangle(candidates * np.sqrt(np.where(at_risk[own], 1.0, _SLIGHT) * points.weight)))
        products += z[:n_own] @ np.vstack([weight, weight * z[n_own:]]).T
        expected += weight @ np.exp(offset)
    at_events = [
        qr_triangle(hazard.columns_at(points, " at the event time")[1]) for _, points in hazard.observed.blocks()
    ]
    return HazardMoments(z_parts, phi_parts, at_events, products, float(weights[at_risk].sum()), expected)


@dataclass(frozen=True)
class HazardScaling:
    z_transform: np.ndarray  # the kernel's z = z_transform' z; no constant column draws on a later one
    phi: Whitening
    log_rate: np.ndarray  # the whitened coefficients of a constant hazard


def _mean_transform(columns: HazardColumns, markers: Sequence[MarkerScaling]) -> list[np.ndarray]:
    """From a linked marker's fixed columns and offsets to its least-squares mean and the kernel's columns."""
    blocks = []
    for link, own in zip(columns.event.associations, columns.means, strict=False):
        marker = markers[link.marker]
        block = np.zeros((len(own.names), 1 + len(marker.least_squares)))
        block[:, 0] = 1.0
        block[: len(marker.least_squares)] = np.column_stack([marker.least_squares, marker.scale * marker.x_transform])
        blocks.append(block)
    return blocks


def scale_hazard(
    columns: HazardColumns, shards: Sequence[HazardMoments], n_events: int, markers: Sequence[MarkerScaling]
) -> HazardScaling:
    exposure, n_own = sum(own.exposure for own in shards), len(columns.order)
    whitening = whiten(merge_triangles([r for own in shards for r in own.z]), exposure)
    whitening.require_independent([columns.event.fixed.names[k] for k in columns.order], "hazard's terms")
    projections = whitening.transform.T @ sum(own.products for own in shards) / exposure
    means = _mean_transform(columns, markers)
    transform = block_diag(whitening.transform, *means) if means else whitening.transform
    if means:  # else alpha would drag gamma along
        transform[:n_own, columns.mean_starts] = (
            -whitening.transform @ projections[:, 1:] @ transform[n_own:, columns.mean_starts]
        )
    at_events = [r * np.sqrt(_SLIGHT * exposure / n_events) for own in shards for r in own.phi_at_events]
    phi = whiten(merge_triangles([*(r for own in shards for r in own.phi), *at_events]), exposure)
    log_rate = np.log(n_events / sum(own.offset_exposure for own in shards))
    return HazardScaling(transform, phi, log_rate * projections[:, 0])
