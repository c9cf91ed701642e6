"""The factors of a formula's terms, each with its columns.

As in R's ``terms``, a factor is anything that a term multiplies: ``age``, ``ns(t, 3)`` and ``sex`` are all factors.
One whose values are levels is called categorical.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import DataError, FormulaError, count_of, name_some
from ..limits import MAX_COLUMNS
from .bases import Basis
from .expressions import Binder, Expression
from .labels import Coding, Labels, full_coding, reduced_coding
from .samples import Frame
from .syntax import Node


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression, with the names and the coding of the columns that it gives."""

    name: str  # as written in the formula
    expression: Expression
    suffixes: tuple[str, ...] = ("",)  # what each column adds to the name, such as [1] or [T.male]
    coding: Coding | None = None  # None unless the factor is categorical

    def __call__(self, frame: Frame) -> np.ndarray:
        """Evaluates the columns, as (columns, rows). A constant has a single row, which broadcasts."""
        values = self.expression(frame)
        if self.coding is not None:
            return self.coding(values, self.name)
        return np.atleast_2d(np.asarray(values, dtype=float))

    def is_basis_of(self, time: str) -> bool:
        """Tells whether this is a spline or polynomial in the time column itself: ns(t, 3), but not ns(log(t), 3)."""
        return isinstance(self.expression.function, Basis) and self.expression.arguments[0].column == time


@dataclass(frozen=True)
class FactorVariants:
    """The ways in which a factor can enter a term. Which one does depends on the formula's other terms."""

    full: Factor  # with all its columns: for a categorical factor, one for each level
    reduced: Factor | None = None  # for a categorical factor, its contrasts, which are one column fewer

    @property
    def is_categorical(self) -> bool:
        return self.reduced is not None

    @property
    def full_width(self) -> int:
        return len(self.full.suffixes)


def bind_factor(node: Node, binder: Binder) -> FactorVariants:
    """Binds a factor to the fitted rows, which decide whether it is numeric or categorical, and its levels."""
    label = str(node)
    expression, values = binder.with_values(node)
    sample = binder.sample(expression)
    is_logical = isinstance(values, np.ndarray) and values.dtype == bool

    if not is_logical and not isinstance(values, Labels):
        if np.asarray(values).dtype.kind not in "biuf" or np.ndim(values) > 2:
            raise FormulaError(f"{label} gives neither numbers nor categories.")
        suffixes = tuple(f"[{index + 1}]" for index in range(len(values))) if np.ndim(values) == 2 else ("",)
        return FactorVariants(Factor(label, expression, suffixes))

    labels = sample.labels(expression, MAX_COLUMNS + 1)
    # A step function of time in a hazard keeps all its levels, even those in which no event falls.
    levels = labels.levels if sample is binder.at_events else tuple(labels.present())
    if len(levels) < 2:
        raise DataError(f"{label} is constant: it is always {name_some(levels)} in the rows used. Remove the term.")
    if len(levels) > MAX_COLUMNS:
        raise DataError(
            f"{label} has {count_of(len(levels), 'level')}; the limit is {MAX_COLUMNS:,} columns in a part."
        )

    full = full_coding(levels)
    reduced = reduced_coding(levels, labels.contrasts, is_logical)
    return FactorVariants(
        full=Factor(label, expression, full.suffixes, full),
        reduced=Factor(label, expression, reduced.suffixes, reduced),
    )
