"""Fitted values and residuals, aligned with the rows of the user's tables."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..design.shard_design import ShardDesign
from ..errors import FormulaError, JointVAError, random_generator, require_choice
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas
from .residuals import Effects, cumulative_hazards, marker_fit

ByPart: TypeAlias = pd.DataFrame | dict[str, pd.Series]

_OF_MARKERS = ("marginal", "conditional", "standardised")
_OF_EVENTS = ("martingale", "cox-snell")
_SPELLINGS = {"standardized": "standardised", "cox_snell": "cox-snell", "coxsnell": "cox-snell"}


def fitted_table(fit: FittedModel, kind: str = "conditional") -> ByPart:
    """The result of `JointResults.fitted`."""
    require_choice("kind", kind, _OF_MARKERS[:2])
    return _of_markers(fit, kind, "fitted", None)


def residual_table(fit: FittedModel, kind: str = "conditional", *, seed: Any = None) -> ByPart:
    """The result of `JointResults.residuals`."""
    kind = _SPELLINGS.get(kind.lower(), kind.lower()) if isinstance(kind, str) else kind
    require_choice("kind", kind, _OF_MARKERS + _OF_EVENTS)
    rng = None if seed is None else random_generator(seed)
    if kind in _OF_MARKERS:
        return _of_markers(fit, kind, "standardised" if kind == "standardised" else "residuals", rng)
    parameters = fit.parameters

    def values(shard: ShardDesign, event: int, effects: Any) -> np.ndarray:
        hazards = cumulative_hazards(parameters, shard, event, effects, fit.maximum.time_level, rng)
        return shard.cohort.events[event].status - hazards if kind == "martingale" else hazards

    return _aligned(fit, "events", kind, values, rng)


def _of_markers(fit: FittedModel, kind: str, field: str, rng: np.random.Generator | None) -> ByPart:
    parameters = fit.parameters

    def values(shard: ShardDesign, marker: int, effects: Effects | None) -> np.ndarray:
        return getattr(marker_fit(parameters, shard, marker, effects, rng), field)

    return _aligned(fit, "markers", kind, values, rng)


def _effects_by_shard(fit: FittedModel, parts: str, rng: np.random.Generator | None) -> list[Effects]:
    from_bound = parts == "events" and fit.likelihood == "exact"
    # The bound's normal gives a hazard's mean more accurately than one with the exact, skewed moments does.
    effects = Effects(*(fit.variational_moments if from_bound else fit.conditional_moments[1:]))
    return list(
        map(Effects, *map(fit.require_problem().design.by_shard, effects if rng is None else effects.drawn(rng)))
    )


@serial_blas()
def _aligned(
    fit: FittedModel,
    parts: str,
    kind: str,
    values: Callable[[ShardDesign, int, Any], np.ndarray],
    rng: np.random.Generator | None,
) -> ByPart:
    """``parts`` is "markers" or "events"."""
    names = [part.name for part in getattr(fit.specs, parts)]
    if not names:
        others = "'martingale' or 'cox-snell' residuals" if parts == "markers" else "a kind for markers"
        raise FormulaError(f"kind={kind!r} is for {parts}, and the model has none. Ask for {others}.")
    shards = fit.require_problem().design.shards
    if fit.checked_data is None:
        raise JointVAError(
            "Fitted values and residuals are not available for Dask DataFrames, whose rows stay on the workers. "
            "Fit a pandas sample, with start= this fit."
        )
    indexes = [fit.checked_data.indexes[name] for name in names]
    columns = [np.full(len(index), np.nan) for index in indexes]
    by_shard = [None] * len(shards) if kind == "marginal" else _effects_by_shard(fit, parts, rng)
    for shard, effects in zip(shards.items, by_shard, strict=True):
        for place, rows in enumerate(getattr(shard.cohort, parts)):
            columns[place][rows.table_rows] = values(shard, place, effects)
    if all(index.equals(indexes[0]) for index in indexes):
        return pd.DataFrame(dict(zip(names, columns, strict=True)), indexes[0].copy())
    return {
        name: pd.Series(own, index.copy(), name=name) for name, own, index in zip(names, columns, indexes, strict=True)
    }
