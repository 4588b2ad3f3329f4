import itertools

import casadi
import numpy as np
import pytest
import scipy.optimize

from optctl import (
    Equations,
    InfeasibleError,
    InputError,
    NonlinearPlant,
    OptctlWarning,
    optimize_setpoints,
)

LOADS = np.linspace(0, 1, 6)


def plant_with(worth, **options):
    """At rest x = u, so the objective is any function of the load d and the set-point x."""
    return NonlinearPlant(
        lambda s, _: Equations({"x": s.u - s.x}, {"worth": worth(s.d, s.x)}),
        states=["x"], inputs=["u", "d"], outputs=["worth"], disturbances=["d"], **options,
    )  # fmt: skip


def solve(worth, loads=LOADS, **options):
    return optimize_setpoints(
        plant_with(worth), "d", loads, {"x": (-2, 2)}, maximize="worth", **options
    )


def test_a_reactor_runs_at_its_known_best_residence_time():
    """For A -> B -> C in a stirred tank, B peaks at a flow of sqrt(k1 k2)."""

    def tank(s, _):
        rates = {"a": s.flow * (1 - s.a) - s.k1 * s.a, "b": s.k1 * s.a - (s.flow + 0.5) * s.b}
        return Equations(rates)

    nominal = {"a": 0.5, "b": 0.33, "flow": 1, "k1": 1}
    plant = NonlinearPlant(tank, states=["a", "b"], inputs=["flow", "k1"], nominal=nominal)
    k1 = np.array([0.2, 1, 3, 8])
    result = optimize_setpoints(plant, "k1", k1, {"flow": (0.05, 5)}, maximize="b")
    np.testing.assert_allclose(result.table["flow"], np.sqrt(0.5 * k1), rtol=1e-6)
    assert not result.loss_percent.any()


@pytest.mark.parametrize("seed", range(12))
def test_brute_force_never_wins_with_many_peaks_a_jump_and_limits(seed):
    a, b, c, edge, low = np.random.default_rng(seed).uniform(
        [2, -3, -0.5, -1, -2], [7, 3, 0.5, 1, 0]
    )

    def worth(d, x):
        return 5 + casadi.sin(a * x + b * d) + c * x + casadi.if_else(x < edge + d / 3, 0, c)

    result = solve(worth, limits=[f"u >= {low} + d^2", "x * d <= 1.1"])
    for d, found, value in zip(LOADS, result.table["x"], result.table["worth"], strict=True):
        x = np.linspace(low + d**2, min(2, 1.1 / max(d, 0.1)), 4001)
        assert x[0] - 1e-8 <= found <= x[-1] + 1e-8
        assert value == pytest.approx(float(worth(d, casadi.DM(found))), abs=1e-9)
        assert value >= worth(d, casadi.DM(x)).full().max() - 1e-6


def test_an_optimum_on_a_jump_stays_on_its_good_side():
    result = solve(lambda d, x: casadi.if_else(x < 0.3 + d, 0, 5) - x)
    gap = result.table["x"] - (0.3 + LOADS)
    assert ((gap > 1e-10) & (gap < 1e-5)).all()


def test_an_optimum_on_a_kink():
    result = solve(lambda d, x: 3 - casadi.fabs(x - 0.777 * d))
    np.testing.assert_allclose(result.table["x"], 0.777 * LOADS, atol=1e-6)


def test_a_band_between_two_grid_points_is_searched_at_both_ends():
    result = solve(lambda d, x: 1 + (x - 0.52 - 0.06 * d) ** 2, limits="0.52 <= u <= 0.58")
    np.testing.assert_allclose(result.table["x"], [0.58] * 3 + [0.52] * 3, atol=1e-5)
    assert (result.causes == "breaks 0.52 <= u <= 0.58").all()


def test_two_set_points_on_a_curved_limit():
    plant = NonlinearPlant(
        lambda s, _: Equations({"x": s.u - s.x, "y": s.v - s.y}),
        states=["x", "y"], inputs=["u", "v", "d"],
    )  # fmt: skip
    result = optimize_setpoints(
        plant, "d", LOADS, {"x": (-2, 2), "y": (-2, 2)}, minimize="-x - d * y",
        limits="x^2 + y^2 <= 1",
    )  # fmt: skip
    np.testing.assert_allclose(result.table["y"], LOADS / np.hypot(1, LOADS), atol=1e-6)
    assert result.values[-1, 0, 0] == pytest.approx(4)
    assert len(result.plot()) == 2


def test_a_monotonic_table_is_the_isotonic_regression():
    def target(d):
        return d + 0.6 * casadi.sin(9 * d)

    loads = np.linspace(0, 1, 15)
    result = solve(lambda d, x: 4 - (x - target(d)) ** 2, loads, monotonic={"x": "rising"})
    wanted = target(loads).full().ravel()
    expected = scipy.optimize.isotonic_regression(wanted).x
    np.testing.assert_allclose(result.table["x"], expected, atol=1e-4)
    np.testing.assert_allclose(result.optimum["x"], wanted, atol=1e-6)
    np.testing.assert_allclose(result.loss_percent, 25 * (expected - wanted) ** 2, atol=2e-3)


