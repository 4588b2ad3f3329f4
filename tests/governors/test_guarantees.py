"""No governor breaks a limit on its own model, and each reaches what is admissible."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optctl
from optctl import CrossSection, LinearSystem, maximal_admissible_set, simulate

GOVERNORS = {
    "scalar": optctl.ScalarGovernor,
    "cross-section": partial(optctl.CrossSectionGovernor, reference="u1"),
    "cascade": optctl.CascadeGovernor,
    "cascade with a band": partial(optctl.CascadeGovernor, stages=[CrossSection("u1", 0.1), "u2"]),
    "grouped cascade": partial(optctl.CascadeGovernor, stages=[("u1", "u2")]),
    "command": optctl.CommandGovernor,
    "command on OSQP": partial(optctl.CommandGovernor, solver="osqp"),
    "command with a band": partial(optctl.CommandGovernor, band={"u1": 0.1}, solver="kernel"),
    "vector": optctl.VectorGovernor,
    "extended": optctl.ExtendedCommandGovernor,
    "planning": partial(optctl.PlanningGovernor, moves=4),
}


def random_problem(seed):
    """Return a stable loop far from the origin, limits, and references, the last one admissible."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.2, 0.8) / np.abs(np.linalg.eigvals(A)).max()
    D = rng.normal(size=(2, 2)) * rng.integers(2)
    x0, u0 = rng.normal(0, 20, n), rng.normal(0, 20, 2)
    loop = LinearSystem(A, rng.normal(size=(n, 2)), rng.normal(size=(2, n)), D, 0.1, x0=x0, u0=u0)
    room = rng.uniform(0.5, 2, 3)
    y1, y2 = loop.y0
    limits = [f"{y1 - room[0]} <= y1 <= {y1 + room[1]}", f"y2 <= {y2 + room[2]}"]
    limits += [f"abs(rate(u1)) <= {rng.uniform(2, 9)}"] * rng.integers(2)
    last = rng.normal(size=2)
    last *= min(1, 0.4 / np.abs(loop.dc_gain() @ last).max())
    wild = np.repeat(rng.normal(0, 3, (4, 2)), 8, axis=0)
    return loop, limits, u0 + np.vstack([wild, np.tile(last, (250, 1))])


@pytest.mark.parametrize("incremental", [False, True], ids=["textbook", "incremental"])
@pytest.mark.parametrize("kind", GOVERNORS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_limits_hold_and_the_reference_is_reached(kind, incremental, seed):
    loop, limits, wanted = random_problem(seed)
    governor = GOVERNORS[kind](maximal_admissible_set(loop, limits, incremental=incremental))
    result = simulate(loop, governor, wanted, sensors="state", limits=limits)
    if np.abs([result["u1"][-1], result["u2"][-1]] - wanted[-1]).max() > 1e-9:  # it may creep
        result = simulate(loop, governor, wanted, duration=200, sensors="state", limits=limits)
    assert min(kept.worst_margin for kept in result.margins().values()) >= -1e-7
    assert set(result.status) == {"ok"}
    assert [result["u1"][-1], result["u2"][-1]] == pytest.approx(wanted[-1], abs=1e-9)


TWO_LAGS = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0, inputs=["v1", "v2"])


def test_the_cascade_stays_in_the_set_where_the_published_one_leaves_it():
    limits = ["abs(v1 - v2) <= 0.1", "v2 <= 0.5"]
    governor = optctl.CascadeGovernor(maximal_admissible_set(TWO_LAGS, limits))
    result = simulate(TWO_LAGS, governor, [1, 1], duration=3, sensors="state", limits=limits)
    assert all(kept.violated_percent == 0 for kept in result.margins().values())
    assert (result["v1"][-1], result["v2"][-1]) == pytest.approx((0.6, 0.5))


def test_the_cascade_leaves_a_corner_that_no_single_reference_can():
    limits = ["v1 - 2*v2 <= 1", "v2 - 2*v1 <= 1", "v1 <= 5", "v2 <= 5"]
    limits += ["abs(v1 - x1) <= 0.1", "abs(v2 - x2) <= 0.1"]
    governor = optctl.CascadeGovernor(maximal_admissible_set(TWO_LAGS, limits))
    wanted = np.repeat([[-3.0, -3.0], [1.0, 1.0]], 80, axis=0)
    result = simulate(TWO_LAGS, governor, wanted, sensors="state", limits=limits)
    assert result["v1"][79] == pytest.approx(-1, abs=0.02)
    assert (result["v1"][-1], result["v2"][-1]) == (1, 1)
    assert all(kept.violated_percent == 0 for kept in result.margins().values())


@pytest.mark.parametrize("kind", ["scalar", "cross-section", "command"])
def test_a_set_with_few_rows_keeps_the_limits(kind):
    loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
    limits = ["abs(x1) <= 1", "abs(x2) <= 0.1"]
    governor = GOVERNORS[kind](maximal_admissible_set(loop, limits).with_few_rows(10))
    result = simulate(loop, governor, np.repeat([0.5, -0.5], 250), sensors="state", limits=limits)
    assert all(kept.violated_percent == 0 for kept in result.margins().values())
    assert result["u1"][-1] == -0.5


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_set_with_few_rows_holds_the_rest_of_every_reference_that_it_admits(seed):
    rng = np.random.default_rng(seed)
    loop = LinearSystem([[0.8, 0.4], [-0.4, 0.8]], rng.normal(size=(2, 2)), dt=0.1)
    small = maximal_admissible_set(loop, ["abs(y1) <= 1", "abs(y2) <= 1"]).with_few_rows(12)
    for v in small.polytope().vertices()[:, 2:]:
        assert small.slack(loop.dc_gain() @ v, v).min() > -1e-9


@pytest.mark.parametrize("kind", ["scalar", "command", "extended", "planning"])
def test_a_robust_set_keeps_the_limit_under_its_disturbance(kind):
    loop = LinearSystem(0.7, [[0.3, 1.0]], dt=1, inputs=["u1", "w"], disturbances="w")
    admissible = maximal_admissible_set(loop, "abs(y1) <= 1", disturbance=([-0.1], [0.1]))
    pushes = np.repeat(np.random.default_rng(0).choice([-0.1, 0.1], 20), 10)
    result = simulate(loop, GOVERNORS[kind](admissible), {"u1": 2.0, "w": pushes}, sensors="state")
    assert 0.98 < result["y1"].max() <= 1 + 1e-9
