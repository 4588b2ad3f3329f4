"""Compiled functions give what CasADi's interpreter gives, to the bit."""

import gc
import os

import casadi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl.laws import Function, _machine_code, compiled

pytestmark = pytest.mark.skipif(os.name != "posix", reason="functions are interpreted here")

Z = casadi.SX.sym("z", 2)
CODES = sorted(_machine_code.OPERATIONS)


def of_two(*expressions):
    return Function(Z, casadi.vertcat(*expressions))


def operation(code):
    unary = "NEG SQ TWICE INV NOT SIGN SQRT FABS EXP LOG SIN COS TAN ASIN ACOS ATAN SINH COSH TANH"
    if _machine_code.OPERATIONS[code] in f"{unary} ERF FLOOR CEIL EXPM1 LOG1P".split():
        return casadi.SX.unary(code, Z[0])
    return casadi.SX.binary(code, Z[0], Z[1])


@pytest.fixture(scope="module")
def every_operation():
    block = of_two(*map(operation, CODES), Z[0] ** 0.3, 0.1, -np.inf)
    function, run = block.function, compiled(block, "evaluate")
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    assert set(CODES) - used <= {casadi.OP_TWICE}  # which CasADi 3.7 writes as a product
    assert block.is_compiled
    argument, result = block.argument, block.result
    del block
    gc.collect()  # the call alone must keep the code alive
    return function, argument, result, run


NUMBERS = st.floats(-3, 3) | st.floats() | st.sampled_from([0.0, 1.0, np.nan, np.inf, -np.inf])


@settings(max_examples=300, deadline=None, derandomize=True)
@given(NUMBERS, NUMBERS)
def test_each_operation_is_the_interpreters(every_operation, a, b):
    function, argument, result, run = every_operation
    argument[:] = np.where(np.isnan([a, b]), np.nan, [a, b])  # arithmetic makes no signaling NaN
    run()
    np.testing.assert_array_equal(result, function(argument).full().ravel())


def test_an_unknown_operation_or_a_huge_function_is_left_to_the_interpreter(monkeypatch):
    def check(expression, expected):
        block = of_two(expression)
        block.argument[:] = 0.5, 3.0
        compiled(block, "evaluate")()
        assert not block.is_compiled and block.result == pytest.approx([expected])

    check(casadi.erfinv(Z[0]), 0.4769362762)
    check(casadi.interpolant("table", "linear", [[0, 1]], [0, 2])(Z[0]), 1.0)
    monkeypatch.setattr(_machine_code, "_MOST_OPERATIONS", 3)
    check(Z[0] * Z[1] + 2, 3.5)
