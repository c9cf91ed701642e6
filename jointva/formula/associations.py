"""The syntax of the terms that link a hazard to a subject's random effects, such as ``value(bili, lag=1)``.

A *call* names one feature of a marker, or another event's frailty. A factor of a term may hold any number of calls. It
is *linear* if it is a sum of calls times constants. Otherwise it must be a product of functions, each of one linear
*argument*, as ``I(value(a)^2 * slope(b))`` is.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from ..errors import FormulaError
from .spelling import full_keywords
from .syntax import Node, call

# By each function that makes a call, the keywords that it takes
ASSOCIATIONS: dict[str, tuple[str, ...]] = {
    "value": ("lag",),
    "slope": ("lag",),
    "area": ("window", "lag"),
    "change": ("window", "lag"),
    "ranef": (),
    "variability": (),
    "frailty": (),
}
# Programs may have functions of these names from before formulas did, and must keep their results.
MAY_BE_REDEFINED = ("change", "ranef", "variability")

_IS_THE_USERS = (Node("text", "user"),)  # as the children of a function's name, which otherwise has none
_ONE = Node("number", "1")


def is_association(node: Node) -> bool:
    """Tells whether a node is a call such as value(m), or one random effect such as ranef(m)[year]."""
    if node.kind == "index":
        return node.children[0].function == "ranef" and is_association(node.children[0])
    return node.function in ASSOCIATIONS and node.children[0].children != _IS_THE_USERS


def holds_association(node: Node) -> bool:
    """Tells whether there is such a call anywhere in a node."""
    return any(is_association(inner) for inner in node.walk())


def replaced(node: Node, replacement: Callable[[Node], Node | None]) -> Node:
    """Returns a node with its outermost parts replaced, for which ``replacement`` returns something."""
    new = replacement(node)
    if new is not None:
        return new
    return Node(node.kind, node.label, tuple(replaced(child, replacement) for child in node.children))


def with_users_functions(formula: Node, names: Collection[str]) -> Node:
    """Marks the calls of these names as those of the user's own functions, so that they are no associations."""

    def marked(node: Node) -> Node | None:
        if node.function not in names:
            return None
        arguments = (replaced(argument, marked) for argument in node.children[1:])
        return Node("call", node.label, (Node("name", str(node.function), _IS_THE_USERS), *arguments))

    return replaced(formula, marked) if names else formula


def calls_in(node: Node) -> list[Node]:
    """Returns the distinct calls in a node, from left to right."""
    if is_association(node):
        return [node]
    return list(dict.fromkeys(inner for child in node.children for inner in calls_in(child)))


def function_call(association: Node) -> Node:
    """Returns the ranef(m) of ranef(m)[year], and any other call as it is."""
    return association.children[0] if association.kind == "index" else association


def links_to_markers(factor: Node) -> bool:
    """Tells whether a factor has any call but that of a frailty."""
    return any(inner.function != "frailty" for inner in calls_in(factor))


def options_of(association: Node) -> dict[str, Node]:
    """Returns a call's lag= and window=, by their full names. Raises `FormulaError` for any other argument."""
    node = function_call(association)
    function = str(node.function)
    allowed = ASSOCIATIONS[function]
    if len(node.arguments) != 1:
        holds = "an event" if function == "frailty" else "a marker: its key in markers=, or its response"
        by_name = f" Give anything else by name, as in {function}(m, {allowed[0]}=1)." if allowed else ""
        raise FormulaError(f"{node} must hold just the name of {holds}.{by_name}")
    if "window" in node.keywords and allowed == ("lag",):
        raise FormulaError(
            f"{function}() has no window. Over a window, area(m, window=) is the integral of the marker, and "
            "change(m, window=) its rise."
        )
    meanings = full_keywords(function, node.keywords, {keyword: keyword for keyword in allowed})
    return {meanings[keyword]: value for keyword, value in node.keywords.items()}


def without_calls(factor: Node) -> Node:
    """Returns a factor with only the options of its calls left, so that any name in it is a column or a variable."""
    return replaced(factor, lambda node: call("c", _ONE, *options_of(node).values()) if is_association(node) else None)


def _unwrapped(node: Node) -> Node:
    """Returns a node without any parentheses or I() around it."""
    node = node.bare
    return _unwrapped(node.children[1]) if node.function == "I" and len(node.children) == 2 else node


def is_linear(node: Node) -> bool:
    """Tells whether a node is a constant plus a sum of calls times constants."""
    node = _unwrapped(node)
    if is_association(node) or not holds_association(node):
        return True
    varying = [child for child in node.children if holds_association(child)]
    is_sum = node.kind in ("unary", "binary") and node.label in ("+", "-")
    is_multiple = node.is_operator("*") and len(varying) == 1
    is_fraction = node.is_operator("/") and not holds_association(node.children[1])
    return (is_sum or is_multiple or is_fraction) and all(map(is_linear, varying))


def _largest_linear_parts(node: Node) -> list[Node]:
    """Returns the distinct linear parts of a node that hold a call, and lie in no larger one."""
    if not holds_association(node):
        return []
    if is_linear(node):
        return [_unwrapped(node)]
    return list(dict.fromkeys(part for child in node.children for part in _largest_linear_parts(child)))


class FunctionOfArgument(NamedTuple):
    """One function of a factor's product."""

    node: Node
    argument: Node  # the linear part of it through which alone it depends on the markers


def functions_in(factor: Node) -> list[FunctionOfArgument]:
    """Splits a factor into functions of one argument each, whose product it is. Refuses one that is no such product."""
    for candidates in (calls_in(factor), _largest_linear_parts(factor)):
        if len(candidates) == 1:
            return [FunctionOfArgument(factor, candidates[0])]

    node = _unwrapped(factor)
    if node.is_operator("*", "/"):
        left, right = node.children
        if node.label == "/":
            right = Node("binary", "/", (_ONE, right))
        if holds_association(left) and holds_association(right):
            return functions_in(left) + functions_in(right)
        constant, varying = (right, left) if holds_association(left) else (left, right)
        first, *others = functions_in(varying)
        scaled = Node("binary", "*", (Node("group", "", (constant,)), Node("group", "", (first.node,))))
        return [first._replace(node=scaled), *others]
    raise FormulaError(
        f"{factor} is neither a function of one linear combination of the markers, nor a product of such functions. "
        "Write a sum as separate terms, as in I(value(a)^2) + value(a):value(b)."
    )


def is_non_linear(term: tuple[Node, ...]) -> bool:
    """Tells whether a term is a function of the random effects that is not linear."""
    linked = [factor for factor in term if holds_association(factor)]
    return len(linked) > 1 or not all(map(is_linear, linked))
