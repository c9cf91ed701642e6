"""Expressions bound to data: whatever they learnt from the fitted rows is frozen inside them.

A bound expression therefore gives a row the same value whichever other rows are evaluated with it. That lets it be
used at other times, on each shard and on new data.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, FormulaError, JointVAError, collecting_warnings, name_some, warn
from ..limits import MAX_COLUMNS
from .bases import Basis
from .functions import NUMPY_SPELLINGS, OPERATOR_SPELLINGS, OPERATORS, check_reference, is_in, numeric
from .labels import Labels, as_labels
from .learners import LEARNERS, SUMMARIES
from .names import column_of, is_builtin, is_redefined, look_up, python_keywords, rowwise_builtin
from .samples import Frame, Sample, SampleValues
from .syntax import Node

_TRIAL_ROWS = 20


def take(frame: Frame, rows: np.ndarray | slice) -> Frame:
    """Returns the frame at some rows, given as positions, a mask or a slice."""
    return {column: values[rows] for column, values in frame.items()}


@dataclass(frozen=True, eq=False)
class Expression:
    """A column, a constant, or a function of other expressions."""

    column: str | None = None  # the name of the column, if it is one
    constant: Any = None  # the value, if there is neither a column nor a function
    function: Any = None  # the name of a built-in one, or a callable such as a Basis or a UserFunction
    arguments: tuple["Expression", ...] = ()  # the function's positional arguments
    keywords: Mapping[str, "Expression"] = field(default_factory=dict)  # its named arguments

    def __call__(self, frame: Frame) -> Any:
        """Evaluates the expression, as a constant, `Labels`, or an array of (rows,) or (columns, rows)."""
        if self.function is None:
            return self.constant if self.column is None else frame[self.column]

        function = rowwise_builtin(self.function) if isinstance(self.function, str) else self.function
        arguments = [argument(frame) for argument in self.arguments]
        keywords = {keyword: argument(frame) for keyword, argument in self.keywords.items()}
        with np.errstate(all="ignore"):  # values that are not finite are reported later, with their rows
            return function(*arguments, **keywords)

    @property
    def _children(self) -> tuple["Expression", ...]:
        return (*self.arguments, *self.keywords.values())

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the columns that are read. A constant has none."""
        columns = frozenset() if self.column is None else frozenset([self.column])
        return columns.union(*(child.variables for child in self._children))

    def walk(self) -> Iterator["Expression"]:
        """Yields this expression and all those inside it."""
        yield self
        for child in self._children:
            yield from child.walk()


@dataclass(frozen=True)
class UserFunction:
    """A function from the user's program, or a pandas method or attribute. It gets columns as pandas Series."""

    label: str  # the function's name, or a path of attributes of the first argument, such as str.lower
    target: Any = None  # the function itself; None for a path of attributes
    is_call: bool = True  # false for an attribute that is only read, such as values

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        series_arguments = [_to_pandas(value) for value in arguments]
        target = self.target
        if target is None:
            owner = series_arguments.pop(0)
            target = reduce(getattr, self.label.split("."), owner)
        if not self.is_call:
            return _from_pandas(target)

        series_keywords = {keyword: _to_pandas(value) for keyword, value in keywords.items()}
        return _from_pandas(target(*series_arguments, **series_keywords))


def _to_pandas(value: Any) -> Any:
    """Copies a column to a Series, so that the user's function cannot change the data. Anything else passes as is."""
    if isinstance(value, Labels):
        return pd.Series(value.objects())
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return pd.Series(value, copy=True)
    return value


def _from_pandas(result: Any) -> Any:
    """Converts the result of the user's function: text and categories to `Labels`, and a table to (columns, rows)."""
    if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(result)
        return Labels(categorical.codes.astype(np.intp), tuple(map(str, categorical.categories)))
    if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray):
        return result

    values = np.asarray(result).T
    is_text = values.dtype.kind in "OU" and values.ndim == 1
    return as_labels(values) if is_text else values


