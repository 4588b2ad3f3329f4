"""Loops that the prediction by simulation must copy exactly, and limits that conflict."""

import numpy as np
import pytest

from optctl import (
    Equations,
    InputError,
    LinearSystem,
    NonlinearPlant,
    Ports,
    Profile,
    ScalarGovernor,
    Series,
    simulate,
)
from optctl.feedback import ExtendedKalmanFilter, LinearController
from optctl.governors import NonlinearPrediction
from optctl.laws import OK, Law, LawController, kernel

DT = 0.1


def lag(equations, **more):
    return NonlinearPlant(equations, states=["x"], **{"inputs": ["u"], **more})


def integrator(gain, sensor, state):
    """Return u = state + gain (r - sensor), with a state that is the last u."""
    names = {"inputs": [f"{sensor}_ref", sensor], "outputs": "u", "states": state}
    system = LinearSystem(1.0, [[gain, -gain]], 1.0, [[gain, -gain]], dt=DT, **names)
    return LinearController(system, references=1)


def peak(plant, whole, name, demand, signal):
    steps = Profile.steps([0, 0.5], {name: [0, demand]}, duration=15)
    run = simulate(plant, whole, steps, initial=[0])
    assert set(run.status) == {"ok"}
    return run[signal].max()


def test_a_sensor_that_shows_the_command_at_once():
    # The gain from one command to the next is -1.5, so a simulated last command would diverge.
    plant = lag(lambda s, p: Equations({"x": s.u - s.x}, {"y": s.u + 0.1 * s.x}), outputs=["y"])
    law, estimator = integrator(1.5, "y", "last"), ExtendedKalmanFilter(plant, DT)
    governor = ScalarGovernor(
        NonlinearPrediction(plant, "x <= 0.5", controller=law, estimator=estimator)
    )
    assert governor.ports.measurements[-1] == "u_previous"
    assert 0.49 < peak(plant, Series(estimator, governor, law), "y_ref", 1.0, "x") <= 0.5


def test_the_estimator_and_the_controller_may_have_a_state_of_one_name():
    plant = lag(lambda s, p: Equations({"x": 3 * s.u - s.x}))
    law, estimator = integrator(0.1, "x", "x_estimate"), ExtendedKalmanFilter(plant, DT)
    governor = ScalarGovernor(
        NonlinearPrediction(plant, "x <= 0.5", controller=law, estimator=estimator)
    )
    assert 0.49 < peak(plant, Series(estimator, governor, law), "x_ref", 1.0, "x") <= 0.5


class Square(Law):
    @kernel
    def reset(self) -> None:
        self.u[0] = self.d[0] * self.d[0]

    @kernel
    def step(self) -> int:
        self.u[0] = self.d[0] * self.d[0]
        return OK


def loaded():
    return lag(
        lambda s, p: Equations({"x": s.u + s.load - s.x}),
        inputs=["u", "load"],
        disturbances=["load"],
    )


def test_a_load_is_held_back_ahead_of_a_nonlinear_feedforward():
    plant, square = loaded(), LawController(Ports((), (), ("u",), ("load",)), DT, Square())
    prediction = NonlinearPrediction(plant, "x <= 2", feedforward=square, governed="load", dt=DT)
    whole = Series(ScalarGovernor(prediction), square)
    run = simulate(plant, whole, Profile.steps([0, 1], {"load": [0, 3]}, duration=20), initial=[0])
    assert run["x"].max() <= 2 and run["load"][-1] == pytest.approx(1, abs=0.01)  # 1 + 1^2 = 2


def test_a_feedforward_with_a_sensor_is_refused():
    with pytest.raises(InputError, match="no measurement and no state"):
        NonlinearPrediction(loaded(), "x <= 2", feedforward=integrator(1, "x", "z"), dt=DT)


def test_a_limit_that_holds_is_not_broken_to_mend_another():
    plant = loaded()
    limits, demands = ["x <= 1", "u**3 >= -0.729"], {"u": (-2, 2)}
    governor = ScalarGovernor(NonlinearPrediction(plant, limits, dt=DT, demands=demands))
    load = Profile.steps([0, 1, 12], {"u": [0, 0, 0], "load": [0, 3, 0]}, duration=20)
    run = simulate(plant, governor, load, initial=[0], sensors="state")
    assert -0.9001 <= run["u"].min() < -0.89 and np.max(run["x"]) == pytest.approx(2.1, abs=0.02)
    assert run["u"][-1] == 0 and run.status[-1] == "ok"


def test_uneven_scales_do_not_make_a_slow_loop_an_integrating_one():
    def equations(s, p):
        return Equations({"x": s.u - 0.05 * s.x, "z": 1e6 * s.x - s.z})

    plant = NonlinearPlant(equations, states=["x", "z"], inputs=["u"])
    assert not NonlinearPrediction(plant, "z <= 1", dt=DT).backup
