"""Limits for a subject's own risk: the one that they have given their random effects, which are not known exactly.

The risk is found at fixed quasi-random values of the random effects, each weighted by the subject's posterior. At each
value the parameters' uncertainty makes the risk normal on the scale of the confidence intervals, by the delta method.
The limits are quantiles of that mixture of normal distributions. Without random effects they are the confidence limits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ..errors import JointVAError
from ..kernels.prediction.point_values import PointValues, follow_at_points
from ..kernels.prediction.proposals import find_proposals
from ..kernels.records import LANES, zero_packs
from ..kernels.threads import call_kernel, until_it_fits
from ..parameters.layout import ParameterLayout
from ..quadrature.rules import sampled_rule
from .expectation import (
    PosteriorExpectations,
    batches_of,
    empty_proposal,
    kernel_terms,
    log_volumes,
    settled_stages,
    slope_of,
)
from .future_events import EventTarget
from .landmark import LandmarkHistory
from .path_mixture import has_paths
from .sigma_mixture import Component, SigmaMixture, informs_omega
from .terms import WhitenedPredictors

_FEW_EFFECTS = 3  # up to this many random effects get the smaller number of points
_N_POINTS = (1 << 10, 1 << 12)
_FEWER_IN_A_COMPONENT = 2  # times, under a random residual variance, where the points of several components add up
_LEAST_EFFECTIVE_POINTS = 100  # with weights more uneven than this, a subject is reported as not converged
_VALUES_AT_ONCE = 2_000_000  # in a batch of subjects, which bounds the memory
_EDGE = 1e-10  # nearer than this to 0 or 1, rounding would swamp a probability's differences
_LEAST_SMOOTHING = 0.01  # of the mixture's standard deviation, so that it has a density even if all is held fixed
_TOLERANCE = 1e-3  # for the last step towards a quantile, in the mixture's standard deviations
_MAX_STEPS = 60


def steadied_covariance(layout: ParameterLayout, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrinks the uncertainty of Psi in the directions where a variance is smaller than its standard error.

    The random effects move with the square root of Psi, whose derivative is infinite at zero. So for a fit that is
    nearly singular, the delta method would spread the points without bound. Here a standard deviation's error is at
    most half its size.
    """
    entries = layout.psi_entries
    if not len(entries):
        return covariance
    positions = np.arange(len(theta))[layout.psi]
    block = np.ix_(positions, positions)
    variances, axes = np.linalg.eigh(entries.matrix(theta[positions]) * layout.random_free)
    sds = np.sqrt(np.maximum(variances, 0.0))

    # How each entry moves Psi in the coordinates of its principal axes, and the standard errors there
    moves = axes.T @ np.array([entries.matrix(unit) for unit in np.eye(len(entries))]) @ axes
    se = np.sqrt(np.maximum(np.einsum("aij,ab,bij->ij", moves, covariance[block], moves, optimize=True), 1e-200))
    shares = np.minimum((0.5 * np.add.outer(sds, sds)) ** 2 / se, 1.0)
    shrinking = np.eye(len(theta))
    shrinking[block] = entries.entries(axes @ (shares * moves) @ axes.T).T
    return shrinking @ covariance @ shrinking.T


