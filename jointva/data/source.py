"""Holds what markers and events share in reading a table: which columns are used, and which rows are complete."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..errors import DataWarning, FormulaError, name_some, warn
from ..formula.associations import holds_association, without_calls
from ..formula.expressions import Binder, Expression, Frame
from ..formula.functions import NUMPY_SPELLINGS, NotNumbersError
from ..formula.labels import Labels, as_labels, level_order
from ..formula.names import column_of, is_builtin, used_columns
from ..formula.samples import Collect, Sample
from ..formula.spelling import quoted
from ..formula.syntax import Node, parse
from ..formula.terms import Term
from ..limits import MAX_CATEGORIES
from . import checks
from .checks import RowLabels
from .detection_limits import read_signs
from .subjects import SubjectIndex
from .tables import Table

_TESTS_FOR_MISSING = ("is.na", "isna", "isnull", "notna", "notnull", "fillna")


@dataclass(frozen=True)
class ModelOptions:
    """The options of a `JointModel` that all its parts share. Its docstring explains them."""

    time: str  # the name of the time variable
    id: str | None  # the column of the subjects' ids; None if each row is a subject
    origin: float  # the time at which the hazards start
    missing: str  # whether a row with a missing covariate is left out ("drop") or refused ("raise")
    cov_resid: str  # the structure of the markers' error covariance, Sigma
    cov_re: str  # the structure of the random effects' covariance, Psi
    association: str  # whether a hazard takes a marker's random part ("deviation") or its whole curve ("mean")


@dataclass(frozen=True)
class OutcomeExpression:
    """A response, time or status, frozen so that it means the same in any table."""

    label: str  # as the user wrote it
    expression: Expression  # computes it from a frame
    required: tuple[str, ...]  # the columns without which it is missing

    @property
    def columns(self) -> list[str]:
        """All the columns that it reads, in alphabetical order."""
        return sorted(self.expression.variables)


def has_columns_of(table: Table, outcomes: Iterable[OutcomeExpression]) -> bool:
    """Returns whether a table has every column that the outcomes read."""
    return all(column in table.columns for outcome in outcomes for column in outcome.columns)


@dataclass(frozen=True)
class Covariates:
    """The columns that some terms of a formula read."""

    columns: tuple[str, ...]  # all of them
    required: tuple[str, ...]  # those that a row must have: all but those that the formula tests for missing values
    bare: tuple[str, ...]  # those that enter a term as they stand, so that text in them becomes a factor

    def without(self, excluded: str) -> "Covariates":
        """Returns the same covariates less one column."""
        return Covariates(
            columns=tuple(column for column in self.columns if column != excluded),
            required=tuple(column for column in self.required if column != excluded),
            bare=tuple(column for column in self.bare if column != excluded),
        )


@dataclass(frozen=True)
class PartTable:
    """A part's table, with the subjects and options that all parts share. Other modules call it the part's source.

    In the methods, ``table_rows`` holds positions of rows in the table.
    """

    name: str  # of the part
    table: Table
    subject_index: SubjectIndex
    options: ModelOptions

    @property
    def subject(self) -> np.ndarray:
        """The subject of each of the table's rows; -1 for a row without an id."""
        return self.subject_index.of_rows[self.table]

    def subject_at(self, selection: slice | np.ndarray) -> np.ndarray:
        """Returns the subjects of the rows that a slice, a mask or an array of positions selects."""
        return self.table.at(self.subject, selection)

    def row_labels(self, selection: slice | np.ndarray) -> RowLabels:
        """Returns what a message needs to name the rows that a slice, a mask or an array of positions selects."""
        return RowLabels(self.subject_index.ids, self.subject_at(selection))

    def complete_rows(self, table_rows: np.ndarray, required: Sequence[str]) -> np.ndarray:
        """Returns whether each row has every required value. Any that has not gives a warning or an error."""
        is_incomplete = self.table.missing(required, table_rows)
        if is_incomplete.any():
            columns = [column for column in dict.fromkeys(required) if self.table.missing([column], table_rows).any()]
            row_labels = self.row_labels(table_rows[is_incomplete])
            checks.missing_covariates(self.name, columns, row_labels, self.options.missing)
        return ~is_incomplete

    def require_ids(self, table_rows: np.ndarray) -> None:
        """Refuses any of the rows that has no id."""
        subject = self.subject_at(table_rows)
        if (subject < 0).any():
            checks.id_is_present(self.subject_index.ids.name, subject, self.table.index[table_rows])

    def check_text(self, bare: Sequence[str], frame: Frame, rows: RowLabels) -> None:
        """Refuses misread numbers among a frame's ``bare`` columns, and warns of levels that look alike in any."""
        for column, values in frame.items():
            if isinstance(values, Labels) and len(values):
                if column in bare and not values.declared:
                    checks.text_is_not_numbers(column, values, rows)
                checks.levels_are_distinct(self.name, column, values)

    @contextmanager
    def explaining_text(self, columns: Iterable[str], table_rows: np.ndarray) -> Iterator[None]:
        """Turns an error of arithmetic on text into one that says which column and which rows hold the text."""
        try:
            yield
        except NotNumbersError:
            for column in columns:
                checks.column_is_numeric(column, self.table[column][table_rows], self.row_labels(table_rows))
            raise

    def evaluate(self, outcome: OutcomeExpression, table_rows: np.ndarray, frame: Frame | None = None) -> Any:
        """Returns an outcome at the rows, as an array or `Labels`. A ``frame`` replaces the table's values there."""
        if not len(table_rows):
            return np.empty(0)
        with self.explaining_text(outcome.columns, table_rows):
            if frame is None:
                frame = self.table.frame(outcome.columns, table_rows)
            values = outcome.expression(frame)
        if not outcome.columns:  # a constant, such as the start in Surv(0, stop, event)
            return np.full(len(table_rows), float(values))
        return values

    def numbers(
        self, outcome: OutcomeExpression, table_rows: np.ndarray, frame: Frame | None = None, finite: bool = True
    ) -> np.ndarray:
        """Returns what `evaluate` does, as floats. It refuses text and NaN, and with ``finite`` also infinities."""
        row_labels = self.row_labels(table_rows)
        values = self.evaluate(outcome, table_rows, frame)
        checks.column_is_numeric(outcome.label, values, row_labels)
        if np.ndim(values) != 1:
            raise FormulaError(f"{outcome.label} must be one column of numbers.")

        values = np.asarray(values, dtype=float)
        must_be_finite = values if finite else np.arctan(values)  # the arctangent is finite for all but NaN
        checks.values_are_finite([outcome.label], must_be_finite[None], row_labels)
        return values


