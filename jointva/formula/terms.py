"""Reads the right-hand side of a formula as terms, offsets and bar terms such as ``(t | id)``."""

from dataclasses import dataclass, field
from typing import Literal

from ..errors import DataError, FormulaError
from ..limits import MAX_COLUMNS
from .algebra import MAX_INTERMEDIATE_TERMS, Algebra, Chain, Step, TooManyTermsError, expand, factors_of
from .associations import holds_association
from .syntax import Node

Term = tuple[Node, ...]  # a product of factors
INTERCEPT: Term = ()

_PRODUCT_OPERATORS = ("*", "/", ":", "%in%")
_LOGICAL_OPERATORS = ("<", "<=", ">", ">=", "==", "!=", "in", "&", "&&", "and", "or")


@dataclass(frozen=True)
class Lookalike:
    """Something in a formula that reads as arithmetic or as separate terms, but means something else, as it does in R.

    The kinds are:

        square        x * x           is just x
        power         (x:z)^2         is just x:z
        ratio         x / z           is x + x:z
        difference    x - z           removes the term z, which is not there
        comparison    x + age > 50    is the one term (x + age) > 50
    """

    kind: Literal["square", "power", "ratio", "difference", "comparison"]
    node: Node  # as it was written
    factors: tuple[Node, ...]  # those that it concerns


@dataclass(frozen=True)
class RightSide:
    """What the right-hand side of a formula, or the left of a bar, consists of."""

    terms: tuple[Term, ...]  # by rising degree, as R orders them, so any intercept is first
    offsets: tuple[Node, ...]  # the argument of each offset()
    bars: tuple[Node, ...]  # the bar terms, without their parentheses
    lookalikes: tuple[Lookalike, ...]  # outside the bar terms


def right_side(node: Node, text: str) -> RightSide:
    """Reads a right-hand side and expands its terms. ``text`` is the whole formula, for messages."""
    reader = _TermReader()
    algebra = reader.read(node, is_added=True, is_outermost=True)
    numbered_terms = [] if algebra is None else _expand_within_limit(algebra, reader.factors, text)
    terms = [tuple(reader.factors[number] for number in term) for term in numbered_terms]
    if reader.has_intercept:
        terms.insert(0, INTERCEPT)
    offsets = dict.fromkeys(reader.offsets)  # like any term, one that is written twice counts once

    lookalikes = reader.lookalikes + reader.powers_without_effect() + reader.removals_without_effect(algebra)
    if _comparison_takes_in_terms(node):
        lookalikes.append(Lookalike("comparison", node, (node,)))
    return RightSide(tuple(terms), tuple(offsets), tuple(reader.bars), tuple(lookalikes))