def mixture_quantile(weights: np.ndarray, means: np.ndarray, sds: np.ndarray, z: float) -> np.ndarray:
    """Returns where mixtures of normal distributions reach the probability that the standard normal has at z.

    The arrays are (mixtures, components), and a mixture's weights sum to one. Newton's method is applied to the probit
    of the distribution function, which is nearly straight. A step that leaves the known bracket halves it instead.
    """
    centre = np.einsum("mc,mc->m", weights, means)
    spread = np.sqrt(np.einsum("mc,mc->m", weights, (means - centre[:, None]) ** 2 + sds**2)) + 1e-12
    sds = np.maximum(sds, _LEAST_SMOOTHING * spread[:, None])
    of_components = means + z * sds
    low = of_components.min(axis=1)
    high = of_components.max(axis=1)
    x = np.clip(centre + z * spread, low, high)

    moving = np.arange(len(x))
    for _ in range(_MAX_STEPS):
        scores = (x[moving, None] - means[moving]) / sds[moving]
        probit = ndtri(np.einsum("mc,mc->m", weights[moving], ndtr(scores)).clip(0, 1))
        density = np.einsum("mc,mc->m", weights[moving], np.exp(-0.5 * scores**2) / sds[moving])
        low[moving] = np.where(probit < z, x[moving], low[moving])
        high[moving] = np.where(probit < z, high[moving], x[moving])

        with np.errstate(all="ignore"):
            proposed = x[moving] + (z - probit) * np.exp(-0.5 * probit**2) / density
        is_inside = (proposed >= low[moving]) & (proposed <= high[moving])
        proposed = np.where(is_inside, proposed, 0.5 * (low[moving] + high[moving]))
        has_moved = np.abs(proposed - x[moving]) > _TOLERANCE * spread[moving]
        x[moving] = proposed
        moving = moving[has_moved]
        if not len(moving):
            break
    return x


def _empty_point_values(n_effects: int, n_points: int, n_subjects: int, n_results: int) -> PointValues:
    """Returns the quasi-random points, with room for the kernel's results."""
    n_packs = n_points // LANES
    points = zero_packs(n_packs, n_effects)
    log_weights = zero_packs(n_packs)
    if n_effects:
        rule = sampled_rule(n_effects, n_points, seed=0)
        points[:] = rule.points[..., 0].reshape(n_packs, LANES, n_effects).transpose(0, 2, 1)
        log_weights[:] = rule.log_weights[:, 0].reshape(n_packs, LANES)
    return PointValues(points, log_weights, zero_packs(n_subjects, n_packs), zero_packs(n_subjects, n_results, n_packs))


def _n_points(n_effects: int) -> int:
    """Returns the number of values of the random effects. Without any, one pack of equal points will do."""
    return _N_POINTS[n_effects > _FEW_EFFECTS] if n_effects else LANES


