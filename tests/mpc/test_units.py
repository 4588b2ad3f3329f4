"""Changing the unit of any signal changes no move and no status."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from optctl import (
    DMC,
    MPC,
    CommandGovernor,
    Limit,
    LinearSystem,
    Polytope,
    VectorGovernor,
    maximal_admissible_set,
)
from optctl.mpc import ConvexMPC, TubeMPC

STEPS = 8
seeds = st.integers(0, 2**32 - 1)
# The powers of ten by which three states, two inputs and two outputs are multiplied.
powers = st.lists(st.sampled_from([-6, 6, 0]) | st.floats(-6, 6), min_size=7, max_size=7)


class Loop:
    """A random stable plant. The seed alone decides what it does, and the powers its units."""

    def __init__(self, seed, powers):
        self.rng = rng = np.random.default_rng(seed)
        self.x, self.u, self.y = x, u, y = np.split(10.0 ** np.array(powers), [3, 5])
        A, B, C = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3)])
        A *= rng.uniform(0.3, 0.9) / np.abs(np.linalg.eigvals(A)).max()
        self.system = LinearSystem(A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x, dt=1)
        self.limits = [
            f"abs(u1) <= {u[0]}",
            f"abs(u2) <= {u[1]}",
            f"abs(y1) <= {y[0]}",
            f"abs(y2) <= {2 * y[1]}",
        ]
        self.tuning = {
            "horizon": 6,
            "output_weight": 10 ** rng.uniform(-1, 1, 2) / y**2,
            "move_weight": 10 ** rng.uniform(-1, 1, 2) / u**2,
            "limits": self.limits,
        }

    def run(self, controller, unit, start):
        """Return the moves in the first units, and the statuses. `unit` is the references'."""
        system, moves, statuses = self.system, [], []
        x = self.rng.normal(size=3) * start * self.x
        for reference in self.rng.normal(size=(2, 2)).repeat(STEPS // 2, axis=0) * 3 * unit:
            reads_state = len(controller.ports.measurements) == len(x)
            u = controller.step(reference, x if reads_state else system.C @ x)
            x = system.A @ x + system.B @ u
            moves.append(u / self.u)
            statuses.append(controller.status)
        return moves, statuses


def predictive(kind, **options):
    def run(loop):
        loop.limits += [f"abs(rate(u1)) <= {loop.u[0] / 2}", Limit("x1 <= 0", soft=True)]
        return loop.run(kind(loop.system, **loop.tuning, **options), loop.y, loop.rng.choice(5))

    return run


def governed(kind):
    def run(loop):
        admissible = maximal_admissible_set(loop.system, loop.limits)
        return loop.run(kind(admissible, loop.tuning["move_weight"]), loop.u, 0.0)

    return run


def tube(loop):
    pushes = Polytope.box(-0.002 * loop.x, 0.002 * loop.x)
    return loop.run(TubeMPC(loop.system, disturbance=pushes, **loop.tuning), loop.y, 1.0)


RUNS = {
    "MPC": predictive(MPC),
    "sparse MPC": predictive(MPC, solver="osqp"),
    "MPC with terminal terms": predictive(
        MPC, feedback="state", terminal_weight="lqr", terminal_set="invariant"
    ),
    "DMC": predictive(DMC),
    "ConvexMPC": predictive(lambda *system, **options: ConvexMPC(MPC(*system, **options))),
    "TubeMPC": tube,
    "VectorGovernor": governed(VectorGovernor),
    "CommandGovernor": governed(CommandGovernor),
}


@pytest.mark.parametrize("name", RUNS)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(seeds, powers)
def test_units_change_no_move_and_no_status(name, seed, powers):
    expected, statuses = RUNS[name](Loop(seed, np.zeros(7)))
    moves, in_other_units = RUNS[name](Loop(seed, powers))
    assert in_other_units == statuses
    assert "fallback" not in statuses
    np.testing.assert_allclose(moves, expected, atol=1e-4 if name == "ConvexMPC" else 1e-6)


@pytest.mark.parametrize("kind", [VectorGovernor, CommandGovernor])
@pytest.mark.parametrize("seed", range(5))
def test_a_governor_with_equal_weights_in_mixed_units_serves_the_large_reference(kind, seed):
    """The first reference counts 1e12 times as much, so it goes as far as a linear program says."""
    loop = Loop(seed, [0, 0, 0, 6, 0, 0, 0])
    admissible, request = maximal_admissible_set(loop.system, loop.limits), np.array([3.0, -2.0])
    box = [(0, 3), (-2, 0)] if kind is VectorGovernor else (None, None)
    furthest = linprog([-1, 0], admissible.Hv * loop.u, admissible.h, bounds=box).x[0]
    governor = kind(admissible)
    assert governor.step(request * loop.u, np.zeros(3))[0] / 1e6 == pytest.approx(furthest)
    assert governor.status == "ok"


@pytest.mark.parametrize("integrates", [False, True])
@pytest.mark.parametrize("power", [0, 6])
def test_the_rest_of_a_long_slow_chain_is_found_in_any_units(integrates, power):
    """Within the horizon, the last of 15 lags moves 1e-30 times as far as the first."""
    n, units = 15, 10.0 ** (power * (-1) ** np.arange(15))
    A = 0.99 * np.eye(n) + 0.01 * np.eye(n, k=-1)
    A[-1, -1] += 0.01 * integrates
    B, C = 0.01 * np.eye(n, 1) * units[0], np.eye(n)[-1:] / units[-1]
    chain = LinearSystem(A * units[:, None] / units, B, C, dt=1.0)
    tuning = {"horizon": 5, "output_weight": 1, "move_weight": 1, "feedback": "state"}
    mpc = MPC(chain, terminal_weight=100 / units**2, **tuning)
    # At the rest that meets the reference, the terminal weight pulls nowhere.
    rest, held = (np.eye(n)[-1], 0.0) if integrates else (np.ones(n), 1.0)
    mpc.reset(held)
    assert mpc.step(1.0, rest * units) == pytest.approx([held], abs=1e-9)
