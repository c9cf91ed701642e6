"""The variables of the user's program that a formula may use."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from .syntax import parse

_OWN_PACKAGES = ("jointva.api", "jointva.formula")  # they make parts on their caller's behalf


class Scope(Mapping[str, Any]):
    """The caller's variables that a formula mentions, as they were when it was written."""

    def __init__(self, formula: str) -> None:
        frame = sys._getframe(1)
        while frame.f_back is not None and frame.f_globals.get("__package__", "") in _OWN_PACKAGES:
            frame = frame.f_back
        nodes = list(parse(formula).walk())
        names = {node.label.partition(".")[0] for node in nodes if node.kind == "name"}
        names |= {node.function for node in nodes if node.function}
        self._values = {
            name: source[name] for source in (frame.f_globals, frame.f_locals) for name in names if name in source
        }

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Scope":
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
        modules = {name: value.__name__ for name, value in self._values.items() if isinstance(value, ModuleType)}
        return {"modules": modules, "values": {k: value for k, value in self._values.items() if k not in modules}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._values = state["values"] | {k: importlib.import_module(module) for k, module in state["modules"].items()}
