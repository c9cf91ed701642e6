"""Finds the calls that learn, say, knots or a mean from data, and refuses them where there are no such data."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import FormulaError
from .learners import LEARNERS, SUMMARIES
from .names import is_redefined, python_keywords
from .syntax import Node, parse

_ADVICE = {
    "ns": "Give knots= and boundary_knots=, as in ns({x}, knots=[1, 2], boundary_knots=[0, 5]).",
    "bs": "Give knots= and boundary_knots=, as in bs({x}, knots=[1, 2], boundary_knots=[0, 5]).",
    "rcs": "Give the knots in place of their number, as in rcs({x}, [0, 2, 5]).",
    "poly": "Write poly({x}, 2, raw=True), or {x} + I({x}^2).",
    "scale": "Give the numbers, as in scale({x}, center=50, scale=10).",
    "center": "Subtract a number, as in I({x} - 50).",
}
_RESCALINGS = ("scale", "center")
_SUMMARY_METHODS = ("mean", "median", "std", "var", "min", "max", "quantile", "sum")  # as in age.mean() or np.mean(age)


def _options_of(call: Node, function: str) -> dict[str, str]:
    """Returns the text of each option that a call to a learner gives, by its Python name. NULL counts as not given."""
    option_names = list(inspect.signature(LEARNERS[function]).parameters)[2:]  # those after x and its span
    positional = call.arguments if "x" in call.keywords else call.arguments[1:]
    options = dict(zip(option_names, positional, strict=False))  # a call need not give every option
    for keyword, option in python_keywords(function, call.keywords).items():
        options[option] = call.keywords[keyword]
    return {name: str(value) for name, value in options.items() if str(value) not in ("NULL", "None")}


def learns_from_data(call: Node, scope: Mapping[str, Any] | None = None) -> bool:
    """Returns whether a call's value in one row depends on the other rows."""
    function = call.function or ""
    if function not in LEARNERS or is_redefined(function, scope or {}):
        is_summary_method = "." in function and function.rpartition(".")[2] in _SUMMARY_METHODS
        return function in SUMMARIES or is_summary_method

    options = _options_of(call, function)
    is_true = {name: text in ("TRUE", "True", "T") for name, text in options.items()}
    if function in ("ns", "bs"):
        has_knots_at_quantiles = "df" in options and "knots" not in options
        return "boundary_knots" not in options or has_knots_at_quantiles
    if function == "rcs":  # its one option is the number of knots, or else their positions
        given = parse(options.get("parms", "5"))
        is_vector = scope is not None and np.size(scope.get(given.label, 0)) > 1
        return given.kind == "number" or (given.kind == "name" and not is_vector)
    if function == "poly":
        return not is_true.get("raw", False)
    return function == "center" or is_true.get("center", True) or is_true.get("scale", True)


def learning_advice(call: Node, x: str) -> str:
    """Says how to write a call on x so that it learns nothing."""
    return _ADVICE.get(call.function or "", "Write the number itself.").format(x=x)


def has_learnt_basis(term: str) -> bool:
    """Returns whether a term has a spline or a polynomial whose columns depend on the rows that it is fitted to."""
    nodes = parse(term).walk() if term else []  # the intercept has no factors
    return any(
        node.function in LEARNERS and node.function not in _RESCALINGS and learns_from_data(node) for node in nodes
    )


def _columns_used(call: Node, columns: Collection[str]) -> list[str]:
    """Returns those of the columns that occur in a call, by name or as in ``age.mean``."""
    names = [node.label for node in call.walk() if node.kind == "name"]
    return [column for name in names for column in (name, name.rpartition(".")[0]) if column in columns]


def require_nothing_learnt(formula: Node, unsettled: Collection[str], scope: Mapping[str, Any]) -> None:
    """Raises if a call in the formula would learn from any of the ``unsettled`` columns.

    Those are the columns whose distribution over the part's rows depends on the outcomes. ``scope`` holds the
    caller's variables.
    """
    for node in formula.walk():
        if node.kind != "call":
            continue
        used = _columns_used(node, unsettled)
        if used and learns_from_data(node, scope):
            advice = learning_advice(node, used[0])
            raise FormulaError(f"{node} would learn from rows that are yet to be simulated. {advice}")
