"""The functions and operators that formulas know, with R's meaning. Those that learn from the data are in `learners`.

An argument can be anything that a formula evaluates to: a constant, an array or `Labels`. The names of the parameters
are the keywords that users write. As in R, a logical value can be missing: a logical array is boolean if nothing in it
is missing, and otherwise holds 0, 1 and NaN.
"""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import ContrastsRegistry
from scipy import special

from ..errors import DataError, FormulaError, name_some
from .labels import Labels, as_labels, plain_value, require_level


class NotNumbersError(DataError):
    """Text or categories were used as numbers. A caller that knows the column's name catches this to explain."""


_LOGICAL_WORDS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


def numeric(values: Any) -> np.ndarray:
    """Returns numbers or logicals as floats. Text is refused, with examples of it that do not read as numbers."""
    if isinstance(values, Labels) or np.asarray(values).dtype.kind not in "biuf":
        levels = values.present() if isinstance(values, Labels) else np.unique(np.asarray(values, dtype=str))
        words = [level for level in levels if _read_number(level) is None]
        raise NotNumbersError(f"numbers are needed, but there is text or a category: {name_some(words or levels)}.")
    return np.asarray(values, dtype=float)


def is_missing(x: Any) -> np.ndarray:
    """Tells which numbers or categories are missing, as R's ``is.na`` does."""
    return x.codes < 0 if isinstance(x, Labels) else np.isnan(numeric(x))


def _read_number(value: Any) -> float | None:
    """Returns the number that a value such as 2, "2" or "TRUE" stands for, or None if there is none."""
    try:
        return float(_LOGICAL_WORDS.get(value, value))
    except (TypeError, ValueError):
        return None


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function so that each of its arguments goes through `numeric`."""
    return lambda *arguments: function(*map(numeric, arguments))


def _is_text(value: Any) -> bool:
    """Tells whether a value is text or categories, rather than numbers or logicals."""
    return isinstance(value, Labels | str) or np.asarray(value).dtype.kind in "OU"


def _without_codes(values: Any) -> Any:
    """Returns `Labels` as an array of each row's level, and anything else as it is."""
    return values.objects() if isinstance(values, Labels) else values


def _plain_values(constants: Any) -> tuple[Any, ...]:
    """Returns a constant, or a vector of them, as a tuple of Python scalars."""
    return tuple(plain_value(constant) for constant in np.ravel(np.asarray(constants, dtype=object)))


def _scalars_match(level: Any, constant: Any) -> bool:
    """Tells whether two scalars are equal. As in R, a number or logical is compared with text as text."""
    if isinstance(level, str) == isinstance(constant, str):
        return level == constant
    text = level if isinstance(level, str) else constant
    number = constant if isinstance(level, str) else level
    return text == str(number) or _LOGICAL_WORDS.get(text) is number


def is_in(values: Any, choices: Any) -> np.ndarray:
    """Tells which values are among the choices, as R's ``%in%`` does. A missing value never is."""
    choices = _plain_values(choices)
    if _is_text(values):
        labels = as_labels(values)
        level_matches = [any(_scalars_match(level, choice) for choice in choices) for level in labels.levels]
        return np.array([*level_matches, False])[labels.codes]  # the code -1 of a missing value picks the last

    numbers = [_read_number(choice) for choice in choices]
    if None in numbers:
        # Comparing numbers with a word would come out the same in every row, and with != make everyone an event.
        present = as_labels(np.ravel(values)).present()
        if present:
            word = choices[numbers.index(None)]
            raise DataError(f"{word!r} is compared with a column that holds no text, but {name_some(present, 12)}.")
    return np.isin(values, np.array(numbers, dtype=float))


def _keep_missing(result: Any, *operands: Any) -> Any:
    """Makes a comparison NaN where an operand is missing. numpy would silently make it false."""
    n_missing = sum(is_missing(x) for x in operands if isinstance(x, Labels) or not _is_text(x))
    return np.where(n_missing, np.nan, result) if np.any(n_missing) else result


def _equal(a: Any, b: Any) -> Any:
    """Evaluates ``a == b`` for any mix of numbers, text and categories."""
    if not _is_text(a) and not _is_text(b):
        return _keep_missing(numeric(a) == numeric(b), a, b)
    for values, constant in ((a, b), (b, a)):
        if np.isscalar(constant) and not np.isscalar(values):
            return _keep_missing(is_in(values, [constant]), values)
    match_each = np.frompyfunc(_scalars_match, 2, 1)
    matches = np.asarray(match_each(_without_codes(a), _without_codes(b)), dtype=bool)
    return _keep_missing(matches, a, b)


def _unequal(a: Any, b: Any) -> np.ndarray:
    """Evaluates ``a != b``, which is missing wherever ``a == b`` is."""
    return _not(_equal(a, b))


