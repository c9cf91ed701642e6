"""Fitted values and residuals of one shard's rows. docs/checking.md defines them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..design.episodes import AT_RISK, CENSORING_INTERVAL, Episodes
from ..design.hazards import Hazard
from ..design.shard_design import ShardDesign
from ..fitted.linear_predictor import hazard_predictor, marker_predictor
from ..parameters.model_parameters import ModelParameters
from ..quadrature.rules import gauss_hermite

_N_NODES = 41


class Effects(NamedTuple):
    """A normal distribution for each subject's random effects."""

    means: np.ndarray  # (subjects, d)
    covariances: np.ndarray  # (subjects, d, d)

    def drawn(self, rng: np.random.Generator) -> "Effects":
        """One draw for each subject, taken as known."""
        variances, axes = np.linalg.eigh(self.covariances)
        along = np.einsum("ijk,ij->ik", axes, rng.standard_normal(self.means.shape)) * np.sqrt(np.maximum(variances, 0))
        return Effects(self.means + np.einsum("ijk,ik->ij", axes, along), np.zeros_like(self.covariances))


class MarkerFit(NamedTuple):
    fitted: np.ndarray
    residuals: np.ndarray
    standardised: np.ndarray


def _beyond_limit(z: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The mean, or a draw, of a standard normal that lies below z."""
    if rng is not None:
        return special.ndtri_exp(special.log_ndtr(z) - rng.exponential(size=len(z)))
    return -np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def marker_fit(
    parameters: ModelParameters,
    shard: ShardDesign,
    place: int,
    effects: Effects | None,
    rng: np.random.Generator | None,
) -> MarkerFit:
    """At the subjects' means; without ``effects``, averaged over the population."""
    marker = parameters.specs.markers[place]
    rows = shard.cohort.markers[place]
    predictor = marker_predictor(parameters, place)
    columns = marker.at_rows(rows, shard.cohort)
    if effects is None:
        eta = predictor.fixed_part(columns)
        covariance = predictor.column_covariance(parameters.psi)
        between = np.maximum(np.einsum("ij,ij->j", columns.random, covariance @ columns.random), 0)
    else:
        eta = predictor.at(columns, predictor.column_weights(effects.means)[rows.subject])
        between = np.zeros(len(rows))
    if marker.reader.is_gaussian:
        sd = np.sqrt(between + np.diag(parameters.sigma)[parameters.specs.gaussian == place])
        residuals, censored = rows.y - eta, rows.n != 0
        unit = (rows.n * sd)[censored]
        residuals[censored] = unit * _beyond_limit(residuals[censored] / unit, rng)
        return MarkerFit(eta, residuals, residuals / sd)
    family, kappa = marker.reader.distribution, parameters.kappa(place)
    rule = zip(*gauss_hermite(_N_NODES if between.any() else 1), strict=True)
    fitted = np.sum([weight * family.mean(eta + np.sqrt(between) * z, rows.n, kappa) for z, weight in rule], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a row without trials has no variance
        return MarkerFit(fitted, rows.y - fitted, (rows.y - fitted) / np.sqrt(family.variance(eta, rows.n, kappa)))


def _integrals(
    parameters: ModelParameters, hazard: Hazard, event: int, effects: Effects, episodes: Episodes, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the mean of the hazard's integral over its stretch, and about the variance of its logarithm."""
    predictor = hazard_predictor(parameters, event)
    means = predictor.column_weights(effects.means)
    covariances = predictor.column_covariance(effects.covariances)
    n_rows = len(hazard.rows)

    def variances(subject: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        terms = (own * np.einsum("ij,ji->i", covariances[subject, k], candidates) for k, own in enumerate(candidates))
        return sum(terms, np.zeros(len(subject)))

    segments = hazard.cut(episodes)
    segment, clock, weights = hazard.rule.nodes(segments.start, segments.stop, level)
    totals, loadings = np.zeros(n_rows), np.zeros((len(predictor.loadings), n_rows))
    for _, points in hazard.points(segments.row[segment], clock, weights).blocks():
        columns = hazard.columns_at(points)
        log_hazard = predictor.at(columns, means[points.subject])
        mass = points.weight * np.exp(log_hazard + 0.5 * variances(points.subject, columns.random))
        for sums, values in ((totals, mass), *zip(loadings, mass * columns.random, strict=True)):
            sums += np.bincount(points.row, values, n_rows)
    return totals, np.maximum(variances(hazard.rows.subject, loadings / np.where(totals > 0, totals, 1)), 0)


def _within_bracket(total: np.ndarray, variance: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The hazard that accrues before an event in an interval: a unit exponential that lies below the total."""
    if rng is not None:
        return -np.log1p(rng.random(len(total)) * np.expm1(-total))
    z, weights = gauss_hermite(_N_NODES)
    return 1 - weights @ (1 / special.exprel(total * np.exp(np.outer(z, np.sqrt(variance)) - 0.5 * variance)))


def cumulative_hazards(
    parameters: ModelParameters,
    shard: ShardDesign,
    event: int,
    effects: Effects,
    level: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Over each row's time at risk, averaged over ``effects``."""
    hazard, rows = shard.hazards[event], shard.cohort.events[event]

    def integrals(start: np.ndarray, stop: np.ndarray, phase: int) -> tuple[np.ndarray, np.ndarray]:
        episodes = Episodes(rows.subject, np.arange(len(rows)), start, stop, np.full(len(rows), phase))
        return _integrals(parameters, hazard, event, effects, episodes, level)

    totals = integrals(rows.start, rows.left, AT_RISK)[0]
    if (bracketed := rows.left < rows.stop).any():
        total, variance = integrals(rows.left, rows.stop, CENSORING_INTERVAL)
        totals[bracketed] += _within_bracket(total[bracketed], variance[bracketed], rng)
    return totals
