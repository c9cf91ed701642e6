"""Binds formulas to the covariates alone, where a fit would bind them to whole tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.follow_up import EventOptions, EventReader, association_terms
from ..data.measurements import MarkerReader
from ..data.reading import PartDefinition
from ..data.source import ModelOptions, OutcomeExpression, PartTable, ReaderPlanner
from ..data.states import StateGraph, resolve_event_options
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..design.data_summary import EventSummary
from ..design.events import EventSpec, bind_event
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec, bind_marker
from ..errors import DataError, FormulaError, name_some
from ..formula.expressions import Binder, used_columns
from ..formula.functions import CONSTANTS
from ..formula.labels import as_labels, plain_value
from ..formula.samples import Sample
from ..formula.syntax import Node, parse
from ..parameters.names import Key
from .learning import require_nothing_learnt
from .plan import at_risk
from .subjects import PlannedSubjects


def _names(node: Node) -> list[str]:
    called = {id(part.children[0]) for part in node.walk() if part.kind == "call"}
    return list(dict.fromkeys(part.label for part in node.walk() if part.kind == "name" and id(part) not in called))


def _left_side(part: PartDefinition) -> list[Node | None]:
    """A start, if there is one, comes first."""
    if part.kind == "event":
        return [part.formula.start, part.formula.stop, part.formula.status]
    response = part.formula.response
    if response.function != "cbind":
        return [None, response]
    if part.options.family != "binomial" or len(response.arguments) != 2:
        raise FormulaError("cbind(successes, failures) is the response of a Marker with family='binomial'.")
    return [None, *response.arguments]


def right_side_names(part: PartDefinition) -> list[str]:
    limit = getattr(part.options, "detection_limit", None)
    return _names(parse(part.formula.text).children[1]) + ([limit] if isinstance(limit, str) else [])


def drawn_columns(part: PartDefinition, given: Collection[str], reserved: Collection[str]) -> list[str]:
    """The columns that the simulation is to fill, of those left of the tilde.

    They are the names that nothing else explains. Where the table or the caller has all of an expression's names,
    the first that is no covariate of the model is taken.
    """
    drawn: list[str] = []
    for place, node in enumerate(_left_side(part)):
        names = [] if node is None else _names(node)
        names = [name for name in names if name.partition(".")[0] not in CONSTANTS] or names
        fresh = [name for name in names if name not in drawn and not (name in given and name in reserved)]
        free = [name for name in fresh if name not in given and name not in part.scope]
        may_lack = part.kind == "marker" and place == 2 and len(fresh) < len(names)  # as in cbind(k, n - k)
        drawn += free or fresh[: not may_lack]
    return drawn


def default_name(part: PartDefinition, columns: Collection[str]) -> str:
    node = part.formula.status if part.kind == "event" else part.formula.response
    return next(iter(used_columns(node, columns, part.scope)), str(node))


def _ordinal_levels(name: str, params: Mapping[Key, Any]) -> tuple[Any, ...]:
    """From the names of the thresholds."""
    pairs = [term.split("|") for part, term in params if part == name and term.count("|") == 1]
    following = {low: high for low, high in pairs if not low.startswith("I(")}
    levels = [low for low in following if low not in following.values()]
    if len(levels) != 1:
        raise FormulaError(
            f"params= must name the categories through their thresholds, as in {(name, 'mild|moderate')} and "
            f"{(name, 'moderate|severe')}, or {(name, '1|2')} and {(name, '2|3')}."
        )
    while levels[-1] in following:
        levels.append(following.pop(levels[-1]))
    try:
        numbers = [plain_value(float(level)) for level in levels]
    except ValueError:
        return tuple(levels)
    if numbers != sorted(numbers):
        raise FormulaError(f"categories that are numbers must rise, but the thresholds in params= give {numbers}.")
    return tuple(numbers)


def _texts_met(column: str, node: Node, scope: Mapping[str, Any]) -> list[str]:
    """The texts with which an expression compares a column."""
    texts = []
    for holder in (own for own in node.walk() if any(child.bare == Node("name", column) for child in own.children)):
        for part in holder.walk():
            is_variable = part.kind == "name" and part.label != column and part.label in scope
            value = part.label if part.kind == "text" else scope[part.label] if is_variable else None
            texts += [own for own in (value if isinstance(value, list | tuple) else [value]) if isinstance(own, str)]
    return texts


@dataclass(frozen=True)
class _Binding:
    subjects: PlannedSubjects
    options: ModelOptions
    table: Table  # the covariates
    part: PartDefinition
    drawn: list[str]

    @property
    def planner(self) -> ReaderPlanner:
        subject_index = SubjectIndex(self.subjects.ids, {self.table: self.subjects.subject})
        return ReaderPlanner(
            PartTable("", self.table, subject_index, self.options), self.part.scope, (self.options.time,)
        )

    def outcome(self, node: Node, levels: Sequence[Any] = ()) -> OutcomeExpression:
        """Bound to stand-ins of the right type."""
        scope, planner = self.part.scope, replace(self.planner, extra=(self.options.time, *self.drawn))
        columns = planner.columns([node])
        require_nothing_learnt(node, columns)
        if not columns and node is not getattr(self.part.formula, "start", None):
            raise FormulaError(f"{node} uses no column of the table.")
        kinds = {
            c: list(levels) or _texts_met(c, node, scope) for c in columns if c in (*self.drawn, self.options.time)
        }
        size = max([7, *map(len, kinds.values())])
        frame = self.table.frame(set(columns) - kinds.keys(), np.arange(size) % len(self.table))
        for column, own in kinds.items():
            values = np.resize(own or np.linspace(0.1, 0.9, size), size)
            frame[column] = as_labels(values.astype(object)) if values.dtype.kind == "U" else values.astype(float)
        return OutcomeExpression(str(node), Binder(Sample(frame), scope)(node), planner.required([node]))

    def template(self, covariates: Any, times: np.ndarray) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
        """Rows in which every covariate's value and every one of the times occurs."""
        source, own = self.planner.source, covariates.without(self.options.time)
        rows = np.sort(np.arange(max(len(self.table), len(times))) % len(self.table))
        if (absent := self.table.missing(own.required)).any():
            lacking = [column for column in own.required if self.table.missing([column]).any()]
            raise DataError(f"in covariates=, {name_some(lacking)} is missing for {source.row_labels(absent).who}.")
        frame = self.table.frame(own.columns, rows)
        source.check_text(own.bare, frame, source.row_labels(rows))
        return rows, frame, np.resize(times, len(rows))

    def marker(self, name: str, times: np.ndarray, params: Mapping[Key, Any]) -> MarkerSpec:
        formula, options, planner, time = self.part.formula, self.part.options, self.planner, self.options.time
        require_nothing_learnt(parse(formula.text).children[1], {time, *self.table.columns})
        levels = _ordinal_levels(name, params) if options.family == "ordinal" else ()
        responses = tuple(self.outcome(node, levels) for node in _left_side(self.part) if node is not None)
        if options.detection_limit is not None and len(responses[0].columns) != 1:
            raise FormulaError("with detection_limit=, the response must be a function of one column.")
        if isinstance(limit := options.detection_limit, str):
            checks.column_is_numeric(limit, self.table[limit], planner.source.row_labels(slice(None)))
        random = [term for block in formula.random_blocks for term in block]
        covariates = planner.covariates([*formula.terms, *random], formula.offsets)
        of_fixed, of_random = planner.covariates(formula.terms, formula.offsets), planner.covariates(random)
        reader = MarkerReader(
            name, formula, options, responses, levels, covariates, of_fixed.without(time), of_random.without(time)
        )
        _, frame, t = self.template(covariates, times)
        return bind_marker(reader, Sample(frame | {time: t}), self.part.scope, time)

    def event(self, name: str, options: EventOptions, is_later: bool, markers: list[MarkerSpec]) -> EventSpec:
        formula, time, subjects = self.part.formula, self.options.time, self.subjects
        unsettled = {time, *(self.table.columns if is_later else subjects.changing)}
        require_nothing_learnt(parse(formula.text).children[1], unsettled)
        associations = association_terms(formula, options.linked, [marker.reader for marker in markers])
        terms = [*formula.terms, *associations, *([(formula.strata,)] if formula.strata else [])]
        covariates = self.planner.covariates(terms, formula.offsets).without(time)
        in_time_alone = any({self.planner.columns([node]) for node in term} == {(time,)} for term in formula.terms)
        if not in_time_alone and options.baseline in (None, "spline", "penalised"):
            raise FormulaError(
                "an automatic spline baseline has its knots at the event times, which are yet to be simulated. Use "
                "Event(..., baseline='constant'), 'weibull' or 'gompertz', or write the baseline in the formula, as "
                f"log({time}) or ns({time}, knots=[1, 2], boundary_knots=[0, 5])."
            )
        start = None if formula.start is None else self.outcome(formula.start)
        stop, status = self.outcome(formula.stop), self.outcome(formula.status)
        reader = EventReader(name, formula, options, start, stop, status, 1, associations, covariates)

        origin, end = self.options.origin, float(subjects.censoring.max())
        zero, last = (0.0, end - origin) if options.gap_time else (origin, end)
        rows, frame, t = self.template(covariates, np.linspace(zero, last, 201)[1:])
        follow_up = at_risk(subjects.subject[rows], frame, rows, np.full(len(t), zero), t)
        follow_up = replace(follow_up, status=~follow_up.status)
        changing = frozenset(subjects.changing).intersection(frame)
        data_summary = EventSummary(len(t), len(subjects.ids), len(t), 0, 0, len(t), 0.0, zero, last, end, changing)
        names = [marker.name for marker in markers]
        return bind_event(
            reader, lambda pick: Sample(pick(follow_up)), self.part.scope, names, self.options, data_summary
        )


