"""One event's follow-up, checked and merged into stretches of constant covariates."""

from dataclasses import dataclass

import numpy as np

from ..errors import FormulaError, nearest
from ..formula.columns import Columns, bind_columns, bind_offsets
from ..formula.expressions import Binder, Frame, take
from ..formula.parts import ASSOCIATIONS, EventFormula, is_association
from ..formula.syntax import Node, call, name
from ..formula.terms import Term
from . import checks
from .baseline import Baseline, choose_baseline, describe_terms
from .markers import MarkerDesign
from .rows import Source, differs_from_previous, factors_of, sort_order, starts_of_runs


@dataclass(frozen=True)
class EventOptions:
    recurrent: bool
    baseline: str | None
    delayed_entry: bool
    linked: bool


@dataclass(frozen=True)
class FollowUp:
    """Start-stop rows in order of subject and time, without repeats."""

    table_rows: np.ndarray
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    status: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "FollowUp":
        return FollowUp(self.table_rows[rows], self.subject[rows], self.start[rows], self.stop[rows], self.status[rows])

    def __len__(self) -> int:
        return len(self.subject)


@dataclass(frozen=True)
class Stretches:
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    row: np.ndarray  # of the event's frame
    before_entry: np.ndarray


@dataclass(frozen=True)
class Association:
    name: str
    marker: int
    order: int  # of the derivative in time; -1 is the integral


@dataclass(frozen=True, eq=False)
class EventDesign:
    name: str
    formula: EventFormula
    options: EventOptions
    baseline: Baseline
    fixed: Columns
    offsets: Columns
    multipliers: Columns  # one column for each association
    associations: tuple[Association, ...]
    n_dropped: int

    source: Source
    follow_up: FollowUp
    frame_row: np.ndarray  # each row of the follow-up's covariates
    frame: Frame
    stretches: Stretches
    n_late: int  # subjects whose follow-up starts after the origin

    @property
    def has_frailty(self) -> bool:
        return self.formula.group is not None

    @property
    def is_conditioned(self) -> bool:
        return bool(self.stretches.before_entry.any())


