"""Expressions bound to data: whatever they learnt from the fitted rows is frozen inside them."""

import builtins
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, FormulaError, JointVAError, did_you_mean, name_some, warn
from ..limits import MAX_COLUMNS
from . import functions
from .functions import CONSTANTS, FUNCTIONS, NUMPY_SPELLINGS, OPERATOR_SPELLINGS, OPERATORS
from .labels import Labels, as_labels
from .learners import LEARNERS, SUMMARIES
from .samples import Frame, Sample, SampleValues
from .syntax import Node

_KEYWORD_SPELLINGS = {"Boundary_knots": "boundary_knots", "include_intercept": "intercept", "from": "start"}
_PYTHON_BUILTINS = {label: getattr(builtins, label) for label in ("float", "int", "bool", "str", "len", "list")}


def take(frame: Frame, rows: Any) -> Frame:
    return {label: values[rows] for label, values in frame.items()}


@dataclass(frozen=True, eq=False)
class Expression:
    """A column (by name), a constant, or a function of other expressions."""

    column: str | None = None
    constant: Any = None
    function: Any = None  # the name of a built-in one, or a callable
    arguments: tuple["Expression", ...] = ()
    keywords: Mapping[str, "Expression"] = field(default_factory=dict)

    def __call__(self, frame: Frame) -> Any:
        if self.function is None:
            return self.constant if self.column is None else frame[self.column]
        function = _builtin(self.function) if isinstance(self.function, str) else self.function
        arguments = [argument(frame) for argument in self.arguments]
        keywords = {label: value(frame) for label, value in self.keywords.items()}
        with np.errstate(all="ignore"):  # what is not finite is reported with its rows
            return function(*arguments, **keywords)

    @cached_property
    def variables(self) -> frozenset[str]:
        own = frozenset() if self.column is None else frozenset([self.column])
        return own.union(*(child.variables for child in (*self.arguments, *self.keywords.values())))

    def walk(self) -> Iterator["Expression"]:
        yield self
        for child in (*self.arguments, *self.keywords.values()):
            yield from child.walk()


def _builtin(label: str) -> Callable[..., Any]:
    return OPERATORS.get(label) or FUNCTIONS[label]


@dataclass(frozen=True)
class UserFunction:
    """The caller's function, or a path of attributes of the first argument. It gets pandas Series."""

    label: str
    target: Any = None
    is_call: bool = True

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        given = [_to_series(value) for value in arguments]
        target = self.target if self.target is not None else reduce(getattr, self.label.split("."), given.pop(0))
        result = (
            target(*given, **{key: _to_series(value) for key, value in keywords.items()}) if self.is_call else target
        )
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            categories = pd.Categorical(result)
            return Labels(categories.codes.astype(np.intp), tuple(map(str, categories.categories)))
        if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray):
            return result
        values = np.asarray(result).T
        return as_labels(values) if values.dtype.kind in "OU" and values.ndim == 1 else values


def _to_series(value: Any) -> Any:
    if isinstance(value, Labels):
        return pd.Series(value.objects())
    return pd.Series(value, copy=True) if isinstance(value, np.ndarray) and value.ndim == 1 else value


def column_of(node: Node, columns: Any, scope: Mapping[str, Any]) -> str | None:
    """The column that a name reads: itself, or the front of a method path such as ``age.mean``."""
    if node.label in columns:
        return node.label
    front = node.label
    while "." in front:
        front, attribute = front.rpartition(".")[0], node.label[len(front.rpartition(".")[0]) + 1 :].partition(".")[0]
        if front in columns and hasattr(pd.Series, attribute):
            return front
    return None


def used_columns(node: Node, columns: Any, scope: Mapping[str, Any]) -> list[str]:
    """The columns that an expression reads. A name that is neither a column nor known otherwise is an error."""
    found = []
    called = {id(part.children[0]) for part in node.walk() if part.kind == "call"}
    for part in node.walk():
        if part.kind != "name" or (id(part) in called and _is_known_function(part.label)):
            continue
        front = part.label.partition(".")[0]
        if (column := column_of(part, columns, scope)) is not None:
            found.append(column)
        elif not (front in scope or front in CONSTANTS or front in _PYTHON_BUILTINS or id(part) in called):
            raise FormulaError(f"there is no column {part.label!r}.{did_you_mean(part.label, columns)}")
    if not found and node.kind == "name":
        raise FormulaError(f"there is no column {node.label!r}.{did_you_mean(node.label, columns)}")
    return list(dict.fromkeys(found))


