"""Nonlinear MPC against IPOPT, against the linear MPC, and in closed loop."""

import pickle
from functools import partial

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optctl
from optctl import (
    MPC,
    Equations,
    InfeasibleError,
    InputError,
    Limit,
    LinearSystem,
    NonlinearMPC,
    NonlinearPlant,
    Polytope,
    SizeLimitError,
    maximal_admissible_set,
    simulate,
)
from optctl.studies import compare
from tests.export.compiled import Compiled, needs_gcc
from tests.governors.test_nonlinear import designed, random_steps
from tests.governors.test_nonlinear import run as run_example
from tests.mpc.test_mpc import LAGS

DT, N = 0.2, 12


def swing(s, p):
    """A pendulum near its top, with a motor whose effect fades with speed, and a brake."""
    torque = p.gain * s.motor / (1 + 0.1 * s.speed**2) - s.brake * s.speed + s.wind
    rates = {"angle": s.speed, "speed": casadi.sin(s.angle) + torque}
    return Equations(rates, {"power": s.motor * s.speed})


PLANT = NonlinearPlant(
    swing,
    states=["angle", "speed"],
    inputs=["motor", "wind", "brake"],
    disturbances=["wind"],
    outputs=["angle", "power"],
    sensors=["angle"],
    parameters={"gain": 1.0},
    ranges={"brake": (0, 1)},
)
USUAL = {"dt": DT, "horizon": N, "output_weight": [1, 0], "move_weight": [0.05, 0.2]}
LIMITS = ["abs(motor) <= 1.5", "abs(motor * speed) <= 0.25", "abs(rate(motor)) <= 4"]
CART = LinearSystem(
    [[0, 1], [0, -0.3]], [[0], [1]], [[1, 0]], inputs="force", outputs="y", states=["x", "speed"]
).discretize(0.1)
BOXED = ["abs(force) <= 0.3", "abs(y) <= 1"]
SHORT = {"horizon": 3, "limits": BOXED}  # too short to stop in time without a terminal set


def swinging(**options):
    return NonlinearMPC(PLANT, **{**USUAL, "limits": LIMITS, **options})


def by_ipopt(start, wanted, wind, moves=range(N), more=lambda x, u: 0, keep=lambda xs: xs + 9):
    """Return the best controls of the problem as the manual states it."""
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 3)
    equations = {"x": x, "p": u, "ode": PLANT.function()(x, u)[0]}
    flow = casadi.integrator("flow", "rk", equations, 0, DT, {"number_of_finite_elements": 12})
    opti = casadi.Opti()
    X, U = opti.variable(2, N + 1), opti.variable(2, N)
    opti.subject_to(X[:, 0] == start)
    cost, last = 0, np.zeros(2)
    for k in range(N):
        move = U[:, k] - last
        last, inputs = U[:, k], casadi.vertcat(U[0, k], wind[k], U[1, k])
        opti.subject_to(X[:, k + 1] == flow(x0=X[:, k], p=inputs)["xf"])
        opti.subject_to(opti.bounded(-4 * DT, move[0], 4 * DT) if k in moves else move == 0)
        opti.subject_to(opti.bounded(-0.25, last[0] * X[1, k], 0.25))
        if k in moves:
            opti.subject_to(opti.bounded(np.array([-1.5, 0]), last, np.array([1.5, 1])))
        cost += (X[0, k + 1] - wanted[k + 1]) ** 2 + 0.05 * move[0] ** 2 + 0.2 * move[1] ** 2
        cost += more(X[:, k], last)
    opti.subject_to(opti.bounded(-0.25, last[0] * X[1, N], 0.25))
    opti.subject_to(keep(X[1, :]) >= 0)
    opti.minimize(cost)
    tight = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, tight)
    solution = opti.solve()
    return solution.value(U).T, solution.value(X[0, :])


