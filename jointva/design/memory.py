"""How much memory a fit needs, and how much there is."""

import os
import time
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..quadrature.time_nodes import NODE_GROWTH
from .control_groups import memory_limits

# A limit can be raised while a program runs, but reading it costs a fortieth of a small fit.
_SECONDS_BETWEEN_READINGS = 5.0


@lru_cache(maxsize=1)
def _lowest_limit(root: Path, period: float) -> float:
    """Reads the control groups' limits, once in each ``period`` of time."""
    return min(memory_limits(root), default=np.inf)


def available_memory(root: Path = Path("/")) -> float:
    """Returns the machine's memory in bytes, or a container's or job's limit if that is lower.

    It is infinite where the system does not tell. ``root`` is the root of the file system.
    """
    try:
        machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf
    return min(machine, _lowest_limit(root, time.monotonic() // _SECONDS_BETWEEN_READINGS))


class MemoryEstimate(NamedTuple):
    """The bytes that a fit needs, in two parts."""

    rows: float  # the measurements, the subjects' solutions and a few matrices the size of the Hessian
    nodes: float  # the hazards' columns at the nodes in time, at level 1 of refinement

    def at(self, level: int) -> float:
        """Returns the bytes that are needed at a level of refinement in time."""
        return self.rows + self.nodes * NODE_GROWTH ** (level - 1)
