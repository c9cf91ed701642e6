"""Parses formulas with R's grammar, and Python's spellings beside it.

Python's own parser would read ``x^2`` as exclusive-or, ``a == 1 | b`` as ``a == (1 | b)`` and
``log.y`` as an attribute.
"""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from ..errors import FormulaError

# The L of R's integers, as in 2L, and a package's prefix, as in splines::ns, are read and dropped.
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
_OPERATORS_LOOSEST_FIRST = [
    ("~",),
    ("|", "||", "or"),
    ("&", "&&", "and"),
    ("!", "not"),
    _COMPARISONS,
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("sign",),  # stands for the unary + and -
    ("^", "**"),
]
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_OPERATORS_LOOSEST_FIRST, 1) for symbol in symbols}
_UNARY_PRECEDENCE = dict.fromkeys(("-", "+", "~"), _PRECEDENCE["sign"]) | dict.fromkeys(("!", "not"), _PRECEDENCE["!"])
_MAX_DEPTH = 100  # of nested expressions, to stay within Python's limit on recursion


@dataclass(frozen=True)
class Node:
    """A node of a formula's syntax tree. Its kind says what its label and children are:

    kind        example     label                 children
    name        age         the name
    number      1.5         the number's text
    text        'dead'      the text, unquoted
    call        f(x, k=1)                         the function, then the arguments
    keyword     k=1         the keyword           the value
    binary      a * b       the operator          the two operands; a sum may have more
    unary       -a          the operator          the operand
    group       (a)                               what is in the parentheses
    list        [1, 2]      the two brackets      the items
    index       a[0]                              the container and the key
    attribute   (a).abs     the attribute         its owner
    """

    kind: str
    label: str
    children: tuple["Node", ...] = ()

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash of the whole tree. Nodes are keys throughout, so it is computed once."""
        return hash((self.kind, self.label, self.children))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the fields alone, since the hash of a text differs between processes."""
        return Node, (self.kind, self.label, self.children)

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        """The node with standard spacing, as it appears in messages and in the names of columns."""
        children = [str(child) for child in self.children]
        match self.kind:
            case "name":
                return self.label
            case "text":
                return repr(self.label)
            case "call":
                return f"{children[0]}({', '.join(children[1:])})"
            case "keyword":
                return f"{self.label}={children[0]}"
            case "binary":
                separator = ":" if self.label == ":" else f" {self.label} "
                return separator.join(children)
            case "unary":
                space = " " if self.label.isalpha() else ""
                return self.label + space + children[0]
            case "group":
                return f"({children[0]})"
            case "list":
                return self.label[0] + ", ".join(children) + self.label[1]
            case "index":
                return f"{children[0]}[{children[1]}]"
            case "attribute":
                return f"{children[0]}.{self.label}"
        return self.label

    @cached_property
    def function(self) -> str | None:
        """The name that this node calls, if it is a call by name."""
        return self.children[0].label if self.kind == "call" and self.children[0].kind == "name" else None

    @property
    def arguments(self) -> tuple["Node", ...]:
        """A call's positional arguments."""
        return tuple(child for child in self.children[1:] if child.kind != "keyword")

    @property
    def keywords(self) -> dict[str, "Node"]:
        """A call's named arguments, in a new dict."""
        return {child.label: child.children[0] for child in self.children[1:] if child.kind == "keyword"}

    @property
    def bare(self) -> "Node":
        """This node without any parentheses around it."""
        return self.children[0].bare if self.kind == "group" else self

    def is_operator(self, *symbols: str) -> bool:
        """Tells whether this is a binary operation with one of these symbols."""
        return self.kind == "binary" and self.label in symbols

    def walk(self) -> tuple["Node", ...]:
        """Returns this node and all below it, from left to right, except the plain names of called functions.

        A called name with a dot is included, since it may read a column or a variable, as ``age.mean()`` does.
        """
        return (self, *self._descendants)

    @cached_property
    def _descendants(self) -> list["Node"]:
        nodes = []
        waiting = [self]  # a stack, since a long product is too deep for recursion
        while waiting:
            node = waiting.pop()
            nodes.append(node)
            calls_plain_name = node.function is not None and "." not in node.function
            children = node.children[1:] if calls_plain_name else node.children
            waiting += reversed(children)
        return nodes[1:]


def name(label: str) -> Node:
    """Returns the node for a column or variable of this name."""
    return Node("name", label)


def call(function: str, *arguments: Node) -> Node:
    """Returns the node that calls a function by name."""
    return Node("call", "", (name(function), *arguments))


class _Token(NamedTuple):
    """A word of a formula."""

    kind: str  # number, name, quoted (a name in backticks), text, symbol or end
    label: str
    position: int  # in the formula's text


def _tokenise(source: str) -> list[_Token]:
    """Splits a formula into tokens, of which the last marks its end."""
    tokens = []
    position = 0
    end = len(source.rstrip())
    while position < end:
        match = _TOKEN.match(source, position)
        if match is None or match.lastgroup is None:
            rest = source[position:].lstrip()
            hint = " List the columns; '.' for all of them is not supported." if rest[0] == "." else ""
            raise FormulaError(f"Cannot read the formula {source!r} from {rest[:20]!r} on.{hint}")

        kind = match.lastgroup
        label = match[kind]
        if kind == "name" and label in ("and", "or", "not", "in"):
            kind = "symbol"
        tokens.append(_Token(kind, label, position))
        position = match.end()
    tokens.append(_Token("end", "", end))
    return tokens