@dataclass
class _TermReader:
    """Translates syntax to the algebra of numbered factors, and sets the intercept, offsets and bar terms aside."""

    factors: list[Node] = field(default_factory=list)  # a factor's number is its position here
    number_of: dict[Node, int] = field(default_factory=dict)  # the inverse of ``factors``
    offsets: list[Node] = field(default_factory=list)
    bars: list[Node] = field(default_factory=list)
    has_intercept: bool = True
    lookalikes: list[Lookalike] = field(default_factory=list)  # squares and ratios
    removals: list[tuple[Node, Algebra]] = field(default_factory=list)  # what follows each minus, in both forms
    powers: list[tuple[Node, Algebra]] = field(default_factory=list)  # each power above 1, with its base

    def read(self, node: Node, is_added: bool, is_outermost: bool) -> Algebra | None:
        """Returns a node's algebra, or None if all of it is set aside or removed.

        ``is_added`` is false under an odd number of minus signs. ``is_outermost`` is false inside a product or a power,
        where an intercept, an offset or a bar term is not allowed.
        """
        if node.kind == "group" and node.bare.is_operator("|", "||") and is_outermost and is_added:
            self.bars.append(node.bare)
            return None

        node = node.bare
        if node.is_operator("+", "-"):
            return self._read_sum(node, is_added, is_outermost)
        if node.kind == "unary" and node.label == "+":
            return self.read(node.children[0], is_added, is_outermost)
        if node.kind == "unary" and node.label == "-":
            removed = self.read(node.children[0], not is_added, is_outermost)
            if removed is not None:
                self.removals.append((node.children[0], removed))
            return None
        if node.kind == "number" and float(node.label) in (0, 1) and is_outermost:
            is_one = float(node.label) == 1
            self.has_intercept = is_added if is_one else not is_added  # + 0 is - 1, and - 0 is + 1
            return None
        if node.function == "offset" and is_outermost and is_added:
            if len(node.arguments) != 1 or node.keywords:
                raise FormulaError(f"{node} must have exactly one argument.")
            self.offsets.append(node.arguments[0])
            return None
        if node.is_operator(*_PRODUCT_OPERATORS):
            return self._read_product(node)
        if node.is_operator("^", "**"):
            return self._read_power(node)
        return self._read_factor(node)

    def _read_sum(self, node: Node, is_added: bool, is_outermost: bool) -> Algebra | None:
        first, operations = _left_to_right(node, ("+", "-"))
        summands = [("+", first)]
        for operation in operations:
            summands += [(operation.label, summand) for summand in operation.children[1:]]

        steps: list[Step] = []
        for sign, summand in summands:
            operand = self.read(summand, is_added if sign == "+" else not is_added, is_outermost)
            if operand is None:
                continue
            if sign == "-":
                self.removals.append((summand, operand))
            if steps or sign == "+":  # before the first term there is nothing to remove from
                steps.append(Step(sign, operand))
        return Chain(steps[0].operand, tuple(steps[1:])) if steps else None

    def _read_operand(self, node: Node, operation: Node) -> Algebra:
        """Reads one side of a product, or the base of a power, which must hold at least one term."""
        algebra = self.read(node, is_added=True, is_outermost=False)
        if algebra is None:
            raise _not_a_term(operation)
        return algebra

    def _read_product(self, node: Node) -> Algebra:
        """Reads a run of products and nestings, and notes those that look like a square or a ratio."""
        first, operations = _left_to_right(node, _PRODUCT_OPERATORS)
        leftmost = self._read_operand(first, operations[0])
        earlier = set(factors_of(leftmost))
        steps = []
        for operation in operations:
            right = self._read_operand(operation.children[1], operation)
            for number in sorted(earlier.intersection(factors_of(right))):
                self.lookalikes.append(Lookalike("square", operation, (self.factors[number],)))
            if operation.label == "/" and len(earlier) == 1 and isinstance(right, int) and right not in earlier:
                (left,) = earlier
                self.lookalikes.append(Lookalike("ratio", operation, (self.factors[left], self.factors[right])))
            earlier.update(factors_of(right))
            steps.append(Step(operation.label, right))
        return Chain(leftmost, tuple(steps))

    def _read_power(self, node: Node) -> Algebra:
        """Reads a power such as ``(a + b + c)^2``, and refuses one that was surely meant as arithmetic."""
        base_node = node.children[0].bare
        exponent = node.children[1].bare
        base = self._read_operand(node.children[0], node)
        is_positive_integer = exponent.kind == "number" and exponent.label.isdigit() and int(exponent.label) > 0
        if (holds_association(base_node) and base_node.kind != "binary") or (
            is_positive_integer and base_node.kind != "binary"
        ):
            raise _power_of_one_factor(node)
        if not is_positive_integer:
            raise _not_a_term(node)

        power = int(exponent.label)
        if power > 1:
            self.powers.append((node, base))
        power = min(power, len(factors_of(base)))  # a higher power adds no term
        return Chain(base, (Step("^", power),))

    def _read_factor(self, node: Node) -> int:
        """Returns a factor's number, which is the same wherever the factor is written."""
        if node.is_operator("|", "||"):
            raise FormulaError(
                "Put the random-effect term in its own parentheses and add it, as in y ~ x + t + (t | id). Only the "
                "terms that vary between subjects go before the bar, and the fixed effects stay outside."
            )
        if node.function == "offset":
            raise FormulaError(f"{node} can only be added to the other terms.")
        if node.kind not in ("name", "call", "index", "attribute", "binary"):
            raise _not_a_term(node)
        if node not in self.number_of:
            self.number_of[node] = len(self.factors)
            self.factors.append(node)
        return self.number_of[node]

    def _distinct_factors(self, algebra: Algebra) -> tuple[Node, ...]:
        return tuple(self.factors[number] for number in dict.fromkeys(factors_of(algebra)))

    def removals_without_effect(self, algebra: Algebra | None) -> list[Lookalike]:
        """Returns the removals of a factor that the formula never adds, as in ``weight - baseline_weight``."""
        added = _added_factors(algebra)
        return [
            Lookalike("difference", node, self._distinct_factors(removed))
            for node, removed in self.removals
            if isinstance(removed, int) and removed not in added
        ]

    def powers_without_effect(self) -> list[Lookalike]:
        """Returns the powers that add no term to their base, as in ``(x:z)^2``."""
        lookalikes = []
        for node, base in self.powers:
            try:
                n_terms = len(expand(base, MAX_COLUMNS))
                expand(Chain(base, (Step("^", 2),)), max_terms=n_terms)
            except TooManyTermsError:  # the square has more terms than the base
                continue
            lookalikes.append(Lookalike("power", node, self._distinct_factors(base)))
        return lookalikes


