"""Binds a planned study's formulas to its covariates alone, where a fit would bind them to whole tables.

The parts are validated by data/planning.py, as they are for a fit. This module adds stand-ins for the outcomes and
times that do not exist yet, and refuses whatever would have to be learnt from those.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.definitions import EventDefinition, MarkerDefinition, PartDefinition, is_event, is_marker
from ..data.follow_up import EventOptions
from ..data.measurements import MarkerOptions
from ..data.planning import EventOutcome, MarkerOutcome, plan_event, plan_marker, response_nodes
from ..data.source import Covariates, ModelOptions, OutcomeExpression, PartTable, ReaderPlanner
from ..data.states import StateGraph, resolve_event_options
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..design.associations import LinkableParts
from ..design.data_summary import EventSummary
from ..design.events import EventSpec, bind_event
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec, bind_marker
from ..errors import DataError, FormulaError, name_some
from ..formula.expressions import Binder, Frame
from ..formula.functions import CONSTANTS
from ..formula.labels import as_labels, plain_value
from ..formula.learning import require_nothing_learnt
from ..formula.parts import EventFormula
from ..formula.samples import Sample
from ..formula.syntax import Node, parse
from ..parameters.names import Key
from .study_design import event_free_rows
from .subjects import PlannedSubjects

_MIN_STAND_IN_ROWS = 7  # to which the left side of a formula is bound
_N_STAND_IN_EVENTS = 200  # at evenly spaced times, to which the right side of an event's formula is bound


def _variable_names(node: Node) -> list[str]:
    """Returns the distinct names in an expression, other than those of the functions that it calls."""
    functions = {id(inner.children[0]) for inner in node.walk() if inner.kind == "call"}
    names = [inner.label for inner in node.walk() if inner.kind == "name" and id(inner) not in functions]
    return list(dict.fromkeys(names))


def _left_side(part: PartDefinition) -> Sequence[Node]:
    """Returns the expressions left of the tilde: a marker's responses, or the arguments of Surv()."""
    if is_marker(part):
        return response_nodes(part.formula, part.options)
    return [node for node in (part.formula.start, part.formula.stop, part.formula.status) if node is not None]


def _right_side(part: PartDefinition) -> Node:
    """Returns the syntax of everything right of the tilde, and in a marker's ``sigma=``."""
    return parse(part.whole_text).children[1]


def right_side_names(part: PartDefinition) -> list[str]:
    """Returns the names that a part takes as given: those right of the tilde, and the columns of its limits."""
    names = _variable_names(_right_side(part))
    if is_marker(part):
        names += part.options.limit_columns
    return names


def drawn_columns(part: PartDefinition, table_columns: Collection[str], reserved: Collection[str]) -> list[str]:
    """Returns the columns that the simulation is to fill, of the names left of the tilde.

    They are the names that are neither among the ``table_columns`` nor the caller's variables. Where that leaves an
    expression with none, it takes its first name that is no covariate of the model. ``reserved`` has the
    `right_side_names` of all the parts.
    """
    covariates = set(table_columns).intersection(reserved)
    drawn: list[str] = []
    for position, node in enumerate(_left_side(part)):
        names = _variable_names(node)
        non_constants = [name for name in names if name.partition(".")[0] not in CONSTANTS]
        if non_constants:
            names = non_constants
        available = [name for name in names if name not in drawn and name not in covariates]
        unexplained = [name for name in available if name not in table_columns and name not in part.scope]

        # The failures need no column if they follow from the successes or a covariate, as in cbind(k, n - k).
        are_derived_failures = is_marker(part) and position == 1 and len(available) < len(names)
        if unexplained:
            drawn += unexplained
        elif available and not are_derived_failures:
            drawn.append(available[0])
    return drawn


