"""The cohort's mean outcome in several scenarios, and the covariance of those means.

The covariance has two parts. The parameters' part is by the delta method. The other is there because the cohort's
covariates are a sample too. They add up, since the scores have mean zero at any covariates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.cohort import Cohort
from ...errors import ConvergenceWarning, warn
from ...fitted.model import FittedModel
from ...kernels.threads import serial_blas
from ..expectation import perturbed_predictors, posterior_expectations
from ..landmark import LandmarkHistory
from ..predictor import report_missing_covariates
from ..subjects import PredictionSubjects
from ..terms import WhitenedPredictors
from .derivatives import derivatives_of_means, has_costly_integrals
from .outcomes import Outcome
from .scenarios import Scenario, at_baseline, covariate_patterns
from .subsample import Sampler, Subsample

# The sample, over all shards, on which the derivatives are averaged. Their noise adds up over the parameters.
# The means start from the same sample, or from a smaller one where the integrals are costly.
_LEAST_SAMPLE = 400
_SAMPLE_FOR_A_PARAMETER = 30

# A sample is large enough once its error is this share of the covariates' part of the standard error, or of the mean.
_SHARE_OF_STANDARD_ERROR = 0.1
_SHARE_OF_MEAN = 1e-4
_SAMPLE_GROWTH = 4


class ScenarioMeans(NamedTuple):
    """The means, and their covariance between the scenarios at each row and time."""

    means: np.ndarray  # (scenarios, rows, times)
    covariance: np.ndarray | None  # (scenarios, scenarios, rows, times); None if no intervals are wanted


class _Spread(NamedTuple):
    """Sums for the variance of a weighted mean of x, over independent units whose weights are w and totals t = w x."""

    weights: float  # of w^2
    totals: np.ndarray  # of w t, as (scenarios, cells)
    products: np.ndarray  # of t t', as (scenarios, scenarios, cells)

    @classmethod
    def of(cls, weights: np.ndarray, totals: np.ndarray) -> "_Spread":
        """Takes the weights of (units,) and the totals of (units, scenarios, cells)."""
        return cls(weights @ weights, np.tensordot(weights, totals, 1), np.einsum("uac,ubc->abc", totals, totals))

    def about(self, means: np.ndarray) -> np.ndarray:
        """Returns the sum of (t - w mean)(t - w mean)'."""
        cross = self.totals[:, None] * means
        return self.products - cross - cross.swapaxes(0, 1) + self.weights * means[:, None] * means


class _ClusterTotals(NamedTuple):
    """One shard's part of some clusters' weights and totals."""

    clusters: np.ndarray
    weights: np.ndarray
    totals: np.ndarray  # (clusters, scenarios, cells)


class _ShardSums(NamedTuple):
    """Weighted sums over one shard's subjects. A cell is a row at a time."""

    weight: float
    totals: np.ndarray  # (scenarios, cells)
    derivatives: np.ndarray  # (axes of the parameters, scenarios, cells): of the totals, for one standard error
    spread: _Spread | _ClusterTotals | None
    converged: bool  # whether all the integrals did


