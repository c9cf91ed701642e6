"""Fitted values and residuals of one shard's rows. docs/checking.md defines them.

Given a random generator, whatever is unobserved is drawn. Without one it is averaged over.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.episodes import AT_RISK, CENSORING_INTERVAL, Episodes
from ..design.hazards import Hazard
from ..design.shard_design import ShardDesign
from ..families import LINKS, Link
from ..fitted.linear_predictor import HazardPredictor, hazard_predictor, marker_predictor
from ..parameters.model_parameters import ModelParameters
from ..quadrature.rules import gauss_hermite
from .expected_hazard import covariances_at, expected_hazard

_N_NODES = 41  # for a mean over one normal variable
_MOST_SPREAD = 100.0  # the standard deviation of a linear predictor beyond which no more nodes are added


class ConditionalEffects(NamedTuple):
    """A normal distribution for each subject's random effects, given their data."""

    means: np.ndarray  # (subjects, effects)
    covariances: np.ndarray  # (subjects, effects, effects)

    def drawn(self, rng: np.random.Generator) -> "ConditionalEffects":
        """One draw for each subject, taken as known. The symmetric root of a covariance makes a seed portable."""
        variances, axes = np.linalg.eigh(self.covariances)
        normals = np.einsum("ijk,ij->ik", axes, rng.standard_normal(self.means.shape))
        along_axes = normals * np.sqrt(np.maximum(variances, 0))
        draws = self.means + np.einsum("ijk,ik->ij", axes, along_axes)
        return ConditionalEffects(draws, np.zeros_like(self.covariances))


class MarkerFit(NamedTuple):
    """A value of each kind for every measurement of one marker."""

    fitted: np.ndarray
    residuals: np.ndarray
    standardised: np.ndarray


