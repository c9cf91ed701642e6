"""The package's errors and warnings, and the phrases that they share."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np


class JointVAError(Exception):
    """The root of jointva's errors."""


class FormulaError(JointVAError, ValueError):
    """A formula or an option is wrong."""


class DataError(JointVAError, ValueError):
    """A table cannot be used as it is."""


class JointVAWarning(UserWarning):
    """The root of jointva's warnings."""


class DataWarning(JointVAWarning):
    """The tables were used, but something in them deserves a look."""


class ConvergenceWarning(JointVAWarning):
    """The estimates may not be at a maximum, or not as accurate as intended."""


class ApproximationWarning(JointVAWarning):
    """The estimates maximise the variational bound, and maximum likelihood would give others."""


class SingularFitWarning(JointVAWarning):
    """A variance was estimated at zero, or a correlation at one."""


_collected: ContextVar[list[Any] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[tuple[str, type[JointVAWarning]]]]:
    """Holds this thread's warnings back, for a worker to send them to where the user is."""
    found: list[Any] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[JointVAWarning]) -> None:
    """Warns at the caller's line, however deep in the package the cause was found."""
    if (found := _collected.get()) is not None:
        found.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or lists a few."""
    names = [str(candidate) for candidate in known]
    by_folded = {candidate.casefold().strip(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold().strip(), by_folded, n=1)
    if close:
        return f" Did you mean {by_folded[close[0]]!r}?"
    return f" Choose from {name_some(names, 12)}." if names else ""


def name_some(values: Sequence[Any] | Any, most: int = 5) -> str:
    """The first few values, written out."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def require_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        texts = [choice for choice in choices if isinstance(choice, str)]
        hint = did_you_mean(value, texts) if isinstance(value, str) and texts else ""
        offer = hint if hint.startswith(" Did") else f" Choose from {name_some(list(choices), 12)}."
        raise FormulaError(f"{option}={value!r} is not known.{offer}")


def require_count(option: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise FormulaError(f"{option}= must be a whole number, at least {least}; not {value!r}.")


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise FormulaError(f"seed= must be a whole number, not negative, or a numpy Generator; not {seed!r}.") from None


def require_number(option: str, value: Any, above: float = -math.inf) -> None:
    if not isinstance(value, numbers.Real) or not above < float(value) < math.inf:
        raise FormulaError(
            f"{option}= must be a finite number{f' above {above:g}' * (above > -math.inf)}, not {value!r}."
        )
