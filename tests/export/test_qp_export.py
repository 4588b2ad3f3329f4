"""Controllers that solve a QP, as C: equal to Python under the sanitizers, and safe in float."""

import subprocess

import numpy as np
import pytest

import optctl
from optctl import maximal_admissible_set
from optctl.export._c_export import printed_c
from optctl.export._calls import calls
from optctl.laws import STATUSES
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
