"""Says which events can have units, and what may stand beside them in a model."""

from collections.abc import Iterable, Mapping

from ..errors import FormulaError, name_some
from ..formula.parts import EventFormula
from .follow_up import EventOptions


def unit_column(options: Iterable[object]) -> str | None:
    """Returns the column that tells the units apart, from the options of a model's parts. None if it has no units."""
    return next((each.unit for each in options if isinstance(each, EventOptions) and each.unit is not None), None)


def check_unit_options(events: Mapping[str, tuple[EventFormula, EventOptions]]) -> None:
    """Refuses units of several kinds, and units in a model with left or interval censoring."""
    columns = list(dict.fromkeys(options.unit for _, options in events.values() if options.unit is not None))
    if len(columns) > 1:
        raise FormulaError(
            f"The events name different columns in unit=: {name_some(columns)}. A model has one kind of unit, and its "
            "events compete within each. If the columns mean the same, give them one name. Otherwise fit a model for "
            "each kind."
        )
    censored = [name for name, (formula, _) in events.items() if formula.censoring != "right"]
    if columns and censored:
        raise FormulaError(
            f"Event {censored[0]!r}: left and interval censoring are not supported in a model with unit=. The "
            "likelihood holds one censoring interval for each subject, and the units need exact times at risk."
        )
