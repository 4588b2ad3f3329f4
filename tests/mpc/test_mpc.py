import copy

import numpy as np
import pytest

from optctl import (
    MPC,
    InfeasibleError,
    InputError,
    Limit,
    LinearSystem,
    Polytope,
    close_loop,
    load,
    lqr,
    maximal_admissible_set,
    save,
    simulate,
)
from optctl.solvers import QpResult

CART = LinearSystem(
    [[0, 1], [0, 0]], [[0, 0], [1, 1]], [[1, 0]], inputs=["force", "wind"], disturbances="wind",
    outputs="position", states=["p", "speed"],
).discretize(0.1)  # fmt: skip
LAGS = LinearSystem(
    [[0.8, 0.1], [0, 0.7]], [[0.2, 0, 0.1], [0.1, 0.3, 0]], None, [[0.1, 0, 0.2], [0, 0, 0]], 1.0,
    inputs=["a", "b", "load"], disturbances="load", x0=[3, 4], u0=[1, 2, 5], y0=[10, 20],
)  # fmt: skip
BOUNDS = ["abs(force) <= 1", "abs(speed) <= 0.5"]
forms = pytest.mark.parametrize("form", ["condensed", "sparse"])


def design(system=CART, **options):
    return MPC(system, **{"horizon": 15, "output_weight": 1, "move_weight": 0.1, **options})


def run(mpc, profile, steps=150, plant=None, **options):
    plant = plant or mpc.system
    return simulate(plant, mpc, profile, duration=steps * mpc.dt, sensors="state", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"offset": "input"},
        {"offset": "state"},
        {"feedback": "state", "offset": "state", "measured": "y1"},
    ],
)
def test_no_offset_on_a_wrong_model(options):
    plant = LAGS.replace(B=LAGS.B * 1.3, A=LAGS.A * 0.95, y0=[10.2, 20])
    result = run(design(LAGS, **options), {"y1": 11, "y2": 19, "load": 6}, plant=plant)
    assert (result["y1"][-1], result["y2"][-1]) == pytest.approx((11, 19), abs=1e-6)


def test_an_unmeasured_push_on_an_integrator_leaves_an_offset_only_without_its_model():
    model, profile = CART.select(inputs="force"), {"position": 1.0, "wind": 0.3}
    ends = [
        run(design(model, offset=kind), profile, 500, CART)["position"][-1]
        for kind in ("auto", "output", "none")
    ]
    assert ends[:2] == pytest.approx([1, 1], abs=1e-6)
    assert abs(ends[2] - 1) > 0.01


def test_an_unmeasured_output_is_limited_and_weighed():
    cart = CART.replace(C=np.eye(2), D=None, y0=None, outputs=["position", "velocity"])
    mpc = design(cart, output_weight=[1, 0.01], measured="position", limits="velocity <= 0.3")
    assert mpc.ports.measurements == ("position",)
    assert run(mpc, {"position": 2.0})["velocity"].max() == pytest.approx(0.3)


def test_the_estimator_does_not_depend_on_units():
    T = np.diag([1e4, 1e-3])
    other = CART.replace(
        A=T @ CART.A @ np.linalg.inv(T), B=T @ CART.B * 1e-2, C=1e3 * CART.C @ np.linalg.inv(T)
    )
    scaled = design(other, output_weight=1e-6, move_weight=1e-5)
    np.testing.assert_allclose(
        np.poly(scaled.closed_loop_poles()), np.poly(design().closed_loop_poles()), atol=1e-7
    )


def test_it_starts_without_a_bump_away_from_the_operating_point():
    mpc = design(LAGS)
    mpc.start({"a": 2.0, "b": 1.0, "load": 7.0, "y1": 15.0, "y2": 17.0})
    for _ in range(3):
        assert mpc.step([15, 17], [15, 17], 7) == pytest.approx([2, 1])


def test_previews_act_early():
    step = np.repeat([0.0, 1.0], [30, 30])
    for profile in ({"position": step}, {"wind": step}):
        early, late = (run(design(), profile, 60, preview=flag) for flag in (True, False))
        assert np.flatnonzero(np.abs(late["force"]) > 1e-12)[0] == 30
        assert np.flatnonzero(np.abs(early["force"]) > 1e-12)[0] in (15, 16)
        errors = [np.sum((r["position"] - r["position_ref"]) ** 2) for r in (early, late)]
        assert errors[0] < errors[1] / 2


