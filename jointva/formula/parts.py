"""What the formula of a part (a marker or an event) says, before any data is seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import FormulaError, did_you_mean
from .associations import (
    MAY_BE_REDEFINED,
    calls_in,
    functions_in,
    holds_association,
    is_linear,
    is_non_linear,
    links_to_markers,
    options_of,
    with_users_functions,
)
from .spelling import full_keywords, quoted
from .syntax import Node, call, parse
from .terms import INTERCEPT, Lookalike, RightSide, Term, right_side

# Special terms of R's survival package, and what to write in their place.
_NOT_SUPPORTED = {
    "strat": "Write strata() for the strat() of rms.",
    "tt": "Write a time-varying effect as a product with the name given as time=, such as x:t or x:log(t), beside x.",
    "pspline": "pspline() is not a term here. Use ns() or bs(), or Event(..., baseline='penalised') for the baseline.",
}
_FRAILTIES = ("frailty.gaussian", "frailty.gamma", "frailty.t")
_SURV_PARAMETERS = ("time", "time2", "event")
_SURV_USAGE = "Surv(stop, event) or Surv(entry, stop, event)"
_KNOWN_TYPES = "The types are 'right', 'counting', 'left' and 'interval2'."
_ADVICE_BY_TYPE = {
    "interval": (
        "Write Surv(left, right, type='interval2'), without the status. Make right missing where the status is 0, and "
        "equal to left where it is 1. Where it is 2, right is the time and left is missing."
    ),
    "mstate": "Give each cause a formula of its own, as in Surv(stop, status == 'dead') ~ x, and pass all in events=.",
}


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
    associations: tuple[Term, ...]  # the terms that hold a call such as value(m) or frailty(other)
    group: str | None  # the column after the bar; None without a frailty
    cluster: str | None = None  # the column in cluster(), by which the standard errors are clustered

    @property
    def names_markers(self) -> bool:
        """Whether any term links the hazard to a marker. Another event's frailty is no such link."""
        return any(links_to_markers(factor) for term in self.associations for factor in term)

    @property
    def shared_frailties(self) -> list[str]:
        """The events that it names in frailty()."""
        calls = [node for term in self.associations for factor in term for node in calls_in(factor)]
        return [node.arguments[0].bare.label for node in calls if node.function == "frailty"]

    @property
    def non_linear_terms(self) -> list[str]:
        """The terms that are not linear in the random effects, as they are written."""
        return [":".join(map(str, term)) for term in self.associations if is_non_linear(term)]


class _Outcome(NamedTuple):
    """The arguments of ``Surv()``, which mean what they do in `EventFormula`."""

    start: Node | None
    stop: Node
    status: Node
    censoring: str


def _users_functions(scope: Mapping[str, Any] | None) -> tuple[str, ...]:
    """Returns the names of associations that the caller's own functions hide."""
    return tuple(function for function in MAY_BE_REDEFINED if callable((scope or {}).get(function)))


def marker_formula(text: str, scope: Mapping[str, Any] | None = None) -> MarkerFormula:
    """Reads a marker's formula, and refuses what belongs in an event's. ``scope`` holds the caller's variables."""
    response, right = _split_at_tilde(text, example="y ~ t + (t | id)")
    if response.function == "Surv":
        raise FormulaError(f"{text!r} is an event formula. Pass it in events=, not markers=.")
    right = with_users_functions(right, _users_functions(scope))
    if holds_association(right):
        association = calls_in(right)[0]
        if association.function == "frailty":
            raise FormulaError(f"In {text!r}: {frailty_error(association)}")
        raise FormulaError(f"In {text!r}: {association} and other associations belong in event formulas.")
    if any(node.function == "strata" for node in right.walk()):
        raise FormulaError(f"In {text!r}: strata() belongs in event formulas. For a marker, write factor().")
    for node in right.walk():
        if node.function == "cluster":
            raise FormulaError(
                f"In {text!r}: cluster() belongs in event formulas, and there serves the whole model. Move it to one, "
                f"or leave it out and fit with cov_type='cluster', groups={_cluster_column(node, text)!r}."
            )

    side = _right_side_of(text, _users_functions(scope))
    group = _group_of(side)
    random_blocks = tuple(block for bar in side.bars for block in _random_blocks(bar, text))
    return MarkerFormula(text, response, side.terms, side.offsets, random_blocks, group)


def event_formula(text: str, scope: Mapping[str, Any] | None = None) -> EventFormula:
    """Reads an event's formula, and sorts its terms into associations, strata and the rest.

    ``scope`` holds the caller's variables.
    """
    surv, _ = _split_at_tilde(text, example="Surv(stop, event) ~ x")
    outcome = _read_surv(surv, text)
    side = _right_side_of(text, _users_functions(scope))
    for bar in side.bars:
        is_frailty = _random_blocks(bar, text) == [(INTERCEPT,)]
        if not is_frailty or len(side.bars) > 1:
            raise FormulaError(
                f"In {text!r}: an event's only random effect is one frailty for each subject, (1 | id). "
                f"{advice_for_groups('centre')}"
            )

    factors = {factor for term in side.terms for factor in term}
    association_factors = {factor for factor in factors if holds_association(factor)}
    associations = tuple(term for term in side.terms if not association_factors.isdisjoint(term))
    for factor in dict.fromkeys(factor for term in associations for factor in term if factor in association_factors):
        _check_association(factor, text)
    if any(holds_association(offset) for offset in side.offsets):
        raise FormulaError(
            f"In {text!r}: an association cannot be an offset. Write it as a term, and hold its coefficient with "
            "fit(fixed={'value(m)': 1})."
        )

    strata_terms = [term for term in side.terms if len(term) == 1 and term[0].function == "strata"]
    strata_arguments = [argument for term in strata_terms for argument in term[0].children[1:]]
    cluster_terms = [term for term in side.terms if len(term) == 1 and term[0].function == "cluster"]
    special_terms = strata_terms + cluster_terms
    other_terms = [term for term in side.terms if association_factors.isdisjoint(term) and term not in special_terms]
    _refuse_inner_cluster([*other_terms, *associations, *strata_terms, side.offsets], text)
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
        cluster=one_cluster_column([_cluster_column(factor, text) for (factor,) in cluster_terms]),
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
            "column, is supported. Write that column after every bar, and in id= if you give it. "
            f"{advice_for_groups('centre')}"
        )
    return names[0] if names else None


