"""Where functions of time have knots, kinks or jumps, so that quadrature can stop there."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formula.bases import Basis
from ..formula.columns import Columns
from ..formula.expressions import Expression, Frame, UserFunction, take

_STEPS = ("<", "<=", ">", ">=", "floor", "ceiling", "round", "as.integer", "%/%", "sign")
_SINGULAR = ("log", "log2", "log10", "log1p", "sqrt", "qlogis", "asin")
_PROBES = 64  # a stretch is searched for switches at this many points
_HALVINGS = 52


def _has_switches(expression: Expression) -> bool:
    if isinstance(expression.function, Basis):
        return len(expression.function.breaks) > 0
    return expression.function in (*_STEPS, "cut", "abs", "pmin", "pmax", "%%")


def _state(expression: Expression, frame: Frame) -> Any:
    """Something that is constant between the points where the expression is not smooth."""
    function, arguments = expression.function, expression.arguments
    if isinstance(function, Basis):
        return np.searchsorted(function.breaks, arguments[0](frame))
    if function == "cut":
        return expression(frame).codes
    if function == "abs":
        return arguments[0](frame) > 0
    if function in ("pmin", "pmax"):
        return np.argmax([argument(frame) == expression(frame) for argument in arguments], axis=0)
    return arguments[0](frame) // arguments[1](frame) if function == "%%" else expression(frame)


def _may_be_singular(expression: Expression, time: str) -> bool:
    function, last = expression.function, expression.arguments[-1:]
    if function == "^":
        return not (isinstance(last[0].constant, int) and last[0].constant >= 0)
    return (
        function in _SINGULAR or isinstance(function, UserFunction) or (function == "/" and time in last[0].variables)
    )


@dataclass(frozen=True)
class Roughness:
    knots: np.ndarray  # shared by all subjects
    switches: tuple[Expression, ...]  # what is rough at times that depend on covariates
    singular: bool  # something like log(t) may blow up at the origin


def find_switches(
    switch: Expression, frame: Frame, time: str, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches (rows of ``frame``) and times at which a switch changes, by bisection."""
    frame = {label: frame[label] for label in switch.variables - {time}}

    def state(rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.asarray(_state(switch, {**take(frame, rows), time: t}), dtype=float))

    probes = np.linspace(start, stop, _PROBES if frame else _PROBES**2, axis=1)
    rows, low, high = (
        np.repeat(np.arange(len(start)), probes.shape[1] - 1),
        probes[:, :-1].ravel(),
        probes[:, 1:].ravel(),
    )
    found_rows, found_times = [rows[:0]], [low[:0]]
    for _ in range(_PROBES):  # each round finds the first switch left between two probes
        first = state(rows, low)
        changes = first != state(rows, high)
        if not changes.any():
            break
        rows, low, high, first = rows[changes], low[changes], high[changes], first[changes]
        upper = high
        for _ in range(_HALVINGS):
            middle = 0.5 * (low + upper)
            same = state(rows, middle) == first
            low, upper = np.where(same, middle, low), np.where(same, upper, middle)
        found_rows.append(rows)
        found_times.append(upper)
        low = upper
    return np.concatenate(found_rows), np.concatenate(found_times)


def roughness(designs: Iterable[Columns], origin: float, end: float) -> Roughness:
    knots, switches, singular = [np.empty(0)], [], False
    for columns in designs:
        time = columns.time
        parts = (part for factor in columns.timed_factors for part in factor.expression.walk())
        for part in (part for part in parts if part.function is not None and time in part.variables):
            singular |= _may_be_singular(part, time)
            if isinstance(part.function, Basis) and part.arguments[0].column == time:
                knots.append(part.function.breaks)
            elif _has_switches(part) and part.variables == {time}:
                knots.append(find_switches(part, {}, time, np.array([origin]), np.array([end]))[1])
            elif _has_switches(part):
                switches.append(part)
    inside, margin = np.unique(np.concatenate(knots)), 1e-12 * (end - origin)
    inside = inside[(inside > origin + margin) & (inside < end - margin)]
    return Roughness(inside[np.diff(inside, prepend=-np.inf) > margin], tuple(switches), singular)
