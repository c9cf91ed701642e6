"""Subjects whose likelihood is a weighted sum over copies of them, such as the paths that they may have taken.

The kernels see only the copies, each as a subject of its own. With l_c the log integral of copy c, s_c its scores and
w_c its weight, a subject has

    value       log sum w_c exp(l_c)
    gradient    s = sum p_c s_c,    where p_c = w_c exp(l_c - value) is the copy's posterior probability
    Hessian     sum p_c H_c + sum p_c (s_c - s)(s_c - s)'

A sum of lower bounds is a lower bound, so all this holds for the variational bound too.
"""

from typing import NamedTuple

import numpy as np

from ..data.runs import first_rows
from ..kernels.records import LANES, Rule, zero_packs
from ..quadrature.rules import BOUND
from .bound_hessian import BoundHessian
from .integral import Integral, KernelValues


class Copies(NamedTuple):
    """The copies of a shard's subjects, in order of subject. Every subject has at least one."""

    subject: np.ndarray
    position: np.ndarray  # among the lanes of the copies' integral
    log_weight: np.ndarray


def _from_lanes(packs: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Turns (groups, ..., lanes) packs into an array whose first axis runs over these positions."""
    group, lane = np.divmod(position, LANES)
    return packs[group, ..., lane]


def _to_lanes(values: np.ndarray, position: np.ndarray, n_groups: int) -> np.ndarray:
    """Undoes `_from_lanes`. Lanes that hold nobody get zero."""
    packs = zero_packs(n_groups, *values.shape[1:])
    group, lane = np.divmod(position, LANES)
    packs[group, ..., lane] = values
    return packs


class Mixture:
    """Stands in for the `Integral` of a shard's subjects, and gets its results from the integral of their copies."""

    def __init__(self, integral: Integral, copies: Copies, weights: np.ndarray, position: np.ndarray) -> None:
        """``weights`` are the subjects', as (groups, lanes), and ``position`` has each subject's place among those."""
        self.weights = weights
        self.psi_entries = integral.psi_entries
        self.offsets = integral.offsets
        self.n_derivatives = integral.n_derivatives
        self._integral = integral
        self._bound_hessian = BoundHessian(integral)
        self._copies = copies
        self._position = position
        self._first_copies = np.flatnonzero(first_rows(copies.subject))
        self._subject_weights = _from_lanes(weights, position)

        # The copies count once each, but not if their subject has no weight: then even a NaN must not matter.
        self._is_counted = self._in_lanes_of_copies(self._subject_weights[copies.subject] > 0)
        integral.use_weights(self._is_counted)

    # The state is that of the copies' integral.

    @property
    def is_cold(self) -> bool:
        return self._integral.is_cold

    def use_rule(self, rule: Rule) -> None:
        self._integral.use_rule(rule)

    def use_sigma_level(self, level: int) -> None:
        self._integral.use_sigma_level(level)

    def use_threads(self, n_threads: int) -> None:
        self._integral.use_threads(n_threads)

    def keep_sites(self) -> None:
        self._integral.keep_sites()

    def forget_sites(self) -> None:
        self._integral.forget_sites()

    def warm_up(self, values: KernelValues, tolerance: float) -> None:
        self._integral.warm_up(values, tolerance)

    # From the copies to the subjects

    def _in_lanes_of_copies(self, by_copy: np.ndarray) -> np.ndarray:
        return _to_lanes(by_copy, self._copies.position, self._integral.n_groups)

    def _posterior(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each subject's value and each copy's posterior probability, from the copies' `evaluate_each`."""
        subject = self._copies.subject
        log_terms = _from_lanes(terms[:, 0], self._copies.position) + self._copies.log_weight
        largest = np.maximum.reduceat(log_terms, self._first_copies)
        relative = np.exp(log_terms - largest[subject])
        total = np.add.reduceat(relative, self._first_copies)
        return largest + np.log(total), relative / total[subject]

    def _means(self, by_copy: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """Returns each subject's posterior mean of an array whose first axis runs over the copies."""
        return np.add.reduceat((by_copy.T * probability).T, self._first_copies)

    @np.errstate(invalid="ignore", over="ignore")
    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns the weighted sum of the subjects' log integrals, followed by its gradient."""
        terms = self._integral.evaluate_each(values, tolerance)
        value, probability = self._posterior(terms)
        weights = self._in_lanes_of_copies(probability * self._subject_weights[self._copies.subject])
        sums = np.einsum("gpl,gl->pl", terms, weights).sum(axis=1)
        sums[0] = np.einsum("i,i->", self._subject_weights, value)
        return sums

    @np.errstate(invalid="ignore", over="ignore")
    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns each subject's weighted term of `evaluate`, as (groups, 1 + derivatives, lanes)."""
        terms = self._integral.evaluate_each(values, tolerance)
        value, probability = self._posterior(terms)
        by_subject = self._means(_from_lanes(terms, self._copies.position), probability)
        by_subject[:, 0] = value
        return _to_lanes(by_subject * self._subject_weights[:, None], self._position, len(self.weights))

    @np.errstate(invalid="ignore", over="ignore")
    def bound_hessian(self, values: KernelValues, tolerance: float, stride: int = 1) -> np.ndarray:
        """Returns the Hessian of the bound, whatever the rule. The copies' own come from one group in ``stride``."""
        integral = self._integral
        rule = integral.rule
        integral.use_rule(BOUND)
        terms = integral.evaluate_each(values, tolerance)
        integral.use_rule(rule)

        _, probability = self._posterior(terms)
        weights = probability * self._subject_weights[self._copies.subject]
        scores = _from_lanes(terms[:, 1:], self._copies.position)
        scores -= self._means(scores, probability)[self._copies.subject]
        scores *= np.sqrt(weights)[:, None]

        integral.use_weights(self._in_lanes_of_copies(weights))
        try:
            return self._bound_hessian(values, tolerance, stride) + np.dot(scores.T, scores)
        finally:
            integral.use_weights(self._is_counted)

    @np.errstate(invalid="ignore", over="ignore")
    def copy_moments(self, values: KernelValues, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each copy's posterior probability, and the conditional mean and covariance of its random effects."""
        integral = self._integral
        position = self._copies.position
        integral.use_weights(self._in_lanes_of_copies(np.ones(len(position))))  # also for subjects without weight
        try:
            _, probability = self._posterior(integral.evaluate_each(values, tolerance))
            means, covariances = integral.moments(values, tolerance)
        finally:
            integral.use_weights(self._is_counted)
        return probability, _from_lanes(means, position), _from_lanes(covariances, position)

    def moments(self, values: KernelValues, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the random effects' conditional means (groups, d, lanes) and covariances (groups, d, d, lanes)."""
        probability, copy_means, copy_covariances = self.copy_moments(values, tolerance)
        means = self._means(copy_means, probability)
        deviations = copy_means - means[self._copies.subject]
        covariances = self._means(copy_covariances + deviations[:, :, None] * deviations[:, None], probability)
        n_groups = len(self.weights)
        return _to_lanes(means, self._position, n_groups), _to_lanes(covariances, self._position, n_groups)
