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
from ..data.detection_limits import ABOVE, BELOW, SIDE_OF_OPTION, Limit, Readings, towards_detected, write_signs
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


def _response_at_limit(response: OutcomeExpression, limit: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the response at each row's limit on one side, and the side of that on which censored responses lie."""
    (column,) = response.columns
    at_limit = response.expression({column: limit})
    just_inside = response.expression({column: towards_detected(limit, side)})
    with np.errstate(invalid="ignore"):
        return at_limit, np.sign(just_inside - at_limit)


def _invert_with_limits(equation: Equation, limits: Mapping[int, np.ndarray]) -> tuple[Readings, Readings | None]:
    """Returns the draws as they are reported, and the column that gives them, or None if that cannot be found.

    ``limits`` has each row's limit by side. A draw beyond a limit is reported at the limit.
    """
    n_rows = len(equation.values)
    draws = Readings(equation.values.copy(), np.zeros(n_rows))
    column = Readings(np.full(n_rows, np.nan), np.zeros(n_rows))
    for side, limit in limits.items():
        at_limit, direction = _response_at_limit(equation.outcome, limit, side)
        with np.errstate(invalid="ignore"):
            is_censored = (equation.values - at_limit) * direction < 0
        draws.values[is_censored] = at_limit[is_censored]
        draws.sides[is_censored] = direction[is_censored]
        column.values[is_censored] = limit[is_censored]
        column.sides[is_censored] = side

    is_detected = column.sides == 0
    detected = equation._replace(values=np.where(is_detected, equation.values, np.nan))
    solution = invert_where_possible(detected, equation.outcome.columns[0], {})
    if solution is None:
        return draws, None
    for side, limit in limits.items():
        # 1 / y is negative only for a y below the limit. The table would pass that off as a large, censored draw.
        solution = np.where((solution - limit) * side < 0, np.nan, solution)
    column.values[is_detected] = solution[is_detected]
    return draws, column


def write_response(
    marker: MarkerSpec,
    equation: Equation,
    limits: Mapping[int, np.ndarray],
    settled: Frame,
    covariates: Collection[str],
) -> tuple[Frame, DrawnResponse | None]:
    """Returns the table's new columns, and a description of the draws' own column if they need one.

    ``limits`` has each row's limit by side. ``settled`` has those of the response's columns that a covariate or another
    marker has filled, and ``covariates`` names the table's other columns.
    """
    response = equation.outcome
    unknown = [column for column in response.columns if column not in settled]
    if not unknown and response.expression.column is not None:
        return solve([equation], settled), None  # which refuses: two parts cannot both draw one column

    def as_column(readings: Readings) -> np.ndarray:
        return write_signs(readings) if marker.reader.options.has_written_limits else readings.values

    no_sides = np.zeros(len(equation.values))
    draws = Readings(equation.values, no_sides)
    solution = None
    if limits:
        draws, solution = _invert_with_limits(equation, limits)
    elif len(unknown) == 1:
        inverse = invert_where_possible(equation, unknown[0], settled)
        solution = None if inverse is None else Readings(inverse, no_sides)

    columns: Frame = {}
    if not unknown:
        reason = f"{response.label} was drawn without regard to {name_some(response.columns)}, which other parts settle"
    elif solution is None:
        reason = f"{response.label} cannot be solved for {name_some(unknown)}, which the table therefore lacks"
    else:
        columns[unknown[0]] = as_column(solution)
        n_unsolved = int(np.count_nonzero(~np.isnan(draws.values) & np.isnan(solution.values)))
        if not n_unsolved:
            return columns, None
        reason = (
            f"no {unknown[0]!r} leads to {count_of(n_unsolved, 'draw')} of {response.label}, so it is missing there"
        )

    column = unused_name(response.label, {*settled, *covariates, *response.columns})
    on_limits = " Its limits are then on that scale too." if limits else ""
    warn(
        f"In {marker.name!r}, {reason}. All the draws are in the column {column!r}, which .model() reads. In a model "
        f"of your own, write the response as `{column}`, with the backticks; the original one would bias the fit."
        f"{on_limits}",
        DataWarning,
    )
    columns[column] = as_column(draws)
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


def _limits_of_draws(marker: PartDefinition, drawn: DrawnResponse, table: pd.DataFrame) -> dict[int, np.ndarray]:
    """Returns, by side, each row's limit on the scale of the draws. A falling transformation swaps the sides."""
    by_side: dict[int, np.ndarray] = {}
    for option, limit in marker.options.limits.items():
        if isinstance(limit, str):
            at_rows = table[limit].to_numpy(dtype=float, na_value=np.nan)
        else:
            at_rows = np.full(len(table), limit)
        at_limit, direction = _response_at_limit(drawn.outcome, at_rows, SIDE_OF_OPTION[option])
        for side in (BELOW, ABOVE):
            if (direction == side).any():
                by_side[side] = np.where(direction == side, at_limit, by_side.get(side, np.nan))
    return by_side


def _marker_of_draws(marker: PartDefinition, drawn: DrawnResponse, table: pd.DataFrame) -> tuple[PartDefinition, Frame]:
    """Returns the marker with the draws as its response, and any further columns that its limits need."""
    formula = marker_formula(_replace_left_side(marker.formula.text, f"`{drawn.column}`"))
    formula = replace(formula, group=marker.formula.group)  # which only its sigma= may name
    limits: dict[str, Limit | None] = dict.fromkeys(SIDE_OF_OPTION)
    columns = {}
    if marker.options.has_written_limits:  # the draws' column then has every limit written in it
        limits["detection_limit"] = True
    else:
        by_side = _limits_of_draws(marker, drawn, table)
        for option, side in SIDE_OF_OPTION.items():
            if side in by_side:
                column = unused_name(f"{option} of {drawn.column}", table.columns)
                limits[option] = column
                columns[column] = by_side[side]
    return replace(marker, formula=formula, options=replace(marker.options, **limits)), columns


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
