"""Set-point tables over several loads."""

import casadi
import cvxpy
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from optctl import (
    PID,
    Equations,
    InfeasibleError,
    InputError,
    NonlinearPlant,
    OptctlWarning,
    Series,
    SetpointTable,
    export_c,
    load,
    optimize_setpoints,
    save,
)
from optctl.offline import SetpointLookup, setpoints_from_measurements

TORQUES, SPEEDS = np.arange(10.0, 151, 10), np.arange(100.0, 1001, 100)


def motor_at_rest(torque, speed, id):
    """Return the loss, the current and the voltage, in closed form."""
    w, iq = 4 * speed, torque / (6 * (0.07 - 3e-4 * id))
    d_flux, q_flux = 2e-4 * id + 0.07, 5e-4 * iq
    loss = 0.03 * (id**2 + iq**2) + w**2 * (d_flux**2 + q_flux**2) / 40
    return loss, np.hypot(id, iq), np.hypot(0.02 * id - w * q_flux, 0.02 * iq + w * d_flux)


def least_loss(torque, speed):
    loss, current, voltage = motor_at_rest(torque, speed, np.linspace(-300, 0, 30_001))
    return loss.min(initial=np.inf, where=(current <= 300) & (voltage <= 200))


def motor(s, p):
    w, d_flux, q_flux = 4 * s.speed, 2e-4 * s.id + 0.07, 5e-4 * s.iq
    rates = {"id": s.vd - 0.02 * s.id + w * q_flux, "iq": s.vq - 0.02 * s.iq - w * d_flux}
    outputs = {"torque": 6 * (d_flux * s.iq - q_flux * s.id), "voltage": casadi.hypot(s.vd, s.vq)}
    loss = 0.03 * (s.id**2 + s.iq**2) + w**2 * (d_flux**2 + q_flux**2) / 40
    return Equations(rates, outputs | {"loss": loss})


@pytest.fixture(scope="module")
def motor_map():
    plant = NonlinearPlant(
        motor,
        states=["id", "iq"],
        inputs=["vd", "vq", "speed"],
        outputs=["torque", "voltage", "loss"],
        nominal={"id": -30, "iq": 100, "vd": -40, "vq": 50, "speed": 200},
    )
    limits = ["sqrt(id^2 + iq^2) <= 300", "voltage <= 200"]
    loads, free = ["torque", "speed"], {"id": (-300, 0)}
    return optimize_setpoints(plant, loads, [TORQUES, SPEEDS], free, minimize="loss", limits=limits)


def test_the_motor_matches_brute_force(motor_map):
    table = motor_map.table
    best = np.vectorize(least_loss)(table["torque"], table["speed"])
    met = np.isfinite(best)
    assert_array_equal(table["feasible"], met)
    assert len(motor_map.infeasible) == (~met).sum() == 23
    loss, current, voltage = motor_at_rest(table["torque"], table["speed"], table["id"])
    assert (loss[met] <= best[met] * (1 + 1e-8)).all()
    assert_allclose(table["loss"][met], best[met], rtol=1e-4)
    assert current[met].max() <= 300
    assert voltage[met].max() == pytest.approx(200, abs=1e-6)  # the field is weakened


def test_an_infeasible_cell_holds_the_most_torque_at_its_speed(motor_map):
    table = motor_map.table
    for id, met in zip(*(table[n].reshape(table.shape).T for n in ("id", "feasible")), strict=True):
        assert (id[met == 0] == id[met == 1][-1]).all()


def test_the_edge_is_found_between_the_breakpoints(motor_map):
    assert (motor_map.edge[0] == 10).all()
    for speed, most in zip(SPEEDS, motor_map.edge[1], strict=True):
        assert least_loss(most - 0.01, speed) < np.inf
        assert most == 150 or least_loss(most + 0.01, speed) == np.inf


def test_limits_and_loss_are_checked_between_the_breakpoints(motor_map):
    at = np.meshgrid(TORQUES[1:] - 5, SPEEDS[1:] - 50, indexing="ij")
    loss, _, voltage = motor_at_rest(*at, motor_map.table(*at)["id"])
    found, met = motor_map.loss_between_percent, motor_map.table["feasible"].reshape(15, 10) > 0
    inside = np.isfinite(found)
    assert_array_equal(inside, met[1:, 1:])
    expected = 100 * np.maximum(loss / np.vectorize(least_loss)(*at) - 1, 0)
    assert_allclose(found[inside], expected[inside], atol=0.01)
    assert -1 < motor_map.margins()["voltage <= 200"] <= 200 - voltage[inside].max() < 0


