"""Python against C on random loops of an observer, a governor and a controller."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from optctl import (
    IMC,
    LQG,
    PID,
    CascadeGovernor,
    CrossSection,
    LinearSystem,
    Observer,
    OptctlError,
    ScalarGovernor,
    Series,
    close_loop,
    maximal_admissible_set,
)
from tests.export.compiled import Compiled, needs_gcc

STATUS = {"ok": 0, "outside": 1, "held": 2}


def random_plant(random, loops, has_feedthrough, has_load):
    n, m = loops + 1, loops + has_load
    A = np.diag(random.uniform(0.3, 0.8, n)) + random.uniform(-0.05, 0.05, (n, n))
    B, C = (0.3 * np.eye(*shape) + random.uniform(0, 0.05, shape) for shape in ((n, m), (loops, n)))
    names = [*"ab"[:loops], *["load"] * has_load]
    return LinearSystem(
        *(A, B, 4 * C, 0.2 * has_feedthrough * np.eye(loops, m), 0.5),
        inputs=names,
        outputs=list("pq"[:loops]),
        disturbances=names[loops:],
        x0=random.uniform(-50, 50, n),
        u0=random.uniform(-50, 50, m),
        y0=random.uniform(-50, 50, loops),
    )


def random_series(plant, inner, is_cascade, options):
    point = plant.operating_point
    ranges = {name: (point[name] - 1.5, point[name] + 1.5) for name in plant.controls}
    loops = dict(zip(plant.outputs, plant.controls, strict=True))
    controller = {
        "imc": lambda: IMC(plant, tau=1.5, ranges=ranges),
        "lqg": lambda: LQG(plant, ranges=ranges),
        "pid": lambda: PID(0.3, 2.0, dt=0.5, loops=loops, operating_point=point, ranges=ranges),
    }[inner]()
    limits = [f"abs({name} - {point[name]!r}) <= 1" for name in plant.outputs + plant.inputs]
    admissible = maximal_admissible_set(close_loop(plant, controller), limits)
    first, *others = controller.ports.references
    stages = [CrossSection(first, 0.1), *others]
    governor = (
        CascadeGovernor(admissible, stages, **options)
        if is_cascade
        else ScalarGovernor(admissible, **options)
    )
    return Series(Observer(plant), governor, controller)


@needs_gcc
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(1, 2), st.booleans(), st.booleans()),
    st.sampled_from(["imc", "lqg", "pid"]),
    st.booleans(),
    st.fixed_dictionaries(
        {
            "incremental": st.booleans(),
            "recovery": st.sampled_from([0.0, 0.2]),
            "filter_gain": st.sampled_from([1.0, 0.5]),
        }
    ),
)
def test_c_follows_python(seed, shape, inner, is_cascade, options):
    random = np.random.default_rng(seed)
    plant = random_plant(random, *shape)
    try:
        series = random_series(plant, inner, is_cascade, options)
    except OptctlError:
        assume(False)
    with tempfile.TemporaryDirectory() as folder:
        c = Compiled(series, Path(folder))
    m, ports = len(plant.controls), series.ports
    w = plant.u0 + random.uniform(-0.2, 0.2, len(plant.u0))  # a rest off the operating point
    x = np.linalg.solve(np.eye(len(plant.A)) - plant.A, plant.B @ (w - plant.u0))

    def signals():
        y = plant.y0 + plant.C @ x + plant.D @ (w - plant.u0)
        return dict(zip(plant.outputs + plant.inputs, [*y, *w], strict=True))

    def read(names):
        return np.array([signals()[name] for name in names])

    u = w[:m].copy()
    series.start(signals())
    c("loop_reset", c.state, read(ports.measurements), read(ports.disturbances), u)
    statuses = set()
    for k in range(300):
        if k % 25 == 0:
            r = plant.y0 + random.uniform(-1, 1, m) * random.choice([0.3, 3.0, 1e4, 1e9])
            w[m:] = plant.u0[m:] + random.uniform(-0.2, 0.2, len(w) - m)
        y, d = read(ports.measurements), read(ports.disturbances)
        y[0] += np.nan if (k == 0 and seed % 2) or random.random() < 0.05 else 0.0
        w[:m] = series.step(r, y, d)
        assert c("loop_step", c.state, r, y, d, u) == STATUS[series.status]
        np.testing.assert_allclose(u, w[:m], rtol=0, atol=1e-9)
        statuses.add(series.status)
        x = plant.A @ x + plant.B @ (w - plant.u0)
    assert {"ok", "held"} <= statuses
