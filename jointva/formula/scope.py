"""The variables of the user's program that a formula may use, like the environment of a formula in R."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from .syntax import parse

_INTERNAL_PACKAGES = ("jointva.api", "jointva.formula")  # they make markers and events on the user's behalf


class Scope(Mapping[str, Any]):
    """The user's variables that a formula mentions, as they were when the marker or event was made."""

    def __init__(self, formula: str) -> None:
        caller = sys._getframe(1)
        while caller.f_back is not None and caller.f_globals.get("__package__", "") in _INTERNAL_PACKAGES:
            caller = caller.f_back

        nodes = list(parse(formula).walk())
        names = {node.label.partition(".")[0] for node in nodes if node.kind == "name"}
        names |= {node.function for node in nodes if node.function}

        self._values: dict[str, Any] = {}
        for namespace in (caller.f_globals, caller.f_locals):  # a local variable hides a global one
            self._values |= {name: namespace[name] for name in names if name in namespace}

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Scope":
        """Returns a scope of these variables, without looking at the user's program."""
        scope = object.__new__(cls)
        scope._values = dict(values)
        return scope

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getstate__(self) -> dict[str, Any]:
        """Stores a module by its name, since a module cannot be pickled."""
        modules = {name: value.__name__ for name, value in self._values.items() if isinstance(value, ModuleType)}
        values = {name: value for name, value in self._values.items() if name not in modules}
        return {"modules": modules, "values": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(module) for name, module in state["modules"].items()}
        self._values = state["values"] | modules
