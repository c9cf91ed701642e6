"""How much memory a fit needs, and how much there is."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .nodes import GROWTH


def available_memory() -> float:
    """The machine's memory, or the container's limit where that is lower."""
    try:
        sizes = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        return np.inf
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(float(Path(path).read_text()))
    return min(sizes)


class Footprint(NamedTuple):
    """In bytes."""

    rows: float  # the measurements, the subjects' solutions and a few matrices the size of the Hessian
    nodes: float  # at the first level of refinement

    def at(self, level: int) -> float:
        return self.rows + self.nodes * GROWTH ** (level - 1)