def one_cluster_column(columns: list[str]) -> str | None:
    """Returns the column that all the cluster() terms name, or None if there are none. Two columns are refused."""
    names = list(dict.fromkeys(columns))
    if len(names) > 1:
        raise FormulaError(
            f"cluster() names both {names[0]!r} and {names[1]!r}, but a model has one set of clusters. Keep one; if "
            "one lies within the other, keep the one with the larger clusters."
        )
    return names[0] if names else None


def _cluster_column(term: Node, text: str) -> str:
    """Returns the column of a term cluster(x). To make x a factor first changes nothing."""
    argument = term
    while argument.function in ("cluster", "factor", "as.factor", "C") and len(argument.children) == 2:
        argument = argument.children[1].bare
    if argument.kind != "name":
        raise FormulaError(f"In {text!r}: {term} must hold just the name of a column. Put the clusters in one.")
    return argument.label


def _refuse_inner_cluster(terms: list[Term], text: str) -> None:
    """Refuses cluster() within a product or a function, where it would mean nothing."""
    factors = {factor for term in terms for factor in term}
    if any(node.function == "cluster" for factor in factors for node in factor.walk()):
        raise FormulaError(
            f"In {text!r}: cluster() only changes the standard errors, so it can only be added to the other terms. "
            "For an effect that differs between the clusters, multiply by factor() of their column."
        )


def advice_for_groups(column: str) -> str:
    """Returns the sentence on how to allow for groups of subjects, which can have no random effect."""
    return (
        f"For groups of subjects, such as centres, write cluster({column}) in a hazard for clustered standard errors, "
        f"or strata({column}) for a baseline each; or factor({column}) in any formula for a fixed effect each."
    )


def frailty_error(frailty: Node, other_events: Sequence[str] = ()) -> FormulaError:
    """Returns the error for survival's frailty(), whose column may hold either subjects or groups of them."""
    column = quoted(frailty.arguments[0].label) if frailty.arguments and frailty.arguments[0].kind == "name" else "x"
    return FormulaError(
        f"{frailty} is not a term here: frailty() takes the name of another event, and a frailty cannot be shared "
        f"between subjects.{did_you_mean(column, other_events)} {advice_for_groups(column)} Only if {column} "
        f"identifies the subjects themselves, write (1 | {column}) for a log-normal frailty, with "
        "Event(..., recurrent=True) if the event can repeat."
    )


def _split_at_tilde(text: str, example: str) -> tuple[Node, Node]:
    """Returns a formula's left and right sides, and refuses survival's special terms that are not supported."""
    formula = parse(text)
    if not formula.is_operator("~") or formula.children[0].is_operator("~"):
        raise FormulaError(f"The formula {text!r} needs one '~' with something on each side, as in {example!r}.")
    for node in formula.walk():
        if node.function in _NOT_SUPPORTED:
            raise FormulaError(f"In {text!r}: {_NOT_SUPPORTED[node.function]}")
        if node.function in _FRAILTIES or (node.function == "frailty" and len(node.children) != 2):
            raise FormulaError(f"In {text!r}: {frailty_error(node)}")
    left, right = formula.children
    return left.bare, right


@lru_cache(maxsize=256)
def _right_side_of(text: str, users_functions: tuple[str, ...] = ()) -> RightSide:
    """Reads the right-hand side of a whole formula. It is cached, since expanding many terms is slow."""
    return right_side(with_users_functions(parse(text).children[1], users_functions), text)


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

    try:
        meanings = full_keywords("Surv", surv.keywords, {name: name for name in (*_SURV_PARAMETERS, "type")})
    except FormulaError as error:
        raise FormulaError(f"In {text!r}: {error}") from None
    keywords = {meanings[keyword]: argument for keyword, argument in surv.keywords.items()}
    surv_type = keywords.pop("type", None)
    censoring = "right" if surv_type is None or surv_type.label == "counting" else surv_type.label
    if censoring not in ("right", "left", "interval2"):
        raise FormulaError(
            f"In {text!r}: censoring of type {surv_type} is not supported. "
            f"{_ADVICE_BY_TYPE.get(censoring, _KNOWN_TYPES)}"
        )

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
            f"In {text!r}: type={surv_type} takes two arguments. It cannot have an entry or start-stop rows. "
            "If left truncation is meant, leave out type=, as Surv(entry, stop, event) allows for that."
        )
    stop, status = arguments
    return _Outcome(start, stop, status, censoring)


def _check_association(factor: Node, text: str) -> None:
    """Raises `FormulaError` unless a factor's calls are well formed, and it is linear or a product of functions."""
    try:
        for association in calls_in(factor):
            options_of(association)
        if not is_linear(factor):
            functions_in(factor)
    except FormulaError as error:
        raise FormulaError(f"In {text!r}: {error}") from None
