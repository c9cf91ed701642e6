"""What markers and events share in reading their rows: which columns are used, and which rows are complete."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import FormulaError
from ..formula.expressions import Binder, Expression, Frame, used_columns
from ..formula.functions import NUMPY_SPELLINGS, NotNumbersError
from ..formula.labels import Labels, as_labels, level_order
from ..formula.samples import Collect, Sample
from ..formula.syntax import Node, parse
from ..formula.terms import Term, is_association
from ..limits import MAX_CATEGORIES
from . import checks
from .checks import RowLabels
from .subjects import SubjectIndex
from .tables import Table

_TESTS_FOR_MISSING = ("is.na", "isna", "isnull", "notna", "notnull", "fillna")


@dataclass(frozen=True)
class ModelOptions:
    time: str
    id: str | None
    origin: float
    missing: str
    cov_resid: str
    cov_re: str
    association: str


@dataclass(frozen=True)
class OutcomeExpression:
    """A response, time or status, frozen so that it means the same in any table."""

    label: str
    expression: Expression
    required: tuple[str, ...]  # the columns without which it is missing

    @property
    def columns(self) -> list[str]:
        return sorted(self.expression.variables)


@dataclass(frozen=True)
class Covariates:
    columns: tuple[str, ...]
    required: tuple[str, ...]  # all but those that the formula tests for missing
    bare: tuple[str, ...]  # those that are a term as they stand

    def without(self, column: str) -> "Covariates":
        return Covariates(*(tuple(c for c in own if c != column) for own in (self.columns, self.required, self.bare)))


@dataclass(frozen=True)
class PartTable:
    """A part's table, with the settings that all parts share."""

    name: str
    table: Table
    subject_index: SubjectIndex
    options: ModelOptions

    @property
    def subject(self) -> np.ndarray:
        return self.subject_index.of_rows[self.table]

    def row_labels(self, selection: Any) -> RowLabels:
        return RowLabels(self.subject_index.ids, self.subject[selection])

    def complete_rows(self, candidates: np.ndarray, required: Sequence[str]) -> np.ndarray:
        """Which of the candidate rows have every required value."""
        absent = self.table.missing(required)[candidates]
        if absent.any():
            columns = [column for column in dict.fromkeys(required) if self.table.missing([column])[candidates].any()]
            checks.missing_covariates(self.name, columns, self.row_labels(candidates[absent]), self.options.missing)
        return ~absent

    def require_ids(self, selection: np.ndarray) -> None:
        if (self.subject[selection] < 0).any():
            checks.id_is_present(self.subject_index.ids.name, self.subject[selection], self.table.index[selection])

    def check_text(self, bare: Sequence[str], frame: Frame, rows: RowLabels) -> None:
        for column, values in frame.items():
            if isinstance(values, Labels) and len(values):
                if column in bare and not values.declared:
                    checks.text_is_not_numbers(column, values, rows)
                checks.levels_are_distinct(self.name, column, values)

    @contextmanager
    def explaining_text(self, columns: Iterable[str], selection: np.ndarray) -> Iterator[None]:
        """Where arithmetic meets text, says which column and rows hold it."""
        try:
            yield
        except NotNumbersError:
            for column, own in self.table.frame(columns, selection).items():
                checks.column_is_numeric(column, own, self.row_labels(selection))
            raise

    def evaluate(self, outcome: OutcomeExpression, selection: np.ndarray, frame: Frame | None = None) -> Any:
        """At the selected rows of the table, or of ``frame`` in their place."""
        if not len(selection):
            return np.empty(0)
        with self.explaining_text(outcome.columns, selection):
            values = outcome.expression(self.table.frame(outcome.columns, selection) if frame is None else frame)
        return values if outcome.columns else np.full(len(selection), float(values))

    def numbers(
        self, outcome: OutcomeExpression, selection: np.ndarray, frame: Frame | None = None, finite: bool = True
    ) -> np.ndarray:
        rows, values = self.row_labels(selection), self.evaluate(outcome, selection, frame)
        checks.column_is_numeric(outcome.label, values, rows)
        if np.ndim(values) != 1:
            raise FormulaError(f"{outcome.label} must be one column of numbers.")
        values = np.asarray(values, dtype=float)
        checks.values_are_finite([outcome.label], (values if finite else np.arctan(values))[None], rows)
        return values


