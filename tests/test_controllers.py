"""Every controller in the package, through the same `simulate` call."""

import copy
import inspect
import pickle
import sys
from dataclasses import astuple
from functools import cache

import numpy as np
import pytest
from numba.extending import is_jitted

import optctl
from optctl import (
    Controller,
    Equations,
    InputError,
    NonlinearPlant,
    Series,
    feedback,
    mpc,
    simulate,
)
from optctl.plants import FuelCell
from optctl.studies import air_path_controller
from optctl.studies.air_path import TARGET

DT, LIMITS = 0.1, ["abs(y) <= 0.4", "abs(u) <= 3"]


def lag(s, p):
    return Equations({"y": s.u - s.y - 0.1 * s.y**3})


PLANT = NonlinearPlant(lag, states=["y"], inputs=["u"])
MODEL = PLANT.linearize().discretize(DT)
PREDICTIVE = {"horizon": 8, "output_weight": 1, "move_weight": 0.1, "limits": LIMITS}


@cache
def admissible():
    return optctl.maximal_admissible_set(MODEL, LIMITS)


def pid():
    return optctl.PID(1.0, 1.0, dt=DT, loops={"y": "u"})


def governed():
    rows = optctl.maximal_admissible_set(optctl.close_loop(MODEL, pid()), LIMITS)
    return Series(optctl.ScalarGovernor(rows, incremental=True), pid())


def linearizing():
    return feedback.ExactLinearization(PLANT, DT, bandwidth=1.0)


def fed_forward():
    model = optctl.LinearSystem(-1, [[1, 1]], inputs=["u", "load"], disturbances="load")
    return feedback.Feedforward(model, dt=DT)


GOVERNORS = "Scalar CrossSection Cascade Command Vector ExtendedCommand Planning".split()
CONTROLLERS = {
    **{
        f"{k}Governor": lambda k=k: getattr(optctl, f"{k}Governor")(admissible()) for k in GOVERNORS
    },
    "ExtendedKalmanFilter": lambda: Series(feedback.ExtendedKalmanFilter(PLANT, DT), pid()),
    "NonlinearGovernor": lambda: optctl.NonlinearGovernor(PLANT, LIMITS, dt=DT),
    "MPC": lambda: optctl.MPC(MODEL, **PREDICTIVE),
    "DMC": lambda: optctl.DMC(MODEL, **PREDICTIVE),
    "TubeMPC": lambda: mpc.TubeMPC(
        MODEL, disturbance=optctl.Polytope.box([-0.01], [0.01]), **PREDICTIVE
    ),
    "ConvexMPC": lambda: mpc.ConvexMPC(optctl.MPC(MODEL, **PREDICTIVE)),
    "NonlinearMPC": lambda: optctl.NonlinearMPC(PLANT, dt=DT, **PREDICTIVE),
    "IMC": lambda: optctl.IMC(MODEL, tau=0.5),
    "LQG": lambda: optctl.LQG(MODEL, output_weight=10.0),
    "PID": pid,
    "Feedforward": fed_forward,
    "ExactLinearization": linearizing,
    "FlatFeedforward": lambda: feedback.FlatFeedforward(PLANT, DT),
    "SlowSensorObserver": lambda: feedback.SlowSensorObserver(linearizing(), "y", "y", gain=0.5),
    "Observer": lambda: Series(feedback.Observer(MODEL.replace(states="z"), poles=[0.5]), pid()),
    "OpenLoopObserver": lambda: Series(feedback.OpenLoopObserver(PLANT, DT), pid()),
    "Series": governed,
    **{f"air path, {k}": lambda k=k: air_path_controller(k) for k in TARGET.kinds if k != "robust"},
    "air path, robust": lambda: air_path_controller(robust=True, limits=["P_net <= 45"]),
}


def test_no_public_controller_is_left_out():
    public = {
        name
        for package in (optctl.governors, mpc, feedback, optctl.simulation)
        for name in package.__all__
        if inspect.isclass(kind := getattr(package, name))
        and issubclass(kind, Controller)
        and not inspect.isabstract(kind)
    }
    assert public - {"Governor", "LinearController"} <= set(CONTROLLERS)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_interface(name):
    controller = CONTROLLERS[name]()
    ports, is_air_path = controller.ports, name.startswith("air path")
    plant, first, then = (FuelCell(), 100.0, 130.0) if is_air_path else (PLANT, 0.0, 0.5)
    profile = {(ports.references + ports.disturbances)[0]: np.repeat([first, then], [3, 12])}
    run, again = (simulate(plant, controller, profile) for _ in range(2))
    assert run.stopped is None and np.ptp(run[ports.outputs[0]]) > 0.01
    for signal, trace in run.traces.items():
        np.testing.assert_allclose(again[signal], trace, rtol=1e-12)

    r = np.eye(1, len(ports.references))[0] * then
    y = np.array([run[name][-1] for name in ports.measurements])
    twins = [copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))]
    outputs = [[each.step(r, y) for _ in range(4)] for each in (controller, *twins)]
    np.testing.assert_allclose(outputs[1:], [outputs[0]] * 2, atol=1e-6)
    last = outputs[0][-1]
    assert type(last) is np.ndarray and last.shape == (len(ports.outputs),)

    if len(y):
        np.testing.assert_array_equal(controller.step(r, y * np.nan), last)
        assert controller.info.status == controller.info["status"] == "held"
        assert np.isfinite(controller.step(r, y)).all() and controller.info.status != "held"
        controller.reset(first if is_air_path else [0.25])
        assert controller.step(r, y * np.nan)[-1] == (first if is_air_path else 0.25)
    with pytest.raises(InputError, match="the measurement has"):
        controller.step(r, np.append(y, 1.0))
    if len(r):
        with pytest.raises(InputError, match="NaN"):
            controller.step(r * np.nan, y)


def unaligned(values):
    return np.frombuffer(bytearray(b"." + values.tobytes()), offset=1)


LAYOUTS = {
    "strided": lambda values: np.repeat(values, 2)[::2],
    "read-only": lambda values: np.frombuffer(values.tobytes()),
    "unaligned": unaligned,
    "big-endian": lambda values: values.astype(">f8"),
    "single": lambda values: values.astype(np.float32),
    "objects": lambda values: values.astype(object),
    "column": lambda values: values[:, None],
    "list": np.ndarray.tolist,
}


def compiled_versions():
    modules = [module for name, module in sys.modules.items() if name.startswith("optctl.")]
    kernels = [f for module in modules for f in vars(module).values() if is_jitted(f)]
    return {f.py_func.__qualname__: len(f.signatures) for f in kernels}


@pytest.mark.parametrize("name", [name for name in CONTROLLERS if "air path" not in name])
def test_any_layout_of_an_array_gives_the_same_step_and_waits_for_no_compiler(name):
    controller = CONTROLLERS[name]()
    r, y = (np.full(len(names), 0.25) for names in astuple(controller.ports)[:2])

    def two_steps(r, y):
        controller.reset()
        return [controller.step(r, y) for _ in range(2)]

    expected, before = two_steps(r, y), compiled_versions()
    for layout, convert in LAYOUTS.items():
        np.testing.assert_allclose(
            two_steps(convert(r), convert(y)), expected, atol=1e-6, err_msg=layout
        )
    assert compiled_versions() == before
    with pytest.raises(InputError, match="real numbers"):
        controller.step(r.astype(str), y.astype(complex))
