"""The nominal set: known answers, other routes to the same set, and each kind of limit."""

import dataclasses
import json
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl import (
    AdmissibleSet,
    InfeasibleError,
    InputError,
    Limit,
    LinearSystem,
    Polytope,
    SizeLimitError,
    SolverError,
    UnknownNameError,
    UnstableError,
    maximal_admissible_set,
)
from optctl.sets import horizon_bound
from optctl.sets.admissible import _horizon
from optctl.sets.admissible._prediction import MATRICES
from optctl.solvers import Region

CART = LinearSystem(
    [[1, 0.1], [-0.0917, 0.83179]],
    [0, 0.0917],
    [[1, 0], [0, 1], [-0.917, -1.6821]],
    [0, 0, 0.917],
    dt=0.1,
    inputs=["r"],
    outputs=["position", "speed", "force"],
)
LIMITS = ["abs(position) <= 1", "abs(speed) <= 0.1", "abs(force) <= 0.1"]
seeds = st.integers(0, 2**32 - 1)


def turn(size, angle):
    return size * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def chain(masses, stiff=0.3, loose=0.1):
    one = np.eye(masses)
    K = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * one, one], [-K, -stiff * K - loose * one]])
    loop = LinearSystem(A, np.eye(2 * masses)[masses], np.eye(masses, 2 * masses))
    return loop.discretize(0.1), [f"abs({y}) <= 1" for y in loop.outputs]


def random_loop(generator):
    n, m, p = generator.integers(1, 5), generator.integers(1, 3), generator.integers(1, 4)
    A = generator.normal(size=(n, n))
    A = np.triu(A) if generator.random() < 0.3 else A
    A *= generator.uniform(0.3, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    D = generator.normal(size=(p, m)) * (generator.random((p, m)) < 0.3)
    return LinearSystem(A, generator.normal(size=(n, m)), generator.normal(size=(p, n)), D, 0.1)


def maximum(direction, H, h):
    result = scipy.optimize.linprog(-direction, H, h, bounds=(None, None))
    return -result.fun if result.status == 0 else np.inf


def resting_range(admissible):
    """The lowest and highest reference of a loop with one, at rest."""
    loop = admissible.system
    rest = np.linalg.solve(np.eye(len(loop.A)) - loop.A, loop.B)
    offset = admissible.Hx @ (loop.x0 - rest @ loop.u0)
    rows = admissible.Hx @ rest + admissible.Hv
    return [sign * maximum(sign * np.ones(1), rows, admissible.h - offset) for sign in (-1, 1)]


@pytest.mark.parametrize(("size", "horizon", "facets"), [(0.9, 1, 8), (0.95, 2, 12), (0.99, 4, 20)])
def test_rotation_with_no_input(size, horizon, facets):
    loop = LinearSystem(size * np.array([[0.6, -0.8], [0.8, 0.6]]), dt=1)
    admissible = maximal_admissible_set(loop, Polytope.box([-1, -1], [1, 1]))
    assert (admissible.horizon, len(admissible.h)) == (horizon, facets)
    assert admissible.contains([0.7, 0.7]) and not admissible.contains([1, 1])


def test_jordan_block_has_the_known_vertices():
    admissible = maximal_admissible_set(LinearSystem([[0.5, 1], [0, 0.5]], dt=1), "abs(x1) <= 1")
    half = np.array([[1, 0.5], [0, 1], [1, -1.25]])
    assert admissible.horizon == 2
    assert admissible.polytope() == Polytope.from_vertices(np.vstack([half, -half]))


@pytest.mark.parametrize(
    ("epsilon", "incremental", "horizon"), [(0.01, False, 20), (0.05, False, 7), (0.01, True, 56)]
)
def test_double_integrator(epsilon, incremental, horizon):
    admissible = maximal_admissible_set(CART, LIMITS, epsilon=epsilon, incremental=incremental)
    assert admissible.horizon == horizon
    admissible.verify()


@pytest.mark.parametrize(
    ("masses", "horizon", "rows"), [(2, 65, 202), (4, 120, 666), (6, 161, 1310)]
)
def test_chains_match_an_independent_implementation(masses, horizon, rows):
    admissible = maximal_admissible_set(*chain(masses))
    assert (admissible.horizon, len(admissible.h)) == (horizon, rows)


def test_air_path_matches_an_independent_implementation(shared_data):
    data = json.loads((shared_data / "air_path_loop.json").read_text())
    loop = LinearSystem(*(data[name] for name in "ABCD"), dt=data["dt"])
    admissible = maximal_admissible_set(loop, Polytope.box(data["lower"], data["upper"]))
    assert (admissible.horizon, len(admissible.h)) == (108, 386)
    admissible.verify()


@settings(max_examples=15)
@given(seeds)
def test_equals_all_rows_of_a_long_horizon_and_is_minimal(seed):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator)
    (p, n), m = loop.C.shape, len(loop.inputs)
    S, s = np.vstack([np.eye(p), -np.eye(p)]), generator.uniform(0.2, 2, 2 * p)
    admissible = maximal_admissible_set(loop, Polytope(S, s))
    held = np.block([[loop.A, loop.B], [np.zeros((m, n)), np.eye(m)]])
    steps = [np.linalg.matrix_power(held, j) for j in (*range(admissible.horizon + 20), 10**4)]
    H = np.vstack([S @ np.hstack([loop.C, loop.D]) @ step for step in steps])
    h = np.append(np.tile(s, len(steps) - 1), 0.99 * s)
    ours = np.hstack([admissible.Hx, admissible.Hv])
    for direction in generator.normal(size=(4, len(H))) @ H:
        assert maximum(direction, ours, admissible.h) == pytest.approx(maximum(direction, H, h))
    for limit in set(admissible.row_limits):  # a limit's last row is the likeliest to be idle
        i = np.where(admissible.row_limits == limit, admissible.row_steps, -2).argmax()
        relaxed = admissible.h + (np.arange(len(ours)) == i)
        assert maximum(ours[i], ours, relaxed) > admissible.h[i] + 1e-10


