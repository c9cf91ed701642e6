"""A hazard's associations as functions of variables, where each call such as ``value(bili)`` is one variable."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ...design.events import EventSpec
from ...design.features import AssociationFactor, Combination, Feature
from ...formula.columns import Columns
from ...formula.expressions import Expression


def association_calls(event: EventSpec) -> dict[str, Feature]:
    """Returns the feature of each call in a hazard, by its name and without a weight."""
    return {feature.name: replace(feature, weight=1.0) for feature in event.features if feature.kind != "constant"}


def _apply(operator: str, *operands: Expression) -> Expression:
    """Returns the sum or the product of some expressions."""
    return reduce(lambda left, right: Expression(function=operator, arguments=(left, right)), operands)


def _of_combination(combination: Combination) -> Expression:
    """Returns a linear combination as an expression of its calls."""
    summands = []
    for feature in combination:
        weight = Expression(constant=feature.weight)
        if feature.kind == "constant":
            summands.append(weight)
        else:
            call = Expression(column=feature.name)
            summands.append(call if feature.weight == 1 else _apply("*", weight, call))
    return _apply("+", *summands)


def _substituted(expression: Expression, argument: Expression) -> Expression:
    """Returns a function of one column with another expression in the place of that."""
    if expression.column is not None:
        return argument
    return replace(
        expression,
        arguments=tuple(_substituted(child, argument) for child in expression.arguments),
        keywords={keyword: _substituted(child, argument) for keyword, child in expression.keywords.items()},
    )


def _of_factor(factor: AssociationFactor) -> Expression:
    """Returns a factor as an expression of its calls. If it is a function, that gives all its columns."""
    argument = _of_combination(factor.argument)
    return argument if factor.function is None else _substituted(factor.function, argument)


def _stacked(*columns: np.ndarray) -> np.ndarray:
    """Joins the columns of ranef(m)."""
    return np.array(columns)


def _expression_of(event: EventSpec, name: str) -> Expression:
    """Returns the factor of this name as an expression of its calls."""
    by_column = {}
    for association in event.associations:
        functions = [factor for factor in association.factors if factor.name == name]
        if functions:
            by_column[functions[0].column] = functions
    if len(by_column) > 1 and by_column[0][0].function is None:
        effects = tuple(_of_factor(by_column[column][0]) for column in sorted(by_column))
        return Expression(function=_stacked, arguments=effects)
    return _apply("*", *map(_of_factor, by_column[0]))


def association_columns(event: EventSpec) -> Columns:
    """Returns the columns that the coefficients alpha multiply, as functions of the calls and the covariates."""
    factor_for = {
        factor: replace(factor, expression=_expression_of(event, factor.name))
        for factor in event.multipliers.factors
        if factor.name in event.association_factors
    }
    products = tuple(tuple(factor_for.get(f, f) for f in factors) for factors in event.multipliers.products)
    return Columns(products, event.multipliers.time)
