import math

import casadi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl import InputError, Limit, OptctlError, SizeLimitError, UnknownNameError
from optctl._core.expressions import FUNCTIONS, MAX_LENGTH, evaluate, parse_expression

VALUES = {"x": 0.3, "y": -2.0, "flow rate": 5.0}


def value_of(text):
    return float(evaluate(parse_expression(text), VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("-y^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("1.5e-1 + .5", 0.65),
        ("max(x, y, 0.1) + min(x, y)", -1.7),
        ("`flow rate` * pi", 5 * math.pi),
        ("\u2212y", 2),
    ],
)
def test_precedence_and_spellings(text, expected):
    assert value_of(text) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_agree_on_numbers_and_symbols(name):
    node = parse_expression(f"2 * {name}(x{', 0.2' * (name in ('min', 'max'))})")
    x = casadi.SX.sym("x")
    symbolic = casadi.Function("f", [x], [evaluate(node, {"x": x})])
    known = {"abs": 0.3, "sign": 1, "min": 0.2, "max": 0.3}
    expected = 2 * (known[name] if name in known else getattr(math, name)(0.3))
    assert [evaluate(node, VALUES), float(symbolic(0.3))] == pytest.approx([expected] * 2)


def _combine(parts):
    (left, a), symbol, (right, b) = parts
    return f"({left}) {symbol} ({right})", {"+": a + b, "-": a - b, "*": a * b}[symbol]


LEAVES = st.sampled_from([("x", 0.3), ("y", -2.0)]) | st.floats(-9, 9).map(lambda v: (repr(v), v))
TREES = st.recursive(LEAVES, lambda s: st.tuples(s, st.sampled_from("+-*"), s).map(_combine))


@given(TREES)
def test_random_arithmetic_has_its_value(tree):
    text, expected = tree
    assert value_of(text) == pytest.approx(expected, rel=1e-12, abs=1e-12)


PIECES = [*"xy()+-*/^<>=,.`'[]_ \n\0", "<=", "abs(", "rate(", "max(", "1e308", "0", "2", "\u00b2"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_gives_a_slack_or_one_of_our_errors(text):
    try:
        limit = Limit(f"x <= {text}")
        slack = limit.slack({"x": np.ones(2), "y": np.ones(2)}, dt=1.0)
        assert limit.bounds is None or limit.is_linear
    except OptctlError as error:
        assert str(error)
    else:
        assert slack.shape == (2,)


@pytest.mark.parametrize(
    "template",
    [
        "__import__('pathlib').Path({!r}).touch() <= x",
        "open({!r}, 'w') <= x",
        "x <= (lambda: open({!r}, 'w'))()",
        "x <= 1; open({!r}, 'w')",
    ],
)
def test_code_is_never_run(template, tmp_path):
    with pytest.raises(InputError):
        Limit(template.format(str(tmp_path / "touched")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    ["(" * 500 + "x" + ")" * 500, "-" * 500 + "x", "x" + "^x" * 500, "x" + "+x" * 500,
     "x" * (MAX_LENGTH + 1)],
)  # fmt: skip
def test_size_and_nesting_are_limited(text):
    with pytest.raises(SizeLimitError, match="split it"):
        parse_expression(text)


def test_a_tower_of_powers_overflows_at_once():
    assert value_of("9^9^9^9") == math.inf


def test_a_misspelled_function_gets_a_suggestion():
    with pytest.raises(UnknownNameError, match="did you mean 'sqrt'"):
        parse_expression("sqr(x)")


def test_a_word_processors_signs_are_read():
    assert parse_expression("a \u2013 2 \u00d7 b\u00b7c") == parse_expression("a - 2 * b * c")