class _Parser:
    """Reads a formula's tokens into a tree, by recursive descent with the operators' precedences."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.depth = 0  # the number of expressions that are open
        self.unread = _tokenise(source)[::-1]  # a stack, with the next token on top

    def peek(self) -> _Token:
        """Returns the next token, without reading it."""
        return self.unread[-1]

    def is_next(self, symbol: str) -> bool:
        token = self.peek()
        return token.kind == "symbol" and token.label == symbol

    def accept(self, symbol: str) -> bool:
        """Reads the next token if it is this symbol, and tells whether it was."""
        if not self.is_next(symbol):
            return False
        self.unread.pop()
        return True

    def error(self, expected: str) -> FormulaError:
        """Returns the error that says what was expected in place of the next token."""
        token = self.peek()
        read = self.source[: token.position].strip()[-30:]
        rest = self.source[token.position :].strip()[:20]
        instead = "it ends there" if token.kind == "end" else f"found {rest!r}"
        return FormulaError(f"In the formula {self.source!r}, expected {expected} after {read!r}, but {instead}.")

    def expression(self, above: int) -> Node:
        """Reads operands for as long as the operators between them have a precedence greater than ``above``."""
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise FormulaError(f"A formula is nested more than {_MAX_DEPTH} levels deep.")

        left = self.operand()
        while True:
            kind, symbol, _ = self.peek()
            if kind != "symbol" or symbol in ("!", "not") or _PRECEDENCE.get(symbol, 0) <= above:
                self.depth -= 1
                return left
            if symbol in _COMPARISONS and left.is_operator(*_COMPARISONS):
                raise self.error("'&' between two comparisons")
            self.unread.pop()

            # Powers group from the right, so an exponent takes in any further power: a^b^c is a^(b^c).
            is_power = symbol in ("^", "**")
            right = self.expression(_PRECEDENCE["sign"] if is_power else _PRECEDENCE[symbol])
            # Sums stay flat, so that a thousand terms are not a thousand levels.
            earlier = left.children if symbol == "+" and left.is_operator("+") else (left,)
            left = Node("binary", symbol, (*earlier, right))

    def operand(self) -> Node:
        """Reads a unary operation, or an atom with any calls, indices and attributes that follow it."""
        for symbol, precedence in _UNARY_PRECEDENCE.items():
            if self.accept(symbol):
                return Node("unary", symbol, (self.expression(precedence),))

        node = self.atom()
        while True:
            kind, label, _ = self.peek()
            if node.kind in ("name", "attribute") and self.accept("("):
                node = Node("call", "", (node, *self.items(")")))
            elif self.accept("["):
                node = Node("index", "", (node, self.enclosed("]")))
            elif kind == "name" and label.startswith("."):
                self.unread.pop()
                node = Node("attribute", label[1:], (node,))
            elif node.function == "Q" and [child.kind for child in node.children[1:]] == ["text"]:
                node = name(node.children[1].label)  # patsy's Q("a b") is R's `a b`
            else:
                return node

    def atom(self) -> Node:
        """Reads a name, a number, a text, or something in brackets."""
        if self.accept("("):
            items = self.items(")")
            return Node("group", "", items) if len(items) == 1 else Node("list", "()", items)
        if self.accept("["):
            return Node("list", "[]", self.items("]"))
        if self.accept("{"):  # formulaic's {x + 1} is I(x + 1)
            return call("I", self.enclosed("}"))
        if self.peek().kind in ("symbol", "end"):
            raise self.error("a name, a number or '('")

        kind, label, _ = self.unread.pop()
        if kind == "text":
            unescaped = re.sub(r"\\(['\"\\])", r"\1", label[1:-1])
            return Node("text", unescaped)
        return Node("name" if kind == "quoted" else kind, label)

    def enclosed(self, closing_bracket: str) -> Node:
        """Reads one expression, and the bracket that closes it."""
        node = self.expression(_PRECEDENCE["~"])
        if not self.accept(closing_bracket):
            raise self.error(repr(closing_bracket))
        return node

    def items(self, closing_bracket: str) -> tuple[Node, ...]:
        """Reads expressions and ``keyword=value`` pairs between commas, and the bracket that closes them."""
        items: list[Node] = []
        while not self.accept(closing_bracket):
            item = self.expression(_PRECEDENCE["~"])
            if item.kind == "name" and self.accept("="):
                if any(other.kind == "keyword" and other.label == item.label for other in items):
                    raise FormulaError(f"In the formula {self.source!r}, {item.label}= is given twice.")
                value = self.expression(_PRECEDENCE["~"])
                item = Node("keyword", item.label, (value,))
            items.append(item)
            if not self.accept(",") and not self.is_next(closing_bracket):
                raise self.error(f"',' or {closing_bracket!r}")
        return tuple(items)


def parse(source: object) -> Node:
    """Returns the tree of a formula or of a single expression, or raises `FormulaError`."""
    if not isinstance(source, str):
        raise FormulaError(f"A formula is a string such as 'y ~ t + (t | id)', not {type(source).__name__}.")
    return _parse(source)


@lru_cache(maxsize=256)
def _parse(source: str) -> Node:
    """Parses a string. It is separate from `parse`, since the cache could not hash every wrong argument."""
    parser = _Parser(source)
    node = parser.expression(above=0)
    if parser.peek().kind != "end":
        raise parser.error("an operator such as '+'")
    return node
