"""What a name in a formula refers to: a column, a variable of the user's program, or a built-in function.

A dot may be part of a column's name, as in R's ``log.y``, or start a pandas attribute, as in ``age.mean()``.
"""

import builtins
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, reduce
from typing import Any

import pandas as pd

from ..errors import FormulaError, did_you_mean
from .functions import CONSTANTS, FUNCTIONS, NUMPY_SPELLINGS, OPERATORS
from .learners import LEARNERS, SUMMARIES
from .spelling import full_keywords
from .syntax import Node

_KEYWORD_SPELLINGS = {"Boundary_knots": "boundary_knots", "include_intercept": "intercept", "from": "start"}
_KEYWORD_SPELLINGS |= {"knots": "parms", "nk": "parms"}  # of rcs()
# A function that formulas gain goes here. Programs may have one of that name already, and must keep their results.
_MAY_BE_REDEFINED = {"rcs"}
_PYTHON_BUILTINS = {name: getattr(builtins, name) for name in ("float", "int", "bool", "str", "len", "list")}


def column_of(name: str, columns: Collection[str]) -> str | None:
    """Returns the column that a name reads: itself, or its longest beginning that a pandas attribute follows."""
    if name in columns:
        return name
    beginning = name
    while "." in beginning:
        beginning, _, attribute = beginning.rpartition(".")
        if beginning in columns and hasattr(pd.Series, attribute):
            return beginning
    return None


def used_columns(node: Node, columns: Collection[str], scope: Mapping[str, Any]) -> list[str]:
    """Returns the columns that an expression reads, in order and once each.

    A name that is neither a column nor known otherwise is an error. So is an expression that is just a name, unless
    that is a column. An unknown function is reported later, when the expression is bound.
    """
    used = []
    # Equal nodes may be a function in one position and a column in another, so they are told apart by identity.
    callee_ids = {id(inner.children[0]) for inner in node.walk() if inner.kind == "call"}
    for inner in node.walk():
        is_called = id(inner) in callee_ids
        if inner.kind != "name" or (is_called and is_builtin(inner.label)):
            continue
        column = column_of(inner.label, columns)
        if column is not None:
            used.append(column)
            continue
        variable = inner.label.partition(".")[0]
        if not (variable in scope or variable in CONSTANTS or variable in _PYTHON_BUILTINS or is_called):
            raise FormulaError(f"there is no column {inner.label!r}.{did_you_mean(inner.label, columns)}")

    if not used and node.kind == "name":
        raise FormulaError(f"there is no column {node.label!r}.{did_you_mean(node.label, columns)}")
    return list(dict.fromkeys(used))


def look_up(name: str, scope: Mapping[str, Any]) -> Any:
    """Returns the value of a name that is not a column, following any attributes, as in ``np.pi``.

    The user's variables come before the built-in constants, except that T and F always mean true and false.
    """
    variable, *attributes = name.split(".")
    namespaces = (CONSTANTS,) if variable in ("T", "F") else (scope, CONSTANTS, _PYTHON_BUILTINS)
    for namespace in namespaces:
        if variable in namespace:
            return reduce(getattr, attributes, namespace[variable])
    raise FormulaError(f"{name!r} is not known.{did_you_mean(name, [*LEARNERS, *FUNCTIONS, *SUMMARIES])}")


def is_builtin(name: str) -> bool:
    """Tells whether formulas have a function of this name, in R's spelling or numpy's."""
    return name in FUNCTIONS or name in SUMMARIES or name in LEARNERS or name in NUMPY_SPELLINGS


def is_redefined(name: str, scope: Mapping[str, Any]) -> bool:
    """Tells whether the user's own function of this name goes before the built-in one."""
    return name in _MAY_BE_REDEFINED and callable(scope.get(name))


def rowwise_builtin(name: str) -> Callable[..., Any]:
    """Returns a built-in operator or function that learns nothing from the fitted rows."""
    return OPERATORS.get(name) or FUNCTIONS[name]


def python_keywords(function_name: str, keywords: Iterable[str]) -> dict[str, str]:
    """Returns a built-in function's name for each written argument, such as boundary_knots for Boundary.knots or B.

    Raises `FormulaError` if the function has no such argument.
    """
    return full_keywords(function_name, keywords, _parameters_by_spelling(function_name))


@cache
def _parameters_by_spelling(function_name: str) -> dict[str, str]:
    """Returns the arguments that a formula may pass to a built-in function, by each of their spellings."""
    function = LEARNERS.get(function_name) or SUMMARIES.get(function_name) or rowwise_builtin(function_name)
    # The binder passes a learner's ``span``, and ``*arguments`` takes no keywords.
    names = [name for name in inspect.signature(function).parameters if name not in ("span", "arguments")]
    other_spellings = {spelling: name for spelling, name in _KEYWORD_SPELLINGS.items() if name in names}
    return other_spellings | {name: name for name in names}