def bind(
    parts: Mapping[str, PartDefinition],
    drawn: Mapping[str, list[str]],
    subjects: PlannedSubjects,
    options: ModelOptions,
    visit_times: Mapping[str, np.ndarray],
    params: Mapping[Key, Any],
) -> tuple[ModelSpec, dict[str, Table]]:
    """The model, and each event's table of covariates."""
    events = {name: part for name, part in parts.items() if part.kind == "event"}
    settled = resolve_event_options({name: (part.formula, part.options) for name, part in events.items()})
    source_states = dict(zip(settled, StateGraph.of_options(settled).sources, strict=True))
    specs, tables = ModelSpec(options, [], []), {}
    for name, part in parts.items():
        binding = _Binding(subjects, options, subjects.table, part, drawn[name])
        with checks.in_part(part.kind, name):
            if part.kind == "marker":
                specs.markers.append(binding.marker(name, visit_times[name], params))
                continue
            is_later = source_states[name] > 0
            if is_later and part.formula.start is not None:  # its hazard may depend on when the state was reached
                arrival = set(_names(part.formula.start)).intersection(drawn[name], right_side_names(part))
                stand_in = np.linspace(options.origin, subjects.censoring.max(), len(subjects.table) + 1)[1:]
                frame = pd.DataFrame(
                    {c: subjects.table.series(c) for c in subjects.table.columns}, subjects.table.index
                )
                binding = replace(binding, table=Table(frame.assign(**dict.fromkeys(arrival, stand_in))))
            specs.events.append(binding.event(name, settled[name], is_later, specs.markers))
            tables[name] = binding.table
    return specs, tables
