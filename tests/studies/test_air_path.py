import numpy as np
import pytest
import scipy.integrate

from optctl import InputError, Limit, OptctlWarning, Profile, simulate
from optctl.offline import Case, sweep
from optctl.plants import FuelCell
from optctl.studies import Trials, air_path_controller, compare

GOVERNED = ["load", "cascade", "command"]
OER = "oer >= 1.8"


@pytest.fixture(scope="module")
def runs():
    return {name: compare("fuel-cell", name) for name in ("us06", "steps", "low-load")}


@pytest.mark.parametrize("profile", ["us06", "steps", "low-load"])
@pytest.mark.parametrize("kind", GOVERNED)
def test_every_governor_keeps_oer_and_none_freezes(runs, profile, kind):
    result = runs[profile].results[kind]
    assert result.stopped is None and result["oer"].min() >= 1.795
    assert result["I_st"][-1] == pytest.approx(result["I_st_demand"][-1], rel=0.02)
    assert result["I_st"].max() > 0.75 * result["I_st_demand"].max()


def test_power_errors_and_hydrogen_on_us06(runs):
    metrics = runs["us06"].metrics()
    for kind, most in {"cascade": 1.5, "command": 2.0, "load": 5.5}.items():
        assert metrics[kind]["tracking_error_percent"] <= most
    assert metrics["none"]["limits"][OER]["worst_margin"] < -0.4
    assert metrics["none"]["figures"]["hydrogen used [g]"] == pytest.approx(136.67, rel=2e-3)
    demand = runs["us06"].profile["I_st"]
    assert (demand.min(), demand.max()) == pytest.approx((28, 232), abs=1)


def test_without_a_governor_low_load_starves_and_the_others_go_on(runs):
    assert "run out of oxygen" in runs["low-load"].metrics()["none"]["stopped"]["cause"]
    assert any(note.startswith("none stopped at 10.2") for note in runs["low-load"].notes())


def test_planning_beats_the_cascade_by_a_fifth_and_the_others_keep_the_limit(runs):
    metrics = compare(
        "fuel-cell", "low-load", kinds=["planning", "vector", "extended", "mpc"]
    ).metrics()
    cascade = runs["low-load"].metrics()["cascade"]["tracking_error_percent"]
    assert metrics["planning"]["tracking_error_percent"] < 0.8 * cascade
    for run in metrics.values():
        assert "stopped" not in run and run["limits"][OER]["worst_margin"] >= -0.005


def test_the_controller_runs_in_someone_else_s_simulator():
    plant, controller = FuelCell(), air_path_controller()
    x = plant.trim(I_st=100, oer=2, p_sm=1.42).x
    controller.reset(100)
    u, lowest = [90, 0.5, 100], np.inf
    for k in range(100):
        sensors = plant.evaluate(x, u)[1][:3]
        u = controller.step(100 if k < 5 else 180, list(sensors))
        lowest = min(lowest, plant.evaluate(x, u)[1][plant.outputs.index("oer")])
        x = scipy.integrate.solve_ivp(
            lambda _, x, u=u: plant.evaluate(x, u)[0], (0, 0.02), x, rtol=1e-5
        ).y[:, -1]
    assert 1.795 <= lowest < 1.81 and u[2] == 180


def test_simulate_starts_at_the_rest_of_the_first_demand():
    result = simulate(FuelCell(), air_path_controller(), 60.0, duration=1)
    assert np.ptp(result["v_cm"]) < 1e-6 and result["oer"] == pytest.approx(2)


@pytest.mark.parametrize("kind", ["cascade", "command"])
def test_added_limits_hold_and_the_current_still_arrives(kind):
    limits = ["p_sm <= 2.2", "v_cm <= 185"]
    comparison = compare("fuel-cell", "steps", kinds=[kind], limits=limits)
    result = comparison.results[kind]
    assert result["oer"].min() >= 0.985 * 1.8 and result["I_st"].max() >= 297
    assert result["p_sm"].max() <= 1.015 * 2.2 and result["v_cm"].max() <= 1.015 * 185
    assert "p_sm <= 2.2" in result.held_back


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("I_st <= 250", 1e-6),
        ("p_sm <= 2.2", 0.025),
        ("P_net <= 40", 0.6),
        ("oer >= 1.5 + 0.0015 * I_st", 0.015),
        ("p_sm <= 0.9 + 0.02 * W_cp", 0.025),
        ("v_cm * W_cp <= 11000", 150),
        ("abs(rate(I_st)) <= 100", 1e-6),
    ],
)
def test_any_kind_of_limit_is_designed_for(text, allowed):
    runs = compare("fuel-cell", "steps", kinds=["none", "cascade"], limits=[text]).metrics()
    assert runs["none"]["limits"][text]["worst_margin"] < -5 * allowed
    assert runs["cascade"]["limits"][text]["worst_margin"] >= -allowed
    assert runs["cascade"]["figures"]["current error [%]"] < 25