@dataclass(frozen=True)
class ReaderPlanner:
    """Finds what the expressions of a formula read from a part's table."""

    source: PartTable
    scope: Mapping[str, Any]  # the caller's variables that the formula mentions
    extra: tuple[str, ...] = ()  # names that count as columns even if the table lacks them
    over_shards: Collect | None = None  # on a cluster, applies a function to the part's source on every shard
    reads_signs: bool = False  # whether a response such as "<0.5" is bound as the number in it

    @cached_property
    def _available(self) -> dict[str, None]:
        """The names that count as columns, as a set that keeps their order."""
        return self.source.table.columns | dict.fromkeys(self.extra)

    @cached_property
    def _columns_of(self) -> dict[Node, list[str]]:
        """The columns of each expression that has been looked at. Planning asks for them several times."""
        return {}

    def columns(self, nodes: Iterable[Node]) -> tuple[str, ...]:
        """Returns the columns that the expressions read, in order of appearance. An unknown name is an error."""
        columns: list[str] = []
        for node in nodes:
            if node not in self._columns_of:
                self._columns_of[node] = used_columns(node, self._available, self.scope)
            columns += self._columns_of[node]
        return tuple(dict.fromkeys(columns))

    def required(self, nodes: Iterable[Node]) -> tuple[str, ...]:
        """Returns the columns that some expression reads without testing them for missing values."""
        required: list[str] = []
        for node in nodes:
            tested = self.columns(inner for inner in node.walk() if _tests_for_missing(inner))
            required += [column for column in self.columns([node]) if column not in tested]
            if tested:
                self._refuse_dates(node)
        return tuple(dict.fromkeys(required))

    def _refuse_dates(self, node: Node) -> None:
        """Refuses a column of dates that an expression uses for more than to ask whether they are missing."""
        if _only_asks_if_missing(node):
            return
        table = self.source.table
        if node.kind == "name":
            column = column_of(node.label, table.columns)
            if column is not None and column not in self.extra:
                table.missing([column])
        for child in node.children[1:] if is_builtin(node.function or "") else node.children:
            self._refuse_dates(child)

    def _refuse_columns_inside(self, association: Node) -> None:
        """Refuses a column inside a factor that holds a call such as value(m), where all else must be constant."""
        columns = self.columns([without_calls(association)])
        if columns:
            raise FormulaError(
                f"{association} holds the column {columns[0]!r}, but a lag, a window and all that stands beside a "
                "marker inside a function must be constants. Multiply by a covariate outside, as in "
                f"value(m):{quoted(columns[0])} or area(m):I(1 / {quoted(columns[0])}). For the rise since the origin, "
                "write change(m)."
            )

    def covariates(self, terms: Iterable[Term], offsets: Iterable[Node] = ()) -> Covariates:
        """Returns the columns that terms and offsets read. An association names a marker, and so reads none."""
        factors = []
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            if holds_association(factor):
                self._refuse_columns_inside(factor)
            else:
                factors.append(factor)
        unwrapped = [_without_identity(factor) for factor in factors]
        bare = tuple(node.label for node in unwrapped if node.kind == "name")
        nodes = [*factors, *offsets]
        return Covariates(self.columns(nodes), self.required(nodes), bare)

    def compared_text(self, formula: str) -> dict[str, tuple[Any, ...]]:
        """Returns the levels of each text column that the formula compares with something, as in ``sex == 'f'``.

        They let a prediction warn of text that the fit never saw. Ids and long lists of codes are not kept.
        """
        table = self.source.table
        comparisons = [node for node in parse(formula).walk() if node.is_operator("==", "!=", "%in%", "in")]
        compared_names = {side.label for node in comparisons for side in node.children if side.kind == "name"}

        levels_by_column = {}
        for column in sorted(compared_names):
            if column not in table.columns or column == self.source.options.id or not isinstance(table[column], Labels):
                continue
            levels_of_column = partial(_levels_of, column)
            by_shard = (
                [levels_of_column(self.source)] if self.over_shards is None else self.over_shards(levels_of_column)
            )
            levels = {level for shard_levels in by_shard for level in shard_levels}
            if len(levels) <= MAX_CATEGORIES:
                levels_by_column[column] = tuple(sorted(levels, key=level_order))
        return levels_by_column

    def check_tested_columns(self, status: OutcomeExpression) -> None:
        """Warns of a status that asks whether a column is missing, as ``!is.na(died)`` does, if it never is."""
        if status.required:
            return
        has_missing = partial(_has_missing, status.columns)
        if not any([has_missing(self.source)] if self.over_shards is None else self.over_shards(has_missing)):
            warn(
                f"In {self.source.name!r}, {name_some(status.columns)} is never missing, so {status.label} cannot tell "
                "who had the event. If a code such as '.' or 9999-12-31 stands for no value, make it missing.",
                DataWarning,
            )

    def outcome_columns(self, node: Node, may_be_constant: bool = False) -> tuple[str, ...]:
        """Returns the columns that a response, time or status reads. Only one that ``may_be_constant`` can lack any."""
        columns = self.columns([node])
        if not columns and not may_be_constant:
            raise FormulaError(f"{node} uses no column of the table.")
        return columns

    def outcome(self, node: Node, may_be_constant: bool = False) -> OutcomeExpression:
        """Binds a response, time or status to the table.

        Anything that it learns, as scale() does, comes from all the rows that have it, as in R.
        """
        columns = self.outcome_columns(node, may_be_constant)
        required = self.required([node])
        frame_of = partial(_outcome_frame, columns, self.reads_signs)
        over_shards = (
            None if self.over_shards is None else partial(_collect_from_shards, self.over_shards, frame_of, required)
        )

        table_rows = self.source.table.rows_with(required)
        with self.source.explaining_text(columns, table_rows):
            sample = Sample(frame_of(self.source.table, table_rows), over_shards)
            expression = Binder(sample, self.scope)(node)
        return OutcomeExpression(str(node), expression, required)


