"""Parses formulas with R's grammar, and Python's spellings beside it.

Python's own parser would read ``x^2`` as exclusive-or, ``a == 1 | b`` as ``a == (1 | b)`` and
``log.y`` as an attribute.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..errors import FormulaError

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.])
    | (?:\w+::)?(?P<name>(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[<>=!]=|[-+*/^:|&!~<>=,%()\[\]{}])
    )""",
    re.VERBOSE,
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=", "in")
_LOOSEST_FIRST = [
    ("~",),
    ("|", "||", "or"),
    ("&", "&&", "and"),
    ("!", "not"),
    _COMPARISONS,
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("sign",),
    ("^", "**"),
]
_BINDING = {symbol: level for level, symbols in enumerate(_LOOSEST_FIRST, 1) for symbol in symbols}
_MAX_DEPTH = 100


@dataclass(frozen=True)
class Node:
    kind: str  # name, number, text, call, keyword, binary, unary, group, list, index or attribute
    label: str
    children: tuple["Node", ...] = ()

    def __str__(self) -> str:
        parts = [str(child) for child in self.children]
        match self.kind:
            case "name":
                return self.label
            case "text":
                return repr(self.label)
            case "call":
                return f"{parts[0]}({', '.join(parts[1:])})"
            case "keyword":
                return f"{self.label}={parts[0]}"
            case "binary":
                return (":" if self.label == ":" else f" {self.label} ").join(parts)
            case "unary":
                return self.label + " " * self.label.isalpha() + parts[0]
            case "group":
                return f"({parts[0]})"
            case "list":
                return self.label[0] + ", ".join(parts) + self.label[1]
            case "index":
                return f"{parts[0]}[{parts[1]}]"
            case "attribute":
                return f"{parts[0]}.{self.label}"
        return self.label

    @property
    def function(self) -> str | None:
        """The name that this node calls, if it is a call by name."""
        return self.children[0].label if self.kind == "call" and self.children[0].kind == "name" else None

    @property
    def arguments(self) -> tuple["Node", ...]:
        return tuple(child for child in self.children[1:] if child.kind != "keyword")

    @property
    def keywords(self) -> dict[str, "Node"]:
        return {child.label: child.children[0] for child in self.children[1:] if child.kind == "keyword"}

    @property
    def bare(self) -> "Node":
        """Without enclosing parentheses."""
        return self.children[0].bare if self.kind == "group" else self

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "binary" and self.label in symbols

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, except the plain names of called functions."""
        waiting = [self]  # a stack, since a long product is too deep for recursion
        while waiting:
            node = waiting.pop()
            yield node
            skipped = node.function is not None and "." not in node.function
            waiting += reversed(node.children[skipped:])


def name(label: str) -> Node:
    return Node("name", label)


def call(function: str, *arguments: Node) -> Node:
    return Node("call", "", (name(function), *arguments))


class _Parser:
    def __init__(self, source: str) -> None:
        self.source, self.depth = source, 0
        self.tokens: list[tuple[str, str, int]] = []
        position, end = 0, len(source.rstrip())
        while position < end:
            match = _TOKEN.match(source, position)
            if match is None or match.lastgroup is None:
                rest = source[position:].lstrip()
                hint = " List the columns; '.' for all of them is not supported." if rest[0] == "." else ""
                raise FormulaError(f"Cannot read the formula {source!r} from {rest[:20]!r} on.{hint}")
            kind, label = match.lastgroup, match[match.lastgroup]
            self.tokens.append(
                ("symbol" if kind == "name" and label in ("and", "or", "not", "in") else kind, label, position)
            )
            position = match.end()
        self.tokens.append(("end", "", end))
        self.tokens.reverse()

    def fail(self, expected: str) -> FormulaError:
        kind, _, position = self.tokens[-1]
        found = "it ends there" if kind == "end" else f"found {self.source[position:].strip()[:20]!r}"
        after = self.source[:position].strip()[-30:]
        return FormulaError(f"In the formula {self.source!r}, expected {expected} after {after!r}, but {found}.")

    def take(self, symbol: str) -> bool:
        if self.tokens[-1][:2] != ("symbol", symbol):
            return False
        self.tokens.pop()
        return True

    def expression(self, floor: int) -> Node:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise FormulaError(f"A formula is nested more than {_MAX_DEPTH} levels deep.")
        left = self.operand()
        while True:
            kind, symbol, _ = self.tokens[-1]
            if kind != "symbol" or symbol in ("!", "not") or _BINDING.get(symbol, 0) <= floor:
                self.depth -= 1
                return left
            if symbol in _COMPARISONS and left.is_operator(*_COMPARISONS):
                raise self.fail("'&' between two comparisons")
            self.tokens.pop()
            right = self.expression(_BINDING["sign" if symbol in ("^", "**") else symbol])
            # Sums stay flat, so that a thousand terms are not a thousand levels.
            earlier = left.children if symbol == "+" and left.is_operator("+") else (left,)
            left = Node("binary", symbol, (*earlier, right))

    def operand(self) -> Node:
        for symbol, level in (("-", "sign"), ("+", "sign"), ("~", "sign"), ("!", "!"), ("not", "!")):
            if self.take(symbol):
                return Node("unary", symbol, (self.expression(_BINDING[level]),))
        node = self.atom()
        while True:
            kind, label, _ = self.tokens[-1]
            if node.kind in ("name", "attribute") and self.take("("):
                node = Node("call", "", (node, *self.items(")")))
            elif self.take("["):
                node = Node("index", "", (node, self.enclosed("]")))
            elif kind == "name" and label.startswith("."):
                self.tokens.pop()
                node = Node("attribute", label[1:], (node,))
            elif node.function == "Q" and [child.kind for child in node.children[1:]] == ["text"]:
                node = name(node.children[1].label)
            else:
                return node

    def atom(self) -> Node:
        if self.take("("):
            items = self.items(")")
            return Node("group", "", items) if len(items) == 1 else Node("list", "()", items)
        if self.take("["):
            return Node("list", "[]", self.items("]"))
        if self.take("{"):
            return call("I", self.enclosed("}"))
        if self.tokens[-1][0] in ("symbol", "end"):
            raise self.fail("a name, a number or '('")
        kind, label, _ = self.tokens.pop()
        if kind == "text":
            return Node(kind, re.sub(r"\\(['\"\\])", r"\1", label[1:-1]))
        return Node("name" if kind == "quoted" else kind, label)

    def enclosed(self, closer: str) -> Node:
        node = self.expression(_BINDING["~"])
        if not self.take(closer):
            raise self.fail(repr(closer))
        return node

    def items(self, closer: str) -> tuple[Node, ...]:
        found: list[Node] = []
        while not self.take(closer):
            item = self.expression(_BINDING["~"])
            if item.kind == "name" and self.take("="):
                if any(other.kind == "keyword" and other.label == item.label for other in found):
                    raise FormulaError(f"In the formula {self.source!r}, {item.label}= is given twice.")
                item = Node("keyword", item.label, (self.expression(_BINDING["~"]),))
            found.append(item)
            if not self.take(",") and self.tokens[-1][:2] != ("symbol", closer):
                raise self.fail(f"',' or {closer!r}")
        return tuple(found)


def parse(source: Any) -> Node:
    if not isinstance(source, str):
        raise FormulaError(f"A formula is a string such as 'y ~ t + (t | id)', not {type(source).__name__}.")
    return _parse(source)


@lru_cache(maxsize=256)
def _parse(source: str) -> Node:
    parser = _Parser(source)
    node = parser.expression(0)
    if parser.tokens[-1][0] != "end":
        raise parser.fail("an operator such as '+'")
    return node
