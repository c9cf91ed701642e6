"""Reads one marker's measurements from its table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..families import FAMILIES, Family, with_link
from ..formula.expressions import Expression
from ..formula.labels import Labels, as_labels
from ..formula.marker_names import other_spellings
from ..formula.parts import MarkerFormula
from ..formula.sigma import SigmaFormula, sigma_formula
from ..formula.terms import Term
from . import checks
from .censored_values import read_censored_values, refuse_written_limits
from .checks import RowLabels
from .cohort import Measurements
from .detection_limits import Limit, towards_detected
from .runs import is_sorted, only, sort_order
from .source import Covariates, OutcomeExpression, PartTable


@dataclass(frozen=True)
class MarkerOptions:
    """The options of a `Marker`, whose docstring explains them."""

    family: str = "gaussian"
    detection_limit: Limit | None = None
    link: str | None = None  # None is the family's default
    upper_limit: Limit | None = None
    sigma: str | None = None

    @property
    def sigma_formula(self) -> SigmaFormula | None:
        """The formula of the log residual standard deviation; None if that is constant."""
        formula = None if self.sigma is None else sigma_formula(self.sigma)
        return None if formula is None or formula.is_constant else formula

    @property
    def sigma_terms(self) -> tuple[Term, ...]:
        """The fixed terms of that formula."""
        formula = self.sigma_formula
        return () if formula is None else formula.terms

    def with_sigma(self, formula: str) -> str:
        """Returns a marker's formula with that one added to its right side, for a search of all that it mentions."""
        sigma = self.sigma_formula
        return formula if sigma is None else f"{formula} + ({sigma.right_side})"

    @property
    def limits(self) -> dict[str, Limit]:
        """The limits that were given, by the option's name."""
        options = {"detection_limit": self.detection_limit, "upper_limit": self.upper_limit}
        return {option: limit for option, limit in options.items() if limit is not None}

    @property
    def has_limits(self) -> bool:
        return bool(self.limits)

    @property
    def has_written_limits(self) -> bool:
        """Whether limits are written in the values, on either side."""
        return any(limit is True for limit in self.limits.values())

    @property
    def limit_columns(self) -> list[str]:
        """The columns that hold limits."""
        return [limit for limit in self.limits.values() if isinstance(limit, str)]


@dataclass(frozen=True)
class MarkerReader:
    """What a marker takes from a table, be it the fitted one or new data. `plan_marker` makes it."""

    name: str
    formula: MarkerFormula
    options: MarkerOptions
    responses: tuple[OutcomeExpression, ...]  # one; or two for cbind(successes, failures)
    levels: tuple[Any, ...]  # the categories of an ordinal response, in order; otherwise empty
    covariates: Covariates  # of the whole formula and of sigma=, with the time if it is used
    fixed_covariates: Covariates  # of the fixed effects and offsets, and of sigma= if a hazard needs them; no time
    random_covariates: Covariates  # of the random effects, without the time
    compared_text: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # see `ReaderPlanner.compared_text`

    @property
    def is_gaussian(self) -> bool:
        return self.options.family == "gaussian"

    @property
    def distribution(self) -> Family:
        """The family under its link. A Gaussian marker has none, as its errors correlate with other markers'."""
        return with_link(self.options.family, self.options.link)

    @property
    def other_spellings(self) -> tuple[str, ...]:
        """What stands for the marker besides its name: its response, and the column of that."""
        return other_spellings(self.formula.response, self.responses[0].columns)

    def measured_rows(self, source: PartTable) -> np.ndarray:
        """Returns the positions of the table's rows in which the response is not missing."""
        required = [column for response in self.responses for column in response.required]
        return source.table.rows_with(required)


def _numeric_column(source: PartTable, column: str, table_rows: np.ndarray) -> np.ndarray:
    """Returns a column at the table's rows, where it must hold finite numbers."""
    as_outcome = OutcomeExpression(column, Expression(column=column), required=(column,))
    return source.numbers(as_outcome, table_rows)


