"""Takes the expectation of a prediction target over each subject's random effects, given their landmark history.

The integrals are refined in stages, each with more nodes both in time and over the random effects, until two stages in
a row agree. Standard errors come from the delta method, with forward differences in the parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from ..design.info import DesignInfo, ModelSpec
from ..kernels.prediction.expectations import take_expectations
from ..kernels.prediction.proposals import find_proposals
from ..kernels.prediction.records import Grids, LinearTerms, Mesh, Proposal
from ..kernels.threads import call_kernel, until_it_fits
from ..parameters.layout import ParameterLayout
from ..quadrature.subject_grids import choose_grids
from ..quadrature.time_nodes import MAX_TIME_LEVEL, NODE_GROWTH
from .future_events import EventTarget
from .future_markers import MarkerTarget
from .landmark import LandmarkHistory
from .path_mixture import has_paths, histories_of_paths, mean_over_paths, rough_path_count
from .sigma_mixture import SigmaMixture, informs_omega, mixed_results
from .terms import StackedTerms, WhitenedPredictors, past_terms, visit_terms

_DIFFERENCE_STEP = 1e-4  # in the parameters, as a share of a standard error
_TOLERANCES_FOR_DERIVATIVES = 10  # a stage within this many tolerances of the last one will do for derivatives
_NODES_AT_ONCE = 200_000  # in a batch of subjects, which bounds the memory


class PredictionTarget(Protocol):
    """What is to be predicted, at which times. `EventTarget` and `MarkerTarget` are the main ones."""

    @property
    def specs(self) -> ModelSpec: ...

    @property
    def n_results(self) -> int:
        """The number of results that the kernel writes for each subject."""

    def rough_node_count(self, stage: int) -> float:
        """Returns about how many nodes one subject's future has, for sizing the batches."""

    def future_terms(self, history: LandmarkHistory, stage: int) -> tuple[StackedTerms, Mesh]:
        """Returns the linear predictors that the target depends on, and the mesh of time on which they lie."""

    def predictions(self, results: np.ndarray) -> np.ndarray:
        """Turns the kernel's results, (subjects, n_results), into predictions with a first axis of subjects."""

    def tolerance(self, predictions: np.ndarray) -> np.ndarray:
        """Returns how much each prediction may differ between two stages that count as agreeing."""


class PosteriorExpectations(NamedTuple):
    """A target's predictions for some subjects, in the shape that the target gives them."""

    values: np.ndarray
    se: np.ndarray  # from the uncertainty of the parameters; zero if no intervals are wanted
    converged: np.ndarray  # (subjects,): whether the last two stages agreed


def perturbed_predictors(
    design_info: DesignInfo, layout: ParameterLayout, theta: np.ndarray, covariance: np.ndarray
) -> list[WhitenedPredictors]:
    """Returns the linear predictors after a small step from theta along each principal axis of its covariance.

    Every step is the same share of its axis's standard deviation, so the delta method's variance is proportional to
    the sum of the squared changes in a prediction. Axes without variance are left out.
    """
    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * _DIFFERENCE_STEP * np.sqrt(np.maximum(variances, 0.0))).T
    has_variance = variances > 1e-16 * variances.max()
    return [WhitenedPredictors.of(design_info, layout, theta + step) for step in steps[has_variance]]


def slope_of(change: np.ndarray) -> np.ndarray:
    """Scales a change over the steps of `perturbed_predictors` to one over a whole standard error."""
    return change / _DIFFERENCE_STEP


def _with_64_bit_integers(mesh: Mesh) -> Mesh:
    """Widens the mesh's integers. numpy 1 has 32 bits on Windows, and each mix of types would compile the kernel."""
    return Mesh._make(
        field.astype(np.int64, copy=False) if isinstance(field, np.ndarray) and field.dtype.kind == "i" else field
        for field in mesh
    )


