"""Every check between the tables and the design. Each names the cause and what to do about it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError, DataWarning, FormulaError, JointVAError, count, some, warn
from ..formula.labels import Labels, as_labels

_NUMBER_LIKE = re.compile(r"\s*[<>≤≥=~]*\s*[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "#n/a", "missing", "unknown"}
_DATE_LIKE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
_MOST_CODES = 20  # up to this many whole numbers held as text are a factor's codes


@contextmanager
def in_part(kind: str, name: str) -> Iterator[None]:
    """Puts the part's name before the message of any error within."""
    try:
        yield
    except JointVAError as error:
        message = f"{kind.capitalize()} {name!r}: {error}"
        raise type(error)(message) from error.__cause__


@dataclass(frozen=True)
class Rows:
    """Says which of a part's rows are meant."""

    ids: pd.Index
    subject: np.ndarray

    def __getitem__(self, selection: Any) -> "Rows":
        return Rows(self.ids, self.subject[selection])

    def __str__(self) -> str:
        return f"{count(len(self.subject), 'row')} ({self.who})"

    @property
    def who(self) -> str:
        return f"{self.ids.name or 'row'} {some(self.ids[np.unique(self.subject)])}"


# Ids


def ids_are_exact(column: str, values: np.ndarray) -> None:
    too_large = ~(np.abs(values) <= 2.0 ** (np.finfo(values.dtype).nmant + 1) - 1)
    if too_large.any():
        raise DataError(
            f"The ids in {column!r} are floats too large to be exact ({some(values[too_large])}), so subjects may "
            "have merged. Read the column as integers or text."
        )


def _loose_id(value: str) -> str:
    return re.sub(r"\.0+$", "", value.strip()).lstrip("0").casefold()


def ids_match_as_written(column: str, by_table: Sequence[Sequence[str]]) -> None:
    sets = [set(ids) for ids in by_table]
    for first, ids in enumerate(sets):
        if spaced := sorted(value for value in ids if value != value.strip() and value.strip() in ids):
            warn(f"Some ids in {column!r} differ from others only in outer spaces: {some(spaced)}.", DataWarning)
        for others in sets[first + 1 :]:
            loose = {_loose_id(value): value for value in others - ids}
            if pairs := sorted((value, loose[key]) for value in ids - others if (key := _loose_id(value)) in loose):
                raise DataError(
                    f"{count(len(pairs), 'id')} in {column!r} would match only if spaces, zeros or case were ignored: "
                    f"one table has {some([a for a, _ in pairs])} where another has {some([b for _, b in pairs])}. "
                    "Give the ids in the same form."
                )


def id_is_present(column: Any, subject: np.ndarray, index: pd.Index) -> None:
    if (absent := subject < 0).any():
        raise DataError(
            f"{column!r} is missing in {count(absent.sum(), 'row')} (index {some(index[absent])}). "
            "Fill it in or remove the rows."
        )


# Columns


def time_is_present(column: str, absent: np.ndarray, rows: Rows) -> None:
    if absent.any():
        raise DataError(f"the time {column!r} is missing in {rows[absent]}. Fill it in or remove the rows.")


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _text_error(column: str, labels: Labels, rows: Rows, advice: str = "") -> DataError:
    present = labels.present()
    if all(_DATE_LIKE.fullmatch(str(level)) for level in present):
        return DataError(
            f"{column!r} holds dates as text ({some(present)}). Turn it into a number first, as in "
            f"(pd.to_datetime(df[{column!r}]) - start_date).dt.days / 365.25."
        )
    odd = [level for level in present if not _is_number(str(level))]
    if not odd:
        return DataError(
            f"{column!r} holds numbers as text or categories ({some(present)}). Use pd.to_numeric.{advice}"
        )
    return DataError(
        f"{column!r} should hold numbers, but has text in {rows[labels.positions(odd) >= 0]}: {some(odd, 8)}. "
        f"Correct these values, or read them with na_values= or decimal=.{advice}"
    )


def column_is_numeric(column: str, values: Any, rows: Rows) -> None:
    if isinstance(values, Labels):
        raise _text_error(column, values, rows)


def text_is_not_numbers(column: str, labels: Labels, rows: Rows) -> None:
    """Text that is nearly all numbers is a numeric column that was misread, and must not become a factor."""
    texts, counts = [str(level) for level in labels.levels], labels.counts()
    number_like = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts], dtype=bool)
    no_value = np.array([text.strip().casefold() in _NO_VALUE for text in texts], dtype=bool)
    are_codes = np.count_nonzero(counts) <= _MOST_CODES and all(str(level).isdigit() for level in labels.present())
    dates = all(_DATE_LIKE.fullmatch(str(level)) for level in labels.present())
    if dates or (counts[number_like].sum() > 0.8 * counts[~no_value].sum() and not are_codes):
        raise _text_error(column, labels, rows, f" If it is a category, write factor({column}).")


def _appearance(text: str) -> str:
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).split()).rstrip(".,;").casefold()


