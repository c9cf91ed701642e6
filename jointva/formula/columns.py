"""Terms as the columns of a design matrix, at the table's rows or at any other times."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, product
from typing import Any

import numpy as np

from ..errors import DataError, FormulaError, count_of, name_some
from ..limits import MAX_COLUMNS
from .bases import Basis
from .expressions import Binder, Expression, Frame, take
from .labels import Coding, Labels, full_coding, reduced_coding
from .syntax import Node
from .terms import Term, is_association

_FEWER_COLUMNS = "Use fewer products, merge levels, or give splines fewer degrees of freedom."


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    expression: Expression
    suffixes: tuple[str, ...] = ("",)
    coding: Coding | None = None

    def __call__(self, frame: Frame) -> np.ndarray:
        """(columns, rows); a constant has one row."""
        values = self.expression(frame)
        return self.coding(values, self.name) if self.coding else np.atleast_2d(np.asarray(values, dtype=float))

    def is_basis_of(self, time: str) -> bool:
        return isinstance(self.expression.function, Basis) and self.expression.arguments[0].column == time


def _multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """All products of two sets of columns; the left one varies fastest."""
    if len(left) == 1 or len(right) == 1:
        return left * right
    return (right[:, None] * left).reshape(len(left) * len(right), -1)


@dataclass(frozen=True, eq=False)
class Columns:
    products: tuple[tuple[Factor, ...], ...]
    time: str

    @cached_property
    def names_by_product(self) -> list[list[str]]:
        def names(factors: tuple[Factor, ...]) -> list[str]:
            choices = [[factor.name + suffix for suffix in factor.suffixes] for factor in reversed(factors)]
            return [":".join(reversed(choice)) or "Intercept" for choice in product(*choices)]

        return [names(factors) for factors in self.products]

    @cached_property
    def names(self) -> list[str]:
        return [label for labels in self.names_by_product for label in labels]

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for factors in self.products for factor in factors))

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(factor.expression.variables for factor in self.factors))

    @cached_property
    def timed_factors(self) -> list[Factor]:
        return [factor for factor in self.factors if self.time in factor.expression.variables]

    def select(self, keep: Callable[[tuple[Factor, ...]], bool]) -> "Columns":
        return Columns(tuple(filter(keep, self.products)), self.time)

    def _stack(self, n_rows: int, block: Callable[[tuple[Factor, ...]], Any]) -> np.ndarray:
        matrix, start = np.empty((len(self.names), n_rows)), 0
        with np.errstate(invalid="ignore", over="ignore"):
            for factors, names in zip(self.products, self.names_by_product, strict=True):
                matrix[start : start + len(names)] = block(factors)
                start += len(names)
        return matrix

    def at_rows(self, frame: Frame, n_rows: int) -> np.ndarray:
        """(columns, rows)"""
        if not n_rows:
            return np.empty((len(self.names), 0))
        values = {factor: factor(frame) for factor in self.factors}
        return self._stack(n_rows, lambda factors: _product([values[factor] for factor in factors]))

    def _factor_at(self, factor: Factor, frame: Frame, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        variables = factor.expression.variables
        return factor({**take({label: frame[label] for label in variables - {self.time}}, rows), self.time: t})

    def at_times(self, frame: Frame, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """(columns, times), with the covariates of ``rows``."""
        values = {factor: self._factor_at(factor, frame, rows, t) for factor in self.factors}
        return self._stack(len(t), lambda factors: _product([values[factor] for factor in factors]))

    def _factor_slope(self, factor: Factor, frame: Frame, rows: np.ndarray, t: np.ndarray, step: np.ndarray) -> Any:
        if factor.expression.column == self.time:
            return np.ones((1, 1))
        if factor.is_basis_of(self.time):
            return factor.expression.function(t, 1)
        if factor.coding is not None:  # a step function is flat wherever it has a slope
            return np.zeros((len(factor.suffixes), 1))
        above, below = t + step, t - step
        return (self._factor_at(factor, frame, rows, above) - self._factor_at(factor, frame, rows, below)) / (
            above - below
        )

    def slopes(self, frame: Frame, rows: np.ndarray, t: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Derivatives in time: exact for bases, and otherwise central differences over ``step``."""
        values = {factor: self._factor_at(factor, frame, rows, t) for factor in self.factors}
        slopes = {factor: self._factor_slope(factor, frame, rows, t, step) for factor in self.timed_factors}

        def product_rule(factors: tuple[Factor, ...]) -> Any:
            timed = [factor for factor in factors if factor in slopes]
            return sum(_product([(slopes if factor is own else values)[factor] for factor in factors]) for own in timed)

        return self._stack(len(t), product_rule)

    @cached_property
    def has_exact_integrals(self) -> bool:
        timed = [[factor for factor in factors if factor in self.timed_factors] for factors in self.products]
        known = all(f.expression.column == self.time or f.is_basis_of(self.time) for f in self.timed_factors)
        return known and all(len(factors) <= 1 for factors in timed)

    def integrals(self, frame: Frame, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Integrals over time, where ``has_exact_integrals``."""

        def integral(factor: Factor) -> np.ndarray:
            if factor not in self.timed_factors:
                return self._factor_at(factor, frame, rows, stop)
            if factor.expression.column == self.time:
                return (0.5 * (stop - start) * (stop + start))[None]
            return factor.expression.function(stop, -1) - factor.expression.function(start, -1)

        def of_product(factors: tuple[Factor, ...]) -> Any:
            timed = any(factor in self.timed_factors for factor in factors)
            return _product([integral(factor) for factor in factors]) * (1.0 if timed else stop - start)

        return self._stack(len(stop), of_product)


def _product(blocks: Sequence[np.ndarray]) -> Any:
    return reduce(_multiply, blocks) if blocks else 1.0


@dataclass(frozen=True)
class _Variants:
    """A factor with all its columns and, for a category, with one fewer."""

    full: Factor
    reduced: Factor | None = None


def _variants(node: Node, binder: Binder) -> _Variants:
    label = str(node)
    if is_association(node):  # it only multiplies; the marker's curve comes in elsewhere
        return _Variants(Factor(f"{node.function}({node.arguments[0].label})", Expression(constant=1.0)))
    expression = binder(node)
    sample = binder.sample(expression)
    values = expression(sample.frame)
    logical = isinstance(values, np.ndarray) and values.dtype == bool
    if not logical and not isinstance(values, Labels):
        if np.asarray(values).dtype.kind not in "biuf" or np.ndim(values) > 2:
            raise FormulaError(f"{label} gives neither numbers nor categories.")
        suffixes = tuple(f"[{k + 1}]" for k in range(len(values))) if np.ndim(values) == 2 else ("",)
        return _Variants(Factor(label, expression, suffixes))
    labels = sample.labels(expression, MAX_COLUMNS + 1)
    levels = labels.levels if sample is binder.at_events else tuple(labels.present())
    if len(levels) < 2:
        raise DataError(f"{label} is constant: it is always {name_some(levels)} in the rows used. Remove the term.")
    if len(levels) > MAX_COLUMNS:
        raise DataError(
            f"{label} has {count_of(len(levels), 'level')}; the limit is {MAX_COLUMNS:,} columns in a part."
        )
    codings = full_coding(levels), reduced_coding(levels, labels.contrasts, logical)
    full, reduced = (Factor(label, expression, coding.suffixes, coding) for coding in codings)
    return _Variants(full, reduced)


def _fresh_products(
    term: Term, variants: dict[Node, _Variants], spanned: set[frozenset[Node]]
) -> list[tuple[Factor, ...]]:
    """What a term adds to the earlier ones, in as few products as patsy's rule finds."""
    categories = [node for node in term if variants[node].reduced is not None]
    numeric = frozenset(term).difference(categories)
    pieces: list[dict[Node, bool]] = []  # for each category present, whether it has all its columns
    for size in range(len(categories) + 1):
        for subset in combinations(categories, size):
            if numeric.union(subset) not in spanned:
                spanned.add(numeric.union(subset))
                pieces.append(dict.fromkeys(subset, False))

    def merge_one() -> bool:
        for short, long in combinations(pieces, 2):
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (extra,) = long.keys() - short.keys()
                if not long[extra]:
                    long[extra] = True
                    pieces.remove(short)
                    return True
        return False

    while merge_one():
        pass
    return [
        tuple(
            variants[node].full if piece.get(node, True) else variants[node].reduced or variants[node].full
            for node in term
            if node in numeric or node in piece
        )
        for piece in pieces
    ]


def _least_width(node: Node) -> int:
    """A basis's columns where the formula states their number, and otherwise one. Large bases are slow to build."""
    keyword = {"ns": "df", "bs": "df", "poly": "degree"}.get(node.function or "")
    if keyword is None or "knots" in node.keywords or len(node.arguments) > 2:
        return 1
    size = node.arguments[1] if len(node.arguments) == 2 else node.keywords.get(keyword)
    is_stated = size is not None and size.kind == "number" and size.label.isdigit()
    return int(size.label) if size is not None and is_stated else 1


def _count_columns(terms: Sequence[Term], variants: dict[Node, _Variants]) -> int:
    """The number of columns, without building any. The count stops once it is past the limit.

    A term spans a block of columns for each subset of its categories, and terms share the blocks that they have in
    common. The blocks of one term add up to the product of its factors' full widths.
    """
    widths: dict[frozenset[Node], int] = {}
    for term in terms:
        full_width = math.prod(len(variants[node].full.suffixes) for node in term)
        if full_width > MAX_COLUMNS:
            names = ":".join(map(str, term[:8])) + ":..." * (len(term) > 8)
            raise DataError(
                f"{names} gives {full_width:,} columns; the limit is {MAX_COLUMNS:,} in a part. {_FEWER_COLUMNS}"
            )
        categories = [node for node in term if variants[node].reduced is not None]
        numeric = frozenset(term).difference(categories)
        blocks = {numeric: math.prod(len(variants[node].full.suffixes) for node in numeric)}
        for node in categories:
            n_contrasts = len(variants[node].full.suffixes) - 1
            blocks |= {block | {node}: width * n_contrasts for block, width in blocks.items()}
        widths |= blocks
        if len(widths) > MAX_COLUMNS:
            break
    return sum(widths.values())


def _require_within_limit(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"the formula gives at least {n_columns:,} columns; the limit is {MAX_COLUMNS:,} in a part. "
            f"{_FEWER_COLUMNS}"
        )


def bind_columns(terms: Sequence[Term], binder: Binder, time: str) -> Columns:
    _require_within_limit(sum(math.prod(map(_least_width, term)) for term in terms))
    variants = {node: _variants(node, binder) for node in dict.fromkeys(node for term in terms for node in term)}
    _require_within_limit(_count_columns(terms, variants))
    spanned: set[frozenset[Node]] = set()
    products = tuple(factors for term in terms for factors in _fresh_products(term, variants, spanned))
    return checked_columns(Columns(products, time))


def checked_columns(columns: Columns) -> Columns:
    width = sum(math.prod(len(factor.suffixes) for factor in factors) for factors in columns.products)
    _require_within_limit(width)
    if len(set(columns.names)) < width:
        repeated = next(label for label in columns.names if columns.names.count(label) > 1)
        raise FormulaError(f"two columns would be named {repeated!r}. Rename the table's column or level.")
    return columns


def bind_offsets(offsets: Sequence[Node], binder: Binder, time: str) -> Columns:
    factors = [Factor(f"offset({node})", binder(node)) for node in offsets]
    for factor in factors:
        values = factor.expression(binder.sample(factor.expression).frame)
        if isinstance(values, Labels) or np.ndim(values) > 1:
            raise FormulaError(f"{factor.name} must be one column of numbers.")
    return Columns(tuple((factor,) for factor in factors), time)
