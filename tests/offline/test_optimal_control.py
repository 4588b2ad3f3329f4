import casadi
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from optctl import (
    Equations,
    InfeasibleError,
    InputError,
    Limit,
    NonlinearPlant,
    OptctlWarning,
    Profile,
    SizeLimitError,
    SolverError,
    simulate,
)
from optctl.offline import optimal_control
from optctl.offline.bound import _nlp
from optctl.offline.bound._blend import blended
from optctl.offline.bound._grid import choose_knots, windows

STEP = Profile.steps([0, 2], {"x": [0, 2]}, duration=4)
NOWHERE = np.empty(0, dtype=int)


def plant_of(rate, outputs=None, valid=None, **more):
    def equations(s, p):
        return Equations({"x": rate(s)}, outputs(s) if outputs else {}, valid(s) if valid else {})

    options = {"inputs": ["u"], "outputs": outputs and ["y"], "ranges": {"u": (-1, 1)}, **more}
    return NonlinearPlant(equations, states=["x"], **options)


@pytest.fixture(scope="module")
def tank():
    return plant_of(lambda s: s.u)


def test_a_ramp_at_full_speed_is_centered_on_the_step(tank):
    best = optimal_control(tank, STEP, "x", dt=0.02, initial=[0])
    assert best.cost == pytest.approx(1 / 4, abs=1e-4)  # two triangles of area 1/2, in 4 s
    assert best.result["x"] == pytest.approx(np.clip(best.result.time - 0.99, 0, 2), abs=0.011)
    assert len(best.plot("x")) == 1


def test_squares_give_the_same_ramp(tank):
    best = optimal_control(tank, STEP, {"x": 3}, dt=0.02, initial=[0], cost="squared")
    assert best.cost == pytest.approx(3 * (2 / 3) / 4, rel=1e-3)


@pytest.mark.parametrize("cost", ["absolute", "relative"])
@pytest.mark.parametrize("options", [{}, {"window": 9.0}, {"spacing": 0.3}])
def test_a_lag_with_limits_and_a_load_meets_a_linear_program(cost, options):
    loaded = {"inputs": ["u", "load"], "disturbances": ["load"], "nominal": {"x": 1, "u": 1}}
    lag = plant_of(lambda s: s.u - s.x - s.load, ranges={"u": (0, 4)}, **loaded)
    columns = {"x_ref": [1, 3, 0.5, 2], "load": [0, 0, 0.4, 0.4], "top": [9, 2.5, 9, 9]}
    profile = Profile.steps([0, 3, 8, 13], columns, duration=18)
    limits = [Limit("x <= top", margin=0.1), "abs(rate(u)) <= 3"]
    best = optimal_control(lag, profile, "x", dt=0.1, limits=limits, cost=cost, **options)

    wanted, load, top = profile.sample(0.1).values()
    n, pole = len(wanted), np.exp(-0.1)
    ages = np.subtract.outer(np.arange(n), np.arange(n)) - 1
    G = np.where(ages >= 0, (1 - pole) * pole**ages, 0)
    free, one, zero = pole ** np.arange(n) - G @ load, np.eye(n), np.zeros((n, n))
    moves, first = one - np.eye(n, k=-1), one[0]
    exact = scipy.optimize.linprog(
        np.append(np.zeros(n), 1 / wanted if cost == "relative" else np.ones(n)) / n,
        np.block([[G, -one], [-G, -one], [G, zero], [moves, zero], [-moves, zero]]),
        np.concatenate([wanted - free, free - wanted, top - 0.1 - free, 0.3 + first, 0.3 - first]),
        bounds=[(0, 4)] * n + [(0, None)] * n,
    )
    assert best.cost == pytest.approx(exact.fun, rel=0.03 if "spacing" in options else 1e-3)
    assert best.result.margins()["x <= top"].worst_margin == pytest.approx(0.1, abs=5e-3)


