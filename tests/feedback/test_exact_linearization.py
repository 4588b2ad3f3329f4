"""Exact linearization and flatness on mechanical plants, against results derived by hand."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl import (
    MPC,
    PID,
    Equations,
    ExactLinearization,
    InfeasibleError,
    InputError,
    NonlinearPlant,
    OptctlWarning,
    simulate,
)  # fmt: skip
from optctl.feedback import (
    FlatFeedforward,
    Moves,
    NormalForm,
    SlowSensorObserver,
    shortest_move,
    slow_moves,
)


def plant_of(rates, states, inputs="u", outputs=None, **options):
    def equations(s, p):
        return Equations(
            dict(zip(states.split(), rates(s), strict=True)), outputs(s) if outputs else {}
        )

    names = list(outputs(_Zeros())) if outputs else states.split()[:1]
    return NonlinearPlant(
        equations, states=states.split(), inputs=inputs.split(), outputs=names, **options
    )


class _Zeros:
    def __getattr__(self, name):
        return 0.0


def pendulum(gravity=9.0, **options):
    return plant_of(lambda s: [s.w, -gravity * np.sin(s.q) - 0.2 * s.w + 2 * s.u], "q w", **options)


def mass(**options):
    return plant_of(lambda s: [s.v, s.u], "y v", **options)


def flexible_arm():
    def rates(s):
        spring = 20 * (s.q - s.motor)
        return [s.w, -5 * np.sin(s.q) - spring, s.motor_w, spring + s.u]

    return plant_of(rates, "q w motor motor_w")


def fading():
    """Its control loses all effect at y = 1."""
    return plant_of(lambda s: [(1 - s.y) * s.u], "y")


SWING = Moves({"q": 0.0}, [(0.2, 2.0, {"q": 2.5})], smoothness=4)


def test_the_normal_form_of_a_flexible_arm():
    form = NormalForm(flexible_arm())
    assert (form.relative_degrees, len(form.zeros)) == ({"q": 4}, 0)
    assert form.decoupling_matrix([1, 2, 3, 4]) == pytest.approx(np.array([[20.0]]))


def test_terms_that_cancel_do_not_lower_the_degree():
    plant = plant_of(
        lambda s: [s.b + 0.1 * s.u * np.exp(s.a), 0.3 * s.u * np.exp(s.a)], "a b",
        outputs=lambda s: {"y": 3 * s.a - s.b},
    )  # fmt: skip
    assert NormalForm(plant).relative_degrees == {"y": 2}


@pytest.mark.parametrize(("zero", "verdict"), [(-3.0, "are stable"), (2.0, "not stable")])
def test_zero_dynamics_are_the_transfer_functions_zeros(zero, verdict):
    plant = plant_of(
        lambda s: [s.b, -s.a - s.b - s.a**3 + s.u], "a b", outputs=lambda s: {"y": s.b - zero * s.a}
    )
    with pytest.warns(OptctlWarning, match=f"zero dynamics in 1 state.*{verdict}"):
        controller = ExactLinearization(plant, 0.01, bandwidth=1.0)
    assert controller.normal_form.zeros == pytest.approx([zero])
    assert np.sort(controller.poles().real) == pytest.approx(sorted([zero, -1, -1]), abs=1e-6)
    with pytest.warns(OptctlWarning), pytest.raises(InputError, match="does not fix the state"):
        FlatFeedforward(plant, 0.01)


@pytest.mark.parametrize(
    ("plant", "error", "message"),
    [
        (plant_of(lambda s: [s.u**3 + s.u - s.y], "y"), InputError, "not affine in u"),
        (plant_of(lambda s: [-s.y, s.u - s.z], "y z"), InputError, "no control moves y"),
        (plant_of(lambda s: [s.u + s.v], "y", "u v"), InputError, "2 controls for 1 output"),
        (plant_of(lambda s: [-s.x], "x", outputs=lambda s: {"y": s.u}), InputError, "directly"),
        (plant_of(lambda s: [s.y * s.u - s.y], "y"), InfeasibleError, "singular at the operating"),
        (
            plant_of(lambda s: [s.u + s.v] * 2, "a b", "u v", lambda s: {"a": s.a, "b": s.b}),
            InfeasibleError,
            "singular at the operating",
        ),
        ("plant", InputError, "expected a NonlinearPlant"),
    ],
)
def test_plants_that_cannot_be_linearized_are_refused(plant, error, message):
    with pytest.raises(error, match=message):
        NormalForm(plant)


def test_the_error_follows_its_linear_equation_far_from_the_operating_point():
    controller = ExactLinearization(pendulum(), 0.001, gains={"q": (0, 4, 4)})
    references = {"q": 3.0, "q_ref_d1": 0.0, "q_ref_d2": 0.0}
    run = simulate(pendulum(), controller, references, duration=3, initial=[0, 0], sensors="state")
    assert run["q"] == pytest.approx(3 - 3 * (1 + 2 * run.time) * np.exp(-2 * run.time), abs=5e-3)


def test_set_points_alone_will_do():
    controller = ExactLinearization(pendulum(), 0.01, bandwidth=6.0, form="reference")
    run = simulate(pendulum(), controller, {"q": 0.5}, duration=6, initial=[0, 0])
    assert run["q"][-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("form", ["measured", "reference"])
def test_both_forms_track_on_a_flexible_arm(form):
    controller = ExactLinearization(flexible_arm(), 0.002, bandwidth=12.0, form=form)
    run = simulate(flexible_arm(), controller, SWING.profile(controller, 3), sensors="state")
    assert np.abs(run["q"] - run["q_ref"]).max() < 1e-3
    assert len(controller.ports.measurements) == {"measured": 4, "reference": 1}[form]


def test_the_state_is_rebuilt_from_other_sensors():
    plant = pendulum(outputs=lambda s: {"q": s.q, "tacho": np.sinh(s.w) + s.q})
    rebuilt = ExactLinearization(plant, 0.01, bandwidth=3.0, outputs="q")
    direct = ExactLinearization(pendulum(), 0.01, bandwidth=3.0)
    assert rebuilt.ports.measurements == ("q", "tacho")
    u = rebuilt.step([1, 0, 0], [2.0, np.sinh(-3.0) + 2.0])
    assert u == pytest.approx(direct.step([1, 0, 0], [2.0, -3.0]), rel=1e-9)


@settings(max_examples=10)
@given(st.integers(-7, 7), st.integers(-7, 7))
def test_units_do_not_change_the_controls(state_exponent, control_exponent):
    a, b = 10.0**state_exponent, 10.0**control_exponent

    def controls(a, b):
        plant = plant_of(
            lambda s: [s.u + s.x * s.v / b - s.x, a * (s.u - s.v / b * (2 + s.x) - s.y / a)],
            "x y", "u v", lambda s: {"x": s.x, "y": s.y}, nominal={"u": 1, "v": b, "x": 1, "y": a},
        )  # fmt: skip
        controller = ExactLinearization(plant, 0.01, bandwidth=2.0, at={"x": 1, "y": a})
        return controller.step([1, 2 * a, 0, 0], [1.5, 0.5 * a]) / [1, b]

    assert controls(a, b) == pytest.approx(controls(1, 1), rel=1e-8)


def test_a_measured_disturbance_is_canceled():
    plant = plant_of(lambda s: [s.u - s.load * (1 + s.y**2)], "y", "load u", disturbances=["load"])
    controller = ExactLinearization(plant, 0.01, bandwidth=1.0)
    assert controller.step([2, 0], [2.0], [3.0]) == pytest.approx([15.0])
    assert FlatFeedforward(plant, 0.01).step([2, 1], [], [3.0]) == pytest.approx([16.0])


@pytest.mark.parametrize("y", [0.9999, 1.0, 1.5])
def test_a_singularity_raises_or_holds(y):
    with pytest.raises(InfeasibleError, match="singular near y = "):
        ExactLinearization(fading(), 0.01, bandwidth=1.0).step([0, 0], [y])
    holding = ExactLinearization(fading(), 0.01, bandwidth=1.0, hold_at_singularity=True)
    before = holding.step([0, 0], [0.99])
    assert before == pytest.approx([-2 * 0.99 / 0.01])
    assert holding.step([0, 0], [y]) == before
    assert (holding.info.status, "singular" in holding.info.message) == ("fallback", True)
    holding.step([0, 0], [0.5])
    assert holding.info.status == "ok"


def test_clip_first_keeps_the_other_output_decoupled():
    plant = plant_of(
        lambda s: [s.u, s.u + s.v],
        "a b",
        "u v",
        lambda s: {"a": s.a, "b": s.b},
        ranges={"u": (-1, 1)},
    )
    options = {"bandwidth": 1.0, "pairs": {"a": "u", "b": "v"}}
    together = ExactLinearization(plant, 0.01, **options)
    first = ExactLinearization(plant, 0.01, clip_first="u", **options)
    assert together.step([5, 0, 0, 0], [0, 0]) == pytest.approx([1, -10])
    assert first.step([5, 0, 0, 0], [0, 0]) == pytest.approx([1, -1])
    assert first.info.active == ("u <= 1",)
    first.step([5, 1, 0, 0], [0, 0])
    assert first.step([0, 0, 0, 0], [0, 0]) == pytest.approx([0, 0.01])  # only b's integral ran


def test_doubtful_gains_warn():
    with pytest.warns(OptctlWarning, match=r"unstable .*0\.2407\+2\.485j"):
        ExactLinearization(mass(), 0.01, gains={"y": (3, 6, 0)})
    with pytest.warns(OptctlWarning, match="too fast for samples"):
        ExactLinearization(mass(), 0.1, bandwidth=20.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": None}, "y has no gains"),
        ({"gains": {"y": (1, 2)}}, "relative degree is 2, has 2 values, but needs 3"),
        ({"gains": {"z": (1, 2, 3)}}, "unknown output 'z'"),
        ({"form": "A"}, "unknown form"),
        ({"derivative_filter": 0.001}, "at least the sample time"),
        ({"clip_first": "u"}, "add it to pairs"),
        ({"ranges": {"u": (1, 0)}}, "range of u is empty"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        ExactLinearization(mass(), 0.01, **{"bandwidth": 1.0, **options})


def test_a_copy_carries_on_where_the_original_was():
    original = ExactLinearization(pendulum(), 0.01, bandwidth=2.0, form="reference")
    original.step([1, 0, 0], [0.2])
    twin = copy.deepcopy(original)
    assert twin.step([1, 0, 0], [0.3]) == original.step([1, 0, 0], [0.3])


def test_feedforward_is_the_inverse_dynamics():
    time = np.linspace(0, 2.5, 51)
    q, w, a = (SWING.at(time, order)["q"] for order in range(3))
    plan = FlatFeedforward(pendulum(), 0.01).plan(SWING, time)
    assert plan["w"] == pytest.approx(w, abs=1e-9)
    assert plan["u"] == pytest.approx((a + 9 * np.sin(q) + 0.2 * w) / 2, abs=1e-9)


def test_feedback_corrects_the_feedforward_and_does_not_wind_up():
    pid = PID(40, 0.5, 0.15, dt=0.005, loops={"q": "u"}, anti_windup="freeze")
    controller = FlatFeedforward(pendulum(), 0.005, feedback=pid, ranges={"u": (-8, 8)})
    run = simulate(pendulum(gravity=10), controller, SWING.profile(controller, 6))
    assert np.abs(run["q"] - run["q_ref"]).max() < 0.02
    assert run["q"][-1] == pytest.approx(2.5, abs=1e-4)
    controller.reset()
    for _ in range(200):  # the feedforward alone is at the limit, and the error asks for more
        assert controller.step([0, 0, 16], [-0.01]) == pytest.approx([8])
    for _ in range(100):
        u = controller.step([0, 0, 0], [0.0])
    assert u == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize(("bias", "offset"), [(False, -2.0), (True, 0.0)])
def test_the_observer_needs_its_bias_state_on_a_wrong_plant(bias, offset):
    model = plant_of(lambda s: [s.u], "y")
    leaking = plant_of(lambda s: [s.u - 1, s.y - s.slow], "y slow", sensors=["slow"])
    law = ExactLinearization(model, 0.02, bandwidth=2.0)
    observer = SlowSensorObserver(law, "y", "slow", gain=0.5, bias=bias)
    run = simulate(leaking, observer, Moves({"y": 0}).profile(observer, 90), initial=[0, 0])
    assert run["y"][-1] == pytest.approx(offset, abs=1e-2)  # the leak over the gain
    assert run["y_estimate"][-1] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("smoothness", range(6))
def test_moves_have_the_derivatives_that_they_claim(smoothness):
    moves = Moves({"y": 1}, [(1, 2, {"y": 3}), (0.5, 2, {"y": -1})], smoothness=smoothness)
    time = np.array([2.8, 0.2, 1.3, 3.5, 0.7])
    assert moves.at([0, 3])["y"] == pytest.approx([1, 3])
    for order in range(smoothness + 1):
        after, before = (moves.at(time + h, order)["y"] for h in (1e-5, -1e-5))
        assert (after - before) / 2e-5 == pytest.approx(moves.at(time, order + 1)["y"], rel=1e-4)
        assert np.ptp(moves.at([3 - 1e-10, 3], order)["y"]) < 1e-4
    with pytest.raises(InputError, match=f"smoothness={smoothness + 2}"):
        moves.at(time, smoothness + 2)


@pytest.mark.parametrize(
    "move",
    [(0, 0, {"y": 1}), (-1, 1, {"y": 1}), (0, 1, {"z": 1}), (0, 1, {"y": np.nan}), (0, 1), 3],
)
def test_bad_moves_are_refused(move):
    with pytest.raises(InputError):
        Moves({"y": 0}, [move])


def test_the_shortest_move_of_a_mass():
    """The quintic's speed peaks at 15 d / 8 D, and its acceleration at 10 d / (sqrt(3) D^2)."""
    plant, move = mass(ranges={"u": (-2, 3)}), ({"y": 0}, {"y": 4})
    assert shortest_move(plant, *move) == pytest.approx(np.sqrt(40 / np.sqrt(3) / 2), rel=1e-3)
    for limit in ("v <= 0.5", "rate(y) <= 0.5"):
        assert shortest_move(plant, *move, limits=limit) == pytest.approx(15, rel=1e-3)
    assert shortest_move(mass(), *move) == 0


