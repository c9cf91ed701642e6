"""Warns of a marker whose rows hold several tests, as a laboratory's long table does.

The column that tells the tests apart may have any name. It shows itself in that a subject's values differ more from
one of its levels to another than from one time to the next within a level. True replicates do not. A flag for high
values does, so levels that come at different times must also give the values separate humps.
"""

import re
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....data import checks
from ....data.checks import RowLabels
from ....data.checks.groups import names_an_id, subjects_are_not_groups
from ....data.cohort import Cohort, Measurements
from ....data.planning import Readers
from ....data.runs import rank_in_runs, sort_order, starts_of_runs
from ....data.tables import factorize
from ....errors import DataError
from ....formula.labels import level_order, plain_value
from ...shards import Shards
from .whole_tables import WholeRows, WholeTables

# The names under which CDISC, OMOP and the like say which test a row holds.
_TEST_NAME = re.compile(r"param(cd|n)?|[a-z]{2}testcd|(lb|vs|eg|qs)test|analyte|loinc.*|itemid|measurement_concept_id")
# Names that often mean the same. They count if their levels come at the same times.
_LIKELY_TEST_NAME = re.compile(
    r"(lab[ ._]?)?(test|parameter|param|variable|(bio)?marker|analysis|lab)[ ._]?(name|code|type|id)?"
)
_SAMPLE_ROWS = 2_000
_GLANCE_ROWS = 100  # in which most columns show that they are not the one
_MANY_TIES = 0.1  # a share of consecutive measurements that are at the same time
# Mixed tests make the values jump about. This is the mean squared step, as a share of that between unrelated values.
_LEAST_ROUGHNESS = 0.5
# The chance that a step between levels is larger than one within a level, which is a half if the levels do not matter:
_LEAST_CHANCE_WITH_TIES = 0.56  # where the levels come at the same times, as only tests and replicates do
_LEAST_CHANCE = 0.75  # elsewhere, since a covariate that changes has some effect too
_LEAST_PAIRS = 10
_LEAST_DISTINCT = 5  # values of a test


class _Glance(NamedTuple):
    """What the values alone show of a marker, in the first subjects of a shard."""

    n_subjects: int
    n_rows: int
    may_be_mixed: bool
    has_separate_series: bool  # whether the values of each visit belong to series that stay apart over time


def _has_separate_series(rows: Measurements) -> bool:
    """Returns whether a visit's values differ more from each other than each does from its like at the next visit.

    The order of a visit's values stands in for a column of tests that the table may have lost.
    """
    rows = rows[sort_order(rows.subject, rows.t, rows.y)]
    starts_visit = starts_of_runs(len(rows), [rows.subject, rows.t])
    if (starts_of_runs(len(rows), rows.frame.values()) & ~starts_visit).any():  # a covariate tells them apart
        return False
    between = np.diff(rows.y)[~starts_visit[1:]]

    rank = rank_in_runs(starts_visit)
    order = np.lexsort((rank, rows.subject))
    within = np.abs(np.diff(rows.y[order]))[~starts_of_runs(len(rows), [rows.subject[order], rank[order]])[1:]]
    if min(len(between), len(within)) < _LEAST_PAIRS:
        return False
    return _chance_of_larger(between, within) > max(_LEAST_CHANCE, 0.55 + 4 * _standard_error(between, within))


def _glance(rows: Measurements, n_subjects: int) -> _Glance:
    if len(rows) > _SAMPLE_ROWS:
        n_subjects = int(rows.subject[_SAMPLE_ROWS]) + 1
    subject = rows.subject[:_SAMPLE_ROWS]
    t = rows.t[:_SAMPLE_ROWS]
    y = rows.y[:_SAMPLE_ROWS]
    same_subject = subject[1:] == subject[:-1]
    n_pairs = np.count_nonzero(same_subject)
    if n_pairs < _LEAST_PAIRS:
        return _Glance(n_subjects, len(y), False, False)
    has_ties = np.count_nonzero(same_subject & (t[1:] == t[:-1])) > _MANY_TIES * n_pairs
    steps = (y[1:] - y[:-1])[same_subject]
    centred = y - y.sum() / len(y)
    is_rough = steps @ steps / n_pairs > _LEAST_ROUGHNESS * 2 * (centred @ centred) / len(y)
    return _Glance(
        n_subjects, len(y), bool(has_ties or is_rough), bool(has_ties and _has_separate_series(rows[:_SAMPLE_ROWS]))
    )