@dataclass(frozen=True)
class Binder:
    """Turns syntax into an `Expression`, learning any knots, scales and summaries from the fitted rows.

    In a hazard, functions of time learn from the event times instead, and take their boundaries from the follow-up.
    """

    rows: Sample  # the fitted rows
    scope: Mapping[str, Any]  # the user's variables
    time: str | None = None  # in a hazard, the name of the time column
    at_events: Sample | None = None  # in a hazard, the rows at the event times
    at_ends: Sample | None = None  # in a hazard, the rows at time zero and at the ends of follow-up

    def sample(self, expression: Expression) -> Sample:
        """Returns the rows that an expression learns from."""
        if self.at_events is not None and self.time in expression.variables:
            return self.at_events
        return self.rows

    def __call__(self, node: Node) -> Expression:
        """Binds a node and evaluates it once, so that any error is raised here and quotes the formula."""
        return self.with_values(node)[0]

    def with_values(self, node: Node) -> tuple[Expression, Any]:
        """Binds a node, and also returns its values at the sample's rows. A basis is only tried on a few."""
        try:
            expression = self._bind(node)
            frame = self.sample(expression).frame
            if isinstance(expression.function, Basis):  # it has met all the rows in learning its knots
                frame = take(frame, slice(_TRIAL_ROWS))
            values = expression(frame)
        except JointVAError as error:
            raise type(error)(f"in {node}, {error}") from None
        except Warning:  # the user's filter has made a warning an error
            raise
        except Exception as error:
            raise FormulaError(f"{node} cannot be evaluated: {type(error).__name__}: {error}") from error

        if not expression.variables and np.ndim(values) > 0:
            raise FormulaError(
                f"{node} uses no column. Put its values in the table, so that they stay with their rows."
            )
        return expression, values

    def _bind(self, node: Node) -> Expression:
        match node.kind:
            case "number":
                return Expression(constant=int(node.label) if node.label.isdigit() else float(node.label))
            case "text":
                return Expression(constant=node.label)
            case "group":
                return self._bind(node.children[0])
            case "name":
                return self._bind_name(node.label)
            case "call":
                return self._bind_call(node)
            case "binary" | "unary":
                operator = OPERATOR_SPELLINGS.get(node.label, node.label)
                return self._apply(operator, list(map(self._bind, node.children)), {})
            case "list":
                return self._apply("c", list(map(self._bind, node.children)), {})
            case "attribute":
                owner = self._bind(node.children[0])
                return self._apply(UserFunction(node.label, is_call=False), [owner], {})
            case "index":
                container, key = map(self._bind, node.children)
                if not container.variables and isinstance(key.constant, int | str):
                    return Expression(constant=container.constant[key.constant])
        raise FormulaError(f"{node} is not supported here.")

    def _bind_name(self, name: str) -> Expression:
        """Binds a column, an attribute of a column, or else a variable or constant."""
        column = column_of(name, self.rows.frame)
        if column is None:
            return Expression(constant=look_up(name, self.scope))
        if column == name:
            return Expression(column=column)
        attribute = UserFunction(name.removeprefix(f"{column}."), is_call=False)
        return self._apply(attribute, [Expression(column=column)], {})

    def _bind_call(self, node: Node) -> Expression:
        """Binds a call of a method, a built-in function or one of the user's functions."""
        name = node.function
        arguments = [self._bind(argument) for argument in node.arguments]
        keywords = {keyword: self._bind(argument) for keyword, argument in node.keywords.items()}

        if name is None:  # a method of an expression, as in (x + 1).clip(0)
            method = node.children[0]
            owner = self._bind(method.children[0])
            return self._apply(UserFunction(method.label), [owner, *arguments], keywords)

        if is_builtin(name) and not is_redefined(name, self.scope):
            name = NUMPY_SPELLINGS.get(name, name)
            if keywords:
                keywords = dict(zip(python_keywords(name, keywords).values(), keywords.values(), strict=True))
            if name not in LEARNERS and name not in SUMMARIES:
                return self._apply(name, arguments, keywords)
            with collecting_warnings() as warnings:
                learnt = self._learn(name, arguments, keywords)
            for message, category in warnings:
                warn(f"In {node}, {message}", category)
            return learnt

        column = column_of(name, self.rows.frame)
        if column is not None and column != name:  # a method of a column, as in x.clip(0)
            function = UserFunction(name.removeprefix(f"{column}."))
            return self._apply(function, [Expression(column=column), *arguments], keywords)

        return self._apply(UserFunction(name, look_up(name, self.scope)), arguments, keywords)

    def _apply(
        self, function: str | UserFunction, arguments: list[Expression], keywords: dict[str, Expression]
    ) -> Expression:
        """Binds a function that learns nothing, and checks its arguments. A function of constants is a constant."""
        expression = Expression(function=function, arguments=tuple(arguments), keywords=keywords)
        sample = self.sample(expression)
        if not expression.variables:
            return _constant(expression(sample.frame))
        if isinstance(function, UserFunction):
            return _checked_user_call(expression, sample)

        if function == "c":
            raise FormulaError("c() and lists take constants, not columns.")
        if function in ("==", "!=", "%in%"):
            _warn_of_absent_levels(arguments, sample)
        elif function == "relevel":
            named_arguments = [keywords[keyword] for keyword in ("x", "ref") if keyword in keywords]
            x, reference = arguments + named_arguments
            check_reference(sample.labels(x, MAX_COLUMNS), reference.constant)
        elif function in OPERATORS and any(np.ndim(argument.constant) for argument in arguments):
            raise FormulaError("a column meets a vector from outside the table. Put that vector in the table.")
        return expression

    def _learn(self, name: str, arguments: list[Expression], keywords: dict[str, Expression]) -> Expression:
        """Binds a learner such as ns(), which gives a frozen function, or a summary such as mean(), a constant."""
        if "x" in keywords:
            arguments = [keywords.pop("x"), *arguments]
        x, *options = arguments
        options_are_constant = not any(option.variables for option in (*options, *keywords.values()))
        if not options_are_constant or (name in LEARNERS and not x.variables):
            raise FormulaError(f"{name}() takes one column, and constants after it.")

        def numbers(frame: Frame) -> np.ndarray:
            return np.ravel(numeric(x(frame)))

        sample = self.sample(x)
        values = sample.values(numbers) if x.variables else SampleValues.of(numbers({}))
        if not values.n:
            raise DataError("there is no finite value.")

        positional = [option.constant for option in options]
        named = {keyword: option.constant for keyword, option in keywords.items()}
        if name in SUMMARIES:
            return _constant(SUMMARIES[name](values, *positional, **named))

        span = values.range
        if sample is self.at_events and self.at_ends is not None:
            span = np.append(span, self.at_ends.values(numbers).range)
        function = LEARNERS[name](values, span[np.isfinite(span)], *positional, **named)
        return Expression(function=function, arguments=(x,))


