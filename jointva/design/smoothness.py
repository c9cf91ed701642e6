"""Finds where functions of time have knots, kinks or jumps, so that a quadrature can stop there.

A switch is a piece of an expression that is smooth except where it changes from one branch to another, such as
``year > 2``, ``abs(year - onset)`` or a spline of ``age + year``. Its branch is found at any time by evaluating it, and
the times at which that changes by bisection.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..formula.bases import Basis
from ..formula.columns import Columns
from ..formula.expressions import Expression, Frame, UserFunction, take

_STEP_FUNCTIONS = ("<", "<=", ">", ">=", "floor", "ceiling", "round", "as.integer", "%/%", "sign")
_OTHER_SWITCHES = ("cut", "abs", "pmin", "pmax", "%%")
_SINGULAR_FUNCTIONS = ("log", "log2", "log10", "log1p", "sqrt", "qlogis", "asin")
_CUBIC_DEGREE = 3
_N_PROBES = 64  # the points of an interval at which a switch is tried; squared if it has no covariates
_N_ROUNDS = 64  # the most changes that are found between two neighbouring probes
_N_HALVINGS = 52  # as many as a float has bits


@dataclass(frozen=True)
class Roughness:
    """Where some columns are not smooth in time."""

    knots: np.ndarray  # the sorted times at which they are not smooth for any subject
    switches: tuple[Expression, ...]  # the switches whose times depend on covariates
    singular: bool  # whether something like log(t) may blow up at the origin


def timed_subexpressions(columns: Columns) -> Iterator[Expression]:
    """Yields every piece of every factor that depends on time, even the pieces that do not depend on it."""
    for factor in columns.timed_factors:
        yield from factor.expression.walk()


def _is_switch(expression: Expression) -> bool:
    """Returns whether the expression's outermost function has kinks or jumps."""
    if isinstance(expression.function, Basis):
        return len(expression.function.breaks) > 0
    return expression.function in _STEP_FUNCTIONS or expression.function in _OTHER_SWITCHES


def _branch(switch: Expression, frame: Frame) -> np.ndarray:
    """Returns, for each row, something that is constant between the points where the switch is not smooth."""
    function = switch.function
    arguments = switch.arguments
    if isinstance(function, Basis):
        return np.searchsorted(function.breaks, arguments[0](frame))
    if function == "cut":
        return switch(frame).codes
    if function == "abs":
        return arguments[0](frame) > 0
    if function in ("pmin", "pmax"):
        return np.argmax([argument(frame) == switch(frame) for argument in arguments], axis=0)
    if function == "%%":
        return arguments[0](frame) // arguments[1](frame)
    return switch(frame)  # a step function


def _may_be_singular(expression: Expression, time: str) -> bool:
    """Returns whether the expression's outermost function, or a derivative of it, can be infinite at a finite time."""
    function = expression.function
    if function == "^":
        exponent = expression.arguments[-1].constant
        return not (isinstance(exponent, int) and exponent >= 0)
    if function == "/":
        divisor = expression.arguments[-1]
        return time in divisor.variables
    return function in _SINGULAR_FUNCTIONS or isinstance(function, UserFunction)


def find_switches(
    switch: Expression, frame: Frame, time: str, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finds where a switch changes its branch, within intervals whose covariates are the rows of ``frame``.

    Returns each change's interval and time.
    """
    covariates = {name: frame[name] for name in switch.variables - {time}}

    def branch_at(interval: np.ndarray, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            branch = _branch(switch, {**take(covariates, interval), time: t})
            return np.nan_to_num(np.asarray(branch, dtype=float))

    # Each pair of neighbouring probes is a range to search, from low to high.
    n_probes = _N_PROBES if covariates else _N_PROBES**2
    probes = np.linspace(start, stop, n_probes, axis=1)
    interval = np.repeat(np.arange(len(start)), n_probes - 1)
    low = probes[:, :-1].ravel()
    high = probes[:, 1:].ravel()

    intervals_of_changes = [interval[:0]]
    times_of_changes = [low[:0]]
    for _ in range(_N_ROUNDS):  # each round finds the first change that is left in each range
        first_branch = branch_at(interval, low)
        has_change = first_branch != branch_at(interval, high)
        if not has_change.any():
            break
        interval = interval[has_change]
        first_branch = first_branch[has_change]
        low = low[has_change]
        high = high[has_change]

        after_change = high
        for _ in range(_N_HALVINGS):
            middle = 0.5 * (low + after_change)
            is_before_change = branch_at(interval, middle) == first_branch
            low = np.where(is_before_change, middle, low)
            after_change = np.where(is_before_change, after_change, middle)
        intervals_of_changes.append(interval)
        times_of_changes.append(after_change)
        low = after_change
    return np.concatenate(intervals_of_changes), np.concatenate(times_of_changes)


def shared_switch_times(switch: Expression, time: str, start: float, stop: float) -> np.ndarray:
    """Returns the times at which a switch that depends on time alone changes its branch."""
    _, times = find_switches(switch, {}, time, np.array([start]), np.array([stop]))
    return times


def _distinct_inner_knots(knots: np.ndarray, origin: float, end: float) -> np.ndarray:
    """Sorts the knots, and drops those that are outside the range or within rounding of its ends or of each other."""
    if not len(knots):
        return knots
    margin = 1e-12 * (end - origin)
    knots = np.sort(knots[(knots > origin + margin) & (knots < end - margin)])
    is_distinct = np.ones(len(knots), dtype=bool)
    is_distinct[1:] = knots[1:] - knots[:-1] > margin
    return knots[is_distinct]


def cubic_knots(column_sets: Iterable[Columns]) -> np.ndarray:
    """Returns the knots of the columns' cubic splines of time; or none, if anything else in them is not smooth."""
    knots = [np.empty(0)]
    for columns in column_sets:
        for expression in timed_subexpressions(columns):
            if columns.time not in expression.variables or not _is_switch(expression):
                continue
            basis = expression.function
            is_cubic = isinstance(basis, Basis) and basis.coefficients.shape[-1] > _CUBIC_DEGREE
            if not is_cubic or expression.arguments[0].column != columns.time:
                return knots[0]
            assert isinstance(basis, Basis)
            knots.append(basis.breaks)
    return np.concatenate(knots)


def roughness(column_sets: Iterable[Columns], origin: float, end: float) -> Roughness:
    """Finds where any of the columns is not smooth between the origin and the end."""
    knots = [np.empty(0)]
    switches = []
    singular = False
    for columns in column_sets:
        time = columns.time
        for expression in timed_subexpressions(columns):
            if expression.function is None or time not in expression.variables:
                continue
            singular |= _may_be_singular(expression, time)
            if isinstance(expression.function, Basis) and expression.arguments[0].column == time:
                knots.append(expression.function.breaks)
            elif _is_switch(expression) and expression.variables == {time}:
                knots.append(shared_switch_times(expression, time, origin, end))
            elif _is_switch(expression):
                switches.append(expression)
    return Roughness(_distinct_inner_knots(np.concatenate(knots), origin, end), tuple(switches), singular)
