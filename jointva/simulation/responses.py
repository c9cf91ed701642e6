"""Writes a marker's draws into its table, and has the model of the table read them back as they were drawn.

The model draws the response, such as ``sqrt(y)``, and the table holds ``y``. But no ``y`` has a negative square root,
and ``a / b`` does not tell ``a`` from ``b``. To drop, redraw or clip such draws would bias a refit. So they get a
column of their own, named as the response, and the model of the table reads that.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.reading import PartDefinition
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

    written: Node  # the left side of the formula
    outcome: OutcomeExpression
    column: str
    incomplete: tuple[str, ...]  # the response's columns that lack a value for some of the draws


def _free_name(name: str, taken: Collection[str]) -> str:
    name = name.replace("`", "'")  # it is written between backticks in a formula
    while name in taken:
        name += "_"
    return name


def _response_at_limit(response: OutcomeExpression, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response at a detection limit, and 1 where it rises there or -1 where it falls."""
    (column,) = response.columns
    at_limit = response.expression({column: limit})
    just_above = response.expression({column: limit + 1e-6 * np.abs(limit) + 1e-100})
    with np.errstate(invalid="ignore"):
        return at_limit, np.sign(just_above - at_limit)


def _invert_detected(equation: Equation, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The draws as they are reported, and the table's column for them. One beyond the limit is reported at it."""
    at_limit, direction = _response_at_limit(equation.outcome, limit)
    with np.errstate(invalid="ignore"):
        hidden = (equation.values - at_limit) * direction < 0
    detected = equation._replace(values=np.where(hidden, np.nan, equation.values))
    values = invert_where_possible(detected, equation.outcome.columns[0], {})
    if values is not None:
        # 1 / y is negative only for a y below the limit. The table would pass that off as a large, censored draw.
        values = np.where(hidden, limit, np.where(values < limit, np.nan, values))
    return np.where(hidden, at_limit, equation.values), values


def write_response(
    marker: MarkerSpec, equation: Equation, limit: np.ndarray | None, known: Frame, covariates: Collection[str]
) -> tuple[Frame, DrawnResponse | None]:
    """The table's new columns. ``known`` has the columns of the response that something else has settled."""
    response, draws = equation.outcome, equation.values
    unknown = [column for column in response.columns if column not in known]
    if not unknown and response.expression.column is not None:
        return solve([equation], known), None  # which refuses: two parts cannot both draw one column
    values = None
    if limit is not None:
        draws, values = _invert_detected(equation, limit)
    elif len(unknown) == 1:
        values = invert_where_possible(equation, unknown[0], known)
    found = {unknown[0]: values} if unknown and values is not None else {}
    n_lost = np.count_nonzero(~np.isnan(draws) & np.isnan(values if found and values is not None else np.nan))
    if found and not n_lost:
        return found, None

    column = _free_name(response.label, {*known, *covariates, *response.columns})
    if found:
        cause = (
            f"no {unknown[0]!r} leads to {count_of(int(n_lost), 'draw')} of {response.label}, so it is missing there"
        )
    elif unknown:
        cause = f"{response.label} cannot be solved for {name_some(unknown)}, which the table therefore lacks"
    else:
        cause = f"{response.label} was drawn without regard to {name_some(response.columns)}, which other parts settle"
    warn(
        f"In {marker.name!r}, {cause}. All the draws are in the column {column!r}, which .model() reads. In a model "
        f"of your own, write the response as `{column}`, with the backticks; the original one would bias the fit.",
        DataWarning,
    )
    return found | {column: draws}, DrawnResponse(marker.reader.formula.response, response, column, tuple(unknown))


def _with_response(marker: PartDefinition, response: str, limit: str | None) -> PartDefinition:
    """The same marker but for its left side and its detection limit."""
    right_side = parse(marker.formula.text).children[1]
    for place in (place for place, sign in enumerate(marker.formula.text) if sign == "~"):
        formula = f"{response} {marker.formula.text[place:]}"
        try:  # a quoted name can hold a tilde too
            is_the_tilde = parse(formula).children[1] == right_side
        except FormulaError:
            continue
        if is_the_tilde:
            break
    return replace(marker, formula=marker_formula(formula), options=replace(marker.options, detection_limit=limit))


def _reading_draws(marker: PartDefinition, drawn: DrawnResponse, table: pd.DataFrame) -> tuple[PartDefinition, Frame]:
    """The marker with the draws as its response, and any further columns that its detection limit then needs."""
    given = marker.options.detection_limit
    if given is None:
        return _with_response(marker, f"`{drawn.column}`", None), {}
    limit = (
        table[given].to_numpy(dtype=float, na_value=np.nan) if isinstance(given, str) else np.full(len(table), given)
    )
    at_limit, direction = _response_at_limit(drawn.outcome, limit)
    limit_column = _free_name(f"limit of {drawn.column}", table.columns)
    if not (direction < 0).any():
        return _with_response(marker, f"`{drawn.column}`", limit_column), {limit_column: at_limit}
    # A falling transformation censors the large draws. A detection limit is a lower one, so it goes on their negatives.
    negated = _free_name(f"-{drawn.column}", table.columns)
    columns = {negated: -table[drawn.column].to_numpy(), limit_column: -at_limit}
    return _with_response(marker, f"I(-`{negated}`)", limit_column), columns


def _refuse_incomplete_columns(name: str, marker: PartDefinition, drawn: DrawnResponse) -> None:
    used = {node.label for node in marker.formula.response.walk() if node.kind == "name"}
    if lacking := sorted(used.intersection(drawn.incomplete)):
        raise DataError(
            f"Marker {name!r}: {marker.formula.response} needs {name_some(lacking)}, which has no value for some draws of "
            f"{drawn.outcome.label}. To leave those out would bias the fit. Write the response in terms of "
            f"`{drawn.column}`, which holds them all, or simulate on the scale that you mean to fit."
        )


def read_draws(
    markers: Mapping[str, PartDefinition], drawn_responses: Mapping[str, DrawnResponse]
) -> dict[str, PartDefinition]:
    """The markers, with each simulated response read from the column of its draws where it has one."""
    markers = dict(markers)
    for name, drawn in drawn_responses.items():
        if name not in markers:
            continue
        table = markers[name].data
        if markers[name].formula.response != drawn.written:
            _refuse_incomplete_columns(name, markers[name], drawn)
            continue
        markers[name], columns = _reading_draws(markers[name], drawn, table)
        extended = table.assign(**columns) if columns else table
        # Those that share a table go on sharing it.
        markers = {key: replace(part, data=extended) if part.data is table else part for key, part in markers.items()}
    return markers