@forms
@pytest.mark.parametrize("options", [{}, {"feedback": "state"}, {"control_horizon": [1, 3, 5]}])
def test_the_linear_law_is_what_steps_do(form, options):
    mpc, rng = design(LAGS, form=form, **options), np.random.default_rng(0)
    law = mpc.as_system()
    mpc.step(LAGS.y0, law.u0[2:4])
    for _ in range(4):
        x, w = mpc.state - law.x0, rng.normal(size=5)
        u = mpc.step(*np.split(w + law.u0, [2, 4]))
        np.testing.assert_allclose(u, law.y0 + law.C @ x + law.D @ w, atol=1e-8)
        np.testing.assert_allclose(mpc.state, law.x0 + law.A @ x + law.B @ w, atol=1e-8)


def test_the_closed_loop_of_the_law_matches_a_run():
    mpc, profile = design(LAGS), {"y1_ref": 11.0, "load": np.linspace(5, 6, 40)}
    linear = simulate(close_loop(LAGS, mpc), None, profile)
    np.testing.assert_allclose(linear["a"], run(mpc, profile, 40, preview=False)["a"], atol=1e-8)


def test_limits_change_at_run_time():
    mpc = design(limits="force <= 1", feedback="state")
    programs = mpc._planner.qp
    for limits, force, rebuilt in (("force <= 0.5", 0.5, False), ("rate(force) <= 1", 0.6, True)):
        mpc.set_limits(limits)
        assert mpc.step(50.0, [0, 0]) == pytest.approx([force])
        assert mpc.info.active == (limits,)
        assert (mpc._planner.qp is not programs) == rebuilt
    with pytest.raises(InfeasibleError, match="'force <= 0'"):
        mpc.set_limits(["force >= 1", "force <= 0"])
    assert mpc.step(50.0, [0, 0]) == pytest.approx([0.7])


@pytest.mark.parametrize("limits", ["force <= 0.25", Polytope([[1.0]], [0.001])])
def test_limits_that_were_changed_are_the_ones_saved(tmp_path, limits):
    mpc = design(limits=BOUNDS)
    mpc.set_limits(limits)
    loaded = load(save(mpc, tmp_path / "mpc.json"))
    assert loaded.step(2.0, 0.0) == pytest.approx(mpc.step(2.0, 0.0)) and mpc.law.u < 0.26


def test_new_bounds_leave_the_last_steps_info_as_it_was():
    mpc = design(limits="force <= 1", feedback="state")
    mpc.step(50.0, [0, 0])
    mpc.set_limits("force <= 0.5")
    assert (mpc.info.active, mpc.info["broken"]) == (("force <= 1",), {})


@forms
def test_a_soft_limit_is_kept_when_it_can_be_and_regained_when_not(form):
    mpc = design(
        limits=[BOUNDS[0], Limit(BOUNDS[1], "speed", soft=True)], feedback="state", form=form
    )
    assert run(mpc, {"position": 2.0}, 40)["speed"].max() == pytest.approx(0.5, abs=1e-3)
    result = run(mpc, {"position": 5.0}, 12, initial=[0, 1.0])
    assert set(result.status) == {"ok"}
    assert result["speed"][:6] == pytest.approx(1 - 0.1 * np.arange(6), abs=2e-3)
    mpc.step(5.0, [0, 1.0])
    assert mpc.info["broken"] == {"speed": 1}


def test_soft_weights_rank_limits():
    limits = [Limit("force <= 0", "low", soft=True), Limit("force >= 1", "high", soft=True)]
    assert design(limits=limits).step(0.0, 0.0) == pytest.approx([0.5], abs=1e-3)
    mpc = design(limits=limits, soft_weight={"high": 3e5})
    assert mpc.step(0.0, 0.0) == pytest.approx([0.75], abs=1e-3)


@forms
def test_a_conflict_names_only_its_limits_and_the_step(form):
    limits = ["force >= -1", "position <= 0.2", "speed <= 9", "force <= 3"]
    mpc = design(limits=limits, feedback="state", form=form, horizon=4)
    assert mpc.step(0.0, [0.0, 0.75]) == pytest.approx([-1])  # braking fully: 0.18, then 0.22
    assert mpc.info.status == "infeasible"
    assert mpc.info["conflict"] == {"force >= -1": 3, "position <= 0.2": 4}
    assert "'position <= 0.2' at step 4" in mpc.info.message
    mpc.step(0.0, [0.0, 0.0])
    assert (mpc.info.status, mpc.info["conflict"]) == ("ok", {})


def test_a_range_outranks_a_rate():
    mpc = design(limits=["abs(force) <= 1", "abs(rate(force)) <= 1"], feedback="state")
    mpc.reset(3.0)
    assert mpc.step(0.0, [0, 0]) == pytest.approx([1])
    assert set(mpc.info["conflict"]) == {"abs(force) <= 1", "abs(rate(force)) <= 1"}


