"""The slow-sensor observer, flat feedforward and the open-loop observer as C, against Python."""

import numpy as np
import pytest

import optctl
from optctl import PID, InputError, export_c
from optctl.export._calls import at_rest
from optctl.feedback import (
    ExactLinearization,
    FlatFeedforward,
    Moves,
    OpenLoopObserver,
    SlowSensorObserver,
)
from optctl.plants import FuelCell
from optctl.studies import air_path_controller
from tests.export.compiled import Compiled, needs_gcc
from tests.export.test_linearization_export import Beside
from tests.export.test_qp_export import Sanitized
from tests.export.test_selftest import selftest
from tests.feedback.test_exact_linearization import plant_of, tank

pytestmark = needs_gcc
DT, RANGES = 0.01, {"u": (0, 2.5)}
LEAKING = plant_of(
    lambda s: [s.u - 1.1 * np.sqrt(s.h), 2 * (s.h - s.slow)],
    "h slow",
    sensors=["h", "slow"],
    nominal={"h": 1, "slow": 1, "u": 1.1},
)


def slow_sensor(holds=False, **options):
    law = ExactLinearization(tank(), DT, bandwidth=2.0, ranges=RANGES, hold_at_singularity=holds)
    return SlowSensorObserver(law, "h", "slow", **options)


def feedforward(feedback, holds=False):
    return FlatFeedforward(tank(), DT, feedback=feedback, ranges=RANGES, hold_at_singularity=holds)


def pid():
    point = {"h": 1, "u": 1}
    return PID(2.0, 1.0, dt=DT, loops={"h": "u"}, operating_point=point, anti_windup="freeze")


def mpc():
    model = tank().linearize().discretize(DT)
    return optctl.MPC(model, horizon=5, output_weight=10, move_weight=1, solver="kernel")


CONTROLLERS = {
    "slow sensor": lambda **holds: slow_sensor(gain=1.0, bias=True, **holds),
    "slow sensor as it is": lambda **holds: slow_sensor(gain=None, **holds),
    "feedforward": lambda **holds: feedforward(None, **holds),
    "feedforward and PID": lambda **holds: feedforward(pid(), **holds),
    "feedforward and MPC": lambda **holds: feedforward(mpc(), **holds),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_matches_python_through_clipping_and_gaps(tmp_path, name):
    raising, holding = CONTROLLERS[name](), CONTROLLERS[name](holds=True)
    profile = Moves({"h": 1}, [(1, 0.4, {"h": 1})]).profile(holding, 6)
    with Sanitized(raising, tmp_path, *at_rest(raising)) as code:
        both = Beside(holding, code.step)
        run = optctl.simulate(LEAKING, both, profile)
        assert run["u"].max() == 2.5 and np.max(both.errors) < 1e-9
        assert all(in_c == in_python for in_c, in_python in both.statuses)
        r, y = np.array([-1.0, 0.0]), np.full(len(holding.ports.measurements), -1e4)
        steps = [(*code.step(r, y), holding.step(r, y)) for _ in range(2)]
        assert steps[-1][1] == holding.status == "fallback"
        assert steps[-1][0] == pytest.approx(steps[-1][2])


def test_the_slow_sensor_reports_the_limits_of_its_controller():
    controller = slow_sensor(gain=1.0)
    run = optctl.simulate(
        LEAKING, controller, {"h_ref": 3.0}, duration=0.1, initial=[1, 1], explain=True
    )
    assert controller.info.active == ("u <= 2.5",) and "u <= 2.5" in run.held_back


def test_feedback_that_runs_in_python_is_named(tmp_path):
    feedback = pid()
    feedback.step = lambda *_: np.ones(1)
    with pytest.raises(InputError, match="a PID cannot be exported as C, since its step runs in"):
        export_c(feedforward(feedback), tmp_path)


def stiff():
    """Its last state accumulates."""
    return plant_of(
        lambda s: [s.u - np.sqrt(s.h), 1e5 * (s.h - s.fast), s.u],
        "h fast total",
        sensors=[],
        nominal={"h": 1, "fast": 1, "total": 3, "u": 1},
        accumulating=["total"],
    )


@pytest.mark.parametrize(
    ("plant", "first", "then"), [(FuelCell, [140, 0.4, 150], [180, 0.5, 200]), (stiff, [2], [1.5])]
)
def test_the_open_loop_observer_starts_at_any_rest_and_follows_python(tmp_path, plant, first, then):
    observer = OpenLoopObserver(plant := plant(), 0.02)
    code, x = Compiled(observer, tmp_path), np.zeros(len(observer.state))
    observer.start(dict(zip(plant.inputs, first, strict=True)))
    code("observer_reset", code.state, [], [], first, [])
    code("observer_read", code.state, x)
    assert x == pytest.approx(observer.state, rel=1e-8)
    start = x.copy()
    for k in range(40):
        is_missed = k == 5
        status = code("observer_step", code.state, [], [], np.where(is_missed, np.nan, then), [])
        observer.step([], [], then)
        code("observer_read", code.state, x)
        assert status == 2 * is_missed and x == pytest.approx(observer.state, rel=1e-3)
    assert x != pytest.approx(start, rel=0.05)


def test_the_open_loop_observer_says_when_its_model_fails(tmp_path):
    code, x = Compiled(OpenLoopObserver(stiff(), 0.02), tmp_path), np.zeros(3)
    for at_reset, in_step, status in ((-1, 1, 4), (1, -1e3, 4), (1, 0, 0)):
        code("observer_reset", code.state, [], [], [at_reset], [])
        assert code("observer_step", code.state, [], [], [in_step], []) == status
        code("observer_read", code.state, x)
        assert x == pytest.approx([1, 1, 3], abs=0.02 if status == 0 else 0)


EXPORTED = {
    "slow sensor": CONTROLLERS["slow sensor"],
    "feedforward and PID": CONTROLLERS["feedforward and PID"],
    "open-loop observer": lambda: OpenLoopObserver(FuelCell(), 0.02),
    "air path with an open-loop observer": lambda: air_path_controller(limits=["P_net <= 45"]),
}


@pytest.mark.filterwarnings("ignore:.*much for a microcontroller")
@pytest.mark.parametrize("name", EXPORTED)
def test_the_selftest_passes(tmp_path, name):
    controller = EXPORTED[name]()
    for precision in ("double", "float"):
        done = selftest(export_c(controller, tmp_path / precision, precision=precision))
        assert (done.returncode, done.stdout) == (0, "passed all 84 steps\n")
