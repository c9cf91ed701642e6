"""The functions and operators that formulas know, with R's meaning."""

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
    """Categories met arithmetic. Whoever knows the column's name explains."""


_LOGICALS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


def _read_number(value: Any) -> float | None:
    try:
        return float(_LOGICALS.get(value, value))
    except (TypeError, ValueError):
        return None


def numeric(values: Any) -> np.ndarray:
    if isinstance(values, Labels) or np.asarray(values).dtype.kind not in "biuf":
        found = values.present() if isinstance(values, Labels) else np.unique(np.asarray(values, dtype=str))
        shown = [level for level in found if _read_number(level) is None] or found
        raise NotNumbersError(f"numbers are needed, but there is text or a category: {name_some(shown)}.")
    return np.asarray(values, dtype=float)


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*map(numeric, arguments))


def _is_text(value: Any) -> bool:
    return isinstance(value, Labels | str) or np.asarray(value).dtype.kind in "OU"


def _same(level: Any, constant: Any) -> bool:
    """R compares text with a number as text."""
    if isinstance(level, str) == isinstance(constant, str):
        return level == constant
    text, other = (level, constant) if isinstance(level, str) else (constant, level)
    return text == str(other) or _LOGICALS.get(text) is other


def is_in(values: Any, choices: Any) -> np.ndarray:
    wanted = [plain_value(choice) for choice in np.ravel(np.asarray(choices, dtype=object))]
    if not _is_text(values):
        numbers = [_read_number(choice) for choice in wanted]
        # Such a test would come out the same in every row, and with != make everyone an event.
        if None in numbers and (found := as_labels(np.ravel(values)).present()):
            word = wanted[numbers.index(None)]
            raise DataError(f"{word!r} is compared with a column that holds no text, but {name_some(found, 12)}.")
        return np.isin(values, np.array(numbers, dtype=float))
    labels = as_labels(values)
    return np.array([any(_same(level, choice) for choice in wanted) for level in labels.levels] + [False])[labels.codes]


def _objects(values: Any) -> Any:
    return values.objects() if isinstance(values, Labels) else values


def _unless_undefined(result: Any, *operands: Any) -> Any:
    """A comparison with NaN would be false in silence, so it stays NaN."""
    unknown = sum(is_missing(x) for x in operands if isinstance(x, Labels) or not _is_text(x))
    return np.where(unknown, np.nan, result) if np.any(unknown) else result


def _equal(a: Any, b: Any) -> Any:
    if not _is_text(a) and not _is_text(b):
        return _unless_undefined(numeric(a) == numeric(b), a, b)
    for values, constant in ((a, b), (b, a)):
        if np.isscalar(constant) and not np.isscalar(values):
            return _unless_undefined(is_in(values, [constant]), values)
    return _unless_undefined(np.asarray(np.frompyfunc(_same, 2, 1)(_objects(a), _objects(b)), dtype=bool), a, b)