@settings(max_examples=60)
@given(seeds, st.booleans())
def test_units_and_operating_point_change_nothing(seed, incremental):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator)
    sizes = len(loop.A), len(loop.inputs), len(loop.outputs)
    x, u, y = (10.0 ** generator.uniform(-6, 6, size) for size in sizes)
    x0, u0, y0 = (100 * generator.normal(size=size) for size in sizes)
    lower, upper = -generator.uniform(0.2, 2, len(y)), generator.uniform(0.2, 2, len(y))
    A, B = x[:, None] * loop.A / x, x[:, None] * loop.B / u
    C, D = y[:, None] * loop.C / x, y[:, None] * loop.D / u
    other = LinearSystem(A, B, C, D, 0.1, x0=x0 * x, u0=u0 * u, y0=y0 * y)
    plain = maximal_admissible_set(loop, Polytope.box(lower, upper), incremental=incremental)
    box = Polytope.box((y0 + lower) * y, (y0 + upper) * y)
    scaled = maximal_admissible_set(other, box, incremental=incremental)
    scaled.verify()
    assert (scaled.horizon, len(scaled.h)) == (plain.horizon, len(plain.h))
    state, v = generator.normal(size=len(x)), generator.normal(size=len(u))
    expected = plain.slack(state, v, v_prev=0 * v)
    found = scaled.slack((state + x0) * x, (v + u0) * u, v_prev=u0 * u)
    assert np.sort(found) == pytest.approx(np.sort(expected), rel=1e-6, abs=1e-6)