@dataclass(frozen=True)
class _Averaging:
    """All that a shard needs in order to sum its subjects' outcomes. It may be sent to a worker of a cluster."""

    outcome: Outcome
    scenarios: Sequence[Scenario]
    predictors: WhitenedPredictors
    perturbed: list[WhitenedPredictors]  # empty if no intervals are wanted
    sampled_share: float  # of the subjects, in the derivatives' sample
    spread_by: str | None  # "frequency" or "sampling" for such weights, or "cluster"; None if the covariates are fixed

    def _predict(self, histories: list[LandmarkHistory], sample: Subsample) -> tuple[np.ndarray, np.ndarray]:
        """Returns the drawn subjects' predictions as (drawn, scenarios, ...), and whose integrals converged."""
        by_scenario = [
            posterior_expectations(self.outcome.target, history.of_subjects(sample.is_drawn), self.predictors, [])
            for history in histories
        ]
        converged = np.all([expectations.converged for expectations in by_scenario], axis=0)
        return np.stack([expectations.values for expectations in by_scenario], axis=1), converged

    def _cells(self, predictions: np.ndarray) -> np.ndarray:
        """Turns predictions of (anything, scenarios, ...) into outcomes of (anything, scenarios, cells)."""
        by_scenario = [self.outcome.values(of_scenario) for of_scenario in predictions.swapaxes(0, 1)]
        return np.stack(by_scenario, axis=1).reshape(*predictions.shape[:2], -1)

    def _derivatives(self, histories: list[LandmarkHistory], sample: Subsample, means: np.ndarray) -> np.ndarray:
        """Returns the derivatives of the mean outcomes, as (axes of the parameters, scenarios, cells).

        ``means`` holds the mean predictions, as (scenarios, ...).
        """
        if not self.perturbed:
            return np.zeros_like(self._cells(means[None]))
        drawn = [history.of_subjects(sample.is_drawn) for history in histories]
        target = self.outcome.target
        by_scenario = derivatives_of_means(target, drawn, self.predictors, self.perturbed, sample.weights, means)
        return self._cells(np.stack(by_scenario, axis=1))

    def _spread(self, weights: np.ndarray, values: np.ndarray, clusters: np.ndarray) -> _Spread | _ClusterTotals:
        """Returns the sums for the covariates' part of the variance, from the (subjects, scenarios, cells)."""
        if self.spread_by == "frequency":  # a subject of weight w is w independent ones
            weights = np.sqrt(weights)
        totals = weights[:, None, None] * values
        if self.spread_by != "cluster":
            return _Spread.of(weights, totals)
        present, position = np.unique(clusters, return_inverse=True)
        by_cluster = np.zeros((len(present), *values.shape[1:]))
        np.add.at(by_cluster, position, totals)
        return _ClusterTotals(present, np.bincount(position, weights), by_cluster)

    def _sums(self, histories: list[LandmarkHistory], patterns: np.ndarray, clusters: np.ndarray) -> _ShardSums:
        """Sums the outcomes of the subjects, who are the same in each scenario's history."""
        weights = histories[0].past.weights
        weight = weights.sum()
        summaries = np.hstack([self.outcome.summaries(history, self.predictors) for history in histories])
        sampler = Sampler(summaries, weights, patterns)
        full_sample = sampler.draw(math.ceil(self.sampled_share * len(weights)))
        sample = sampler.draw(0) if has_costly_integrals(self.outcome.target, self.predictors) else full_sample
        predictions, converged = self._predict(histories, sample)
        values = self._cells(predictions)
        while not _is_large_enough(sample, values.reshape(len(values), -1), len(weights)):
            sample = sampler.draw(_SAMPLE_GROWTH * len(values))
            predictions, converged = self._predict(histories, sample)
            values = self._cells(predictions)
        derivatives = self._derivatives(histories, full_sample, np.tensordot(sample.weights, predictions, 1))

        spread = None
        if self.perturbed and self.spread_by:
            everybody = sample.for_everybody(values.reshape(len(values), -1))
            spread = self._spread(weights, everybody.reshape(-1, *values.shape[1:]), clusters)
        totals = weight * np.tensordot(sample.weights, values, 1)
        return _ShardSums(weight, totals, weight * derivatives, spread, bool(converged.all()))

    def __call__(self, cohort: Cohort, clusters: np.ndarray) -> tuple[np.ndarray, _ShardSums | None]:
        """Returns a mask of the shard's subjects whose covariates are known, and their sums if there are any."""
        with serial_blas():
            baseline = at_baseline(self.outcome.target.specs, cohort)
            made = [self.outcome.history(scenario.applied_to(baseline)) for scenario in self.scenarios]
            _, has_covariates = made[0]
            if not cohort.weights[has_covariates].any():
                return has_covariates, None
            patterns = covariate_patterns(self.scenarios[0].applied_to(baseline))[has_covariates]
            return has_covariates, self._sums([history for history, _ in made], patterns, clusters[has_covariates])


