"""Predictions where a marker's residual standard deviation has a random part, omega.

Given omega the measurements are Gaussian, as the kernels need. So the posterior of the random effects is a mixture over
the nodes of a rule for omega. Each node is a component, for which the kernels run as they do for any other model. The
components are then weighted by how well they explain the subject's past.

As in the kernels, the random effects are R u for a standard normal u. Here u = shift z + spread u', where the standard
normal z gives omega, and u' takes the place of u in a component.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..data.cohort import Cohort
from ..design.info import ModelSpec
from ..kernels.prediction.records import ETA_MEAN, ETA_VARIANCE, MARKER_RESULTS, LinearTerms
from ..kernels.sigma_visits import LEAST_OMEGA
from ..quadrature.sigma_nodes import LEAST_VARIANCE, sigma_rule, split_by_omega
from .terms import WhitenedPredictors, visit_terms

_PLACING_LEVEL = 0  # of the rule that finds the mean and covariance of z
_MAX_STEPS = 40
_SETTLED = 0.2  # a change in that mean or covariance, in standard deviations or variances


class Component(NamedTuple):
    """The subjects' terms at one node."""

    terms: tuple[LinearTerms, ...]  # of the visits, the past and the future
    log_weight: np.ndarray  # (subjects,): from the rule, the prior of z and the Gaussian measurements


class _Measurements:
    """The subjects' Gaussian measurements at one value of the parameters, as a function of z."""

    def __init__(self, predictors: WhitenedPredictors, by_class: Sequence[LinearTerms], counts: np.ndarray) -> None:
        """``by_class`` has the whitened rows of the markers without an omega, and then those of each omega's."""
        of_omega = predictors.root[list(predictors.parameters.order.sigma_effects.values())]
        split = split_by_omega(of_omega.T, of_omega @ of_omega.T + LEAST_VARIANCE * np.eye(len(of_omega)))
        variances, axes = np.linalg.eigh(np.eye(len(split.shift)) - split.shift @ split.shift.T)
        self._spread = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        self._split = split
        self._counts = counts
        self._visits = by_class[0]
        self._rows = np.stack([terms.rows for terms in by_class], axis=1)  # (rows, classes, 1 + d)

        # Each subject's cross products of those rows
        bounds = self._visits.first[0]
        has_rows = np.diff(bounds) > 0
        n_classes, width = self._rows.shape[1:]
        self._products = np.zeros((len(has_rows), n_classes, n_classes, width, width))
        for c, k in np.ndindex(n_classes, width):
            products = self._rows * self._rows[:, c, k, None, None]
            self._products[has_rows, c, :, k] = np.add.reduceat(products, bounds[:-1][has_rows])

    def _omega(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z @ self._split.root.T, LEAST_OMEGA)

    def _factors(self, z: np.ndarray) -> np.ndarray:
        """Returns exp(-omega) for each class, along the last axis of z."""
        return np.exp(-np.insert(self._omega(z), 0, 0.0, axis=-1))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Returns the log posterior at (subjects, points, r) values of z, but for a constant of each subject's."""
        factors = self._factors(z)
        products = np.einsum("spce,scekl->spkl", factors[..., None] * factors[..., None, :], self._products)
        to_residual = np.concatenate([np.ones((*z.shape[:2], 1)), -z @ self._split.shift.T], axis=2)
        with_residual = np.einsum("spkl,spl->spk", products, to_residual)
        b = with_residual[..., 1:] @ self._spread
        precision = self._spread @ products[..., 1:, 1:] @ self._spread + np.eye(len(self._spread))
        explained = b * np.linalg.solve(precision, b[..., None])[..., 0]
        deviance = (with_residual * to_residual).sum(axis=2) - explained.sum(axis=2) + np.linalg.slogdet(precision)[1]
        log_sds = np.einsum("spr,sr->sp", self._omega(z), self._counts)
        return -0.5 * (deviance + (z**2).sum(axis=2)) - log_sds

    def given(self, terms: LinearTerms, z: np.ndarray, sign: float = 1.0) -> LinearTerms:
        """Returns linear predictors as functions of u', given each subject's z. Residuals have the ``sign`` -1."""
        subject = np.repeat(np.tile(np.arange(len(z)), len(terms.first)), np.diff(terms.first).ravel())
        loadings = terms.rows[:, 1:]
        constants = terms.rows[:, 0] + sign * np.einsum("nr,nr->n", loadings @ self._split.shift, z[subject])
        return terms._replace(rows=np.column_stack([constants, loadings @ self._spread]))

    def visits_given(self, z: np.ndarray) -> LinearTerms:
        """Returns the whitened measurements, given each subject's z."""
        factors = np.repeat(self._factors(z), np.diff(self._visits.first[0]), axis=0)
        return self.given(self._visits._replace(rows=np.einsum("nc,nck->nk", factors, self._rows)), z, sign=-1.0)