def _outcome_frame(columns: Sequence[str], reads_signs: bool, table: Table, table_rows: np.ndarray) -> Frame:
    """Returns the columns to which an outcome is bound."""
    frame = table.frame(columns, table_rows)
    if reads_signs:
        return {column: read_signs(values).values for column, values in frame.items()}
    return frame


def _collect_from_shards(
    over_shards: Collect,
    frame_of: Callable[[Table, np.ndarray], Frame],
    required: Sequence[str],
    function: Callable[[Frame], Any],
) -> list[Any]:
    """Applies a function to the columns in each shard's complete rows. A shard without such rows gives no result."""

    def on_shard(source: PartTable) -> list[Any]:
        table_rows = source.table.rows_with(required)
        if not len(table_rows):
            return []
        return [function(frame_of(source.table, table_rows))]

    return [result for results in over_shards(on_shard) for result in results]


def _has_missing(columns: Sequence[str], source: PartTable) -> bool:
    """Returns whether any of the columns lacks a value in any row."""
    return any(source.table.is_missing(column).any() for column in columns)


def _levels_of(column: str, source: PartTable) -> list[Any]:
    """Returns the levels that occur in a column, up to one more than a fit would keep."""
    return as_labels(source.table[column]).present()[: MAX_CATEGORIES + 1]


def _without_identity(node: Node) -> Node:
    """Returns the x of I(x), and any other expression as it is."""
    if node.function == "I" and node.arguments:
        return node.arguments[0].bare
    return node


def _only_asks_if_missing(node: Node) -> bool:
    """Returns whether an expression is just a test of a column for missing values, as is.na(x) and x.notna() are."""
    if not _tests_for_missing(node) or str(node.function).endswith("fillna"):
        return False
    return all(argument.bare.kind == "name" for argument in node.children[1:])


def _tests_for_missing(node: Node) -> bool:
    """Returns whether an expression calls a function or method that handles missing values, such as is.na()."""
    if node.function is None:
        return False
    function = NUMPY_SPELLINGS.get(node.function, node.function)
    method = function.rpartition(".")[2]
    return function in _TESTS_FOR_MISSING or method in _TESTS_FOR_MISSING