def _ordering(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wraps a comparison such as ``<`` so that it takes only numbers, and keeps missing values missing."""
    return lambda a, b: _keep_missing(compare(numeric(a), numeric(b)), a, b)


def _as_logical(values: np.ndarray) -> np.ndarray:
    """Returns zeros and ones as booleans, unless a value is missing, which booleans cannot hold."""
    return values if np.isnan(values).any() else values != 0


def _or(a: Any, b: Any) -> np.ndarray:
    """Evaluates ``a | b``, which is true if either is true, even if the other is missing."""
    a = np.abs(numeric(a))
    b = np.abs(numeric(b))
    return _as_logical(np.where((a > 0) | (b > 0), 1.0, a + b))


def _not(a: Any) -> np.ndarray:
    """Evaluates ``!a``. Any number but zero is true, and a missing value stays missing."""
    return _as_logical(1 - np.abs(np.sign(numeric(a))))


def _and(a: Any, b: Any) -> np.ndarray:
    """Evaluates ``a & b``, which is false if either is false, even if the other is missing."""
    return _not(_or(_not(a), _not(b)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Picks ``yes`` or ``no`` in each row. The result is missing where the test is, and categorical for text."""
    test = numeric(test)
    for branch, other_branch in ((yes, no), (no, yes)):
        if isinstance(branch, Labels) and not branch.declared and not _is_text(other_branch):
            numeric(branch)  # raises: plain text beside a number was meant to be numbers, not categories

    if _is_text(yes) or _is_text(no):
        yes = np.asarray(_without_codes(yes), dtype=object)
        no = np.asarray(_without_codes(no), dtype=object)
        return as_labels(np.where(np.isnan(test), None, np.where(test != 0, yes, no)))  # type: ignore[call-overload]
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _log(x: Any, base: Any = None) -> np.ndarray:
    """Returns the logarithm, which is the natural one unless a base is given."""
    return np.log(numeric(x)) if base is None else np.log(numeric(x)) / np.log(base)


def _as_numeric(x: Any) -> np.ndarray:
    """Evaluates R's ``as.numeric``, but refuses categories, for which R would silently give their codes."""
    if isinstance(x, Labels):
        raise NotNumbersError("convert text or categories to numbers in the table, where you can see the result.")
    return numeric(x)


def _factor(x: Any, levels: Any = None, labels: Any = None, contrasts: Any = None) -> Labels:
    """Evaluates R's ``factor``: ``levels`` orders the levels and must list all that occur; ``labels`` renames them."""
    original = as_labels(x)
    codes = original.codes
    names = original.levels
    if levels is not None:
        names = _plain_values(levels)
        codes = original.positions(names)
        if ((codes < 0) & (original.codes >= 0)).any():
            raise DataError(f"levels= leaves out {name_some(original[codes < 0].present())}.")
    if labels is not None:
        if levels is None or len(set(np.ravel(labels))) != len(names):
            raise FormulaError("labels= needs levels=, and one distinct label for each level.")
        names = tuple(plain_value(label) for label in np.ravel(labels))
    return Labels(codes, names, contrasts=contrasts)


def _categorical(data: Any, contrasts: Any = None, levels: Any = None) -> Labels:
    """Evaluates ``C``, which is `_factor` with the arguments that formulaic gives it."""
    return _factor(data, levels=levels, contrasts=contrasts)


def relevel(x: Any, ref: Any) -> Labels:
    """Makes ``ref`` the first level. A shard or new data may lack it, so `check_reference` checks it separately."""
    labels = as_labels(x)
    reference = plain_value(ref)
    others = [level for level in labels.levels if level != reference]
    levels = (reference, *others)
    return Labels(labels.positions(levels), levels)


def check_reference(x: Any, ref: Any) -> None:
    """Raises `FormulaError` unless the reference level of a `relevel` occurs in ``x``."""
    require_level(plain_value(ref), tuple(as_labels(x).present()))


def _cut(x: Any, breaks: Any, right: bool = True, include_lowest: bool = False) -> Labels:
    """Evaluates R's ``cut``: the interval between breaks that each value is in, or missing if it is in none."""
    x = numeric(x)
    edges = np.unique(numeric(breaks))
    n_intervals = len(edges) - 1
    if n_intervals < 1:
        raise FormulaError("give cut() its break points, as in cut(x, c(0, 2, Inf)).")

    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest and right:
        codes = np.where(x == edges[0], 0, codes)
    elif include_lowest:  # as in R, it is then the highest break that is included
        codes = np.where(x == edges[-1], n_intervals - 1, codes)

    # Levels are told apart by name, so the names take as many digits as that needs.
    digits = next(n for n in range(6, 18) if len({f"{edge:.{n}g}" for edge in edges}) == len(edges))
    edge_names = [f"{edge:.{digits}g}" for edge in edges]
    template = "({},{}]" if right else "[{},{})"
    levels = tuple(template.format(lower, upper) for lower, upper in pairwise(edge_names))
    return Labels(np.where(codes < n_intervals, codes, -1), levels)


def _strata(*columns: Any) -> Labels:
    """Returns the combinations of the columns' levels that occur. A row is missing if any column is."""
    strata, *others = map(as_labels, columns)
    for other in others:
        n_levels = len(other.levels)
        pair_codes = np.where((strata.codes < 0) | (other.codes < 0), -1, strata.codes * n_levels + other.codes)
        occurring = np.unique(pair_codes[pair_codes >= 0])
        levels = tuple(f"{strata.levels[code // n_levels]}, {other.levels[code % n_levels]}" for code in occurring)
        strata = Labels(np.where(pair_codes < 0, -1, np.searchsorted(occurring, pair_codes)), levels)
    return strata


def _sequence(start: float, to: float, by: float | None = None, length_out: int | None = None) -> np.ndarray:
    """Evaluates R's ``seq`` and ``start:to``, which include the end if a step lands on it."""
    if length_out is not None:
        return np.linspace(start, to, int(length_out))
    step = by or (1 if to >= start else -1)
    n_steps = (to - start) / step
    if not 0 <= n_steps <= 1e6:
        raise FormulaError("a sequence must step towards its end, in at most a million steps.")
    return start + step * np.arange(int(n_steps + 1e-10) + 1)  # rounding must not lose the last step


def _combine(*items: Any) -> np.ndarray:
    """Evaluates R's ``c``, which joins constants and vectors into one vector."""
    return np.concatenate([np.ravel(item) for item in items]) if items else np.empty(0)


# Saved fits refer to the operators and functions by their keys in these two tables.
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": _on_numbers(lambda *terms: reduce(operator.add, terms)),
    "-": _on_numbers(lambda *terms: -terms[0] if len(terms) == 1 else terms[0] - terms[1]),
    "*": _on_numbers(np.multiply),
    "/": _on_numbers(np.divide),
    "^": _on_numbers(np.power),
    "%%": _on_numbers(np.mod),
    "%/%": _on_numbers(np.floor_divide),
    ":": _sequence,
    "==": _equal,
    "!=": _unequal,
    "<": _ordering(operator.lt),
    "<=": _ordering(operator.le),
    ">": _ordering(operator.gt),
    ">=": _ordering(operator.ge),
    "%in%": is_in,
    "|": _or,
    "&": _and,
    "!": _not,
}
# Other spellings, mostly Python's, each with its key in OPERATORS.
OPERATOR_SPELLINGS = {"**": "^", "%": "%%", "//": "%/%", "in": "%in%", "~": "!", "not": "!"}
OPERATOR_SPELLINGS |= {"||": "|", "or": "|", "&&": "&", "and": "&"}

