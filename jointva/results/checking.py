"""Fitted values and residuals, aligned with the rows of the user's tables."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..design.piece import Piece
from ..errors import FormulaError, JointVAError, random_generator, require_choice
from ..estimation.rules import Choice
from ..inference.residuals import Effects, cumulative_hazards, marker_fit
from ..kernels.threads import serial_blas
from .predicting import Predicting

ByPart: TypeAlias = pd.DataFrame | dict[str, pd.Series]

_OF_MARKERS = ("marginal", "conditional", "standardised")
_OF_EVENTS = ("martingale", "cox-snell")
_SPELLINGS = {"standardized": "standardised", "cox_snell": "cox-snell", "coxsnell": "cox-snell"}


class Checking(Predicting):
    def fitted(self, kind: str = "conditional") -> ByPart:
        """The markers' fitted means, on the scale of each formula's response.

        ``kind`` is ``"conditional"``, at each subject's random effects, or ``"marginal"``, averaged over the
        population. The result is laid out as that of `residuals`.
        """
        require_choice("kind", kind, _OF_MARKERS[:2])
        return self._of_markers(kind, "fitted", None)

    def residuals(self, kind: str = "conditional", *, seed: Any = None) -> ByPart:
        """A column for each marker or event, with its table's index. Rows that were not used are NaN.

        Where the parts' tables have different indexes, the result is a dict of Series by name.

        Parameters
        ----------
        kind : for markers, ``"marginal"``, ``"conditional"`` or ``"standardised"``; for events, ``"martingale"`` or
            ``"cox-snell"``.
        seed : if given, what is unobserved is drawn from its distribution given the subject's data, and not averaged
            over. Plots of the residuals' distribution need this, as averages are shrunk.
        """
        kind = _SPELLINGS.get(kind.lower(), kind.lower()) if isinstance(kind, str) else kind
        require_choice("kind", kind, _OF_MARKERS + _OF_EVENTS)
        rng = None if seed is None else random_generator(seed)
        if kind in _OF_MARKERS:
            return self._of_markers(kind, "standardised" if kind == "standardised" else "residuals", rng)
        natural = self._layout.natural(self._estimates.blueprint.specs, self._maximum.theta)

        def values(piece: Piece, event: int, effects: Any) -> np.ndarray:
            hazards = cumulative_hazards(natural, piece, event, effects, self._maximum.level, rng)
            return piece.cohort.events[event].status - hazards if kind == "martingale" else hazards

        return self._aligned("events", kind, values, rng)

    def _of_markers(self, kind: str, field: str, rng: np.random.Generator | None) -> ByPart:
        natural = self._layout.natural(self._estimates.blueprint.specs, self._maximum.theta)

        def values(piece: Piece, marker: int, effects: Effects | None) -> np.ndarray:
            return getattr(marker_fit(natural, piece, marker, effects, rng), field)

        return self._aligned("markers", kind, values, rng)

    @cached_property
    def _bound_effects(self) -> Effects:
        """The bound's normal gives a hazard's mean more accurately than one with the exact, skewed moments does."""
        objective = self._problem.objective(self._maximum)
        objective.main_rule = Choice()
        return Effects(*objective.random_effects(self._maximum.theta))

    def _effects_by_piece(self, parts: str, rng: np.random.Generator | None) -> list[Effects]:
        from_bound = parts == "events" and self.likelihood == "exact"
        effects = self._bound_effects if from_bound else Effects(*self._conditional_moments[1:])
        return list(map(Effects, *map(self._problem.design.by_piece, effects if rng is None else effects.drawn(rng))))

    @serial_blas()
    def _aligned(
        self, parts: str, kind: str, values: Callable[[Piece, int, Any], np.ndarray], rng: np.random.Generator | None
    ) -> ByPart:
        """``parts`` is "markers" or "events"."""
        names = [part.name for part in getattr(self._estimates.blueprint.specs, parts)]
        if not names:
            others = "'martingale' or 'cox-snell' residuals" if parts == "markers" else "a kind for markers"
            raise FormulaError(f"kind={kind!r} is for {parts}, and the model has none. Ask for {others}.")
        pieces = self._problem.design.pieces
        if self._reading is None:
            raise JointVAError(
                "Fitted values and residuals are not available for Dask DataFrames, whose rows stay on the workers. "
                "Fit a pandas sample, with start= this fit."
            )
        indexes = [self._reading.indexes[name] for name in names]
        columns = [np.full(len(index), np.nan) for index in indexes]
        by_piece = [None] * len(pieces) if kind == "marginal" else self._effects_by_piece(parts, rng)
        for piece, effects in zip(pieces.items, by_piece, strict=True):
            for place, rows in enumerate(getattr(piece.cohort, parts)):
                columns[place][rows.table_rows] = values(piece, place, effects)
        if all(index.equals(indexes[0]) for index in indexes):
            return pd.DataFrame(dict(zip(names, columns, strict=True)), indexes[0].copy())
        return {
            name: pd.Series(own, index.copy(), name=name)
            for name, own, index in zip(names, columns, indexes, strict=True)
        }
