import csv

import numpy as np
import pytest

import optctl
from optctl import Controller, InputError, LinearSystem, Ports, Profile, Series, simulate

PLANT = LinearSystem(
    0.8, [[0.2, 0.1]], 2, [[0.5, 0]], dt=0.1, inputs=["u [V]", "d"], outputs="y [m]",
    disturbances="d", x0=1, u0=[3, 0],
)  # fmt: skip


class Spy(Controller):
    """Passes its reference on, and remembers what it was given."""

    def __init__(self, dt=0.1, measurements=("y",), preview=0):
        super().__init__(Ports(("y_ref",), measurements, ("u",), ("d",)), dt, preview=preview)

    def _reset(self, initial):
        self.initial, self.seen = initial, []

    def _step(self, reference, measurement, disturbance):
        self.seen.append((reference.copy(), measurement.copy(), disturbance.copy()))
        return reference.ravel()[:1].copy()


def test_rows_hold_the_new_inputs_and_sensors_the_old():
    spy = Spy()
    result = simulate(PLANT, spy, {"y": [4.0, 5.0], "d": 1.0})
    assert spy.initial.tolist() == [3]
    assert result["u"].tolist() == [4, 5]
    assert result["y"] == pytest.approx([3.5 + 0.5, 3.5 + 0.6 + 1.0])
    assert [seen[1][0] for seen in spy.seen] == pytest.approx([3.5, 3.5 + 0.6 + 0.5])
    assert (result["y_ref"].tolist(), result.units["y_ref"]) == ([4, 5], "m")


def test_a_slow_controller_is_held_and_a_delay_shifts_it():
    result = simulate(PLANT, Spy(dt=0.2), np.arange(6.0), delay=0.1)
    assert result["u"].tolist() == [3, 0, 0, 2, 2, 4]


def test_a_preview_is_the_future_padded_with_its_end():
    spy = Spy(preview=3)
    simulate(PLANT, spy, np.arange(3.0))
    assert [seen[0].ravel().tolist() for seen in spy.seen] == [[0, 1, 2], [1, 2, 2], [2, 2, 2]]
    simulate(PLANT, spy, np.arange(3.0), preview=False)
    assert spy.seen[1][0].ravel().tolist() == [1, 1, 1]


def test_the_true_state_is_given_only_on_request():
    with pytest.raises(InputError, match="sensors='state'"):
        simulate(PLANT, Spy(measurements=("x1",)), 3.0, duration=1)
    assert (
        simulate(PLANT, Spy(measurements=("x1",)), 3.0, duration=1, sensors="state")["x1"][-1] == 1
    )


def test_noise_has_its_size_and_its_seed():
    def readings(seed):
        spy = Spy()
        options = {"noise": {"y": 0.3}, "relative_noise": {"y": 0.4 / 3.5}, "seed": seed}
        result = simulate(PLANT, spy, 3.0, duration=300, **options)
        assert (result["y"] == 3.5).all()
        return np.ravel([seen[1] for seen in spy.seen])

    assert readings(1).std() == pytest.approx(0.5, rel=0.05)
    assert (readings(1) == readings(1)).all() and (readings(1) != readings(2)).all()


def test_any_object_with_reset_and_step_is_a_controller():
    class Plain:
        def reset(self, initial=None):
            self.u = initial

        def step(self, reference, measurement, disturbance=None):
            self.u = self.u + 0.2 * (reference - measurement)
            return self.u

    assert simulate(PLANT, Plain(), 5.0, duration=30)["y"][-1] == pytest.approx(5)


def test_a_nan_from_a_controller_raises_and_divergence_stops():
    spy = Spy()
    spy._step = lambda *_: np.array([np.nan])
    with pytest.raises(InputError, match="controller's output.* is NaN"):
        simulate(PLANT, spy, 1.0, duration=1)
    assert "diverges" in simulate(LinearSystem(10, 1, dt=1), None, 1.0, duration=500).stopped.cause