@settings(max_examples=40)
@given(seeds, st.booleans())
def test_each_row_is_the_limit_that_a_simulation_meets_at_its_step(seed, incremental):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator)
    loop = loop.replace(disturbances=loop.inputs[1:])
    limits = [
        "y1 + 0.3 * x1 <= 1",
        "-y1 <= 2",
        "rate(y1) - u1 <= 7",
        "rate(u1) <= 3",
        "-rate(x1) <= 9",
    ]
    admissible = maximal_admissible_set(loop, limits, incremental=incremental)
    admissible.verify()
    before, now = generator.normal(size=(2, len(loop.inputs)))
    inputs = np.vstack([before, np.tile(now, (admissible.horizon + 1, 1))])
    # The incremental form must see through a constant push on the state and the outputs.
    push, bias = (incremental * generator.normal(size=len(M)) for M in (loop.A, loop.C))
    states = [generator.normal(size=len(loop.A))]
    for u in inputs[:-1]:
        states.append(loop.A @ states[-1] + loop.B @ u + push)
    outputs = states @ loop.C.T + inputs @ loop.D.T + bias
    traces = {"x1": np.array(states)[:, 0], "y1": outputs[:, 0], "u1": inputs[:, 0]}
    y = (loop.C @ states[1] + loop.D @ before + bias)[:1]
    slack = admissible.slack(
        states[1], now[:1], now[1:], v_prev=before[:1], d_prev=before[1:], x_prev=states[0], y=y
    )
    for i, limit in enumerate(admissible.limits):
        rows = (admissible.row_limits == i) & (admissible.row_steps >= 0)
        simulated = limit.slack(traces, 0.1)[1 + admissible.row_steps[rows]]
        assert slack[rows] == pytest.approx(simulated / [1, 2, 7, 3, 9][i], abs=1e-8)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (["2 <= position <= 5"], [2.015, 4.985]),
        (["2 <= position <= 5", "-0.01 <= speed <= 10"], [2.015, 4.985]),
        (["-1e6 <= position <= 1"], [-0.99e6, 0.99]),
        (["0 <= position <= 4"], [0.02, 3.98]),
        (["abs(r) <= 3", "abs(speed) <= 1"], [-3, 3]),
        ([Limit("abs(position) <= 1", margin=0.5)], [-0.495, 0.495]),
    ],
)
def test_steady_states_that_are_kept(limits, expected):
    admissible = maximal_admissible_set(CART, limits)
    admissible.verify()
    assert resting_range(admissible) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["position <= 1", "-1e30 <= position <= 1", "position <= -1"])
def test_one_sided_limit_gets_a_generous_range_and_says_so(text):
    admissible = maximal_admissible_set(CART, text)
    admissible.verify()
    admissible.to_incremental().verify()
    lowest, highest = resting_range(admissible)
    assert lowest < -5000
    assert highest == pytest.approx(float(text.split()[-1]) - 0.01)
    assert admissible.ranges[0].text.startswith("position >= -")
    assert admissible.ranges[0].text in repr(admissible)
    assert admissible.binding([-1e9, 0], -1e9)[0].limit == "operating range"


@pytest.mark.parametrize("limit", ["u1 <= -0.1", "u1 >= 0.1"])
def test_a_side_left_open_by_a_limit_on_an_input_costs_no_accuracy(monkeypatch, limit):
    loop, limits = chain(4)
    plain = maximal_admissible_set(loop, [*limits, limit, "abs(u1) <= 50"], incremental=True)
    monkeypatch.delattr(Region, "_by_highs")
    both = maximal_admissible_set(loop, [*limits, limit], incremental=True)
    assert (both.horizon, len(both.h)) == (plain.horizon, len(plain.h) - 1)


def test_own_range_replaces_the_derived_one_and_costs_the_limit_nothing():
    admissible = maximal_admissible_set(CART, "position <= 1", ranges="position >= -50")
    assert admissible.to_incremental().ranges == admissible.ranges == (Limit("position >= -50"),)
    assert resting_range(admissible) == pytest.approx([-49.5, 0.99])


def test_limits_that_enclose_the_outputs_together_need_no_range():
    triangle = Polytope([[1, 1, 0], [-1, 1, 0], [0, -1, 0]], [1, 1, 1])
    assert maximal_admissible_set(CART, triangle).ranges == ()