def empty_proposal(n_subjects: int, n_effects: int) -> Proposal:
    """Returns room for the subjects' Gaussian proposals, which `find_proposals` fills."""
    return Proposal(
        np.empty((n_subjects, n_effects)),
        np.empty((n_subjects, n_effects, n_effects)),
        np.empty((n_subjects, n_effects)),
        np.empty(n_subjects),
    )


def log_volumes(proposal: Proposal) -> np.ndarray:
    """Returns the log determinant of each subject's axes, which the kernels leave out of the points' weights."""
    with np.errstate(invalid="ignore"):
        return np.linalg.slogdet(proposal.axes)[1]


def _proposal_of_subjects(proposal: Proposal, subjects: slice | np.ndarray) -> Proposal:
    """Selects some subjects' Gaussian proposals. A slice gives views, and a mask gives copies."""
    return Proposal(*(values[subjects] for values in proposal))


def kernel_terms(
    target: PredictionTarget, history: LandmarkHistory, stage: int
) -> tuple[Callable[[WhitenedPredictors], tuple[LinearTerms, ...]], Mesh]:
    """Returns a function of the parameters that gives the terms of the visits, past and future; and the mesh."""
    visits = visit_terms(target.specs, history.past)
    past = past_terms(target.specs, history.past, stage)
    future, mesh = target.future_terms(history, stage)

    def terms_at(point: WhitenedPredictors) -> tuple[LinearTerms, ...]:
        return visits(point), past(point), future.evaluate(point)

    return terms_at, _with_64_bit_integers(mesh)


def batches_of(
    target: PredictionTarget, history: LandmarkHistory, stage: int, most_subjects: float = np.inf
) -> list[slice]:
    """Splits the subjects into batches whose nodes fit in memory."""
    n_past_nodes = history.past.n_rows / len(history) * NODE_GROWTH**stage
    nodes_per_subject = (target.rough_node_count(stage) + n_past_nodes) * rough_path_count(target.specs, history, stage)
    batch_size = max(int(min(_NODES_AT_ONCE / nodes_per_subject, most_subjects)), 1)
    return [slice(start, start + batch_size) for start in range(0, len(history), batch_size)]


def _mixture_results(
    target: PredictionTarget,
    history: LandmarkHistory,
    whole: Proposal,
    stage: int,
    points: Sequence[WhitenedPredictors],
) -> Iterator[np.ndarray]:
    """Does the work of `_kernel_results` under a random residual variance. The first point is at the estimates.

    ``whole`` gets the weight of all the components together, by which a subject's paths are compared.
    """
    terms_at, mesh = kernel_terms(target, history, stage)
    mixture = SigmaMixture(target.specs, history.past, stage, points[0])
    rules: list[tuple[Proposal, Grids, np.ndarray]] = []  # by component, with the log volume of its proposal
    for point in points:
        results = np.empty((len(mixture), len(history), target.n_results))
        log_weights = np.empty(results.shape[:2])
        for k, (terms, log_weight) in enumerate(mixture.components(point, terms_at(point))):
            if k == len(rules):
                proposal = empty_proposal(len(history), len(point.root))
                until_it_fits(partial(call_kernel, find_proposals, *terms, proposal))
                rules.append((proposal, choose_grids(proposal.importance, stage), log_volumes(proposal)))
            proposal, grids, log_volume = rules[k]
            until_it_fits(partial(call_kernel, take_expectations, *terms, mesh, proposal, grids, results[k]))
            log_weights[k] = log_weight + log_volume + proposal.log_total
        whole.axes[:] = np.eye(len(point.root))
        whole.log_total[:] = logsumexp(log_weights, axis=0)
        yield mixed_results(results, log_weights, is_for_markers=not len(mesh.events))


