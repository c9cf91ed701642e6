"""Refuses formulas that would have to learn from data that do not exist yet."""

import inspect
from collections.abc import Collection

from ..errors import FormulaError
from ..formula.learners import LEARNERS, SUMMARIES
from ..formula.syntax import Node

_ADVICE = {
    "ns": "Give knots= and boundary_knots=, as in ns({x}, knots=[1, 2], boundary_knots=[0, 5]).",
    "bs": "Give knots= and boundary_knots=, as in bs({x}, knots=[1, 2], boundary_knots=[0, 5]).",
    "poly": "Write poly({x}, 2, raw=True), or {x} + I({x}^2).",
    "scale": "Give the numbers, as in scale({x}, center=50, scale=10).",
    "center": "Subtract a number, as in I({x} - 50).",
}
_METHODS = ("mean", "median", "std", "var", "min", "max", "quantile", "sum")


def _learns(node: Node) -> bool:
    function = node.function or ""
    if function not in LEARNERS:
        return function in SUMMARIES or ("." in function and function.rpartition(".")[2] in _METHODS)
    slots = list(inspect.signature(LEARNERS[function]).parameters)[2:]
    options = dict(zip(slots, node.arguments["x" not in node.keywords :], strict=False))
    options |= {key.replace(".", "_").lower(): value for key, value in node.keywords.items()}
    given = {key: str(value) for key, value in options.items() if str(value) not in ("NULL", "None")}
    is_true = {key: text in ("TRUE", "True", "T") for key, text in given.items()}
    if function in ("ns", "bs"):
        return "boundary_knots" not in given or ("df" in given and "knots" not in given)
    if function == "poly":
        return not is_true.get("raw", False)
    return function == "center" or is_true.get("center", True) or is_true.get("scale", True)


def require_nothing_learnt(formula: Node, unsettled: Collection[str]) -> None:
    """``unsettled`` are the columns whose distribution over the part's rows depends on the outcomes."""
    for node in formula.walk():
        names = [part.label for part in node.walk() if part.kind == "name"] if node.kind == "call" else []
        used = [own for name in names for own in (name, name.rpartition(".")[0]) if own in unsettled]
        if used and _learns(node):
            advice = _ADVICE.get(node.function or "", "Write the number itself.").format(x=used[0])
            raise FormulaError(f"{node} would learn from rows that are yet to be simulated. {advice}")
