import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    IMC,
    LQG,
    PID,
    CascadeGovernor,
    CrossSectionGovernor,
    InputError,
    Limit,
    LinearSystem,
    Observer,
    OptctlWarning,
    ScalarGovernor,
    Series,
    close_loop,
    export_c,
    maximal_admissible_set,
)
from optctl.feedback import Feedforward
from optctl.governors import CrossSection
from optctl.offline import SetpointTable
from tests.export.compiled import Compiled, needs_gcc

pytestmark = needs_gcc
STEPS = 10_000
STATUS = {"ok": 0, "outside": 1, "held": 2}

SERVO = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1, inputs=["r"])
SERVO_LIMITS = ["abs(x1) <= 1", "abs(y2) <= 0.1"]
# Far from the origin, as on a rig.
PROCESS = LinearSystem(
    [[0.8, 0.2, 0], [-0.1, 0.7, 0.1], [0, 0, 0.5]], [[0.2, 0, 0.05], [0.1, 0.3, 0], [0, 0.2, 0.3]],
    [[1, 0, 0.5], [0, 1, -1]], dt=0.5, inputs=["a", "b", "c"], outputs=["p", "q"],
    x0=[20, -3, 1], u0=[10, 5, -2], y0=[100, 7],
)  # fmt: skip
PROCESS_LIMITS = ["99 <= p <= 101", "abs(q - 7) <= 0.6", "abs(a - 10) <= 3", "3 <= b <= 6"]
PROCESS_LIMITS += ["abs(c + 2) <= 2"]
LOADED = PROCESS.replace(disturbances=["c"])
RANGES = {"a": (9.0, 11.5), "b": (4.0, np.inf)}


def process_set(system=PROCESS, more=(), **options):
    return maximal_admissible_set(system, [*PROCESS_LIMITS, *more], **options)


GOVERNORS = {
    "scalar": lambda: ScalarGovernor(maximal_admissible_set(SERVO, SERVO_LIMITS)),
    "scalar, few rows": lambda: ScalarGovernor(process_set().with_few_rows(24)),
    "scalar, measured disturbance": lambda: ScalarGovernor(process_set(LOADED), recovery=0.2),
    "scalar, rates": lambda: ScalarGovernor(
        process_set(more=["abs(rate(a)) <= 1", "abs(rate(p)) <= 0.5"])
    ),
    "cross-section": lambda: CrossSectionGovernor(maximal_admissible_set(SERVO, SERVO_LIMITS)),
    "cross-section, incremental": lambda: CrossSectionGovernor(
        process_set(LOADED), "b", band=0.1, incremental=True
    ),
    "cascade": lambda: CascadeGovernor(process_set()),
    "cascade, incremental and filtered": lambda: CascadeGovernor(
        process_set(), [CrossSection("a", 0.05), ["b", "c"]], incremental=True, recovery=0.1,
        filter_gain=0.4, spike={"p": 0.2},
    ),
}  # fmt: skip


def governed_loop(incremental):
    inner = IMC(LOADED, tau=1.5, ranges=RANGES)
    limits = ["99.5 <= p <= 100.5", "abs(q - 7) <= 0.3", "abs(a - 10) <= 0.8", "abs(c + 2) <= 1"]
    admissible = maximal_admissible_set(close_loop(LOADED, inner), limits, incremental=incremental)
    return Series(Observer(LOADED), CascadeGovernor(admissible), inner)


CONTROLLERS = {
    "imc": lambda: IMC(LOADED, tau=1.0, ranges=RANGES),
    "imc with a long delay": lambda: IMC(LinearSystem.from_first_order(2, 5, 12, dt=1), tau=3.0),
    "lqg": lambda: LQG(LOADED, ranges=RANGES),
    "p": lambda: PID(0.5, dt=0.5, ranges={"u1": (-0.2, 0.3)}),
    "pid": lambda: PID(0.3, 2.0, 0.4, dt=0.5, ranges={"u1": (-0.5, 0.5)}),
    "pid that freezes": lambda: PID(0.3, 2, dt=0.5, ranges={"u1": (0, 1)}, anti_windup="freeze"),
    "feedforward": lambda: Feedforward(LOADED, tau=1.0),
    "observer": lambda: Observer(LOADED, bias=["p"]),
}  # fmt: skip


