"""Writes a marker's draws into its table, and has the model of the table read them back as they were drawn.

The model draws the response, such as ``sqrt(y)``, and the table holds ``y``. But no ``y`` has a negative square root,
and ``a / b`` does not tell ``a`` from ``b``. To drop, redraw or clip such draws would bias a refit. So they get a
column of their own, named as the response, and the model of the table reads that.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.definitions import PartDefinition
from ..data.source import OutcomeExpression
from ..design.markers import MarkerSpec
from ..errors import DataError, DataWarning, FormulaError, count_of, name_some, warn
from ..formula.expressions import Frame
from ..formula.parts import marker_formula
from ..formula.syntax import Node, parse
from .inversion import Equation, invert_where_possible, solve


@dataclass(frozen=True)
class DrawnResponse:
    """A response whose draws have a column of their own."""

    left_side: Node  # of the formula, as it was written
    outcome: OutcomeExpression  # the same, ready to be evaluated
    column: str  # the name of the draws' column
    incomplete_columns: tuple[str, ...]  # the response's columns that lack a value for some of the draws


def unused_name(name: str, taken: Collection[str]) -> str:
    """Returns a name for a new column, with underscores added until it is not taken."""
    name = name.replace("`", "'")  # it may be written between backticks in a formula
    while name in taken:
        name += "_"
    return name


def _response_at_limit(response: OutcomeExpression, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the response at each row's detection limit, and 1 where it rises there or -1 where it falls."""
    (column,) = response.columns
    at_limit = response.expression({column: limit})
    just_above = response.expression({column: limit + 1e-6 * np.abs(limit) + 1e-100})
    with np.errstate(invalid="ignore"):
        return at_limit, np.sign(just_above - at_limit)


