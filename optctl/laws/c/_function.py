"""A kernel as a C function. A method is printed once for each block, with its constants named."""

import ast
import inspect
import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from optctl._core.errors import InputError
from optctl.laws import HELD, signature_of

from ._casadi import casadi_statements
from ._expressions import ARITHMETIC, Expressions
from ._module import Module, safe
from ._text import comment, folded, identifiers, without_comments
from ._value import ARRAYS, ATOM, NUMBERS, SUM, Refusal, Value, has_call, whole

_DEEPEST = 40


def print_kernel(module: Module, name: str, exported_as: str, **sizes: int) -> None:
    """Export a kernel of the root as `PREFIX_NAME`, for vectors of these sizes."""
    function, given = getattr(type(module.root), name), [Value("block", known=module.root)]
    for argument, kind in signature_of(function)[0].items():
        given.append(Value(kind.word, argument, size=whole(sizes.get(argument, 0))))
    printed = _Function(module, function, given, 0)
    printed.define(f"{module.prefix}_{exported_as}", True)
    module.cost = np.maximum(module.cost, printed.cost)


@cache
def _parsed(function: Callable[..., Any]) -> tuple[Any, list[str], int]:
    try:
        lines, first = inspect.getsourcelines(function)
    except OSError:
        raise InputError(
            f"the source of {function.__qualname__} is not at hand; put the kernel in a file"
        ) from None
    return ast.parse(textwrap.dedent("".join(lines))).body[0], lines, first


