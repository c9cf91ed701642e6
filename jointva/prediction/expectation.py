"""Answers a question for some subjects: refines the quadratures until they agree, and applies the delta method."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..design.info import ModelSpec
from ..kernels.prediction.expectations import take_expectations
from ..kernels.prediction.proposals import find_proposals
from ..kernels.prediction.records import LinearTerms, Mesh, Proposal
from ..kernels.threads import call_kernel, until_it_fits
from ..parameters.layout import ParameterLayout
from ..quadrature.subject_grids import choose_grids
from ..quadrature.time_nodes import MAX_TIME_LEVEL, NODE_GROWTH
from .future_events import EventTarget
from .future_markers import MarkerTarget
from .landmark import LandmarkHistory
from .terms import Blocks, WhitenedPredictors, past_terms, visit_terms

_STEP = 1e-4  # of a standard error
_ROUGH = 10  # times the tolerance: a stage that is this close will do for derivatives
_NODES_AT_ONCE = 200_000


class PredictionTarget(Protocol):
    @property
    def specs(self) -> ModelSpec: ...
    @property
    def n_results(self) -> int: ...
    def rough_size(self, stage: int) -> float: ...
    def future(self, known: LandmarkHistory, stage: int) -> tuple[Blocks, Mesh]: ...
    def answer(self, results: np.ndarray) -> np.ndarray: ...
    def tolerance(self, answer: np.ndarray) -> np.ndarray: ...


class Answers(NamedTuple):
    values: np.ndarray
    se: np.ndarray  # from the parameters' uncertainty
    settled: np.ndarray  # by subject: whether the last two stages agreed


def nearby_settings(
    specs: ModelSpec, layout: ParameterLayout, theta: np.ndarray, covariance: np.ndarray
) -> list[WhitenedPredictors]:
    """A small step along each principal axis of the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * _STEP * np.sqrt(np.maximum(variances, 0.0))).T[variances > 1e-16 * variances.max()]
    return [WhitenedPredictors.of(specs, layout, theta + step) for step in steps]


def _with_64_bit_integers(mesh: Mesh) -> Mesh:
    """numpy 1 counts in 32 bits on Windows, and each mixture of types would compile the kernel again."""
    return Mesh._make(
        field.astype(np.int64, copy=False) if isinstance(field, np.ndarray) and field.dtype.kind == "i" else field
        for field in mesh
    )


def _at_stage(
    target: PredictionTarget,
    known: LandmarkHistory,
    proposal: Proposal,
    stage: int,
    settings: Sequence[WhitenedPredictors],
) -> Iterator[np.ndarray]:
    """The kernel's results under each setting. All use the first one's points, so that differences are smooth."""
    visits, past = visit_terms(target.specs, known.past), past_terms(target.specs, known.past, stage)
    future, mesh = target.future(known, stage)
    mesh = _with_64_bit_integers(mesh)

    def expectations(nodes: tuple[LinearTerms, ...]) -> np.ndarray:
        results = np.empty((len(known), target.n_results))
        until_it_fits(lambda: call_kernel(take_expectations, *nodes, mesh, proposal, grids, results))
        return results

    first = visits(settings[0]), past(settings[0]), future.nodes(settings[0])
    if stage != 1:  # the second stage keeps the first's, which saves a third of the time where two stages suffice
        until_it_fits(lambda: call_kernel(find_proposals, *first, proposal))
    grids = choose_grids(proposal.importance, stage)
    yield expectations(first)
    for predictors in settings[1:]:
        yield expectations((visits(predictors), past(predictors), future.nodes(predictors)))


def _in_batches(
    target: PredictionTarget,
    known: LandmarkHistory,
    proposal: Proposal,
    chosen: np.ndarray,
    stage: int,
    settings: Sequence[WhitenedPredictors],
) -> Iterator[Iterator[np.ndarray]]:
    """If everyone is chosen, the proposal is filled in."""
    if not chosen.all():
        known, proposal = known.of_subjects(chosen), Proposal(*(own[chosen] for own in proposal))
    size = target.rough_size(stage) + known.past.n_rows / len(known) * NODE_GROWTH**stage
    step = max(int(_NODES_AT_ONCE / size), 1)
    for batch in (slice(start, start + step) for start in range(0, len(known), step)):
        yield _at_stage(target, known.of_subjects(batch), Proposal(*(own[batch] for own in proposal)), stage, settings)


def _change(target: PredictionTarget, results: np.ndarray, moved_results: np.ndarray) -> np.ndarray:
    if isinstance(target, MarkerTarget):
        return target.change(results, moved_results)
    return target.answer(moved_results) - target.answer(results)


def _standard_errors(target: PredictionTarget, results: Iterator[np.ndarray]) -> np.ndarray:
    """By the delta method, from the results at the estimates and then at each nearby setting."""
    centre = next(results)
    return np.sqrt(sum(_change(target, centre, moved) ** 2 for moved in results)) / _STEP


def _needs_the_last_stage(target: PredictionTarget) -> bool:
    """Whether derivatives do. A hazard on gap time can be right on a coarse grid while its derivatives are not."""
    return isinstance(target, EventTarget) and target.of_hazards and bool(target.on_gap_time.any())


def solve(
    target: PredictionTarget,
    known: LandmarkHistory,
    predictors: WhitenedPredictors,
    nearby: Sequence[WhitenedPredictors],
) -> Answers:
    """Each stage has more nodes both in time and over the random effects. A subject stops when two in a row agree."""

    def agree(first: np.ndarray, second: np.ndarray, factor: float) -> np.ndarray:
        return (np.abs(first - second) <= factor * target.tolerance(second)).reshape(len(first), -1).all(axis=1)

    n, d = len(known), len(predictors.parameters.psi)
    proposal, unsettled = Proposal(np.empty((n, d)), np.empty((n, d, d)), np.empty((n, d))), np.ones(n, dtype=bool)
    stages: list[np.ndarray] = []
    for stage in range(MAX_TIME_LEVEL + 1):
        batches = _in_batches(target, known, proposal, unsettled, stage, [predictors])
        found = np.concatenate([target.answer(next(batch)) for batch in batches])
        stages.append(stages[-1].copy() if stage else found)
        if stage:
            stages[-1][unsettled] = found
            unsettled[unsettled] = ~agree(stages[-2][unsettled], found, 1.0)
        if not unsettled.any():
            break
    values, waiting = stages[-1], np.full(len(known), bool(nearby))
    se = np.zeros_like(values)
    for stage, rough in enumerate(stages if nearby else []):
        is_close_enough = agree(rough, values, 0.0 if _needs_the_last_stage(target) else _ROUGH)
        if (chosen := waiting & (is_close_enough | (rough is values))).any():
            batches = _in_batches(target, known, proposal, chosen, stage, [predictors, *nearby])
            se[chosen] = np.concatenate([_standard_errors(target, batch) for batch in batches])
            waiting &= ~chosen
    return Answers(values, se, ~unsettled)