CASES = {
    "plain": ({}, {}),
    "blocks": ({"control_horizon": [1, 2, 3, 6]}, {"moves": (0, 1, 3, 6)}),
    "economic": (
        {"cost": "0.1 * exp(motor) + 0.05 * brake - 0.2 * power"},
        {"more": lambda x, u: 0.1 * casadi.exp(u[0]) + 0.05 * u[1] - 0.2 * u[0] * x[1]},
    ),
    "rate of a state": (
        {"limits": [*LIMITS, "rate(speed) <= 0.5"]},
        {"keep": lambda speed: 0.5 * DT - (speed[1:] - speed[:-1])},
    ),
    "terminal set": (
        {"terminal_set": Polytope([[0, 1.0]], [-0.1])},
        {"keep": lambda speed: -0.1 - speed[-1]},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_converged_plan_is_ipopts(case):
    ours, theirs = CASES[case]
    mpc = swinging(feedback="state", passes=500, tolerance=1e-9, **ours)
    wanted, wind = np.where(np.arange(N + 1) < 8, 0.6, 0.3), np.linspace(0, 0.1, N + 1)
    u = mpc.step(np.column_stack([wanted, 0 * wanted]), [-0.2, 0.1], wind[:, None])
    controls, angles = by_ipopt([-0.2, 0.1], wanted, wind, **theirs)
    assert mpc.status == "ok" and mpc.info["change"] <= 1e-9 and len(mpc.info.active) > 1
    assert_allclose(mpc.plan.inputs[:-1], controls, atol=1e-6)
    assert_allclose(mpc.plan["angle"], angles, atol=1e-6)
    assert_allclose(u, controls[0], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"limits": ["abs(force) <= 1", "abs(rate(force)) <= 5", "abs(speed) <= 0.5"]},
        {"limits": "force <= 1", "control_horizon": 3, "input_weight": 0.01},
        {"limits": "force <= 1", "terminal_weight": "lqr", "horizon": 3},
        {"limits": "force <= 1", "terminal_weight": [[40, 5], [5, 8]], "horizon": 3},
        {"terminal_weight": 30, "input_weight": 0.05, "horizon": 3},
        SHORT | {"terminal_set": "invariant"},
        SHORT | {"terminal_set": "invariant", "terminal_weight": "lqr", "solver": "daqp"},
        SHORT | {"terminal_set": "invariant", "limits": [*BOXED, "abs(rate(speed)) <= 0.2"]},
        SHORT | {"terminal_set": Polytope([[0, 1.0, 1.0]], [0.4]), "limits": BOXED[0]},
        SHORT | {"terminal_set": "admissible"},
    ],
)
def test_on_a_linear_plant_it_is_the_linear_mpc(options):
    options = {"horizon": 15, "output_weight": 1, "move_weight": 0.1, "feedback": "state"} | options
    if options.get("terminal_set") == "admissible":
        K = np.array([[1.0, 1.5]])
        loop = LinearSystem(CART.A - CART.B @ K, CART.B, np.vstack([CART.C, -K]), [[0], [1]], 0.1)
        options["terminal_set"] = maximal_admissible_set(loop, ["abs(y1) <= 1", "abs(y2) <= 0.3"])
    runs = [
        simulate(CART, mpc, {"y": 2.0}, duration=6, sensors="state")
        for mpc in (MPC(CART, **options), NonlinearMPC(CART, dt=0.1, **options))
    ]
    assert_allclose(runs[1]["force"], runs[0]["force"], atol=1e-5)


def test_on_a_linear_plant_with_feedthrough_and_a_load_it_ends_like_the_linear_mpc():
    limits = ["abs(a - 1) <= 0.5", "abs(b - 2) <= 1", "abs(y1 - 10) <= 0.5", "abs(rate(y2)) <= 0.2"]
    options = {"horizon": 2, "output_weight": [1, 0], "move_weight": 0.1, "input_weight": 0.01}
    options |= {"terminal_weight": [3, 2], "terminal_set": "invariant", "feedback": "state"}
    profile = {"y1": [12.0] * 20 + [10.2] * 20, "load": 5.2}
    linear, ours = (
        simulate(LAGS, mpc(limits=limits, **options), profile, sensors="state")
        for mpc in (partial(MPC, LAGS), partial(NonlinearMPC, LAGS, dt=1.0))
    )
    assert_allclose([ours["a"], ours["b"]], [linear["a"], linear["b"]], atol=1e-5)
    assert ours["y1"].max() == pytest.approx(10.5, abs=1e-3)


def spring(s, _):
    return Equations({"y": s.speed, "speed": s.force - 0.2 * s.speed - 0.1 * s.y - 0.1 * s.y**3})


