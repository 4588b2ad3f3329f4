"""A user's own law: as machine code, as plain Python and as C."""

import copy
import math
import os
import pickle
import signal
import subprocess
import sys
import threading

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import PID, Controller, InputError, LinearSystem, Ports, Series, export_c, simulate
from optctl.laws import (
    OK,
    Block,
    Function,
    Integers,
    Law,
    LawController,
    Lookup,
    Matrix,
    State,
    Vector,
    clip,
    kernel,
)
from optctl.laws import _compile as compiler
from tests.export.compiled import Compiled, needs_gcc

PORTS = Ports(("a", "b"), ("p",), ("u", "w"))
_HALF = 0.5
_TURNS = 3


@kernel
def dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for i in range(len(first) - 1, -1, -1):
        total += first[i] * second[i]
    return total


class Lag(Block):
    pole: float
    level: State[float]

    @kernel
    def follow(self, value: float) -> float:
        self.level = self.pole * self.level + (1 - self.pole) * value
        return self.level


class Everything(Law):
    """Uses each construct of the subset."""

    M: Matrix
    order: Integers
    lags: list[Lag]
    absent: Lag | None
    table: Lookup
    curve: Function
    count: State[int]
    was_high: State[bool]
    row: State[Vector]

    @kernel
    def reset(self) -> None:
        self.count, self.was_high = 0, False
        for lag in self.lags:
            lag.level = self.y[0]

    @kernel
    def step(self) -> int:
        value = self.y[0] if not self.was_high else -self.y[0] / 3
        for lag in self.lags:
            value = lag.follow(value)
        if self.absent:
            value = self.absent.follow(value)
        self.count = (self.count + 1) % 7
        for k in range(min(self.count, _TURNS)):
            if k == 1:
                continue
            if value > 1 or (value < -1 and k > 0):
                break
            value *= 1 + _HALF * k / (self.count // 2 + 1)
        self.table.at(value, self.row[1:])
        self.row[0] = math.sqrt(abs(value)) + math.tanh(value) ** 2 - max(value, 0.1)
        self.curve.argument[0] = value
        self.curve.evaluate()
        for i in range(len(self.u)):
            mixed = dot(self.M[self.order[i]], self.row) + self.M[i, 0] * self.r[i]
            self.u[i] = clip(mixed - (self.curve.result[i] - 1), -math.inf, 2.0)
        self.was_high = 0 < self.u[0] <= 1 and math.isfinite(value)
        return OK


def everything():
    z = casadi.SX.sym("z")
    curve = Function(z, casadi.vertcat(casadi.fmin(z, 0.2) * casadi.exp(-z), casadi.sign(z) / 4))
    law = Everything(M=[[1, -2, 0.5], [0.3, 1, 1]], order=[1, 0], row=np.zeros(3), curve=curve)
    law.lags, law.table = (
        [Lag(pole=0.5), Lag(pole=0.1)],
        Lookup([-1, 0, 2], [[0, 1], [1, 3], [0, 0]]),
    )
    return LawController(PORTS, 0.1, law)


@needs_gcc
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-12), ("float", 1e-4)])
def test_machine_code_plain_python_and_c_agree(tmp_path, precision, error):
    compiled, plain = everything(), everything()
    c = Compiled(compiled, tmp_path, precision=precision)
    u = np.zeros(2, c.real)
    c("controller_reset", c.state, np.zeros(2), np.zeros(1), [], u)
    plain.reset()
    for *r, y in np.random.default_rng(0).normal(size=(300, 3)):
        expected = compiled.step(r, y)
        plain.law.r[:], plain.law.y[:] = r, y
        assert plain.law.sample() == c("controller_step", c.state, r, [y], [], u) == 0
        assert_allclose(plain.law.u, expected, atol=1e-12)
        assert_allclose(u, expected, atol=error)