def _constant(value: Any) -> Expression:
    """Wraps a value as a constant, with `Labels` as an array of their levels and numpy's scalars as Python's."""
    if isinstance(value, Labels):
        value = value.objects()
    elif isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    return Expression(constant=value)


def _checked_user_call(expression: Expression, sample: Sample) -> Expression:
    """Returns the call of a `UserFunction` if it works row by row, or its result as a constant if it is a summary.

    A summary such as ``age.mean()`` needs all the rows at once, so it is refused if they are spread over shards.
    """
    values = expression(sample.frame)
    any_column = next(iter(expression.variables))
    n_rows = len(sample.frame[any_column])
    shape = (len(values),) if isinstance(values, Labels) else np.shape(values)
    has_value_for_each_row = shape[-1:] == (n_rows,)

    if not has_value_for_each_row and sample.over_shards is None:
        return _constant(values)
    if not has_value_for_each_row or not _is_rowwise(expression, sample.frame):
        raise FormulaError(
            "the function's result for a row depends on the other rows, so it would mean something else at "
            "other times, in other shards or in new data. Use ns(), bs(), poly(), scale(), mean() or sd(), "
            "or put its values in the table."
        )
    return expression


def _is_rowwise(expression: Expression, frame: Frame) -> bool:
    """Tells whether every third row, taken in reverse order, gets the same value alone as among all the rows."""
    inputs = {column: frame[column] for column in expression.variables}
    n_rows = len(next(iter(inputs.values())))
    subset = np.arange(n_rows)[::-3]
    on_all_rows = expression(inputs)
    on_subset = expression(take(inputs, subset))

    if isinstance(on_all_rows, Labels):
        return bool(np.array_equal(on_all_rows.objects()[subset], on_subset.objects()))
    expected = on_all_rows[..., subset]
    return np.shape(on_subset) == expected.shape and np.allclose(expected, on_subset, rtol=1e-9, atol=0, equal_nan=True)


def _warn_of_absent_levels(operands: list[Expression], sample: Sample) -> None:
    """Warns if a categorical column is compared with a constant that is none of its levels, and so may be misspelt."""
    for side, other_side in (operands, operands[::-1]):
        if side.column is None or other_side.variables or not isinstance(side(sample.frame), Labels):
            continue
        labels = sample.labels(side, MAX_COLUMNS)
        each_level = Labels(np.arange(len(labels.levels)), labels.levels)
        for constant in np.ravel(other_side.constant):
            if not is_in(each_level, [constant]).any():
                warn(
                    f"{side.column!r} is compared with {name_some([constant])}, but only holds "
                    f"{name_some(labels.present(), 12)}.",
                    DataWarning,
                )