SPRING = NonlinearPlant(spring, states=["y", "speed"], inputs=["force"], outputs=["y"])
ENDED = {"terminal_weight": [20, 20], "terminal_set": "invariant"}


def sprung(**options):
    tuning = {"output_weight": 1, "move_weight": 0.1, "feedback": "state", "passes": 5}
    return NonlinearMPC(SPRING, dt=DT, **SHORT | tuning | options)


def test_the_invariant_set_stops_a_nonlinear_plant_in_time():
    plain, ended = (
        simulate(SPRING, mpc, {"y": 3.0}, duration=20, sensors="state")
        for mpc in (sprung(), sprung(terminal_set="invariant"))
    )
    assert plain["y"].max() > 1.05 and "infeasible" in plain.status
    assert 0.99 < ended["y"][-1] <= ended["y"].max() < 1 + 1e-6 and set(ended.status) == {"ok"}


@pytest.mark.parametrize(
    ("options", "demand"),
    [
        ({}, {"y": 0.9}),
        ({"output_weight": 0, "input_weight": 1, "demanded": "force"}, {"force_ref": 0.1629}),
    ],
)
def test_the_terminal_terms_leave_no_steady_error_far_from_the_operating_point(options, demand):
    run = simulate(SPRING, sprung(**ENDED | options), demand, duration=60, sensors="state")
    assert run["y"][-1] == pytest.approx(0.9, abs=1e-6)


def test_a_curved_limit_is_left_out_of_the_invariant_set_with_a_warning():
    with pytest.warns(optctl.OptctlWarning, match=r"leaves out 'force \* speed <= 1'") as seen:
        sprung(limits=[*BOXED, "force * speed <= 1"], terminal_set="invariant")
    assert seen[0].filename == __file__


@needs_gcc
@pytest.mark.filterwarnings("ignore:.*kB of RAM")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("float", 5e-3)])
def test_the_c_has_the_terminal_terms(tmp_path, precision, tolerance):
    mpc = sprung(**ENDED, solver="daqp" if precision == "double" else "auto")
    run = simulate(SPRING, mpc, {"y": 3.0}, duration=10, sensors="state")
    code = Compiled(mpc, tmp_path, prefix="mpc", precision=precision)
    u = np.zeros(1, code.real)
    code("mpc_reset", code.state, [0.0], [0.0, 0.0], [], u)
    for *x, force in zip(run["y"], run["speed"], run["force"], strict=True):
        assert code("mpc_step", code.state, [3.0], x, [], u) == 0
        assert_allclose(u, force, atol=tolerance)


def test_one_pass_a_sample_comes_close_to_converged_plans():
    runs = [
        simulate(PLANT, swinging(passes=passes), {"angle": 0.7}, duration=10, limits=LIMITS)
        for passes in (1, 100)
    ]
    costs = [np.sum((run["angle"] - 0.7) ** 2) for run in runs]
    assert costs[0] == pytest.approx(costs[1], rel=0.02)
    assert min(kept.worst_margin for kept in runs[1].margins().values()) > -1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"offset": "input"},
        {"parameters": {"gain": (0.7, 1.3)}},
        {"feedback": "state", "offset": "state"},
    ],
)
def test_a_wrong_model_leaves_no_steady_error(options):
    sensors = "state" if "feedback" in options else None
    wrong = PLANT.with_parameters(gain=0.85)
    run = simulate(wrong, swinging(**options), {"angle": 0.5}, duration=60, sensors=sensors)
    assert run["angle"][-1] == pytest.approx(0.5, abs=1e-4)


def test_an_unmeasured_push_on_an_integrator_leaves_no_steady_error():
    mpc, x = NonlinearMPC(CART, dt=0.1, horizon=20, output_weight=1, move_weight=0.1), np.zeros(2)
    for k in range(600):
        x = CART.A @ x + CART.B @ (mpc.step(1.0, x[0]) + 0.2 * (k > 10))
    assert x[0] == pytest.approx(1, abs=1e-4)


def test_a_dead_time_only_shifts_the_run():
    runs = [
        simulate(PLANT, swinging(delay=delay), {"angle": 0.7}, duration=8, delay=delay)["angle"]
        for delay in (0.0, 3 * DT)
    ]
    assert_allclose(runs[1][3:], runs[0][:-3], atol=1e-3)