def held(random, center, spread, steps=STEPS):
    """Random steps around a center, each held for 20 samples."""
    levels = center + spread * random.uniform(-1, 1, (steps // 20 + 1, len(center)))
    return np.repeat(levels, 20, axis=0)[:steps]


def measured(governor, x, u):
    system = governor.admissible.system
    y = system.y0 + system.C @ (x - system.x0) + system.D @ (u - system.u0)
    values = dict(zip(system.outputs + system.states, [*y, *x], strict=True))
    return np.array([values[name] for name in governor.ports.measurements])


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_governor_matches_python_in_double(tmp_path, name):
    governor, random = GOVERNORS[name](), np.random.default_rng(1)
    step, system = Compiled(governor, tmp_path).governor(), governor.admissible.system
    m = len(system.controls)
    wanted = held(random, system.u0, np.where(np.arange(len(system.u0)) < m, 2.0, 0.3))
    kicks = random.normal(0, 0.3, (STEPS, len(system.A))) * (random.random((STEPS, 1)) < 0.01)
    x, u, v = system.x0, system.u0, system.u0[:m].copy()
    errors, statuses = [], []
    for k in range(STEPS):
        y, r, d = measured(governor, x, u), wanted[k, :m], wanted[k, m:]
        y[0] += np.nan if k % 500 in (7, 8, 300) else 0.0
        u = np.concatenate([governor.step(r, y, d), d])
        statuses.append((step(np.concatenate([y, d]), r, v), STATUS[governor.status]))
        errors.append(np.abs(v - u[:m]).max())
        x = system.x0 + system.A @ (x - system.x0) + system.B @ (u - system.u0) + kicks[k]
    assert max(errors) < 1e-9
    assert set(statuses) == {(0, 0), (1, 1), (2, 2)}


@pytest.mark.parametrize("name", [name for name in GOVERNORS if "filtered" not in name])
def test_a_governor_in_float_keeps_its_limits_exactly_and_comes_close(tmp_path, name):
    governor, random = GOVERNORS[name](), np.random.default_rng(2)
    compiled = Compiled(governor, tmp_path, precision="float")
    step, system = compiled.governor(), governor.admissible.system
    m = len(system.controls)
    x, u, v, rows = system.x0, system.u0.copy(), system.u0[:m].astype(np.float32), []
    requests = [*held(random, system.u0[:m], 4.0, 2000), *[system.u0[:m] + 0.0625] * 200]
    for r in requests:
        step(np.concatenate([measured(governor, x, u), u[m:]]), r, v)
        u[:m] = v
        rows.append([*x, *u, *(system.y0 + system.C @ (x - system.x0))])
        x = system.x0 + system.A @ (x - system.x0) + system.B @ (u - system.u0)
    traces = dict(
        zip(system.states + system.inputs + system.outputs, np.transpose(rows), strict=True)
    )
    worst = min(limit.slack(traces, system.dt).min() for limit in governor.admissible.limits)
    assert worst > 0
    assert worst < 0.01 or governor.admissible.exact is not None
    assert 0 < compiled.code.margin < 0.01
    assert_array_equal(v, requests[-1])


def test_a_float_export_with_too_little_room_is_refused_or_warned_of(tmp_path):
    def export(room):
        loop = LinearSystem(0.8, 0.2, dt=0.1, outputs="p", x0=101325, u0=101325, y0=101325)
        admissible = maximal_admissible_set(loop, f"abs(p - 101325) <= {room}", incremental=True)
        return export_c(ScalarGovernor(admissible), tmp_path, precision="float")

    with pytest.raises(InputError, match="could never move.*export in double"):
        export(1)
    with pytest.warns(OptctlWarning, match="rounding takes"):
        export(10)
    assert export(1000).margin < 0.01


def test_values_that_overflow_leave_the_output_alone(tmp_path):
    step, v = Compiled(GOVERNORS["cascade"](), tmp_path).governor(), PROCESS.u0.copy()
    assert step(PROCESS.x0, [1.7e308, -1.7e308, 1.7e308], v) == 2
    assert step(PROCESS.x0, [np.nan, 5, -2], v) == 2
    assert_array_equal(v, PROCESS.u0)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_linear_controller_matches_python_in_double(tmp_path, name):
    controller, random = CONTROLLERS[name](), np.random.default_rng(3)
    run, law, ports = (
        Compiled(controller, tmp_path, prefix="c"),
        controller.as_system(),
        controller.ports,
    )
    cuts = np.cumsum([len(ports.references), len(ports.measurements)])
    start, u = law.u0 + 0.1, law.y0 + 0.1
    controller.start(dict(zip(law.inputs + law.outputs, [*start, *u], strict=True)))
    run("c_reset", run.state, *np.split(start, cuts), u)
    errors, x = [], np.zeros(len(law.A))
    for k, w in enumerate(held(random, law.u0, 1.0)):
        r, y, d = w[: cuts[0]], w[cuts[0] : cuts[1]], w[cuts[1] :]
        y[:1] += np.nan if k % 500 in (0, 8, 9) else 0.0
        expected = controller.step(r, y, d)
        assert run("c_step", run.state, r, y, d, u) == STATUS[controller.status]
        errors.append(np.abs(u - expected).max(initial=0))
    run("c_read", run.state, x)
    assert max(errors) < 1e-9
    assert_allclose(x, controller.state, atol=1e-9)


@pytest.mark.parametrize("incremental", [False, True])
def test_a_series_matches_python_in_closed_loop(tmp_path, incremental):
    """Each drives its own plant: without that feedback, an integrator would sum the rounding."""
    series, random = governed_loop(incremental), np.random.default_rng(4)
    run, x, u = Compiled(series, tmp_path), np.zeros((2, 3)), LOADED.u0[:2].copy()
    series.start(dict(zip(LOADED.inputs + LOADED.outputs, [*LOADED.u0, *LOADED.y0], strict=True)))
    run("loop_reset", run.state, LOADED.y0, LOADED.u0[2:], u)
    errors, statuses = [], set()
    for k, w in enumerate(held(random, np.array([100, 7, -2]), np.array([1, 1, 0.2]))):
        y = LOADED.y0 + x @ LOADED.C.T + (np.nan if k % 500 == 9 else 0.0)
        expected = series.step(w[:2], y[0], w[2:])
        statuses.add((run("loop_step", run.state, w[:2], y[1], w[2:], u), STATUS[series.status]))
        errors.append(np.abs(u - expected).max())
        x = x @ LOADED.A.T + ([[*expected, w[2]], [*u, w[2]]] - LOADED.u0) @ LOADED.B.T
    assert max(errors) < 1e-9
    assert statuses == {(0, 0), (1, 1), (2, 2)}


def test_a_series_compiles_in_float_under_a_prefix(tmp_path):
    code = Compiled(governed_loop(True), tmp_path, precision="float", prefix="rig").code
    assert [path.stem for path in code.sources] == [
        "rig_observer",
        "rig_governor",
        "rig_controller",
        "rig",
    ]
    assert "double" not in "".join(path.read_text() for path in code.sources)


@pytest.mark.parametrize("points", [1, 2, 37])
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-9), ("float", 1e-3)])
def test_a_table_matches_python(tmp_path, points, precision, error):
    random = np.random.default_rng(5)
    load = np.cumsum(random.uniform(0.1, 2, points))
    table = SetpointTable("load", {"load": load, "a": random.normal(size=points), "b": load**2})
    run = Compiled(table, tmp_path, precision=precision)
    lookup, values = run.library.setpoints_lookup, np.zeros(2, run.real)
    lookup.argtypes = [getattr(ctypes, f"c_{precision}"), ctypes.c_void_p]
    places, found = np.append(load, random.uniform(-1, load[-1] + 1, STEPS)), []
    for at in [*places, np.nan]:
        assert lookup(at, values.ctypes.data) == (2 if np.isnan(at) else 0)
        found.append(values.copy())
    assert_allclose(np.transpose(found[:-1]), list(table(places).values()), atol=error, rtol=0)
    assert_array_equal(found[-1], found[-2])


