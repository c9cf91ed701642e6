"""Lays out the measurements that are density terms: those of another family than the Gaussian, or censored ones.

The kernels treat each as they do a hazard's node, with the marker's M in place of phi and its X in place of z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.cohort import Cohort, Measurements
from ...kernels.records import LANES
from ..markers import MarkerSpec
from .slots import find_slots


class DensityBlock(NamedTuple):
    """The block of one marker's density terms."""

    # (rows, slots). The rows are the weight, the columns of M, the columns of X, the offset, y and n.
    # The weight is one for a measurement and zero for padding. `Measurements` says what n is.
    rows: np.ndarray
    n_packs: np.ndarray  # (groups,): how many packs of each row belong to the group


def _pack_marker(
    marker: MarkerSpec, measurements: Measurements, standardised: np.ndarray, position: np.ndarray, n_groups: int
) -> DensityBlock:
    """Lays out one marker's density terms, from the `standardised_rows` of all its measurements."""
    terms = np.flatnonzero(measurements.visit < 0)
    ones = np.ones(len(terms), dtype=np.int64)
    zeros = np.zeros_like(ones)

    standardised = standardised[:, terms]
    n_fixed = len(marker.fixed.names)
    fixed_columns = standardised[1 : 1 + n_fixed]
    random_columns = standardised[1 + n_fixed :]
    if marker.reader.is_gaussian:  # y is a detection limit, from which the offset has been taken already
        offset = zeros
        y = standardised[0]
    else:
        offset = standardised[0]
        y = measurements.y[terms]
    unpadded = np.vstack([ones, random_columns, fixed_columns, offset, y, measurements.n[terms]])

    # Each measurement counts as a segment of one node, and all are in the first phase.
    slots = find_slots(position[measurements.subject[terms]], phase=zeros, n_nodes=ones, n_groups=n_groups)
    rows = np.zeros((len(unpadded), slots.row_length * LANES))
    if len(terms):
        rows[-2:] = unpadded[-2:, :1]  # padding repeats the first y and n, as it must stay in the family's range
    rows[:, slots.of_segments] = unpadded
    return DensityBlock(rows, slots.n_packs[0])


def pack_densities(
    markers: Sequence[MarkerSpec],
    cohort: Cohort,
    standardised: Sequence[np.ndarray],
    position: np.ndarray,
    n_groups: int,
) -> list[DensityBlock]:
    """Returns a block for each marker that has density terms, from every marker's `standardised_rows`."""
    return [
        _pack_marker(marker, measurements, rows, position, n_groups)
        for marker, measurements, rows in zip(markers, cohort.markers, standardised, strict=True)
        if marker.has_densities
    ]