def _ordinal_levels(name: str, params: Mapping[Key, Any]) -> tuple[Any, ...]:
    """Returns an ordinal marker's categories in order, from its thresholds' names in ``params``, such as "low|high"."""
    pairs = [term.split("|") for part, term in params if part == name and term.count("|") == 1]
    next_level = {low: high for low, high in pairs if not low.startswith("I(")}  # I(a | b) is a term, not a threshold
    lowest = [low for low in next_level if low not in next_level.values()]
    if len(lowest) != 1:
        raise FormulaError(
            f"params= must name the categories through their thresholds, as in {(name, 'mild|moderate')} and "
            f"{(name, 'moderate|severe')}, or {(name, '1|2')} and {(name, '2|3')}."
        )

    levels = [lowest[0]]
    while levels[-1] in next_level:
        levels.append(next_level.pop(levels[-1]))
    try:
        numbers = [plain_value(float(level)) for level in levels]
    except ValueError:
        return tuple(levels)
    if numbers != sorted(numbers):
        raise FormulaError(f"categories that are numbers must rise, but the thresholds in params= give {numbers}.")
    return tuple(numbers)


def _compared_texts(column: str, node: Node, scope: Mapping[str, Any]) -> list[str]:
    """Returns the texts with which an expression compares a column, be they written out or in a caller's variable."""
    column_node = Node("name", column)
    operations = [inner for inner in node.walk() if any(child.bare == column_node for child in inner.children)]
    values = []
    for operation in operations:
        for operand in operation.walk():
            if operand.kind == "text":
                values.append(operand.label)
            elif operand.kind == "name" and operand.label != column and operand.label in scope:
                variable = scope[operand.label]
                values.extend(variable if isinstance(variable, list | tuple) else [variable])
    return [value for value in values if isinstance(value, str)]


