import itertools

import numpy as np
import pytest

from optctl import InputError, Limit, LinearSystem, Polytope, SizeLimitError, UnknownNameError
from optctl._core.limits import as_limits
from optctl.linear._limit_rows import limit_rows

SYSTEM = LinearSystem(
    0.5, 1, [[1], [2]], dt=0.1, inputs="u", outputs=["speed", "force"], x0=3, u0=1.5
)


@pytest.mark.parametrize(
    "text",
    [
        "2 <= speed <= 5",
        "abs(speed - 3) + abs(force) / 2 <= 4",
        "max(speed, 2 * u, x1 - 1) <= 4",
        "min(speed, force) >= -(u + 1)",
        "5 > speed * 2 - force",
    ],
)
def test_rows_give_the_slack_of_the_text(text):
    rows, rng = limit_rows(SYSTEM, Limit(text, margin=0.25)), np.random.default_rng(0)
    for y, u, x in zip(*(rng.normal(0, 3, (50, n)) for n in (2, 1, 1)), strict=True):
        slack = rows.s - rows.Sy @ (y - SYSTEM.y0) - rows.Su @ (u - 1.5) - rows.Sx @ (x - 3)
        signals = {"speed": y[0], "force": y[1], "u": u[0], "x1": x[0]}
        assert slack.min() == pytest.approx(Limit(text).slack(signals) - 0.25)


def test_a_rate_is_per_second():
    slack = Limit("abs(rate(u)) <= 2").slack({"u": np.array([1.0, 1.1, 0.6])}, dt=0.1)
    assert slack == pytest.approx([2, 1, -3])
    assert limit_rows(SYSTEM, "rate(u) <= 2").Ru.tolist() == [[1.0]]


def test_a_nonlinear_limit_is_its_tangent_only_on_request():
    with pytest.raises(InputError, match="not linear"):
        limit_rows(SYSTEM, "speed * force <= 20")
    rows = limit_rows(SYSTEM, Limit("speed * force <= 20", linearize=True))
    assert (rows.Sy.tolist(), rows.s.tolist()) == ([[6.0, 3.0]], [2.0])


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("sped <= 1", UnknownNameError, "did you mean 'speed'"),
        ("abs(speed) >= 1", InputError, "not convex"),
        ("speed = 1", InputError, "write <= or >="),
        ("speed <= 1,5", InputError, "decimals with a point"),
        ("speed <= 2 bar", InputError, "without units"),
        ("speed", InputError, "compares nothing"),
        ("1 <= 2", InputError, "names no signal"),
        ("speed / 0 <= 1", InputError, "not a finite number"),
        (" + ".join(["abs(speed)"] * 20) + " <= 1", SizeLimitError, "4096 rows"),
    ],
)
def test_bad_limits_name_their_cause(text, error, words):
    with pytest.raises(error, match=words):
        limit_rows(SYSTEM, text)


def test_a_polytope_is_a_limit_a_row():
    limits = as_limits(Polytope([[1, -2], [0, -1]], [3, 0]), SYSTEM.outputs)
    assert [limit.text for limit in limits] == ["speed - 2.0 * force <= 3.0", "-force <= 0.0"]
    with pytest.raises(InputError, match="dimension 1"):
        as_limits(Polytope.box([0], [1]), SYSTEM.outputs)


def test_bounds():
    assert Limit("abs(2 * x - 2) <= 4").bounds == (-1, 3)
    assert Limit("oer >= 1.8").bounds == (1.8, np.inf)
    assert (
        Limit("x <= y").bounds is Limit("x^2 <= 1").bounds is Limit("rate(x) <= 1").bounds is None
    )


@pytest.mark.parametrize(
    "limits",
    [
        ["not parsed"] * 10_001,
        itertools.repeat("speed <= 1"),
        [Polytope(np.ones((6000, 2)), np.arange(6000))] * 2,
    ],
)
def test_too_many_limits_are_refused_before_any_is_parsed(limits):
    with pytest.raises(SizeLimitError, match="more than 10,000 limits"):
        as_limits(limits, SYSTEM.outputs)


def test_the_rows_of_all_limits_together_are_bounded():
    wide = " + ".join(f"abs(speed - {i})" for i in range(12))
    with pytest.raises(SizeLimitError, match="more than 20,000 rows"):
        limit_rows(SYSTEM, [f"{wide} <= {100 + i}" for i in range(50)])