def _is_large_enough(sample: Subsample, values: np.ndarray, n_subjects: int) -> bool:
    """Says whether a sample's error is negligible, in the mean of every column of (drawn, anything)."""
    means = sample.weights @ values
    variances = np.abs(sample.weights @ (values - means) ** 2)
    allowed = np.maximum(_SHARE_OF_STANDARD_ERROR * np.sqrt(variances / n_subjects), _SHARE_OF_MEAN * np.abs(means))
    return not (sample.error_of_mean(values) > allowed).any()


def _spread_of_clusters(by_shard: list[_ClusterTotals]) -> _Spread:
    """Joins the shards' parts of each cluster."""
    clusters, weights, totals = (np.concatenate(parts) for parts in zip(*by_shard, strict=True))
    by_cluster = np.zeros((clusters.max() + 1, *totals.shape[1:]))
    np.add.at(by_cluster, clusters, totals)
    return _Spread.of(np.bincount(clusters, weights), by_cluster)


def _covariance(shards: list[_ShardSums], means: np.ndarray) -> np.ndarray:
    """Returns the covariance of the means, as (scenarios, scenarios, cells)."""
    derivatives = np.sum([shard.derivatives for shard in shards], axis=0)
    of_totals = np.einsum("pac,pbc->abc", derivatives, derivatives)

    spreads = [shard.spread for shard in shards if isinstance(shard.spread, _Spread)]
    clusters = [shard.spread for shard in shards if isinstance(shard.spread, _ClusterTotals)]
    if clusters:
        spreads.append(_spread_of_clusters(clusters))
    of_totals += sum(spread.about(means) for spread in spreads)
    return of_totals / sum(shard.weight for shard in shards) ** 2


def scenario_means(
    fit: FittedModel,
    subjects: PredictionSubjects,
    outcome: Outcome,
    scenarios: Sequence[Scenario],
    *,
    with_covariance: bool,
    are_fitted: bool,
) -> ScenarioMeans:
    """Averages an outcome over the subjects in each scenario.

    If they ``are_fitted``, their covariates count as a sample, in the way of the fit's ``cov_type``. Otherwise they are
    a standard population, which is fixed.
    """
    n_subjects = len(subjects.ids)
    theta = fit.maximum.theta
    with serial_blas():
        predictors = WhitenedPredictors.of(fit.design_info, fit.layout, theta)
        perturbed = []
        if with_covariance and fit.covariance is not None:
            perturbed = perturbed_predictors(fit.design_info, fit.layout, theta, fit.covariance)

        spread_by = {"nonrobust": "frequency", "robust": "sampling", "cluster": "cluster"}[fit.cov_type]
        clusters = fit.require_problem().clusters if are_fitted else None
        sampled_share = max(_LEAST_SAMPLE, _SAMPLE_FOR_A_PARAMETER * len(theta)) / n_subjects
        averaging = _Averaging(
            outcome, scenarios, predictors, perturbed, sampled_share, spread_by if are_fitted else None
        )
        by_shard = subjects.collect(averaging, np.zeros(n_subjects, dtype=int) if clusters is None else clusters)

    has_covariates = np.concatenate([has_covariates for has_covariates, _ in by_shard])
    if not has_covariates.all():
        report_missing_covariates(fit.specs, subjects.ids, has_covariates)
    shards = [sums for _, sums in by_shard if sums is not None]
    if not all(shard.converged for shard in shards):
        warn(
            "Some of the integrals did not settle, so the averages may be less accurate than usual. The usual causes "
            "are extreme covariates, a hazard that is unbounded at the start, and events that recur very often.",
            ConvergenceWarning,
        )

    means = np.sum([shard.totals for shard in shards], axis=0) / sum(shard.weight for shard in shards)
    shape = (len(scenarios), -1, len(outcome.times))
    if not with_covariance:
        return ScenarioMeans(means.reshape(shape), None)
    return ScenarioMeans(means.reshape(shape), _covariance(shards, means).reshape(len(scenarios), *shape))
