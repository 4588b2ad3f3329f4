"""The extended Kalman filter, against the linear one and on plants whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optctl import Equations, InputError, LinearSystem, NonlinearPlant, simulate
from optctl.feedback import ExtendedKalmanFilter


def tanks(s, p):
    flow = p.k * s.upper**0.5
    return Equations({"upper": s.inflow - flow, "lower": flow - 0.4 * s.lower**0.5 - p.leak})


TANKS = NonlinearPlant(
    tanks,
    states=["upper", "lower"],
    inputs=["inflow"],
    outputs=["lower"],
    nominal={"upper": 1, "lower": 1.5, "inflow": 0.5},
    parameters={"k": 0.5, "leak": 0.0},
)
SWINGS = {"inflow": 0.5 + 0.2 * np.sign(np.sin(np.arange(1500) / 60))}


def test_it_learns_a_parameter_and_knows_how_well():
    estimator = ExtendedKalmanFilter(
        TANKS, 0.2, noise={"lower": 0.005}, parameters={"k": (0.4, 0.6)}
    )
    run = simulate(TANKS.with_parameters(k=0.57), estimator, SWINGS, noise={"lower": 0.005})
    errors = estimator.state[:3] - [run["upper"][-1], run["lower"][-1], 0.57]
    assert (np.abs(errors) < 4 * estimator.deviation[:3]).all()
    assert (estimator.deviation[:3] < 0.004).all()


def test_a_bias_takes_up_what_no_parameter_explains_and_the_parameter_keeps_its_range():
    estimator = ExtendedKalmanFilter(TANKS, 0.2, parameters={"k": (0.45, 0.55)})
    run = simulate(TANKS.with_parameters(leak=0.03, k=0.7), estimator, SWINGS)
    assert 0.45 <= run["k_estimate"].min() <= run["k_estimate"].max() <= 0.55
    assert np.abs(run["lower_estimate"] - run["lower"]).max() < 2e-3
    run = simulate(TANKS.with_parameters(leak=0.03), ExtendedKalmanFilter(TANKS, 0.2), SWINGS)
    assert run["lower_bias_estimate"][-1] == pytest.approx(-0.03 * 0.2, rel=0.02)


def test_it_starts_from_the_rest_that_the_inputs_and_sensors_show():
    rest = TANKS.trim(inflow=0.9)
    estimator = ExtendedKalmanFilter(TANKS, 0.2)
    assert_allclose(estimator.estimate(rest["lower"], 0.9)[:2], rest.x, rtol=1e-5)


def test_a_dead_time_and_a_gap_are_followed_on_the_model():
    estimator = ExtendedKalmanFilter(TANKS, 0.2, delay=1.0)
    truth = simulate(TANKS, None, {"inflow": np.r_[[0.5] * 8, [0.8] * 40]}, dt=0.2)
    for k, y in enumerate(truth["lower"]):
        estimate = estimator.estimate(np.nan if 20 < k < 30 else y, 0.8 if k > 3 else 0.5)
        assert estimate[0] == pytest.approx(truth["upper"][k], abs=1e-4)


def test_on_a_linear_plant_it_is_the_least_squares_estimate():
    """A constant under white noise: the estimate is the mean, and its deviation that of a mean."""
    constant = LinearSystem(1.0, 0.0, dt=1.0, states="level", outputs="y", x0=1.0, y0=1.0)
    estimator = ExtendedKalmanFilter(constant, 1.0, noise={"y": 0.001}, bias=())
    readings = np.random.default_rng(0).normal(1.2, 0.001, 100)
    estimate = [estimator.estimate(y, 0.0) for y in readings][-1]
    assert estimate == pytest.approx([readings.mean()], abs=1e-7)
    assert estimator.deviation == pytest.approx([1e-4], rel=1e-3)


def test_what_the_sensors_cannot_see_is_named():
    def build(pole):
        system = LinearSystem(np.diag([0.5, pole]), [1, 1], [1, 0], dt=1.0, states=["a", "b"])
        return ExtendedKalmanFilter(system, 1.0)

    assert build(0.9).unseen == ("b",)
    with pytest.raises(InputError, match="no sensor shows the state b"):
        build(1.0)


def test_a_reading_that_the_equations_cannot_take_gives_a_status_and_no_nan():
    estimator = ExtendedKalmanFilter(TANKS, 0.2)
    rest = TANKS.trim()
    seen = set()
    for y in [rest["lower"]] * 3 + [-50.0] * 30 + [rest["lower"]] * 200:
        assert np.isfinite(estimator.estimate(y, 0.5)).all()
        seen.add(estimator.status)
    assert seen == {"ok", "fallback"}
    assert_allclose(estimator.state[:2], rest.x, rtol=1e-3)


def test_the_outputs_are_those_of_the_estimate():
    def equations(s, p):
        return Equations({"x": s.u - s.x}, {"y": s.x, "square": s.x**2})

    plant = NonlinearPlant(equations, states=["x"], inputs=["u"], outputs=["y", "square"])
    estimator = ExtendedKalmanFilter(plant, 0.1, measured="y", noise={"y": 0.1})
    for reading in (2.1, 1.9) * 5:
        estimator.estimate(reading, 2.0)
    assert estimator.outputs == pytest.approx([2, 4], abs=0.01)
