"""The names by which a marker can be called: its own, its response as written, or the column of that response."""

from collections.abc import Mapping, Sequence

from ..errors import FormulaError, did_you_mean, name_some
from .associations import function_call, holds_association, is_association, replaced
from .spelling import plain_spelling, quoted
from .syntax import Node, call, name
from .terms import Term


def _without_identity(spelling: str) -> str:
    """Returns the x of I(x), and any other spelling as it is."""
    return spelling[2:-1] if spelling.startswith("I(") and spelling.endswith(")") else spelling


def other_spellings(response: Node, columns: Sequence[str]) -> tuple[str, ...]:
    """Returns the plain spellings that stand for a marker with this response, which reads these columns."""
    written = plain_spelling(str(response))
    spellings = [written, _without_identity(written)]
    if len(columns) == 1:
        spellings.append(plain_spelling(columns[0]))
    return tuple(dict.fromkeys(spellings))


def markers_called(label: str, spellings: Mapping[str, Sequence[str]]) -> list[str]:
    """Returns the markers that a label may mean. ``spellings`` has each marker's `other_spellings`, by its name.

    A marker's name goes before any response, and a whole response before the column in another.
    """
    if label in spellings:
        return [label]
    plain = plain_spelling(label)
    by_response = [marker for marker, others in spellings.items() if plain == others[0]]
    return by_response or [marker for marker, others in spellings.items() if plain in others]


def _with_marker_name(association: Node, spellings: Mapping[str, Sequence[str]]) -> Node:
    """Returns a call such as value(log(serBilir)) with the marker's own name as its argument."""
    argument = association.arguments[0].bare
    label = argument.label if argument.kind == "text" else str(argument)
    markers = markers_called(label, spellings)
    if len(markers) == 1:
        keywords = [child for child in association.children if child.kind == "keyword"]
        return call(str(association.function), name(markers[0]), *keywords)

    if markers:
        raise FormulaError(
            f"{association} could be any of the markers {name_some(markers)}. Write its name, as in "
            f"{association.function}({quoted(markers[0])})."
        )
    if not spellings:
        raise FormulaError(f"{association} names no marker, as the model has none. Pass markers=.")
    if argument.kind in ("name", "text"):
        raise FormulaError(f"{association} names no marker.{did_you_mean(label, spellings)}")
    responses = ", ".join(f"{marker!r} models {others[0]}" for marker, others in spellings.items())
    raise FormulaError(
        f"{association} names no marker: {responses}. A hazard takes a marker on the scale on which it is modelled. "
        "Write a transformation left of the ~ in the marker's formula, or around the call, as in exp(value(m))."
    )


def with_marker_names(terms: Sequence[Term], spellings: Mapping[str, Sequence[str]]) -> tuple[Term, ...]:
    """Returns a hazard's associations with each marker called by its own name. A term counts once, however written."""

    def with_name(node: Node) -> Node | None:
        names_marker = is_association(node) and function_call(node) is node and node.function != "frailty"
        return _with_marker_name(node, spellings) if names_marker else None

    by_factors: dict[frozenset[Node], Term] = {}
    for term in terms:
        renamed = tuple(replaced(factor, with_name) if holds_association(factor) else factor for factor in term)
        by_factors.setdefault(frozenset(renamed), renamed)
    return tuple(by_factors.values())
