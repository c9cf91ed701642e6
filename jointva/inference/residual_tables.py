"""Fitted values and residuals, aligned with the rows of the user's tables."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..aliases import ByPart
from ..data.cohort import FollowUp, Measurements
from ..design.shard_design import ShardDesign
from ..errors import FormulaError, JointVAError, random_generator, require_choice
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas
from .path_residuals import martingale_residuals
from .residuals import ConditionalEffects, cumulative_hazards, marker_fit

# A column for each part; or, where the parts' tables have different indexes, a Series for each.
# Gives a value for each of one part's rows in a shard, from the shard, the part's position and the random effects.
_RowValues: TypeAlias = Callable[[ShardDesign, int, Any], np.ndarray]

_FITTED_KINDS = ("marginal", "conditional")
_MARKER_KINDS = (*_FITTED_KINDS, "standardised")
_EVENT_KINDS = ("martingale", "cox-snell")
_SPELLINGS = {"standardized": "standardised", "cox_snell": "cox-snell", "coxsnell": "cox-snell"}


def fitted_table(fit: FittedModel, kind: str = "conditional") -> ByPart:
    """The result of `JointResults.fitted`."""
    require_choice("kind", kind, _FITTED_KINDS)

    def fitted_values(shard: ShardDesign, marker: int, effects: ConditionalEffects | None) -> np.ndarray:
        return marker_fit(fit.parameters, shard, marker, effects, None).fitted

    return _aligned_with_tables(fit, kind, fitted_values, None)


def residual_table(fit: FittedModel, kind: str = "conditional", *, seed: Any = None) -> ByPart:
    """The result of `JointResults.residuals`."""
    if isinstance(kind, str):
        kind = _SPELLINGS.get(kind.lower(), kind.lower())
    require_choice("kind", kind, _MARKER_KINDS + _EVENT_KINDS)
    rng = None if seed is None else random_generator(seed)

    def of_marker(shard: ShardDesign, marker: int, effects: ConditionalEffects | None) -> np.ndarray:
        values = marker_fit(fit.parameters, shard, marker, effects, rng)
        return values.standardised if kind == "standardised" else values.residuals

    def of_event(shard: ShardDesign, event: int, effects: ConditionalEffects) -> np.ndarray:
        hazards = cumulative_hazards(fit.parameters, shard, event, effects, fit.maximum.time_level, rng)
        return shard.cohort.events[event].status - hazards if kind == "martingale" else hazards

    return _aligned_with_tables(fit, kind, of_event if kind in _EVENT_KINDS else of_marker, rng)


def _effects_by_shard(
    fit: FittedModel, kind: str, rng: np.random.Generator | None
) -> Sequence[ConditionalEffects | None]:
    """The random effects at which this kind of value is computed. Marginal values need none."""
    design = fit.require_problem().design
    if kind == "marginal":
        return [None] * len(design.shards)
    if kind in _EVENT_KINDS and fit.likelihood == "exact":
        # The bound's normal gives a hazard's mean more accurately than one with the exact, skewed moments does.
        means, covariances = fit.variational_moments
    else:
        _, means, covariances = fit.conditional_moments
    if rng is not None:
        means, covariances = ConditionalEffects(means, covariances).drawn(rng)
    return list(map(ConditionalEffects, design.by_shard(means), design.by_shard(covariances)))


def _part_names(fit: FittedModel, kind: str) -> list[str]:
    """The markers or events that this kind of value is for. The model must have some."""
    if kind in _EVENT_KINDS:
        if not fit.specs.events:
            raise FormulaError(f"kind={kind!r} is for events, and the model has none. Ask for a kind for markers.")
        return [event.name for event in fit.specs.events]
    if not fit.specs.markers:
        raise FormulaError(
            f"kind={kind!r} is for markers, and the model has none. Ask for 'martingale' or 'cox-snell' residuals."
        )
    return [marker.name for marker in fit.specs.markers]


@serial_blas()
def _aligned_with_tables(
    fit: FittedModel, kind: str, row_values: _RowValues, rng: np.random.Generator | None
) -> ByPart:
    """Computes the values shard by shard, and puts each at the row of the user's table that it came from."""
    names = _part_names(fit, kind)
    shards = fit.require_problem().design.shards
    if fit.checked_data is None:
        raise JointVAError(
            "Fitted values and residuals are not available for Dask DataFrames, whose rows stay on the workers. "
            "To check the model, fit it to a pandas table with all the rows of a sample of the subjects. The residuals "
            "are then those of the sample's own estimates."
        )
    indexes = [fit.checked_data.indexes[name] for name in names]
    if kind in _EVENT_KINDS and fit.specs.unseen_transition is not None:
        columns = martingale_residuals(fit, kind, [len(index) for index in indexes], rng)
    else:
        columns = [np.full(len(index), np.nan) for index in indexes]
        for shard, effects in zip(shards.items, _effects_by_shard(fit, kind, rng), strict=True):
            cohort = shard.cohort
            parts: Sequence[FollowUp | Measurements] = cohort.events if kind in _EVENT_KINDS else cohort.markers
            for position, rows in enumerate(parts):
                columns[position][rows.table_rows] = row_values(shard, position, effects)

    if all(index.equals(indexes[0]) for index in indexes):
        return pd.DataFrame(dict(zip(names, columns, strict=True)), indexes[0].copy())
    return {
        name: pd.Series(column, index.copy(), name=name)
        for name, column, index in zip(names, columns, indexes, strict=True)
    }