def levels_are_distinct(part: str, column: str, labels: Labels) -> None:
    spellings = defaultdict(list)
    for level in labels.present():
        spellings[_appearance(str(level))].append(level)
    if alike := [some(levels) for levels in spellings.values() if len(levels) > 1]:
        warn(
            f"In {part!r}, levels of {column!r} differ only in case or outer spaces, or look alike, and are treated "
            f"as different: {'; '.join(alike[:10])}. Merge them if they are the same.",
            DataWarning,
        )


def missing_covariates(part: str, columns: Sequence[str], rows: Rows, policy: str) -> None:
    message = f"{some(columns, 10)} missing in {rows}"
    if policy == "raise":
        raise DataError(f"{message}. Fill the values in, or pass missing='drop' to leave those rows out.")
    warn(f"In {part!r}, {message}. Those rows are left out of {part!r}.", DataWarning)


def some_rows_remain(n_rows: int, empty_columns: Sequence[str] = ()) -> None:
    if n_rows == 0:
        cause = f" Every value of {some(empty_columns)} is missing." if empty_columns else ""
        raise DataError(f"no row has all the values that the formula needs.{cause}")


def values_are_finite(names: Sequence[str], matrix: np.ndarray, rows: Rows, when: str = "") -> None:
    if np.isfinite(matrix).all():
        return
    faults = ~np.isfinite(matrix)
    first = int(np.argmax(faults.any(axis=1)))
    raise DataError(
        f"{names[first]} is infinite or undefined{when} in {rows[faults[first]]}, as the log of zero or of a "
        "negative number is. These are not missing values: correct them, or change the term."
    )


def columns_are_independent(names: Sequence[str], dependent: Sequence[int], weights: np.ndarray, what: str) -> None:
    """``weights`` holds each column as a combination of the others, all scaled to unit length."""
    reasons = []
    for column in dependent[:5]:
        others = [names[other] for other in np.flatnonzero(np.abs(weights[:, column]) > 1e-6).tolist()]
        reason = "is zero throughout" if not others else f"is collinear with {', '.join(others[:8])}"
        reasons.append(f"{names[column]} {'is constant' if others == ['Intercept'] else reason}")
    if reasons:
        raise DataError(f"among the {what}, {'; '.join(reasons)}. Remove the redundant terms.")


def response_varies(name: str, residual_sd: float, size: float) -> None:
    if not residual_sd > 1e-12 * size:
        raise DataError(f"{name} is constant, or the fixed effects give it exactly, so there is no variance to model.")


# Responses


def response_in_range(
    label: str, family: str, support: str, values: np.ndarray, allowed: np.ndarray, rows: Rows
) -> None:
    if not allowed.all():
        raise DataError(
            f"{label} is {some(pd.unique(values[~allowed]))} in {rows[~allowed]}, but a response of the {family} "
            f"family must be {support}."
        )


def success_is_named(label: str, labels: Labels) -> None:
    present = labels.present()
    raise DataError(
        f"{label} holds the categories {some(present)}. Say which is the success, as in I({label} == {present[-1]!r})."
    )


def categories_are_ordered(label: str, values: Any) -> None:
    present = as_labels(values).present()
    if isinstance(values, Labels) and not values.declared:
        raise DataError(
            f"{label} holds text ({some(present)}), which has no order. Give it one with pd.Categorical(..., "
            f"categories=[...]), or write factor({label}, levels=c(...))."
        )
    if not 2 <= len(present) <= limits.MAX_CATEGORIES:
        raise DataError(
            f"{label} takes {count(len(present), 'value')}; an ordinal response takes 2 to {limits.MAX_CATEGORIES}."
        )


def response_is_monotone(label: str, rows: Rows) -> None:
    if len(rows.subject):
        raise DataError(
            f"{label} neither rises nor falls at the detection limit in {rows}, so it hides what is censored."
        )


def some_values_are_detected(part: str, n_values: int, n_censored: int) -> None:
    if n_censored == n_values:
        raise DataError("every value is at or below the detection limit, which is in the units of the table's column.")
    if n_censored == 0:
        warn(
            f"In {part!r}, no value is at or below the detection limit. It is in the units of the table's column, "
            "before any transformation.",
            DataWarning,
        )


# Events


def event_code(label: str, values: Any, stop: str) -> int:
    """The status that means an event: 1 among 0/1 or booleans, and 2 among R's 1/2."""
    found = as_labels(values).present()
    if set(found) <= {0, 1} or set(found) == {1, 2}:
        return 2 if 2 in found else 1
    first, second = (found * 2)[-2:]
    raise DataError(
        f"the status {label} has the values {some(found, 10)}, but must be 0/1, boolean or 1/2. Say which one is "
        f"the event, as in Surv({stop}, {label} == {second!r}). For competing events give one formula for each, as in "
        f'events={{"a": "Surv({stop}, {label} == {first!r}) ~ ...", "b": "Surv({stop}, {label} == {second!r}) ~ ..."}}.'
    )


