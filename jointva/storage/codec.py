"""Objects as JSON values and arrays, and back.

Text, whole numbers, finite floats, booleans, None and lists stand as they are. Anything else is ``{tag: content}``.
"""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts

from ..errors import JointVAError
from ..formula.expressions import UserFunction
from .bindings import KIND_OF_CLASS, fields_of, object_of
from .functions import FunctionLookup, safe_name
from .indexes import build_index, index_fields
from .schema import RECORDS


class Encoder:
    """Collects the records and arrays. What is shared is stored once, and a record comes after all that it holds."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self._stored: dict[int, tuple[Any, Any]] = {}  # with the object, so that its id is not used again
        self._users_functions: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if id(value) not in self._stored:
            encoded = self._record(value) if type(value) in KIND_OF_CLASS else self._compound(value)
            self._stored[id(value)] = (value, encoded)
        return self._stored[id(value)][1]

    def _record(self, value: Any) -> Any:
        """Adds an object's record, and returns a reference to it."""
        kind = KIND_OF_CLASS[type(value)]
        fields = {}
        for name, content in fields_of(kind, value).items():
            if isinstance(value, UserFunction) and name == "target" and content is not None:
                fields[name] = self._function(content, value.label)
            else:
                fields[name] = self(content)
        self.records.append({"type": kind, "fields": fields})
        return {"record": len(self.records) - 1}

    def _function(self, function: Any, name: str) -> Any:
        """A function is stored as its name alone. Unless it is a safe one, the user must pass it again to `load`."""
        known_name = safe_name(function)
        if known_name is not None:
            return {"function": known_name}
        if self._users_functions.setdefault(name, function) != function:
            raise JointVAError(f"The fit cannot be saved: its formulas call two different functions {name!r}.")
        return {"callers_function": name}

    def _compound(self, value: Any) -> Any:
        match value:
            case list():
                return [*map(self, value)]
            case tuple() if type(value) is tuple:  # a named one would come back without its names
                return {"tuple": [*map(self, value)]}
            case set() | frozenset():
                return {"set": [*map(self, sorted(value, key=repr))]}
            case Mapping() if not hasattr(value, "__missing__"):
                return {"dict": [[self(key), self(item)] for key, item in value.items()]}
            case np.ndarray() if value.dtype == object:
                return {"objects": [[*value.shape], [*map(self, value.ravel())]]}
            case np.ndarray():
                self.arrays.append(value)
                return {"array": len(self.arrays) - 1}
            case range():
                return [*value]
            case pd.Index():
                return {"index": {key: self(item) for key, item in index_fields(value).items()}}
            case pd.Series():
                return {"series": [self(value.to_numpy()), self(value.index)]}
            case bytes():
                return {"bytes": value.hex()}
            case Decimal():
                return {"decimal": str(value)}
            case datetime.date():
                return {"instant" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
        if issubclass(value if isinstance(value, type) else type(value), Contrasts):
            return None  # the factor's coding already holds the matrix that they gave
        if callable(value) and hasattr(value, "__name__"):
            return self._function(value, value.__name__)
        raise JointVAError(
            f"The fit cannot be saved: it holds an object of type {type(value).__name__}. "
            "If that is in a formula or a table's index, use numbers, text, lists or dicts in its place."
        )


class Decoder:
    """Builds the objects again, only of the classes in the bindings. A malformed value may raise anything."""

    def __init__(self, records: list[dict[str, Any]], arrays: list[np.ndarray], lookup: FunctionLookup) -> None:
        self._arrays = arrays
        self._lookup = lookup
        self._records: list[Any] = []
        for record in records:
            kind = record["type"]
            if kind not in RECORDS:
                raise ValueError(f"{kind!r} is not a kind of record")
            odd = record["fields"].keys() ^ RECORDS[kind].keys()
            if odd:
                raise ValueError(f"a record of kind {kind!r} differs in the fields {sorted(odd)}")
            fields = {name: self(encoded) for name, encoded in record["fields"].items()}
            self._records.append(lookup.checked(object_of(kind, fields)))

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [*map(self, value)]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "record":
                return self._records[content]
            case "array":
                return self._arrays[content]
            case "float":
                return float(content)
            case "tuple":
                return tuple(map(self, content))
            case "set":
                return frozenset(map(self, content))
            case "dict":
                return {self(key): self(item) for key, item in content}
            case "objects":
                return np.fromiter(map(self, content[1]), dtype=object).reshape(content[0])
            case "index":
                return build_index({key: self(item) for key, item in content.items()})
            case "series":
                return pd.Series(*map(self, content))
            case "bytes":
                return bytes.fromhex(content)
            case "decimal":
                return Decimal(content)
            case "date":
                return datetime.date.fromisoformat(content)
            case "instant":
                return pd.Timestamp(content)
            case "function":
                return self._lookup.known_function(content)
            case "callers_function":
                return self._lookup.users_function(content)
        raise ValueError(f"{tag!r} is not a kind of value")
