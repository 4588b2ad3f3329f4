"""A kernel's expressions as C. What depends on constants alone is decided here."""

import ast
import builtins
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from optctl.laws import Block, is_kernel, kernel

from ._module import Module
from ._text import described, literal
from ._value import (
    ARRAYS,
    ATOM,
    CHOICE,
    COMPARISON,
    LOGIC,
    NUMBERS,
    PRODUCT,
    SIGN,
    SUM,
    Refusal,
    Value,
    has_call,
    integer_sum,
    whole,
)

ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_OF_INTEGERS = {
    ast.Mult: ("*", operator.mul),
    ast.FloorDiv: ("/", operator.floordiv),
    ast.Mod: ("%", operator.mod),
}
_RELATIONS = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_OF_MATH = "sqrt exp log sin cos tan asin acos atan atan2 sinh cosh tanh".split()


@kernel
def larger(a: float, b: float) -> float:
    return b if b > a else a


@kernel
def smaller(a: float, b: float) -> float:
    return b if b < a else a


@kernel
def magnitude(a: float) -> float:
    return -a if a < 0 else a


class Expressions:
    """Translates the expressions of one function, and counts its multiplications and divisions."""

    def __init__(self, module: Module, names: dict[str, Any]) -> None:
        self.module, self._globals = module, names
        self.scope: dict[str, Value] = {}
        self.cost = np.zeros(2, int)

    def call(self, function: Callable[..., Any], given: list[Value]) -> Value:
        """Return a call of a kernel. The first argument of a method is its block."""
        raise NotImplementedError

    def value(self, node: ast.expr) -> Value:
        """Return any expression."""
        translate = getattr(self, f"_{type(node).__name__.lower()}", None)
        if translate is None:
            raise Refusal(f"{ast.unparse(node)} is not an expression that kernels have")
        return translate(node)

    def truth(self, node: ast.expr) -> Value:
        """Return a condition. A block is true if it is set."""
        value = self.value(node)
        if value.word == "block" or value.known is not None:
            return whole(bool(value.known))
        return self.typed(value, "bool")

    def typed(self, value: Value, word: str) -> Value:
        """Return a value as one of this kind. Only an integer can be turned into another kind."""
        is_whole = value.word in ("int", "bool")
        if value.word == word or (is_whole and word in ("int", "bool")):
            return value
        if not (is_whole and word == "float"):
            raise Refusal(f"this needs a value of the kind {word}, but has one of {value.word}")
        if value.known is not None:
            return replace(value, word=word)
        return replace(value, word=word, text=f"({self.module.real}){value.within(ATOM)}")

    def _number(self, number: Any, name: str = "", what: str = "") -> Value:
        if isinstance(number, float):
            is_named = name and math.isfinite(number)
            text = literal(number, self.module.real)
            text = self.module.constant(name, number, what) if is_named else text
            return Value("float", text, SIGN if text[0] == "-" else ATOM, number)
        if not isinstance(number, int):
            raise Refusal(f"a kernel cannot use a {type(number).__name__}")
        is_named = name.isupper() and not isinstance(number, bool)
        value = whole(number)
        return replace(value, text=self.module.constant(name, number)) if is_named else value

    def _constant(self, node: ast.Constant) -> Value:
        return self._number(node.value)

    def _name(self, node: ast.Name) -> Value:
        if node.id in self.scope:
            return self.scope[node.id]
        if node.id == "SINGLE":
            return whole(self.module.real == "float")
        if node.id not in self._globals:
            raise Refusal(f"{node.id} may have no value here; set it before the loop or the `if`")
        return self._number(self._globals[node.id], node.id.strip("_").upper())

    def _global(self, node: ast.expr) -> Any:
        """Return the function or the module's constant that a name stands for, if it does."""
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr, None)
        if not isinstance(node, ast.Name) or node.id in self.scope:
            return None
        return self._globals.get(node.id, getattr(builtins, node.id, None))

    def _attribute(self, node: ast.Attribute) -> Value:
        if isinstance(number := self._global(node), float):
            return self._number(number)
        block, name = self.typed(self.value(node.value), "block").known, node.attr
        if not block or name not in block._layout.kinds:
            raise Refusal(f"{ast.unparse(node)} is not a field; annotate it in its class")
        kind, content, module = block._layout.kinds[name], getattr(block, name), self.module
        wanted, what = module.name_of(block, name), described(type(block), name)
        if kind.word in NUMBERS and kind.is_state:
            return Value(kind.word, module.member(block, name), is_fixed=False, holder="state")
        if kind.word in NUMBERS:
            return self._number(content, wanted, what)
        if kind.word not in ARRAYS:
            return Value(kind.word, known=content or ())
        array = Value(kind.word, "0", size=whole(len(content)), columns=content.shape[-1])
        if not content.size:
            return array
        if kind.is_state:
            return replace(array, text=module.member(block, name), holder="state")
        text = module.constant(wanted, content, what, getattr(block, "notes", {}).get(name, ()))
        return replace(array, text=text, low=content.min().item(), high=content.max().item())

    def _subscript(self, node: ast.Subscript) -> Value:
        array, index = self.value(node.value), node.slice
        if isinstance(index, ast.Slice) and array.word in ARRAYS[:2] and not index.step:
            return self._slice(array, index)
        for part in index.elts if isinstance(index, ast.Tuple) else [index]:
            place = self.typed(self.value(part), "int")
            if array.word not in ARRAYS or place.high < 0:
                raise Refusal("only an array has entries, and their indices start at 0")
            text = "0" if array.is_empty else f"{array.within(ATOM)}[{place.text}]"
            word = {"matrix": "vector", "vector": "float", "integers": "int"}[array.word]
            is_fixed = place.is_fixed and (word == "vector" or not array.holder)
            array = replace(array, word=word, text=text, binding=ATOM, is_fixed=is_fixed)
            array = replace(array, size=whole(array.columns))
        return array

    def _slice(self, array: Value, ends: ast.Slice) -> Value:
        start = self.typed(self.value(ends.lower), "int") if ends.lower else whole(0)
        stop = self.typed(self.value(ends.upper), "int") if ends.upper else array.size
        stop = array.size if stop.low > array.size.high else stop
        size = integer_sum(stop, -1, start)
        size = replace(size, high=min(size.high, array.size.high))
        if array.is_empty or size.high <= 0:
            return replace(array, text="0", binding=ATOM, size=whole(0))
        first = integer_sum(array, 1, start)
        is_fixed = first.is_fixed and size.is_fixed
        return replace(array, text=first.text, binding=first.binding, size=size, is_fixed=is_fixed)

    def _binop(self, node: ast.BinOp) -> Value:
        left, right, kind = self.value(node.left), self.value(node.right), type(node.op)
        if {left.word, right.word} <= {"int", "bool"} and kind not in (ast.Div, ast.Pow):
            return self._of_integers(left, kind, right)
        left, right = self.typed(left, "float"), self.typed(right, "float")
        if kind is ast.Pow:
            return self._of_math("pow", [left, right])
        if kind not in ARITHMETIC:
            raise Refusal(f"{ast.unparse(node)} is not an operation that kernels have on floats")
        if kind is ast.Div and isinstance(left.known, int):
            left = self._number(float(left.known))
        self.cost += (kind is ast.Mult, kind is ast.Div)
        binding = SUM if kind in (ast.Add, ast.Sub) else PRODUCT
        text = f"{left.within(binding)} {ARITHMETIC[kind]} {right.within(binding + 1)}"
        return Value("float", text, binding, is_fixed=False)

    def _of_integers(self, left: Value, kind: Any, right: Value) -> Value:
        if kind in (ast.Add, ast.Sub):
            return integer_sum(left, 1 if kind is ast.Add else -1, right)
        if kind not in _OF_INTEGERS:
            raise Refusal("integers have only +, -, *, // and % in a kernel")
        sign, compute = _OF_INTEGERS[kind]
        if left.known is not None and right.known:
            return whole(compute(left.known, right.known))
        text = f"{left.within(PRODUCT)} {sign} {right.within(SIGN)}"
        result = Value("int", text, PRODUCT, is_fixed=left.is_fixed and right.is_fixed)
        if min(left.low, right.low) < 0 or math.isinf(left.high + right.high):
            return result
        return replace(result, low=0, high=left.high * right.high if sign == "*" else left.high)

    def _unaryop(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            test = self.truth(node.operand)
            if test.known is not None:
                return whole(not test.known)
            return Value("bool", f"!{test.within(ATOM)}", SIGN, low=0, high=1, is_fixed=False)
        value = self.value(node.operand)
        if not isinstance(node.op, ast.USub) or value.word not in NUMBERS:
            raise Refusal(f"{ast.unparse(node)} is not an operation that kernels have")
        if value.known is not None:
            return self._number(-value.known)
        return Value(
            value.word, f"-{value.within(ATOM)}", SIGN, None, -value.high, -value.low, False
        )

    def _joined(self, tests: Any, is_and: bool) -> Value:
        """Return `and` or `or` of tests, which are translated only as far as they are needed."""
        kept: list[Value] = []
        for test in tests:
            if test.known not in (None, is_and) and not any(has_call(one) for one in kept):
                return test
            kept += [test] if test.known != is_and else []
            if test.known not in (None, is_and):
                break
        if len(kept) < 2:
            return kept[0] if kept else whole(is_and)
        text = (" && " if is_and else " || ").join(test.within(COMPARISON) for test in kept)
        return Value("bool", text, LOGIC, low=0, high=1, is_fixed=False)

    def _boolop(self, node: ast.BoolOp) -> Value:
        return self._joined(map(self.truth, node.values), isinstance(node.op, ast.And))

    def _compare(self, node: ast.Compare) -> Value:
        if isinstance(node.ops[0], ast.Is) and ast.unparse(node.comparators[0]) == "None":
            pointer = self.typed(self.value(node.left), "vector")  # which only a C caller can pass
            return Value("bool", f"!{pointer.within(ATOM)}", SIGN)
        values = [self.value(part) for part in (node.left, *node.comparators)]
        return self._joined(map(self._relation, values, node.ops, values[1:]), True)

    def _relation(self, left: Value, relation: ast.cmpop, right: Value) -> Value:
        if type(relation) not in _RELATIONS:
            raise Refusal("kernels compare only with <, <=, >, >=, == and !=")
        sign, compare = _RELATIONS[type(relation)]
        word = "float" if "float" in (left.word, right.word) else "int"
        left, right = self.typed(left, word), self.typed(right, word)
        if left.known is not None and right.known is not None:
            return whole(bool(compare(left.known, right.known)))
        extremes = {compare(left.low, right.high), compare(left.high, right.low)}
        if word == "int" and len(extremes) == 1 and sign[0] in "<>":
            return whole(bool(extremes.pop()))
        text = f"{left.within(SUM)} {sign} {right.within(SUM)}"
        return Value("bool", text, COMPARISON, low=0, high=1, is_fixed=False)

    def _ifexp(self, node: ast.IfExp) -> Value:
        test = self.truth(node.test)
        if test.known is not None:
            return self.value(node.body if test.known else node.orelse)
        return self._choice(test, self.value(node.body), self.value(node.orelse))

    def _choice(self, test: Value, first: Value, second: Value) -> Value:
        if not {first.word, second.word} <= set(NUMBERS):
            raise Refusal("a conditional expression can choose only between numbers")
        word = max(first.word, second.word, key=NUMBERS.index)
        first, second = self.typed(first, word), self.typed(second, word)
        text = (
            f"{test.within(COMPARISON)} ? {first.within(COMPARISON)} : {second.within(COMPARISON)}"
        )
        low, high = min(first.low, second.low), max(first.high, second.high)
        return Value(word, text, CHOICE, low=low, high=high, is_fixed=False)

    def _call(self, node: ast.Call) -> Value:
        function, given = self._global(node.func), [self.value(part) for part in node.args]
        if function is None and isinstance(node.func, ast.Attribute):
            given.insert(0, self.typed(self.value(node.func.value), "block"))
            function = getattr(type(block := given[0].known), node.func.attr, None)
            if isinstance(block, Block) and node.func.attr in block._layout.kinds:
                raise Refusal("it calls back into Python")
        if node.keywords:
            raise Refusal("a kernel passes arguments only by position")
        if is_kernel(function):
            return self.call(function, given)
        if function is len and given[0].word in ARRAYS:
            return given[0].size
        if function in (min, max) and len(given) == 2:
            return self._extreme(function, *given)
        if function is abs:
            return self.call(magnitude, given)
        if function is math.isfinite:
            return self._relation(self.call(magnitude, given), ast.LtE(), self._largest())
        if function in [getattr(math, name) for name in _OF_MATH]:
            return self._of_math(function.__name__, given)
        raise Refusal(f"{ast.unparse(node.func)} is not a kernel, nor a function that kernels have")

    def _largest(self) -> Value:
        return Value("float", literal(math.inf, self.module.real))

    def _extreme(self, function: Any, a: Value, b: Value) -> Value:
        if "float" in (a.word, b.word):
            return self.call(larger if function is max else smaller, [a, b])
        test = self._relation(b, ast.Gt() if function is max else ast.Lt(), a)
        chosen = self._choice(test, b, a) if test.known is None else b if test.known else a
        return replace(chosen, low=function(a.low, b.low), high=function(a.high, b.high))

    def _of_math(self, name: str, given: list[Value]) -> Value:
        arguments = ", ".join(self.typed(value, "float").text for value in given)
        suffix = "f" * (self.module.real == "float")
        return Value("float", f"{name}{suffix}({arguments})", is_fixed=False)