def _centres_and_axes(measurements: _Measurements, n_subjects: int, r: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns about the posterior mean of each subject's z, and a root of its covariance, by matching moments."""
    log_weights, nodes = sigma_rule(r, _PLACING_LEVEL)
    log_weights = log_weights + 0.5 * (nodes**2).sum(axis=1)
    centres = np.zeros((n_subjects, r))
    axes = np.tile(np.eye(r), (n_subjects, 1, 1))
    is_moving = np.ones(n_subjects, dtype=bool)
    for _ in range(_MAX_STEPS):
        log_density = measurements.log_density(centres[:, None] + nodes @ axes.swapaxes(1, 2))
        weights = softmax(np.nan_to_num(log_weights + log_density, nan=-1e300), axis=1)
        mean = weights @ nodes
        deviations = nodes - mean[:, None]
        variances, directions = np.linalg.eigh(np.einsum("sp,spi,spj->sij", weights, deviations, deviations))

        # A rule that is too wide or far off puts all weight on one node. It shrinks by steps, and not while it travels.
        distance = np.abs(mean).max(axis=1)
        variances = np.maximum(variances, np.where(distance > 2, 1.0, 0.2)[:, None])
        centres[is_moving] += np.einsum("sij,sj->si", axes, mean)[is_moving]
        axes[is_moving] = (axes @ (directions * np.sqrt(variances[:, None])) @ directions.swapaxes(1, 2))[is_moving]
        is_moving &= np.maximum(distance, np.abs(variances - 1).max(axis=1)) > _SETTLED
        if not is_moving.any():
            break
    return centres, axes


def informs_omega(specs: ModelSpec, past: Cohort) -> bool:
    """Says whether anyone has a measurement with an omega. Otherwise that is a normal effect like any other."""
    return any(marker.has_random_sigma and len(rows) for marker, rows in zip(specs.markers, past.markers, strict=True))


class SigmaMixture:
    """The nodes for some subjects' omega. They are placed at the estimates, and serve nearby parameters too."""

    def __init__(self, specs: ModelSpec, past: Cohort, stage: int, predictors: WhitenedPredictors) -> None:
        with_omega = list(predictors.parameters.order.sigma_effects)
        self._visits = visit_terms(specs, past)
        self._in_class = [~np.isin(specs.gaussian_markers, with_omega)]
        self._in_class += [specs.gaussian_markers == marker for marker in with_omega]
        self._counts = np.column_stack([np.bincount(past.markers[k].subject, minlength=len(past)) for k in with_omega])

        centres, axes = _centres_and_axes(self._measurements(predictors), len(past), len(with_omega))
        log_weights, nodes = sigma_rule(len(with_omega), stage)
        self._z = centres[:, None] + nodes @ axes.swapaxes(1, 2)  # (subjects, nodes, r)
        self._log_weights = log_weights + 0.5 * (nodes**2).sum(axis=1)

    def __len__(self) -> int:
        return len(self._log_weights)

    def _measurements(self, point: WhitenedPredictors) -> _Measurements:
        return _Measurements(point, [self._visits(point, in_class) for in_class in self._in_class], self._counts)

    def components(self, point: WhitenedPredictors, terms: tuple[LinearTerms, ...]) -> Iterator[Component]:
        """Yields the component at each node. ``terms`` are those of the visits, past and future at ``point``."""
        measurements = self._measurements(point)
        for z, log_weight in zip(self._z.swapaxes(0, 1), self._log_weights, strict=True):
            given = (measurements.visits_given(z), *(measurements.given(other, z) for other in terms[1:]))
            yield Component(given, log_weight + measurements.log_density(z[:, None])[:, 0])


def mixed_results(results: np.ndarray, log_weights: np.ndarray, is_for_markers: bool) -> np.ndarray:
    """Averages the kernel's (components, subjects, results) under the components' (components, subjects) weights."""
    weights = softmax(log_weights, axis=0)[..., None]
    results = np.where(weights < 1e-100, 0.0, results)  # a component without weight may have overflowed
    mixed = (weights * results).sum(axis=0)
    if is_for_markers:
        means = np.s_[..., ETA_MEAN::MARKER_RESULTS]
        mixed[:, ETA_VARIANCE::MARKER_RESULTS] += (weights * (results[means] - mixed[means]) ** 2).sum(axis=0)
    return mixed