def test_a_slope_limit_picks_the_best_ridge_for_the_whole_table():
    """The peak at -1 is the higher at the first two loads only, and a table cannot cross over."""

    def worth(d, x):
        return 1 + casadi.exp(-20 * (x + 1) ** 2) + (0.7 + d) * casadi.exp(-20 * (x - 1) ** 2)

    result = solve(worth, slope={"x": 0.5})
    np.testing.assert_allclose(result.optimum["x"], [-1, -1, 1, 1, 1, 1], atol=1e-5)
    np.testing.assert_allclose(result.table["x"], 1, atol=1e-5)
    np.testing.assert_allclose(result.loss_percent, [15, 5, 0, 0, 0, 0], atol=1e-5)


def test_simplify_keeps_the_fewest_rows():
    loads = np.linspace(0, 1, 10)
    ridge = np.sin(4 * loads)
    result = solve(lambda d, x: 1 - (x - casadi.sin(4 * d)) ** 2, loads)

    def loss(rows):
        return 100 * (np.interp(loads, loads[rows], ridge[rows]) - ridge) ** 2

    subsets = [[0, *s, 9] for k in range(9) for s in itertools.combinations(range(1, 9), k)]
    for allowed in (0.01, 0.7, 3, 500):
        short = result.simplify(allowed)
        assert len(short.table) == next(len(s) for s in subsets if loss(s).max() <= allowed)
        rows = np.searchsorted(loads, short.table.breakpoints)
        np.testing.assert_allclose(short.loss_percent, loss(rows), atol=1e-4)
        assert short.loss_percent.max() <= allowed


def test_simplify_keeps_the_limits_and_margins_look_between_rows():
    result = solve(lambda d, x: 10 + x, limits="x <= d^2")
    assert len(result.simplify(50).table) == len(LOADS)
    assert result.margins()["x <= d^2"] == pytest.approx(-0.01, abs=1e-6)


def test_a_reserve_keeps_the_input_from_its_ends():
    plant = plant_with(lambda d, x: 5 + x, ranges={"u": (-1, 1)})
    for reserve, expected in (({}, 1), ({"u": 0.1}, 0.8)):
        result = optimize_setpoints(
            plant, "d", 0, {"x": (-2, 2)}, maximize="worth", reserve=reserve
        )
        assert result.table["u"] == pytest.approx(expected, abs=1e-6)


def test_infeasible_loads_are_left_out_with_their_cause():
    def tank(s, _):
        return Equations({"x": s.u - s.x}, valid={"it overflows": 0.9 - s.d})

    plant = NonlinearPlant(tank, states=["x"], inputs=["u", "d"])
    with pytest.warns(OptctlWarning, match=r"d = 0 \(breaks d >= 0.1\); d = 1 \(.*overflows"):
        result = optimize_setpoints(
            plant, "d", LOADS, {"x": (0, 1)}, maximize="x", limits="d >= 0.1"
        )
    assert list(result.infeasible) == [0, 1]
    np.testing.assert_array_equal(result.table.breakpoints, LOADS[1:-1])


def test_conflicts_raise():
    with pytest.raises(InfeasibleError, match="breaks x >= 3"):
        solve(lambda d, x: x, limits="x >= 3")
    with pytest.raises(InfeasibleError, match="within this slope"):
        solve(lambda d, x: x, limits="abs(x - d) <= 0.01", slope={"x": 0.5})
    with pytest.raises(InfeasibleError, match="not a number"):
        solve(lambda d, x: casadi.sqrt(x - 5))
    with pytest.raises(InfeasibleError, match="already loses"):
        solve(lambda d, x: 1 - (x - d) ** 2, slope={"x": 0}).simplify(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"minimize": "x"}, "either maximize"),
        ({"maximize": "wort"}, "did you mean 'worth'"),
        ({"maximize": "2"}, "names no signal"),
        ({"free": {"x": (1, 0)}}, "lowest value first"),
        ({"free": ["x"]}, "no set-point is free"),
        ({"free": {"d": (0, 1)}}, "name it once"),
        ({"fixed": {"u": 1}}, "takes 2 signals"),
        ({"fixed": ["u"]}, "fixed by name"),
        ({"reserve": 0.1}, "reserve by input"),
        ({"breakpoints": [1, 0]}, "rising"),
        ({"breakpoints": np.arange(501)}, "limit is 500"),
        ({"grid": 10**6}, "coarser grid"),
        ({"slope": 0.1}, "by set-point"),
        ({"slope": {"u": 1}}, "unknown free set-point"),
        ({"monotonic": {"x": "up"}}, "unknown direction"),
        ({"reserve": {"u": 0.1}}, "input with a range"),
        ({"limits": "y <= 1"}, "unknown signal"),
        ({"plant": "fuel-cell"}, "NonlinearPlant"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {
        "plant": plant_with(lambda d, x: x), "schedule": "d", "breakpoints": LOADS,
        "free": {"x": (0, 1)}, "maximize": "worth",
    }  # fmt: skip
    with pytest.raises(InputError, match=message):
        optimize_setpoints(**arguments | changes)
