"""A parser for arithmetic written as text. Nothing in the text is ever run as code.

comparison = sum (("<=" | ">=" | "<" | ">") sum)+
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom (("^" | "**") signed)?
atom       = number | name | `any name` | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import operator
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .errors import InputError, SizeLimitError
from .names import unknown_name

MAX_LENGTH = 4000
MAX_DEPTH = 100

# Each function's name in NumPy and in CasADi.
FUNCTIONS = {
    **{name: (name, name) for name in "sign sqrt exp log log10 sin cos tan sinh cosh tanh".split()},
    "abs": ("fabs", "fabs"),
    "min": ("minimum", "fmin"),
    "max": ("maximum", "fmax"),
    **{f"a{name}": (f"arc{name}", f"a{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<symbol><=|>=|\*\*|==|\S))"
)
_SPELLINGS = {"**": "^", "<": "<=", ">": ">=", "\u2264": "<=", "\u2265": ">="}
_SPELLINGS |= {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"}  # from a word processor
_HINTS = {
    "=": "write <= or >=; for an equality, give both",
    "==": "write <= or >=; for an equality, give both",
    ",": "write decimals with a point, and give each limit as its own text",
    "|": "write abs(x) for |x|",
}


@dataclass(frozen=True)
class Node:
    """A number, a signal's value or rate, or an operation on other nodes."""

    kind: str  # "number", "signal", "rate", an operator or a function's name
    children: tuple["Node", ...] = ()
    name: str = ""
    number: float = 0.0
    depth: int = 1

    def leaves(self) -> Iterator["Node"]:
        """Yield every signal and rate, in the order of the text."""
        if self.kind in ("signal", "rate"):
            yield self
        for child in self.children:
            yield from child.leaves()


def evaluate(node: Node, signals: Mapping[str, Any], rates: Mapping[str, Any] | None = None) -> Any:
    """Return a node's value from those of its signals: numbers, arrays or CasADi symbols."""
    if node.kind == "number":
        return np.float64(node.number)
    if node.kind == "signal":
        if node.name in signals:
            return signals[node.name]
        if node.name == "pi":
            return np.float64(math.pi)
        raise unknown_name("signal", node.name, signals)
    if node.kind == "rate":
        if rates is None:
            raise InputError(f"rate({node.name}) has no meaning here; use it in a limit on a loop")
        if node.name not in rates:
            raise unknown_name("signal", node.name, signals)
        return rates[node.name]
    return apply(node.kind, [evaluate(child, signals, rates) for child in node.children])


def apply(operation: str, values: list[Any]) -> Any:
    """Return an operator or a function of numbers, arrays or CasADi symbols."""
    if any(type(value).__module__.startswith("casadi") for value in values):
        values = [float(value) if isinstance(value, np.floating) else value for value in values]
        library, column = sys.modules["casadi"], 1
    else:
        library, column = np, 0
    function = _OPERATORS.get(operation) or getattr(library, FUNCTIONS[operation][column])
    with np.errstate(all="ignore"):
        return reduce(function, values) if values[1:] or operation == "min" else function(*values)


def parse_expression(text: str) -> Node:
    """Parse arithmetic, such as `"-k * x + sqrt(u)"`."""
    parser = _Parser(text)
    node = parser.sum()
    parser.expect("")
    return node


def parse_comparison(text: str) -> list[tuple[Node, Node]]:
    """Parse `"0 <= x <= 1"` into pairs of (smaller side, larger side)."""
    parser = _Parser(text)
    pairs = []
    left = parser.sum()
    while relation := parser.accept("<=", ">="):
        right = parser.sum()
        pairs.append((left, right) if relation == "<=" else (right, left))
        left = right
    parser.expect("")
    if not pairs:
        raise InputError(f"{text!r:.80} compares nothing; write a limit such as 'speed <= 0.1'")
    return pairs


class _Parser:
    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"expected text such as 'speed <= 0.1', but got {text!r:.60}")
        if len(text) > MAX_LENGTH:
            raise SizeLimitError(
                f"an expression has {len(text)} characters, and the limit is {MAX_LENGTH}; split it"
            )
        self.text = text
        self.tokens = [
            (kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ] + [("symbol", "", len(text))]
        self.position = 0
        self.nesting = 0

    def fail(self, expected: str) -> InputError:
        kind, token, column = self.tokens[self.position]
        found = f"{token!r:.30} at column {column + 1}" if token else "the end"
        hint = _HINTS.get(token, f"expected {expected}")
        if kind != "symbol":
            hint += " (write products with *, and numbers without units)"
        return InputError(f"cannot read {self.text!r:.120}: found {found}; {hint}")

    def accept(self, *symbols: str) -> str | None:
        kind, token, _ = self.tokens[self.position]
        token = _SPELLINGS.get(token, token)
        if kind != "symbol" or token not in symbols:
            return None
        self.position += 1
        return token

    def expect(self, symbol: str) -> None:
        if self.accept(symbol) is None:
            raise self.fail(repr(symbol) if symbol else "an operator")

    def check_depth(self, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise SizeLimitError(
                f"{self.text!r:.40}... nests or chains more than {MAX_DEPTH} operations; split it"
            )
        return depth

    def join(self, kind: str, *children: Node) -> Node:
        return Node(kind, children, depth=self.check_depth(1 + max(c.depth for c in children)))

    def sum(self) -> Node:
        node = self.product()
        while symbol := self.accept("+", "-"):
            node = self.join(symbol, node, self.product())
        return node

    def product(self) -> Node:
        node = self.signed()
        while symbol := self.accept("*", "/"):
            node = self.join(symbol, node, self.signed())
        return node

    def signed(self) -> Node:
        self.nesting = self.check_depth(self.nesting + 1)
        if sign := self.accept("+", "-"):
            node = self.signed() if sign == "+" else self.join("negate", self.signed())
        else:
            node = self.atom()
            if self.accept("^"):
                node = self.join("^", node, self.signed())
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        if self.accept("("):
            node = self.sum()
            self.expect(")")
            return node
        kind, token, _ = self.tokens[self.position]
        if kind == "symbol":
            raise self.fail("a number or a name")
        self.position += 1
        if kind == "number":
            if math.isinf(float(token)):
                raise InputError(f"{token:.30} in {self.text!r:.80} is too large; scale it down")
            return Node("number", number=float(token))
        if kind == "name" and self.accept("("):
            return self.call(token)
        return Node("signal", name=token)

    def call(self, function: str) -> Node:
        if function != "rate" and function not in FUNCTIONS:
            raise unknown_name("function", function, [*FUNCTIONS, "rate"])
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        several = function in ("min", "max")
        if (len(arguments) > 1) != several:
            needs = "two or more arguments" if several else "one argument"
            raise InputError(f"cannot read {self.text!r:.120}: {function} takes {needs}")
        if function != "rate":
            return self.join(function, *arguments)
        if arguments[0].kind != "signal":
            raise InputError(f"cannot read {self.text!r:.120}: rate takes one signal's name")
        return Node("rate", name=arguments[0].name)
