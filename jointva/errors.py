"""The package's errors and warnings, the phrases that their messages share, and the checks of simple options."""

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
    """The base class of jointva's errors. Catch it to handle `FormulaError` and `DataError` as well.

    It is raised itself when a valid request cannot be met by this fit or in this setting. Examples are standard errors
    of a fit made with ``hessian=None``, residuals of a fit that was saved without its data, a checkpoint of another
    model, and a Dask cluster without workers. Supply what the message says is lacking, which may mean fitting again.
    """


class FormulaError(JointVAError, ValueError):
    """Raised when a formula or an option is wrong.

    A formula may fail to parse, name a column or function that does not exist, or ask for a model that is not
    supported. An option may have an unknown value, or contradict another. Correct the call: the message quotes what
    was wrong and, for a misspelt name, offers the closest one. It is also a ``ValueError``.
    """


class DataError(JointVAError, ValueError):
    """Raised when a table cannot be used as it is.

    Examples are text where numbers are needed, follow-up that ends before it starts, and a level in new data that the
    fit never saw. Correct or remove the rows or the column that the message names.

    It is also raised for a model that is past a limit on its size, which has to be made smaller, and for a saved fit
    that is damaged or in a newer format. It is also a ``ValueError``.
    """


class JointVAWarning(UserWarning):
    """The base class of jointva's warnings. ``warnings.simplefilter("error", JointVAWarning)`` makes them all errors.

    It is issued itself when a test or an interval may not be valid for the fits at hand, as when a likelihood-ratio
    test compares fits that are not nested, or a profile likelihood ignores robust standard errors. Compare fits that
    are nested and have converged, or use the Wald test or interval that the message suggests.
    """


class DataWarning(JointVAWarning):
    """Issued when the tables were used, but something in them or in a formula may not be what was meant.

    Examples are rows that were left out for missing values, a comparison with a level that never occurs, and ``x/z``
    in a formula, which nests terms and does not divide. Check what the message names. If it is as you intended, the
    results stand, and the warning can be filtered out.
    """


class ConvergenceWarning(JointVAWarning):
    """Issued when the estimates may not be at the maximum, or a result is less accurate than intended.

    If the fit's ``converged`` is false, do not rely on the estimates that the message names, or on their standard
    errors. Simplify those terms, merge a level that has no events with another, or raise ``max_iter``.

    A fit that converged warns if an integral is inaccurate, if there is another maximum nearly as high, or if the
    estimates imply that hardly anyone survives to entry. Profiles, bootstraps, cross-validation and predictions warn
    if some of their own fits or integrals failed. The message says which results are affected.
    """


class ApproximationWarning(JointVAWarning):
    """Issued when the estimates maximise the variational bound, and maximum likelihood would give others.

    Every fit of the bound checks whether a parameter would move by more than a quarter of its standard error under
    the exact likelihood. The message names those that would. Before you report them, fit again with
    ``likelihood="exact"``.
    """


class SingularFitWarning(JointVAWarning):
    """Issued when a variance is estimated at zero, or a correlation at 1 or -1, as in lme4's singular fit.

    More generally, some random effects are a linear function of the others. This is no failure to converge: the
    coefficients and their standard errors hold, and the fit's ``is_singular`` is true. Check whether a model with
    fewer random effects fits as well.
    """


_HeldWarnings = list[tuple[str, type[JointVAWarning]]]  # each warning's message and category

_held_warnings: ContextVar[_HeldWarnings | None] = ContextVar("held_warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[_HeldWarnings]:
    """Holds this thread's calls of `warn` back in a list, so that a worker can send them to the user's process."""
    held: _HeldWarnings = []
    token = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(token)


def warn(message: str, category: type[JointVAWarning]) -> None:
    """Issues a warning that points at the user's line, however deep in the package the cause was found."""
    held = _held_warnings.get()
    if held is not None:
        held.append((message, category))
        return

    package_folder = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, category, stacklevel=stack_level)


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Returns a sentence that offers the known name closest to ``name``, or lists a few if none is close.

    The sentence starts with a space, to be appended to a message. It is empty if no name is known.
    """
    names = [str(candidate) for candidate in known]
    if not names:
        return ""
    by_lower_case = {candidate.casefold().strip(): candidate for candidate in names}
    closest = difflib.get_close_matches(str(name).casefold().strip(), by_lower_case, n=1)
    if closest:
        return f" Did you mean {by_lower_case[closest[0]]!r}?"
    return f" Choose from {name_some(names, 12)}."


def name_some(values: Sequence[Any] | Any, most: int = 5) -> str:
    """Writes out the first ``most`` values of a sequence, array or index, as in ``'a', 'b' and 3 more``."""
    shown = [value.item() if hasattr(value, "item") else value for value in values[:most]]
    text = ", ".join(map(repr, shown))
    if len(values) > most:
        text += f" and {len(values) - most:,} more"
    return text


def count_of(number: int, noun: str) -> str:
    """Writes a number with its noun, as in ``1 row`` or ``1,200 rows``."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def require_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    """Raises `FormulaError` unless the value is one of the choices. Only text matches by equality, so 1 is not True."""
    is_text = isinstance(value, str)
    if any(value is choice or (is_text and value == choice) for choice in choices):
        return

    text_choices = [choice for choice in choices if isinstance(choice, str)]
    hint = did_you_mean(value, text_choices) if is_text else ""
    if not hint.startswith(" Did"):  # nothing is close, so list the choices that are not text too
        hint = f" Choose from {name_some(list(choices), 12)}."
    raise FormulaError(f"{option}={value!r} is not known.{hint}")


def require_count(option: str, value: Any, least: int) -> None:
    """Raises `FormulaError` unless the value is an integer of at least ``least``. True and False do not count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise FormulaError(f"{option}= must be a whole number, at least {least}; not {value!r}.")


def require_number(option: str, value: Any, above: float = -math.inf) -> None:
    """Raises `FormulaError` unless the value is a finite number that is strictly greater than ``above``."""
    if not isinstance(value, numbers.Real) or not above < float(value) < math.inf:
        lower_limit = f" above {above:g}" if above > -math.inf else ""
        raise FormulaError(f"{option}= must be a finite number{lower_limit}, not {value!r}.")


def random_generator(seed: Any) -> np.random.Generator:
    """Returns numpy's generator for the user's ``seed=``, or raises `FormulaError` if numpy refuses that seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise FormulaError(f"seed= must be a whole number, not negative, or a numpy Generator; not {seed!r}.") from None
