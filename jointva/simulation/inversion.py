"""Solves numeric outcomes for the columns of a table.

The model draws the value of an expression, such as ``log(bili)`` or ``days / 365.25``, and the table must hold the
column that gives it. Throughout, ``settled`` holds the columns whose values are already fixed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.source import OutcomeExpression
from ..errors import DataError, FormulaError, count_of, name_some
from ..formula.expressions import Expression, Frame
from ..formula.learners import Rescale

_N_BISECTIONS = 54  # enough to reach the last bit of a double

_BinaryInverse = Callable[[np.ndarray, np.ndarray], np.ndarray]

# For f(x) = y, these give x.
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
# The first of each pair gives the x for which f(x, c) = y, and the second the x for which f(c, x) = y.
_BINARY_INVERSES: dict[str, tuple[_BinaryInverse, _BinaryInverse]] = {
    "-": (lambda y, c: y + c, lambda y, c: c - y),
    "*": (lambda y, c: y / c, lambda y, c: y / c),
    "/": (lambda y, c: y * c, lambda y, c: c / y),
    "^": (lambda y, c: np.sign(y) * np.abs(y) ** (1 / c), lambda y, c: np.log(y) / np.log(c)),
    "log": (lambda y, c: c**y, lambda y, c: c ** (1 / y)),
}


class Equation(NamedTuple):
    """Says that an outcome's expression must take the simulated values."""

    outcome: OutcomeExpression
    values: np.ndarray  # for each row; NaN where the outcome is to be missing
    is_count: bool = False  # counts must come back exactly, and other values to within rounding


def _invert_symbolically(expression: Expression, column: str, y: np.ndarray, settled: Frame) -> np.ndarray | None:
    """Solves expression = y for a column, by undoing one function after another from the outside in.

    Returns None unless the column occurs once, and each function around it has a known inverse.
    """
    if expression.column == column:
        return y
    arguments = [*expression.arguments, *expression.keywords.values()]
    positions = [position for position, argument in enumerate(arguments) if column in argument.variables]
    if len(positions) != 1:
        return None
    (position,) = positions
    inner = arguments.pop(position)
    others = [argument(settled) for argument in arguments]

    function = expression.function
    if isinstance(function, Rescale):
        y = y * function.spread + function.centre
    elif not isinstance(function, str):
        return None
    elif function == "+":
        y = y - sum(others)
    elif not others and function in _INVERSES:
        y = _INVERSES[function](y)
    elif len(others) == 1 and function in _BINARY_INVERSES:
        y = _BINARY_INVERSES[function][position](y, others[0])
    else:
        return None
    return _invert_symbolically(inner, column, y, settled)


def _monotone_direction(values: np.ndarray) -> float:
    """Returns 1 if the values rise and never fall, -1 if they fall and never rise, and otherwise 0."""
    if len(values) < 2:
        return 0.0
    direction = np.sign(values[-1] - values[0])
    return direction if (direction * np.diff(values) >= 0).all() else 0.0


def _invert_by_bisection(expression: Expression, column: str, y: np.ndarray) -> np.ndarray | None:
    """Solves expression = y for its only column.

    Returns None unless the expression is monotone wherever it is defined, or at least for positive values.
    """
    # The grid covers all orders of magnitude, and is dense just below 1 for functions of a proportion.
    magnitudes = np.concatenate([np.logspace(-100, 100, 801), 1 - np.logspace(-16, -1, 31)])
    grid = np.unique([-magnitudes, magnitudes])
    grid_values = np.asarray(expression({column: grid}), dtype=float)
    is_defined = np.isfinite(grid_values)

    for in_domain in (is_defined, is_defined & (grid > 0)):
        x = grid[in_domain]
        values = grid_values[in_domain]
        direction = _monotone_direction(values)
        if not direction:
            continue
        above = np.clip(np.searchsorted(direction * values, direction * y), 1, len(x) - 1)
        low = x[above - 1]
        high = x[above]
        for _ in range(_N_BISECTIONS):
            middle = 0.5 * (low + high)
            is_below_root = direction * (expression({column: middle}) - y) < 0
            low = np.where(is_below_root, middle, low)
            high = np.where(is_below_root, high, middle)
        return high
    return None


def _mismatches(equation: Equation, columns: Frame) -> np.ndarray:
    """Returns whether, in each row, the outcome evaluated on the columns misses its simulated value."""
    target = equation.values
    is_present = ~np.isnan(target)
    if equation.is_count:
        tolerance: np.ndarray | float = 0.0
    else:
        mean_size = np.abs(target[is_present]).sum() / max(is_present.sum(), 1)
        tolerance = 1e-9 * (np.abs(target) + mean_size)
    is_close = np.abs(equation.outcome.expression(columns) - target) <= tolerance
    return is_present & ~is_close


def invert_where_possible(equation: Equation, column: str, settled: Frame) -> np.ndarray | None:
    """Returns the values of a column that solve the equation, with NaN in the rows where none does.

    Returns None if there is no known way to invert the expression.
    """
    expression = equation.outcome.expression
    with np.errstate(all="ignore"):
        solution = _invert_symbolically(expression, column, equation.values, settled)
        if solution is None and expression.variables == {column}:
            solution = _invert_by_bisection(expression, column, equation.values)
    if solution is None:
        return None

    solution = np.where(np.isnan(equation.values), np.nan, solution)
    if equation.is_count:
        rounded = np.round(solution)
        if not _mismatches(equation, settled | {column: rounded}).any():
            return rounded
    return np.where(_mismatches(equation, settled | {column: solution}), np.nan, solution)


def _invert_everywhere(equation: Equation, column: str, settled: Frame) -> np.ndarray:
    """Returns the values of a column that solve the equation, and raises unless every row has one."""
    label = equation.outcome.label
    solution = invert_where_possible(equation, column, settled)
    if solution is None:
        raise FormulaError(f"{label} cannot be solved for {column!r}. Give it a column of its own, and model that.")
    is_unsolved = np.isnan(solution) & ~np.isnan(equation.values)
    if is_unsolved.any():
        raise DataError(
            f"the model gave {label} {count_of(int(is_unsolved.sum()), 'value')} that no {column!r} leads to, such as "
            f"{equation.values[is_unsolved][0]:.6g}. Give {label} a column of its own, and model that."
        )
    return solution


def solve(equations: Sequence[Equation], settled: Frame) -> dict[str, np.ndarray]:
    """Returns the equations' columns that are not settled yet. Every equation is checked by evaluating it forwards.

    The equation with the fewest unknown columns goes first, as its solution may leave only one in the next.
    """
    solved: dict[str, np.ndarray] = {}
    pending = list(equations)
    while pending:
        available = settled | solved
        unknowns = [[column for column in equation.outcome.columns if column not in available] for equation in pending]
        easiest = min(range(len(pending)), key=lambda position: len(unknowns[position]))
        equation = pending.pop(easiest)
        unknown = unknowns[easiest]

        label = equation.outcome.label
        if len(unknown) > 1:
            raise FormulaError(
                f"{label} does not settle its columns {name_some(unknown)}. "
                "Give it a column of its own, and model that."
            )
        if unknown:
            solved[unknown[0]] = _invert_everywhere(equation, unknown[0], available)
        elif _mismatches(equation, available).any():
            raise FormulaError(
                f"{label} cannot take the simulated values, as it is already settled by a constant, a covariate or "
                "another outcome. Give it a column of its own."
            )
    return solved