def test_copies_go_their_own_way():
    original = everything()
    original.step([1.0, 2.0], 0.7)
    twins = [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = [original.step([0.0, 1.0], y) for y in (0.3, -0.4)]
    for twin in twins:
        assert_array_equal([twin.step([0.0, 1.0], y) for y in (0.3, -0.4)], expected)


class Past(Law):
    @kernel
    def step(self) -> int:
        self.u[2] = 1.0
        return OK


class Loops(Law):
    @kernel
    def step(self) -> int:
        while self.u[0] < 1:
            self.u[0] += 1
        return OK


class Unbounded(Law):
    turns: State[int]

    @kernel
    def step(self) -> int:
        for _ in range(self.turns):
            self.u[0] += 1
        return OK


class WritesConstant(Law):
    gains: Vector

    @kernel
    def step(self) -> int:
        self.gains[0] = 1.0
        return OK


class Swaps(Law):
    @kernel
    def step(self) -> int:
        self.u[0], self.u[1] = self.u[1], self.u[0]
        return OK


class Allocates(Law):
    @kernel
    def step(self) -> int:
        self.u[0] = np.zeros(2)[0]
        return OK


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (Loops(), r"no `while`.*test_kernels.py, line \d+: while self.u\[0\] < 1"),
        (Unbounded(), r"fixed bound.*line \d+: for _ in range"),
        (WritesConstant(gains=[0.0]), r"writes to a constant.*State"),
        (Swaps(), r"set and read in one line"),
        (Allocates(), r"np.zeros is not a kernel"),
    ],
)
def test_the_printer_refuses_what_is_outside_the_subset_with_its_line(tmp_path, law, message):
    with pytest.raises(InputError, match=message):
        export_c(LawController(PORTS, 0.1, law), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_users_mistakes_are_errors_in_python_too():
    with pytest.raises(IndexError, match="outside its array"):
        LawController(PORTS, 0.1, Past()).step([0, 0], 0)
    with pytest.raises(InputError, match="Allocates.step is outside the subset"):
        LawController(PORTS, 0.1, Allocates()).reset()
    with pytest.raises(InputError, match="Everything.table was not set"):
        LawController(PORTS, 0.1, Everything(lags=[])).reset()
    with pytest.raises(InputError, match="has no field 'gain'"):
        Lag(gain=1.0)


PLANT = LinearSystem(0.9, 0.1, dt=0.1, inputs="u", outputs="y")


class InPython(Controller):
    """Another controller, behind plain Python."""

    def __init__(self, inner):
        super().__init__(inner.ports, inner.dt)
        self.inner = inner

    def _reset(self, initial):
        self.inner.reset(initial)

    def _step(self, reference, measurement, disturbance):
        return self.inner.step(reference, measurement)


def pid(gain=2.0):
    return PID(gain, 1.0, dt=0.2, loops={"y": "u"}, ranges={"u": (-1, 1.5)})


def test_a_controller_in_python_gives_the_results_of_its_law():
    options = {"duration": 20, "noise": {"y": 0.01}, "delay": 0.1}
    compiled, *others = (
        simulate(PLANT, controller, {"y": 1.0}, **options)
        for controller in (pid(), InPython(pid()), Series(InPython(pid())), Series(Series(pid())))
    )
    assert compiled["u"].max() == 1.5
    for other in others:
        assert_array_equal(other["y"], compiled["y"])


def test_an_error_in_a_step_is_not_swallowed():
    class Faulty(PID):
        def _step(self, reference, measurement, disturbance):
            self.calls += 1
            raise TypeError("mine")

    faulty = Faulty(1.0, dt=0.1, loops={"y": "u"})
    faulty.calls = 0
    faulty.reset()
    with pytest.raises(TypeError, match="mine"):
        faulty.step(np.ones(1), np.ones(1))
    with pytest.raises(TypeError, match="mine"):
        simulate(PLANT, Series(faulty), {"y": 1.0}, duration=1)
    assert faulty.calls == 2


def test_another_tuning_or_wiring_compiles_nothing():
    simulate(PLANT, Series(pid()), {"y": 1.0}, duration=1)
    before = compiler._address.cache_info().misses
    outer = PID([1.0], 3.0, 0.1, dt=0.1, loops={"y": "y_ref"})
    simulate(PLANT, Series(outer, pid(0.5)), {"y": 1.0}, duration=1)
    assert compiler._address.cache_info().misses == before


class Slow(Law):
    steps: State[int]

    @kernel
    def step(self) -> int:
        for _ in range(100_000):
            self.u[0] = math.cos(self.u[0])
        self.steps += 1
        return OK


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_the_compiled_loop():
    slow = LawController(Ports((), ("y",), ("u",)), 0.1, Slow())
    simulate(PLANT, slow, duration=1)
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        simulate(PLANT, slow, duration=10_000)  # minutes, if it were left to run
    assert slow.law.steps < 20_000


PROGRAM = """
import optctl
plant = optctl.LinearSystem(0.5, 0.5, dt=1.0)
governor = optctl.ScalarGovernor(optctl.maximal_admissible_set(plant, "abs(u1 - x1) <= 1"))
print(optctl.simulate(plant, governor, 3.0, duration=3, sensors="state")["u1"].round(6))
"""


def test_everything_runs_with_numba_turned_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True)
    assert run.stdout.split() == [b"[1.", b"1.5", b"2.", b"]"], run.stderr


def test_a_cache_that_is_damaged_or_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "double.py").write_text(
        "from optctl._core.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )

    def answer(before=""):
        program = f"import sys; sys.path.append({str(tmp_path)!r}); import double\n{before}\n"
        command = [sys.executable, "-c", program + "print(double.double(21))"]
        return subprocess.run(command, capture_output=True, check=True).stdout.strip()

    assert answer() == b"42"
    for path in (cached := list(tmp_path.rglob("*.nb?"))):
        path.write_bytes(path.read_bytes()[:40])
    assert cached and answer() == b"42"
    folder = str(cached[0].parent)  # a file takes its place after numba has chosen it
    assert answer(f"import shutil; shutil.rmtree({folder!r}); open({folder!r}, 'w')") == b"42"
