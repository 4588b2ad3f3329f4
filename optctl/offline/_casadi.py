"""What set-points and optimal control share: rewriting comparisons, and IPOPT on like blocks."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import casadi

COMPARISONS = (casadi.OP_LT, casadi.OP_LE)
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "bound_mult_init_method": "mu-based",
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}


def has_comparisons(function: casadi.Function) -> bool:
    """Return whether a function compares, and calls no other, so that it can be `rewritten`."""
    codes = {function.instruction_id(k) for k in range(function.n_instructions())}
    return casadi.OP_CALL not in codes and not codes.isdisjoint(COMPARISONS)


def rewritten(
    function: casadi.Function,
    arguments: Sequence[casadi.SX],
    replace: Callable[[int, list[casadi.SX]], casadi.SX | None],
) -> list[casadi.SX]:
    """Return a function's results, with each operation as `replace(code, operands)` gives it.

    Where that is None, the operation stays as it is.
    """
    results = [casadi.SX(function.sparsity_out(i)) for i in range(function.n_out())]
    work: dict[int, Any] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            results[writes[0]].nz[writes[1]] = work[reads[0]]
        elif code == casadi.OP_INPUT:
            work[writes[0]] = arguments[reads[0]].nz[reads[1]]
        elif code == casadi.OP_CONST:
            work[writes[0]] = casadi.SX(function.instruction_constant(k))
        else:
            operands = [work[i] for i in reads]
            usual = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
            other = replace(code, operands)
            work[writes[0]] = usual(code, *operands) if other is None else other
    return results


def block_diagonal(function: casadi.Function, count: int, *arguments: casadi.MX) -> casadi.MX:
    """Return the block diagonal matrix of a function's result at each column of the arguments."""
    pattern = casadi.diagcat(*[function.sparsity_out(0)] * count)
    return casadi.sparsity_cast(function.map(count)(*arguments), pattern)


@contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """Raise what Ctrl-C raised inside, which CasADi turns into a failed solve or its own error."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: Any) -> None:
        try:
            usual(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if raised:
            raise raised[0] from None


class _Solver:
    """What `casadi.nlpsol` returns, but Ctrl-C ends the caller's work, and not just one solve."""

    def __init__(self, function: casadi.Function) -> None:
        self._function = function

    def __call__(self, **arguments: Any) -> dict[str, casadi.DM]:
        with _passing_on_interrupts():
            return self._function(**arguments)

    def stats(self) -> dict[str, Any]:
        """Return IPOPT's account of the last solve."""
        return self._function.stats()


def ipopt(
    program: Mapping[str, casadi.MX],
    slopes: casadi.MX,
    curvature: Callable[[casadi.MX, casadi.MX], casadi.MX],
    settings: Mapping[str, Any],
) -> _Solver:
    """Return a solver that is handed its derivatives, which is far quicker than to derive them.

    Args:
        program: `x`, `p`, `f` and `g`, as `casadi.nlpsol` takes them. They must be well scaled.
        slopes: The Jacobian of `g`.
        curvature: From the multipliers of `f` and of `g` to the upper half of their Hessian.
        settings: Further options of IPOPT.
    """
    x, p, g = program["x"], program["p"], program["g"]
    multipliers = casadi.MX.sym("s"), casadi.MX.sym("m", g.numel())
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "jac_g": casadi.Function("jac_g", [x, p], [g, slopes]),
        "hess_lag": casadi.Function("hess_lag", [x, p, *multipliers], [curvature(*multipliers)]),
        "ipopt": {**_IPOPT, **settings},
    }
    with _passing_on_interrupts():
        return _Solver(casadi.nlpsol("program", "ipopt", dict(program), options))