def _read_times(formula: EventFormula, source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that say anything of the event, and their start and stop times."""
    table, nodes = source.table, [formula.stop] if formula.start is None else [formula.start, formula.stop]
    given = np.flatnonzero(
        ~(table.missing(source.required([formula.stop])) & table.missing(source.required([formula.status])))
    )
    checks.some_rows_remain(len(given))
    source.require_ids(given)
    times = []
    for node in nodes:
        checks.time_is_present(str(node), table.missing(source.required([node]))[given], source.rows(given))
        is_constant = node is formula.start and not source.columns([node])
        times.append(
            np.full(len(given), float(Binder({}, source.scope)(node)({})))
            if is_constant
            else source.numbers(node, given)
        )
    start, stop = times[0] if len(times) == 2 else np.full(len(given), source.origin), times[-1]
    if formula.start is not None:
        checks.stop_follows_start(start, stop, source.rows(given))
    checks.times_follow_origin(str(nodes[0]), times[0], source.origin, source.rows(given))
    return given, start, stop


def _collapse(
    rows: FollowUp, formula: EventFormula, source: Source, covariates: list[str], recurrent: bool, is_long: bool
) -> FollowUp:
    """Sorts the rows and keeps one of each repeat. What remains must not overlap."""
    rows = rows[sort_order(rows.subject, rows.start, rows.stop, rows.status)]
    values = {str(formula.start or "start"): rows.start, str(formula.stop): rows.stop, str(formula.status): rows.status}
    values |= source.table.frame(covariates, rows.table_rows)
    fresh = starts_of_runs(len(rows), [rows.subject, rows.start, rows.stop, rows.status, *values.values()])
    if recurrent and not is_long:
        fresh |= rows.status & (rows.start == rows.stop)  # several events at one moment
    rows, values = rows[fresh], take(values, fresh)

    clash = rows.subject[1:] == rows.subject[:-1]
    if formula.start is not None:
        clash &= rows.start[1:] < rows.stop[:-1] - 1e-12 * np.abs(rows.stop[:-1])  # sums of gaps round differently
    if clash.any():
        columns = [label for label, own in values.items() if (clash & differs_from_previous(own)).any()]
        later = source.rows(rows.table_rows[1:])
        if formula.start is None:
            checks.repeated_rows_agree(columns, later[clash], recurrent)
        checks.rows_do_not_overlap(clash, columns, later)
    if not recurrent:
        checks.terminal_event_is_last(rows.subject, rows.status, source.rows(rows.table_rows))
    return rows


def _merge(
    rows: FollowUp, frame: Frame, entry: np.ndarray | None, origin: float
) -> tuple[Stretches, np.ndarray, Frame]:
    """Joins rows that meet and agree. With ``entry``, the first row's covariates also hold from the origin to there."""
    changed = starts_of_runs(len(rows), [rows.subject, *frame.values()])
    frame_row = np.cumsum(changed) - 1
    opens = changed | np.append(True, rows.start[1:] > rows.stop[:-1])
    first, last = np.flatnonzero(opens), np.flatnonzero(np.append(opens[1:], True))
    parts = [
        rows.subject[first],
        rows.start[first],
        rows.stop[last],
        frame_row[first],
        np.zeros(len(first), dtype=bool),
    ]
    if entry is not None:
        late = np.flatnonzero(starts_of_runs(len(rows), [rows.subject]) & (entry[rows.subject] > origin))
        subject = rows.subject[late]
        early = [subject, np.full(len(late), origin), entry[subject], frame_row[late], np.ones(len(late), dtype=bool)]
        order = np.argsort(np.concatenate([subject, parts[0]]), kind="stable")
        parts = [np.concatenate(pair)[order] for pair in zip(early, parts, strict=True)]
    return Stretches(*parts), frame_row, take(frame, changed)


def _association_terms(formula: EventFormula, linked: bool, markers: list[MarkerDesign]) -> tuple[Term, ...]:
    if formula.associations and not linked:
        raise FormulaError("linked=False contradicts the associations in the formula.")
    if formula.associations or not linked:
        return formula.associations
    return tuple((call("value", name(marker.name)),) for marker in markers if marker.random.names)


def _associations(
    terms: tuple[Term, ...], multipliers: Columns, markers: list[MarkerDesign]
) -> tuple[Association, ...]:
    names = [marker.name for marker in markers]
    calls: dict[str, Node] = {}
    for node in (factor for term in terms for factor in term if is_association(factor)):
        marker = node.arguments[0].label
        if marker not in names:
            raise FormulaError(f"{node} names no marker.{nearest(marker, names)}")
        calls[f"{node.function}({marker})"] = node
    found = []
    for factors, labels in zip(multipliers.products, multipliers.names_by_product, strict=True):
        node = next(calls[factor.name] for factor in factors if factor.name in calls)
        place, order = names.index(node.arguments[0].label), ASSOCIATIONS[str(node.function)]
        found += [Association(label, place, order) for label in labels]
    return tuple(found)


def _binder(rows: FollowUp, frame: Frame, frame_row: np.ndarray, source: Source) -> Binder:
    at_events = {**take(frame, frame_row[rows.status]), source.time: rows.stop[rows.status]}
    ends = np.append(np.full(len(rows), source.origin), rows.stop)
    at_ends = {**take(frame, np.tile(frame_row, 2)), source.time: ends}
    return Binder({**frame, source.time: at_events[source.time]}, source.scope, source.time, at_events, at_ends)


def build_event(
    formula: EventFormula, options: EventOptions, source: Source, markers: list[MarkerDesign]
) -> EventDesign:
    time, origin = source.time, source.origin
    linked_terms = _association_terms(formula, options.linked, markers)
    factors = factors_of([*formula.terms, *linked_terms])
    nodes = [*factors, *formula.offsets]
    covariates = [column for column in source.columns(nodes, [time]) if column != time]
    required = [column for column in source.required(nodes, [time]) if column != time]

    given, start, stop = _read_times(formula, source)
    entry = np.full(len(source.roster.ids), np.inf)  # from all rows: leaving one out is a gap, not a later entry
    np.minimum.at(entry, source.subject[given], start)
    complete = source.complete_rows(given, [*source.required([formula.status]), *required])
    used, label = given[complete], str(formula.status)
    status = checks.status_is_binary(label, source.evaluate(formula.status, used), str(formula.stop))
    status_columns = source.table.frame(source.columns([formula.status]), used)
    checks.some_events_occur(label, status, status_columns)
    source.check_text([], status_columns, source.rows(used))

    rows = FollowUp(used, source.subject[used], start[complete], stop[complete], status)
    is_long = any(marker.source.table is source.table for marker in markers)
    rows = _collapse(rows, formula, source, covariates, options.recurrent, is_long)
    checks.some_time_is_at_risk(rows.start, rows.stop)
    frame = source.table.frame(covariates, rows.table_rows)
    source.check_text(factors, frame, source.rows(rows.table_rows))
    conditioned = options.delayed_entry and not options.recurrent
    stretches, frame_row, frame = _merge(rows, frame, entry if conditioned else None, origin)

    binder = _binder(rows, frame, frame_row, source)
    own_baseline = [term for term in formula.terms if source.columns(term, [time]) == [time]]
    if own_baseline and options.baseline is not None:
        raise FormulaError(f"baseline={options.baseline!r} contradicts the formula's own terms in {time!r}.")
    # An automatic baseline includes the level of the hazard, so it has an intercept whatever the formula says.
    fixed = bind_columns(formula.terms if own_baseline else tuple(dict.fromkeys([(), *formula.terms])), binder, time)
    if own_baseline:
        baseline = describe_terms(fixed)
    else:
        baseline = choose_baseline(options.baseline, binder, time, origin, (rows.start.min(), rows.stop.max()))
        fixed = Columns((*fixed.products, *baseline.products), time)
    multipliers = bind_columns(linked_terms, binder, time)
    return EventDesign(
        name=source.name,
        formula=formula,
        options=options,
        baseline=baseline,
        fixed=fixed,
        offsets=bind_offsets(formula.offsets, binder, time),
        multipliers=multipliers,
        associations=_associations(linked_terms, multipliers, markers),
        n_dropped=len(given) - len(used),
        source=source,
        follow_up=rows,
        frame_row=frame_row,
        frame=frame,
        stretches=stretches,
        n_late=int(np.count_nonzero(entry[np.unique(rows.subject)] > origin)),
    )