@dataclass(frozen=True)
class _PlannedPart:
    """One part of a planned study. It is the `OutcomeBinder` of a simulation, and binds outcomes to stand-ins."""

    name: str
    scope: Mapping[str, Any]  # the caller's variables that the formula mentions
    drawn: list[str]  # the part's `drawn_columns`
    table: Table  # the covariates, with a row for each of the rows of ``subjects``
    subjects: PlannedSubjects
    options: ModelOptions
    params: Mapping[Key, Any]  # the user's parameter values, whose names give an ordinal marker's categories

    @cached_property
    def planner(self) -> ReaderPlanner:
        """The planner of the table of covariates, to which the time counts as a column."""
        subject_index = SubjectIndex(self.subjects.ids, {self.table: self.subjects.subject})
        source = PartTable(self.name, self.table, subject_index, self.options)
        return ReaderPlanner(source, self.scope, extra=(self.options.time,))

    def marker_outcome(self, nodes: Sequence[Node], options: MarkerOptions, covariates: Covariates) -> MarkerOutcome:
        """Binds a marker's response. The categories of an ordinal one come from the parameters' names."""
        levels = _ordinal_levels(self.name, self.params) if options.family == "ordinal" else ()
        return MarkerOutcome(tuple(self._bind_outcome(node, levels) for node in nodes), levels)

    def event_outcome(self, formula: EventFormula, options: EventOptions, covariates: Covariates) -> EventOutcome:
        """Binds the arguments of Surv(), for an event whose baseline does not depend on its event times."""
        self._refuse_automatic_spline(formula, options)
        start = None if formula.start is None else self._bind_outcome(formula.start, may_be_constant=True)
        return EventOutcome(start, self._bind_outcome(formula.stop), self._bind_outcome(formula.status), event_code=1)

    def compared_text(self, formula: str) -> dict[str, tuple[Any, ...]]:
        """Returns no levels, since a planned study reads no new data."""
        return {}

    def template(self, covariates: Covariates, times: np.ndarray) -> tuple[np.ndarray, Frame, np.ndarray]:
        """Returns stand-in rows, in which every row of the covariates and every one of the times occurs.

        The results are the rows' positions in the table, which are in order, their covariates, and their times.
        """
        source = self.planner.source
        covariates = covariates.without(self.options.time)
        is_incomplete = self.table.missing(covariates.required)
        if is_incomplete.any():
            columns = [column for column in covariates.required if self.table.missing([column]).any()]
            who = source.row_labels(is_incomplete).who
            raise DataError(f"in covariates=, {name_some(columns)} is missing for {who}.")

        n_rows = max(len(self.table), len(times))
        table_rows = np.sort(np.arange(n_rows) % len(self.table))
        frame = self.table.frame(covariates.columns, table_rows)
        source.check_text(covariates.bare, frame, source.row_labels(table_rows))
        return table_rows, frame, np.resize(times, n_rows)

    def _bind_outcome(self, node: Node, levels: Sequence[Any] = (), may_be_constant: bool = False) -> OutcomeExpression:
        """Binds a response, time or status to a few rows, with stand-ins of the right type for what is to be drawn.

        A stand-in holds the ``levels``, or else the texts with which it is compared, or else numbers inside (0, 1).
        """
        simulated = (self.options.time, *self.drawn)
        planner = replace(self.planner, extra=simulated)
        columns = planner.outcome_columns(node, may_be_constant)
        require_nothing_learnt(node, columns, self.scope)

        categories = {
            column: list(levels) or _compared_texts(column, node, self.scope)
            for column in columns
            if column in simulated
        }
        n_rows = max([_MIN_STAND_IN_ROWS, *map(len, categories.values())])
        covariates = [column for column in columns if column not in simulated]
        frame = self.table.frame(covariates, np.arange(n_rows) % len(self.table))
        for column, column_categories in categories.items():
            values = np.resize(column_categories or np.linspace(0.1, 0.9, n_rows), n_rows)
            is_text = values.dtype.kind == "U"
            frame[column] = as_labels(values.astype(object)) if is_text else values.astype(float)

        expression = Binder(Sample(frame), self.scope)(node)
        return OutcomeExpression(str(node), expression, planner.required([node]))

    def _refuse_automatic_spline(self, formula: EventFormula, options: EventOptions) -> None:
        """Refuses an event that has neither a parametric baseline nor a term in time alone."""
        time = self.options.time
        has_term_in_time_alone = any(
            {self.planner.columns([factor]) for factor in term} == {(time,)} for term in formula.terms
        )
        if not has_term_in_time_alone and options.baseline in (None, "spline", "penalised"):
            raise FormulaError(
                "an automatic spline baseline has its knots at the event times, which are yet to be simulated. Use "
                "Event(..., baseline='constant'), 'weibull' or 'gompertz', or write the baseline in the formula, as "
                f"log({time}) or ns({time}, knots=[1, 2], boundary_knots=[0, 5]). For the baseline of a fit, use "
                "fit.simulate(n=...) or jv.power(fit, ...)."
            )


def _marker_spec(
    marker: MarkerDefinition, planned: _PlannedPart, visit_times: np.ndarray, hazards: Sequence[EventFormula]
) -> MarkerSpec:
    """Validates a marker, and binds its formula to the covariates at typical times of visits."""
    time = planned.options.time
    # The number of a subject's visits depends on the outcomes, so nothing can be learnt from any column.
    require_nothing_learnt(_right_side(marker), {time, *planned.table.columns}, marker.scope)
    reader = plan_marker(planned.name, marker.formula, marker.options, planned.planner, planned, hazards)

    if marker.options.has_written_limits:
        raise FormulaError(
            "there are no values yet in which limits could be written. Give detection_limit= and upper_limit= as "
            "numbers or as columns of covariates=, not as True."
        )
    for limit_column in marker.options.limit_columns:
        all_rows = planned.planner.source.row_labels(slice(None))
        checks.column_is_numeric(limit_column, planned.table[limit_column], all_rows)

    _, frame, t = planned.template(reader.covariates, visit_times)
    return bind_marker(reader, Sample(frame | {time: t}), marker.scope, time)