def test_a_stiff_nonlinear_plant_with_a_jump_and_a_nonlinear_limit():
    def jumping(s):
        return {"y": s.x + casadi.if_else(s.x < 1.5, 0, 0.1)}

    sizes = {"ranges": {"u": (0, 27)}, "nominal": {"x": 1, "u": 1}}
    plant = plant_of(lambda s: 1e3 * (s.u - s.x**3), jumping, **sizes)
    profile = Profile.steps([0, 1, 2], {"y": [1, 1.9, 3]}, duration=3)
    best = optimal_control(plant, profile, "y", dt=0.1, limits="x * u <= 16")
    assert best.result["u"][[5, 15, 25]] == pytest.approx([1, 1.8**3, 8], rel=1e-3)


def test_the_run_is_a_simulation_and_stays_in_the_valid_region():
    plant = plant_of(lambda s: s.u - s.x, valid=lambda s: {"dry": s.x}, nominal={"x": 1, "u": 1})
    run = optimal_control(plant, Profile([5, 8], {"x": -1}), "x", dt=0.1).result
    assert run.time[0] == 5
    assert run["x"][-1] == pytest.approx(0.02, abs=1e-4)
    assert np.array_equal(simulate(plant, None, {"u": run["u"]}, dt=0.1)["x"], run["x"])


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_answer_does_not_depend_on_the_unit(unit):
    plant = plant_of(lambda s: unit * s.u - s.x, nominal={"x": unit / 2, "u": 0.5})
    demand = Profile([0, 2], {"x": 0.9 * unit})
    best = optimal_control(plant, demand, "x", dt=0.1, limits=f"x <= {0.6 * unit}")
    fastest = np.minimum(1 - np.exp(-best.result.time) / 2, 0.6)
    assert best.result["x"] / unit == pytest.approx(fastest, abs=1e-4)


def test_the_guess_picks_the_local_optimum():
    plant = plant_of(lambda s: s.u - s.x, lambda s: {"y": s.x**2})
    for sign in (1, -1):
        guess = simulate(plant, None, {"u": sign * 0.9}, dt=0.1, duration=2)
        run = optimal_control(plant, Profile([0, 3], {"y": 0.25}), "y", dt=0.1, guess=guess).result
        assert run["x"][-1] == pytest.approx(sign * 0.5, abs=1e-3)


def test_knots_are_added_where_the_replay_breaks_a_limit():
    def spring(s, p):
        return Equations({"x": s.speed, "speed": 25 * (s.u - s.x) - 2 * s.speed})

    plant = NonlinearPlant(spring, states=["x", "speed"], inputs=["u"], ranges={"u": (0, 9)})
    demand = Profile([0, 6], {"x": 2})
    run = optimal_control(plant, demand, "x", dt=0.05, limits="x <= 1", spacing=1.0).result
    assert run["x"].max() == pytest.approx(1, abs=0.006)  # on the first knots it is 1.03


def test_a_breach_that_no_knot_mends_is_reported():
    plant = plant_of(lambda s: 8 * (s.u - s.x), ranges={"u": (0, 9)})
    profile = Profile.steps([0, 1], {"x": 0, "floor": [-1, 1]}, duration=2)
    with pytest.warns(OptctlWarning, match="breaks 'x >= floor' by 0.02"):
        optimal_control(plant, profile, "x", dt=0.25, limits="x >= floor")