@pytest.mark.parametrize("shape", [(7, 4), (1, 2), (3, 1, 9)])
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-13), ("float", 1e-4)])
def test_a_map_matches_python(tmp_path, shape, precision, error):
    random, names = np.random.default_rng(5), ["x", "y", "z"][: len(shape)]
    cells = np.meshgrid(*(np.cumsum(random.uniform(0.1, 2, n)) for n in shape))
    columns = {name: grid.ravel() for name, grid in zip(names, cells, strict=True)}
    marks = np.arange(cells[0].size) % 5 > 0
    columns |= {"a": random.normal(size=marks.size), "unmet": 1 - marks, "feasible": 1 * marks}
    table = SetpointTable(names, columns)
    run = Compiled(table, tmp_path, precision=precision)
    values, lookup = np.zeros(2, run.real), run.library.setpoints_lookup
    for at in random.uniform(-1, 1.2 * np.array(shape), (500, len(shape))).astype(run.real):
        assert lookup(at.ctypes, values.ctypes) == 0
        assert_allclose(values, list(table(*at).values()), atol=error, rtol=0)
        assert run.library.setpoints_feasible(at.ctypes) == (table(*at)["unmet"] == 0)
    at[-1], before = np.nan, values.copy()
    assert (lookup(at.ctypes, values.ctypes), run.library.setpoints_feasible(at.ctypes)) == (2, 0)
    assert_array_equal(values, before)


HOSTILE = "*/ int run; /* ??/ \\\n#error $real \u202e\u00e9 \\"