class _Function(Expressions):
    """Translates a kernel for one call.

    Attributes:
        written: The arguments that it writes, and `state` if it writes that.
    """

    def __init__(self, module: Module, function: Any, given: list[Value], depth: int) -> None:
        super().__init__(module, function.__globals__)
        self._function, self._depth, self.written = function, depth, set[str]()
        self._tree, self._source, self._first_line = _parsed(function)
        names = (node for node in ast.walk(self._tree) if isinstance(node, ast.Name))
        self._stores = Counter(node.id for node in names if isinstance(node.ctx, ast.Store))
        kinds, self._result = signature_of(function)
        is_method = "self" in inspect.signature(function).parameters
        words = {"self": "block"} if is_method else {}
        words |= {name: kind.word for name, kind in kinds.items()}
        if len(given) != len(words) or depth > _DEEPEST:
            raise Refusal(f"{function.__name__} takes {len(kinds)} arguments, and may not recurse")
        self._given = {n: self.typed(v, words[n]) for n, v in zip(words, given, strict=True)}
        self.scope = {n: self._parameter(n, words[n], is_method) for n in words}
        block = given[0].known if is_method else None
        lines = casadi_statements(module, block, self.cost)
        self.written |= {"state"} if lines else set()
        lines = lines or self._statements(self._tree.body)
        self._body = self._without_warnings("\n".join(lines))

    def _parameter(self, name: str, word: str, is_method: bool) -> Value:
        value, text = self._given[name], safe(name)
        if word == "block":
            return value
        if word in NUMBERS:
            ends = (-math.inf, math.inf) if self._stores[name] else (value.low, value.high)
            return Value(word, text, ATOM, None, *ends, not self._stores[name], holder="local")
        size = value.size
        if not (is_method and size.known is not None):  # one text then serves all sizes
            size = Value("int", f"{text}_size", low=0, high=size.high)
        return Value(word, text, size=size, columns=value.columns, holder=name)

    def define(self, wanted: str, is_exported: bool, state: str = "state") -> Value:
        """Add the function to its module, and return a call of it."""
        used, real, prefix = identifiers(self._body), self.module.real, self.module.prefix
        parameters, arguments, opening = [], [], []
        is_entry = is_exported and not self._depth
        if is_entry and not self.module.has_state:
            opening += [f"{prefix}_state memory, *const state = &memory;"] * ("state" in used)
        elif "state" in used or is_entry:
            parameters.append(f"{'const ' * ('state' not in self.written)}{prefix}_state *state")
            arguments.append(state)
            opening += ["(void)state;"] * ("state" not in used)
        for name, value in self._given.items():
            text, number = safe(name), "int" if value.word in ("int", "bool", "integers") else real
            if value.word in ARRAYS and (text in used or is_entry):
                # C99 does not turn a matrix into a constant one, as it does a vector.
                is_const = not value.holder if value.word == "matrix" else name not in self.written
                shape = f"[][{value.columns}]" if value.word == "matrix" else "[]"
                parameters.append(f"{'const ' * is_const}{number} {text}{shape}")
            elif value.word in NUMBERS and (text in used or is_entry):
                parameters.append(f"{number} {text}")
            arguments += [value.text] * (len(parameters) - len(arguments))
            opening += [f"(void){text};"] * (is_entry and name != "self" and text not in used)
            if value.word in ARRAYS and f"{text}_size" in used:
                parameters.append(f"int {text}_size")
                arguments.append(value.size.text)
        if not is_entry and (trivial := re.fullmatch(r"(return (\d+);)?", self._body)):
            return whole(int(trivial[2])) if trivial[2] else Value("NoneType")
        result = {"float": real, "NoneType": "void"}.get(self._result.word, "int")
        head = f"{result} {{}}({', '.join(parameters) or 'void'})"
        lines = [*opening, *self._body.splitlines()]
        body = "\n".join(folded(f"    {line}") for line in lines)
        what = (self._function.__doc__ or "").strip()
        name = self.module.function(wanted, head, body, what, is_exported)
        return Value(self._result.word, f"{name}({', '.join(arguments)})", is_fixed=False)

    def call(self, function: Callable[..., Any], given: list[Value]) -> Value:
        if given and all(value.is_empty for value in given):
            answer = function(*(np.zeros(0) for _ in given))
            return Value("NoneType") if answer is None else self._number(answer)
        is_method = "self" in inspect.signature(function).parameters
        *_, owner = path = self.module.path_to(given[0].known) if is_method else [self.module]
        callee, wanted = _Function(owner, function, given, self._depth + 1), function.__name__
        wanted = owner.name_of(given[0].known, wanted) if is_method else safe(wanted)
        self.cost += callee.cost
        if callee._result.word == "NoneType" and not callee.written - {"local"}:
            return Value("NoneType")
        for name in callee.written & set(callee._given):
            self._write(callee._given[name])
        self.written |= callee.written & {"state"}
        if owner is self.module:
            return callee.define(wanted, False)
        nested = ".".join(f"{part.prefix}_part" for part in path[1:])
        return callee.define(f"{owner.prefix}_{wanted}", True, f"&state->{nested}")

    def _write(self, target: Value) -> None:
        if not (target.holder or target.is_empty):
            raise Refusal("it writes to a constant; annotate that field as State[...]")
        self.written.add(target.holder)

    def _without_warnings(self, body: str) -> str:
        """Mark the variables as used that only code for other settings would have read."""

        def mark(found: re.Match[str]) -> str:
            scope = re.split(rf"\n(?!{found[1]})", body[found.end() :], maxsplit=1)[0]
            code = without_comments(scope)
            is_read = re.search(rf"(?<![\w>.]){found[2]}\b(?! [-+*/]?= )", code)
            return found[0] if is_read else f"{found[0]}\n{found[1]}(void){found[2]};"

        return re.sub(r"^( *)(?:const )?(?:int|float|double) (\w+) = .*", mark, body, flags=re.M)

    def _statements(self, nodes: list[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for node in nodes:
            try:
                translate = getattr(self, f"_do_{type(node).__name__.lower()}", None)
                if translate is None:
                    raise Refusal(f"kernels have no `{ast.unparse(node).split()[0]}`")
                code = translate(node)
            except Refusal as refusal:
                place = (
                    f"{inspect.getfile(self._function)}, line {self._first_line + node.lineno - 1}"
                )
                raise InputError(
                    f"{self._function.__qualname__} cannot be printed as C: {refusal}. See "
                    f"{place}: {self._source[node.lineno - 1].strip()}"
                ) from None
            lines += [*self._remark(node), *code] if code else []
            if lines and re.match(r"return|break|continue", lines[-1]):
                break
        return lines

    def _remark(self, node: ast.stmt) -> list[str]:
        """Return the comment that stands above a statement."""
        above = re.search(r"(^ *#.*\n)*\Z", "".join(self._source[: node.lineno - 1]), re.M)
        return comment(above[0].replace("#", "") if above else "")

    def _nested(self, nodes: list[ast.stmt], **names: Value) -> tuple[list[str], Any]:
        """Return the lines of a scope of their own, and their cost."""
        outer = self.scope, self.cost
        self.scope, self.cost = self.scope | names, np.zeros(2, int)
        lines, cost = [f"    {line}" for line in self._statements(nodes)], self.cost
        self.scope, self.cost = outer
        return lines, cost

    def _do_pass(self, node: ast.Pass) -> list[str]:
        return []

    def _do_break(self, node: ast.Break) -> list[str]:
        return ["break;"]

    def _do_continue(self, node: ast.Continue) -> list[str]:
        return ["continue;"]

    def _do_expr(self, node: ast.Expr) -> list[str]:
        if isinstance(node.value, ast.Constant):
            return []
        value = self.value(node.value)
        return [f"{value.text};"] if value.text and value.known is None else []

    def _do_return(self, node: ast.Return) -> list[str]:
        if node.value is None:
            return ["return;"]
        return [f"return {self.typed(self.value(node.value), self._result.word).text};"]

    def _do_raise(self, node: ast.Raise) -> list[str]:
        if self._function.__name__ != "step":
            raise Refusal("only `step` may raise, which in C holds the output")
        return [f"return {self._number(HELD, 'HELD').text};"]

    def _do_assign(self, node: ast.Assign) -> list[str]:
        target, source = node.targets[0], node.value
        if len(node.targets) > 1 or isinstance(target, ast.Tuple) != isinstance(source, ast.Tuple):
            raise Refusal("give each name a value of its own")
        targets, sources = getattr(target, "elts", [target]), getattr(source, "elts", [source])
        for i, earlier in enumerate(map(ast.unparse, targets)):
            stem = earlier.partition("[")[0]
            if any(ast.unparse(n) == stem for later in sources[i + 1 :] for n in ast.walk(later)):
                raise Refusal(f"{earlier} is set and read in one line; use two")
        pairs = zip(targets, sources, strict=True)
        return [line for name, one in pairs for line in self._assign(name, self.value(one))]

    def _assign(self, target: ast.expr, value: Value) -> list[str]:
        if not isinstance(target, ast.Name) or target.id in self.scope:
            return self._store(self.value(target), "=", value)
        name, is_const = target.id, self._stores[target.id] == 1
        if value.word not in NUMBERS or (is_const and value.known is not None):
            if not value.is_fixed:
                raise Refusal(f"{name} is a view whose index can change; index the array itself")
            self.scope[name] = value
            return []
        ends = (value.low, value.high) if is_const else (-math.inf, math.inf)
        self.scope[name] = Value(
            value.word, safe(name), ATOM, None, *ends, is_const, holder="local"
        )
        number = self.module.real if value.word == "float" else "int"
        return [f"{'const ' * is_const}{number} {safe(name)} = {value.text};"]

    def _do_augassign(self, node: ast.AugAssign) -> list[str]:
        if type(node.op) not in ARITHMETIC:
            raise Refusal("kernels have only +=, -=, *= and /=")
        target, sign = self.value(node.target), ARITHMETIC[type(node.op)]
        self.cost += (sign == "*", sign == "/") if target.word == "float" else 0
        return self._store(target, f"{sign}=", self.value(node.value))

    def _store(self, target: Value, sign: str, value: Value) -> list[str]:
        if target.word not in NUMBERS or (sign == "/=" and target.word != "float"):
            raise Refusal("only a number can be set again, and it keeps its kind; see `copy`")
        if target.text == "0":  # an entry of an empty array, in code that is never reached
            return []
        self._write(target)
        return [f"{target.text} {sign} {self.typed(value, target.word).text};"]

    def _do_if(self, node: ast.If) -> list[str]:
        test = self.truth(node.test)
        if test.known is not None:
            return self._statements(node.body if test.known else node.orelse)
        (first, cost), (second, other) = self._nested(node.body), self._nested(node.orelse)
        self.cost += np.maximum(cost, other)
        if not second:
            return _guarded(f"if ({test.text})", first) if first or has_call(test) else []
        if sum(line[4] not in " }" for line in second) == 1 and second[0].endswith(") {"):
            chained = [line[4:] for line in second]
            return [f"if ({test.text}) {{", *first, f"}} else {chained[0]}", *chained[1:]]
        return [f"if ({test.text}) {{", *first, "} else {", *second, "}"]

    def _do_for(self, node: ast.For) -> list[str]:
        if node.orelse or not isinstance(node.target, ast.Name) or node.target.id in self.scope:
            raise Refusal("a loop counts with one new name, and has no `else`")
        name, source = node.target.id, node.iter
        if not (isinstance(source, ast.Call) and ast.unparse(source.func) == "range"):
            return self._unrolled(name, self.typed(self.value(source), "blocks"), node.body)
        ends = [self.typed(self.value(part), "int") for part in source.args]
        start, stop, stride = [whole(0)] * (len(ends) == 1) + ends + [whole(1)] * (len(ends) < 3)
        if stride.known not in (1, -1):
            raise Refusal("a loop counts up or down by 1")
        is_up = stride.known == 1
        low, high = (start.low, stop.high - 1) if is_up else (stop.low + 1, start.high)
        if math.isinf(high - low):
            raise Refusal("a loop needs a fixed bound; count to min(n, len(array)), or use `break`")
        if high < low and start.known is not None and stop.known is not None:
            return []
        i = Value("int", safe(name), low=low, high=max(low, high))
        written = set(self.written)
        lines, cost = self._nested(node.body, **{name: i})
        self.written = self.written if low <= high or self._result.word != "NoneType" else written
        self.cost += max(int(high - low) + 1, 0) * cost
        last, bound = (stop.within(SUM), "") if stop.is_fixed else (f"{i.text}_end", stop.text)
        first = f"{i.text} = {start.text}" + f", {last} = {bound}" * bool(bound)
        test, count = (f"< {last}", "++") if is_up else (f"> {last}", "--")
        return (
            _guarded(f"for (int {first}; {i.text} {test}; {i.text}{count})", lines) if lines else []
        )

    def _unrolled(self, name: str, blocks: Value, body: list[ast.stmt]) -> list[str]:
        if any(isinstance(n, ast.Break | ast.Continue) for one in body for n in ast.walk(one)):
            raise Refusal("a loop over blocks has no `break` or `continue`")
        lines = []
        for block in blocks.known:
            inner, cost = self._nested(body, **{name: Value("block", known=block)})
            self.cost += cost
            declares = any(re.match(r"    (const|int|float|double) ", line) for line in inner)
            lines += ["{", *inner, "}"] if declares else [line[4:] for line in inner]
        return lines


def _guarded(opening: str, lines: list[str]) -> list[str]:
    """Return an `if` or a loop; on one line if it holds one short, plain statement."""
    is_plain = len(lines) == 1 and not re.match(r" *(if|for|const|int|float|double) ", lines[0])
    if is_plain and len(opening + lines[0]) < 84:
        return [f"{opening} {lines[0].strip()}"]
    return [f"{opening} {{", *lines, "}"]