def test_a_stiff_plant_keeps_its_limit():
    def lagged(s, _):
        return Equations({"fast": 1e4 * (s.u - s.fast), "y": s.fast - s.y - s.y**3})

    plant = NonlinearPlant(lagged, states=["fast", "y"], inputs=["u"], outputs=["y"])
    mpc = NonlinearMPC(plant, **USUAL | {"output_weight": 1, "move_weight": 0.1}, limits="y <= 1")
    run = simulate(plant, mpc, {"y": 2.0}, duration=8)
    assert run["u"][-1] == pytest.approx(2, abs=1e-3) and run["y"].max() < 1.01


def test_hard_limits_that_conflict_are_named_and_the_range_holds():
    limits = ["force >= -1", "y <= 0.2", "speed <= 9"]
    options = {"horizon": 4, "output_weight": 1, "move_weight": 0.1, "feedback": "state"}
    mpc = NonlinearMPC(CART, dt=0.1, limits=limits, **options)
    assert mpc.step(0.0, [0.0, 0.8]) == pytest.approx(-1) and mpc.status == "infeasible"
    assert set(mpc.info["conflict"]) == set(limits[:2]) and "y <= 0.2" in mpc.info.message
    soft = NonlinearMPC(CART, dt=0.1, limits=[limits[0], Limit(limits[1], soft=True)], **options)
    assert soft.step(0.0, [0.0, 0.8]) == pytest.approx(-1) and soft.status == "ok"
    assert soft.info["broken"] == {"y <= 0.2": 4}


def test_where_the_equations_fail_the_last_plan_goes_on():
    def tank(s, _):
        return Equations({"level": s.inflow - s.level**0.5})

    plant = NonlinearPlant(
        tank, states=["level"], inputs=["inflow"], nominal={"level": 1, "inflow": 1}
    )
    mpc = NonlinearMPC(plant, dt=DT, horizon=N, output_weight=1, move_weight=1, feedback="state")
    mpc.step(2.0, 1.0)
    planned = mpc.plan["inflow"]
    assert mpc.step(2.0, np.nan) == planned[0] and mpc.status == "held"
    assert mpc.step(2.0, -1.0) == planned[2] and mpc.status == "fallback"
    assert "NaN" in mpc.info.message and "the last plan goes on" in mpc.info.message
    assert np.isfinite(mpc.step(2.0, 1.2)) and mpc.status == "ok"


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"limits": "angel <= 1"}, InputError, "angle"),
        ({"limits": ["motor <= 1", "motor >= 2"]}, InfeasibleError, "widen"),
        ({"move_weight": 0}, InputError, "move_weight"),
        ({"cost": "wind"}, InputError, "no signal that a plan changes"),
        ({"cost": "powr"}, InputError, "power"),
        ({"terminal_weight": [1, 2, 3]}, InputError, "terminal_weight"),
        ({"terminal_weight": "lq"}, InputError, "lqr"),
        ({"terminal_set": Polytope([[1.0]], [1.0])}, InputError, "over the 2 states"),
        ({"terminal_set": "invariants"}, InputError, "invariant"),
        ({"solver": "ospq"}, InputError, "osqp"),
        ({"soft_weight": {"x": 1}}, InputError, "soft limit"),
        ({"demanded": "wind"}, InputError, "control"),
        ({"horizon": 2000}, SizeLimitError, "control_horizon"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        swinging(**options)


def test_a_saved_or_copied_controller_steps_alike(tmp_path):
    (tmp_path / "plant.toml").write_text(TANK + "output_weight = 1")
    plant = optctl.read_design(tmp_path / "plant.toml").plant
    mpc = NonlinearMPC(
        plant, dt=DT, horizon=N, output_weight=1, move_weight=0.1, limits="u * y <= 1", cost="u^4"
    )
    optctl.save(mpc, tmp_path / "mpc.json")
    all_three = mpc, optctl.load(tmp_path / "mpc.json"), pickle.loads(pickle.dumps(mpc))
    runs = [simulate(plant, one, {"y": 2.0}, duration=3)["u"] for one in all_three]
    assert_array_equal(runs[1], runs[0])
    assert_array_equal(runs[2], runs[0])


@needs_gcc
@pytest.mark.filterwarnings("ignore:.*kB of RAM")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("float", 2e-2)])
def test_the_c_gives_the_same_controls(tmp_path, precision, tolerance):
    limits = [*LIMITS, "rate(speed) <= 0.5"]
    mpc = swinging(limits=limits, passes=3, delay=DT, noise={"angle": 1e-3})
    run = simulate(PLANT, mpc, {"angle": 0.7}, duration=6, delay=DT)
    code = Compiled(mpc, tmp_path, prefix="mpc", precision=precision)
    u, r, wind = np.zeros(2, code.real), [0.7, 0.0], [0.0]
    code("mpc_reset", code.state, r, [0.0], wind, u)
    mpc.reset()
    for angle in run["angle"]:
        assert code("mpc_step", code.state, r, [angle], wind, u) == 0
        assert_allclose(u, mpc.step(r, angle), atol=tolerance)