@dataclass(frozen=True)
class OwnRisk:
    """Predicts a "risk" or "survival", with the limits of the subject's own."""

    target: EventTarget
    quantity: str
    z: float  # the normal quantile of the upper limit

    @property
    def _is_count(self) -> np.ndarray:
        """Whether each row is a recurrent event's expected number rather than a probability."""
        return self.target.states.sources < 0 if self.quantity == "risk" else np.zeros(1, dtype=bool)

    def _on_scale(self, results: np.ndarray) -> np.ndarray:
        """Turns the kernel's (subjects, results, points) into (subjects, rows, times, points).

        The scale is the log of the cumulative hazard, or of an expected number.
        """
        values = self.target.at_points(self.quantity, results)
        cumulative = np.empty(values.shape)
        for row, is_count in enumerate(self._is_count):
            if is_count:
                cumulative[:, row] = np.maximum(values[:, row], _EDGE)
            else:
                survival = values[:, row] if self.quantity == "survival" else 1 - values[:, row]
                cumulative[:, row] = -np.log(survival.clip(_EDGE, 1 - _EDGE))
        return np.log(cumulative, out=cumulative)

    def _from_scale(self, limits: np.ndarray) -> np.ndarray:
        """Undoes `_on_scale` for (subjects, 2, rows, times), and leaves the lower limit first."""
        with np.errstate(over="ignore"):
            cumulative = np.exp(limits)
        if self.quantity == "survival":
            return np.exp(-cumulative[:, ::-1])
        return np.where(self._is_count[:, None], cumulative, -np.expm1(-cumulative))

    def _limits(
        self,
        history: LandmarkHistory,
        stage: int,
        predictors: WhitenedPredictors,
        perturbed: Sequence[WhitenedPredictors],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns a batch's limits as (subjects, 2, rows, times), and each subject's effective number of points."""
        n_subjects = len(history)
        n_effects = len(predictors.parameters.psi)
        terms_at, mesh = kernel_terms(self.target, history, stage)
        specs = self.target.specs
        mixture = None
        if informs_omega(specs, history.past):
            mixture = SigmaMixture(specs, history.past, stage, predictors)

        def components(point: WhitenedPredictors) -> Iterable[Component]:
            terms = terms_at(point)
            return [Component(terms, np.zeros(n_subjects))] if mixture is None else mixture.components(point, terms)

        proposals = []
        for terms, _ in components(predictors):
            proposals.append(empty_proposal(n_subjects, n_effects))
            until_it_fits(partial(call_kernel, find_proposals, *terms, proposals[-1]))
        n_points = _n_points(n_effects) // (1 if mixture is None else _FEWER_IN_A_COMPONENT)
        found = _empty_point_values(n_effects, n_points, n_subjects, self.target.n_results)

        def weights_and_values(point: WhitenedPredictors) -> tuple[np.ndarray, np.ndarray]:
            log_weights = []
            values = []
            for (terms, log_weight), proposal in zip(components(point), proposals, strict=True):
                until_it_fits(partial(call_kernel, follow_at_points, *terms, mesh, proposal, found))
                if mixture is not None:
                    found.log_weights[:] += (log_weight + log_volumes(proposal))[:, None, None]
                log_weights.append(found.log_weights.reshape(n_subjects, -1).copy())
                values.append(self._on_scale(found.values.reshape(n_subjects, self.target.n_results, -1)))
            return softmax(np.hstack(log_weights), axis=1), values[0] if mixture is None else np.concatenate(values, -1)

        weights, values = weights_and_values(predictors)
        variances = np.zeros(values.shape)
        for point in perturbed:
            # The parameters move the value at each point. They also move the weights, which shifts the whole mixture.
            other_weights, changes = weights_and_values(point)
            changes -= values
            changes += np.einsum("sp,srtp->srt", other_weights - weights, values)[..., None]
            variances += np.square(changes, out=changes)

        every_weight = np.broadcast_to(weights[:, None, None], values.shape)
        sds = slope_of(np.sqrt(variances))
        shares, means, sds = (array.reshape(-1, weights.shape[1]) for array in (every_weight, values, sds))
        limits = [mixture_quantile(shares, means, sds, z).reshape(values.shape[:-1]) for z in (-self.z, self.z)]
        return self._from_scale(np.stack(limits, axis=1)), 1 / (weights**2).sum(axis=1)

    def __call__(
        self, history: LandmarkHistory, predictors: WhitenedPredictors, perturbed: Sequence[WhitenedPredictors]
    ) -> PosteriorExpectations:
        """Returns values of (subjects, 3, rows, times): the prediction, and then the lower and the upper limit."""
        if has_paths(self.target.specs, history):
            raise JointVAError(
                "interval='subject' needs each subject's states up to the landmark, and here the time of an illness "
                "is unknown. Use interval='confidence', which averages over that time; or for a subject who was not "
                "found ill, a landmark at their last inspection."
            )
        predictions, stages, converged = settled_stages(self.target, history, predictors)
        predictions = predictions[:, None, self.target.rows_of(self.quantity)]
        values = np.repeat(predictions, 3, axis=1)

        n_points = _n_points(len(predictors.parameters.psi))
        most_subjects = max(_VALUES_AT_ONCE // (n_points * self.target.n_results), 1)
        for stage in np.unique(stages).tolist():
            subjects = np.flatnonzero(stages == stage)
            of_stage = history.of_subjects(stages == stage)
            for batch in batches_of(self.target, of_stage, stage, most_subjects):
                limits, n_effective = self._limits(of_stage.of_subjects(batch), stage, predictors, perturbed)
                values[subjects[batch], 1:] = limits
                converged[subjects[batch]] &= n_effective >= min(_LEAST_EFFECTIVE_POINTS, n_points / 2)

        # What is certain, as at the landmark itself, is both of its own limits.
        is_certain = (predictions == 0) | ((predictions == 1) & ~self._is_count[:, None])
        values = np.where(is_certain, predictions, values)
        return PosteriorExpectations(values, np.zeros_like(values), converged)