def test_a_controls_own_rate_outranks_a_limit_on_several():
    mpc = design(LAGS, limits=["a + b <= 3", "abs(rate(a)) <= 0.1", "abs(rate(b)) <= 0.2"])
    mpc.reset([3, 3])
    assert mpc.step([10, 20], [10, 20]) == pytest.approx([2.9, 2.8])
    assert mpc.status == "infeasible"


@pytest.mark.parametrize("feedback", ["state", "output"])
@pytest.mark.parametrize("wild", [1e12, -1e20, 3.4e38, 1e300, 1.7e308])
def test_a_wild_measurement_leaves_the_move_within_its_range_and_rate(wild, feedback):
    limits = ["abs(force) <= 1", "abs(rate(force)) <= 6", "abs(position) <= 1"]
    mpc = design(limits=limits, feedback=feedback)
    sensors = len(mpc.ports.measurements)
    forces = [mpc.step(0.0, np.full(sensors, y))[0] for y in (0, wild, wild, np.nan, 0, 0)]
    assert np.abs(forces).max() <= 1
    assert np.abs(np.diff(forces)).max() <= 0.6 + 1e-12


def test_an_estimate_that_overflows_starts_anew():
    mpc = design(LinearSystem(1.5, 1.0, dt=1.0), limits="abs(u1) <= 1")
    mpc.step(0.0, 0.1)
    for _ in range(2000):
        mpc.step(0.0, np.nan)
    assert np.isfinite(mpc.state).all()
    held = mpc.step(0.0, 1e200)
    assert (mpc.status, "starts anew" in mpc.info.message) == ("fallback", True)
    fresh = design(mpc.system, limits="abs(u1) <= 1")
    fresh.reset(held)
    assert mpc.step(0.0, 0.1) == pytest.approx(fresh.step(0.0, 0.1))
    assert mpc.status == "ok"


def test_a_limit_behind_a_delay_is_reported_not_ignored():
    late = LinearSystem.from_first_order(1.0, 3.0, 4.0, dt=1.0)
    result = run(design(late, limits="y1 <= 1"), {"y1": 2.0}, 40, initial={"y1": 2.0})
    assert (result.status[0], result.status[-1]) == ("infeasible", "ok")
    assert result["y1"][5:] == pytest.approx(1, abs=1e-4)


def test_after_a_solver_failure_the_last_plan_goes_on_within_new_limits(monkeypatch):
    mpc = design(limits="abs(force) <= 9", feedback="state", solver="daqp")
    mpc.step(1.0, [0, 0])
    plan, failure = mpc.plan["force"], QpResult("failed", np.empty(0), np.empty(0), "it cycled")
    monkeypatch.setattr("optctl.solvers.QuadraticProgram.solve", lambda *_: failure)
    assert [mpc.step(1.0, [0, 0])[0] for _ in range(2)] == pytest.approx(plan[1:3])
    assert (mpc.info.status, mpc.info.message) == ("fallback", "it cycled; the last plan goes on")
    mpc.set_limits("abs(force) <= 0.01")
    assert mpc.step(1.0, [0, 0]) == pytest.approx([0.01])


@pytest.mark.parametrize("solver", ["daqp", "osqp", "kernel"])
def test_running_out_of_iterations_holds_the_output(solver):
    mpc = design(limits=BOUNDS, solver=solver, iterations=1)
    mpc.reset(0.25)
    assert mpc.step(9.0, 0.0) == pytest.approx([0.25])
    assert mpc.status == "fallback"
    assert "out of iterations" in mpc.info.message


def test_a_missing_measurement_holds_while_the_estimate_runs_on():
    mpc, x = design(), np.zeros(2)
    for k in range(6):
        last = mpc.step(1.0, np.nan if k in (2, 3) else x[0])
        assert mpc.status == ("held" if k in (2, 3) else "ok")
        assert mpc.state[:2] == pytest.approx(x)
        x = CART.A @ x + CART.B[:, 0] * last
    with pytest.raises(InputError, match="NaN"):
        mpc.step(np.nan, 0.0)


@forms
def test_runs_repeat_and_copies_are_independent(form):
    mpc = design(limits=BOUNDS, form=form)
    first = run(mpc, {"position": 1.0}, 20)["force"]
    for again in (copy.deepcopy(mpc), mpc):
        np.testing.assert_array_equal(run(again, {"position": 1.0}, 20)["force"], first)


@forms
def test_the_lqr_terminal_weight_is_an_infinite_horizon(form):
    system = LAGS.replace(D=None).select(inputs=["a", "load"])  # its reference cannot be met
    moves = [
        design(system, feedback="state", input_weight=0.3, **options).step([12, 19], [2, 5], 6)
        for options in ({"horizon": 1, "terminal_weight": "lqr", "form": form}, {"horizon": 150})
    ]
    assert moves[0] == pytest.approx(moves[1], abs=1e-8)


