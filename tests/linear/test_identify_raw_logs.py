"""Logs as plants give them: single steps, dead times, faults, drift, and tests under feedback."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from optctl import LinearSystem, OptctlWarning, SizeLimitError, identify, read_table
from optctl.linear import frequency_response
from optctl.linear.identification._noise import Noise


def respond(numerator, denominator, delay, u):
    """Return SciPy's samples of a plant that rests at the first input, one second apart."""
    top, bottom, _ = scipy.signal.cont2discrete((numerator, denominator), 1.0)
    return np.pad(scipy.signal.lfilter(top[0], bottom, u - u[0]), (delay, 0))[: len(u)]


def steps(rows=2400, hold=80, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows // hold + 1), hold)[:rows]


def logged(u, y, noise=0.02, seed=0):
    scatter = noise * np.random.default_rng(seed + 100).normal(size=len(y))
    return {"time": np.arange(float(len(y))), "u": 40 + u, "y": 300 + y + scatter}


def oven(seed=0, noise=0.02):
    u = steps(seed=seed)
    return logged(u, respond([1.5], [30, 1], 12, u), noise, seed)


def assert_is_the_oven(found, tolerance=0.02):
    assert found.system.dc_gain() == pytest.approx(1.5, rel=tolerance)
    assert found.delay["u"] == pytest.approx(12, abs=1.2)


@pytest.mark.parametrize(
    ("denominator", "delay", "at", "options"),
    [
        ([2520, 158, 1], 0, 10, {}),
        ([2520, 158, 1], 0, 10, {"order": 2}),
        ([2520, 158, 1], 0, 1, {"form": "first-order"}),
        ([20, 1], 25, 30, {}),  # the last third of the log is at rest
        ([20, 1], 5, 650, {}),  # the step comes in the last third
        ([400, 12, 1], 10, 20, {}),
        (np.poly([-1 / 40] * 4) * 40**4, 0, 20, {}),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_the_gain_of_a_single_step(denominator, delay, at, options, seed):
    u = 50.0 * (np.arange(800) >= at)
    log = logged(u, respond([0.7], denominator, delay, u), 0.15, seed)
    log["y"] = 0.32 * np.round(log["y"] / 0.32)
    found = identify(log, "u", "y", **options)
    assert found.system.dc_gain() == pytest.approx(0.7, rel=0.03)
    assert found.fit_percent["y"] > 90
    assert not found.held_out.any() and not found.left_out


def test_a_step_test_that_begins_in_motion():
    u = 50.0 * (np.arange(900) >= 200)
    y = respond([0.7], [100, 1], 8, u) + 20 * np.exp(-np.arange(900) / 100)
    assert identify(logged(u, y, 0.15), "u", "y").system.dc_gain() == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize("jitter", [0.05, 0.5])
@pytest.mark.parametrize("options", [{}, {"order": 1}])
def test_a_known_dead_time_in_a_log_with_jitter(jitter, options):
    log = oven()
    log["time"] += np.random.default_rng(1).uniform(0, jitter, 2400)
    found = identify(log, "u", "y", dt=3.0, delay={"u": 12}, **options)
    assert_is_the_oven(found)
    assert (len(found.system.A), found.delay) == (1 + 4, {"u": 12})
    assert identify(log, "u", "y", **options, delay={"u": 12}).system.dt == 1.0


@pytest.mark.parametrize("form", ["first-order", "state-space"])
def test_a_dead_time_between_two_samples_of_the_model(form):
    system = identify(oven(noise=0.0), "u", "y", dt=5.0, form=form).system
    expected = LinearSystem.from_first_order(1.5, 30, 12, dt=5.0)
    ours, theirs = (frequency_response(one, [0.01, 0.1]).values for one in (system, expected))
    np.testing.assert_allclose(ours, theirs, rtol=0.015)


def test_columns_by_number(tmp_path):
    log = oven()
    rows = np.column_stack(list(log.values()))
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t [s],u [%],y [K]", comments="")
    for source in (log, read_table(tmp_path / "log.csv")):
        assert_is_the_oven(found := identify(source, 2, [np.int64(3)]))
    assert found.system.units == {"u": "%", "y": "K"}


@pytest.mark.parametrize(
    ("numerator", "denominator", "form"),
    [
        ([1.5], [30, 1], "first-order"),
        ([1.5], [300, 40, 1], "second-order"),
        ([1.5], [100, 3, 1], "second-order"),
        ([-30, 1.5], [300, 40, 1], "second-order"),  # it first goes the wrong way
    ],
)
def test_the_form_and_the_lag_are_found(numerator, denominator, form):
    u = steps()
    found = identify(logged(u, respond(numerator, denominator, 17, u)), "u", "y")
    channel = found.channels["y"]["u"]
    assert (found.form, found.left_out, found.drift) == (form, (), {"y": 0})
    assert channel.numerator == pytest.approx(numerator, rel=0.03)
    assert channel.denominator == pytest.approx(denominator, rel=0.05)
    assert channel.delay == pytest.approx(17, abs=0.5)
    assert found.noise["y"] == pytest.approx(0.02, rel=0.1)


def test_state_space_takes_over_where_lags_fall_short():
    u = steps(hold=30)
    y = respond([1.0], [40, 1], 20, u) + respond([0.5], [9, 0.6, 1], 20, u)
    found = identify(logged(u, y), "u", "y")
    assert (found.form, found.order, found.delay) == ("state-space", 3, {"u": 20})
    assert found.system.dc_gain() == pytest.approx(1.5, rel=0.01)


def test_each_channel_of_a_column_has_its_own_dead_time():
    """Wood and Berry's distillation column, and a third input that does nothing."""
    gains, lags, delays = (
        [[12.8, -18.9], [6.6, -19.4]],
        [[16.7, 21], [10.9, 14.4]],
        [[1, 3], [7, 3]],
    )
    u = [steps(1500, hold, seed) for seed, hold in enumerate((37, 50, 43))]
    log = {"time": np.arange(1500.0), "a": u[0], "b": u[1], "idle": u[2]}
    for i, name in enumerate("yz"):
        log[name] = sum(respond([gains[i][j]], [lags[i][j], 1], delays[i][j], u[j]) for j in (0, 1))
        log[name] += np.random.default_rng(i + 5).normal(0, 0.3, 1500)
    found = identify(log, ["a", "b", "idle"], ["y", "z"])
    np.testing.assert_allclose(found.system.dc_gain()[:, :2], gains, rtol=0.02)
    found_delays = [[one.delay for one in row.values()] for row in found.channels.values()]
    np.testing.assert_allclose(found_delays, np.pad(delays, ((0, 0), (0, 1))), atol=0.4)
    assert found.delay == pytest.approx({"a": 1, "b": 3, "idle": 0}, abs=0.4)


def test_each_fault_is_left_out_and_named():
    log = oven()
    log["y"] += np.linspace(0, 10, 2400)
    log["y"][[100, 700, 701]] += [5, -900, -900]
    log["y"][1000:1100] = log["y"][1000]
    log["y"][[5, 1500, 2000]] = log["u"][333] = np.nan
    log["u"][900] = 9999
    rows = np.r_[:400, 399:1200, 1300:2400]
    found = identify({name: values[rows] for name, values in log.items()}, "u", "y")
    assert_is_the_oven(found, 0.005)
    assert found.drift["y"] == pytest.approx(10, rel=0.01)
    assert found.fit_percent["y"] > 95
    assert found.left_out == (
        "1 row whose time the next row repeats",
        "1 cell of u without a number",
        "3 cells of y without a number",
        "1 gap, the longest from 1200 to 1299 s",
        "1 spike in u",
        "2 spikes in y",
        "99 stuck readings of y, most from 1001 to 1099 s",
    )


@pytest.mark.parametrize(
    ("rows", "value"), [(slice(500, 560), -9999), (slice(8), 0), (slice(700, 705), 330)]
)
def test_a_stretch_of_wild_readings(rows, value):
    log = oven()
    log["y"][rows] = value
    found = identify(log, "u", "y")
    assert_is_the_oven(found)
    assert found.left_out == ("1 spike in y",)


def test_the_rest_before_a_fast_step_is_not_wild():
    u = 1.0 * (np.arange(400) >= 20)
    found = identify(logged(u, respond([1.5], [0.3, 1], 2, u)), "u", "y")
    assert (found.system.dc_gain(), found.left_out) == (pytest.approx(1.5, rel=0.02), ())


def test_an_analyzer_that_measures_at_every_tenth_row():
    log = oven()
    found = identify(log | {"y": log["y"][np.arange(2400) // 10 * 10]}, "u", "y")
    assert_is_the_oven(found)
    assert found.left_out == ("2160 repeats of y between its updates",)


def test_a_dead_time_of_too_many_samples_is_refused():
    with pytest.raises(SizeLimitError, match="choose a longer dt"):
        identify(oven(), "u", "y", dt=0.005)


def test_a_coarse_sensor_is_not_taken_for_a_stuck_one():
    log = oven(noise=0.0)
    found = identify(log | {"y": log["y"].round(1)}, "u", "y")
    assert_is_the_oven(found)
    assert not found.left_out


def test_uneven_times():
    u = np.repeat(steps(), 10)
    y = respond([1.5], [300, 1], 120, u)
    rows = np.union1d(np.random.default_rng(0).integers(0, 24000, 2400), range(0, 24000, 800))
    log = logged(u[rows], y[rows]) | {"time": rows / 10}
    assert_is_the_oven(identify(log, "u", "y"))


def test_a_clock_that_is_coarser_than_the_log():
    log = oven()
    found = identify(log | {"time": log["time"] // 4 * 4}, "u", "y")
    assert_is_the_oven(found)
    assert found.system.dt == 1


def test_an_input_that_is_logged_only_when_it_changes():
    log = oven()
    log["u"][np.arange(2400) % 80 > 0] = np.nan
    assert_is_the_oven(identify(log, "u", "y"))


def test_a_pause_of_days_begins_a_new_test():
    log = oven()
    log["time"][1200:] += 3e5
    log["y"][1200:] += 4
    assert_is_the_oven(identify(log, "u", "y"))


def test_a_test_file_for_each_input():
    step, still = 1.0 * (np.arange(400) >= 30), np.zeros(400)
    first = logged(step, respond([1.5], [30, 1], 12, step)) | {"load": still + 2}
    second = logged(still, 7 + respond([-0.8], [50, 1], 4, step), seed=1) | {"load": step}
    found = identify([first, second], ["u", "load"], "y")
    np.testing.assert_allclose(found.system.dc_gain(), [[1.5, -0.8]], rtol=0.02)
    assert found.delay == pytest.approx({"u": 12, "load": 4}, abs=2)


def under_feedback(denominator, gain, delay, proportional, load, seed=0):
    """Return the log of a loop with a PI controller, steps in its reference, and a load."""
    rng = np.random.default_rng(seed)
    A, B, C, _, _ = scipy.signal.cont2discrete(scipy.signal.tf2ss([gain], denominator), 1.0)
    reference, noise = steps(3000, 150, seed), rng.normal(0, 0.02, 3000)
    loads = load * scipy.signal.lfilter([0.1], [1, -0.995], rng.normal(size=3000))
    x, total, u, y = np.zeros(len(A)), 0.0, np.zeros(3000), np.zeros(3000)
    for k in range(3000):
        y[k] = C[0] @ x + noise[k]
        total += (reference[k] - y[k]) / 150
        u[k] = proportional * (reference[k] - y[k] + total)
        x = A @ x + B[:, 0] * (u[k - delay] * (k >= delay) + loads[k])
    return logged(u, y, 0.0)


@pytest.mark.parametrize("load", [0.0, 0.05])
@pytest.mark.parametrize(
    ("denominator", "gain", "delay", "proportional", "form"),
    [
        ([1, 0], 0.02, 6, 2.0, "integrating"),
        ([8, 1, 0], 0.02, 3, 1.5, "integrating"),
        ([-40, 1], -2.0, 4, 1.5, "unstable"),
        (np.polymul([-60, 1], [5, 1]), -2.0, 2, 1.5, "unstable"),
        ([40, 1], 2.0, 6, 1.0, "first-order"),
    ],
)
def test_a_plant_under_feedback(denominator, gain, delay, proportional, form, load):
    found = identify(under_feedback(denominator, gain, delay, proportional, load), "u", "y")
    channel = found.channels["y"]["u"]
    assert found.form == form
    assert channel.gain == pytest.approx(gain, rel=0.05)
    assert channel.delay == pytest.approx(delay, abs=1)
    assert channel.denominator == pytest.approx(denominator, rel=0.15)
    if form == "integrating":
        assert found.system.u0 == pytest.approx(40, abs=0.06)  # the input that balances it
    assert found.fit_percent["y"] > 65  # the load, which no model foresees, takes up to 30 %


def test_a_poor_test_warns():
    u = steps(400, 7)
    with pytest.warns(OptctlWarning) as caught:
        identify(logged(u, respond([1.5], [30, 1], 12, u), noise=0.5), "u", "y")
    assert any("too poor to fix the gain from u to y" in str(one.message) for one in caught)


def test_the_residuals_are_drawn_above_the_inputs():
    residual, moves = identify(oven(), "u", "y").plot_residuals()
    assert np.nanstd(residual.lines[0].get_ydata()) == pytest.approx(0.02, rel=0.1)
    np.testing.assert_array_equal(moves.lines[0].get_ydata(), oven()["u"])


def test_seeded_plants_with_every_fault(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from identification import campaign

    gains, delays, covered = campaign(range(300, 318))
    assert min(gains, delays) >= 17 / 18 and covered >= 15 / 18


def test_an_integrator_under_a_wandering_load_is_not_taken_for_a_slow_pole(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from identification import level_campaign

    found, missed_silently = level_campaign(range(100, 108))
    assert found >= 7 / 8 and not missed_silently


@pytest.mark.parametrize("outputs", [["wall"], ["wall", "milk"]])
def test_the_noise_does_not_swallow_the_slow_tail_of_a_pasteurizer(outputs):
    """An equal-percentage valve heats a wall quickly, and then the milk warms both slowly."""

    def equations(valve):
        steam = 0.04 * 3 ** ((valve - 50) / 50)
        return np.array([[-steam - 0.1, 0.1], [0.04, -0.0528]]), np.array([140 * steam, 0.1536])

    def rest(valve):
        return -np.linalg.solve(*equations(valve))

    rng, states = np.random.default_rng(1), [rest(50)] * 13
    valve = np.repeat(rng.uniform(35, 65, 30), 100)
    for held in valve[::100]:
        step, end = scipy.linalg.expm(equations(held)[0]), rest(held)
        for _ in range(100):
            states.append(end + step @ (states[-1] - end))
    wall, milk = (np.array(states) + rng.normal(0, [0.2, 0.1], (len(states), 2))).T
    log = {"time": np.arange(3000.0), "valve": valve, "wall": wall[12:-1], "milk": milk[:3000]}
    found = identify(log, "valve", outputs)
    assert found.system.dc_gain()[0, 0] == pytest.approx(rest(50.5)[0] - rest(49.5)[0], rel=0.04)
    assert found.fit_percent["wall"] > 90


def test_seeded_lags_behind_a_curved_valve(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from identification import curved_campaign

    assert curved_campaign(range(1, 8)) == 1


@pytest.mark.parametrize("is_load", [False, True])
def test_the_noise_filter_agrees_with_the_covariance_matrix(is_load):
    """The errors' squared length after the filter is `v' inv(covariance) v`, but for its scale."""
    rng, pole = np.random.default_rng(0), np.exp(-1 / 5)
    is_read, v = rng.random(30) > 0.2, rng.normal(size=30)
    pulse = pole ** np.arange(400) * (np.arange(400) if is_load else 1)
    covariance = scipy.linalg.toeplitz(0.3 * np.correlate(pulse, pulse, "full")[399:429])
    covariance = (covariance + np.eye(30))[np.ix_(is_read, is_read)]
    scale = np.linalg.det(covariance) ** (1 / is_read.sum())
    white = Noise(5.0, 0.3, is_load).filter(is_read, np.arange(30) == 0)(v)
    expected = scale * v[is_read] @ np.linalg.solve(covariance, v[is_read])
    assert white @ white == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_drift_and_a_gap_add_no_second_lag(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-5, 5, 25), 80)
    y = respond([1.5], [30, 1], 12, np.append(0, u))[1:] + 0.002 * np.arange(2000)
    log = logged(u, y + rng.normal(0, 0.1, 2000), noise=0)
    found = identify({name: np.delete(v, np.s_[900:960]) for name, v in log.items()}, "u", "y")
    assert found.form == "first-order"
    assert found.channels["y"]["u"].delay_interval == pytest.approx((12, 12), abs=0.5)