@pytest.mark.parametrize("pole", [0.5, 1 - 1e-8])
def test_unobservable_state_is_free_even_when_mixed_in(pole):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] if pole < 0.9 else np.eye(3)
    A, B = scipy.linalg.block_diag(CART.A, pole), np.append(CART.B, 1e-3)
    loop = LinearSystem(Q @ A @ Q.T, Q @ B, Q[:, 0], dt=0.1)
    admissible = maximal_admissible_set(loop, "abs(y1) <= 1")
    admissible.verify()
    assert len(admissible.h) == len(maximal_admissible_set(CART, LIMITS[0]).h)
    assert admissible.contains(1e5 * Q[:, 2], 0)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_limit_that_repeats_another_one_step_later(order):
    C, D = np.array([[0, 1], CART.A[1]]), np.array([0, CART.B[1, 0]])
    twice = LinearSystem(CART.A, CART.B, C[order], D[order], 0.1)
    admissible = maximal_admissible_set(twice, ["abs(y1) <= 0.1", "abs(y2) <= 0.1"])
    admissible.verify()
    once = maximal_admissible_set(CART, LIMITS[1])
    assert (len(admissible.h), admissible.horizon) == (len(once.h), once.horizon - 1)


@pytest.mark.parametrize("weight", [1, 5, -3])
def test_limits_that_differ_by_a_small_coefficient_are_not_mirror_images(weight):
    def build(unit):
        loop = LinearSystem(CART.A, CART.B, np.diag([1, unit]), dt=0.1)
        limits = [f"y1 + {weight / unit} * y2 <= 1", "y1 >= -1", f"abs(y2) <= {unit}"]
        return maximal_admissible_set(loop, limits)

    build(1e9).verify()
    assert build(1e9).polytope() == build(1).polytope()


def test_dead_time_is_seen_through():
    loop = LinearSystem.from_first_order(2.0, 10.0, 30.0, dt=1.0)
    admissible = maximal_admissible_set(loop, "abs(y1) <= 1")
    assert admissible.horizon == 30
    assert resting_range(admissible) == pytest.approx([-0.495, 0.495])


def test_rate_limit_on_the_reference():
    admissible = maximal_admissible_set(CART, [LIMITS[0], "0 <= rate(r) <= 2"])
    admissible.verify()
    allowed = [admissible.slack([0, 0], v, v_prev=0.1).min() > 0 for v in (0.09, 0.11, 0.29, 0.31)]
    assert allowed == [False, True, True, False]
    assert not admissible.Hdx.any()


def test_binding_names_the_limit_and_the_step():
    admissible = maximal_admissible_set(CART, LIMITS)
    assert admissible.binding([0, 0], 0.5)[0] == (LIMITS[2], 0, pytest.approx(1 - 4.585))
    assert admissible.binding([0.985, 0], 0.99)[0] == (LIMITS[0], None, pytest.approx(0))


def test_incremental_form_answers_by_the_model_or_asks_for_the_history():
    admissible = maximal_admissible_set(CART, LIMITS).to_incremental()
    assert admissible.to_incremental() is admissible
    assert admissible.contains([0, 0], 0.1) and not admissible.contains([0, 0], 0.11)
    with pytest.raises(InputError, match="give v_prev"):
        admissible.slack([0, 0], 0.1)


def test_is_immutable_and_survives_pickle_and_plain_lists():
    admissible = maximal_admissible_set(CART, LIMITS, incremental=True)
    names = (*MATRICES, "h", "row_limits", "row_steps")
    lists = {name: getattr(admissible, name).tolist() for name in names}
    restored = AdmissibleSet(system=CART, limits=LIMITS, incremental=True, **lists)
    for copy in (restored, pickle.loads(pickle.dumps(admissible))):
        assert all(np.array_equal(getattr(copy, n), getattr(admissible, n)) for n in names)
        with pytest.raises(ValueError, match="read-only"):
            copy.h[0] = 5
    with pytest.raises(AttributeError):
        admissible.epsilon = 0.5
    with pytest.raises(InputError, match="Hx has shape"):
        dataclasses.replace(admissible, Hx=admissible.Hx[1:])
    with pytest.raises(InputError, match="row_limits must hold whole numbers from -1 to 2"):
        dataclasses.replace(admissible, row_limits=admissible.row_limits + 1)
    for wrong, message in [
        ({"disturbance": (-1, 1)}, "choose one"),
        ({"models": [CART]}, "choose one"),
        ({"epsilon": np.nan}, "epsilon"),
        ({"exact": 3}, "exact must be"),
    ]:
        with pytest.raises(InputError, match=message):
            dataclasses.replace(admissible, **wrong)


