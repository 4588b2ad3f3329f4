"""Controllers that solve a QP, as C: equal to Python under the sanitizers, and safe in float."""

import subprocess

import numpy as np
import pytest

import optctl
from optctl import maximal_admissible_set
from optctl.export._c_export import printed_c
from optctl.export._calls import calls
from optctl.laws import STATUSES
from optctl.mpc import TubeMPC
from optctl.plants import FuelCell
from optctl.studies.air_path import air_path_controller
from tests.export.compiled import STRICT, Compiled, needs_gcc
from tests.export.test_c_export import (
    LOADED,
    SERVO,
    SERVO_LIMITS,
    STEPS,
    held,
    measured,
    process_set,
)

pytestmark = needs_gcc

# Reads the inputs and outputs at rest, and then answers each row of inputs.
REPLAY = """
#include <stdio.h>
#include <string.h>
int main(void)
{
    static Memory m;
    memset(&m, 0x7f, sizeof m);
    if (!fread(m.in, sizeof(Real), INPUTS, stdin) || !fread(m.out, sizeof(Real), OUTPUTS, stdin))
        return 1;
    restart(&m);
    while (fread(m.in, sizeof(Real), INPUTS, stdin)) {
        m.out[OUTPUTS] = (Real)sample(&m);
        fwrite(m.out, sizeof(Real), OUTPUTS + 1, stdout);
        fflush(stdout);
    }
    return 0;
}
"""