def test_the_plot_shows_the_edge(motor_map):
    panels = motor_map.plot(ax=Figure(layout="constrained"))
    assert len(panels) == 2
    assert_array_equal(panels[0].lines[-1].get_ydata()[4:], motor_map.edge[1][4:])


def static(cost, loads, free):
    """Return a plant without states, whose one output is a function of its inputs."""
    names = [*loads, *free]
    return NonlinearPlant(
        lambda s, p: Equations({}, {"cost": cost(*(s[name] for name in names))}),
        states=[],
        inputs=names,
        outputs=["cost"],
    )


def solve(cost, axes, free="x", **options):
    loads, ranges = list("abc"[: len(axes)]), dict.fromkeys(free, (-2, 2))
    return optimize_setpoints(
        static(cost, loads, free), loads, axes, ranges, minimize="cost", **options
    )


def test_three_loads_and_four_setpoints_on_a_sphere():
    def cost(a, b, c, w, x, y, z):
        return 1 + (w - a) ** 2 + (x - b) ** 2 + (y - c) ** 2 + (z - a * b) ** 2

    result = solve(cost, [np.linspace(-1, 1, 4)] * 3, "wxyz", limits="w^2 + x^2 + y^2 + z^2 <= 0.8")
    a, b, c = (result.table[name] for name in "abc")
    wanted = np.array([a, b, c, a * b])
    nearest = wanted * np.minimum(1, 0.8**0.5 / np.linalg.norm(wanted, axis=0))
    assert_allclose([result.table[name] for name in "wxyz"], nearest, atol=1e-6)
    assert len(result.plot(ax=Figure(layout="constrained"))) == 5 * 3


def test_each_cell_gets_the_better_of_two_valleys():
    result = solve(lambda a, b, x: 2 + (x**2 - 1) ** 2 + (a - b) * x, [[0, 0.2, 0.4], [0.1, 0.3]])
    assert_array_equal(np.sign(result.table["x"]), np.sign(result.table["b"] - result.table["a"]))


def test_a_region_that_is_narrower_than_the_grid_and_lines_without_any():
    limits = ["abs(x - 0.3 * a - 0.05) <= 0.001", "a >= 0.5", "b <= 1.5"]
    result = solve(lambda a, b, x: 1 + x, [[0, 1, 2], [0, 1, 2]], limits=limits)
    assert result.table["feasible"].tolist() == [0, 0, 0, 1, 1, 0, 1, 1, 0]
    assert_allclose(result.table["x"], np.repeat([0.349, 0.349, 0.649], 3), atol=1e-7)
    assert_allclose(result.edge, [[0.5, 0.5, np.nan], [2, 2, np.nan]], atol=1e-3)


def test_slopes_and_directions_along_each_load_match_a_qp():
    a, b = np.linspace(0, 1, 7), np.array([0, 0.1, 0.3, 0.6, 1])
    shape = {"slope": {"x": {"a": 1.0, "b": 0.5}}, "monotonic": {"x": {"b": "rising"}}}
    result = solve(lambda a, b, x: 1 + (x - casadi.sin(3 * a + 4 * b)) ** 2, [a, b], **shape)
    x = cvxpy.Variable((7, 5))
    down, across = cvxpy.diff(x, axis=0), cvxpy.diff(x, axis=1)
    links = [cvxpy.abs(down) <= 1 / 6, across >= 0, across <= np.tile(0.5 * np.diff(b), (7, 1))]
    cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(x - np.sin(3 * a[:, None] + 4 * b))), links
    ).solve()
    assert_allclose(result.table["x"], x.value.ravel(), atol=1e-4)


def test_breakpoints_are_kept_where_the_map_bends():
    result = solve(
        lambda a, b, x: 1 + (x - casadi.fabs(a - 0.3) - b) ** 2, [np.linspace(0, 1, 11)] * 2
    )
    for fewer in (result.simplify(0.01), result.simplify(cells=6), result.simplify(0.01, 6)):
        assert_allclose(np.concatenate(list(fewer.table.axes.values())), [0, 0.3, 1, 0, 1])
        assert fewer.loss_percent.max() < 1e-6
    assert result.simplify(cells=4).loss_percent.max() == pytest.approx(100 * 0.42**2)
    with pytest.raises(InfeasibleError, match="allow more cells"):
        result.simplify(0.01, 4)


