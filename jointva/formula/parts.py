"""What the formula of a part (a marker or an event) says, before any data is seen."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..errors import FormulaError, did_you_mean
from .syntax import Node, call, parse
from .terms import CURVED_LINK_ADVICE, INTERCEPT, Lookalike, RightSide, Term, is_association, right_side

# Special terms of R's survival package, and what to write in their place.
_NOT_SUPPORTED = {
    "cluster": "cluster() is not a term here. Name the subject with id=, and fit with cov_type='robust'.",
    "frailty": "Write a frailty as (1 | id).",
    "tt": "Write a time-varying effect as a product with time, such as x:t or x:log(t).",
    "pspline": "pspline() is not a term here. Use ns() or bs(), or Event(..., baseline='penalised') for the baseline.",
}
_SURV_PARAMETERS = ("time", "time2", "event")
_SURV_USAGE = "Surv(stop, event) or Surv(entry, stop, event)"


@dataclass(frozen=True)
class MarkerFormula:
    """A marker's formula in lme4's notation, such as ``y ~ t + (t | id)``."""

    text: str  # as the user wrote it
    response: Node  # the left-hand side
    terms: tuple[Term, ...]  # the fixed effects
    offsets: tuple[Node, ...]  # the argument of each offset()
    random_blocks: tuple[tuple[Term, ...], ...]  # the random effects; those of different blocks are independent
    group: str | None  # the column after the bar; None without random effects


@dataclass(frozen=True)
class EventFormula:
    """An event's formula in survival's notation, such as ``Surv(stop, event) ~ x + value(y)``."""

    text: str  # as the user wrote it
    start: Node | None  # the first argument of a Surv() that has three
    stop: Node  # under interval2, the left end of the censoring interval
    status: Node  # under interval2, its right end
    censoring: str  # right, left or interval2
    strata: Node | None  # one call of strata(), with the arguments of all that were written
    terms: tuple[Term, ...]  # those that are neither associations nor strata
    offsets: tuple[Node, ...]  # the argument of each offset()
    associations: tuple[Term, ...]  # the terms with a value(), slope() or area()
    group: str | None  # the column after the bar; None without a frailty


class _Outcome(NamedTuple):
    """The arguments of ``Surv()``, which mean what they do in `EventFormula`."""

    start: Node | None
    stop: Node
    status: Node
    censoring: str


def marker_formula(text: str) -> MarkerFormula:
    """Reads a marker's formula, and refuses what belongs in an event's."""
    response, right = _split_at_tilde(text, example="y ~ t + (t | id)")
    if response.function == "Surv":
        raise FormulaError(f"{text!r} is an event formula. Pass it in events=, not markers=.")
    if _contains_association(right):
        raise FormulaError(f"In {text!r}: value(), slope() and area() belong in event formulas.")
    if any(node.function == "strata" for node in right.walk()):
        raise FormulaError(f"In {text!r}: strata() belongs in event formulas. For a marker, write factor().")

    side = _right_side_of(text)
    group = _group_of(side)
    random_blocks = tuple(block for bar in side.bars for block in _random_blocks(bar, text))
    return MarkerFormula(text, response, side.terms, side.offsets, random_blocks, group)


def event_formula(text: str) -> EventFormula:
    """Reads an event's formula, and sorts its terms into associations, strata and the rest."""
    surv, _ = _split_at_tilde(text, example="Surv(stop, event) ~ x")
    outcome = _read_surv(surv, text)
    side = _right_side_of(text)
    for bar in side.bars:
        is_frailty = _random_blocks(bar, text) == [(INTERCEPT,)]
        if not is_frailty or len(side.bars) > 1:
            raise FormulaError(f"In {text!r}: an event's only random effect is one frailty, (1 | id).")

    factors = {factor for term in side.terms for factor in term}
    association_factors = {factor for factor in factors if _contains_association(factor)}
    associations = tuple(term for term in side.terms if not association_factors.isdisjoint(term))
    for term in associations:
        _check_association(term, text)
    if any(_contains_association(offset) for offset in side.offsets):
        raise FormulaError(f"In {text!r}: an association cannot be an offset.")

    strata_terms = [term for term in side.terms if len(term) == 1 and term[0].function == "strata"]
    strata_arguments = [argument for term in strata_terms for argument in term[0].children[1:]]
    other_terms = [term for term in side.terms if association_factors.isdisjoint(term) and term not in strata_terms]
    return EventFormula(
        text=text,
        start=outcome.start,
        stop=outcome.stop,
        status=outcome.status,
        censoring=outcome.censoring,
        strata=call("strata", *strata_arguments) if strata_terms else None,
        terms=tuple(other_terms),
        offsets=side.offsets,
        associations=associations,
        group=_group_of(side),
    )