def test_a_hostile_name_stays_a_comment(tmp_path):
    loop = SERVO.replace(inputs=[f"{HOSTILE} [*/]"], states=[HOSTILE + "x/", "*"])
    limit = Limit(f"abs(`{HOSTILE}`) + abs(y2) <= 1", name=HOSTILE)
    inner = PID(0.5, 2.0, dt=0.1, loops={"y1": HOSTILE})
    whole = maximal_admissible_set(close_loop(loop, inner), limit, incremental=True)
    things = {
        "governor": ScalarGovernor(maximal_admissible_set(loop, limit)),
        "series": Series(ScalarGovernor(whole), inner),
        "table": SetpointTable(HOSTILE, {HOSTILE: [0, 1], "/*": [1, 2]}),
    }
    for name, thing in things.items():
        for source in Compiled(thing, tmp_path / name).code.sources:
            code = subprocess.run(["gcc", "-E", "-P", source], capture_output=True, check=True)
            assert b"run" not in code.stdout
            assert "run" in source.with_suffix(".h").read_text("ascii")


def test_the_stated_memory_is_that_of_the_object_file(tmp_path):
    code = export_c(GOVERNORS["cascade, incremental and filtered"](), tmp_path)
    subprocess.run(["gcc", "-c", "-o", tmp_path / "g.o", *code.sources], check=True)
    listing = subprocess.run(["nm", "-S", tmp_path / "g.o"], capture_output=True, text=True).stdout
    symbols = [line.split() for line in listing.splitlines()]
    assert (
        sum(int(s[1], 16) for s in symbols if s[-2] == "r" and len(s) == 4) == code.constant_bytes
    )
    assert {s[-2] for s in symbols} == {"r", "t", "T"}  # nothing undefined, and nothing writable
    assert f"{code.constant_bytes} bytes of constants" in code.header.read_text()


COUNTER = """
#include <stdio.h>
#include <stdlib.h>
static long products, quotients;
struct Counted { double v; Counted(double value = 0) : v(value) {} };
#define OP(op, type, count) type operator op(Counted a, Counted b) { count; return a.v op b.v; }
OP(+, Counted, ) OP(-, Counted, ) OP(*, Counted, products++) OP(/, Counted, quotients++)
OP(<, bool, ) OP(>, bool, ) OP(<=, bool, ) OP(>=, bool, ) OP(==, bool, ) OP(!=, bool, )
Counted operator-(Counted a) { return -a.v; }
void operator+=(Counted &a, Counted b) { a = a + b; }
void operator-=(Counted &a, Counted b) { a = a - b; }
void operator*=(Counted &a, Counted b) { a = a * b; }
#define float Counted
#include "governor.c"
Counted near(double center) { return center + 2 * drand48() - 1; }
int main() {
    governor_state state;
    governor_reset(&state);
    for (int k = 0; k < 300; k++) {
        Counted x[] = {near(20), near(-3), near(1), near(100), near(7)};
        Counted r[] = {near(12), near(3), near(0)}, v[] = {near(10), near(5), near(-2)};
        products = quotients = 0;
        governor_advance(&state, x, r, v);
        printf("%ld %ld ", products, quotients);
    }
}
"""


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize(("first", "share"), [("a", 0.6), (CrossSection("a", 0.05), 0.3)])
def test_the_stated_operations_bound_those_that_are_counted(tmp_path, first, share):
    """A cross-section's search ends long before its bound, so it uses a smaller share."""
    options = {"incremental": True, "recovery": 0.1, "filter_gain": 0.4, "spike": {"p": 0.2}}
    governor = CascadeGovernor(process_set(), [first, ["b", "c"]], **options)
    code = export_c(governor, tmp_path, precision="float")
    (tmp_path / "count.cpp").write_text(COUNTER)
    subprocess.run(["g++", "count.cpp", "-o", "count"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "count"], capture_output=True, check=True).stdout
    products, quotients = np.reshape(list(map(int, printed.split())), (-1, 2)).max(axis=0)
    assert share * code.multiplications < products <= code.multiplications
    assert 0 < quotients <= code.divisions


def test_what_cannot_be_exported_is_refused_before_anything_is_written(tmp_path):
    admissible = maximal_admissible_set(SERVO, SERVO_LIMITS)
    in_python = ScalarGovernor(admissible)
    in_python.step = lambda *_: np.zeros(1)
    with pytest.raises(InputError, match="cannot be exported as C, since its step runs in Python"):
        export_c(in_python, tmp_path)
    for prefix in ("../x", "2nd", "a b", "float", ""):
        with pytest.raises(InputError, match="will not do in C"):
            export_c(ScalarGovernor(admissible), tmp_path, prefix=prefix)
    with pytest.raises(InputError, match="unknown precision"):
        export_c(ScalarGovernor(admissible), tmp_path, precision="half")
    with pytest.raises(InputError, match="too large for a float"):
        export_c(SetpointTable("a", {"a": [0, 1], "b": [0, 1e40]}), tmp_path, precision="float")
    assert not list(tmp_path.iterdir())