def _is_known_function(label: str) -> bool:
    return label in FUNCTIONS or label in SUMMARIES or label in LEARNERS or label in NUMPY_SPELLINGS


@cache
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function)


@dataclass(frozen=True)
class Binder:
    """Binds syntax to the fitted rows."""

    rows: Sample
    scope: Mapping[str, Any]
    time: str | None = None
    # In a hazard, functions of time learn from the event times, and their boundaries from the follow-up.
    at_events: Sample | None = None
    at_ends: Sample | None = None

    def sample(self, expression: Expression) -> Sample:
        timed = self.at_events is not None and self.time in expression.variables
        return self.at_events if timed and self.at_events is not None else self.rows

    def __call__(self, node: Node) -> Expression:
        try:
            expression = self._bind(node)
            values = expression(self.sample(expression).frame)
        except JointVAError as error:
            raise type(error)(f"in {node}, {error}") from None
        except Warning:  # made an error by the caller
            raise
        except Exception as error:
            raise FormulaError(f"{node} cannot be evaluated: {type(error).__name__}: {error}") from error
        if not expression.variables and np.ndim(values) > 0:
            raise FormulaError(
                f"{node} uses no column. Put its values in the table, so that they stay with their rows."
            )
        return expression

    def _bind(self, node: Node) -> Expression:
        match node.kind:
            case "number":
                return Expression(constant=int(node.label) if node.label.isdigit() else float(node.label))
            case "text":
                return Expression(constant=node.label)
            case "group":
                return self._bind(node.children[0])
            case "name":
                return self._name(node)
            case "call":
                return self._call(node)
            case "binary" | "unary":
                return self._apply(
                    OPERATOR_SPELLINGS.get(node.label, node.label), [*map(self._bind, node.children)], {}
                )
            case "list":
                return self._apply("c", [*map(self._bind, node.children)], {})
            case "attribute":
                return self._apply(UserFunction(node.label, is_call=False), [self._bind(node.children[0])], {})
            case "index":
                target, key = map(self._bind, node.children)
                if not target.variables and isinstance(key.constant, int | str):
                    return Expression(constant=target.constant[key.constant])
        raise FormulaError(f"{node} is not supported here.")

    def _name(self, node: Node) -> Expression:
        column = column_of(node, self.rows.frame, self.scope)
        if column is None:
            return Expression(constant=self._look_up(node.label))
        if column == node.label:
            return Expression(column=column)
        return self._apply(UserFunction(node.label[len(column) + 1 :], is_call=False), [Expression(column=column)], {})

    def _look_up(self, label: str) -> Any:
        front, *path = label.split(".")
        for source in (CONSTANTS if front in ("T", "F") else {}, self.scope, CONSTANTS, _PYTHON_BUILTINS):
            if front in source:
                return reduce(getattr, path, source[front])
        raise FormulaError(f"{label!r} is not known.{did_you_mean(label, [*LEARNERS, *FUNCTIONS, *SUMMARIES])}")

    def _call(self, node: Node) -> Expression:
        callee, label = node.children[0], node.function
        arguments = [self._bind(argument) for argument in node.arguments]
        keywords = {key: self._bind(value) for key, value in node.keywords.items()}
        if label is None:
            return self._apply(UserFunction(callee.label), [self._bind(callee.children[0]), *arguments], keywords)
        if _is_known_function(label):
            keywords = {_KEYWORD_SPELLINGS.get(k := key.replace(".", "_"), k): value for key, value in keywords.items()}
            label = NUMPY_SPELLINGS.get(label, label)
            _check_keywords(label, LEARNERS.get(label) or SUMMARIES.get(label) or _builtin(label), keywords)
            return (self._learn if label in LEARNERS or label in SUMMARIES else self._apply)(label, arguments, keywords)
        column = column_of(callee, self.rows.frame, self.scope)
        if column is not None and column != label:
            return self._apply(
                UserFunction(label[len(column) + 1 :]), [Expression(column=column), *arguments], keywords
            )
        return self._apply(UserFunction(label, self._look_up(label)), arguments, keywords)

    def _apply(self, function: Any, arguments: list[Expression], keywords: dict[str, Expression]) -> Expression:
        expression = Expression(function=function, arguments=tuple(arguments), keywords=keywords)
        sample = self.sample(expression)
        if not expression.variables:
            return Expression(constant=_constant(expression(sample.frame)))
        if function == "c":
            raise FormulaError("c() and lists take constants, not columns.")
        if isinstance(function, UserFunction):
            values, n_rows = expression(sample.frame), len(sample.frame[next(iter(expression.variables))])
            is_column = (
                (len(values),) == (n_rows,) if isinstance(values, Labels) else np.shape(values)[-1:] == (n_rows,)
            )
            if not is_column and sample.spread is None:
                return Expression(constant=_constant(values))
            if not is_column or not _is_rowwise(expression, sample.frame):
                raise FormulaError(
                    "the function's result for a row depends on the other rows, so it would mean something else at "
                    "other times, in other shards or in new data. Use ns(), bs(), poly(), scale(), mean() or sd(), "
                    "or put its values in the table."
                )
        elif function in ("==", "!=", "%in%"):
            _warn_of_absent_levels(arguments, sample)
        elif function == "relevel":
            x, reference = [*arguments, *(keywords[key] for key in ("x", "ref") if key in keywords)]
            functions.check_reference(sample.labels(x, MAX_COLUMNS), reference.constant)
        elif function in OPERATORS and any(np.ndim(argument.constant) for argument in arguments):
            raise FormulaError("a column meets a vector from outside the table. Put that vector in the table.")
        return expression

    def _learn(self, label: str, arguments: list[Expression], keywords: dict[str, Expression]) -> Expression:
        x, *options = [keywords.pop("x"), *arguments] if "x" in keywords else arguments
        if any(option.variables for option in (*options, *keywords.values())) or not (
            x.variables or label in SUMMARIES
        ):
            raise FormulaError(f"{label}() takes one column, and constants after it.")

        def numbers(frame: Frame) -> np.ndarray:
            return np.ravel(functions.numeric(x(frame)))

        sample = self.sample(x)
        values = sample.values(numbers) if x.variables else SampleValues.of(numbers({}))
        if not values.n:
            raise DataError("there is no finite value.")
        given, settings = [option.constant for option in options], {key: own.constant for key, own in keywords.items()}
        if label in SUMMARIES:
            return Expression(constant=_constant(SUMMARIES[label](values, *given, **settings)))
        span = values.range
        if sample is self.at_events and self.at_ends is not None:
            span = np.append(span, self.at_ends.values(numbers).range)
        return Expression(function=LEARNERS[label](values, span[np.isfinite(span)], *given, **settings), arguments=(x,))


