"""Long dead times have linear programs of their own, which must give the same sets."""

import dataclasses

import numpy as np
import pytest

from optctl import (
    PID,
    LinearSystem,
    SizeLimitError,
    VerificationError,
    close_loop,
    maximal_admissible_set,
)
from optctl.sets import MATRICES
from optctl.sets.admissible import _prediction

NAMES = {"dt": 1.0, "inputs": "u", "outputs": "y"}
LAG = LinearSystem.from_first_order(2.0, 10.0, 30.0, **NAMES)
# The zero in the right half-plane hides some directions of the state almost wholly.
INVERSE = LinearSystem.from_transfer([-4, 1], np.poly(-1 / np.arange(2, 7)) * 720, 40.3, **NAMES)
TWO = LinearSystem.from_first_order([[1, 0.5], [0.3, -1]], 8.0, [[20, 6], [9, 25.5]], dt=1.0)
TWICE = LinearSystem.from_first_order([[1], [1]], 8.0, [[10], [30]], dt=1.0)
CASES = {
    "pure delay": (LinearSystem.from_transfer([2], [1], 30, **NAMES), ["abs(y) <= 1"], {}),
    "rates": (LAG, ["abs(y) <= 1", "abs(rate(y)) <= 0.05", "0 <= rate(u) <= 0.1"], {}),
    "noise": (LAG, ["abs(y) <= 1"], {"disturbance": (-1e-4, 1e-4)}),
    "one side": (close_loop(LAG, PID(0.1, 12.0, dt=1.0, loops={"y": "u"})), ["y <= 1"], {}),
    "inverse response": (
        close_loop(INVERSE, PID(0.2, 25.0, dt=1.0, loops={"y": "u"})),
        ["abs(y) <= 1", "-1 <= u <= 1.5"],
        {},
    ),
    "two by two": (TWO, ["abs(y1 + y2) <= 1", "-0.5 <= y2 <= 2"], {"incremental": True}),
    "one output repeats the other": (TWICE, ["abs(y1) <= 1", "abs(y2) <= 1"], {}),
}


@pytest.mark.parametrize("case", CASES)
def test_both_methods_find_the_same_rows(case, monkeypatch):
    loop, limits, options = CASES[case]
    usual = maximal_admissible_set(loop, limits, **options)
    monkeypatch.setattr(_prediction, "_LONG_DELAY", 1)
    found = maximal_admissible_set(loop, limits, **options)
    found.verify()
    assert np.array_equal(found.row_steps, usual.row_steps)
    assert np.allclose(found.Hx, usual.Hx) and np.allclose(found.h, usual.h)


def test_more_samples_of_dead_time_than_any_other_loop_may_have_states():
    loop = LinearSystem.from_first_order(2.0, 100.0, 520.0, **NAMES)
    admissible = maximal_admissible_set(loop, "abs(y) <= 1")
    # Each sample under way has its two rows, and after them the output only nears its rest.
    assert (admissible.horizon, len(admissible.h)) == (520, 2 * 521 + 2)
    admissible.verify()


@pytest.mark.parametrize("missing", [0, 60, -1])
def test_a_missing_step_fails_the_proof(missing):
    plant = LinearSystem.from_first_order(2.0, 25.0, 100.0, **NAMES)
    loop = close_loop(plant, PID(0.1, 40.0, dt=1.0, loops={"y": "u"}))
    whole = maximal_admissible_set(loop, "abs(y) <= 1")
    kept = whole.row_steps != range(whole.horizon + 1)[missing]
    parts = {name: getattr(whole, name)[kept] for name in (*MATRICES, "h", "row_steps")}
    with pytest.raises(VerificationError, match="not invariant" if missing else "not admissible"):
        dataclasses.replace(whole, **parts, row_limits=None).verify()


def test_too_long_a_dead_time_is_refused():
    with pytest.raises(SizeLimitError, match="2100 more for dead times"):
        maximal_admissible_set(LinearSystem(np.eye(2101, k=1), dt=1), "abs(x1) <= 1")
