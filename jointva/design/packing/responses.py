"""Lays out the measurements that are not Gaussian. The kernels treat each as they do a hazard's node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.cohort import Cohort
from ...kernels.records import LANES
from ..markers import MarkerSpec
from .slots import find_slots


class Responses(NamedTuple):
    rows: np.ndarray  # (rows, slots): whether a slot is used, M, X, the offset, y and n
    counts: np.ndarray  # by group


def pack_responses(
    markers: Sequence[MarkerSpec], cohort: Cohort, values: Sequence[np.ndarray], position: np.ndarray, n_groups: int
) -> list[Responses]:
    """For each marker that has densities, from its standardised rows."""
    packed = []
    for marker, rows, own in zip(markers, cohort.markers, values, strict=True):
        if not marker.has_densities:
            continue
        chosen, n_fixed = np.flatnonzero(rows.visit < 0), len(marker.fixed.names)
        ones, own = np.ones(len(chosen), dtype=np.intp), own[:, chosen]
        offset, y = (0 * ones, own[0]) if marker.reader.is_gaussian else (own[0], rows.y[chosen])
        table = np.vstack([ones, own[1 + n_fixed :], own[1 : 1 + n_fixed], offset, y, rows.n[chosen]])
        slots = find_slots(position[rows.subject[chosen]], 0 * ones, ones, n_groups)
        padded = np.zeros((len(table), slots.length * LANES))
        padded[-2:] = table[-2:, :1] if len(chosen) else 0.0  # padding must stay in the family's range
        padded[:, slots.of_nodes] = table
        packed.append(Responses(padded, slots.by_phase[0]))
    return packed
