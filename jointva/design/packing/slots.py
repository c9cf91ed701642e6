"""Places the subjects' nodes in the lanes of their groups."""

from typing import NamedTuple

import numpy as np

from ...data.runs import starts_of_runs
from ...kernels.records import LANES


class Slots(NamedTuple):
    """Nodes are padded, so that the subjects of a group have equally many in each phase."""

    of_nodes: np.ndarray
    by_phase: np.ndarray  # (phases, groups): the nodes in each lane

    @property
    def length(self) -> int:
        """In packs."""
        return int(self.by_phase.sum())


def find_slots(place: np.ndarray, phase: np.ndarray, counts: np.ndarray, n_groups: int) -> Slots:
    """For segments in order of subject and phase, each with its subject's place and its number of nodes."""
    phase = phase.astype(np.intp)
    by_lane = np.bincount(place + n_groups * LANES * phase, counts, 3 * n_groups * LANES)
    by_phase = by_lane.reshape(3, n_groups, LANES).max(axis=2).astype(np.int64)
    starts = (np.cumsum(by_phase.T) - by_phase.T.ravel()).reshape(n_groups, 3)
    opens = starts_of_runs(len(place), [place, phase])
    group, lane = np.divmod(place, LANES)
    shift = starts[group, phase] - (np.cumsum(counts) - counts)[opens][np.cumsum(opens) - 1]
    return Slots(np.repeat(shift * LANES + lane, counts) + LANES * np.arange(counts.sum()), by_phase)