def _kernel_results(
    target: PredictionTarget,
    history: LandmarkHistory,
    proposal: Proposal,
    stage: int,
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
) -> Iterator[np.ndarray]:
    """Yields the kernel's results at the estimates, and then at each perturbation of them.

    All use the quadrature points of the estimates, so that their differences are smooth in the parameters.
    """
    if has_paths(target.specs, history):
        paths, of_paths = histories_of_paths(target.specs, history, stage)
        proposal = empty_proposal(len(of_paths), proposal.centre.shape[1])
        for results in _kernel_results(target, of_paths, proposal, stage, predictors, perturbed):
            log_evidence = proposal.log_total + log_volumes(proposal)
            yield mean_over_paths(paths, log_evidence, results, are_markers=isinstance(target, MarkerTarget))
        return
    if informs_omega(target.specs, history.past):
        yield from _mixture_results(target, history, proposal, stage, [predictors, *perturbed])
        return

    terms_at, mesh = kernel_terms(target, history, stage)
    terms_at_estimates = terms_at(predictors)
    # The second stage keeps the first one's proposal, which saves a third of the time where two stages suffice.
    # Subjects whose first stage was a mixture, over paths or residual variances, have none.
    if stage != 1 or target.specs.unseen_transition is not None or target.specs.has_random_sigmas:
        until_it_fits(lambda: call_kernel(find_proposals, *terms_at_estimates, proposal))
    grids = choose_grids(proposal.importance, stage)

    def integrate(terms: tuple[LinearTerms, ...]) -> np.ndarray:
        results = np.empty((len(history), target.n_results))
        until_it_fits(lambda: call_kernel(take_expectations, *terms, mesh, proposal, grids, results))
        return results

    yield integrate(terms_at_estimates)
    for point in perturbed:
        yield integrate(terms_at(point))


def _results_by_batch(
    target: PredictionTarget,
    history: LandmarkHistory,
    proposal: Proposal,
    is_included: np.ndarray,
    stage: int,
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors] = (),
) -> Iterator[Iterator[np.ndarray]]:
    """Yields the `_kernel_results` of each batch of the included subjects.

    If everyone is included, the kernel writes into the caller's ``proposal``; otherwise it writes into a copy.
    """
    if not is_included.all():
        history = history.of_subjects(is_included)
        proposal = _proposal_of_subjects(proposal, is_included)

    for batch in batches_of(target, history, stage):
        yield _kernel_results(
            target, history.of_subjects(batch), _proposal_of_subjects(proposal, batch), stage, predictors, perturbed
        )


def _agree(target: PredictionTarget, coarse: np.ndarray, fine: np.ndarray, n_tolerances: float) -> np.ndarray:
    """Says, for each subject, whether all the predictions of two stages are within so many tolerances."""
    is_close = np.abs(coarse - fine) <= n_tolerances * target.tolerance(fine)
    return is_close.reshape(len(coarse), -1).all(axis=1)


def _refine(
    target: PredictionTarget, history: LandmarkHistory, proposal: Proposal, predictors: WhitenedPredictors
) -> tuple[list[np.ndarray], np.ndarray]:
    """Returns everyone's predictions at each stage, and whose integrals converged.

    A subject stops when two stages in a row agree, and keeps those predictions in the later stages.
    """
    by_stage: list[np.ndarray] = []
    is_unconverged = np.ones(len(history), dtype=bool)
    for stage in range(MAX_TIME_LEVEL + 1):
        batches = _results_by_batch(target, history, proposal, is_unconverged, stage, predictors)
        refined = np.concatenate([target.predictions(next(results)) for results in batches])
        if stage == 0:
            by_stage.append(refined)
        else:
            previous = by_stage[-1]
            current = previous.copy()
            current[is_unconverged] = refined
            by_stage.append(current)
            is_unconverged[is_unconverged] = ~_agree(target, previous[is_unconverged], refined, 1.0)
        if not is_unconverged.any():
            break
    return by_stage, ~is_unconverged