def test_plot_labels_its_axes():
    ax = maximal_admissible_set(CART, LIMITS).plot(signals=["x2", "r"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x2", "r")


@pytest.mark.parametrize(
    ("system", "limits", "options", "error", "message"),
    [
        (LinearSystem([[1.02]], [1], dt=1), "x1 <= 1", {}, UnstableError, r"pole 1.02\); a gov"),
        (LinearSystem([[0.6, -0.8], [0.8, 0.6]], dt=1), "x1 <= 1", {}, UnstableError, "size 1"),
        (LinearSystem([[-1]], [1]), "x1 <= 1", {}, InputError, "discretize"),
        (CART, "sped <= 1", {}, UnknownNameError, "did you mean 'speed'"),
        (CART, [], {}, InputError, "no limit"),
        (CART, LIMITS, {"epsilon": 1}, InputError, "below 1"),
        (CART, LIMITS, {"epsilon": np.nan}, InputError, "epsilon"),
        (CART, "speed >= 0", {}, InfeasibleError, "strictly inside 'speed >= 0'"),
        (CART, "1 <= position <= 1", {}, InfeasibleError, "strictly inside"),
        (
            CART,
            [LIMITS[1], "position >= 2", "r <= 1"],
            {},
            InfeasibleError,
            "e 'position >= 2' and 'r",
        ),
        (LinearSystem(np.eye(501) / 2, dt=1), "x1 <= 1", {}, SizeLimitError, "at most 500"),
        (CART, "abs(1e200 * x1 + x2) <= 1", {}, SolverError, "overflow"),
        (CART, LIMITS, {"max_horizon": 19}, SizeLimitError, "not complete after 19 steps"),
        (*chain(4, 0, 1e-5), {}, SizeLimitError, "after 10000 steps .* damp the loop"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_refusals(system, limits, options, error, message):
    with pytest.raises(error, match=message):
        maximal_admissible_set(system, limits, **options)


def test_a_cap_that_is_just_reached_is_enough():
    assert maximal_admissible_set(CART, LIMITS, max_horizon=20).horizon == 20


def test_progress_rises_and_an_interrupt_gets_through(monkeypatch):
    seen = []

    def report(done):
        seen.append(done)
        if done == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(_horizon, "progress", lambda label, total: nullcontext(report))
    with pytest.raises(KeyboardInterrupt):
        maximal_admissible_set(*chain(4))
    assert seen == list(range(6))


@settings(max_examples=40)
@given(seeds, st.booleans())
def test_horizon_bound_holds(seed, incremental):
    loop = random_loop(np.random.default_rng(seed))
    limits = ["-0.3 <= y1 <= 1", "abs(rate(x1)) <= 4"]
    horizon = maximal_admissible_set(loop, limits, incremental=incremental).horizon
    assert horizon <= horizon_bound(loop, limits, incremental=incremental) <= 150


def test_horizon_bound_warns_of_a_barely_damped_loop_and_is_close_for_a_good_one():
    A = turn(1 - 1e-6, 1e-4)
    assert horizon_bound(LinearSystem(A, (np.eye(2) - A)[:, 0], dt=1), "abs(x1) <= 1") > 10_000
    assert 20 <= horizon_bound(CART, LIMITS) <= 40
    static = LinearSystem(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[2]], dt=1)
    assert horizon_bound(static, "abs(y1) <= 1") == 0
    with pytest.raises(InputError, match="epsilon above 0"):
        horizon_bound(CART, LIMITS, epsilon=0)