def _ordering(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: _unless_undefined(compare(numeric(a), numeric(b)), a, b)


def _logical(values: np.ndarray) -> np.ndarray:
    return values if np.isnan(values).any() else values != 0


def _or(a: Any, b: Any) -> np.ndarray:
    a, b = np.abs(numeric(a)), np.abs(numeric(b))
    return _logical(np.where((a > 0) | (b > 0), 1.0, a + b))


def _not(a: Any) -> np.ndarray:
    return _logical(1 - np.abs(np.sign(numeric(a))))


def _and(a: Any, b: Any) -> np.ndarray:
    return _not(_or(_not(a), _not(b)))


def _unequal(a: Any, b: Any) -> np.ndarray:
    return _not(_equal(a, b))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = numeric(test)
    for branch, other in ((yes, no), (no, yes)):
        if isinstance(branch, Labels) and not branch.declared and not _is_text(other):
            numeric(branch)  # text beside a number was meant to be numbers, and must not become a factor
    if _is_text(yes) or _is_text(no):
        branches = (np.asarray(_objects(branch), dtype=object) for branch in (yes, no))
        return as_labels(np.where(np.isnan(test), None, np.where(test != 0, *branches)))  # type: ignore[call-overload]
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def is_missing(x: Any) -> np.ndarray:
    return x.codes < 0 if isinstance(x, Labels) else np.isnan(numeric(x))


def _log(x: Any, base: Any = None) -> np.ndarray:
    return np.log(numeric(x)) if base is None else np.log(numeric(x)) / np.log(base)


def _factor(x: Any, levels: Any = None, labels: Any = None, contrasts: Any = None) -> Labels:
    found = as_labels(x)
    codes, names = found.codes, found.levels
    if levels is not None:
        names = tuple(plain_value(level) for level in np.ravel(np.asarray(levels, dtype=object)))
        codes = found.positions(names)
        if ((codes < 0) & (found.codes >= 0)).any():
            raise DataError(f"levels= leaves out {name_some(found[codes < 0].present())}.")
    if labels is not None:
        if levels is None or len(set(np.ravel(labels))) != len(names):
            raise FormulaError("labels= needs levels=, and one distinct label for each level.")
        names = tuple(plain_value(label) for label in np.ravel(labels))
    return Labels(codes, names, contrasts=contrasts)


def _categorical(data: Any, contrasts: Any = None, levels: Any = None) -> Labels:
    return _factor(data, levels=levels, contrasts=contrasts)


def _cut(x: Any, breaks: Any, right: bool = True, include_lowest: bool = False) -> Labels:
    x, edges = numeric(x), np.unique(numeric(breaks))
    if len(edges) < 2:
        raise FormulaError("give cut() its break points, as in cut(x, c(0, 2, Inf)).")
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes = np.where(x == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    # Levels are told apart by name, so the names take as many digits as that needs.
    digits = next(n for n in range(6, 18) if len({f"{edge:.{n}g}" for edge in edges}) == len(edges))
    template = "({},{}]" if right else "[{},{})"
    names = tuple(template.format(*pair) for pair in pairwise(f"{edge:.{digits}g}" for edge in edges))
    return Labels(np.where(codes < len(names), codes, -1), names)


def _as_numeric(x: Any) -> np.ndarray:
    if isinstance(x, Labels):
        raise NotNumbersError("convert text or categories to numbers in the table, where you can see the result.")
    return numeric(x)


def _sequence(start: float, to: float, by: float | None = None, length_out: int | None = None) -> np.ndarray:
    if length_out is not None:
        return np.linspace(start, to, int(length_out))
    step = by or (1 if to >= start else -1)
    if not 0 <= (to - start) / step <= 1e6:
        raise FormulaError("a sequence must step towards its end, in at most a million steps.")
    return start + step * np.arange(int((to - start) / step + 1e-10) + 1)


def _combine(*items: Any) -> np.ndarray:
    return np.concatenate([np.ravel(item) for item in items]) if items else np.empty(0)


def _strata(*columns: Any) -> Labels:
    """The combinations of the columns' levels that occur."""
    first, *others = map(as_labels, columns)
    for other in others:
        pairs = np.where((first.codes < 0) | (other.codes < 0), -1, first.codes * len(other.levels) + other.codes)
        found = np.unique(pairs[pairs >= 0])
        levels = tuple(
            f"{first.levels[i]}, {other.levels[j]}" for i, j in zip(*np.divmod(found, len(other.levels)), strict=True)
        )
        first = Labels(np.where(pairs < 0, -1, np.searchsorted(found, pairs)), levels)
    return first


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
OPERATOR_SPELLINGS = {"**": "^", "%": "%%", "//": "%/%", "in": "%in%", "~": "!", "not": "!"}
OPERATOR_SPELLINGS |= {"||": "|", "or": "|", "&&": "&", "and": "&"}

_ELEMENTWISE = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "sin", "cos", "tan", "tanh")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{label: _on_numbers(getattr(np, label)) for label in _ELEMENTWISE},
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
}
NUMPY_SPELLINGS = {f"np.{label}": label for label in (*_ELEMENTWISE, "log")}
NUMPY_SPELLINGS |= {"np.minimum": "pmin", "np.maximum": "pmax", "np.where": "ifelse", "np.isnan": "is.na"}
NUMPY_SPELLINGS |= {"np.ceil": "ceiling", "np.isin": "%in%"}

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


def relevel(x: Any, ref: Any) -> Labels:
    labels = as_labels(x)
    order = (plain_value(ref), *(level for level in labels.levels if level != plain_value(ref)))
    return Labels(labels.positions(order), order)


def check_reference(x: Any, ref: Any) -> None:
    require_level(plain_value(ref), tuple(as_labels(x).present()))


FUNCTIONS["relevel"] = relevel
