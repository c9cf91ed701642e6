"""Finds the columns of a table from the values that its responses, times and statuses are to have."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..data.source import OutcomeExpression
from ..data.tables import Table
from ..errors import DataError, FormulaError, count_of, name_some
from ..formula.expressions import Expression, Frame
from ..formula.labels import as_labels, plain_value
from ..formula.learners import Rescale
from .plan import columns_at

_MOST_EXAMPLES = 10_000

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": lambda y: y,
    "as.numeric": lambda y: y,
    "-": np.negative,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10.0**y,
    "log1p": np.expm1,
    "exp": np.log,
    "expm1": np.log1p,
    "sqrt": np.square,
    "qlogis": special.expit,
    "plogis": special.logit,
    "asin": np.sin,
    "asinh": np.sinh,
    "atan": np.tan,
    "tanh": np.arctanh,
}
# For f(x, c) = y, the x; and then for f(c, x) = y.
_BINARY_INVERSES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "-": (lambda y, c: y + c, lambda y, c: c - y),
    "*": (lambda y, c: y / c, lambda y, c: y / c),
    "/": (lambda y, c: y * c, lambda y, c: c / y),
    "^": (lambda y, c: np.sign(y) * np.abs(y) ** (1 / c), lambda y, c: np.log(y) / np.log(c)),
    "log": (lambda y, c: c**y, lambda y, c: c ** (1 / y)),
}


def _peel(expression: Expression, column: str, y: np.ndarray, known: Frame) -> np.ndarray | None:
    """Undoes one function after another, if the column occurs once and each has a known inverse."""
    if expression.column == column:
        return y
    function, arguments = expression.function, [*expression.arguments, *expression.keywords.values()]
    places = [place for place, argument in enumerate(arguments) if column in argument.variables]
    if len(places) != 1:
        return None
    inner = arguments.pop(places[0])
    others = [argument(known) for argument in arguments]
    if isinstance(function, Rescale):
        y = y * function.spread + function.centre
    elif not isinstance(function, str):
        return None
    elif function == "+":
        y = y - sum(others)
    elif not others and function in _INVERSES:
        y = _INVERSES[function](y)
    elif len(others) == 1 and function in _BINARY_INVERSES:
        y = _BINARY_INVERSES[function][places[0]](y, others[0])
    else:
        return None
    return _peel(inner, column, y, known)


def _bisect(expression: Expression, column: str, y: np.ndarray) -> np.ndarray | None:
    """For a function of one column that rises or falls wherever it is defined."""
    sizes = np.concatenate([np.logspace(-100, 100, 801), 1 - np.logspace(-16, -1, 31)])
    grid = np.unique([-sizes, sizes])
    values = np.asarray(expression({column: grid}), dtype=float)
    for side in (np.isfinite(values), np.isfinite(values) & (grid > 0)):
        x, own = grid[side], values[side]
        if len(x) > 1 and (direction := np.sign(own[-1] - own[0])) and (direction * np.diff(own) >= 0).all():
            place = np.clip(np.searchsorted(direction * own, direction * y), 1, len(x) - 1)
            low, high = x[place - 1], x[place]
            for _ in range(54):
                middle = 0.5 * (low + high)
                short = direction * (expression({column: middle}) - y) < 0
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            return high
    return None


class Equation(NamedTuple):
    outcome: OutcomeExpression
    values: np.ndarray  # NaN where the outcome is to be missing
    is_whole: bool = False  # counts must come back exactly


def _misses(equation: Equation, columns: Frame) -> np.ndarray:
    wanted = equation.values
    given = ~np.isnan(wanted)
    margin = 0.0 if equation.is_whole else 1e-9 * (np.abs(wanted) + np.abs(wanted[given]).sum() / max(given.sum(), 1))
    return given & ~(np.abs(equation.outcome.expression(columns) - wanted) <= margin)


def invert_where_possible(equation: Equation, column: str, known: Frame) -> np.ndarray | None:
    """A column under which the outcome has its values, with NaN where there is none; None if no way is known."""
    expression, wanted = equation.outcome.expression, equation.values
    with np.errstate(all="ignore"):
        found = _peel(expression, column, wanted, known)
        if found is None and expression.variables == {column}:
            found = _bisect(expression, column, wanted)
    if found is None:
        return None
    found = np.where(np.isnan(wanted), np.nan, found)
    if equation.is_whole and not _misses(equation, known | {column: np.round(found)}).any():
        return np.round(found)
    return np.where(_misses(equation, known | {column: found}), np.nan, found)


def _invert(equation: Equation, column: str, known: Frame) -> np.ndarray:
    label, wanted = equation.outcome.label, equation.values
    found = invert_where_possible(equation, column, known)
    if found is None:
        raise FormulaError(f"{label} cannot be solved for {column!r}. Give it a column of its own, and model that.")
    if (misses := np.isnan(found) & ~np.isnan(wanted)).any():
        raise DataError(
            f"the model gave {label} {count_of(int(misses.sum()), 'value')} that no {column!r} leads to, such as "
            f"{wanted[misses][0]:.6g}. Give {label} a column of its own, and model that."
        )
    return found


def solve(equations: Sequence[Equation], known: Frame) -> dict[str, np.ndarray]:
    """The columns that are not known yet. Every equation is checked by evaluating it forwards."""
    found: dict[str, np.ndarray] = {}
    waiting = list(equations)
    while waiting:
        unknowns = [[c for c in own.outcome.columns if c not in known and c not in found] for own in waiting]
        place = min(range(len(waiting)), key=lambda k: len(unknowns[k]))
        equation, unknown = waiting.pop(place), unknowns[place]
        label = equation.outcome.label
        if len(unknown) > 1:
            raise FormulaError(
                f"{label} does not settle its columns {name_some(unknown)}. Give it a column of its own, and model that."
            )
        if unknown:
            found[unknown[0]] = _invert(equation, unknown[0], known | found)
        elif _misses(equation, known | found).any():
            raise FormulaError(
                f"{label} cannot take the simulated values, as it is already settled by a constant, a covariate or "
                "another outcome. Give it a column of its own."
            )
    return found


def _observed(table: Table, columns: list[str]) -> Table:
    """The table's combinations of values, the commonest first."""
    codes = pd.DataFrame({label: pd.factorize(table.series(label))[0] for label in columns})[~table.missing(columns)]
    sizes = codes.groupby(columns)[columns[0]].transform("size")
    rows = sizes[~codes.duplicated()].sort_values(ascending=False, kind="stable").index.to_numpy()
    return Table(pd.DataFrame(columns_at(table, columns, rows[:_MOST_EXAMPLES])))


