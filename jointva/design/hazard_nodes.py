"""A hazard's columns at the nodes of all its segments, with nodes that several subjects share evaluated only once.

Everyone who is followed from one knot to the next has the same nodes there. Unless a covariate enters the columns that
vary, those columns are the same too. With a spline for a baseline, that holds for most segments.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from .episodes import BEFORE_ENTRY, Episodes
from .hazards import POINTS_IN_A_BATCH, Hazard, HazardPoints
from .predictor_columns import PredictorColumns


class NodeBatch(NamedTuple):
    """The nodes of some consecutive segments. Segments that share their nodes have the same first node."""

    segments: slice  # among all the hazard's
    first_node: np.ndarray  # (segments,)
    n_nodes: np.ndarray  # (segments,)
    constant_z: np.ndarray  # (columns, segments)
    weight: np.ndarray  # (nodes,)
    columns: PredictorColumns  # at the nodes, without the constant columns of z

    def n_uses(self) -> np.ndarray:
        """Returns, for each node, the number of segments that have it."""
        n_edges = len(self.weight) + 1
        n_starting = np.bincount(self.first_node, minlength=n_edges)
        n_ended = np.bincount(self.first_node + self.n_nodes, minlength=n_edges)
        return (n_starting - n_ended).cumsum()[:-1]


def _batches_of_segments(n_nodes: np.ndarray) -> list[slice]:
    """Divides segments with these numbers of nodes into batches of about `POINTS_IN_A_BATCH` nodes."""
    n_in_all = int(n_nodes.sum())
    if n_in_all <= POINTS_IN_A_BATCH:
        return [slice(0, len(n_nodes))] if n_in_all else []
    cuts = np.searchsorted(np.cumsum(n_nodes), np.arange(0, n_in_all, POINTS_IN_A_BATCH), side="right")
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(n_nodes)]) if start < stop]


def _find_originals(hazard: Hazard, batch: slice) -> np.ndarray:
    """Returns, for each segment of a batch, the one among them whose nodes and columns it takes. That may be itself."""
    if not hazard.varies_with_time_alone:
        return np.arange(batch.stop - batch.start)
    return hazard.rule.first_alike(hazard.segments.start[batch], hazard.segments.stop[batch])


def _when(segments: Episodes, level: int) -> str:
    """Returns the phrase for these segments' times, in the message about a value that is not finite."""
    if level == 0 and (segments.phase == BEFORE_ENTRY).any():
        return " during follow-up, or between the origin and entry (which delayed_entry=False leaves out),"
    return " during follow-up"


def _columns_at_nodes(hazard: Hazard, points: HazardPoints, level: int) -> PredictorColumns:
    """Evaluates the columns that vary. The error for a faulty value names all whom it affects, shared or not."""
    with suppress(DataError):
        return hazard.varying_columns_at(points)

    segments = hazard.segments
    segment, clock, weight = hazard.rule.nodes(segments.start, segments.stop, level)
    for _, own_points in hazard.points(segments.row[segment], clock, weight).batches():
        hazard.columns_at(own_points, _when(segments, level))
    return hazard.varying_columns_at(points)


def node_batches(hazard: Hazard, level: int, all_counts: np.ndarray) -> Iterator[NodeBatch]:
    """Yields the nodes of all a hazard's segments, with the columns there. ``all_counts`` is its `node_counts`."""
    segments = hazard.segments
    for batch in _batches_of_segments(all_counts):
        n_nodes = all_counts[batch]
        constant_z = hazard.constant_z.take(segments.row[batch], axis=1)
        originals = _find_originals(hazard, batch)
        evaluated = (originals == np.arange(len(originals))).nonzero()[0]
        counts = n_nodes[evaluated]
        first_node = np.empty(len(originals), dtype=np.int64)
        first_node[evaluated] = counts.cumsum() - counts

        evaluated += batch.start
        segment, clock, weight = hazard.rule.nodes(segments.start[evaluated], segments.stop[evaluated], level, counts)
        points = hazard.points(segments.row[evaluated][segment], clock, weight)
        columns = _columns_at_nodes(hazard, points, level)
        yield NodeBatch(batch, first_node[originals], n_nodes, constant_z, weight, columns)