def test_failures_raise(tank, monkeypatch):
    with pytest.raises(InfeasibleError, match="from 0 to 3.9 s"):
        optimal_control(tank, STEP, "x", dt=0.1, initial=[0], limits="x >= x_demand + 1")
    with pytest.raises(InfeasibleError, match="the start breaks 'x >= 0.5' by 0.5"):
        optimal_control(tank, STEP, "x", dt=0.1, initial=[0], limits="x >= 0.5")
    unstable = plant_of(lambda s: s.u + 3 * s.x, valid=lambda s: {"it fell": 1 - s.x**2})
    with pytest.raises(SolverError, match="replay .* it fell"):
        optimal_control(unstable, Profile([0, 20], {"x": 0.2}), "x", dt=0.2)
    monkeypatch.setitem(_nlp._SETTINGS, "max_iter", 1)
    with pytest.raises(SolverError, match="Maximum_Iterations"):
        optimal_control(tank, STEP, "x", dt=0.1, initial=[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": "tank"}, "takes a NonlinearPlant"),
        ({"track": "z"}, "signal to track"),
        ({"track": "u"}, "to be tracked"),
        ({"track": {"x": -1}}, "weight of x"),
        ({"controls": []}, "nothing to optimize"),
        ({"cost": "relative"}, "is 0 in places"),
        ({"cost": "square"}, "squared"),
        ({"limits": "z <= 1"}, "in the limit"),
        ({"spacing": 0.15}, "not a multiple"),
        ({"window": 0}, "window must be"),
        ({"window": 0.2}, "too short"),
        ({"guess": [1]}, "what simulate returned"),
        ({"profile": Profile([0, 1], {"x": 1, "laod": 1})}, "laod"),
    ],
)
def test_bad_input_is_named(tank, change, message):
    usual = {"plant": tank, "profile": STEP, "track": "x", "dt": 0.1, "initial": [0]}
    with pytest.raises(InputError, match=message):
        optimal_control(**usual | change)


def test_a_window_that_is_too_large_is_refused(tank):
    with pytest.raises(SizeLimitError, match="shorten the window"):
        optimal_control(tank, STEP, "x", dt=5e-5, initial=[0], window=4)


def test_a_state_that_piles_up_keeps_its_floor_from_window_to_window():
    def equations(s, p):
        return Equations({"x": s.u - s.x, "store": 0.5 - s.u})

    plant = NonlinearPlant(
        equations,
        states=["x", "store"],
        inputs=["u"],
        nominal={"store": 2.0},
        ranges={"u": (0, 1)},
        accumulating=["store"],
    )
    wanted = Profile.steps([0], {"x": [1.0]}, duration=12)
    best = optimal_control(
        plant, wanted, "x", dt=0.1, limits="2 * store >= 2", initial=[0, 2], window=4
    )
    # Half a unit flows in each second, and the store may give one unit more.
    assert best.result["store"].min() == pytest.approx(1, abs=1e-3)
    assert 0.1 * best.result["u"][:-1].sum() == pytest.approx(0.5 * 11.9 + 1, abs=0.01)


def test_a_blend_is_exact_away_from_the_jump_and_continuous_at_it():
    x = casadi.SX.sym("x")
    inside = casadi.logic_and(x > 1, x <= 2)
    exact = casadi.Function("f", [x], [casadi.if_else(inside, casadi.sqrt(x - 0.5), 3 * x)])
    smooth = blended(exact, [np.array([3.0])])
    far = np.array([[0.0, 0.97, 1.03, 1.95, 2.05]])
    assert smooth(far).full() == pytest.approx(exact(far).full())
    assert np.abs(np.diff(smooth(np.linspace(0.9, 2.1, 2000)[None]).full())).max() < 0.1


@given(st.integers(1, 200), st.integers(1, 20), st.integers(0, 199), st.floats(0.1, 300))
def test_knots_resolve_a_jump_and_windows_cover_them(rows, longest, jump, samples):
    column = 1.0 + (np.arange(rows) > jump)
    knots = choose_knots(column[:, None], longest, NOWHERE)
    assert np.diff(knots).max(initial=1) <= longest
    assert np.array_equal(np.interp(np.arange(rows), knots, column[knots]), column)
    parts = list(windows(knots, samples))
    assert {k for part in parts for k in range(part.start, part.stop)} == set(range(len(knots)))
    assert all(np.ptp(knots[part]) < samples for part in parts)
