"""What the printer knows of an expression."""

import math
import re
from dataclasses import dataclass
from typing import Any

# How tightly C binds: a choice, && or ||, a comparison, a sum, a product, a sign, and all else.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(7)
ARRAYS = ("vector", "integers", "matrix")
NUMBERS = ("bool", "int", "float")


class Refusal(Exception):
    """Something is outside the kernel subset."""


@dataclass(frozen=True)
class Value:
    """An expression in C.

    Attributes:
        word: Its kind, such as `float` or `vector`.
        known: Its value, if that is a constant or a block; else None.
        low: The least value of an integer, or of an array's integers.
        high: The largest.
        is_fixed: Whether the text keeps its meaning for the rest of its scope.
        size: The length of an array.
        columns: The columns of a matrix.
        holder: What changes if this is written: `state` or an argument; nothing for a constant.
    """

    word: str
    text: str = ""
    binding: int = ATOM
    known: Any = None
    low: float = -math.inf
    high: float = math.inf
    is_fixed: bool = True
    size: Any = None
    columns: int = 0
    holder: str = ""

    def within(self, binding: int) -> str:
        """Return the text, in parentheses if it binds less tightly than this."""
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def is_empty(self) -> bool:
        """Whether this is an array with no entries, which C has only as a null pointer."""
        return self.word in ARRAYS and self.text == "0"


def has_call(value: Value) -> bool:
    """Return whether an expression calls a function, and so may change something."""
    return bool(re.search(r"\w\(", value.text))


def whole(number: int) -> Value:
    """Return an integer or a truth value that is known."""
    word = "bool" if isinstance(number, bool) else "int"
    return Value(word, str(int(number)), ATOM if number >= 0 else SIGN, number, number, number)


def integer_sum(left: Value, sign: int, right: Value) -> Value:
    """Return `left + sign * right`."""
    if left.known is not None and right.known is not None:
        return whole(left.known + sign * right.known)
    if right.known == 0 or (left.known == 0 and sign > 0):
        return left if right.known == 0 else right
    text = f"{left.within(SUM)} {'+' if sign > 0 else '-'} {right.within(PRODUCT)}"
    low, high = sorted((sign * right.low, sign * right.high))
    is_fixed = left.is_fixed and right.is_fixed
    return Value("int", text, SUM, None, left.low + low, left.high + high, is_fixed)