def _censored_response(
    reader: MarkerReader, source: PartTable, table_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns y and n, as `Measurements` defines them, for a marker with limits.

    A limit is in the units of the table's column. A falling transformation turns a lower limit into an upper one on y.
    """
    response = reader.responses[0]
    (column,) = response.columns
    values, sides = read_censored_values(column, reader.options.limits, source, table_rows)
    y = source.numbers(response, table_rows, {column: values})

    # If the response is larger just inside the limit, then a censored value lies below it.
    just_inside = source.evaluate(response, table_rows, {column: towards_detected(values, sides)})
    direction = np.sign(just_inside - y)
    is_censored = sides != 0
    has_no_direction = is_censored & (np.abs(direction) != 1)
    checks.response_is_monotone(response.label, source.row_labels(table_rows[has_no_direction]))
    return y, np.where(is_censored, direction, 0.0)


def _ordinal_response(reader: MarkerReader, source: PartTable, table_rows: np.ndarray) -> np.ndarray:
    """Returns the position of each response among the marker's categories."""
    response = reader.responses[0]
    labels = as_labels(source.evaluate(response, table_rows))
    positions = labels.positions(reader.levels)
    support = f"among {reader.levels}"
    row_labels = source.row_labels(table_rows)
    checks.response_in_range(response.label, "ordinal", support, labels.objects(), positions >= 0, row_labels)
    return positions.astype(float)


def _numeric_responses(reader: MarkerReader, source: PartTable, table_rows: np.ndarray) -> list[np.ndarray]:
    """Returns the response, or the successes and the failures, which must lie in the family's support."""
    family = reader.options.family
    if family == "binomial":
        values = source.evaluate(reader.responses[0], table_rows)
        if isinstance(values, Labels):
            checks.refuse_unnamed_success(reader.responses[0].label, values)

    columns = [source.numbers(response, table_rows) for response in reader.responses]
    if reader.is_gaussian:
        return columns

    is_cbind = len(columns) == 2
    # Successes and failures are counts, so a message describes them as it does a Poisson response.
    support = FAMILIES["poisson" if is_cbind else family].support
    row_labels = source.row_labels(table_rows)
    for response, y in zip(reader.responses, columns, strict=True):
        is_allowed = FAMILIES[family].allows(y)
        if family == "binomial" and not is_cbind:
            is_allowed = is_allowed & (y <= 1)
        checks.response_in_range(response.label, family, support, y, is_allowed, row_labels)
    return columns


def _read_response(reader: MarkerReader, source: PartTable, table_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns y and n, as `Measurements` defines them."""
    if reader.options.has_limits:
        return _censored_response(reader, source, table_rows)

    family = reader.options.family
    refuse_written_limits(reader.formula.response, family, source, is_fitted=True)
    n = np.broadcast_to(1.0 if family == "binomial" else 0.0, len(table_rows))
    if family == "ordinal":
        return _ordinal_response(reader, source, table_rows), n

    columns = _numeric_responses(reader, source, table_rows)
    if len(columns) == 2:
        successes, failures = columns
        return successes, successes + failures
    return columns[0], n


def read_measurements(reader: MarkerReader, source: PartTable) -> tuple[Measurements, int]:
    """Returns a marker's measurements, and the number of rows that were left out for missing covariates.

    The visits are not yet numbered, as that takes all the markers: each is 0, or -1 for a density term.
    """
    time = source.options.time
    measured = reader.measured_rows(source)
    source.require_ids(measured)
    checks.time_is_present(time, source.table.missing([time], measured), source.row_labels(measured))
    table_rows = only(measured, source.complete_rows(measured, reader.covariates.required))

    t = _numeric_column(source, time, table_rows)
    subject = source.subject_at(table_rows)
    if not is_sorted(subject, t):
        order = sort_order(subject, t)
        table_rows = table_rows[order]
        subject = subject[order]
        t = t[order]
    y, n = _read_response(reader, source, table_rows)

    frame = source.table.frame([*reader.covariates.columns, *reader.options.limit_columns], table_rows)
    source.check_text(reader.covariates.bare, frame, RowLabels(source.subject_index.ids, subject))
    if time in frame:
        frame[time] = t

    has_gaussian_error = reader.is_gaussian & (n == 0)
    visit = np.where(has_gaussian_error, np.int32(0), np.int32(-1))
    measurements = Measurements(subject, frame, table_rows, t, y, n, visit)
    return measurements, len(measured) - len(table_rows)