def test_a_terminal_weight_pulls_to_the_steady_state_of_the_reference():
    mpc = design(horizon=4, terminal_weight=1e9, feedback="state")
    mpc.step(0.3, [0, 0], 0.5)
    end = simulate(CART, None, {"force": mpc.plan["force"], "wind": 0.5})
    assert (end["p"][4], end["speed"][4]) == pytest.approx((0.3, 0), abs=1e-5)


def admissible_set():
    K = lqr(CART, 1, 1)[0]
    loop = LinearSystem(
        CART.A - CART.B[:, :1] @ K, CART.B[:, :1] * K[0, 0], np.vstack([-K, np.eye(2)]),
        [K[0, 0], 0, 0], 0.1, outputs=["force", "position", "speed"],
    )  # fmt: skip
    return maximal_admissible_set(loop, ["abs(force) <= 0.3", "abs(position) <= 1"])


@forms
@pytest.mark.parametrize("kind", ["none", "polytope", "admissible", "invariant"])
def test_a_terminal_set_keeps_a_short_horizon_feasible(kind, form):
    stop = Polytope.box([-1, 0], [1, 0])
    sets = {"none": None, "polytope": stop, "admissible": admissible_set(), "invariant": kind}
    mpc = design(
        horizon=5, limits=["abs(force) <= 0.3", "abs(position) <= 1"], feedback="state",
        terminal_weight="lqr", terminal_set=sets[kind], form=form,
    )  # fmt: skip
    result = run(mpc, {"position": 3.0}, 120 if form == "condensed" else 40)
    if kind == "none":
        assert "infeasible" in result.status
    else:
        assert set(result.status) == {"ok"}
        assert 0.2 < result["position"].max() <= 1 + 1e-7


def test_a_terminal_set_that_needs_more_than_the_state_is_refused():
    with pytest.raises(InputError, match="only on the state and the reference"):
        design(terminal_set=admissible_set().to_incremental())


def test_a_long_horizon_on_an_unstable_plant_stays_accurate():
    unstable = LinearSystem(1.5, 1.0, dt=1.0)
    moves = [
        design(unstable, horizon=N, feedback="state", limits="abs(u1) <= 1").step(0.0, 0.3)
        for N in (30, 300)
    ]
    assert moves[0] == pytest.approx(moves[1], abs=1e-9)


def test_a_long_horizon_stays_on_the_kernel_and_gets_through_a_conflict():
    ours, daqp = (
        design(horizon=200, limits=BOUNDS, feedback="state", solver=name)
        for name in ("auto", "daqp")
    )
    assert ours.solver == "kernel"
    for speed, status in ((0.4, "ok"), (0.8, "infeasible"), (0.7, "infeasible"), (0.5, "ok")):
        expected = daqp.step(3.0, [0.0, speed])
        assert ours.step(3.0, [0.0, speed]) == pytest.approx(expected, abs=1e-7)
        assert ours.status == status and ours.info.active[:1] == daqp.info.active[:1]


def test_the_plan_plots():
    mpc = design()
    with pytest.raises(InputError, match="call step first"):
        _ = mpc.plan
    mpc.step(1.0, 0.0)
    assert [panel.get_ylabel() for panel in mpc.plan.plot()] == ["position", "force"]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"system": CART.replace(dt=None)}, "discretize"),
        ({"system": CART.select(inputs="wind")}, "no input to control"),
        ({"system": CART.replace(C=[[0, 1]])}, "do not show every"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 10**7}, "above 10000"),
        ({"control_horizon": 16}, "1 to 15 steps"),
        ({"control_horizon": []}, "1 to 15 steps"),
        ({"output_weight": [1, 2]}, "output_weight"),
        ({"move_weight": -1}, "move_weight"),
        ({"move_weight": 0, "output_weight": 0}, "does not decide"),
        ({"limits": "sped <= 1"}, "did you mean 'speed'"),
        ({"feedback": "states"}, "did you mean 'state'"),
        ({"feedback": "state", "offset": "input"}, "needs output feedback"),
        ({"solver": "ipopt"}, "unknown solver"),
        ({"form": "dense"}, "unknown form"),
        ({"measured": []}, "needs a sensor"),
        ({"soft_weight": {"speed": 1}}, "soft limit"),
        ({"terminal_set": Polytope.box([0] * 5, [1] * 5)}, "dimension 5"),
        ({"terminal_set": 3}, "give a Polytope"),
        ({"terminal_weight": "lqr", "output_weight": 0}, "no regulator"),
    ],
)
def test_bad_input_names_its_cause(options, text):
    with pytest.raises(InputError, match=text):
        design(**options)
