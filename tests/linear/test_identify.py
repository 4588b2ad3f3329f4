import numpy as np
import pytest
import scipy.signal

from optctl import InputError, LinearSystem, OptctlWarning, identify, read_table

A = [[-0.5, 2, 0], [-2, -0.5, 1], [0, 0, -3]]
B, C = [[1, 0], [0, 500], [2, -900]], [[1, 0, 0.5], [0, 0.01, 0]]
TRUE = LinearSystem(A, B, C, inputs=["a", "b"], outputs=["y", "z"])


def record(system, rows=1500, noise=0.0, seed=0, hold=8):
    """Return a log about u = (5, 0.005) and y = 100, made by SciPy from a state not at rest."""
    rng = np.random.default_rng(seed)
    m = len(system.inputs)
    u = np.repeat(rng.uniform(-1, 1, (rows // hold + 1, m)), hold, axis=0)[:rows] * [1, 1e-3][:m]
    parts = (system.A, system.B, system.C, system.D, system.dt)
    time, y, _ = scipy.signal.dlsim(parts, u, x0=0.1 * np.eye(len(system.A))[0])
    y = 100 + y + noise * y.std(axis=0) * rng.normal(size=y.shape)
    columns = np.hstack([u + [5, 0.005][:m], y]).T
    return {"time": time, **dict(zip(system.inputs + system.outputs, columns, strict=True))}


def impulse(system, steps=30):
    powers = (np.linalg.matrix_power(system.A, k) for k in range(steps))
    return np.array([system.D, *(system.C @ power @ system.B for power in powers)])


def test_recovers_the_system_and_its_operating_point():
    true = TRUE.discretize(0.1)
    found = identify(record(true), ["a", "b"], ["y", "z"], disturbances="b")
    system = found.system
    assert (found.order, system.dt, system.disturbances) == (3, 0.1, ("b",))
    np.testing.assert_allclose(impulse(system), impulse(true), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(system.y0, 100 + true.dc_gain() @ (system.u0 - [5, 0.005]))


@pytest.mark.parametrize("dt", [0.02, 0.07, 0.3])
def test_the_model_at_another_rate_is_the_plant_sampled_at_that_rate(dt):
    found = identify(record(TRUE.discretize(0.1)), ["a", "b"], ["y", "z"], dt=dt, order=3)
    expected = impulse(TRUE.discretize(dt))
    np.testing.assert_allclose(impulse(found.system), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_in_noise_the_fit_is_what_the_noise_leaves(seed):
    true = TRUE.discretize(0.1)
    found = identify(record(true, 3000, 0.1, seed), ["a", "b"], ["y", "z"])
    assert found.order == 3
    assert list(found.fit_percent.values()) == pytest.approx([90, 90], abs=2)
    np.testing.assert_allclose(np.log(found.system.poles()), np.log(true.poles()), rtol=0.15)


def test_a_slow_plant_that_is_logged_fast():
    true = LinearSystem.from_transfer([1], [1, 0.6, 1]).discretize(0.005)
    found = identify(record(true, 12000, 0.3, hold=300), "u1", "y1", order=2)
    np.testing.assert_allclose(np.log(found.system.poles()), np.log(true.poles()), rtol=0.03)


def test_a_slight_drift_does_not_spoil_the_gain():
    log = record(LinearSystem.from_first_order(2.0, 1.0, dt=0.1), noise=0.05)
    log["y1"] += 2.5e-4 * np.cumsum(log["u1"] - 5) + 3e-4 * log["time"]
    found = identify(log, "u1", "y1")
    assert found.order == 1
    assert found.system.dc_gain() == pytest.approx(2, rel=0.02)


def test_a_log_that_is_too_short_for_the_plant_warns():
    with pytest.warns(OptctlWarning, match="steady gain is in doubt"):
        identify(record(LinearSystem.from_first_order(2.0, 100.0, dt=0.1)), "u1", "y1")


def test_the_held_out_rows_have_no_part_in_the_model():
    log = record(TRUE.discretize(0.1), noise=0.05)
    honest = identify(log, ["a", "b"], "y")
    log["y"][1050:] += 3
    with pytest.warns(OptctlWarning, match="fits the held-out data poorly"):
        misled = identify(log, ["a", "b"], "y")
    np.testing.assert_array_equal(misled.system.A, honest.system.A)
    held, model = log["y"][1050:], misled.simulated["y"][1050:]
    expected = 100 * (1 - np.linalg.norm(held - model) / np.linalg.norm(held - held.mean()))
    assert misled.fit_percent["y"] == pytest.approx(expected)


def test_dead_time_and_feedthrough():
    def plant(dt):
        return LinearSystem.from_transfer([[[3], [900, 200]]], [4, 1], [[6.0, 0.0]], dt=dt)

    found = identify(
        record(plant(1.0), 400), ["u1", "u2"], "y1", delay={"u1": 6}, feedthrough="u2", dt=0.5
    )
    assert found.order == 1
    np.testing.assert_allclose(impulse(found.system), impulse(plant(0.5)), rtol=1e-6, atol=1e-8)


def test_a_log_from_a_file_with_missing_rows(tmp_path):
    log = record(LinearSystem.from_first_order(2.0, 3.0, dt=0.1), 1000)
    rows = np.column_stack([1000 * log["time"], log["u1"], log["y1"]])
    header = "Time [ms];Valve [%];Flow [g/s]"
    np.savetxt(
        tmp_path / "log.csv",
        rows[np.arange(1000) % 56 != 3],
        "%.9g",
        ";",
        header=header,
        comments="",
    )
    found = identify(read_table(tmp_path / "log.csv"), "valve", "flow", order=1)
    assert found.system.dc_gain() == pytest.approx(2, rel=1e-3)
    assert (found.system.dt, found.system.units) == (0.1, {"valve": "%", "flow": "g/s"})
    assert found.plot()[0].get_ylabel() == "flow [g/s]"


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda log: log | {"a": 0 * log["a"] + 3}, {}, "a is constant"),
        (lambda log: log | {"b": 2 * log["a"]}, {}, "a and b move together"),
        (
            lambda log: log | {"y": np.where(log["time"] > 13, 100, log["y"])},
            {"order": 1},
            "held-out",
        ),
        (lambda log: log | {"y": np.where(log["time"] > 9, np.nan, 1)}, {}, "NaN"),
        (lambda log: log | {"time": log["time"][::-1]}, {}, "must rise"),
        (lambda log: {k: v[:20] for k, v in log.items()}, {}, "20 rows"),
        (lambda log: {k: v for k, v in log.items() if k != "time"}, {}, "'time'"),
        (lambda log: "log.csv", {}, "read_table"),
        (dict, {"outputs": "a"}, "twice"),
        (dict, {"outputs": "Y2"}, "unknown column"),
        (dict, {"order": 25}, "too few"),
        (dict, {"order": 99}, "limit is 30"),
        (dict, {"holdout": 1}, "share"),
        (dict, {"form": "third-order"}, "unknown form"),
        (dict, {"form": "first-order", "order": 2}, "for state space"),
        (dict, {"inputs": [9]}, "no column 9"),
        (dict, {"inputs": 1.5}, "list of names"),
        (lambda log: [log | {f"w [{u}]": log["y"]} for u in "KF"], {"outputs": "w"}, "F and K"),
        (dict, {"delay": {"a": 1e9}}, "quarter of the log"),
    ],
)
def test_bad_logs(spoil, options, message):
    log = spoil(record(TRUE.discretize(0.1), 200))
    with pytest.raises(InputError, match=message):
        identify(log, **{"inputs": ["a", "b"], "outputs": "y", **options})
