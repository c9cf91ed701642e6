"""How much memory a fit needs, and how much there is."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..quadrature.time_nodes import NODE_GROWTH
from .control_groups import memory_limits


def available_memory(root: Path = Path("/")) -> float:
    """Returns the machine's memory in bytes, or a container's or job's limit if that is lower.

    It is infinite where the system does not tell. ``root`` is the root of the file system.
    """
    try:
        machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf
    return min([machine, *memory_limits(root)])


class MemoryEstimate(NamedTuple):
    """The bytes that a fit needs, in two parts."""

    rows: float  # the measurements, the subjects' solutions and a few matrices the size of the Hessian
    nodes: float  # the hazards' columns at the nodes in time, at level 1 of refinement

    def at(self, level: int) -> float:
        """Returns the bytes that are needed at a level of refinement in time."""
        return self.rows + self.nodes * NODE_GROWTH ** (level - 1)
