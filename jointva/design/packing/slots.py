"""Gives each node its slot: the pack and the lane in which it lies, in every row of its block."""

from typing import NamedTuple

import numpy as np

from ...kernels.placing import assign_slots
from ..episodes import N_PHASES


class Slots(NamedTuple):
    """Where the nodes of one block lie. A row runs through the groups, and within a group through the phases.

    The subjects of a group are padded to have equally many nodes in each phase.
    """

    of_segments: np.ndarray  # (segments,): the slot of each one's first node; its others follow in the same lane
    n_packs: np.ndarray  # (phases, groups): the most nodes that any of the group's subjects has in the phase

    @property
    def row_length(self) -> int:
        """The number of packs in a row of the block."""
        return int(self.n_packs.sum())


def find_slots(position: np.ndarray, phase: np.ndarray, n_nodes: np.ndarray, n_groups: int) -> Slots:
    """Returns the slots of the nodes of some segments, which come in order of subject and phase.

    The arrays have one entry a segment: its subject's position, its phase, and its number of nodes.
    """
    of_segments = np.empty(len(position), dtype=np.int64)
    n_packs = np.zeros((N_PHASES, n_groups), dtype=np.int64)
    assign_slots(position, phase.astype(np.int64), n_nodes, of_segments, n_packs, np.empty_like(n_packs))
    return Slots(of_segments, n_packs)