def _constant(value: Any) -> Any:
    if isinstance(value, Labels):
        return value.objects()
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def _check_keywords(label: str, function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    if keywords:
        known = [key for key in _signature(function).parameters if key not in ("span", "arguments")]
        for key in keywords.keys() - known:
            raise FormulaError(f"{label}() has no argument {key!r}.{did_you_mean(key, known)}")


def _warn_of_absent_levels(operands: list[Expression], sample: Sample) -> None:
    for side, other in (operands, operands[::-1]):
        if side.column is not None and not other.variables and isinstance(side(sample.frame), Labels):
            labels = sample.labels(side, MAX_COLUMNS)
            for wanted in np.ravel(other.constant):
                if not functions.is_in(Labels(np.arange(len(labels.levels)), labels.levels), [wanted]).any():
                    warn(
                        f"{side.column!r} is compared with {name_some([wanted])}, but only holds "
                        f"{name_some(labels.present(), 12)}.",
                        DataWarning,
                    )


def _is_rowwise(expression: Expression, frame: Frame) -> bool:
    own = {label: frame[label] for label in expression.variables}
    rows = np.arange(len(next(iter(own.values()))))[::-3]
    whole, part = expression(own), expression(take(own, rows))
    if isinstance(whole, Labels):
        return bool(np.array_equal(whole.objects()[rows], part.objects()))
    return np.shape(part) == whole[..., rows].shape and np.allclose(whole[..., rows], part, 1e-9, 0, equal_nan=True)
