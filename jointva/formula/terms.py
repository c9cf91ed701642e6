"""Expands the right-hand side of a formula into terms. All use of formulaic's parser is here."""

from dataclasses import dataclass, field
from functools import lru_cache

from formulaic import Formula
from formulaic.errors import FormulaicError

from ..errors import FormulaError
from .syntax import Node

Term = tuple[Node, ...]  # a product of factors; the intercept is the empty one


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    bars: tuple[Node, ...]


@dataclass
class _Algebra:
    """Writes the term algebra over placeholders, and sets aside what is no part of it."""

    factors: dict[Node, str] = field(default_factory=dict)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Node] = field(default_factory=list)
    intercept: bool = True

    def summand(self, node: Node, added: bool, outermost: bool) -> str:
        """The text for a piece of a sum; empty if nothing of it is left."""
        if node.kind == "group" and node.bare.is_operator("|", "||") and outermost and added:
            self.bars.append(node.bare)
            return ""
        node = node.bare
        if node.is_operator("+"):
            texts = [text for child in node.children if (text := self.summand(child, added, outermost))]
            return f"({' + '.join(texts)})" if texts else ""
        if node.is_operator("-"):
            left = self.summand(node.children[0], added, outermost)
            right = self.summand(node.children[1], not added, outermost)
            return f"({left} - {right})" if left and right else left
        if node.kind == "unary" and node.label in "+-":
            text = self.summand(node.children[0], added == (node.label == "+"), outermost)
            return text if node.label == "+" else ""
        if node.kind == "number" and float(node.label) in (0, 1) and outermost:
            self.intercept = added == (float(node.label) == 1)
            return ""
        if node.function == "offset" and outermost and added:
            if len(node.children) != 2 or node.keywords:
                raise FormulaError(f"{node} must have exactly one argument.")
            self.offsets.append(node.arguments[0])
            return ""
        return self.product(node)

    def product(self, node: Node) -> str:
        if node.is_operator("*", "/", ":", "%in%"):
            left, right = (self.summand(child, True, False) for child in node.children)
            if left and right and node.label == "%in%":
                # R nests in all the factors on the right at once, and adds no main effect as formulaic would.
                outer = [f"f{place}" for term in _expand(right) for place in term]
                return f"({':'.join([left, *outer])})"
            if left and right:
                return f"({left} {node.label} {right})"
        elif node.is_operator("^", "**"):
            base, power = self.summand(node.children[0], True, False), node.children[1].bare
            if base and power.kind == "number" and power.label.isdigit() and int(power.label) > 0:
                if node.children[0].bare.kind != "binary":
                    raise FormulaError(f"{node} crosses a term with itself, which changes nothing. Write I({node}).")
                return f"({base} ** {min(int(power.label), base.count('f'))})"
        elif node.is_operator("|", "||"):
            raise FormulaError(f"Put the random-effect term in its own parentheses and add it: ... + ({node}).")
        elif node.function == "offset":
            raise FormulaError(f"{node} can only be added to the other terms.")
        elif node.kind in ("name", "call", "index", "attribute") or node.kind == "binary":
            return self.factors.setdefault(node, f"f{len(self.factors)}")
        raise FormulaError(f"{node} is not a term. For arithmetic, wrap the whole expression in I().")


@lru_cache(maxsize=256)
def _expand(algebra: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors) for term in Formula(f"0 + {algebra}"))  # type: ignore[abstract,attr-defined]


def right_side(node: Node) -> RightSide:
    """Terms by rising degree, as R orders them."""
    algebra = _Algebra()
    try:
        text = algebra.summand(node, True, True)
        expanded = _expand(text) if text else ()
    except FormulaicError as error:
        raise FormulaError(f"Cannot expand the terms of {node}.") from error
    factors = list(algebra.factors)
    terms = [tuple(factors[place] for place in term) for term in expanded]
    offsets = dict.fromkeys(algebra.offsets)  # like any term, one that is written twice counts once
    return RightSide((*[()] * algebra.intercept, *terms), tuple(offsets), tuple(algebra.bars))
