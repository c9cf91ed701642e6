"""Binds the left side of a formula to the outcomes in a table that is to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FormulaError
from ..formula.labels import Labels, as_labels
from ..formula.parts import EventFormula
from ..formula.syntax import Node
from . import checks
from .disagreements import SurvArguments, as_written
from .follow_up import EventOptions, rows_with_outcome
from .measurements import MarkerOptions
from .planning import EventOutcome, MarkerOutcome
from .source import Covariates, OutcomeExpression, ReaderPlanner


@dataclass(frozen=True)
class ObservedOutcomes:
    """The `OutcomeBinder` of a fit. It learns categories and codes from the rows that the fit will use."""

    planner: ReaderPlanner

    def marker_outcome(self, nodes: Sequence[Node], options: MarkerOptions, covariates: Covariates) -> MarkerOutcome:
        """Binds a marker's response, which some row must have together with its covariates."""
        source = self.planner.source
        response_columns = self.planner.required(nodes)
        measured = source.table.rows_with(response_columns)
        source.require_ids(measured)
        used_rows = source.table.rows_with(covariates.required, measured)
        self._require_rows(used_rows, [*response_columns, *covariates.required])

        responses = tuple(self.planner.outcome(node) for node in nodes)
        if options.family != "ordinal":
            return MarkerOutcome(responses, levels=())
        return MarkerOutcome(responses, self._ordinal_levels(nodes[0], responses[0], used_rows))

    def event_outcome(self, formula: EventFormula, options: EventOptions, covariates: Covariates) -> EventOutcome:
        """Binds the arguments of Surv(), which some row must have together with the event's covariates."""
        planner = self.planner
        if options.unit is not None:
            self._require_units(options.unit)
        has_status = formula.censoring != "interval2"  # there the second argument is a right end, and may be missing
        stop_columns = planner.required([formula.stop])
        status_columns = planner.required([formula.status])
        table_rows = rows_with_outcome(planner.source, stop_columns, status_columns)
        required = [*status_columns, *covariates.required] if has_status else list(covariates.required)
        used_rows = planner.source.table.rows_with(required, table_rows)
        self._require_rows(used_rows, [*stop_columns, *required])

        start = None if formula.start is None else planner.outcome(formula.start, may_be_constant=True)
        stop = planner.outcome(formula.stop)
        status = planner.outcome(formula.status)
        event_code = self._event_code(formula, SurvArguments(start, stop, status), used_rows) if has_status else 1
        self._refuse_end_as_covariate(formula, start, covariates)
        return EventOutcome(start, stop, status, event_code)

    def compared_text(self, formula: str) -> dict[str, tuple[Any, ...]]:
        """Returns the fitted levels of each text column that the formula compares with something."""
        return self.planner.compared_text(formula)

    def _require_units(self, column: str) -> None:
        """Refuses ``unit=`` unless the table has that column, and something says whose units they are."""
        source = self.planner.source
        if source.options.id is None:
            raise FormulaError(
                f"unit={column!r} tells a subject's units apart, but nothing says whose they are. Add a frailty such "
                "as (1 | id), or pass id=."
            )
        source.table.require_columns([column])

    def _require_rows(self, used_rows: np.ndarray, columns: Sequence[str]) -> None:
        """Refuses a part without a usable row, and names those of its columns that have no value at all."""
        if not len(used_rows):
            table = self.planner.source.table
            checks.some_rows_remain(0, [column for column in columns if table.missing([column]).all()])

    def _ordinal_levels(self, node: Node, response: OutcomeExpression, used_rows: np.ndarray) -> tuple[Any, ...]:
        """Returns the categories that occur, in their order, which the data or the formula must declare."""
        source = self.planner.source
        values = source.evaluate(response, used_rows)
        # factor(x) without levels= sorts text by the alphabet, so there the column itself must have an order.
        is_factor_without_levels = node.function in ("factor", "as.factor", "C") and len(node.children) == 2
        inner_column = None
        if is_factor_without_levels and node.arguments[0].kind == "name":
            inner_column = source.table[response.columns[0]]
        checks.categories_are_ordered(response.label, values, inner_column)
        return tuple(as_labels(values).present())

    def _event_code(self, formula: EventFormula, surv: SurvArguments, used_rows: np.ndarray) -> int:
        """Checks the statuses, and returns the one that means an event."""
        source = self.planner.source
        status = surv.status
        values = source.evaluate(status, used_rows)
        if not isinstance(values, Labels):
            source.numbers(status, used_rows)  # refuses an undefined status, which must not pass for censoring
        event_code = checks.event_code(as_written(status), values, surv.times)

        status_frame = source.table.frame(status.columns, used_rows)
        if formula.censoring == "right":
            is_event = checks.status_is_coded(status.label, values, event_code)
            checks.some_events_occur(status.label, is_event, status_frame)
        source.check_text((), status_frame, source.row_labels(used_rows))
        return event_code

    def _refuse_end_as_covariate(
        self, formula: EventFormula, start: OutcomeExpression | None, covariates: Covariates
    ) -> None:
        """Refuses a covariate that alone gives the end of follow-up, unless the start uses it too."""
        ends = [formula.stop, formula.status] if formula.censoring == "interval2" else [formula.stop]
        end_columns: set[str] = set()
        for node in ends:
            columns = self.planner.columns([node])
            if len(columns) == 1:
                end_columns.update(columns)
        if start is not None:
            end_columns.difference_update(start.columns)
        offenders = [column for column in covariates.columns if column in end_columns]
        checks.outcome_is_no_covariate(offenders, self.planner.source.options.time)
