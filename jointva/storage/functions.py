"""What a stored formula may call. A file holds only names, which are looked up here or among the caller's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import FormulaError, name_some
from ..formula.expressions import Expression, UserFunction
from ..formula.functions import FUNCTIONS, OPERATORS

_NUMPY_FUNCTIONS = ("around", "clip", "column_stack", "digitize", "interp", "nan_to_num", "polyval", "round", "sinc")
_NUMPY_TYPES = ("float32", "float64", "int32", "int64")
SAFE_FUNCTIONS: dict[str, Any] = {
    **{
        f"numpy.{name}": function
        for name, function in vars(np).items()
        if isinstance(function, np.ufunc) and name[0] != "_"
    },
    **{f"numpy.{name}": getattr(np, name) for name in (*_NUMPY_FUNCTIONS, *_NUMPY_TYPES)},
    **{kind.__name__: kind for kind in (bool, float, int, str)},
}
# Attributes of a Series that only compute. Others write files, or call what a string names, as `apply` does.
SAFE_METHODS = frozenset(
    {
        *("abs", "astype", "between", "clip", "fillna", "isin", "map", "mask", "replace", "round", "where"),
        *("isna", "isnull", "notna", "notnull", "eq", "ne", "lt", "le", "gt", "ge", "to_numpy", "values"),
        *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"),
        *(f"str.{name}" for name in ("contains", "endswith", "len", "lower", "slice", "startswith", "strip", "upper")),
    }
)


def safe_name(function: Any) -> str | None:
    """A function's name among the safe ones, or None. Of numpy's aliases, its own is the likeliest to last."""
    numpy_name = f"numpy.{getattr(function, '__name__', '')}"
    return next((name for name in (numpy_name, *SAFE_FUNCTIONS) if SAFE_FUNCTIONS.get(name) is function), None)


def _placeholder(*arguments: Any, **keywords: Any) -> Any:
    """Stands in for a function that the user did not pass, so that all such can be reported at once."""
    raise AssertionError("A fit is not built until the caller has passed every function.")


@dataclass
class FunctionLookup:
    """Finds functions while a file is read, and notes those that the caller has yet to pass."""

    given: Mapping[str, Callable[..., Any]]
    lacking: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.given, Mapping) or not all(map(callable, self.given.values())):
            raise FormulaError("functions= takes a dict from a name in the formulas to a function.")

    def users_function(self, name: str) -> Any:
        """The function that the user passed under this name."""
        if name not in self.given:
            self.lacking[name] = None
        return self.given.get(name, _placeholder)

    def known_function(self, name: str) -> Any:
        """One of `SAFE_FUNCTIONS`. If this version of numpy lacks it, the user must pass it."""
        return SAFE_FUNCTIONS[name] if name in SAFE_FUNCTIONS else self.users_function(name)

    def checked(self, record: Any) -> Any:
        """Refuses an unknown function of the package, and makes the user pass any method that is not safe."""
        if isinstance(record, Expression) and isinstance(record.function, str):
            if record.function not in OPERATORS and record.function not in FUNCTIONS:
                raise ValueError(f"{record.function!r} is not one of the package's functions")
        elif isinstance(record, UserFunction) and record.target is None and record.label not in SAFE_METHODS:
            return UserFunction(
                record.label, self.users_function(record.label)
            )  # it gets the Series as its first argument
        return record

    def require_all(self) -> None:
        """Refuses the file if it calls a function that the user has not passed."""
        if names := list(self.lacking):
            raise FormulaError(
                f"The saved formulas call {name_some(names, 12)}, and loading runs no code from a file. Pass what the "
                f"fit used, as in jv.load(path, functions={{{names[0]!r}: ...}})."
            )