def _left_to_right(node: Node, operators: tuple[str, ...]) -> tuple[Node, list[Node]]:
    """Returns the first operand of a run of these operators, and the operations in the order in which they apply."""
    operations = []
    while node.is_operator(*operators):
        operations.append(node)
        node = node.children[0]
    return node, operations[::-1]


def _added_factors(algebra: Algebra | None) -> set[int]:
    """Returns the numbers of the factors that occur anywhere but in a removal."""
    if algebra is None:
        return set()
    if isinstance(algebra, int):
        return {algebra}

    added = _added_factors(algebra.first)
    for step in algebra.steps:
        if step.operator not in ("-", "^"):
            added |= _added_factors(step.operand)
    return added


def _comparison_takes_in_terms(node: Node) -> bool:
    """Tells whether a comparison without parentheses takes in its neighbours, as in ``x + age > 50``."""
    if not node.is_operator(*_LOGICAL_OPERATORS):
        return False
    return any(child.is_operator("+", "*", ":") or _comparison_takes_in_terms(child) for child in node.children)


def _expand_within_limit(algebra: Algebra, factors: list[Node], text: str) -> list[tuple[int, ...]]:
    """Expands the terms, but refuses too many before they are all listed, since each gives at least one column.

    An event's covariates and its associations each have the limit to themselves. Strata and clusters have no columns.
    """
    associations = {number for number, factor in enumerate(factors) if holds_association(factor)}
    n_strata = sum(factor.function in ("strata", "cluster") for factor in factors)
    max_terms = 2 * MAX_COLUMNS if associations else MAX_COLUMNS
    try:
        terms = expand(algebra, max_terms + n_strata)
    except TooManyTermsError as error:
        raise _too_many_terms(text, error.is_certain) from None

    n_association_terms = sum(not associations.isdisjoint(term) for term in terms)
    n_covariate_terms = len(terms) - n_association_terms - n_strata
    if max(n_association_terms, n_covariate_terms) > MAX_COLUMNS:
        raise _too_many_terms(text, is_certain=True)
    return terms


def _not_a_term(node: Node) -> FormulaError:
    """Returns the error for something that has no meaning in the algebra of terms, such as ``2 * x``."""
    return FormulaError(f"{node} is not a term. For arithmetic, wrap the whole expression in I().")


def _power_of_one_factor(node: Node) -> FormulaError:
    """Returns the error for ``x^2``, which R would silently read as x."""
    base = node.children[0].bare
    exponent = node.children[1]
    return FormulaError(f"{base}^{exponent} crosses a term with itself, which changes nothing. Write I({node}).")


def _too_many_terms(text: str, is_certain: bool) -> DataError:
    """Returns the error for a formula that has too many terms or, if that is not certain, is too large to expand."""
    shown = text if len(text) <= 100 else f"{text[:60]} ... {text[-35:]}"
    if is_certain:
        return DataError(
            f"The formula {shown!r} has more than {MAX_COLUMNS:,} terms; the limit is {MAX_COLUMNS:,} columns in a "
            "part. Lower the power after ^, or write out only the products that you need."
        )
    return DataError(
        f"The formula {shown!r} is too large to expand: it passes through more than {MAX_INTERMEDIATE_TERMS:,} "
        f"products, and the limit is {MAX_COLUMNS:,} columns in a part. Write out only the terms that you need."
    )