def test_no_duration_helps_where_a_steady_state_is_out_of_range():
    weak = pendulum(ranges={"u": (-4, 4)})  # it can hold 3 rad, but not the horizontal on the way
    with pytest.raises(InfeasibleError, match=r"u would be 4\.5, outside -4 to 4"):
        shortest_move(weak, {"q": 0}, {"q": 3})
    with pytest.raises(InfeasibleError, match="singular"):
        shortest_move(fading(), {"y": 0}, {"y": 2})
    with pytest.raises(InfeasibleError, match="at the start q >= 1"):
        shortest_move(weak, {"q": 0}, {"q": 1}, limits="q >= 1")


@settings(max_examples=8)
@given(st.lists(st.tuples(st.floats(0, 3), st.floats(0.2, 4), st.floats(-1, 1)), max_size=3))
def test_slowed_moves_stay_in_range_and_arrive(asked):
    plant = pendulum(ranges={"u": (-5, 5)})
    wanted = Moves({"q": 0}, [(time, duration, {"q": size}) for time, duration, size in asked])
    slowed = slow_moves(plant, wanted)
    plan = FlatFeedforward(plant, 0.01).plan(slowed, np.linspace(0, slowed.end + 1, 900))
    assert np.abs(plan["u"]).max() <= 5
    assert plan["q"][-1] == pytest.approx(sum(size for *_, size in asked), abs=1e-9)


