"""What markers and events share in reading their rows: which columns are used, and which rows are complete."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FormulaError
from ..formula.expressions import Binder, Frame, used_columns
from ..formula.functions import NUMPY_SPELLINGS, NotNumbersError
from ..formula.labels import Labels
from ..formula.parts import is_association
from ..formula.syntax import Node
from ..formula.terms import Term
from . import checks
from .checks import Rows
from .subjects import Roster
from .tables import Table

_TESTS_FOR_MISSING = ("is.na", "isna", "isnull", "notna", "notnull", "fillna")


@dataclass(frozen=True)
class Source:
    """A part's table, with the settings that all parts share."""

    name: str
    table: Table
    scope: Mapping[str, Any]
    roster: Roster
    time: str
    origin: float
    missing: str

    @property
    def subject(self) -> np.ndarray:
        return self.roster.of_rows[self.table]

    def rows(self, selection: Any) -> Rows:
        return Rows(self.roster.ids, self.subject[selection])

    def columns(self, nodes: Iterable[Node], extra: Iterable[str] = ()) -> list[str]:
        known = {**self.table.columns, **dict.fromkeys(extra)}
        return list(dict.fromkeys(column for node in nodes for column in used_columns(node, known, self.scope)))

    def required(self, nodes: Iterable[Node], extra: Iterable[str] = ()) -> list[str]:
        """The columns without which a row is incomplete: all but those that the expression tests for missing."""
        needed: list[str] = []
        for node in nodes:
            tests = [part for part in node.walk() if _tests_for_missing(part)]
            tested = self.columns(tests, extra)
            needed += [column for column in self.columns([node], extra) if column not in tested]
        return list(dict.fromkeys(needed))

    def complete_rows(self, candidates: np.ndarray, required: list[str]) -> np.ndarray:
        """Which of the candidate rows have every required value."""
        absent = self.table.missing(required)[candidates]
        if absent.any():
            columns = [column for column in required if self.table.missing([column])[candidates].any()]
            checks.missing_covariates(self.name, columns, self.rows(candidates[absent]), self.missing)
        checks.some_rows_remain(int(np.count_nonzero(~absent)))
        return ~absent

    def require_ids(self, selection: np.ndarray) -> None:
        if (self.subject[selection] < 0).any():
            checks.id_is_present(self.roster.ids.name, self.subject[selection], self.table.index[selection])

    def check_text(self, factors: Iterable[Node], frame: Frame, rows: Rows) -> None:
        bare = {factor.label for factor in factors if factor.kind == "name"}
        for column, values in frame.items():
            if isinstance(values, Labels):
                if column in bare and not values.declared:
                    checks.text_is_not_numbers(column, values, rows)
                checks.levels_are_distinct(self.name, column, values)

    def evaluate(self, node: Node, selection: np.ndarray) -> Any:
        """A response, time or status at the selected rows."""
        frame = self.table.frame(self.columns([node]), selection)
        if not frame:
            raise FormulaError(f"{node} uses no column of the table.")
        return Binder(frame, self.scope)(node)(frame)

    def numbers(self, node: Node, selection: np.ndarray) -> np.ndarray:
        rows = self.rows(selection)
        try:
            values = self.evaluate(node, selection)
        except NotNumbersError:
            for column, own in self.table.frame(self.columns([node]), selection).items():
                checks.column_is_numeric(column, own, rows)
            raise
        checks.column_is_numeric(str(node), values, rows)
        if np.ndim(values) != 1:
            raise FormulaError(f"{node} must be one column of numbers.")
        values = np.asarray(values, dtype=float)
        checks.values_are_finite([str(node)], values[None], rows)
        return values


def _tests_for_missing(node: Node) -> bool:
    label = NUMPY_SPELLINGS.get(node.function or "", node.function or "")
    return label in _TESTS_FOR_MISSING or label.rpartition(".")[2] in _TESTS_FOR_MISSING


def factors_of(terms: Iterable[Term]) -> list[Node]:
    return list(dict.fromkeys(factor for term in terms for factor in term if not is_association(factor)))


def differs_from_previous(values: Any) -> np.ndarray:
    """For each row but the first. Two missing values are the same."""
    raw = values.codes if isinstance(values, Labels) else values
    return (raw[1:] != raw[:-1]) & ((raw[1:] == raw[1:]) | (raw[:-1] == raw[:-1]))


def starts_of_runs(n_rows: int, columns: Iterable[Any]) -> np.ndarray:
    """Whether each row differs from the one before it in any column."""
    starts = np.zeros(n_rows, dtype=bool)
    starts[:1] = True
    for values in columns:
        starts[1:] |= differs_from_previous(values)
    return starts


def sort_order(*keys: np.ndarray) -> np.ndarray:
    """Sorts by the first key, then the second, and so on. Tables often come sorted."""
    tied = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return np.lexsort(keys[::-1])
        tied &= key[1:] == key[:-1]
    return np.arange(len(keys[0]))


def rank_in_runs(starts: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... from each start of a run."""
    places = np.arange(len(starts))
    return places - np.maximum.accumulate(np.where(starts, places, 0))


def ragged_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ``counts[i]`` items of each i: the i, and the item's rank."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
