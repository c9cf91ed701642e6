"""The terms that depend on a subject's random effects: their columns once, and their values at any parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from ..design.blueprint import Specs
from ..design.hazards import Hazard, Points
from ..design.natural import Natural
from ..design.schedule import find_schedule
from ..design.stretches import BRACKET
from ..estimation.layout import Layout
from ..kernels.records import BRACKETS, DENSITIES, HAZARD
from .records import EVENT, Nodes

_FAR_BEYOND = 1e4  # from the outer thresholds to stand-ins for the infinite ones of the first and last category
_NO_RESPONSES, _NO_SLOTS = np.empty((0, 4)), np.empty(0, dtype=np.int64)


class Linear(NamedTuple):
    """A part's linear predictor is fixed @ z + (u @ random') @ columns, for standard normal u."""

    fixed: np.ndarray
    random: np.ndarray


@dataclass(frozen=True)
class Setting:
    """One value of the parameters."""

    natural: Natural
    parts: list[Linear]  # the markers and then the events

    @classmethod
    def of(cls, specs: Specs, layout: Layout, theta: np.ndarray) -> "Setting":
        natural = layout.natural(specs, theta)
        # The symmetric root moves smoothly with theta, as differences need.
        values, vectors = np.linalg.eigh(layout.psi_entries.matrix(theta[layout.psi]) * layout.random_free)
        root = layout.effect_transform @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        parts = [Linear(natural.beta(k), root[natural.effects(k)]) for k in range(len(specs.markers))]
        parts += [Linear(natural.z_coefficients(e), natural.links(e) @ root) for e in range(len(specs.events))]
        return cls(natural, parts)


class Block(NamedTuple):
    """One part's columns at some nodes, which are in order of subject."""

    kind: int
    part: int
    subject: np.ndarray
    fixed: np.ndarray  # (columns, nodes)
    random: np.ndarray
    offset: np.ndarray

    def fill(self, rows: np.ndarray, setting: Setting) -> np.ndarray:
        own = setting.parts[self.part]
        rows[:, 0] = own.fixed @ self.fixed + self.offset
        np.matmul(self.random.T, own.random, out=rows[:, 1:])
        return rows


def hazard_block(kind: int, event: int, hazard: Hazard, points: Points, when: str = " during follow-up") -> Block:
    part = len(hazard.columns.markers) + event
    with checks.in_part("event", hazard.event.name):
        z, candidates, offset = hazard.raw(points, when)
    with np.errstate(divide="ignore"):
        return Block(kind, part, points.subject, z, candidates, offset + np.log(points.weight))


class Blocks:
    def __init__(self, blocks: Sequence[Block], n_subjects: int, slots: np.ndarray = _NO_SLOTS) -> None:
        self.blocks, self._slots = blocks, slots
        self._ends = np.cumsum([0, *(len(block.subject) for block in blocks)])
        self._first = np.zeros((len(blocks), n_subjects + 1), dtype=np.int64)
        for first, block, start in zip(self._first, blocks, self._ends, strict=False):
            np.cumsum(np.bincount(block.subject, minlength=n_subjects), out=first[1:])
            first += start

    def nodes(self, setting: Setting, responses: np.ndarray = _NO_RESPONSES) -> Nodes:
        rows = np.empty((self._ends[-1], 1 + len(setting.natural.psi)))
        for block, start, stop in zip(self.blocks, self._ends, self._ends[1:], strict=False):
            block.fill(rows[start:stop], setting)
        kinds = np.array([block.kind for block in self.blocks], dtype=np.int64)
        return Nodes(rows, self._first, kinds, responses, self._slots)