# These have the same name in R and in numpy.
_ELEMENTWISE = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "sin", "cos", "tan", "tanh")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _on_numbers(getattr(np, name)) for name in _ELEMENTWISE},
    "asin": _on_numbers(np.arcsin),
    "asinh": _on_numbers(np.arcsinh),
    "atan": _on_numbers(np.arctan),
    "ceiling": _on_numbers(np.ceil),
    "qlogis": _on_numbers(special.logit),
    "plogis": _on_numbers(special.expit),
    "log": _log,
    "round": lambda x, digits=0: np.round(numeric(x), int(digits)),
    "pmin": _on_numbers(lambda *values: reduce(np.minimum, values)),
    "pmax": _on_numbers(lambda *values: reduce(np.maximum, values)),
    "I": lambda x: x,
    "ifelse": _ifelse,
    "is.na": is_missing,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "factor": _factor,
    "as.factor": _factor,
    "C": _categorical,
    "cut": _cut,
    "seq": _sequence,
    "c": _combine,
    "strata": _strata,
    "relevel": relevel,
}
# numpy's names, each with its key in FUNCTIONS or OPERATORS.
NUMPY_SPELLINGS = {f"np.{name}": name for name in (*_ELEMENTWISE, "log")}
NUMPY_SPELLINGS |= {"np.minimum": "pmin", "np.maximum": "pmax", "np.where": "ifelse", "np.isnan": "is.na"}
NUMPY_SPELLINGS |= {"np.ceil": "ceiling", "np.isin": "%in%", "np.isnat": "is.na"}

# The names that a formula may use without defining them.
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "contr": ContrastsRegistry,
    "Treatment": lambda reference: ContrastsRegistry.treatment(base=reference),
    "Sum": ContrastsRegistry.sum,
}