@dataclass(frozen=True)
class ReaderPlanner:
    """Finds what a formula reads from a table."""

    source: PartTable
    scope: Mapping[str, Any]
    extra: tuple[str, ...] = ()  # names that count as columns in any case
    spread: Collect | None = None  # over the sources of a cluster's shards

    def columns(self, nodes: Iterable[Node]) -> tuple[str, ...]:
        known = {**self.source.table.columns, **dict.fromkeys(self.extra)}
        return tuple(dict.fromkeys(column for node in nodes for column in used_columns(node, known, self.scope)))

    def required(self, nodes: Iterable[Node]) -> tuple[str, ...]:
        needed: list[str] = []
        for node in nodes:
            tested = self.columns(part for part in node.walk() if _tests_for_missing(part))
            needed += [column for column in self.columns([node]) if column not in tested]
        return tuple(dict.fromkeys(needed))

    def covariates(self, terms: Iterable[Term], offsets: Iterable[Node] = ()) -> Covariates:
        factors = list(dict.fromkeys(factor for term in terms for factor in term if not is_association(factor)))
        inner = (node.arguments[0].bare if node.function == "I" and node.arguments else node for node in factors)
        nodes, bare = [*factors, *offsets], tuple(node.label for node in inner if node.kind == "name")
        return Covariates(self.columns(nodes), self.required(nodes), bare)

    def compared_text(self, formula: str) -> dict[str, tuple[Any, ...]]:
        """The levels of the text columns that are compared with something. Ids and long lists of codes are not kept."""
        comparisons = [node for node in parse(formula).walk() if node.is_operator("==", "!=", "%in%", "in")]
        sides = {side.label for node in comparisons for side in node.children if side.kind == "name"}
        found = {}
        for column in sorted(sides & self.source.table.columns.keys() - {self.source.options.id}):
            if isinstance(self.source.table[column], Labels):
                by_shard = (self.spread or (lambda function: [function(self.source)]))(partial(_levels_of, column))
                if len(levels := sorted(set().union(*by_shard), key=level_order)) <= MAX_CATEGORIES:
                    found[column] = tuple(levels)
        return found

    def require_rows(self, n_rows: int, columns: Iterable[str]) -> None:
        if not n_rows:
            checks.some_rows_remain(0, [label for label in columns if self.source.table.missing([label]).all()])

    def outcome(self, node: Node, may_be_constant: bool = False) -> OutcomeExpression:
        """Anything that it learns, as scale() does, comes from all the rows that have it, as in R."""
        columns, required, spread = self.columns([node]), self.required([node]), self.spread
        if not columns and not may_be_constant:
            raise FormulaError(f"{node} uses no column of the table.")

        def frame_of(source: PartTable) -> Frame:
            return source.table.frame(columns, np.flatnonzero(~source.table.missing(required)))

        def over_shards(function: Any) -> list[Any]:
            assert spread is not None
            found = spread(lambda source: [] if source.table.missing(required).all() else [function(frame_of(source))])
            return [result for results in found for result in results]

        with self.source.explaining_text(columns, np.flatnonzero(~self.source.table.missing(required))):
            expression = Binder(Sample(frame_of(self.source), None if spread is None else over_shards), self.scope)(
                node
            )
        return OutcomeExpression(str(node), expression, required)


def _levels_of(column: str, source: PartTable) -> list[Any]:
    return as_labels(source.table[column]).present()[: MAX_CATEGORIES + 1]


def _tests_for_missing(node: Node) -> bool:
    label = NUMPY_SPELLINGS.get(node.function or "", node.function or "")
    return label in _TESTS_FOR_MISSING or label.rpartition(".")[2] in _TESTS_FOR_MISSING