@pytest.mark.parametrize("name", ["reactor", "battery", "magnet", "compressor"])
def test_the_examples_keep_their_limits_from_the_sensors_alone(name):
    for profile in (None, random_steps(name, 0)):
        result = run_example(name, profile, "mpc", preview=False)
        assert not result.stopped and set(result.status) == {"ok"}
        assert min(kept.worst_margin for kept in result.margins().values()) > -2e-5
    mpc = designed(name, "mpc")[1]
    assert isinstance(mpc, NonlinearMPC) and mpc.estimator.unknowns[0]


TANK = """
[system]
dt = 0.2
inputs = ["u"]
states = ["y"]
operating_point = { u = 0, y = 0 }
derivatives = { y = "u - y - y^3" }
[mpc]
horizon = 10
move_weight = 0.1
limits = ["y <= 1"]
"""
NONLINEAR = 'prediction = "nonlinear"\n'


@pytest.mark.parametrize(
    "text",
    [
        "output_weight = 1\n[demands]\ny = [0, 2]",
        "output_weight = 0\ninput_weight = 1\n[demands]\nu = [0, 5]",
    ],
)
def test_a_file_asks_for_an_output_or_for_an_input(tmp_path, text):
    (tmp_path / "tank.toml").write_text(TANK + NONLINEAR + "passes = 5\n" + text)
    result = compare(tmp_path / "tank.toml").results["mpc"]
    assert result["y"].max() == pytest.approx(1, abs=1e-4)


def test_a_file_has_terminal_terms_and_saves_them(tmp_path):
    text = TANK.replace('"y <= 1"', '"abs(y) <= 1", "abs(u) <= 5"').replace("= 10", "= 1")
    keys = 'output_weight = 1\nterminal_weight = [[50.0]]\nterminal_set = "invariant"'
    (tmp_path / "tank.toml").write_text(text + NONLINEAR + keys)
    design = optctl.read_design(tmp_path / "tank.toml")
    mpc = optctl.load(optctl.save(design.build(), tmp_path / "mpc.json"))
    assert mpc.step(0.5, 0.0) == design.build().step(0.5, 0.0) > 2  # 0.7 without the weight
    simulate(design.plant, mpc, {"y": 2.0}, duration=5)
    assert mpc.info.active == ("the terminal set",)


def test_a_files_prediction_can_be_replaced(tmp_path):
    path = tmp_path / "tank.toml"
    path.write_text(TANK + "output_weight = 1")
    assert isinstance(optctl.read_design(path, prediction="nonlinear").build(), NonlinearMPC)
    path.write_text(TANK + NONLINEAR + "output_weight = 1\npasses = 2")
    with pytest.warns(optctl.OptctlWarning):
        assert isinstance(optctl.read_design(path, prediction="linear").build(), MPC)


@pytest.mark.filterwarnings("ignore::optctl.OptctlWarning")
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("passes = 2", 'mpc: passes needs prediction = "nonlinear"'),
        ('prediction = "nonlinaer"', "mpc.prediction"),
        (NONLINEAR + 'kind = "dmc"', "dmc has no nonlinear prediction"),
        (NONLINEAR + "noise = 2\n[uncertainty]\nnoise = { y = 0.1 }", "remove the key noise"),
    ],
)
def test_a_bad_section_is_refused(tmp_path, text, words):
    (tmp_path / "tank.toml").write_text(TANK + "output_weight = 1\n" + text)
    with pytest.raises(InputError, match=words):
        optctl.read_design(tmp_path / "tank.toml").build()
