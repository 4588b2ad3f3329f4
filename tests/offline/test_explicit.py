"""Explicit laws, against the controllers that solve their QP."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    MPC,
    CommandGovernor,
    InfeasibleError,
    InputError,
    Limit,
    LinearSystem,
    ScalarGovernor,
    SizeLimitError,
    load,
    make_explicit,
    maximal_admissible_set,
    read_design,
    save,
)
from optctl.laws import STATUSES
from tests.export.compiled import Compiled, needs_gcc

CART = LinearSystem(
    [[1, 0.3], [0, 1]],
    [[0.045], [0.3]],
    [[1, 0]],
    dt=0.3,
    states=["p", "v"],
    inputs=["a"],
    outputs=["y"],
)
BOX = {"y_ref": (-3, 3), "p": (-5, 5), "v": (-2.5, 2.5), "a": (-1, 1)}
HARD = ["abs(a) <= 1", "abs(v) <= 2", "abs(p) <= 4"]
# In Pa and shares, away from zero, and with a measured disturbance and a sample of delay.
VESSEL = LinearSystem(
    [[0.8, 4e4], [0, 0]],
    [[0, -2e3], [1, 0]],
    [[1, 0]],
    dt=1.0,
    x0=[2e5, 0.5],
    u0=[0.5, 3],
    y0=[2e5],
).replace(inputs=["valve", "draw"], outputs=["p"], disturbances=["draw"])
LOOP = LinearSystem([[0.7, 0.3], [-0.3, 0.8]], [[0.2, 0.1, 0.1], [0.1, -0.2, 0]], dt=0.1).replace(
    inputs=["a", "b", "w"], disturbances=["w"], outputs=["y1", "y2"]
)
AROUND = {"a": (-3, 3), "b": (-3, 3), "w": (-0.5, 0.5)}


def cart_mpc(limits=HARD, horizon=5, **options):
    tuning = {"output_weight": 1, "move_weight": 0.1, "feedback": "state", "solver": "daqp"}
    return MPC(CART, horizon=horizon, limits=limits, **tuning | options)


def governor(limits=("abs(y1) <= 1", "abs(y2) <= 0.6"), **options):
    return CommandGovernor(maximal_admissible_set(LOOP, limits), [1, 3], solver="daqp", **options)


@pytest.fixture(scope="module")
def explicit():
    return make_explicit(cart_mpc(), BOX)


def agree(qp, law, ranges, points, tolerance=1e-6):
    """Feed both the same random signals, and return how often the QP had a solution."""
    ports, solved = qp.ports, 0
    assert law.ports == ports
    names = ports.references + ports.measurements + ports.disturbances
    cuts = np.cumsum([len(ports.references), len(ports.measurements)])
    for signals in np.random.default_rng(1).uniform(
        *np.transpose([ranges[n] for n in names]), (points, len(names))
    ):
        r, y, d = np.split(signals, cuts)
        expected, found = (one.step(r, y, d if len(d) else None) for one in (qp, law))
        assert law.status == qp.status or {law.status, qp.status} == {"fallback", "infeasible"}
        if qp.status == "ok":
            solved += 1
            assert np.abs(found - expected).max() < tolerance
        else:
            qp.reset(found), law.reset(found)
    return solved


def test_an_mpc_has_no_hole_at_10000_points(explicit):
    assert 6000 < agree(cart_mpc(solver="kernel"), explicit, BOX, 10_000) < 9500


@pytest.mark.parametrize(
    "options",
    [
        {"limits": ["abs(a) <= 1", "abs(rate(a)) <= 0.5 / 0.3"]},  # many rows are active at once
        {"limits": [*HARD, "abs(2 * a) <= 2", "v + a <= 3", "v + 0.3 * a <= 2"], "horizon": 3},
        {"limits": [HARD[0], Limit("abs(v) <= 1", soft=True)], "control_horizon": 2},
        {"limits": [HARD[0], "abs(rate(y)) <= 2"], "form": "sparse", "solver": "auto"},
        {"limits": HARD, "horizon": 2, "terminal_set": "invariant", "terminal_weight": "lqr"},
        {"limits": ()},
    ],
    ids=["rates", "repeated rows", "soft", "sparse", "terminal set", "no limits"],
)
def test_degenerate_and_soft_problems(options):
    qp = cart_mpc(**options)
    ranges = BOX | ({} if options["limits"] else {"a": (-100, 100)})
    assert agree(qp, make_explicit(qp, ranges), ranges, 1000, 1e-5) > 300


def test_output_feedback_covers_any_measurements_in_range():
    limits = ["0 <= valve <= 1", "p <= 2.6e5"]
    qp = MPC(VESSEL, horizon=4, output_weight=1e-8, move_weight=1, limits=limits, solver="daqp")
    ranges = {"p_ref": (1.5e5, 3e5), "p": (1.5e5, 2.6e5), "draw": (0, 6)}
    assert agree(qp, make_explicit(qp, ranges), ranges, 1500) > 500


def test_a_governor_has_no_hole_at_10000_points():
    qp, ranges = governor(), AROUND | {"x1": (-1, 1), "x2": (-0.6, 0.6)}
    law = make_explicit(qp, ranges)
    assert agree(qp, law, ranges, 10_000) > 5000


def closed_loop(controller, steps=600):
    """Yield the signals and the output of each step of a governor on its loop."""
    random, x = np.random.default_rng(2), np.zeros(2)
    for k in range(steps):
        if k % 30 == 0:
            r = random.uniform(-3, 3, 2)
        w = np.array([0.1 * np.sin(k / 50)])
        y = np.resize(x, len(controller.ports.measurements))
        yield r, y, w, (v := controller.step(r, y, w))
        x = LOOP.A @ x + LOOP.B @ np.append(v, w)


@pytest.mark.parametrize(
    "options",
    [{}, {"incremental": True}, {"limits": ["abs(y1) <= 1", "abs(y2) <= 1", "abs(rate(a)) <= 5"]}],
)
def test_ranges_that_are_left_out_cover_the_closed_loop(options):
    qp = governor(**options)
    law = make_explicit(qp, AROUND)
    for r, y, w, v in closed_loop(qp):
        assert_allclose(law.step(r, y, w), v, atol=1e-6)
        assert law.status == qp.status


def test_the_regions_tile_the_ranges_and_hold_the_law():
    qp = cart_mpc(HARD[:1], horizon=3)
    law = make_explicit(qp, BOX | {"y_ref": (1, 1)})
    assert law.parameters == {"p": (-5, 5), "v": (-2.5, 2.5), "a_last": (-1, 1)}
    assert sum(region.polytope.volume() for region in law.regions) == pytest.approx(100)
    for region in law.regions:
        point = region.polytope.chebyshev_ball().center
        qp.reset(point[2:])
        assert_allclose(region.gain @ point + region.offset, qp.step(1, point[:2]), atol=1e-8)
    panel = law.plot(Figure().subplots(), at={"a_last": 0.5})
    corners = [path.vertices.T for path in panel.collections[1].get_paths()]
    assert sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in corners) / 2 == pytest.approx(50)


def test_beyond_its_ranges_an_mpc_moves_as_at_their_edge(explicit):
    qp = cart_mpc()
    explicit.reset()
    assert_allclose(explicit.step(50, [2.9, 0]), qp.step(3, [2.9, 0]), atol=1e-8)
    assert explicit.info.status == "outside"
    assert "y_ref = 50 is outside its range, -3 to 3" in explicit.info.message
    for state, status in (([3.9, 2], "infeasible"), ([1e9, 1e9], "outside"), ([np.nan, 0], "held")):
        assert explicit.step(0, state) == pytest.approx(-1)  # it brakes as hard as it may
        assert explicit.info.status == status


def test_beyond_its_ranges_a_governor_keeps_the_limits():
    law, statuses = (
        make_explicit(governor(), {"a": (-1, 1), "w": (-0.5, 0.5), "x1": (0, 0.1)}),
        set(),
    )
    for _, y, _, _ in closed_loop(law):
        assert (np.abs(y) <= [1.01, 0.61]).all()  # the disturbance drifts
        statuses.add(law.info.status)
    assert statuses == {"outside"}


def test_saving_keeps_the_law_and_checks_its_indices(explicit, tmp_path):
    for law, width in ((explicit, 1), (make_explicit(governor(), AROUND), 2)):
        twin = load(save(law, tmp_path / "law.json"))
        law.reset()
        for r, y in np.random.default_rng(3).uniform(-3, 3, (100, 2, 2)):
            assert_array_equal(twin.step(r[:width], y), law.step(r[:width], y))
        assert json.loads((tmp_path / "law.json").read_text())["content"]["function"]["rows"]
    with pytest.raises(InputError, match="do not fit together"):
        replace(explicit._function, members=explicit._function.members + 1)


@needs_gcc
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-12), ("float", 1e-3)])
def test_the_c_of_an_mpc_follows_python(explicit, tmp_path, precision, error):
    run, statuses = Compiled(explicit, tmp_path, precision=precision), set()
    u, none = np.zeros(1, run.real), np.zeros(0)
    run("controller_reset", run.state, [0], [0, 0], none, u)
    explicit.reset()
    for k, (r, *y) in enumerate(
        np.random.default_rng(4).uniform(-1, 1, (3000, 3)) * [3.1, 5.1, 2.6]
    ):
        y[0] += np.nan if k % 100 == 7 else 0
        status = STATUSES[run("controller_step", run.state, [r], y, none, u)]
        assert abs(u - explicit.step(r, y)) < error
        statuses.add((status, explicit.status))
    assert statuses == {(word, word) for word in ("ok", "outside", "infeasible", "held")}


@needs_gcc
def test_in_float_an_mpc_stays_inside_its_limits(tmp_path):
    design = read_design(Path(__file__).parents[2] / "examples" / "servo.toml")
    servo, tuning = design.model, {"output_weight": [10, 0], "move_weight": 1e-4}
    mpc = MPC(servo, horizon=6, control_horizon=2, limits=design.limits, feedback="state", **tuning)
    law = make_explicit(mpc, {"angle_ref": (-2, 2)})
    mpc.set_limits(())  # which must not reach the explicit law
    run = Compiled(load(save(law, tmp_path / "law.json")), tmp_path, precision="float")
    x, u, torques = np.zeros(4), np.zeros(1, run.real), []
    run("controller_reset", run.state, [0, 0], x, [], u)
    for r in np.repeat([1.5, -1.5, 2, 0, -2, 1], 80):
        assert run("controller_step", run.state, [r, 0], x, [], u) == 0
        x = servo.A @ x + servo.B @ u
        torques.append(abs(servo.C[1] @ x))
    assert 0 < 78.5398 - max(torques) < 2e-3


@needs_gcc
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-9), ("float", 2e-3)])
def test_the_c_of_a_governor_slides_along_its_limits(tmp_path, precision, error):
    law = make_explicit(governor(), AROUND)
    run = Compiled(law, tmp_path, precision=precision)
    step, v = run.governor(), np.zeros(2, run.real)
    for r, y, w, expected in closed_loop(law):
        step(np.append(y, w), r, v)
        assert_allclose(v, expected, atol=error)


def test_a_design_file_asks_for_it(tmp_path):
    text = """
        [system]
        dt = 1.0
        numerator = [2]
        denominator = [10, 1]
        inputs = ["u"]
        outputs = ["y"]
        [mpc]
        horizon = 8
        control_horizon = 2
        output_weight = 1
        move_weight = 0.5
        limits = ["abs(u) <= 1", "y <= 1.2"]
        explicit = true
    """
    (file := tmp_path / "lag.toml").write_text(text)
    with pytest.raises(InputError, match=r"\[demands\]"):
        read_design(file).build()
    file.write_text(text + "[demands]\ny = [-1, 1.5]")
    law, y = read_design(file).build(), 0.0
    assert law.parameters["y_ref"] == (-1, 1.5)
    for _ in range(60):
        y = np.exp(-0.1) * y + 2 * (1 - np.exp(-0.1)) * law.step(1.5, y)[0]
        assert law.status == "ok"
    assert y == pytest.approx(1.2, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "ranges", "error", "message"),
    [
        (cart_mpc, {"speed": (0, 1)}, InputError, "unknown port"),
        (cart_mpc, {"p": (1, 0)}, InputError, "lowest first"),
        (cart_mpc, {"p": (0, np.inf)}, InputError, "range of p"),
        (cart_mpc, [(0, 1)], InputError, "by name"),
        (lambda: cart_mpc(HARD[:1]), {"p": (-1, 1)}, InputError, "v needs a range"),
        (cart_mpc, BOX | {"v": (5, 6)}, InfeasibleError, "nowhere"),
        (lambda: governor(band={"a": 0.1}), AROUND, InputError, "with band"),
        (lambda: ScalarGovernor(governor().admissible), AROUND, InputError, "no explicit form"),
    ],
)
def test_bad_input(build, ranges, error, message):
    with pytest.raises(error, match=message):
        make_explicit(build(), ranges)


def test_too_many_regions_are_refused_with_a_remedy(explicit):
    with pytest.raises(SizeLimitError, match=r"a sample shows.*control_horizon"):
        make_explicit(cart_mpc(horizon=40), BOX, max_regions=100)
    with pytest.raises(SizeLimitError, match="has not ended"):
        make_explicit(cart_mpc(), BOX, max_regions=len(explicit.regions) - 1)