def test_a_simplified_map_keeps_its_loss_and_its_limits(motor_map):
    fine, fewer = motor_map.table, motor_map.simplify(0.5).table
    at, met = (fine["torque"], fine["speed"]), fine["feasible"] > 0
    loss, _, voltage = motor_at_rest(*at, fewer(*at)["id"])
    assert len(fewer) < len(fine)
    assert (loss <= 1.005 * fine["loss"])[met].all()
    assert voltage[met].max() <= 200 + 1e-6


def rig(size=500):
    random = np.random.default_rng(0)
    a, b, x, y = random.uniform(0, 1, (4, 2 * size))
    cost = 1 + (x - 0.5 - 0.25 * np.sin(3 * a) * b) ** 2 + (y - x) ** 2 + 0.1 * np.exp(a)
    log = {"a [A]": a, "b": b, "x": x, "y": y, "cost": cost + random.normal(0, 0.002, 2 * size)}
    return {name: values[a + b < 1.5][:size] for name, values in log.items()}


def test_measurements_give_a_map_that_stays_where_they_were_taken():
    log = rig()
    log["cost"][7] += 1
    with pytest.warns(OptctlWarning, match="measurement 8,"):
        table = setpoints_from_measurements(log, ["a", "b"], ["x", "y"], minimize="cost").table
    a, b, met = table["a"], table["b"], table["feasible"] > 0
    assert met[(a + b < 1.4) & (abs(a - b) < 0.95)].all()
    assert not met[a + b > 1.59].any()
    for name in "xy":
        assert_allclose(table[name][met], (0.5 + 0.25 * np.sin(3 * a) * b)[met], atol=0.02)
    assert table.units["a"] == "A"


def test_measured_columns_can_be_fixed():
    options = {"minimize": "cost", "fixed": {"b": 0.4, "y": 0.3}}
    table = setpoints_from_measurements(rig(), "a", "x", **options).table
    assert_allclose(table["x"], 0.4 + 0.05 * np.sin(3 * table["a"]), atol=0.01)
    with pytest.raises(InputError, match="cannot be held at 2"):
        setpoints_from_measurements(rig(60), "a", "x", minimize="cost", fixed={"b": 2})
    with pytest.raises(InputError, match="cannot be told apart"):
        setpoints_from_measurements(rig() | {"y": 1 - rig()["b"]}, "a", "x", **options)


def test_a_map_leads_a_series_that_saves_and_exports(motor_map, tmp_path):
    table = motor_map.table.select("id")
    inner = PID(2.0, dt=0.1, loops={"id": "vd"})
    whole = load(save(Series(SetpointLookup(table, measured="speed"), inner), tmp_path / "a.json"))
    assert (whole.ports.references, whole.ports.measurements) == (("torque_ref",), ("speed", "id"))
    for torque, speed, status in ((33, 456, "ok"), (80, 2000, "ok"), (81, 1000, "infeasible")):
        assert whole.step(torque, [speed, 0]) == pytest.approx(2 * table(torque, speed)["id"])
        assert whole.status == status
    assert export_c(whole, tmp_path).constant_bytes > 150 * 8


def test_a_table_over_one_load_is_a_controller_too():
    lookup = SetpointLookup(SetpointTable("a", {"a": [0, 2], "x": [1, 5]}), outputs="u")
    assert (lookup.ports.outputs, lookup.step(0.5, None)) == (("u",), 2)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ([[0, 1], [1, 0]], {}, "rising"),
        ([[0, 1], 2], {}, "one list for each of a, b"),
        ([np.arange(400)] * 2, {}, "fewer breakpoints"),
        ([[0, 1]] * 2, {"slope": {"x": {"c": 1}}}, "unknown load 'c'"),
        ([[0, 1]] * 2, {"limits": "x >= 3"}, r"at \(a, b\) = \(0, 0\)"),
        ([[0, 1]] * 2, {"limits": "abs(x - b) <= 0.1", "slope": {"x": {"b": 0.5}}}, "conflict"),
    ],
)
def test_bad_problems(axes, options, message):
    with pytest.raises((InputError, InfeasibleError), match=message):
        solve(lambda a, b, x: 1 + x**2, axes, **options)
