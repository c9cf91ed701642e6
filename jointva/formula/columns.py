"""Terms as the columns of a design matrix, at the table's rows or at any other times.

Every matrix here is (columns, rows), the transpose of R's model matrix.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, product

import numpy as np

from ..errors import DataError, FormulaError
from ..limits import MAX_COLUMNS
from .expressions import Binder, take
from .factors import Factor, FactorVariants, bind_factor
from .labels import Labels
from .samples import Frame
from .syntax import Node
from .terms import Term

Product = tuple[Factor, ...]  # factors whose columns are multiplied; the intercept is the empty product
_Block = np.ndarray | float  # the columns of one product, or what broadcasts to them

_FEWER_COLUMNS_ADVICE = "Use fewer products, merge levels, or give splines fewer degrees of freedom."
_WIDTH_ARGUMENTS = {"ns": "df", "bs": "df", "poly": "degree"}  # the argument that is a basis's number of columns


@dataclass(frozen=True, eq=False)
class Columns:
    """The recipe for a design matrix, which can be evaluated, differentiated and integrated in time."""

    products: tuple[Product, ...]  # each gives a block of adjacent columns
    time: str  # the name of the time column

    @cached_property
    def names_by_product(self) -> list[list[str]]:
        return [_column_names(factors) for factors in self.products]

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.names_by_product for name in names]

    @cached_property
    def factors(self) -> list[Factor]:
        """The distinct factors, in the order of their first use."""
        return list(dict.fromkeys(factor for factors in self.products for factor in factors))

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the table's columns that are read."""
        return frozenset().union(*(factor.expression.variables for factor in self.factors))

    @cached_property
    def timed_factors(self) -> list[Factor]:
        """The factors that depend on time."""
        return [factor for factor in self.factors if self.time in factor.expression.variables]

    @cached_property
    def has_exact_integrals(self) -> bool:
        """Whether each product has at most one factor that depends on time, which is time itself or a basis of it."""
        are_polynomials = all(
            factor.expression.column == self.time or factor.is_basis_of(self.time) for factor in self.timed_factors
        )
        n_timed = [sum(factor in self.timed_factors for factor in factors) for factors in self.products]
        return are_polynomials and all(count <= 1 for count in n_timed)

    def select(self, keep: Callable[[Product], bool]) -> "Columns":
        """Returns the columns of the products for which ``keep`` is true."""
        return Columns(tuple(filter(keep, self.products)), self.time)

    def at_rows(self, frame: Frame, n_rows: int) -> np.ndarray:
        """Evaluates the columns at the frame's rows, as (columns, rows)."""
        if not n_rows:
            return np.empty((len(self.names), 0))
        values = {factor: factor(frame) for factor in self.factors}
        return self._stack(n_rows, lambda factors: _multiply_all([values[factor] for factor in factors]))

    def at_times(self, frame: Frame, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Evaluates the columns as (columns, times). Time ``t[i]`` takes its covariates from row ``rows[i]``."""
        values = {factor: self._factor_at(factor, frame, rows, t) for factor in self.factors}
        return self._stack(len(t), lambda factors: _multiply_all([values[factor] for factor in factors]))

    def slopes(self, frame: Frame, rows: np.ndarray, t: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Returns the derivatives of `at_times`: exact for bases, and otherwise central differences over ``step``."""
        values = {factor: self._factor_at(factor, frame, rows, t) for factor in self.factors}
        slopes = {factor: self._factor_slope(factor, frame, rows, t, step) for factor in self.timed_factors}

        def with_slope_of(timed: Factor, factors: Product) -> _Block:
            return _multiply_all([slopes[factor] if factor is timed else values[factor] for factor in factors])

        def product_rule(factors: Product) -> _Block:
            return sum(with_slope_of(factor, factors) for factor in factors if factor in slopes)

        return self._stack(len(t), product_rule)

    def integrals(self, frame: Frame, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Returns the integrals of `at_times` from ``start`` to ``stop``. It needs `has_exact_integrals`."""

        def integral_or_constant(factor: Factor) -> np.ndarray:
            if factor not in self.timed_factors:
                return self._factor_at(factor, frame, rows, stop)
            if factor.expression.column == self.time:
                return (0.5 * (stop - start) * (stop + start))[None]
            basis = factor.expression.function
            return basis(stop, order=-1) - basis(start, order=-1)

        def integral_of_product(factors: Product) -> _Block:
            is_timed = any(factor in self.timed_factors for factor in factors)
            duration = 1.0 if is_timed else stop - start  # a timed factor's integral includes the duration
            return _multiply_all([integral_or_constant(factor) for factor in factors]) * duration

        return self._stack(len(stop), integral_of_product)

    def _stack(self, n_rows: int, block_of: Callable[[Product], _Block]) -> np.ndarray:
        """Fills a (columns, rows) matrix with each product's block in turn."""
        matrix = np.empty((len(self.names), n_rows))
        start = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for factors, names in zip(self.products, self.names_by_product, strict=True):
                matrix[start : start + len(names)] = block_of(factors)
                start += len(names)
        return matrix

    def _factor_at(self, factor: Factor, frame: Frame, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Evaluates one factor at the times ``t``, with the covariates of ``rows``."""
        covariates = {column: frame[column] for column in factor.expression.variables - {self.time}}
        return factor(take(covariates, rows) | {self.time: t})

    def _factor_slope(
        self, factor: Factor, frame: Frame, rows: np.ndarray, t: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Returns one factor's derivative in time, as (columns, times), or as (columns, 1) if it is constant."""
        if factor.expression.column == self.time:
            return np.ones((1, 1))
        if factor.is_basis_of(self.time):
            return factor.expression.function(t, order=1)
        if factor.coding is not None:  # a step function is flat wherever it has a slope
            return np.zeros((len(factor.suffixes), 1))

        later = t + step
        earlier = t - step
        change = self._factor_at(factor, frame, rows, later) - self._factor_at(factor, frame, rows, earlier)
        return change / (later - earlier)


def _column_names(factors: Product) -> list[str]:
    """Names a product's columns in the order of `_multiply`, in which the first factor varies fastest."""
    names_by_factor = [[factor.name + suffix for suffix in factor.suffixes] for factor in factors]
    # itertools.product varies its last argument fastest, hence the two reversals.
    return [":".join(reversed(names)) or "Intercept" for names in product(*reversed(names_by_factor))]


def _multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns all products of two sets of columns; the left one varies fastest."""
    if len(left) == 1 or len(right) == 1:
        return left * right
    return (right[:, None] * left).reshape(len(left) * len(right), -1)


def _multiply_all(blocks: Sequence[np.ndarray]) -> _Block:
    """Returns all products of any number of sets of columns. The product of none is the intercept's 1."""
    return reduce(_multiply, blocks) if blocks else 1.0


def bind_columns(
    terms: Sequence[Term], binder: Binder, time: str, stand_ins: Mapping[Node, FactorVariants] | None = None
) -> Columns:
    """Binds terms to the fitted rows, and codes their categorical factors so that no term repeats an earlier one.

    Too many columns are refused as early as possible: from the formula alone, and again once the levels are known.
    ``stand_ins`` has the factors that are bound already.
    """
    if not terms:
        return Columns((), time)
    least_n_columns = sum(math.prod(map(_least_width, term)) for term in terms)
    _require_within_limit(least_n_columns)

    nodes = dict.fromkeys(node for term in terms for node in term)
    bound = stand_ins or {}
    variants = {node: bound[node] if node in bound else bind_factor(node, binder) for node in nodes}
    _require_within_limit(_count_columns(terms, variants))

    spanned: set[frozenset[Node]] = set()
    products: list[Product] = []
    for term in terms:
        products += _products_not_yet_spanned(term, variants, spanned)
    return checked_columns(Columns(tuple(products), time))


def bind_offsets(offsets: Sequence[Node], binder: Binder, time: str) -> Columns:
    """Binds the arguments of a formula's offset() terms to the fitted rows, as one column each."""
    factors = [Factor(f"offset({node})", binder(node)) for node in offsets]
    for factor in factors:
        values = factor.expression(binder.sample(factor.expression).frame)
        if isinstance(values, Labels) or np.ndim(values) > 1:
            raise FormulaError(f"{factor.name} must be one column of numbers.")
    return Columns(tuple((factor,) for factor in factors), time)


def checked_columns(columns: Columns) -> Columns:
    """Returns the columns unchanged, unless there are too many or two of them have the same name."""
    n_columns = sum(math.prod(len(factor.suffixes) for factor in factors) for factors in columns.products)
    _require_within_limit(n_columns)
    if len(set(columns.names)) < n_columns:
        repeated = next(name for name in columns.names if columns.names.count(name) > 1)
        raise FormulaError(f"two columns would be named {repeated!r}. Rename the table's column or level.")
    return columns


def _products_not_yet_spanned(
    term: Term, variants: dict[Node, FactorVariants], spanned: set[frozenset[Node]]
) -> list[Product]:
    """Returns what a term adds to the earlier ones, in as few products as patsy's rule finds.

    A term spans one subterm for each subset of its categorical factors: the contrasts of that subset, times all the
    numeric factors. So a:b spans 1, a, b and a:b. ``spanned`` holds the subterms of the earlier terms, which are left
    out, and this term's are added to it.
    """
    categorical = [node for node in term if variants[node].is_categorical]
    numeric = frozenset(term).difference(categorical)

    subterms: list[dict[Node, bool]] = []  # for each categorical factor in a subterm, whether it has all its columns
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            nodes = numeric.union(subset)
            if nodes not in spanned:
                spanned.add(nodes)
                subterms.append(dict.fromkeys(subset, False))

    while _merge_two_subterms(subterms):
        pass

    def factor_in(subterm: dict[Node, bool], node: Node) -> Factor:
        reduced = variants[node].reduced
        return variants[node].full if reduced is None or subterm[node] else reduced

    return [
        tuple(factor_in(subterm, node) for node in term if node in numeric or node in subterm) for subterm in subterms
    ]


def _merge_two_subterms(subterms: list[dict[Node, bool]]) -> bool:
    """Merges, in place, the first two subterms that differ only by one factor's contrasts. Tells whether any did.

    Together they span the same as the longer one with all that factor's columns, as 1 and the contrasts of a do.
    """
    for shorter, longer in combinations(subterms, 2):
        if len(longer) == len(shorter) + 1 and shorter.items() <= longer.items():
            (extra,) = longer.keys() - shorter.keys()
            if not longer[extra]:
                longer[extra] = True
                subterms.remove(shorter)
                return True
    return False


def _least_width(node: Node) -> int:
    """Returns a basis's number of columns where the formula states it, and otherwise 1.

    This lets a formula be refused before its bases are built, which is slow for large ones.
    """
    keyword = _WIDTH_ARGUMENTS.get(node.function or "")
    if keyword is None or "knots" in node.keywords or len(node.arguments) > 2:
        return 1
    width = node.arguments[1] if len(node.arguments) == 2 else node.keywords.get(keyword)
    if width is not None and width.kind == "number" and width.label.isdigit():
        return int(width.label)
    return 1


def _count_columns(terms: Sequence[Term], variants: dict[Node, FactorVariants]) -> int:
    """Returns the number of columns, without building any. The count stops once it is past the limit.

    A subterm (see `_products_not_yet_spanned`) that several terms span counts once. The widths of one term's subterms
    add up to the product of its factors' full widths, so a term that is too wide by itself is refused by name.
    """
    subterm_widths: dict[frozenset[Node], int] = {}
    for term in terms:
        full_width = math.prod(variants[node].full_width for node in term)
        if full_width > MAX_COLUMNS:
            shown = ":".join(map(str, term[:8]))
            if len(term) > 8:
                shown += ":..."
            raise DataError(
                f"{shown} gives {full_width:,} columns; the limit is {MAX_COLUMNS:,} in a part. {_FEWER_COLUMNS_ADVICE}"
            )

        categorical = [node for node in term if variants[node].is_categorical]
        numeric = frozenset(term).difference(categorical)
        widths = {numeric: math.prod(variants[node].full_width for node in numeric)}
        for node in categorical:
            n_contrasts = variants[node].full_width - 1
            widths |= {subterm | {node}: width * n_contrasts for subterm, width in widths.items()}

        subterm_widths |= widths
        if len(subterm_widths) > MAX_COLUMNS:  # each subterm has at least one column
            break
    return sum(subterm_widths.values())


def _require_within_limit(n_columns: int) -> None:
    """Raises `DataError` if a part has too many columns. ``n_columns`` may be only a lower bound."""
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"the formula gives at least {n_columns:,} columns; the limit is {MAX_COLUMNS:,} in a part. "
            f"{_FEWER_COLUMNS_ADVICE}"
        )
