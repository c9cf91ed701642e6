"""Reads the right-hand side of a formula as terms, offsets and bar terms."""

from dataclasses import dataclass, field
from typing import Literal

from ..errors import DataError, FormulaError
from ..limits import MAX_COLUMNS
from .algebra import MOST_INTERMEDIATE_TERMS, Algebra, Chain, Step, TooManyTermsError, expand, factors_of
from .syntax import Node

Term = tuple[Node, ...]  # a product of factors; the intercept is the empty one

ASSOCIATIONS = {"value": 0, "slope": 1, "area": -1}  # the order of the derivative in time
CURVED_LINK_ADVICE = "For a curved relation, model the marker on another scale, such as its log or its square root."

_PRODUCTS = ("*", "/", ":", "%in%")


@dataclass(frozen=True)
class Lookalike:
    """A piece of a formula that reads as arithmetic or as separate terms, but is something else."""

    kind: Literal["square", "power", "ratio", "difference", "comparison"]
    node: Node  # as it was written
    factors: tuple[Node, ...]  # those that it concerns


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    bars: tuple[Node, ...]
    lookalikes: tuple[Lookalike, ...]


def is_association(factor: Node) -> bool:
    return factor.function in ASSOCIATIONS


def _left_to_right(node: Node, operators: tuple[str, ...]) -> tuple[Node, list[Node]]:
    """The first operand of a run of these operators, and the operations in the order in which they apply."""
    operations = []
    while node.is_operator(*operators):
        operations.append(node)
        node = node.children[0]
    return node, operations[::-1]


def _not_a_term(node: Node) -> FormulaError:
    return FormulaError(f"{node} is not a term. For arithmetic, wrap the whole expression in I().")


def _power_of_one_factor(node: Node) -> FormulaError:
    base = node.children[0].bare
    if is_association(base):
        return FormulaError(
            f"{base}^{node.children[1]} is not supported: the log hazard must be linear in the markers, so it cannot "
            f"hold {base}^2 or another power. Write {base} alone. {CURVED_LINK_ADVICE}"
        )
    return FormulaError(
        f"{base}^{node.children[1]} crosses a term with itself, which changes nothing. Write I({node})."
    )


@dataclass
class _TermReader:
    """Writes the algebra of terms over numbered factors, and sets aside what is no part of it."""

    numbers: dict[Node, int] = field(default_factory=dict)
    factors: list[Node] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Node] = field(default_factory=list)
    intercept: bool = True
    lookalikes: list[Lookalike] = field(default_factory=list)
    removals: list[tuple[Node, Algebra]] = field(default_factory=list)
    powers: list[tuple[Node, Algebra]] = field(default_factory=list)  # each with its base

    def summand(self, node: Node, added: bool, outermost: bool) -> Algebra | None:
        """A piece of a sum; None if nothing of it is left."""
        if node.kind == "group" and node.bare.is_operator("|", "||") and outermost and added:
            self.bars.append(node.bare)
            return None
        node = node.bare
        if node.is_operator("+", "-"):
            return self.sum(node, added, outermost)
        if node.kind == "unary" and node.label in "+-":
            operand = self.summand(node.children[0], added == (node.label == "+"), outermost)
            if node.label == "-" and operand is not None:
                self.removals.append((node.children[0], operand))
            return operand if node.label == "+" else None
        if node.kind == "number" and float(node.label) in (0, 1) and outermost:
            self.intercept = added == (float(node.label) == 1)
            return None
        if node.function == "offset" and outermost and added:
            if len(node.children) != 2 or node.keywords:
                raise FormulaError(f"{node} must have exactly one argument.")
            self.offsets.append(node.arguments[0])
            return None
        if node.is_operator(*_PRODUCTS):
            return self.product(node)
        return self.power(node) if node.is_operator("^", "**") else self.factor(node)

    def sum(self, node: Node, added: bool, outermost: bool) -> Algebra | None:
        first, operations = _left_to_right(node, ("+", "-"))
        pieces = [("+", first), *((each.label, child) for each in operations for child in each.children[1:])]
        steps: list[Step] = []
        for sign, piece in pieces:
            operand = self.summand(piece, added == (sign == "+"), outermost)
            if operand is not None and sign == "-":
                self.removals.append((piece, operand))
            if operand is not None and (steps or sign == "+"):
                steps.append(Step(sign, operand))
        return Chain(steps[0].operand, tuple(steps[1:])) if steps else None

    def operand(self, node: Node, operation: Node) -> Algebra:
        """One side of a product or a power, where an intercept, an offset or a bar term has no place."""
        algebra = self.summand(node, added=True, outermost=False)
        if algebra is None:
            raise _not_a_term(operation)
        return algebra

    def product(self, node: Node) -> Algebra:
        first, operations = _left_to_right(node, _PRODUCTS)
        leftmost = self.operand(first, operations[0])
        earlier = set(factors_of(leftmost))
        steps = []
        for operation in operations:
            right = self.operand(operation.children[1], operation)
            for number in sorted(earlier.intersection(factors_of(right))):
                self.lookalikes.append(Lookalike("square", operation, (self.factors[number],)))
            if operation.label == "/" and len(earlier) == 1 and isinstance(right, int) and right not in earlier:
                self.lookalikes.append(Lookalike("ratio", operation, (self.factors[min(earlier)], self.factors[right])))
            earlier.update(factors_of(right))
            steps.append(Step(operation.label, right))
        return Chain(leftmost, tuple(steps))

    def power(self, node: Node) -> Algebra:
        base = self.operand(node.children[0], node)
        power = node.children[1].bare
        is_whole = power.kind == "number" and power.label.isdigit() and int(power.label) > 0
        if is_association(node.children[0].bare) or (is_whole and node.children[0].bare.kind != "binary"):
            raise _power_of_one_factor(node)
        if not is_whole:
            raise _not_a_term(node)
        if int(power.label) > 1:
            self.powers.append((node, base))
        return Chain(base, (Step("^", min(int(power.label), len(factors_of(base)))),))

    def factor(self, node: Node) -> int:
        if node.is_operator("|", "||"):
            raise FormulaError(f"Put the random-effect term in its own parentheses and add it: ... + ({node}).")
        if node.function == "offset":
            raise FormulaError(f"{node} can only be added to the other terms.")
        if node.kind not in ("name", "call", "index", "attribute", "binary"):
            raise _not_a_term(node)
        if node not in self.numbers:
            self.numbers[node] = len(self.factors)
            self.factors.append(node)
        return self.numbers[node]

    def nodes(self, algebra: Algebra) -> tuple[Node, ...]:
        return tuple(self.factors[number] for number in dict.fromkeys(factors_of(algebra)))

    def idle_removals(self, algebra: Algebra | None) -> list[Lookalike]:
        """Removals of what the formula never adds, as in ``weight - baseline_weight``."""
        added = _added_factors(algebra)
        return [
            Lookalike("difference", node, self.nodes(removed))
            for node, removed in self.removals
            if isinstance(removed, int) and removed not in added
        ]

    def idle_powers(self) -> list[Lookalike]:
        """Powers that add no term to their base, as in ``(x:z)^2``."""
        found = []
        for node, base in self.powers:
            try:
                n_terms = len(expand(base, MAX_COLUMNS))
                expand(Chain(base, (Step("^", 2),)), n_terms)
            except TooManyTermsError:
                continue
            found.append(Lookalike("power", node, self.nodes(base)))
        return found