def _measured(specs: Specs, cohort: Cohort, marker: int, gaussian: bool) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block of the measurements that are Gaussian or of the others, with their y and n."""
    spec, rows = specs.markers[marker], cohort.markers[marker]
    rows = rows[(rows.visit >= 0) == gaussian] if spec.has_densities else rows
    with checks.in_part("marker", spec.name):
        return Block(DENSITIES[spec.family], marker, rows.subject, *spec.at_rows(rows, cohort)), rows.y, rows.n


def visit_terms(specs: Specs, cohort: Cohort) -> Callable[[Setting], Nodes]:
    """The Gaussian measurements, whitened within each visit."""
    schedule, gaussian = find_schedule(cohort), specs.gaussian
    measured = [_measured(specs, cohort, k, True) for k in gaussian]
    bit_of_marker = 1 << np.arange(len(gaussian), dtype=np.int64)  # the default integer may have only 32 bits
    bits, pattern = np.unique(schedule.seen[:, gaussian] @ bit_of_marker, return_inverse=True)
    seen = (bits[:, None] & bit_of_marker) != 0
    first = len(gaussian) * np.searchsorted(schedule.subject, np.arange(len(cohort) + 1))[None]

    def nodes(setting: Setting) -> Nodes:
        width = 1 + len(setting.natural.psi)
        rows = np.zeros((len(pattern), len(gaussian), width))
        for place, (block, y, _) in enumerate(measured):
            own = block.fill(np.empty((len(y), width)), setting)
            own[:, 0] = y - own[:, 0]
            rows[schedule.of_measurements[block.part], place] = own
        sigma = np.where(seen[:, :, None] & seen[:, None], setting.natural.sigma, np.eye(len(gaussian)))
        rows = np.linalg.inv(np.linalg.cholesky(sigma))[pattern] @ rows
        return Nodes(rows.reshape(-1, width), first, np.zeros(1, dtype=np.int64), _NO_RESPONSES, _NO_SLOTS)

    return nodes


def _responses(specs: Specs, natural: Natural, marker: int, y: np.ndarray, n: np.ndarray) -> np.ndarray:
    """As kernels/densities.py takes them."""
    table, kappa = np.column_stack([y, n, np.zeros((len(y), 2))]), natural.kappa(marker)
    if specs.markers[marker].family == "ordinal":
        thresholds = np.array([kappa[0] - _FAR_BEYOND, *kappa, kappa[-1] + _FAR_BEYOND])
        table[:, 2:] = thresholds[np.add.outer(y, [0, 1]).astype(np.intp)]
    elif specs.markers[marker].reader.is_gaussian:
        table[:, 2] = np.diag(natural.sigma)[np.searchsorted(specs.gaussian, marker)]
    else:
        table[:, 2] = kappa.sum()
    return table


def past_terms(specs: Specs, cohort: Cohort, level: int) -> Callable[[Setting], Nodes]:
    """The other measurements, the time at risk and the events."""
    measured = [_measured(specs, cohort, k, False) for k, marker in enumerate(specs.markers) if marker.has_densities]
    blocks = [block for block, _, _ in measured]
    for e, (columns, rows) in enumerate(zip(specs.hazards, cohort.events, strict=True)):
        if not columns.n_candidates or not len(rows):
            continue
        with checks.in_part("event", columns.event.name):
            hazard = Hazard(columns, cohort, rows, specs.options.origin)
        segments = hazard.segments
        for kind, chosen in ((HAZARD, segments.phase != BRACKET), (BRACKETS, segments.phase == BRACKET)):
            if chosen.any():
                segment, clock, weight = hazard.rule.nodes(segments.start[chosen], segments.stop[chosen], level)
                blocks.append(
                    hazard_block(kind, e, hazard, hazard.points(segments.row[chosen][segment], clock, weight))
                )
        if len(hazard.observed.t):
            blocks.append(hazard_block(EVENT, e, hazard, hazard.observed, " at the event time"))
    table = Blocks(blocks, len(cohort))

    def nodes(setting: Setting) -> Nodes:
        responses = (_responses(specs, setting.natural, block.part, y, n) for block, y, n in measured)
        return table.nodes(setting, np.vstack([_NO_RESPONSES, *responses]))

    return nodes
