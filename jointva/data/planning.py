"""Validates a part's formula with its options, and makes its reader. Both fitting and simulation call this.

A rule about a formula or an option belongs in `plan_marker` or `plan_event`, and then holds for both. They differ only
in the left side of a formula, which a fit finds in its table and a simulation has yet to draw. Each passes an
`OutcomeBinder` for that: a fit's is in observed_outcomes.py, and a simulation's in simulation/binding.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from ..errors import FormulaError
from ..formula.marker_names import with_marker_names
from ..formula.parts import EventFormula, MarkerFormula
from ..formula.syntax import Node, call, name
from ..formula.terms import Term
from .follow_up import EventOptions, EventReader
from .measurements import MarkerOptions, MarkerReader
from .source import Covariates, ModelOptions, OutcomeExpression, ReaderPlanner


@dataclass(frozen=True)
class Readers:
    """What a whole model takes from its tables."""

    options: ModelOptions
    markers: list[MarkerReader]
    events: list[EventReader]


class MarkerOutcome(NamedTuple):
    """The left side of a marker's formula. The fields are those of `MarkerReader`."""

    responses: tuple[OutcomeExpression, ...]
    levels: tuple[Any, ...]


class EventOutcome(NamedTuple):
    """The left side of an event's formula. The fields are those of `EventReader`."""

    start: OutcomeExpression | None
    stop: OutcomeExpression
    status: OutcomeExpression
    event_code: int


class OutcomeBinder(Protocol):
    """The steps of planning that depend on whether a part's outcomes were observed or are yet to be simulated."""

    def marker_outcome(self, nodes: Sequence[Node], options: MarkerOptions, covariates: Covariates) -> MarkerOutcome:
        """Binds a marker's `response_nodes` to columns, and finds the categories of an ordinal response."""

    def event_outcome(self, formula: EventFormula, options: EventOptions, covariates: Covariates) -> EventOutcome:
        """Binds the arguments of Surv() to columns, and finds how the status is coded."""

    def compared_text(self, formula: str) -> dict[str, tuple[Any, ...]]:
        """Returns the levels against which the text in new data is to be checked, by column."""


def response_nodes(formula: MarkerFormula, options: MarkerOptions) -> tuple[Node, ...]:
    """Returns the syntax of a marker's response: one node, or two for cbind(successes, failures)."""
    if formula.response.function != "cbind":
        return (formula.response,)
    if options.family != "binomial" or len(formula.response.arguments) != 2:
        raise FormulaError(
            "cbind(successes, failures) is the response of a Marker with family='binomial'. If the columns are "
            "different markers, give each a formula of its own in markers=."
        )
    return formula.response.arguments


def _has_variability(formula: EventFormula) -> bool:
    """Says whether a hazard has variability() of any marker."""
    factors = [factor for term in formula.associations for factor in term]
    return any(node.function == "variability" for factor in factors for node in factor.walk())


def plan_marker(
    marker_name: str,
    formula: MarkerFormula,
    options: MarkerOptions,
    planner: ReaderPlanner,
    binder: OutcomeBinder,
    hazards: Sequence[EventFormula],
) -> MarkerReader:
    """Validates a marker and returns its reader. ``hazards`` are the formulas of the model's events."""
    nodes = response_nodes(formula, options)
    random_terms = [term for block in formula.random_blocks for term in block]
    covariates = planner.covariates([*formula.terms, *random_terms, *options.sigma_terms], formula.offsets)

    outcome = binder.marker_outcome(nodes, options, covariates)
    if options.has_limits and len(outcome.responses[0].columns) != 1:
        raise FormulaError(
            f"with {next(iter(options.limits))}=, the response must be a function of one column. Put the response in a "
            "column of its own, and each row's limit on that scale in another."
        )

    # Only a hazard with the whole of a variability() needs the covariates of sigma= between the measurements.
    follows_sigma = planner.source.options.association == "mean" and any(map(_has_variability, hazards))
    fixed_terms = [*formula.terms, *options.sigma_terms] if follows_sigma else formula.terms
    time = planner.source.options.time
    return MarkerReader(
        name=marker_name,
        formula=formula,
        options=options,
        responses=outcome.responses,
        levels=outcome.levels,
        covariates=covariates,
        fixed_covariates=planner.covariates(fixed_terms, formula.offsets).without(time),
        random_covariates=planner.covariates(random_terms).without(time),
        compared_text=binder.compared_text(options.with_sigma(formula.text)),
    )


def _association_terms(formula: EventFormula, linked: bool, markers: Sequence[MarkerReader]) -> tuple[Term, ...]:
    """Returns the terms that link a hazard to the markers, or to another event's frailty.

    Where the formula names no marker, ``linked`` implies the value of every marker that has random effects.
    """
    if formula.names_markers and not linked:
        raise FormulaError("linked=False contradicts the associations in the formula. Leave out one or the other.")
    written = with_marker_names(formula.associations, {marker.name: marker.other_spellings for marker in markers})
    if formula.names_markers or not linked:
        return written
    implied = tuple((call("value", name(marker.name)),) for marker in markers if marker.formula.random_blocks)
    return implied + written


def plan_event(
    event_name: str,
    formula: EventFormula,
    options: EventOptions,
    planner: ReaderPlanner,
    binder: OutcomeBinder,
    markers: Sequence[MarkerReader],
) -> EventReader:
    """Validates an event and returns its reader. Its ``options`` are those that `resolve_event_options` returned."""
    associations = _association_terms(formula, options.linked, markers)
    terms = [*formula.terms, *associations]
    if formula.strata is not None:
        terms.append((formula.strata,))

    # In a hazard the time is the running time: a formula may name it, but it is never read from the table.
    time = planner.source.options.time
    covariates = replace(planner, extra=(time,)).covariates(terms, formula.offsets).without(time)

    outcome = binder.event_outcome(formula, options, covariates)
    return EventReader(
        name=event_name,
        formula=formula,
        options=options,
        start=outcome.start,
        stop=outcome.stop,
        status=outcome.status,
        event_code=outcome.event_code,
        associations=associations,
        covariates=covariates,
        compared_text=binder.compared_text(formula.text),
    )
