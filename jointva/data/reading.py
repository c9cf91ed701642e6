"""Reads the tables and builds every part's design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .. import limits
from ..errors import DataError, FormulaError
from ..formula.expressions import used_columns
from ..formula.parts import EventFormula, MarkerFormula, grouping_factor
from . import checks
from .events import EventOptions, build_event
from .joint import JointDesign, ModelOptions
from .markers import build_marker
from .rows import Source
from .subjects import match_subjects
from .tables import Table


@dataclass(frozen=True)
class Request:
    """A part as it was asked for."""

    name: str | None
    formula: Any
    data: Any
    scope: Any
    options: EventOptions | None = None

    @property
    def kind(self) -> str:
        return "marker" if isinstance(self.formula, MarkerFormula) else "event"


def _name(request: Request, table: Table) -> str:
    if request.name is not None:
        return request.name
    node = request.formula.status if isinstance(request.formula, EventFormula) else request.formula.response
    with checks.in_part(request.kind, request.formula.text):
        return next(iter(used_columns(node, table.columns, request.scope)), str(node))


def _id_column(requests: Sequence[Request], given: str | None) -> str | None:
    column = grouping_factor(
        [group for group in (given, *(request.formula.group for request in requests)) if group is not None]
    )
    if column is None and any(request.kind == "marker" for request in requests):
        raise FormulaError(
            "Nothing says whose measurements these are. Add a random effect such as (1 | id), or pass id=."
        )
    return column


def _read_tables(requests: Sequence[Request]) -> list[Table]:
    tables: dict[int, Table] = {}
    for request in requests:
        if request.data is None:
            raise DataError(f"The {request.kind} {request.name or request.formula.text!r} has no table. Pass data=.")
        if id(request.data) not in tables:
            tables[id(request.data)] = Table(request.data)
    return [tables[id(request.data)] for request in requests]


def build_design(requests: Sequence[Request], options: ModelOptions) -> JointDesign:
    """Markers come first among the requests."""
    if not requests:
        raise FormulaError("A model needs markers=, events= or both.")
    checks.within_limit("markers", sum(request.kind == "marker" for request in requests), limits.MAX_MARKERS)
    id_column, tables = _id_column(requests, options.id), _read_tables(requests)
    names = [_name(request, table) for request, table in zip(requests, tables, strict=True)]
    if clashes := [name for name in names if names.count(name) > 1]:
        raise FormulaError(
            f"Two parts are named {clashes[0]!r}. Give each its own name with a dict, as in "
            "events={'death': ..., 'transplant': ...}."
        )
    for request, name, table in zip(requests, names, tables, strict=True):
        with checks.in_part(request.kind, name):
            checks.some_rows_remain(len(table))
            if id_column is not None and id_column not in table.columns:
                table.series(id_column)
    roster = match_subjects(list(dict.fromkeys(tables)), id_column)

    markers, events = [], []
    for request, name, table in zip(requests, names, tables, strict=True):
        scope = request.scope.without([*table.columns, options.time])
        source = Source(name, table, scope, roster, options.time, options.origin, options.missing)
        with checks.in_part(request.kind, name):
            if request.options is None:
                markers.append(build_marker(request.formula, source))
            else:
                events.append(build_event(request.formula, request.options, source, markers))
    return JointDesign(markers, events, roster.ids, options)