def _normal_below(z: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The mean, or a draw, of a standard normal that lies below z."""
    if rng is not None:
        return special.ndtri_exp(special.log_ndtr(z) - rng.exponential(size=len(z)))
    return -np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def _rule_for_mean(link: Link, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal nodes and weights for the mean of a link's inverse, if no predictor's sd is above ``spread``.

    Over a wide normal, a probability is nearly a step, which falls between Gauss-Hermite nodes. The trapezoid rule
    then takes their place, with nodes about 0.5 apart in the linear predictor.
    """
    if not (link.is_for_probabilities and spread > 1):
        return gauss_hermite(_N_NODES if spread else 1)
    nodes = np.linspace(-8, 8, 1 + int(32 * min(spread, _MOST_SPREAD)))
    return nodes, special.softmax(-0.5 * nodes**2)


def _modelled_variance(
    parameters: ModelParameters, shard: ShardDesign, position: int, effects: ConditionalEffects | None
) -> np.ndarray:
    """Each measurement's error variance under ``sigma=``: at the subject's mean effects, or the population's mean."""
    rows = shard.cohort.markers[position]
    log_sd = parameters.delta(position) @ parameters.specs.markers[position].sigma_at_rows(rows, shard.cohort)
    effect = parameters.order.sigma_effects.get(position)
    if effect is not None:
        log_sd += parameters.psi[effect, effect] if effects is None else effects.means[rows.subject, effect]
    return np.exp(2 * log_sd)


def marker_fit(
    parameters: ModelParameters,
    shard: ShardDesign,
    position: int,
    effects: ConditionalEffects | None,
    rng: np.random.Generator | None,
) -> MarkerFit:
    """One marker's fit at the subjects' mean effects; without ``effects``, averaged over the population."""
    marker = parameters.specs.markers[position]
    rows = shard.cohort.markers[position]
    predictor = marker_predictor(parameters, position)
    columns = marker.at_rows(rows, shard.cohort)
    if effects is None:
        eta = predictor.fixed_part(columns)
        covariance = predictor.loadings @ parameters.psi @ predictor.loadings.T
        eta_variance = np.maximum(np.einsum("ij,ij->j", columns.random, covariance @ columns.random), 0)
    else:
        eta = predictor.at(columns, predictor.column_weights(effects.means)[rows.subject])
        eta_variance = np.zeros(len(rows))

    if marker.reader.is_gaussian:
        error_variance = np.diag(parameters.sigma)[parameters.specs.gaussian_markers == position]
        if marker.sigma is not None:
            error_variance = _modelled_variance(parameters, shard, position, effects)
        sd = np.sqrt(eta_variance + error_variance)
        residuals = rows.y - eta
        # Under a detection limit, y is the limit and n says on which side of it the response lies.
        is_censored = rows.n != 0
        signed_sd = (rows.n * sd)[is_censored]
        residuals[is_censored] = signed_sd * _normal_below(residuals[is_censored] / signed_sd, rng)
        return MarkerFit(eta, residuals, residuals / sd)

    family = marker.reader.distribution
    kappa = parameters.kappa(position)
    nodes, weights = _rule_for_mean(LINKS[family.link], np.sqrt(eta_variance.max(initial=0)))
    fitted = np.zeros(len(rows))
    for node, weight in zip(nodes, weights, strict=True):
        fitted += weight * family.mean(eta + np.sqrt(eta_variance) * node, rows.n, kappa)
    residuals = rows.y - fitted
    with np.errstate(divide="ignore", invalid="ignore"):
        standardised = residuals / np.sqrt(family.variance(eta, rows.n, kappa))
    # The variance of an all but certain outcome underflows to zero. A row without trials has none, and stays NaN.
    is_observed = rows.n > 0 if family.has_trials else True
    standardised[(residuals == 0) & is_observed] = 0.0
    return MarkerFit(fitted, residuals, standardised)


def _hazard_integrals(
    predictor: HazardPredictor, hazard: Hazard, effects: ConditionalEffects, episodes: Episodes, time_level: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the mean of the hazard's integral over its episode, and roughly the variance of its logarithm."""
    segments = hazard.cut(episodes)
    segment, clock, weights = hazard.rule.nodes(segments.start, segments.stop, time_level)

    n_rows = len(hazard.rows)
    totals = np.zeros(n_rows)
    slope_totals = np.zeros((effects.means.shape[1], n_rows))  # the log hazard's slopes, weighted by the hazard
    for _, points in hazard.points(segments.row[segment], clock, weights).batches():
        mean_hazard, slopes = expected_hazard(predictor, hazard.columns_at(points), points.subject, *effects)
        mass = points.weight * mean_hazard
        totals += np.bincount(points.row, mass, n_rows)
        for slope_total, values in zip(slope_totals, slopes, strict=True):
            slope_total += np.bincount(points.row, mass * values, n_rows)

    # To first order, the integral's logarithm moves with the random effects as the log hazard does on average.
    mean_slopes = slope_totals / np.where(totals > 0, totals, 1)
    return totals, np.maximum(covariances_at(effects.covariances, hazard.rows.subject, mean_slopes, mean_slopes), 0)


def _hazard_before_event(total: np.ndarray, log_variance: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The hazard that accrues in a censoring interval before its event: a unit exponential that is below the total."""
    if rng is not None:
        return -np.log1p(rng.random(len(total)) * np.expm1(-total))
    nodes, weights = gauss_hermite(_N_NODES)
    lognormal_totals = total * np.exp(np.outer(nodes, np.sqrt(log_variance)) - 0.5 * log_variance)
    return 1 - weights @ (1 / special.exprel(lognormal_totals))


def cumulative_hazards(
    parameters: ModelParameters,
    shard: ShardDesign,
    event: int,
    effects: ConditionalEffects,
    time_level: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """One event's hazard, integrated over each row's time at risk and averaged over ``effects``."""
    predictor = hazard_predictor(parameters, event)
    rows = shard.cohort.events[event]

    def integrals(start: np.ndarray, stop: np.ndarray, phase: int) -> tuple[np.ndarray, np.ndarray]:
        episodes = Episodes(rows.subject, np.arange(len(rows)), start, stop, np.full(len(rows), phase))
        return _hazard_integrals(predictor, shard.hazards[event], effects, episodes, time_level)

    totals, _ = integrals(rows.start, rows.left, AT_RISK)
    is_censored = rows.left < rows.stop
    if is_censored.any():
        in_interval, log_variance = integrals(rows.left, rows.stop, CENSORING_INTERVAL)
        totals[is_censored] += _hazard_before_event(in_interval[is_censored], log_variance[is_censored], rng)
    return totals