def _added_factors(algebra: Algebra | None) -> set[int]:
    """The factors that occur anywhere but in a removal."""
    if not isinstance(algebra, Chain):
        return set() if algebra is None else {algebra}
    operands = [algebra.first, *(step.operand for step in algebra.steps if step.operator not in ("-", "^"))]
    return set().union(*map(_added_factors, operands))


def _swallows_a_sum(node: Node) -> bool:
    """Whether a comparison without parentheses takes in its neighbours, as in ``x + age > 50``."""
    if not node.is_operator("<", "<=", ">", ">=", "==", "!=", "in", "&", "&&", "and", "or"):
        return False
    return any(child.is_operator("+", "*", ":") or _swallows_a_sum(child) for child in node.children)


def _too_many_terms(text: str, is_certain: bool) -> DataError:
    shown = text if len(text) <= 100 else f"{text[:60]} ... {text[-35:]}"
    if is_certain:
        return DataError(
            f"The formula {shown!r} has more than {MAX_COLUMNS:,} terms; the limit is {MAX_COLUMNS:,} columns in a "
            "part. Lower the power after ^, or write out only the products that you need."
        )
    return DataError(
        f"The formula {shown!r} is too large to expand: it passes through more than {MOST_INTERMEDIATE_TERMS:,} "
        f"products, and the limit is {MAX_COLUMNS:,} columns in a part. Write out only the terms that you need."
    )


def _expand_within_limit(algebra: Algebra, factors: list[Node], text: str) -> list[tuple[int, ...]]:
    """Every term gives at least one column, so too many terms are refused before they are all listed.

    An event's covariates and its associations each have the limit to themselves. Its strata are no terms of either.
    """
    associations = {number for number, factor in enumerate(factors) if is_association(factor)}
    n_strata = sum(factor.function == "strata" for factor in factors)
    try:
        terms = expand(algebra, MAX_COLUMNS * (2 if associations else 1) + n_strata)
    except TooManyTermsError as error:
        raise _too_many_terms(text, error.is_certain) from None
    n_linked = sum(not associations.isdisjoint(term) for term in terms)
    if max(n_linked, len(terms) - n_linked - n_strata) > MAX_COLUMNS:
        raise _too_many_terms(text, is_certain=True)
    return terms


def right_side(node: Node, text: str) -> RightSide:
    """The terms by rising degree, as R orders them. ``text`` is the whole formula, for messages."""
    reader = _TermReader()
    algebra = reader.summand(node, added=True, outermost=True)
    expanded = [] if algebra is None else _expand_within_limit(algebra, reader.factors, text)
    terms = [tuple(reader.factors[number] for number in term) for term in expanded]
    offsets = dict.fromkeys(reader.offsets)  # like any term, one that is written twice counts once
    lookalikes = [*reader.lookalikes, *reader.idle_powers(), *reader.idle_removals(algebra)]
    if _swallows_a_sum(node):
        lookalikes.append(Lookalike("comparison", node, (node,)))
    return RightSide((*[()] * reader.intercept, *terms), tuple(offsets), tuple(reader.bars), tuple(lookalikes))