def test_a_start_outside_a_limit_settles_at_the_nearest_admissible_value():
    for result in compare(
        "fuel-cell", "steps", kinds=GOVERNED, limits=["I_st <= 90"]
    ).results.values():
        assert result["I_st"][-1] == pytest.approx(90, abs=0.1)


def test_the_robust_cascade_holds_when_the_demand_returns_while_the_air_still_falls():
    trials = Trials("fuel-cell", noise=True, delay=0.01)
    steps = {"time": [0, 2, 2.3], "values": {"I_st": [300, 30, 300]}, "duration": 4, "return": 0}
    figures = trials(Case(0, {"kind": "robust", "random steps": steps}))
    assert figures[OER] > 0
    assert "stopped" not in figures


def test_the_robust_cascade_holds_on_wrong_noisy_plants_where_the_plain_one_does_not():
    trials = Trials("fuel-cell", noise=True, delay=0.01, duration=30)
    grid = {"kind": ["cascade", "robust"], "profile": ["steps", "us06"]}
    result = sweep(trials, grid=grid, vary=trials.spread(0.1), samples=5, seed=90_000, jobs=1)
    assert result.where({"kind": "robust"})[OER].min() >= 0
    assert result.where({"kind": "cascade"})[OER].min() < -0.05


@pytest.mark.parametrize("fault", [-0.5, 0.5, np.nan], ids=["spike down", "spike up", "gap"])
def test_a_sensor_fault_during_a_climb_neither_starves_nor_freezes(fault):
    controller = air_path_controller(robust=True)
    step, count = controller.step, iter(range(10**6))
    faulty = range(60, 70) if np.isnan(fault) else [60]

    def stepped(reference, measurement, disturbance):
        error = [0, fault, 0] if next(count) in faulty else 0
        return step(reference, measurement + error, disturbance)

    controller.step = stepped
    result = simulate(FuelCell(), controller, np.repeat([100.0, 220.0], [50, 150]))
    assert result["oer"].min() >= 1.8 and result["I_st"][-1] == 220


@pytest.mark.parametrize("kind", ["load", "cascade"])
@pytest.mark.parametrize("reading", [0.0, 1e9, -1e9])
def test_wild_readings_never_raise_the_current_past_its_demand(kind, reading):
    controller = air_path_controller(kind)
    controller.reset(100)
    controller.step(100, [27.4, 1.42, 5130])
    for _ in range(20):
        assert 0 <= controller.step(100, [reading] * 3)[2] <= 100


def test_a_profile_past_the_stack_s_range_is_clipped_with_a_warning():
    idle = Profile.steps([0, 1], {"current": [0, 50]}, duration=2)
    with pytest.warns(OptctlWarning, match="clipped to the 10 to 300 A"):
        assert compare("fuel-cell", idle, kinds=["cascade"]).results["cascade"].stopped is None


def test_a_limit_of_one_s_own_replaces_the_usual_one():
    controller = air_path_controller(limits=[Limit("oer >= 1.6")])
    result = simulate(FuelCell(), controller, np.repeat([100.0, 220.0], [5, 50]))
    assert result["oer"].min() == pytest.approx(1.6, abs=0.01)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="did you mean 'cascade'"):
        air_path_controller("cascde")
    with pytest.raises(InputError, match="reset takes only that"):
        air_path_controller().reset([180, 0.45, 190])
    with pytest.raises(InputError, match="none below 0"):
        air_path_controller().step(-5, [50, 2, 8000])


@pytest.mark.parametrize("prediction", ["linear", "nonlinear"])
def test_no_governor_locks_on_a_limit_that_the_current_hardly_touches(prediction):
    limits = {"p_sm <= 1.9": 1.9, "W_cp <= 60": 60}
    kinds = ["cascade", "command"]
    runs = compare("fuel-cell", "low-load", kinds=kinds, limits=limits, prediction=prediction)
    for run in runs.results.values():
        for name, size in {**limits, "oer >= 1.8": 1.8}.items():
            assert run.margins()[name].worst_margin > -0.02 * size * (prediction == "linear")
        assert run["I_st"][-1] > 210


def test_the_nonlinear_prediction_backs_out_of_a_rest_that_would_surge():
    options = {"kinds": ["command"], "limits": ["P_net <= 45"], "prediction": "nonlinear"}
    run = compare("fuel-cell", "steps", **options).results["command"]
    assert not run.stopped and 44.9 < run["P_net"].max() <= 45 and run["oer"].min() >= 1.8
