"""Holds a marker or an event as the user defined it, before any table is read."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Generic, TypeGuard, TypeVar

from ..formula.names import used_columns
from ..formula.parts import EventFormula, MarkerFormula
from ..formula.scope import Scope
from .follow_up import EventOptions
from .measurements import MarkerOptions

Formula = TypeVar("Formula", bound=MarkerFormula | EventFormula)
Options = TypeVar("Options", bound=MarkerOptions | EventOptions)


@dataclass(frozen=True)
class PartDefinition(Generic[Formula, Options]):
    """A part as it was asked for: a `MarkerDefinition` or an `EventDefinition`."""

    name: str | None  # None if the user gave none; it then gets its `default_name`
    formula: Formula
    options: Options
    data: Any  # the table as the user passed it, of any library; None if there is none
    scope: Scope  # the caller's variables that the formula mentions

    @property
    def kind(self) -> str:
        """The word for the part in messages, "marker" or "event"."""
        return "marker" if isinstance(self.formula, MarkerFormula) else "event"

    @property
    def whole_text(self) -> str:
        """The formula, with a marker's ``sigma=`` added to its right side, for a search of all that the part reads."""
        text = self.formula.text
        return self.options.with_sigma(text) if isinstance(self.options, MarkerOptions) else text


MarkerDefinition = PartDefinition[MarkerFormula, MarkerOptions]
EventDefinition = PartDefinition[EventFormula, EventOptions]


def is_marker(definition: PartDefinition) -> TypeGuard[MarkerDefinition]:
    """Returns whether a part is a marker, in a way that tells a type checker its formula's and options' types."""
    return isinstance(definition.formula, MarkerFormula)


def is_event(definition: PartDefinition) -> TypeGuard[EventDefinition]:
    """Returns whether a part is an event, in a way that tells a type checker its formula's and options' types."""
    return isinstance(definition.formula, EventFormula)


def default_name(definition: PartDefinition, columns: Collection[str]) -> str:
    """Returns the name of a part that was given none: the first of the ``columns`` that its response or status uses.

    If that uses no column, the name is the expression as written.
    """
    node = definition.formula.status if is_event(definition) else definition.formula.response
    used = used_columns(node, columns, definition.scope)
    return used[0] if used else str(node)
