"""Reads from a marker's table which of its values are censored, and at what limits."""

from collections.abc import Mapping

import numpy as np

from ..formula.labels import Labels
from ..formula.names import is_builtin
from ..formula.syntax import Node
from . import checks
from .checks import responses
from .detection_limits import SIDE_OF_OPTION, Limit, Readings, censor, mark_of_flag, means_beyond_a_limit, read_signs
from .source import PartTable


def _takes_numbers(response: Node) -> bool:
    """Returns whether a response needs numbers. It may not if it compares text, or calls a function of the user's."""
    nodes = response.walk()
    compares = any(node.is_operator("==", "!=", "%in%", "in") for node in nodes)
    return not compares and all(is_builtin(node.function or "") for node in nodes if node.kind == "call")


def refuse_written_limits(response: Node, family: str, source: PartTable, is_fitted: bool = False) -> None:
    """Refuses values such as "<0.5" and "BLQ" in the response of a marker that was not told to read them.

    ``is_fitted`` says that the model has been made, so that these are new data.
    """
    if family in ("binomial", "ordinal"):  # whose categories may well be "<5" and ">10"
        return
    table = source.table
    for node in response.walk():
        if node.kind != "name" or node.label not in table.columns:
            continue
        column = table.frame([node.label], table.all_rows)[node.label]
        if isinstance(column, Labels) and _takes_numbers(response):
            has_sign = read_signs(column).sides != 0
            rows = source.row_labels(has_sign & (source.subject >= 0))
            responses.limits_are_expected(node.label, column[has_sign].present(), rows, family, is_fitted)

            words = [level for level in column.present() if means_beyond_a_limit(level)]
            has_word = column.positions(words) >= 0
            responses.limits_are_known(node.label, words, source.row_labels(has_word & (source.subject >= 0)))


def _check_limit_columns(column: str, limits: Mapping[str, Limit], source: PartTable) -> None:
    """Refuses, or warns of, a column of limits that holds something else: a flag, or the results as text.

    It looks at every row, since a flagged one often has no value in the marker's ``column``.
    """
    table = source.table
    for option, limit in limits.items():
        if not isinstance(limit, str):
            continue
        given = table[limit]
        is_logical = table.is_logical(limit)
        mark = mark_of_flag(given, is_logical, read_signs(table[column]).values, SIDE_OF_OPTION[option])
        if mark is not None:
            is_certain = is_logical or isinstance(given, Labels)
            responses.report_flag_as_limit(source.name, option, limit, mark, column, is_certain)
        if isinstance(given, Labels):
            responses.limits_are_not_results(option, limit, given[read_signs(given).sides != 0].present())


def read_censored_values(
    column: str, limits: Mapping[str, Limit], source: PartTable, table_rows: np.ndarray
) -> Readings:
    """Returns a marker's column at some rows, with each censored value at its limit.

    ``limits`` are the marker's, by option. A value that is written with a sign keeps the limit written there.
    """
    _check_limit_columns(column, limits, source)
    table = source.table
    rows = source.row_labels(table_rows)
    as_given = table[column][table_rows]
    readings = read_signs(as_given)
    if isinstance(as_given, Labels):
        responses.values_are_readable(column, as_given, ~np.isnan(readings.values), rows)
    checks.values_are_finite([column], readings.values[None], rows)

    by_option = {}
    for option, limit in limits.items():
        if isinstance(limit, str):
            by_option[option] = table[limit][table_rows]
            checks.column_is_numeric(limit, by_option[option], rows)
        elif limit is not True:
            by_option[option] = np.full(len(table_rows), limit)

    if len(by_option) == 2:
        responses.limits_are_in_order(rows[by_option["detection_limit"] >= by_option["upper_limit"]])
    for option, at_rows in by_option.items():
        readings = censor(readings, at_rows, SIDE_OF_OPTION[option])
    return readings
