"""Gives each node its slot: the pack and the lane in which it lies, in every row of its block."""

from typing import NamedTuple

import numpy as np

from ...data.runs import starts_of_runs
from ...kernels.records import LANES
from ..episodes import N_PHASES


class Slots(NamedTuple):
    """Where the nodes of one block lie. A row runs through the groups, and within a group through the phases.

    The subjects of a group are padded to have equally many nodes in each phase.
    """

    of_nodes: np.ndarray  # (nodes,): each node's slot, pack * LANES + lane
    n_packs: np.ndarray  # (phases, groups): the most nodes that any of the group's subjects has in the phase

    @property
    def row_length(self) -> int:
        """The number of packs in a row of the block."""
        return int(self.n_packs.sum())


def _first_node_of_phase(position: np.ndarray, phase: np.ndarray, n_nodes: np.ndarray) -> np.ndarray:
    """Returns, for each segment, the number of the first node that its subject has in its phase."""
    starts_phase = starts_of_runs(len(position), [position, phase])
    first_node = np.cumsum(n_nodes) - n_nodes
    return first_node[starts_phase][np.cumsum(starts_phase) - 1]


def find_slots(position: np.ndarray, phase: np.ndarray, n_nodes: np.ndarray, n_groups: int) -> Slots:
    """Returns the slots of the nodes of some segments, which come in order of subject and phase.

    The arrays have one entry a segment: its subject's position, its phase, and its number of nodes. The nodes are
    numbered through all the segments.
    """
    phase = phase.astype(np.intp)
    n_positions = n_groups * LANES
    nodes_by_lane = np.bincount(position + n_positions * phase, n_nodes, N_PHASES * n_positions)
    n_packs = nodes_by_lane.reshape(N_PHASES, n_groups, LANES).max(axis=2).astype(np.int64)
    first_pack = (np.cumsum(n_packs.T) - n_packs.T.ravel()).reshape(n_groups, N_PHASES)

    # A subject's nodes in one phase fill consecutive packs. So a node's pack is its number plus their common shift.
    group, lane = np.divmod(position, LANES)
    shift = first_pack[group, phase] - _first_node_of_phase(position, phase, n_nodes)
    of_nodes = np.repeat(shift * LANES + lane, n_nodes) + LANES * np.arange(n_nodes.sum())
    return Slots(of_nodes, n_packs)
