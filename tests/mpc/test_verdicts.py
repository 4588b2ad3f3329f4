"""Problems on which a solver's own verdict is wrong, or that have no plan at all."""

import pickle

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from optctl import DMC, MPC, LinearSystem, Polytope
from optctl.mpc import ConvexMPC, TubeMPC

CART = LinearSystem(
    [[0, 1], [0, 0]], [[0], [1]], inputs="force", outputs=["x", "speed"]
).discretize(0.1)
BRAKING = {
    "horizon": 5,
    "output_weight": 1,
    "move_weight": 0.1,
    "limits": ["abs(force) <= 0.3", "abs(x) <= 1"],
    "terminal_weight": "lqr",
    "terminal_set": "invariant",
}
CARTS = {
    "condensed": lambda: MPC(CART, feedback="state", **BRAKING),
    "sparse": lambda: MPC(CART, feedback="state", solver="osqp", **BRAKING),
    "convex": lambda: ConvexMPC(MPC(CART, feedback="state", **BRAKING)),
    "tube": lambda: TubeMPC(CART, disturbance=Polytope.box([-1e-5] * 2, [1e-5] * 2), **BRAKING),
}
solvers = pytest.mark.parametrize("solver", ["auto", "osqp"])


@pytest.mark.parametrize("kind", CARTS)
def test_a_cart_too_fast_to_stop_brakes_fully_and_comes_back(kind):
    mpc, x, forces, statuses = CARTS[kind](), np.array([0.5, 1.0]), [], []
    for _ in range(80):
        forces.append(mpc.step([0, 0], x)[0])
        statuses.append(mpc.status)
        x = CART.A @ x + CART.B[:, 0] * forces[-1]
    assert forces[:33] == pytest.approx([-0.3] * 33, abs=2e-3)  # stopping takes 3.3 s
    assert (statuses[0], statuses[-1], set(statuses)) == ("infeasible", "ok", {"infeasible", "ok"})
    assert abs(x[0]) <= 1


@solvers
@pytest.mark.parametrize("kind", [MPC, DMC])
@pytest.mark.parametrize("gain", [1e2, 1e4, 1e5])
def test_two_strong_inputs_both_reach_their_limits(solver, kind, gain):
    plant, limits = LinearSystem(0.9, [[gain, gain]], dt=1.0), ["abs(u1) <= 1", "abs(u2) <= 1"]
    mpc = kind(plant, horizon=20, output_weight=1, move_weight=0.01, limits=limits, solver=solver)
    assert mpc.step(30 * gain, 0.0) == pytest.approx([1, 1], abs=1e-4)
    assert mpc.status == "ok"


@solvers
@pytest.mark.parametrize("seed", range(6))
def test_cheap_moves_are_right_beside_a_heavy_weight(solver, seed):
    """Three inputs act on one output, so only their small weights share the work among them."""
    rng, N = np.random.default_rng(seed), 6
    B, reference = rng.normal(size=(1, 3)), rng.uniform(0.5, 3)
    forced = np.kron(np.tril(0.8 ** np.subtract.outer(np.arange(N), np.arange(N))), B)
    terms = np.vstack([1e4 * forced, np.eye(3 * N) - np.eye(3 * N, k=-3)])
    wanted = np.append(np.full(N, 1e4 * reference), np.zeros(3 * N))
    best = lsq_linear(terms, wanted, (-1, 1), "bvls", tol=1e-15).x
    plant, limits = LinearSystem(0.8, B, dt=1.0), [f"abs(u{i}) <= 1" for i in (1, 2, 3)]
    mpc = MPC(plant, horizon=N, output_weight=1e8, move_weight=1, limits=limits, solver=solver)
    mpc.step(reference, 0.0)
    assert mpc.status == "ok"
    assert mpc.plan.inputs[:N].ravel() == pytest.approx(best, abs=1e-4)


def test_an_invariant_set_is_usable_beside_a_heavy_weight():
    """The regulator then all but fixes the outputs, so the moves hardly reach some of its rows."""
    plant = LinearSystem([[0.7, 0.2], [-0.3, 0.5]], [[1, 0.5, -0.4], [0.2, -1, 0.8]], dt=1.0)
    limits = [f"abs({name}) <= 1" for name in ("u1", "u2", "u3", "y1")]
    tuning = BRAKING | {"output_weight": 1e7, "input_weight": 0.01, "limits": limits}
    mpc, x = MPC(plant, feedback="state", **tuning), np.zeros(2)
    for _ in range(6):
        x = plant.A @ x + plant.B @ mpc.step([3.0, 0.5], x)
        assert mpc.status == "ok"
    assert x == pytest.approx([1, 0.5], abs=0.01)


@solvers
def test_a_stiff_axis_keeps_its_hard_limits(solver):
    jerk = LinearSystem(np.eye(3, k=1), [[0], [0], [1]], inputs="j", outputs=["p", "v", "a"])
    axis, x = jerk.discretize(0.005), np.zeros(3)
    mpc = MPC(
        axis,
        horizon=40,
        output_weight=[1e4, 0, 0],
        move_weight=1e-4,
        terminal_weight=[1e8, 0, 0],
        limits=["abs(j) <= 5000", "abs(v) <= 6", "abs(a) <= 40"],
        feedback="state",
        solver=solver,
    )
    for _ in range(4):
        x = axis.A @ x + axis.B @ mpc.step([2, 0, 0], x)
        assert mpc.status == "ok"
    assert x[2] == pytest.approx(40, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_limit_that_no_move_reaches_is_judged_in_its_own_units(unit):
    plant = LinearSystem(np.diag([0.5, 1.0]), [[1.0], [0.0]], dt=1.0)
    tuning = {"horizon": 3, "output_weight": [1, 0], "move_weight": 1, "feedback": "state"}
    mpc, free = MPC(plant, limits=f"y2 <= {unit}", **tuning), MPC(plant, **tuning)
    for level, status in ((0.9999, "ok"), (1.0001, "infeasible"), (1.0, "ok")):
        signals = [1, 0], [0, level * unit]
        assert mpc.step(*signals) == pytest.approx(free.step(*signals))
        assert mpc.status == status


@pytest.mark.parametrize("kind", CARTS)
def test_a_copy_whose_arrays_are_read_only_steps_alike(kind):
    mpc, buffers = CARTS[kind](), []
    mpc.step([1, 0], [0.0, 0.0])
    text = pickle.dumps(mpc, protocol=5, buffer_callback=buffers.append)
    frozen = pickle.loads(text, buffers=[bytes(buffer.raw()) for buffer in buffers])
    for x in ([0.0, 0.03], [np.nan, 0.0], [0.5, 1.0]):
        assert frozen.step([1, 0], x) == pytest.approx(mpc.step([1, 0], x), abs=1e-6)
        assert frozen.status == mpc.status
