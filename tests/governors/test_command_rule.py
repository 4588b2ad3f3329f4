"""What the QP rules do outside the set, and with rows that change."""

import numpy as np
import pytest

import optctl
from optctl import LinearSystem, maximal_admissible_set
from optctl.governors._command_rule import CommandRule
from optctl.governors._governor_law import GovernorLaw
from optctl.governors._rows import Rows
from optctl.laws import LawController, Matrix, State, Vector, copy, kernel


def two_lags(coupling):
    """The load has a limit of its own, and this effect on the flow."""
    B = [[0.5, 0.5 * coupling], [0.0, 0.5]]
    loop = LinearSystem(0.5 * np.eye(2), B, dt=1.0, inputs=["air", "load"], states=["flow", "x"])
    return maximal_admissible_set(loop, ["abs(flow) <= 10", "abs(x) <= 10"], epsilon=0.001)


def test_a_band_yields_when_a_limit_needs_it():
    governor = optctl.CommandGovernor(two_lags(0.0), band={"air": 0.1})
    governor.reset([11.0, 5.0])
    assert governor.step([12.0, 5.0], [10.0, 5.0]) == pytest.approx([9.99, 5.0])
    assert governor.status == "ok"


@pytest.mark.parametrize("solver", ["kernel", "daqp"])
def test_a_reference_with_a_faint_effect_does_not_pay(solver):
    governor = optctl.CommandGovernor(two_lags(1e-3), [1, 1e-3], band={"air": 0.1}, solver=solver)
    governor.reset([9.995, 5.0])  # the load could mend the flow's limit, by falling to -5
    air, load = governor.step([9.995 / 0.9, 5.0], [10.0, 5.0])
    assert (governor.status, air < 9.99, load > 2.5) == ("ok", True, True)


class Given(Rows):
    """The measurement is the slopes, and then the bounds."""

    slope: State[Matrix]
    varies = True

    @kernel
    def predict(self, r: Vector, y: Vector, d: Vector) -> None:
        count = len(self.slack)
        copy(y[2 * count :], self.slack)
        for j in range(2):
            copy(y[j * count :], self.slope[j])
            for i in range(count):
                self.slack[i] -= self.slope[j, i] * self.v[j]


@pytest.mark.parametrize("solver", ["auto", "kernel", "osqp"])
def test_rows_that_change_at_each_sample(solver):
    from optctl.solvers import QuadraticProgram

    rows, random, W = Given(), np.random.default_rng(0), np.array([[2.0, 0.5], [0.5, 1.0]])
    rows.lay_out(np.zeros((2, 6)), ["a limit"] * 6)
    rule = CommandRule(rows, W, np.full(2, np.inf), 0.0, solver)
    ports = optctl.Ports(("a", "b"), tuple(f"y{i}" for i in range(18)), ("a", "b"))
    governor = LawController(ports, 1.0, GovernorLaw(rows=rows, rule=rule, v_previous=rows.v))
    v = np.zeros(2)
    for k in range(30):
        slope, r = random.normal(size=(2, 6)), 5 * random.normal(size=2)
        slope[:, k % 6] = 0.0
        bounds = v @ slope + random.uniform(0, 1, 6)
        v = governor.step(r, np.append(slope, bounds))
        assert v == pytest.approx(QuadraticProgram(W, slope.T).solve(-W @ r, None, bounds).x)
