"""The terms that depend on a subject's random effects: their columns once, and their values at any parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from ..design.episodes import CENSORING_INTERVAL
from ..design.hazards import Hazard, HazardPoints
from ..design.info import ModelSpec
from ..design.predictor_columns import PredictorColumns
from ..design.schedule import find_schedule
from ..fitted.linear_predictor import LinearPredictor, hazard_predictor, marker_predictor
from ..kernels.prediction.records import EVENT, LinearTerms
from ..kernels.records import CENSORING_INTERVALS, HAZARD, density_kind
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters

_FAR_BEYOND = 1e4  # from the outer thresholds to stand-ins for the infinite ones of the first and last category
_NO_RESPONSES, _NO_SLOTS = np.empty((0, 4)), np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class WhitenedPredictors:
    """The parts' linear predictors at one value of the parameters, as functions of a standard normal vector."""

    parameters: ModelParameters
    parts: list[LinearPredictor]  # the markers and then the events

    @classmethod
    def of(cls, specs: ModelSpec, layout: ParameterLayout, theta: np.ndarray) -> "WhitenedPredictors":
        parameters = layout.model_parameters(specs, theta)
        # The symmetric root moves smoothly with theta, as differences need.
        values, vectors = np.linalg.eigh(layout.psi_entries.matrix(theta[layout.psi]) * layout.random_free)
        root = layout.effect_transform @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        parts = [marker_predictor(parameters, k) for k in range(len(specs.markers))]
        parts += [hazard_predictor(parameters, e) for e in range(len(specs.events))]
        return cls(parameters, [predictor.in_standard_normals(root) for predictor in parts])


class Block(NamedTuple):
    """One part's columns at some nodes, which are in order of subject."""

    kind: int
    part: int
    subject: np.ndarray
    columns: PredictorColumns

    def as_rows(self, predictors: WhitenedPredictors, out: np.ndarray | None = None) -> np.ndarray:
        """(nodes, 1 + random effects): the linear predictor's fixed part and its slopes."""
        return predictors.parts[self.part].as_rows(self.columns, out)


def hazard_block(kind: int, event: int, hazard: Hazard, points: HazardPoints, when: str = " during follow-up") -> Block:
    part = len(hazard.columns.markers) + event
    with checks.in_part("event", hazard.event.name):
        columns = hazard.columns_at(points, when)
    with np.errstate(divide="ignore"):
        return Block(kind, part, points.subject, columns._replace(offset=columns.offset + np.log(points.weight)))


class Blocks:
    def __init__(self, blocks: Sequence[Block], n_subjects: int, slots: np.ndarray = _NO_SLOTS) -> None:
        self.blocks, self._slots = blocks, slots
        self._ends = np.cumsum([0, *(len(block.subject) for block in blocks)])
        self._first = np.zeros((len(blocks), n_subjects + 1), dtype=np.int64)
        for first, block, start in zip(self._first, blocks, self._ends, strict=False):
            np.cumsum(np.bincount(block.subject, minlength=n_subjects), out=first[1:])
            first += start

    def nodes(self, predictors: WhitenedPredictors, responses: np.ndarray = _NO_RESPONSES) -> LinearTerms:
        rows = np.empty((self._ends[-1], 1 + len(predictors.parameters.psi)))
        for block, start, stop in zip(self.blocks, self._ends, self._ends[1:], strict=False):
            block.as_rows(predictors, out=rows[start:stop])
        kinds = np.array([block.kind for block in self.blocks], dtype=np.int64)
        return LinearTerms(rows, self._first, kinds, responses, self._slots)