class Sanitized:
    """An export in a process of its own, under the address and undefined-behavior sanitizers."""

    def __init__(self, thing, folder, inputs, outputs):
        printed = printed_c(thing, None, "double")
        texts = printed.texts() | {"main.c": calls(thing, printed.module) + REPLAY}
        for name, text in texts.items():
            (folder / name).write_text(text)
        flags = [*STRICT.split(), "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        sources = [name for name in texts if name.endswith(".c")]
        subprocess.run(["gcc", *flags, "-o", "run", *sources, "-lm"], cwd=folder, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen(
            folder / "run", env={"ASAN_OPTIONS": "detect_leaks=0"}, **pipes
        )
        self.process.stdin.write(np.concatenate([inputs, outputs]).tobytes())
        self.size = 8 * (len(outputs) + 1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()
        assert self.process.returncode == 0

    def step(self, *inputs):
        self.process.stdin.write(np.concatenate(inputs).tobytes())
        answer = np.frombuffer(self.process.stdout.read(self.size))
        return answer[:-1], STATUSES[int(answer[-1])]


GOVERNORS = {
    "command": lambda **solver: optctl.CommandGovernor(
        process_set(), [1, 10, 0.1], band={"a": 0.05}, **solver
    ),
    "vector": lambda **solver: optctl.VectorGovernor(
        process_set(LOADED), incremental=True, **solver
    ),
    "extended": lambda **solver: optctl.ExtendedCommandGovernor(
        maximal_admissible_set(SERVO, SERVO_LIMITS), recovery=0.3, **solver
    ),
    "planning": lambda **solver: optctl.PlanningGovernor(
        process_set(LOADED), [1, 5], horizon=8, moves=3, **solver
    ),
}


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_qp_governor_matches_python_in_closed_loop(tmp_path, name):
    governor, random = GOVERNORS[name](solver="kernel"), np.random.default_rng(1)
    system = governor.admissible.system
    m = len(system.controls)
    wanted = held(random, system.u0, np.where(np.arange(len(system.u0)) < m, 2.0, 0.3))
    kicks = random.normal(0, 0.5, (STEPS, len(system.A))) * (random.random((STEPS, 1)) < 0.01)
    x, u, errors, statuses = np.tile(system.x0, (2, 1)), np.tile(system.u0, (2, 1)), [], set()
    at_rest = np.concatenate([u[0, :m], measured(governor, x[0], u[0]), u[0, m:]])
    with Sanitized(GOVERNORS[name](solver="daqp"), tmp_path, at_rest, u[0, :m]) as code:
        for k, w in enumerate(wanted):
            lost = np.nan if k % 500 in (7, 8, 300) else 0.0
            y = [measured(governor, x[i], u[i]) + lost for i in range(2)]
            u[0, :m] = governor.step(w[:m], y[0], w[m:])
            (u[1, :m], status), u[:, m:] = code.step(w[:m], y[1], w[m:]), w[m:]
            statuses.add((status, governor.status))
            errors.append(np.abs(u[0] - u[1]).max())
            x = system.x0 + (x - system.x0) @ system.A.T + (u - system.u0) @ system.B.T + kicks[k]
    assert max(errors) < 1e-9
    assert statuses == {(word, word) for word in ("ok", "outside", "held")}


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_qp_governor_in_float_keeps_its_limits_and_follows_double(tmp_path, name):
    governor, random = GOVERNORS[name](), np.random.default_rng(2)
    step = Compiled(governor, tmp_path, precision="float").governor()
    system = governor.admissible.system
    m = len(system.controls)
    x, u, v, rows = system.x0, system.u0.copy(), system.u0[:m].astype(np.float32), []
    requests = np.array([*held(random, system.u0[:m], 4.0, 2000), *[system.u0[:m] + 0.0625] * 200])
    for r in requests:
        assert step(np.concatenate([measured(governor, x, u), u[m:]]), r, v) == 0
        u[:m] = v
        rows.append([*x, *u, *(system.y0 + system.C @ (x - system.x0))])
        x = system.x0 + system.A @ (x - system.x0) + system.B @ (u - system.u0)
    names = system.states + system.inputs + system.outputs
    traces = dict(zip(names, np.transpose(rows), strict=True))
    worst = min(limit.slack(traces, system.dt).min() for limit in governor.admissible.limits)
    assert 0 < worst < 0.01
    np.testing.assert_allclose(v, requests[-1], rtol=1e-6)
    profile = dict(zip(system.controls, requests.T, strict=True))
    double = optctl.simulate(system, governor, profile, sensors="state")
    errors = [
        sum(np.abs(run[name][: len(rows)] - wanted).mean() for name, wanted in profile.items())
        for run in (traces, double)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


CART = optctl.LinearSystem(
    [[1, 0.1], [0, 1]], [0.005, 0.1], dt=0.1, inputs=["force"], outputs=["place", "speed"]
)
CART_LIMITS = ["abs(place) <= 1", "abs(speed) <= 0.6", "abs(force) <= 1"]
HARD = ["99 <= p <= 101", "abs(a - 10) <= 3", "3 <= b <= 6", "abs(rate(a)) <= 1"]
TUNING = {"horizon": 8, "output_weight": 1.0, "move_weight": 0.1}
PREDICTIVE = {
    "mpc": lambda **solver: optctl.MPC(
        LOADED, limits=[*HARD, optctl.Limit("abs(q - 7) <= 0.6", soft=True)], **TUNING, **solver
    ),
    "mpc with a terminal set": lambda **solver: optctl.MPC(
        CART, limits=CART_LIMITS, feedback="state", terminal_set="invariant", **TUNING, **solver
    ),
    "dmc with a dead time": lambda **solver: optctl.DMC(
        optctl.LinearSystem.from_first_order(2.0, 4.0, 2.0, dt=1.0),
        limits=["abs(y1) <= 1", "abs(u1) <= 0.8"],
        control_horizon=3,
        **TUNING,
        **solver,
    ),
    "tube": lambda **solver: TubeMPC(
        CART,
        disturbance=optctl.Polytope.box([-0.002] * 2, [0.002] * 2),
        limits=CART_LIMITS,
        **TUNING,
        **solver,
    ),
}


def sensed(controller, system, x):
    values = [*(system.y0 + system.C @ (x - system.x0)), *x]
    known = dict(zip(system.outputs + system.states, values, strict=True))
    return np.array([known[name] for name in controller.ports.measurements])


@pytest.mark.parametrize("name", PREDICTIVE)
def test_a_predictive_controller_matches_python_in_closed_loop(tmp_path, name):
    mpc, random = PREDICTIVE[name](solver="kernel"), np.random.default_rng(3)
    system = getattr(mpc, "system", CART)
    m, p = len(system.controls), len(system.outputs)
    wanted = held(random, np.append(system.y0, system.u0[m:]), 1.5)
    kicks = random.normal(0, 0.8, (STEPS, len(system.A))) * (random.random((STEPS, 1)) < 0.01)
    x, u, errors, statuses = np.tile(system.x0, (2, 1)), np.tile(system.u0, (2, 1)), [], set()
    at_rest = np.concatenate([system.y0, sensed(mpc, system, x[0]), u[0, m:]])
    with Sanitized(PREDICTIVE[name](solver="osqp"), tmp_path, at_rest, u[0, :m]) as code:
        for k, w in enumerate(wanted):
            lost = {7: np.nan, 8: np.inf, 300: 1e200}.get(k % 500, 0.0)
            y = [sensed(mpc, system, one) + lost for one in x]
            u[0, :m] = mpc.step(w[:p], y[0], w[p:])
            (u[1, :m], status), u[:, m:] = code.step(w[:p], y[1], w[p:]), w[p:]
            statuses.add((status, mpc.status))
            errors.append(np.abs(u[0] - u[1]).max())
            u[:, :m] = np.clip(u[:, :m], -20, 20)  # the tube's feedback passes a wild value on
            x = system.x0 + (x - system.x0) @ system.A.T + (u - system.u0) @ system.B.T + kicks[k]
    assert max(errors) < 1e-6
    words = {"ok", "held", "infeasible", "fallback", *["outside"] * (name == "tube")}
    assert statuses == {(word, word) for word in words}


@pytest.mark.parametrize("name", PREDICTIVE)
def test_a_predictive_controller_in_float_keeps_its_limits_and_follows_double(tmp_path, name):
    mpc, random = PREDICTIVE[name](), np.random.default_rng(4)
    run, system = Compiled(mpc, tmp_path, precision="float"), getattr(mpc, "system", CART)
    m = len(system.controls)
    x, u, d = system.x0, system.u0[:m].astype(np.float32), system.u0[m:]
    run("controller_reset", run.state, system.y0, sensed(mpc, system, x), d, u)
    rows, errors, statuses = [], [], []
    for k, r in enumerate(held(random, system.y0, 1.5, 2400)):
        x = x + (k >= 2000) * (k % 50 == 0) * random.normal(0, 0.8, len(x))
        statuses.append(run("controller_step", run.state, r, sensed(mpc, system, x), d, u))
        errors.append(np.abs(mpc.step(r, sensed(mpc, system, x), d) - u).max())
        rows.append([*u, *d, *(system.y0 + system.C @ (x - system.x0))])
        x = system.x0 + system.A @ (x - system.x0) + system.B @ (np.append(u, d) - system.u0)
    assert set(statuses[:2000]) == {0} and 3 in statuses and 4 not in statuses
    assert np.median(errors[:2000]) < 1e-3
    traces = dict(zip(system.inputs + system.outputs, np.transpose(rows[:2000]), strict=True))
    limits = {"mpc": HARD, "dmc with a dead time": ["abs(y1) <= 1"]}.get(name, CART_LIMITS)
    worst = min(optctl.Limit(text).slack(traces, system.dt).min() for text in limits)
    assert 0 <= worst < (0.03 if name == "tube" else 1e-4)


def test_a_predictive_controller_that_is_too_large_is_refused(tmp_path):
    mpc = optctl.MPC(CART, limits=CART_LIMITS, solver="osqp", **{**TUNING, "horizon": 600})
    with pytest.raises(optctl.SizeLimitError, match="shorten the horizon"):
        optctl.export_c(mpc, tmp_path)


@pytest.mark.parametrize("kind", ["cascade", "mpc"])
def test_the_air_path_matches_python(tmp_path, kind):
    """The C drives the plant, and Python reads the same sensors."""
    controller = air_path_controller(kind, robust=kind == "cascade")
    rest = controller._setpoints.rest(FuelCell(), 150.0)
    y, u = ([rest[name] for name in names] for names in (FuelCell().sensors, FuelCell().inputs))
    demand = held(np.random.default_rng(5), np.array([170.0]), 50.0, STEPS)
    errors, statuses = [], set()

    class Both(optctl.Controller):
        def _reset(self, initial):
            controller.reset(150.0)

        def _step(self, reference, measurement, disturbance):
            measurement = measurement + (np.nan if len(errors) % 100 == 50 else 0.0)
            output, status = code.step(reference, measurement)
            errors.append(np.abs(output - controller.step(reference, measurement)).max())
            statuses.add((status, controller.status))
            return output

    with Sanitized(controller, tmp_path, [150.0, *y], u) as code:
        optctl.simulate(FuelCell(), Both(controller.ports, 0.02), demand, initial=rest)
        assert code.step([-1.0], y)[1] == "held"
    assert len(errors) >= STEPS and max(errors) < 1e-6
    assert all(status == expected for status, expected in statuses)


def test_in_float_a_qp_governor_moves_along_a_broken_row(tmp_path):
    lags = optctl.LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0)
    limits = ["0.3 * u1 + 0.7 * u2 + x1 <= 1", "abs(u1) <= 5", "abs(u2) <= 5"]
    governor = optctl.VectorGovernor(maximal_admissible_set(lags, limits), recovery=1e-9)
    step, v = Compiled(governor, tmp_path, precision="float").governor(), np.zeros(2, np.float32)
    expected = governor.step([-0.1, 3.0], [4.0, 0.0])
    assert (step([4.0, 0.0], [-0.1, 3.0], v), expected[1] > 0.04) == (1, True)
    np.testing.assert_allclose(v, expected, atol=1e-4)
