"""Whether a rise in a variable, or its doubling, has the same effect wherever it starts.

That is read from the formula, and never tried on values: a spline or a threshold is straight over most of the line.
"""

from collections.abc import Callable, Iterable

from ...formula.columns import Product
from ...formula.expressions import Expression
from ...formula.learners import Rescale

Shape = Callable[[Expression, str], bool]  # tells whether an expression is some function of the named variable

_LOGARITHMS = ("log", "log2", "log10")


def _scaled_argument(expression: Expression, variable: str) -> Expression | None:
    """Returns x if the expression is x times or over something free of the variable, and otherwise None."""
    dependent = [argument for argument in expression.arguments if variable in argument.variables]
    if len(dependent) != 1:
        return None
    is_numerator = expression.function == "/" and dependent[0] is expression.arguments[0]
    return dependent[0] if is_numerator or expression.function in ("*", "I") else None


def _is_linear_in(shape: Shape, expression: Expression, variable: str) -> bool:
    """Tells whether an expression is a + b f, where f has the shape, and a and b are free of the variable."""
    if variable not in expression.variables or shape(expression, variable):
        return True
    if isinstance(expression.function, Rescale) or expression.function in ("+", "-"):
        return all(_is_linear_in(shape, argument, variable) for argument in expression.arguments)
    argument = _scaled_argument(expression, variable)
    return argument is not None and _is_linear_in(shape, argument, variable)


def is_itself(expression: Expression, variable: str) -> bool:
    """Tells whether an expression is the variable as it stands."""
    return expression.column == variable


def is_multiple(expression: Expression, variable: str) -> bool:
    """Tells whether an expression is proportional to the variable, as after a change of units."""
    if is_itself(expression, variable):
        return True
    argument = _scaled_argument(expression, variable)
    return argument is not None and is_multiple(argument, variable)


def is_logarithm(expression: Expression, variable: str) -> bool:
    """Tells whether an expression is the log of a multiple of the variable, to any base."""
    if expression.function not in _LOGARITHMS or not expression.arguments:
        return False
    x, *base = expression.arguments
    return is_multiple(x, variable) and not any(option.variables for option in (*base, *expression.keywords.values()))


def is_linear_in_logarithm(expression: Expression, variable: str) -> bool:
    """Tells whether every doubling of the variable changes an expression by the same amount."""
    return _is_linear_in(is_logarithm, expression, variable)


def are_linear_in(shape: Shape, products: Iterable[Product], variable: str) -> bool:
    """Tells whether all these columns are linear in a function of the variable that has this shape."""
    for factors in products:
        dependent = [factor for factor in factors if variable in factor.expression.variables]
        if len(dependent) > 1:
            return False
        for factor in dependent:
            if factor.coding is not None or not _is_linear_in(shape, factor.expression, variable):
                return False
    return True
