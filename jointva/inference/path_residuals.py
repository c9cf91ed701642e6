"""Martingale residuals where the time of an illness is unknown, as posterior means over each subject's paths."""

from functools import partial

import numpy as np

from ..data.runs import last_rows
from ..errors import JointVAError
from ..estimation.mixture import Mixture
from ..estimation.shard_objective import EvaluationRequest, ShardObjective
from ..fitted.model import FittedModel
from ..quadrature.rules import QuadratureSpec
from .residuals import ConditionalEffects, cumulative_hazards


def _drawn_paths(subject: np.ndarray, probability: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws one path for each subject, and returns a probability of one for it and of zero for their others."""
    order = np.lexsort([probability / rng.exponential(size=len(subject)), subject])
    drawn = np.zeros(len(subject))
    drawn[order[last_rows(subject)]] = 1.0
    return drawn


def _residuals_of_shard(
    fit: FittedModel, request: EvaluationRequest, rng: np.random.Generator | None, shard: ShardObjective
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns, by event, some rows of its table and their terms of the residuals. A row has a term for each path."""
    shard.prepare(request, n_threads=1)
    assert isinstance(shard.main, Mixture)
    probability, means, covariances = shard.main.copy_moments(request.values, request.tolerance)
    transform = fit.layout.effect_transform
    effects = ConditionalEffects(means @ transform.T, transform @ covariances @ transform.T)
    paths, copies = shard.packed.shard.paths(request.time_level)
    if rng is not None:
        probability = _drawn_paths(paths.subject, probability, rng)
        effects = effects.drawn(rng)

    terms = []
    for event, rows in enumerate(copies.cohort.events):
        hazards = cumulative_hazards(fit.parameters, copies, event, effects, request.time_level, rng)
        terms.append((rows.table_rows, probability[rows.subject] * (rows.status - hazards)))
    return terms


def martingale_residuals(
    fit: FittedModel, kind: str, table_lengths: list[int], rng: np.random.Generator | None
) -> list[np.ndarray]:
    """Returns each event's residuals by row of its table, with NaN for a row in which nobody can have been at risk."""
    if kind != "martingale":
        raise JointVAError(
            "Cox-Snell residuals need to know who had which transition, and an illness that is only found at "
            "inspections hides that. Use kind='martingale', which averages over it."
        )
    objective = fit.require_problem().objective(fit.maximum)
    # The bound's normal gives a hazard's mean more accurately than one with the exact, skewed moments does.
    request = objective.request(fit.maximum.theta, main=QuadratureSpec(), entry=None)
    by_shard = map(partial(_residuals_of_shard, fit, request, rng), objective.shard_objectives.items)

    columns = [np.full(length, np.nan) for length in table_lengths]
    for terms in by_shard:
        for column, (table_rows, values) in zip(columns, terms, strict=True):
            column[table_rows] = np.bincount(table_rows, values)[table_rows]
    return columns
