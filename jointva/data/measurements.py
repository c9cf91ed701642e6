"""Reads one marker's measurements."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import FormulaError
from ..families import FAMILIES, Family, with_link
from ..formula.expressions import Expression
from ..formula.labels import Labels, as_labels
from ..formula.parts import MarkerFormula
from . import checks
from .cohort import Measurements
from .runs import sort_order
from .source import Covariates, OutcomeExpression, PartTable, ReaderPlanner


@dataclass(frozen=True)
class MarkerOptions:
    family: str = "gaussian"
    detection_limit: float | str | None = None
    link: str | None = None  # None is the family's default


@dataclass(frozen=True)
class MarkerReader:
    """What to take from a table, be it the fitted one or new data."""

    name: str
    formula: MarkerFormula
    options: MarkerOptions
    responses: tuple[OutcomeExpression, ...]  # two for cbind(successes, failures)
    levels: tuple[Any, ...]  # of an ordinal response
    covariates: Covariates
    fixed_covariates: Covariates
    random_covariates: Covariates
    compared_text: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    @property
    def is_gaussian(self) -> bool:
        return self.options.family == "gaussian"

    @property
    def distribution(self) -> Family:
        """The family under its link. A Gaussian marker has none, as its errors correlate with other markers'."""
        return with_link(self.options.family, self.options.link)

    def measured(self, source: PartTable) -> np.ndarray:
        return np.flatnonzero(~source.table.missing(column for own in self.responses for column in own.required))


def plan_marker(formula: MarkerFormula, options: MarkerOptions, planner: ReaderPlanner) -> MarkerReader:
    source, random_terms = planner.source, [term for block in formula.random_blocks for term in block]
    source.table.series(source.options.time)
    nodes = formula.response.arguments if formula.response.function == "cbind" else (formula.response,)
    if formula.response.function == "cbind" and (options.family != "binomial" or len(nodes) != 2):
        raise FormulaError("cbind(successes, failures) is the response of a Marker with family='binomial'.")
    covariates = planner.covariates([*formula.terms, *random_terms], formula.offsets)
    measured = np.flatnonzero(~source.table.missing(planner.required(nodes)))
    source.require_ids(measured)
    used = measured[~source.table.missing(covariates.required)[measured]]
    planner.require_rows(len(used), [*planner.required(nodes), *covariates.required])
    responses, levels = tuple(planner.outcome(node) for node in nodes), ()
    if options.detection_limit is not None and len(responses[0].columns) != 1:
        raise FormulaError("with detection_limit=, the response must be a function of one column.")
    if options.family == "ordinal":
        values = source.evaluate(responses[0], used)
        node = formula.response
        is_unordered = node.function in ("factor", "as.factor", "C") and len(node.children) == 2
        inner = source.table[responses[0].columns[0]] if is_unordered and node.arguments[0].kind == "name" else None
        checks.categories_are_ordered(responses[0].label, values, inner)
        levels = tuple(as_labels(values).present())
    return MarkerReader(
        source.name,
        formula,
        options,
        responses,
        levels,
        covariates,
        planner.covariates(formula.terms, formula.offsets).without(source.options.time),
        planner.covariates(random_terms).without(source.options.time),
        planner.compared_text(formula.text),
    )


def _column(source: PartTable, label: str, used: np.ndarray) -> np.ndarray:
    return source.numbers(OutcomeExpression(label, Expression(column=label), (label,)), used)


def _censored_response(reader: MarkerReader, source: PartTable, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limit is in the column's own units. A falling transformation turns it into an upper limit."""
    response, given = reader.responses[0], reader.options.detection_limit
    (column,) = response.columns
    values = _column(source, column, used)
    limit = source.table[given][used] if isinstance(given, str) else np.full(len(used), given)
    checks.column_is_numeric(str(given), limit, source.row_labels(used))
    below = values <= limit
    values = np.where(below, limit, values)
    y = source.numbers(response, used, {column: values})
    rise = np.sign(source.evaluate(response, used, {column: values + 1e-6 * np.abs(values) + 1e-100}) - y)
    checks.response_is_monotone(response.label, source.row_labels(used[below & (np.abs(rise) != 1)]))
    return y, np.where(below, rise, 0.0)


def _response(reader: MarkerReader, source: PartTable, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    family, rows, response = reader.options.family, source.row_labels(used), reader.responses[0]
    if reader.options.detection_limit is not None:
        return _censored_response(reader, source, used)
    n = np.broadcast_to(float(family == "binomial"), len(used))
    if family == "ordinal":
        labels = as_labels(source.evaluate(response, used))
        places = labels.positions(reader.levels)
        checks.response_in_range(response.label, family, f"among {reader.levels}", labels.objects(), places >= 0, rows)
        return places.astype(float), n
    if family == "binomial" and isinstance(values := source.evaluate(response, used), Labels):
        checks.success_is_named(response.label, values)
    columns = [source.numbers(own, used) for own in reader.responses]
    for own, y in zip(reader.responses, columns, strict=True) if family != "gaussian" else ():
        binary = family == "binomial" and len(columns) == 1
        support = FAMILIES["poisson" if len(columns) == 2 else family].support
        checks.response_in_range(own.label, family, support, y, FAMILIES[family].allows(y) & ~(binary & (y > 1)), rows)
    return columns[0], columns[0] + columns[1] if len(columns) == 2 else n


def read_measurements(reader: MarkerReader, source: PartTable) -> tuple[Measurements, int]:
    """The measurements, with their visits not yet numbered, and how many rows were left out."""
    time, measured = source.options.time, reader.measured(source)
    source.require_ids(measured)
    checks.time_is_present(time, source.table.missing([time])[measured], source.row_labels(measured))
    used = measured[source.complete_rows(measured, reader.covariates.required)]
    t = _column(source, time, used)
    order = sort_order(source.subject[used], t)
    used, t = used[order], t[order]
    y, n = _response(reader, source, used)
    limit = reader.options.detection_limit
    frame = source.table.frame([*reader.covariates.columns, *([limit] if isinstance(limit, str) else [])], used)
    source.check_text(reader.covariates.bare, frame, source.row_labels(used))
    if time in frame:
        frame[time] = t
    visit = np.where(reader.is_gaussian & (n == 0), np.int32(0), np.int32(-1))
    return Measurements(source.subject[used], frame, used, t, y, n, visit), len(measured) - len(used)