def test_moves_that_fit_alone_but_not_together_take_turns():
    plant, move = mass(ranges={"u": (-1, 1)}), (0.0, 3.0, {"y": 1.0})
    assert slow_moves(plant, Moves({"y": 0}, [move])).moves == (move,)
    assert slow_moves(plant, Moves({"y": 0}, [move, move])).moves == (move, (3.0, *move[1:]))


def test_stopping_short_of_a_limit_does_not_shift_later_targets():
    wanted = Moves({"y": 0}, [(0, 1, {"y": 2}), (2, 1, {"y": -1.5})])
    slowed = slow_moves(mass(), wanted, limits="y <= 1", stop_short=True)
    assert slowed.at([1.5, 4])["y"] == pytest.approx([0.98, 0.5], rel=1e-3)
    with pytest.raises(InfeasibleError, match="y <= 1 would be broken"):
        slow_moves(mass(), wanted, limits="y <= 1")


def tank():
    return plant_of(lambda s: [s.u - np.sqrt(s.h)], "h", nominal={"h": 1, "u": 1})


def test_a_state_outside_the_models_domain_never_gives_nan():
    with pytest.raises(InfeasibleError, match="no finite value at h = -0.01"):
        ExactLinearization(tank(), 0.01, bandwidth=1.0).step([1, 0], -0.01)
    with pytest.raises(InfeasibleError, match="no finite value"):
        FlatFeedforward(tank(), 0.01).step([-0.1, 0], None)
    with pytest.raises(InfeasibleError, match="no move reaches h = -0.5"):
        shortest_move(tank(), {"h": 1}, {"h": -1.5})
    holding = ExactLinearization(tank(), 0.01, bandwidth=1.0, hold_at_singularity=True)
    steps = [(holding.step([4, 0], h)[0], holding.status) for h in (4, -0.01, 4)]
    assert steps == [(pytest.approx(2), status) for status in ("ok", "fallback", "ok")]


def test_feedback_gets_the_room_that_is_left_in_place_of_its_own_range():
    ranges = {"u": (0, 10)}
    pid = PID(1.0, dt=0.01, loops={"h": "u"}, operating_point={"h": 1, "u": 1}, ranges=ranges)
    controller = FlatFeedforward(tank(), 0.01, feedback=pid, ranges=ranges)
    assert controller.step([25, 0], 29.0) == pytest.approx([5 - 4])
    assert pid.lower == [0]


def test_trouble_in_the_feedback_is_passed_on():
    model = tank().linearize().discretize(0.01)
    limits = ["0 <= u <= 2", "h <= 1.1"]
    mpc = MPC(model, horizon=3, output_weight=1, move_weight=1, limits=limits)
    controller = FlatFeedforward(tank(), 0.01, feedback=mpc)
    controller.step([1, 0], 5.0)
    assert controller.info.status == "infeasible"
    assert "h <= 1.1" in controller.info.message
