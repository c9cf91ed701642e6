"""Standardises a model with units: a unit's events over all the units, and a subject's over the subjects."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd

from ...errors import collecting_warnings
from ...fitted.model import FittedModel
from ..subjects import PredictionSubjects
from ..units import UnitFit, UnitSubjects, can_predict_units, events_of_subjects, events_of_units, only_events, unit_of
from ..validation_set import warn_once_each

Standardiser = Callable[..., pd.DataFrame]


def over_units_too(population: Callable[..., PredictionSubjects]) -> Callable[[Standardiser], Standardiser]:
    """Extends a function that makes a table of standardised outcomes to models with units.

    ``population`` takes the fit, ``data=`` and ``weights=``, and returns the subjects to average over. The table gains
    a last column, "unit", which has the name of the units' column in their rows and None in the subjects'.
    """

    def extend(standardiser: Standardiser) -> Standardiser:
        @wraps(standardiser)
        def extended(fit: FittedModel, variable: str, **arguments: Any) -> pd.DataFrame:
            specs = fit.specs
            kind = arguments.get("kind", "risk")
            if unit_of(specs) is None or kind == "marker":
                return standardiser(fit, variable, **arguments)

            tables = []
            with collecting_warnings() as warnings:
                if can_predict_units(specs):
                    data = arguments.get("data")
                    subjects = population(fit, data, arguments.get("weights"))
                    # What became of a unit's fellows came after baseline, so it is not conditioned on.
                    units = UnitSubjects.of(specs, subjects, with_fellows=False)
                    table = standardiser(UnitFit.of(fit, units, are_fitted=data is None), variable, **arguments)
                    tables.append(only_events(table, events_of_units(specs)).assign(unit=unit_of(specs)))
                if events_of_subjects(specs) if kind == "risk" else len(specs.states.terminal):
                    table = standardiser(fit, variable, **arguments)
                    tables.append(only_events(table, events_of_subjects(specs)).assign(unit=None))
            warn_once_each(warnings)
            return pd.concat([table.astype({"unit": object}) for table in tables], ignore_index=True)

        return extended

    return extend