def _measured(specs: ModelSpec, cohort: Cohort, marker: int, gaussian: bool) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block of the measurements that are Gaussian or of the others, with their y and n."""
    spec, rows = specs.markers[marker], cohort.markers[marker]
    rows = rows[(rows.visit >= 0) == gaussian] if spec.has_densities else rows
    with checks.in_part("marker", spec.name):
        return (
            Block(
                density_kind(spec.family, spec.reader.options.link), marker, rows.subject, spec.at_rows(rows, cohort)
            ),
            rows.y,
            rows.n,
        )


def visit_terms(specs: ModelSpec, cohort: Cohort) -> Callable[[WhitenedPredictors], LinearTerms]:
    """The Gaussian measurements, whitened within each visit."""
    schedule, gaussian = find_schedule(cohort), specs.gaussian
    measured = [_measured(specs, cohort, k, True) for k in gaussian]
    bit_of_marker = 1 << np.arange(len(gaussian), dtype=np.int64)  # the default integer may have only 32 bits
    bits, pattern = np.unique(schedule.seen[:, gaussian] @ bit_of_marker, return_inverse=True)
    seen = (bits[:, None] & bit_of_marker) != 0
    first = len(gaussian) * np.searchsorted(schedule.subject, np.arange(len(cohort) + 1))[None]

    def nodes(predictors: WhitenedPredictors) -> LinearTerms:
        width = 1 + len(predictors.parameters.psi)
        rows = np.zeros((len(pattern), len(gaussian), width))
        for place, (block, y, _) in enumerate(measured):
            own = block.as_rows(predictors)
            own[:, 0] = y - own[:, 0]
            rows[schedule.of_measurements[block.part], place] = own
        sigma = np.where(seen[:, :, None] & seen[:, None], predictors.parameters.sigma, np.eye(len(gaussian)))
        rows = np.linalg.inv(np.linalg.cholesky(sigma))[pattern] @ rows
        return LinearTerms(rows.reshape(-1, width), first, np.zeros(1, dtype=np.int64), _NO_RESPONSES, _NO_SLOTS)

    return nodes


def _responses(specs: ModelSpec, parameters: ModelParameters, marker: int, y: np.ndarray, n: np.ndarray) -> np.ndarray:
    """As kernels/densities.py takes them."""
    table, kappa = np.column_stack([y, n, np.zeros((len(y), 2))]), parameters.kappa(marker)
    if specs.markers[marker].family == "ordinal":
        thresholds = np.array([kappa[0] - _FAR_BEYOND, *kappa, kappa[-1] + _FAR_BEYOND])
        table[:, 2:] = thresholds[np.add.outer(y, [0, 1]).astype(np.intp)]
    elif specs.markers[marker].reader.is_gaussian:
        table[:, 2] = np.diag(parameters.sigma)[np.searchsorted(specs.gaussian, marker)]
    else:
        table[:, 2] = kappa.sum()
    return table


def past_terms(specs: ModelSpec, cohort: Cohort, level: int) -> Callable[[WhitenedPredictors], LinearTerms]:
    """The other measurements, the time at risk and the events."""
    measured = [_measured(specs, cohort, k, False) for k, marker in enumerate(specs.markers) if marker.has_densities]
    blocks = [block for block, _, _ in measured]
    for e, (columns, rows) in enumerate(zip(specs.hazards, cohort.events, strict=True)):
        if not columns.n_random_columns or not len(rows):
            continue
        with checks.in_part("event", columns.event.name):
            hazard = Hazard(columns, cohort, rows, specs.options.origin)
        segments = hazard.segments
        for kind, chosen in (
            (HAZARD, segments.phase != CENSORING_INTERVAL),
            (CENSORING_INTERVALS, segments.phase == CENSORING_INTERVAL),
        ):
            if chosen.any():
                segment, clock, weight = hazard.rule.nodes(segments.start[chosen], segments.stop[chosen], level)
                blocks.append(
                    hazard_block(kind, e, hazard, hazard.points(segments.row[chosen][segment], clock, weight))
                )
        if len(hazard.observed.t):
            blocks.append(hazard_block(EVENT, e, hazard, hazard.observed, " at the event time"))
    table = Blocks(blocks, len(cohort))

    def nodes(predictors: WhitenedPredictors) -> LinearTerms:
        responses = (_responses(specs, predictors.parameters, block.part, y, n) for block, y, n in measured)
        return table.nodes(predictors, np.vstack([_NO_RESPONSES, *responses]))

    return nodes