def _invert_with_limit(equation: Equation, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the draws as they are reported, and the column that gives them, or None if that cannot be found.

    A draw beyond the detection limit is reported at the limit.
    """
    at_limit, direction = _response_at_limit(equation.outcome, limit)
    with np.errstate(invalid="ignore"):
        is_censored = (equation.values - at_limit) * direction < 0
    detected = equation._replace(values=np.where(is_censored, np.nan, equation.values))

    solution = invert_where_possible(detected, equation.outcome.columns[0], {})
    if solution is not None:
        # 1 / y is negative only for a y below the limit. The table would pass that off as a large, censored draw.
        solution = np.where(solution < limit, np.nan, solution)
        solution = np.where(is_censored, limit, solution)
    return np.where(is_censored, at_limit, equation.values), solution


def write_response(
    marker: MarkerSpec, equation: Equation, limit: np.ndarray | None, settled: Frame, covariates: Collection[str]
) -> tuple[Frame, DrawnResponse | None]:
    """Returns the table's new columns, and a description of the draws' own column if they need one.

    ``limit`` is each row's detection limit. ``settled`` has those of the response's columns that a covariate or another
    marker has filled, and ``covariates`` names the table's other columns.
    """
    response = equation.outcome
    unknown = [column for column in response.columns if column not in settled]
    if not unknown and response.expression.column is not None:
        return solve([equation], settled), None  # which refuses: two parts cannot both draw one column

    draws = equation.values
    solution = None
    if limit is not None:
        draws, solution = _invert_with_limit(equation, limit)
    elif len(unknown) == 1:
        solution = invert_where_possible(equation, unknown[0], settled)

    columns: Frame = {}
    if not unknown:
        reason = f"{response.label} was drawn without regard to {name_some(response.columns)}, which other parts settle"
    elif solution is None:
        reason = f"{response.label} cannot be solved for {name_some(unknown)}, which the table therefore lacks"
    else:
        columns[unknown[0]] = solution
        n_unsolved = int(np.count_nonzero(~np.isnan(draws) & np.isnan(solution)))
        if not n_unsolved:
            return columns, None
        reason = (
            f"no {unknown[0]!r} leads to {count_of(n_unsolved, 'draw')} of {response.label}, so it is missing there"
        )

    column = unused_name(response.label, {*settled, *covariates, *response.columns})
    warn(
        f"In {marker.name!r}, {reason}. All the draws are in the column {column!r}, which .model() reads. In a model "
        f"of your own, write the response as `{column}`, with the backticks; the original one would bias the fit.",
        DataWarning,
    )
    columns[column] = draws
    return columns, DrawnResponse(marker.reader.formula.response, response, column, tuple(unknown))


def _replace_left_side(text: str, response: str) -> str:
    """Returns a formula with another response, and its right side exactly as it was typed.

    A quoted name can hold a tilde too, so each tilde is tried until the right side parses as it did before.
    """
    right_side = parse(text).children[1]
    tildes = [position for position, character in enumerate(text) if character == "~"]
    for position in tildes:
        formula = f"{response} {text[position:]}"
        try:
            if parse(formula).children[1] == right_side:
                break
        except FormulaError:
            continue
    return formula


def _with_response(marker: PartDefinition, response: str, limit_column: str | None) -> PartDefinition:
    """Returns the marker with another response and another detection limit."""
    formula = marker_formula(_replace_left_side(marker.formula.text, response))
    return replace(marker, formula=formula, options=replace(marker.options, detection_limit=limit_column))


def _marker_of_draws(marker: PartDefinition, drawn: DrawnResponse, table: pd.DataFrame) -> tuple[PartDefinition, Frame]:
    """Returns the marker with the draws as its response, and any further columns that its detection limit needs."""
    limit = marker.options.detection_limit
    if limit is None:
        return _with_response(marker, f"`{drawn.column}`", None), {}

    if isinstance(limit, str):
        limits = table[limit].to_numpy(dtype=float, na_value=np.nan)
    else:
        limits = np.full(len(table), limit)
    at_limit, direction = _response_at_limit(drawn.outcome, limits)
    limit_column = unused_name(f"limit of {drawn.column}", table.columns)
    if not (direction < 0).any():
        return _with_response(marker, f"`{drawn.column}`", limit_column), {limit_column: at_limit}

    # A falling transformation censors the large draws. A detection limit is a lower one, so it goes on their negatives.
    negated_column = unused_name(f"-{drawn.column}", table.columns)
    columns = {negated_column: -table[drawn.column].to_numpy(), limit_column: -at_limit}
    return _with_response(marker, f"I(-`{negated_column}`)", limit_column), columns


def _refuse_incomplete_columns(name: str, marker: PartDefinition, drawn: DrawnResponse) -> None:
    """Raises if a response other than the simulated one uses a column that lacks some of the draws."""
    used = {node.label for node in marker.formula.response.walk() if node.kind == "name"}
    incomplete = sorted(used.intersection(drawn.incomplete_columns))
    if incomplete:
        raise DataError(
            f"Marker {name!r}: {marker.formula.response} needs {name_some(incomplete)}, which has no value for some "
            f"draws of {drawn.outcome.label}. To leave those out would bias the fit. Write the response in terms of "
            f"`{drawn.column}`, which holds them all, or simulate on the scale that you mean to fit."
        )


def read_draws(
    markers: Mapping[str, PartDefinition], drawn_responses: Mapping[str, DrawnResponse]
) -> dict[str, PartDefinition]:
    """Returns the markers, with each simulated response read from the column of its draws where it has one."""
    markers = dict(markers)
    for name, drawn in drawn_responses.items():
        if name not in markers:
            continue
        marker = markers[name]
        if marker.formula.response != drawn.left_side:
            _refuse_incomplete_columns(name, marker, drawn)
            continue

        table = marker.data
        markers[name], new_columns = _marker_of_draws(marker, drawn, table)
        extended = table.assign(**new_columns) if new_columns else table
        # Markers that share the table go on sharing it.
        for other_name, other in markers.items():
            if other.data is table:
                markers[other_name] = replace(other, data=extended)
    return markers
