"""A function of CasADi expressions as C statements."""

from typing import Any

from ._module import Module
from ._text import literal
from ._value import Refusal

# Every other operation is the function of its name in C's library.
_IN_C = {
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "DIV": "{0} / {1}",
    "NEG": "-{0}",
    "SQ": "{0} * {0}",
    "TWICE": "2 * {0}",
    "INV": "1 / {0}",
    "LT": "{0} < {1}",
    "LE": "{0} <= {1}",
    "EQ": "{0} == {1}",
    "NE": "{0} != {1}",
    "NOT": "{0} == 0",
    "AND": "{0} != 0 && {1} != 0",
    "OR": "{0} != 0 || {1} != 0",
    "IF_ELSE_ZERO": "{0} != 0 ? {1} : 0",
    "SIGN": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    "FABS": "{0} < 0 ? -{0} : {0}",
    "FMIN": "{1} < {0} || {0} != {0} ? {1} : {0}",
    "FMAX": "{1} > {0} || {0} != {0} ? {1} : {0}",
}


def casadi_statements(module: Module, block: Any, cost: Any) -> list[str]:
    """Return the body of a `Function`'s `evaluate`, and add to its cost; none for another block."""
    if not hasattr(getattr(block, "function", None), "n_instructions"):
        return []
    import casadi

    from optctl.laws import OPERATIONS

    function, real, lines = block.function, module.real, []
    for k in range(function.n_instructions()):
        code, reads = function.instruction_id(k), function.instruction_input(k)
        target, operands = function.instruction_output(k), [f"w{i}" for i in reads]
        if code == casadi.OP_OUTPUT:
            lines.append(f"{module.member(block, 'result')}[{target[1]}] = {operands[0]};")
            continue
        if code == casadi.OP_CONST:
            text = literal(function.instruction_constant(k), real)
        elif code == casadi.OP_INPUT and reads[0]:
            text = literal(block.constants[reads[1]], real)
        elif code == casadi.OP_INPUT:
            text = f"{module.member(block, 'argument')}[{reads[1]}]"
        elif code not in OPERATIONS:
            raise Refusal("its equations use an operation that C's library does not have")
        elif (name := OPERATIONS[code]) in _IN_C:
            text = _IN_C[name].format(*operands)
            cost += (" * " in text, " / " in text)
        else:
            call = name.lower().removeprefix("const") + "f" * (real == "float")
            text = f"{call}({', '.join(operands)})"
        lines.append(f"w{target[0]} = {text};")
    used = dict.fromkeys(line.partition(" ")[0] for line in lines if line[0] == "w")
    return [f"{real} {', '.join(used)};", *lines] if lines else []