@lru_cache(maxsize=256)
def lookalikes_in(text: str) -> tuple[Lookalike, ...]:
    """Returns whatever in a formula, its bar terms included, may not mean what it seems to."""
    side = _right_side_of(text)
    lookalikes = side.lookalikes
    for bar in side.bars:
        lookalikes += right_side(bar.children[0], text).lookalikes
    return lookalikes


def grouping_factor(groups: list[Node] | list[str]) -> str | None:
    """Returns the one column that all the groups name, or None if there are none. Anything else is refused."""
    names = list(dict.fromkeys(str(group) for group in groups))
    if len(names) > 1 or any(isinstance(group, Node) and group.kind != "name" for group in groups):
        raise FormulaError(
            f"Random effects are grouped by {' and '.join(names)}, but only one grouping factor, the subject's id "
            "column, is supported. For centres, use strata (a baseline or intercept for each centre) and clustered "
            "standard errors."
        )
    return names[0] if names else None


def _split_at_tilde(text: str, example: str) -> tuple[Node, Node]:
    """Returns a formula's left and right sides, and refuses survival's special terms that are not supported."""
    formula = parse(text)
    if not formula.is_operator("~") or formula.children[0].is_operator("~"):
        raise FormulaError(f"The formula {text!r} needs one '~' with something on each side, as in {example!r}.")
    for node in formula.walk():
        if node.function in _NOT_SUPPORTED:
            raise FormulaError(f"In {text!r}: {_NOT_SUPPORTED[node.function]}")
    left, right = formula.children
    return left.bare, right


@lru_cache(maxsize=256)
def _right_side_of(text: str) -> RightSide:
    """Reads the right-hand side of a whole formula. It is cached, since expanding many terms is slow."""
    return right_side(parse(text).children[1], text)


def _group_of(side: RightSide) -> str | None:
    """Returns the column that is named after the bars, or None if there is no bar term."""
    return grouping_factor([bar.children[1].bare for bar in side.bars])


def _random_blocks(bar: Node, text: str) -> list[tuple[Term, ...]]:
    """Returns a bar term's blocks of correlated random effects: one for ``|``, and one for each term for ``||``."""
    effects = right_side(bar.children[0], text)
    if effects.offsets or effects.bars or not effects.terms:
        raise FormulaError(f"({bar}) must list at least one random effect, and no offset or further bar.")
    if bar.label == "||":
        return [(term,) for term in effects.terms]
    return [effects.terms]


def _read_surv(surv: Node, text: str) -> _Outcome:
    """Reads the left-hand side of an event's formula."""
    if surv.function != "Surv":
        raise FormulaError(f"The event formula {text!r} must start with {_SURV_USAGE}.")

    keywords = surv.keywords
    surv_type = keywords.pop("type", None)
    censoring = "right" if surv_type is None or surv_type.label == "counting" else surv_type.label
    if censoring not in ("right", "left", "interval2"):
        raise FormulaError(
            f"In {text!r}: censoring of type {surv_type} is not supported. Use {_SURV_USAGE}, or "
            "Surv(left, right, type='interval2')."
        )
    for keyword in keywords:
        if keyword not in _SURV_PARAMETERS:
            hint = did_you_mean(keyword, _SURV_PARAMETERS)
            raise FormulaError(f"In {text!r}: Surv has no argument {keyword!r}.{hint}")

    # As in R, the positional arguments fill the parameters that no keyword has taken.
    positional = list(surv.arguments)
    arguments = []
    for parameter in _SURV_PARAMETERS:
        if parameter in keywords:
            arguments.append(keywords[parameter])
        elif positional:
            arguments.append(positional.pop(0))
    if positional or len(arguments) < 2:
        raise FormulaError(f"In {text!r}: write {_SURV_USAGE}.")

    start = arguments.pop(0) if len(arguments) == 3 else None
    if censoring != "right" and start is not None:
        raise FormulaError(
            f"In {text!r}: type={surv_type} takes two arguments. It cannot have an entry or start-stop rows."
        )
    stop, status = arguments
    return _Outcome(start, stop, status, censoring)


def _contains_association(node: Node) -> bool:
    """Tells whether value(), slope() or area() is called anywhere in a node."""
    return any(is_association(inner) for inner in node.walk())


def _check_association(term: Term, text: str) -> None:
    """Raises `FormulaError` unless a term is one association with a named marker, times any covariates."""
    calls = [node for factor in term for node in factor.walk() if is_association(node)]
    association = calls[0]
    if len(calls) > 1 or association not in term:
        raise FormulaError(
            f"In {text!r}: the log hazard must be linear in the markers, so {association} can be multiplied by "
            "covariates, but not by another association or be put inside a function. That rules out "
            f"{association}^2 too. {CURVED_LINK_ADVICE}"
        )

    arguments = association.children[1:]
    if len(arguments) != 1 or arguments[0].kind not in ("name", "text"):
        raise FormulaError(
            f"In {text!r}: {association} must hold just the name of a marker: its key in markers=, or its column."
        )