def status_is_coded(label: str, values: Any, code: int) -> np.ndarray:
    """The status as booleans."""
    if isinstance(values, np.ndarray) and values.dtype == bool and code == 1:
        return values
    labels = as_labels(values)
    places = labels.positions([code - 1, code])
    if (places < 0).any():
        found = labels[places < 0].present() or [np.nan]
        raise DataError(f"the status {label} is coded as {code - 1} and {code}, but has the values {some(found, 10)}.")
    return places == 1


def some_events_occur(label: str, status: np.ndarray, columns: dict[str, Any]) -> None:
    if not status.any():
        found = "; ".join(f"{name!r} holds {some(as_labels(values).present(), 12)}" for name, values in columns.items())
        raise DataError(f"there are no events: {label} is never true. {found}.")


def times_follow_origin(label: str, times: np.ndarray, origin: float, rows: Rows) -> None:
    if (early := times < origin).any():
        raise DataError(
            f"{label} is before the origin, {origin:g}, in {rows[early]}; the earliest is {times.min():g}. "
            "Correct the times, or set origin=."
        )


def stop_follows_start(start: np.ndarray, stop: np.ndarray, rows: Rows) -> None:
    if (reverse := stop < start).any():
        raise DataError(f"the stop time is before the start in {rows[reverse]}. Correct or remove them.")


def some_follow_up(n_rows: float, time_at_risk: float, n_events: float) -> None:
    some_rows_remain(int(n_rows))
    if not n_events:
        raise DataError("there are no events.")
    if not time_at_risk > 0:
        raise DataError("nobody has any follow-up time.")


def gaps_are_known(rows: Rows) -> None:
    if len(rows.subject):
        raise DataError(f"the status is missing in {rows}, so the time since the last event is unknown after them.")


def gaps_are_positive(rows: Rows) -> None:
    if len(rows.subject):
        raise DataError(
            f"an event has no time at risk before it in {rows}. On the gap-time scale, merge or remove these."
        )


def strata_have_events(label: str, levels: Sequence[Any]) -> None:
    if len(levels):
        raise DataError(
            f"{label} has no events for {some(levels)}, so no baseline can be estimated there. Merge levels."
        )


def repeated_rows_agree(columns: Sequence[str], rows: Rows, recurrent: bool) -> None:
    if len(rows.subject):
        purpose = "recurrent events" if recurrent else "covariates that change"
        raise DataError(
            f"a subject's rows disagree in {some(columns, 10)}: {rows}. With Surv(stop, event) they must repeat the "
            f"same values. For {purpose}, give start-stop rows and write Surv(start, stop, event)."
        )


def rows_do_not_overlap(overlapping: np.ndarray, columns: Sequence[str], rows: Rows) -> None:
    if overlapping.any():
        raise DataError(
            f"start-stop rows overlap in {rows[overlapping]}, and disagree in {some(columns, 10)}. Each must start at "
            "or after the end of the subject's previous one."
        )


def terminal_event_is_last(subject: np.ndarray, status: np.ndarray, rows: Rows) -> None:
    followed = np.append(status[:-1] & (subject[1:] == subject[:-1]), False)
    if followed.any():
        twice = np.bincount(subject[status]).max() > 1
        raise DataError(
            f"a terminal event {'occurs twice' if twice else 'is followed by more follow-up'} for "
            f"{rows[followed].who}. "
            "Correct the rows or, if the event can recur, use Event(..., recurrent=True)."
        )


def association_is_not_zero(label: str, marker: str, is_zero: bool) -> None:
    if is_zero:
        raise FormulaError(
            f"{label} is identically zero: the random effects of {marker!r} give it nothing to differ in between "
            "subjects. For a slope the marker needs a random effect of time, as in (t | id)."
        )


def curve_has_covariates(marker: str, columns: Sequence[str], rows: Rows) -> None:
    if len(rows.subject):
        raise DataError(
            f"the curve of {marker!r} needs {some(columns)}, which no table gives for {rows.who}. "
            "Add those columns to the event table, or remove these subjects."
        )


# Across parts


def subjects_have_event_rows(event: str, rows: Rows) -> None:
    if len(rows.subject):
        warn(
            f"{count(len(rows.subject), 'subject')} with measurements but no row for the event {event!r} ({rows.who}) "
            "contribute nothing to it. Their measurements are used.",
            DataWarning,
        )


def measurements_precede_the_end(rows: Rows) -> None:
    if len(rows.subject):
        warn(
            f"Measurements in {rows} come after the subject's terminal event or end of follow-up. They are kept; "
            "check that the tables use the same unit and origin of time.",
            DataWarning,
        )


def part_has_weight(part: str, weight: float) -> None:
    if not weight > 0:
        raise DataError(f"weights= gives no weight to any measurement or event of {part!r}.")


def within_limit(what: str, size: float, limit: int, advice: str = "") -> None:
    if size > limit:
        raise DataError(f"The model has {int(size):,} {what}; the limit is {limit:,}.{advice}")


def fits_in_memory(needed: float, available: float) -> None:
    if needed > available:
        raise DataError(
            f"The fit needs about {needed / 1e9:,.1f} GB of memory, but the limit here is {available / 1e9:,.1f} GB. "
            "Use fewer time-varying columns, knots or subjects; or give Dask DataFrames and fit on a cluster."
        )