def settled_stages(
    target: PredictionTarget, history: LandmarkHistory, predictors: WhitenedPredictors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the predictions, each subject's first stage that is within tolerance of them, and who converged."""
    proposal = empty_proposal(len(history), len(predictors.parameters.psi))
    by_stage, converged = _refine(target, history, proposal, predictors)
    agrees = [_agree(target, values, by_stage[-1], 1.0) for values in by_stage]
    return by_stage[-1], np.argmax(agrees, axis=0), converged


def _change_in_predictions(target: PredictionTarget, results: np.ndarray, perturbed_results: np.ndarray) -> np.ndarray:
    """Returns how much the predictions change over one small step in the parameters."""
    if isinstance(target, MarkerTarget):
        return target.change(results, perturbed_results)
    return target.predictions(perturbed_results) - target.predictions(results)


def _derivatives_need_last_stage(target: PredictionTarget) -> bool:
    """Says whether the target has hazards on gap time, which can be right on a coarse grid while derivatives aren't."""
    return isinstance(target, EventTarget) and target.of_hazards and bool(target.on_gap_time.any())


def _changes_by_batch(
    target: PredictionTarget,
    history: LandmarkHistory,
    proposal: Proposal,
    by_stage: list[np.ndarray],
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
) -> Iterator[tuple[np.ndarray, Iterator[np.ndarray]]]:
    """Yields the positions of a batch of subjects, with the change in their predictions at each perturbation.

    Derivatives cost an evaluation for each parameter, so a subject's are taken at the first stage that is close.
    """
    n_tolerances = 0.0 if _derivatives_need_last_stage(target) else _TOLERANCES_FOR_DERIVATIVES
    is_waiting = np.ones(len(history), dtype=bool)
    for stage, stage_values in enumerate(by_stage):
        is_last_stage = stage == len(by_stage) - 1
        is_due = is_waiting & (_agree(target, stage_values, by_stage[-1], n_tolerances) | is_last_stage)
        if not is_due.any():
            continue
        is_waiting &= ~is_due
        remaining = np.flatnonzero(is_due)
        for results in _results_by_batch(target, history, proposal, is_due, stage, predictors, perturbed):
            at_estimates = next(results)
            subjects, remaining = np.split(remaining, [len(at_estimates)])
            yield subjects, map(partial(_change_in_predictions, target, at_estimates), results)


def posterior_expectations(
    target: PredictionTarget,
    history: LandmarkHistory,
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
) -> PosteriorExpectations:
    """Predicts the target for every subject of the history.

    ``predictors`` are at the estimates. ``perturbed`` comes from `perturbed_predictors`, or is empty if no standard
    errors are wanted.
    """
    proposal = empty_proposal(len(history), len(predictors.parameters.psi))
    by_stage, converged = _refine(target, history, proposal, predictors)
    se = np.zeros_like(by_stage[-1])
    if perturbed:
        for subjects, changes in _changes_by_batch(target, history, proposal, by_stage, predictors, perturbed):
            se[subjects] = slope_of(np.sqrt(sum(change**2 for change in changes)))
    return PosteriorExpectations(by_stage[-1], se, converged)


def posterior_derivatives(
    target: PredictionTarget,
    history: LandmarkHistory,
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns every subject's predictions, who converged, and the derivatives of the predictions' weighted sum.

    The derivatives have a first axis for ``perturbed``. Each is for a step of one standard error along a principal
    axis of the parameters' covariance, so their cross products are the delta method's covariance of the sum.
    """
    proposal = empty_proposal(len(history), len(predictors.parameters.psi))
    by_stage, converged = _refine(target, history, proposal, predictors)
    changes_of_sum = np.zeros((len(perturbed), *by_stage[-1].shape[1:]))
    if perturbed:
        for subjects, changes in _changes_by_batch(target, history, proposal, by_stage, predictors, perturbed):
            changes_of_sum += [np.tensordot(weights[subjects], change, 1) for change in changes]
    return by_stage[-1], converged, slope_of(changes_of_sum)
