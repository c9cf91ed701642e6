"""Runs the steps of reading large tables on several threads, with the warnings and the error that one would give."""

from collections.abc import Callable, Sequence, Sized
from contextvars import copy_context
from typing import Any

from ..errors import collecting_warnings, warn
from ..kernels.threads import map_in_order

_MIN_ROWS = 50_000  # in all the tables; with fewer, the threads spend their time waiting for Python's lock


def threads_for(tables: Sequence[Sized], n_threads: int) -> int:
    """Returns how many of the threads are worth using on these tables."""
    return n_threads if sum(map(len, tables)) >= _MIN_ROWS else 1


def _outcome_of(step: Callable[[], Any]) -> tuple[Any, list[Any], Exception | None]:
    """Runs a step, and returns its result, its warnings and its error."""
    with collecting_warnings() as warnings:
        try:
            return step(), warnings, None
        except Exception as error:
            return None, warnings, error


def side_by_side(steps: Sequence[Callable[[], Any]], n_threads: int) -> list[Any]:
    """Returns the results of steps that do not depend on each other.

    Their warnings come in the order of the steps, up to the first step that fails, whose error is raised.
    """
    if n_threads == 1 or len(steps) == 1:
        return [step() for step in steps]

    contexts = [copy_context() for _ in steps]  # they carry numpy's error settings to the other threads
    outcomes = map_in_order(lambda k: contexts[k].run(_outcome_of, steps[k]), len(steps), n_threads)
    for _, warnings, error in outcomes:
        for message, category in warnings:
            warn(message, category)
        if error is not None:
            raise error
    return [result for result, _, _ in outcomes]