def _glances(cohort: Cohort) -> list[_Glance]:
    return [_glance(rows, len(cohort)) for rows in cohort.markers]


def _first_ids(n_subjects: int, cohort: Cohort) -> pd.Index:
    return cohort.ids[:n_subjects]


def _levels(rows: WholeRows, column: str, n_rows: int | None = None) -> tuple[np.ndarray, Any]:
    """Returns each row's level of a column, or -1, and the levels. A column that cannot be read has none."""
    try:
        return factorize(column, rows.column(column, n_rows))
    except DataError:
        return np.full(len(rows.y[:n_rows]), -1), []


def _alternates(level: np.ndarray, subject: np.ndarray) -> bool:
    """Returns whether subjects go back and forth between a few levels, at least about as often as by chance.

    A stage of disease does so more seldom, and the number of a visit never goes back.
    """
    if level.min() < 0 or not 0 < level.max() < len(level) / 3:
        return False
    same_subject = subject[1:] == subject[:-1]
    n_switches = np.count_nonzero(same_subject & (level[1:] != level[:-1]))
    shares = np.bincount(level) / len(level)
    return bool(n_switches > 0.7 * (1 - shares @ shares) * np.count_nonzero(same_subject))


def _are_two_humps(lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> bool:
    """Returns whether a trough among all the values ``y`` parts those of two levels.

    A grade or a flag that was derived from the values has none, or else cuts them between two neighbours.
    """
    lower_values = np.unique(lower)
    upper_values = np.unique(upper)
    if min(len(lower_values), len(upper_values)) < _LEAST_DISTINCT:
        return False
    spacing = max(np.diff(lower_values[-3:]).max(), np.diff(upper_values[:3]).max())
    if 0 < upper_values[0] - lower_values[-1] <= 3 * spacing:
        return False

    # The first and the last of five bins are centred on the two medians.
    low = np.median(lower)
    width = (np.median(upper) - low) / 4
    if width <= 0:
        return False
    counts = np.histogram(y, low + width * np.arange(-0.5, 5))[0]
    hump = min(counts[0], counts[-1])
    trough = counts[1:-1].min()
    return bool(trough < 0.75 * hump and hump - trough > 3 * np.sqrt(hump + trough))


def _has_humps(level: np.ndarray, y: np.ndarray) -> bool:
    """Returns whether some level's values form a hump apart from those of the next."""
    by_level = sorted((y[level == code] for code in np.unique(level)), key=np.median)
    # Rounded values would leave empty bins, so each is spread as far as halfway to its neighbours.
    distinct, rank = np.unique(y, return_inverse=True)
    unrounded = np.interp(rank + np.random.default_rng(0).uniform(-0.5, 0.5, len(y)), range(len(distinct)), distinct)
    return any(_are_two_humps(lower, upper, unrounded) for lower, upper in pairwise(by_level))


def _chance_of_larger(first: np.ndarray, second: np.ndarray) -> float:
    """Returns the chance that a draw from ``first`` exceeds one from ``second``, with ties counted as a half."""
    second = np.sort(second)
    n_below = np.searchsorted(second, first, "left") + np.searchsorted(second, first, "right")
    return float(n_below.mean() / (2 * len(second)))


def _standard_error(first: np.ndarray, second: np.ndarray) -> float:
    """Returns the standard error of `_chance_of_larger`, for independent draws from one distribution."""
    return float(np.sqrt((1 / len(first) + 1 / len(second)) / 12))


def _separation(column: str, level: np.ndarray, rows: WholeRows) -> float:
    """Returns how well the levels tell tests apart, from a half to one. It is zero if they are no such levels."""
    same_subject = np.diff(rows.subject) == 0
    switches = same_subject & (np.diff(level) != 0)
    is_tied = same_subject & (np.diff(rows.t) == 0)
    splits_ties = is_tied.sum() > _MANY_TIES * same_subject.sum() and switches[is_tied].mean() > 0.9
    if splits_ties and _LIKELY_TEST_NAME.fullmatch(column.lower()):
        return 1.0
    between = np.abs(np.diff(rows.y))[switches & is_tied if splits_ties else switches]

    order = np.lexsort((level, rows.subject))  # which keeps the order in time within a level
    same_series = (np.diff(rows.subject[order]) == 0) & (np.diff(level[order]) == 0)
    if splits_ties and (is_tied == same_subject).all():  # everyone was seen once, so compare with other subjects
        order = np.argsort(level, kind="stable")
        same_series = np.diff(level[order]) == 0
    within = np.abs(np.diff(rows.y[order]))[same_series]
    if min(len(between), len(within)) < _LEAST_PAIRS or len(within) < len(between) / 10:
        return 0.0
    if np.mean(within == 0) > 0.9:  # the level gives the value, as a change from baseline does
        return 0.0

    chance = _chance_of_larger(between, within)
    if chance < max(
        _LEAST_CHANCE_WITH_TIES if splits_ties else _LEAST_CHANCE, 0.5 + 4 * _standard_error(between, within)
    ):
        return 0.0
    return chance if splits_ties or _has_humps(level, rows.y) else 0.0


def _formula_tells_apart(level: np.ndarray, rows: WholeRows, used: Sequence[str]) -> bool:
    """Returns whether a column that the formula uses gives the same levels, as PARAM does those of PARAMCD."""
    n_levels = len(np.unique(level))
    for column in used:
        other, _ = _levels(rows, column)
        n_others = len(np.unique(other))
        if n_others <= 2 * n_levels and len(set(zip(level.tolist(), other.tolist(), strict=True))) == n_others:
            return True
    return False


@lru_cache(maxsize=4096)
def names_a_test(column: str) -> bool:
    """Returns whether a column has a standard name for the test or the endpoint of each row."""
    return _TEST_NAME.fullmatch(column.lower()) is not None


def _find_test_column(rows: WholeRows, candidates: Sequence[str], used: Sequence[str]) -> tuple[str, list[Any]] | None:
    """Returns the candidate that best tells tests apart, and its levels. A standard name comes first, and then text."""
    found = []
    for column in candidates:
        is_named = names_a_test(column)
        if not is_named and not _alternates(_levels(rows, column, _GLANCE_ROWS)[0], rows.subject[:_GLANCE_ROWS]):
            continue
        level, levels = _levels(rows, column)
        if len(levels) < 2 or not (is_named or _alternates(level, rows.subject)):
            continue
        separation = 1.0 if is_named else _separation(column, level, rows)
        if separation and not _formula_tells_apart(level, rows, used):
            values = sorted(map(plain_value, levels), key=level_order)
            found.append(((is_named, round(separation, 2), isinstance(values[0], str)), column, values))
    return max(found, key=lambda candidate: candidate[0])[1:] if found else None


def _all_rows(marker: int, cohort: Cohort) -> RowLabels:
    return cohort.row_labels(cohort.markers[marker].subject)


def warn_of_several_tests(readers: Readers, cohorts: Shards[Cohort], tables: WholeTables) -> None:
    """Warns of each marker that mixes tests which its formula does not tell apart, and names a column that does."""
    options = readers.options
    glances_by_shard = cohorts.collect(_glances)
    outcomes = [response for marker in readers.markers for response in marker.responses]
    outcomes += [outcome for event in readers.events for outcome in event.outcomes]
    not_tests = {options.id, options.time, *(column for outcome in outcomes for column in outcome.columns)}

    for k, marker in enumerate(readers.markers):
        shard = int(np.argmax([glances[k].n_rows for glances in glances_by_shard]))
        glance = glances_by_shard[shard][k]
        columns = tables.columns(k)
        used = [*marker.covariates.columns, *(column for response in marker.responses for column in response.columns)]
        candidates = [
            column
            for column in columns
            if (glance.may_be_mixed or names_a_test(column)) and column not in not_tests and column not in used
        ]
        found = None
        if candidates and glance.n_rows:
            ids = cohorts.collect(partial(_first_ids, glance.n_subjects))[shard]
            used = [column for column in used if column in columns and column != options.time]
            whole_rows = tables.rows(k, ids, [*candidates, *used])
            found = None if whole_rows is None else _find_test_column(whole_rows, candidates, used)
        if found is None and not glance.has_separate_series:
            continue

        rows = RowLabels.of_shards(cohorts.collect(partial(_all_rows, k)))
        if found is None:
            checks.visits_are_of_one_test(marker.name, str(marker.formula.response), rows)
        elif options.id is not None and names_an_id(found[0]):
            subjects_are_not_groups(marker.name, options.id, found[0])
        else:
            checks.rows_are_of_one_test(marker.name, str(marker.formula.response), *found, rows)
