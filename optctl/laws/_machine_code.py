"""Turning a CasADi function into machine code, with the LLVM that numba brings along.

CasADi's own compiler needs a C compiler, and numba takes seconds for a few thousand operations. The
operations here are the interpreter's, in IEEE arithmetic, so the results are equal. The function's
constants are an argument of the code, so a plant with other parameters needs no new code.
"""

import ctypes
import os
from functools import cache, lru_cache
from typing import Any

import casadi
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array

from ._block import Block, Callback, Routine, State, Vector, kernel

_MOST_OPERATIONS = 20_000  # LLVM's time grows faster than their number
_TRUTH = "\n{r} = uitofp i1 {r}c to double"
_OPERATIONS = {
    "ADD": "{r} = fadd double {0}, {1}",
    "SUB": "{r} = fsub double {0}, {1}",
    "MUL": "{r} = fmul double {0}, {1}",
    "DIV": "{r} = fdiv double {0}, {1}",
    "NEG": "{r} = fneg double {0}",
    "SQ": "{r} = fmul double {0}, {0}",
    "TWICE": "{r} = fmul double {0}, 2.0",
    "INV": "{r} = fdiv double 1.0, {0}",
    "LT": "{r}c = fcmp olt double {0}, {1}" + _TRUTH,
    "LE": "{r}c = fcmp ole double {0}, {1}" + _TRUTH,
    "EQ": "{r}c = fcmp oeq double {0}, {1}" + _TRUTH,
    "NE": "{r}c = fcmp une double {0}, {1}" + _TRUTH,
    "NOT": "{r}c = fcmp oeq double {0}, 0.0" + _TRUTH,
    "AND": "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
    "{r}c = and i1 {r}a, {r}b" + _TRUTH,
    "OR": "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
    "{r}c = or i1 {r}a, {r}b" + _TRUTH,
    "IF_ELSE_ZERO": "{r}c = fcmp une double {0}, 0.0\n{r} = select i1 {r}c, double {1}, double 0.0",
    "SIGN": "{r}a = fcmp olt double {0}, 0.0\n{r}b = fcmp ogt double {0}, 0.0\n"
    "{r}c = select i1 {r}b, double 1.0, double {0}\n{r} = select i1 {r}a, double -1.0, double {r}c",
}
_CALLS = {
    **{
        name: name.lower()
        for name in "EXP LOG POW SIN COS TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ERF FMOD FLOOR "
        "CEIL HYPOT EXPM1 LOG1P".split()
    },
    "CONSTPOW": "pow",
    "SQRT": "llvm.sqrt.f64",
    "FABS": "llvm.fabs.f64",
    "COPYSIGN": "llvm.copysign.f64",
    "FMIN": "llvm.minnum.f64",
    "FMAX": "llvm.maxnum.f64",
}
OPERATIONS = {getattr(casadi, f"OP_{name}"): name for name in (*_OPERATIONS, *_CALLS)}


class Function(Block):
    """A CasADi function of one vector, for kernels: fill `argument`, `evaluate`, read `result`.

    It runs as machine code. Where that cannot be made, CasADi's interpreter runs it.

    Args:
        argument: A vector of CasADi's `SX` symbols.
        result: A vector of expressions in those.
        compiles: False for one that is called too seldom to be worth compiling.
    """

    argument: State[Vector]
    result: State[Vector]
    constants: Vector
    is_compiled: bool
    code: Routine
    interpret: Callback

    def __init__(self, argument: Any, result: Any, *, compiles: bool = True) -> None:
        self._adopt(casadi.Function("f", [argument], [casadi.densify(result)]), (), compiles)

    def _adopt(self, function: casadi.Function, known: ArrayLike, compiles: bool) -> None:
        self.function = function
        self.argument, self.result = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        can_compile = compiles and function.n_instructions() <= _MOST_OPERATIONS and _can_compile()
        source, numbers = _source(function) if can_compile else ("", ())
        self.constants = np.append(known, numbers)
        self.code, self.is_compiled = _compiled(source) if source else None, bool(source)
        self._buffer, self.interpret = function.buffer()
        for i, vector in enumerate([self.argument, self.constants][: function.n_in()]):
            self._buffer.set_arg(i, memoryview(vector))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(self.result))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        kept = ("function", "constants", "is_compiled", "argument", "result")
        return {key: getattr(self, key) for key in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        function = state["function"]
        self._adopt(function, state["constants"][: _known_size(function)], state["is_compiled"])
        self.argument[:], self.result[:] = state["argument"], state["result"]

    @kernel
    def evaluate(self) -> None:
        """Fill `result`."""
        if self.is_compiled:
            self.code(self.argument, self.constants, self.result)
        else:
            self.interpret()


def bound_function(function: casadi.Function, known: Array, compiles: bool = True) -> Function:
    """Return the block for a function of two vectors, with the second one fixed at `known`."""
    block = Function.__new__(Function)
    block._adopt(function, known, compiles)
    return block


def _known_size(function: casadi.Function) -> int:
    return int(function.nnz_in() - function.nnz_in(0))


class _MachineCode:
    def __init__(self, source: str) -> None:
        machine = llvm.Target.from_default_triple().create_target_machine(opt=1, jit=True)
        module = llvm.parse_assembly(source, llvm.create_context())
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("run")
        self._call = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(self.address)

    def __call__(self, *vectors: Array) -> None:
        self._call(*(vector.ctypes.data for vector in vectors))


_compiled = lru_cache(maxsize=64)(_MachineCode)


@cache
def _can_compile() -> bool:
    """Start LLVM, if this process may run new code and has every routine that such code calls.

    A routine that is missing would end the process. On Windows a large stack frame needs one.
    """
    if os.name != "posix" or not hasattr(ctypes.CDLL(None), "pow"):
        return False
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return True


@lru_cache(maxsize=16)
def _source(function: casadi.Function) -> tuple[str, tuple[float, ...]]:
    """Return the function in LLVM's language, if it has one, and the numbers in it.

    The code reads any second argument of the function, and then those numbers, from one vector.
    """
    numbers: list[float] = []
    values: dict[int, str] = {}
    lines, declared = [], set()
    for k in range(function.n_instructions()):
        code, r = function.instruction_id(k), f"%v{k}"
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            lines.append(f"{r} = getelementptr double, double* %out, i64 {writes[1]}")
            lines.append(f"store double {values[reads[0]]}, double* {r}")
            continue
        if code == casadi.OP_CONST:
            place = _known_size(function) + len(numbers)
            lines.append(f"{r}p = getelementptr double, double* %known, i64 {place}")
            lines.append(f"{r} = load double, double* {r}p")
            numbers.append(function.instruction_constant(k))
        elif code == casadi.OP_INPUT:
            vector = "%known" if reads[0] else "%in"
            lines.append(f"{r}p = getelementptr double, double* {vector}, i64 {reads[1]}")
            lines.append(f"{r} = load double, double* {r}p")
        elif (name := OPERATIONS.get(code)) in _OPERATIONS:
            lines.append(_OPERATIONS[name].format(*(values[i] for i in reads), r=r))
        elif name in _CALLS:
            declared.add(f"declare double @{_CALLS[name]}({', '.join(['double'] * len(reads))})")
            arguments = ", ".join(f"double {values[i]}" for i in reads)
            lines.append(f"{r} = call double @{_CALLS[name]}({arguments})")
        else:
            return "", ()
        values[writes[0]] = r
    head = "define void @run(double* %in, double* %known, double* %out) {"
    return "\n".join([*sorted(declared), head, *lines, "ret void", "}"]), tuple(numbers)
