"""Each governor's law against an independent solver, and its report."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import optctl
from optctl import CrossSection, InputError, LinearSystem, maximal_admissible_set, simulate
from optctl.solvers import QpResult, QuadraticProgram

RNG = np.random.default_rng(3)
LOOP = LinearSystem([[0.6, 0.5], [-0.4, 0.7]], [[0.3, 0.1], [-0.2, 0.4]], dt=0.1)
SET = maximal_admissible_set(LOOP, ["abs(y1) <= 1", "-0.5 <= y2 <= 2"])
POINTS = [(z[:2], z[2:], RNG.normal(0, 2, 2)) for z in SET.polytope().sample(8, seed=0)]


def stepped(governor, x, v, r):
    governor.reset(v)
    return governor.step(r, x)


@pytest.mark.parametrize(("x", "v", "r"), POINTS)
def test_kappa_is_that_of_a_linear_program(x, v, r):
    governor = optctl.ScalarGovernor(SET)
    best = scipy.optimize.linprog([-1], (SET.Hv @ (r - v))[:, None], SET.slack(x, v), bounds=(0, 1))
    assert stepped(governor, x, v, r) == pytest.approx(v + best.x * (r - v))
    assert governor.info.kappa == governor.info["kappa"] == pytest.approx(best.x[0])
    assert bool(governor.info.active) == (best.x[0] < 1)


@pytest.mark.parametrize("solver", ["daqp", "osqp", "kernel"])
@pytest.mark.parametrize("kind", [optctl.CommandGovernor, optctl.VectorGovernor])
@pytest.mark.parametrize(("x", "v", "r"), POINTS[:4])
def test_qp_governors_agree_with_cvxpy(kind, solver, x, v, r):
    W, best = np.array([[2.0, 0.5], [0.5, 1.0]]), cp.Variable(2)
    rows = [SET.Hx @ x + SET.Hv @ best <= SET.h]
    if kind is optctl.VectorGovernor:
        rows += [best >= np.minimum(v, r), best <= np.maximum(v, r)]
    cp.Problem(cp.Minimize(cp.quad_form(best - r, W)), rows).solve(
        cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    assert stepped(kind(SET, W, solver=solver), x, v, r) == pytest.approx(best.value, abs=1e-5)


def test_a_cross_section_passes_its_request_to_let_another_reference_through():
    loop = LinearSystem(0.5, [[0.5, 0]], dt=1, inputs=["air", "load"])
    admissible = maximal_admissible_set(loop, ["load <= air", "abs(air) <= 9"])
    for band, expected in [(None, [2, 2]), (0.1, [1.1, 1.1])]:
        governor = optctl.CascadeGovernor(admissible, [CrossSection("air", band), "load"])
        assert governor.step([1, 2], 0) == pytest.approx(expected)
    banded = optctl.CommandGovernor(admissible, [1, 100], band={"air": 0.1})
    assert banded.step([1, 2], 0) == pytest.approx([1.1, 1.1])


def test_the_extended_governor_saves_a_state_that_no_constant_reference_can():
    loop = LinearSystem([[0.0, 0.9], [-0.9, 0.0]], [1, 1], dt=1)
    admissible, start = maximal_admissible_set(loop, "abs(x1) <= 1"), [0.6, 2.4]
    plain = optctl.CommandGovernor(admissible)
    plain.step(0.0, start)
    assert plain.info.status == "outside"
    governor = optctl.ExtendedCommandGovernor(admissible, terms=3, pole=0)
    result = simulate(loop, governor, 0.0, duration=30, initial=start, sensors="state")
    assert set(result.status) == {"ok"} and np.abs(result["x1"]).max() <= 1 + 1e-9


def test_planning_beats_the_greedy_qp_and_a_preview_beats_both():
    loop = LinearSystem(0.9, [[0.1, 0.0]], dt=1.0, inputs=["air", "load"])
    admissible = maximal_admissible_set(loop, ["load <= x1 + 1", "abs(air) <= 20"])
    wanted = np.repeat([[0.0, 0.0], [4.0, 4.0]], 30, axis=0)

    def shortfall(governor, preview):
        result = simulate(loop, governor, wanted, sensors="state", preview=preview)
        return np.abs(result["load"] - wanted[:, 1]).sum()

    planning = optctl.PlanningGovernor(admissible, [1, 100])
    greedy = shortfall(optctl.CommandGovernor(admissible, [1, 100]), False)
    assert 4 * shortfall(planning, True) < 2 * shortfall(planning, False) < greedy


def test_a_failed_solver_holds_the_output_and_says_so(monkeypatch):
    governor = optctl.CommandGovernor(SET, solver="daqp")
    failure = QpResult("failed", np.empty(0), np.empty(0), "out of iterations")
    monkeypatch.setattr(QuadraticProgram, "solve", lambda *_: failure)
    assert stepped(governor, [0, 0], [0.1, 0.1], [9, 9]).tolist() == [0.1, 0.1]
    assert governor.info.status == "fallback" and "out of iterations" in governor.info.message


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: optctl.ScalarGovernor(LOOP), "maximal_admissible_set"),
        (lambda: optctl.CrossSectionGovernor(SET), "name the one to move"),
        (lambda: optctl.CascadeGovernor(SET, ["u1", "u3"]), "unknown reference 'u3'"),
        (lambda: optctl.CascadeGovernor(SET, ["u1", ("u1", "u2")]), "'u1' 2 times"),
        (lambda: optctl.CommandGovernor(SET, [1, 0]), "positive definite"),
        (lambda: optctl.ScalarGovernor(SET, recovery=2), "at most 1"),
        (lambda: optctl.CommandGovernor(SET, band=0.1), "band is 0.1; give it by"),
        (lambda: optctl.ScalarGovernor(SET, spike=0.1), "spike is 0.1; give it by"),
        (lambda: optctl.ScalarGovernor(SET, yields=True), "yields is True; give it by"),
        (lambda: optctl.ExtendedCommandGovernor(SET, pole="slow"), "pole must be a finite"),
        (lambda: optctl.CascadeGovernor(SET, [CrossSection(["u1", "u2"])]), "unknown reference"),
        (lambda: optctl.ScalarGovernor(SET).step([0, 0], [0]), "takes 2: x1, x2"),
        (lambda: optctl.ScalarGovernor(SET).step([0, np.nan], [0, 0]), "is NaN"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def pendulum(s, p):
    return optctl.Equations({"angle": s.speed, "speed": s.torque - np.sin(s.angle) - s.speed})


PENDULUM = optctl.NonlinearPlant(pendulum, states=["angle", "speed"], inputs=["torque"])


def test_the_nonlinear_governor_keeps_a_limit_that_the_linear_one_breaks():
    limits = ["abs(angle) <= 1"]
    linear = optctl.ScalarGovernor(
        maximal_admissible_set(PENDULUM.linearize().discretize(0.2), limits)
    )
    assert simulate(PENDULUM, linear, 0.95, duration=30)["angle"].max() > 1.1
    governor = optctl.NonlinearGovernor(PENDULUM, limits, dt=0.2)
    result = simulate(PENDULUM, governor, 0.95, duration=30)
    assert result["angle"].max() <= 1 + 1e-4
    assert result["torque"][-1] == pytest.approx(np.sin(0.99), abs=3e-3)
    assert governor.info.active == ("abs(angle) <= 1",)


def test_the_nonlinear_governor_simulates_the_controller_and_rates():
    model = PENDULUM.linearize().select("angle")
    inner = optctl.IMC(model, tau=0.5, dt=0.1, ranges={"torque": (-1, 1)})
    limits = ["torque * speed <= 0.05", "abs(rate(torque)) <= 1"]
    governor = optctl.NonlinearGovernor(PENDULUM, limits, controller=inner, bisections=8)
    result = simulate(PENDULUM, optctl.Series(governor, inner), 0.6, duration=15, limits=limits)
    assert all(-1e-4 < kept.worst_margin < 0.02 for kept in result.margins().values())
    assert result["angle"][-1] == pytest.approx(0.6, abs=5e-3)


@pytest.mark.parametrize("incremental", [False, True])
def test_the_extended_governor_keeps_the_limits_through_missed_samples(incremental):
    loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
    admissible = maximal_admissible_set(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
    governor = optctl.ExtendedCommandGovernor(admissible, incremental=incremental)
    for first in range(1, 20):
        governor.reset()
        x, speeds = np.zeros(2), []
        for k in range(45):
            sensed = np.resize(x, len(governor.ports.measurements))
            v = governor.step(2.0, sensed * (np.nan if first <= k < first + 5 else 1))
            x = loop.A @ x + loop.B @ v
            speeds.append(x[1])
        assert 0.099 < max(speeds) <= 0.1 + 1e-8


def test_with_yields_a_faint_reference_passes_and_the_other_makes_up_for_it():
    loop = LinearSystem(0.5, [[0.5, 0.005]], dt=1.0, inputs=["air", "load"])
    admissible = maximal_admissible_set(loop, ["x1 <= 1", "abs(load) <= 10"])
    wanted = [[2.0, 0.0]] * 20 + [[2.0, 5.0]] * 20
    stuck, free = (
        simulate(loop, optctl.CascadeGovernor(admissible, yields=spans), wanted, sensors="state")
        for spans in (None, {"air": 2.0, "load": 5.0})
    )
    assert stuck["load"][-1] < 2 and free["load"][20] == 5
    assert free["x1"].max() <= 1 and set(free.status) == {"ok"}
    assert free["air"][-1] == pytest.approx(free["air"][19] - 0.05, abs=1e-3)


def test_a_subclass_may_still_step_in_python():
    class Halving(optctl.governors.Governor):
        def _step(self, reference, measurement, disturbance):
            trials = (reference / 2**i for i in range(8))
            return next(v for v in trials if self.admissible.contains(measurement, v))

    loop = LinearSystem(0.5, 0.5, dt=1.0)
    governor = Halving(maximal_admissible_set(loop, "abs(u1 - x1) <= 1"))
    assert simulate(loop, governor, 3.0, duration=1, sensors="state")["u1"] == [0.75]
