"""Equations without jumps, on which a gradient method can settle."""

from functools import partial
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.offline import COMPARISONS, has_comparisons, rewritten

_WIDTH = 0.02  # to each side of a jump, relative to the smaller of the two values compared


def blended(function: casadi.Function, typical: list[Array]) -> casadi.Function:
    """Return a function in which each comparison goes from false to true smoothly.

    It is exact away from the jumps. The sizes of what is compared are taken at typical arguments; a
    comparison with 0 has no size, and stays as it is.
    """
    if not has_comparisons(function):
        return function
    arguments = function.sx_in()
    shares: list[Any] = []  # the expressions that stand for an outcome, from 0 to 1
    results = rewritten(function, arguments, partial(_blend, shares, arguments, typical))
    return casadi.Function("blended", arguments, results)


def _blend(
    shares: list[Any], arguments: list[Any], typical: list[Array], code: int, operands: list[Any]
) -> Any:
    a, b = operands[0], operands[-1]
    is_share = [any(casadi.is_equal(x, share) for share in shares) for x in (a, b)]
    if code in COMPARISONS:
        sides = casadi.Function("sides", arguments, [casadi.vertcat(a, b)])(*typical).full()
        if (width := _WIDTH * np.abs(sides).min()) > 0:
            t = casadi.fmin(casadi.fmax((b - a) / (2 * width) + 0.5, 0), 1)
            shares.append(t**3 * (10 + t * (6 * t - 15)))
            return shares[-1]
    elif code == casadi.OP_IF_ELSE_ZERO and is_share[0]:
        return casadi.if_else(a, a * b, 0)  # a branch may be NaN where it has no share
    elif code in (casadi.OP_NOT, casadi.OP_AND, casadi.OP_OR) and any(is_share):
        logic = {casadi.OP_NOT: 1 - a, casadi.OP_AND: a * b, casadi.OP_OR: a + b - a * b}
        shares.append(logic[code])
        return shares[-1]
    return None