def _candidates(column: str, outcomes: Sequence[OutcomeExpression], levels: Sequence[Any], filler: str) -> Any:
    """The constants that a column meets in the formulas, and something that is none of them."""
    parts = [part for own in outcomes for part in own.expression.walk() if part.variables == {column}]
    constants = [own.constant for part in parts for own in (*part.arguments, *part.keywords.values())]
    met = [plain_value(value) for own in constants if own is not None for value in np.ravel(own)]
    if any(isinstance(level, str) for level in levels):
        return pd.Categorical(levels, levels, ordered=True)
    if texts := [value for value in met if isinstance(value, str)]:
        return np.array([*dict.fromkeys([*texts, filler])], dtype=object)
    numbers = [value + 0 for value in met if isinstance(value, int | float) and np.isfinite(value)]
    nearby = sorted((value + step for value in numbers for step in (-1, 1)), key=lambda value: (value < 0, value))
    return np.array([*dict.fromkeys([*levels, *numbers, *[0, 1] * (not numbers), *nearby])])


def _examples(
    outcomes: Sequence[OutcomeExpression], observed: Table | None, levels: Any, filler: str
) -> Iterator[Table]:
    columns = sorted({column for own in outcomes for column in own.columns})
    if observed is not None:
        yield _observed(observed, columns)
    choices = [_candidates(column, outcomes, levels, filler) for column in columns]
    places = np.array(list(product(*(range(len(own)) for own in choices))))
    yield Table(pd.DataFrame({c: own[place] for c, own, place in zip(columns, choices, places.T, strict=True)}))


def choose(
    outcomes: Sequence[OutcomeExpression],
    patterns: Sequence[Sequence[Any]],
    drawn: np.ndarray,
    known: Any,
    observed: Table | None,
    filler: str,
    levels: Sequence[Any] = (),
) -> dict[str, Any]:
    """Columns under which the outcomes take the values ``patterns[drawn]``; missing where ``drawn`` is -1.

    They are coded as in the ``observed`` table if they can be. ``filler`` is the text for none of those in a formula.
    """
    labels = " and ".join(dict.fromkeys(own.label for own in outcomes))
    if taken := sorted({column for own in outcomes for column in own.columns if column in known}):
        raise FormulaError(
            f"{labels} uses {name_some(taken)}, which is also a covariate or another outcome. Give it a column of its own."
        )
    for table in _examples(outcomes, observed, levels, filler):
        frame = table.frame(table.columns, np.arange(len(table)))
        values = [as_labels(own.expression(frame)) for own in outcomes]
        matches = np.array(
            [np.all([own.positions([y]) == 0 for own, y in zip(values, ys, strict=True)], axis=0) for ys in patterns]
        )
        if matches.sum(axis=1)[drawn[drawn >= 0]].all():
            rows = np.append(matches.argmax(axis=1), -1)[drawn]
            return {c: table.series(c).reindex(rows).array for c in table.columns}
    raise FormulaError(
        f"no values of {name_some(list(table.columns))} were found for every outcome of {labels}. Write each as a column "
        "of its own, or as a comparison such as status == 'dead'."
    )