def _event_spec(
    event: EventDefinition, planned: _PlannedPart, leaves_later_state: bool, parts: LinkableParts
) -> EventSpec:
    """Validates an event, and binds its formula to stand-in rows that end in events all through the follow-up."""
    subjects = planned.subjects
    # The outcomes decide who reaches a later state, and how many rows of a changing covariate a subject has.
    unsettled = planned.table.columns if leaves_later_state else subjects.changing
    require_nothing_learnt(_right_side(event), {planned.options.time, *unsettled}, event.scope)
    marker_readers = [marker.reader for marker in parts.markers]
    reader = plan_event(planned.name, event.formula, event.options, planned.planner, planned, marker_readers)

    origin = planned.options.origin
    end = float(subjects.censoring.max())
    first_clock = 0.0 if event.options.gap_time else origin
    last_clock = end - origin if event.options.gap_time else end
    event_times = np.linspace(first_clock, last_clock, _N_STAND_IN_EVENTS + 1)[1:]
    table_rows, frame, stop = planned.template(reader.covariates, event_times)
    n_rows = len(table_rows)
    follow_up = event_free_rows(subjects.subject[table_rows], frame, table_rows, np.full(n_rows, first_clock), stop)
    follow_up = replace(follow_up, status=np.ones(n_rows, dtype=bool))

    data_summary = EventSummary(
        n_rows=n_rows,
        n_subjects=len(subjects.ids),
        n_events=n_rows,
        n_interval_censored=0,
        n_late_entries=0,
        weight=n_rows,
        time_at_risk=0.0,
        first_clock=first_clock,
        last_clock=last_clock,
        end=end,
        changing=frozenset(subjects.changing).intersection(frame),
    )
    return bind_event(reader, lambda pick: Sample(pick(follow_up)), event.scope, parts, planned.options, data_summary)


def _with_arrival_times(event: EventDefinition, planned: _PlannedPart) -> _PlannedPart:
    """Adds stand-ins for the time at which a later state is reached, where the hazard out of it has that as a term."""
    if event.formula.start is None:
        return planned
    arrival_columns = set(_variable_names(event.formula.start)).intersection(planned.drawn, right_side_names(event))
    arrival_columns.update(name for name in right_side_names(event) if name == event.options.previous)
    table = planned.table
    arrival_times = np.linspace(planned.options.origin, planned.subjects.censoring.max(), len(table) + 1)[1:]
    covariates = pd.DataFrame({column: table.series(column) for column in table.columns}, table.index)
    return replace(planned, table=Table(covariates.assign(**dict.fromkeys(arrival_columns, arrival_times))))


def bind(
    parts: Mapping[str, PartDefinition],
    drawn: Mapping[str, list[str]],
    subjects: PlannedSubjects,
    options: ModelOptions,
    visit_times: Mapping[str, np.ndarray],
    params: Mapping[Key, Any],
) -> tuple[ModelSpec, dict[str, Table]]:
    """Returns the model of a planned study, and each event's table of covariates.

    ``parts`` and their ``drawn`` columns are by name, with the markers first. ``visit_times`` has typical times of
    each marker's visits.
    """
    event_options = resolve_event_options(
        {name: (part.formula, part.options) for name, part in parts.items() if is_event(part)}
    )
    source_states = dict(zip(event_options, StateGraph.of_options(event_options).sources, strict=True))

    specs = ModelSpec(options, [], [])
    event_formulas = {name: part.formula for name, part in parts.items() if is_event(part)}
    linkable = LinkableParts(specs.markers, event_formulas, responses=None)  # the markers are bound before any event
    event_tables = {}
    for name, part in parts.items():
        planned = _PlannedPart(name, part.scope, drawn[name], subjects.table, subjects, options, params)
        with checks.in_part(part.kind, name):
            if is_marker(part):
                specs.markers.append(_marker_spec(part, planned, visit_times[name], list(event_formulas.values())))
            else:
                event = replace(part, options=event_options[name])
                leaves_later_state = source_states[name] > 0
                if leaves_later_state:
                    planned = _with_arrival_times(event, planned)
                specs.events.append(_event_spec(event, planned, leaves_later_state, linkable))
                event_tables[name] = planned.table
    return specs, event_tables