@pytest.mark.parametrize(
    ("profile", "options", "words"),
    [
        ({"y": 1, "dd": 1}, {"duration": 1}, "did you mean 'd'"),
        ([1.0, np.nan], {}, "is NaN"),
        (1.0, {}, "need a duration"),
        (np.ones((4, 2)), {}, "needs 1 column"),
        (1.0, {"duration": 1e9}, "limit is 5,000,000"),
        (1.0, {"duration": 1, "limits": ["z <= 1"]}, "unknown signal 'z'"),
        (1.0, {"duration": 1, "delay": 0.03}, "not a multiple"),
    ],
)
def test_bad_requests_name_their_cause(profile, options, words):
    with pytest.raises(InputError, match=words):
        simulate(PLANT, Spy(), profile, **options)


def test_metrics_csv_and_plot(tmp_path):
    result = simulate(PLANT, None, {"u": [3.0, 5.0, 4.0, 3.0]}, limits=["u <= 4", "rate(u) <= 25"])
    kept = result.metrics()["limits"]
    assert kept["u <= 4"] == {"worst_margin": -1, "worst_time": 0.1, "violated_percent": 25}
    assert kept["rate(u) <= 25"]["worst_margin"] == pytest.approx(5)
    header, *rows = csv.reader(result.to_csv(tmp_path / "run.csv").read_text().splitlines())
    assert (header, rows[1][2]) == (["time [s]", "y [m]", "u [V]", "d [-]", "x1 [-]"], "5")
    (panel,) = result.plot("u")
    assert [line.get_ydata()[0] for line in panel.lines] == [3, 4]


@pytest.mark.parametrize("name", ["us06", "udds", "hwfet", "wltc"])
def test_drive_cycles_are_the_public_tables(name, shared_data):
    file = shared_data / "cycles" / f"{name.replace('wltc', 'wltc_3b')}.csv"
    time, speed = np.loadtxt(file, delimiter=",", skiprows=1).T
    cycle = Profile.drive_cycle(name)
    np.testing.assert_allclose([cycle.time, cycle["speed"]], [time, speed], atol=5e-4)


def test_a_step_after_the_end_is_refused():
    with pytest.raises(optctl.InputError, match="ends at 4 s, but its last step is at 5 s"):
        Profile.steps([0, 5], {"u": [0, 1]}, duration=4)


def test_a_step_lands_on_its_sample_despite_rounding():
    steps = Profile.steps([0, 0.3 * 3], {"u": [0, 1]}, duration=1.2)
    assert steps.sample(0.3)["u"].tolist() == [0, 0, 0, 1]
    assert Profile.steps([0, 0.9], {"u": [0, 1]}, duration=1.2).sample(0.3)["u"][-1] == 1


@pytest.mark.parametrize("incremental", [False, True])
def test_a_governor_in_series_keeps_the_inner_controller_s_limit(incremental):
    inner = optctl.PID(0.3, 0.15, dt=0.1, loops={"y": "u"}, operating_point={"y": 3.5, "u": 3})
    admissible = optctl.maximal_admissible_set(
        optctl.close_loop(PLANT, inner), ["2 <= u <= 4.2", "abs(d) <= 1"]
    )
    governor = optctl.ScalarGovernor(admissible, incremental=incremental)
    result = simulate(PLANT, Series(governor, inner), 9.0, duration=20, sensors="state")
    assert result["u"].max() <= 4.2 + 1e-9
    assert result["y"][-1] == pytest.approx(3.5 + 2.5 * 1.2, abs=0.05)
    assert result["y_ref_governed"][-1] == pytest.approx(result["y"][-1])


def test_a_governor_that_reaches_nothing_is_refused():
    admissible = optctl.maximal_admissible_set(LinearSystem(0.5, 1, dt=0.1), "abs(x1) <= 1")
    with pytest.raises(InputError, match="close_loop"):
        Series(optctl.ScalarGovernor(admissible), Spy())
