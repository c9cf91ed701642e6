"""What a marker formula and an event formula say, before any data is seen."""

from dataclasses import dataclass
from functools import lru_cache

from ..errors import FormulaError, did_you_mean
from .syntax import Node, call, parse
from .terms import CURVED_LINK_ADVICE, Lookalike, RightSide, Term, is_association, right_side

_NOT_SUPPORTED = {
    "cluster": "cluster() is not a term here. Name the subject with id=, and fit with cov_type='robust'.",
    "frailty": "Write a frailty as (1 | id).",
    "tt": "Write a time-varying effect as a product with time, such as x:t or x:log(t).",
    "pspline": "pspline() is not a term here. Use ns() or bs(), or Event(..., baseline='penalised') for the baseline.",
}


@dataclass(frozen=True)
class MarkerFormula:
    text: str
    response: Node
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    random_blocks: tuple[tuple[Term, ...], ...]  # effects of different blocks are independent
    group: str | None


@dataclass(frozen=True)
class EventFormula:
    text: str
    start: Node | None
    stop: Node
    status: Node  # under interval2, stop and status are the interval's ends
    censoring: str  # right, left or interval2
    strata: Node | None
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    associations: tuple[Term, ...]
    group: str | None  # set where there is a frailty


def _sides(text: str, example: str) -> tuple[Node, Node]:
    node = parse(text)
    if not node.is_operator("~") or node.children[0].is_operator("~"):
        raise FormulaError(f"The formula {text!r} needs one '~' with something on each side, as in {example!r}.")
    for part in node.walk():
        if part.function in _NOT_SUPPORTED:
            raise FormulaError(f"In {text!r}: {_NOT_SUPPORTED[part.function]}")
    return node.children[0].bare, node.children[1]


@lru_cache(maxsize=256)
def _right_side(text: str) -> RightSide:
    return right_side(parse(text).children[1], text)


@lru_cache(maxsize=256)
def lookalikes_in(text: str) -> tuple[Lookalike, ...]:
    """The pieces of a formula, its bar terms included, that may not mean what they seem to."""
    side = _right_side(text)
    sides = [side, *(right_side(bar.children[0], text) for bar in side.bars)]
    return tuple(lookalike for each in sides for lookalike in each.lookalikes)


def grouping_factor(groups: list[Node] | list[str]) -> str | None:
    names = list(dict.fromkeys(str(group) for group in groups))
    if len(names) > 1 or any(isinstance(group, Node) and group.kind != "name" for group in groups):
        raise FormulaError(
            f"Random effects are grouped by {' and '.join(names)}, but only one grouping factor, the subject's id "
            "column, is supported. For centres, use strata (a baseline or intercept for each centre) and clustered "
            "standard errors."
        )
    return names[0] if names else None


def _random_blocks(bar: Node, text: str) -> list[tuple[Term, ...]]:
    side = right_side(bar.children[0], text)
    if side.offsets or side.bars or not side.terms:
        raise FormulaError(f"({bar}) must list at least one random effect, and no offset or further bar.")
    return [(term,) for term in side.terms] if bar.label == "||" else [side.terms]


def marker_formula(text: str) -> MarkerFormula:
    response, right = _sides(text, "y ~ t + (t | id)")
    if response.function == "Surv":
        raise FormulaError(f"{text!r} is an event formula. Pass it in events=, not markers=.")
    if any(is_association(node) for node in right.walk()):
        raise FormulaError(f"In {text!r}: value(), slope() and area() belong in event formulas.")
    if any(node.function == "strata" for node in right.walk()):
        raise FormulaError(f"In {text!r}: strata() belongs in event formulas. For a marker, write factor().")
    side = _right_side(text)
    group = grouping_factor([bar.children[1].bare for bar in side.bars])
    blocks = tuple(block for bar in side.bars for block in _random_blocks(bar, text))
    return MarkerFormula(text, response, side.terms, side.offsets, blocks, group)


def _outcome(text: str, surv: Node) -> tuple[Node | None, Node, Node, str]:
    usage = "Surv(stop, event) or Surv(entry, stop, event)"
    if surv.function != "Surv":
        raise FormulaError(f"The event formula {text!r} must start with {usage}.")
    named, unnamed = surv.keywords, list(surv.arguments)
    kind = named.pop("type", None)
    censoring = "right" if kind is None or kind.label == "counting" else kind.label
    if censoring not in ("right", "left", "interval2"):
        raise FormulaError(
            f"In {text!r}: censoring of type {kind} is not supported. Use {usage}, or "
            "Surv(left, right, type='interval2')."
        )
    slots = ("time", "time2", "event")
    for keyword in named.keys() - slots:
        raise FormulaError(f"In {text!r}: Surv has no argument {keyword!r}.{did_you_mean(keyword, slots)}")
    given = [named[slot] if slot in named else unnamed.pop(0) for slot in slots if slot in named or unnamed]
    if unnamed or len(given) < 2:
        raise FormulaError(f"In {text!r}: write {usage}.")
    if censoring != "right" and len(given) == 3:
        raise FormulaError(f"In {text!r}: type={kind} takes two arguments. It cannot have an entry or start-stop rows.")
    return (given[0] if len(given) == 3 else None), given[-2], given[-1], censoring


def _check_association(text: str, term: Term) -> None:
    calls = [node for factor in term for node in factor.walk() if is_association(node)]
    if len(calls) > 1 or calls[0] not in term:
        raise FormulaError(
            f"In {text!r}: the log hazard must be linear in the markers, so {calls[0]} can be multiplied by "
            "covariates, but not by another association or be put inside a function. That rules out "
            f"{calls[0]}^2 too. {CURVED_LINK_ADVICE}"
        )
    if len(calls[0].children) != 2 or calls[0].children[1].kind not in ("name", "text"):
        raise FormulaError(
            f"In {text!r}: {calls[0]} must hold just the name of a marker: its key in markers=, or its column."
        )


def event_formula(text: str) -> EventFormula:
    surv, _ = _sides(text, "Surv(stop, event) ~ x")
    start, stop, status, censoring = _outcome(text, surv)
    side = _right_side(text)
    for bar in side.bars:
        if _random_blocks(bar, text) != [((),)] or len(side.bars) > 1:
            raise FormulaError(f"In {text!r}: an event's only random effect is one frailty, (1 | id).")
    factors = {factor for term in side.terms for factor in term}
    linking = {factor for factor in factors if any(is_association(node) for node in factor.walk())}
    linked = [term for term in side.terms if not linking.isdisjoint(term)]
    for term in linked:
        _check_association(text, term)
    if any(is_association(node) for offset in side.offsets for node in offset.walk()):
        raise FormulaError(f"In {text!r}: an association cannot be an offset.")
    stratifiers = [term for term in side.terms if len(term) == 1 and term[0].function == "strata"]
    strata = call("strata", *(child for (node,) in stratifiers for child in node.children[1:])) if stratifiers else None
    terms = tuple(term for term in side.terms if linking.isdisjoint(term) and term not in stratifiers)
    group = grouping_factor([bar.children[1].bare for bar in side.bars])
    return EventFormula(text, start, stop, status, censoring, strata, terms, side.offsets, tuple(linked), group)
