"""The markers and events of a model, as the user describes them."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar

from .design.baseline import BASELINES
from .design.events import EventOptions
from .errors import FormulaError, require_choice
from .formula.parts import event_formula, marker_formula
from .formula.syntax import Node, parse


class Scope(Mapping[str, Any]):
    """The caller's variables that a formula mentions, as they were when it was written."""

    def __init__(self, formula: str) -> None:
        frame = sys._getframe(1)
        while frame.f_back is not None and frame.f_globals.get("__name__") in (__name__, "jointva.model"):
            frame = frame.f_back
        nodes = list(parse(formula).walk())
        names = {node.label.partition(".")[0] for node in nodes if node.kind == "name"}
        names |= {node.function for node in nodes if node.function}
        self._values = {
            name: source[name] for source in (frame.f_globals, frame.f_locals) for name in names if name in source
        }

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def without(self, names: Any) -> "Scope":
        """A column hides a variable of its name, which then need not be kept alive or pickled."""
        scope = object.__new__(Scope)
        scope._values = {name: value for name, value in self._values.items() if name not in names or callable(value)}
        return scope

    def __getstate__(self) -> dict[str, Any]:
        modules = {name: value.__name__ for name, value in self._values.items() if isinstance(value, ModuleType)}
        return {
            "modules": modules,
            "values": {name: value for name, value in self._values.items() if name not in modules},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._values = state["values"] | {
            name: importlib.import_module(module) for name, module in state["modules"].items()
        }


def _flag(option: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise FormulaError(f"{option}= must be True or False, not {value!r}.")
    return bool(value)


class Marker:
    """A repeated measurement, such as ``"log(bili) ~ ns(year, 3) + age + (year | id)"``.

    Parameters
    ----------
    formula : an lme4 formula.
    data : the marker's own table, in place of the model's.
    family : ``"gaussian"``.
    """

    def __init__(self, formula: str, data: Any = None, *, family: str = "gaussian") -> None:
        require_choice("family", family, ["gaussian"])
        self.formula, self.data, self.family = formula, data, family
        self._parsed, self._scope = marker_formula(formula), Scope(formula)

    @property
    def _named_after(self) -> Node:
        return self._parsed.response

    def __repr__(self) -> str:
        return f"Marker({self.formula!r})"


class Event:
    """A time to an event, such as ``"Surv(years, dead) ~ age + value(bili)"``.

    Parameters
    ----------
    formula : a survival formula.
    data : the event's own table, in place of the model's.
    recurrent : whether a subject can have the event several times. Other events are terminal, and compete.
    baseline : ``"spline"``, ``"constant"``, ``"weibull"`` or ``"gompertz"``, for a formula without terms in time
        alone. The default is a spline sized to the number of events.
    delayed_entry : whether to condition on survival to a first row that starts after the origin. If false, the time
        at risk merely starts there.
    linked : whether a formula without associations is linked to the value of every marker.
    """

    def __init__(
        self,
        formula: str,
        data: Any = None,
        *,
        recurrent: bool = False,
        baseline: str | None = None,
        delayed_entry: bool = True,
        linked: bool = True,
    ) -> None:
        require_choice("baseline", baseline, BASELINES)
        self.formula, self.data, self.baseline = formula, data, baseline
        self.recurrent, self.linked = _flag("recurrent", recurrent), _flag("linked", linked)
        self.delayed_entry = _flag("delayed_entry", delayed_entry)
        self._parsed, self._scope = event_formula(formula), Scope(formula)

    @property
    def _named_after(self) -> Node:
        return self._parsed.status

    @property
    def _options(self) -> EventOptions:
        return EventOptions(self.recurrent, self.baseline, self.delayed_entry, self.linked)

    def __repr__(self) -> str:
        return f"Event({self.formula!r})"


Part = TypeVar("Part", Marker, Event)


def listed_parts(kind: type[Part], given: Any) -> list[tuple[str | None, Part]]:
    """One item, a list or a dict, as pairs of a name (where one was given) and a part."""
    argument = f"{kind.__name__.lower()}s"
    if isinstance(given, Mapping):
        pairs: list[tuple[str | None, Any]] = list(given.items())
        for name in given:
            if not isinstance(name, str) or not name:
                raise FormulaError(f"The names in {argument}= must be text, not {name!r}.")
    else:
        pairs = [
            (None, item) for item in (given if isinstance(given, list | tuple) else [] if given is None else [given])
        ]
    for _, item in pairs:
        if not isinstance(item, str | kind):
            raise FormulaError(f"{argument}= takes formulas or {kind.__name__} objects, not {type(item).__name__}.")
    return [(name, item if isinstance(item, kind) else kind(item)) for name, item in pairs]
