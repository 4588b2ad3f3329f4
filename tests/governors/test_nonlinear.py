"""Prediction by simulation, from the sensors alone, over each plant's whole range."""

from functools import cache
from pathlib import Path

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optctl
from optctl import (
    PID,
    Equations,
    InputError,
    LinearSystem,
    NonlinearPlant,
    OptctlWarning,
    Profile,
    ScalarGovernor,
    Series,
    UnstableError,
    maximal_admissible_set,
    read_design,
    simulate,
)
from optctl.governors import NonlinearPrediction
from optctl.studies import compare
from tests.export.compiled import Compiled, needs_gcc

FOLDER = Path(__file__).parents[2] / "examples" / "nonlinear"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))


@cache
def designed(name, kind=None):
    design = read_design(FOLDER / f"{name}.toml")
    return design, design.build(kind)


def run(name, profile=None, kind=None, plant=None, **options):
    design, controller = designed(name, kind)
    return simulate(
        plant or design.plant,
        controller,
        profile or next(iter(design.profiles.values())),
        **{"initial": design.model.x0, "delay": np.mean(design.uncertainty.delay or 0), **options},
        sensors=design.sensors,
        limits=design.limits,
    )


def random_steps(name, seed):
    design, random = designed(name)[0], np.random.default_rng(seed)
    duration = next(iter(design.profiles.values())).duration / 2
    times = np.cumsum([0, *duration * np.exp(random.uniform(-5, -1, 12))])
    levels = {key: random.uniform(*ends, 13) for key, ends in design.demands.ranges.items()}
    return Profile.steps(times, levels, duration=times[-1] + duration / 5)


def worst(result):
    return min(kept.worst_margin for kept in result.margins().values())


@pytest.mark.parametrize("name", NAMES)
def test_the_limits_hold_under_the_files_profile_and_random_ones(name):
    for profile in (None, random_steps(name, 0), random_steps(name, 1)):
        result = run(name, profile)
        assert worst(result) >= 0 and not result.stopped and set(result.status) == {"ok"}
    assert "state" not in designed(name)[0].sensors
    assert worst(compare(FOLDER / f"{name}.toml", kinds=["none"]).results["none"]) < -0.01


@pytest.mark.parametrize("kind", ["scalar", "cascade", "vector", "command"])
def test_each_rule_keeps_the_limits_and_reaches_an_admissible_request(kind):
    result = run("compressor", kind=kind, duration=60)
    assert 0 <= worst(result) < 1e-3
    assert (result["drive"][-1], result["valve"][-1]) == pytest.approx((0.7, 0.9))


def test_the_battery_charges_along_its_limits():
    result = run("battery")
    assert result.time[np.argmax(result["soc"] >= 0.8)] <= 1140
    assert result["T"].max() > 44.98 and result["V"].max() > 4.199


@pytest.mark.parametrize("corner", [0, 1])
def test_learning_keeps_a_wrong_and_noisy_reactor_near_its_limit(corner):
    design = designed("reactor")[0]
    k0, cooling = design.uncertainty.parameters.values()
    plant = design.plant.with_parameters(k0=k0[corner], cooling=cooling[1 - corner])
    start = plant.trim(T=350, Tf=350)
    result = run("reactor", plant=plant, initial=start, noise=design.uncertainty.noise)
    assert 384.8 < result["T"].max() < 385.3


def test_a_step_takes_few_simulations():
    result, governor = run("compressor"), designed("compressor", None)[1].stages[1]
    assert 1 < governor.rows.simulations / len(result.time) < 4


def test_on_a_linear_plant_it_moves_as_the_set_does():
    loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
    limits = ["abs(x1) <= 1", "abs(x2) <= 0.1"]
    by_set, by_simulation = (
        simulate(loop, ScalarGovernor(prediction), 0.8, duration=15, sensors="state")["u1"]
        for prediction in (maximal_admissible_set(loop, limits), NonlinearPrediction(loop, limits))
    )
    assert_allclose(by_simulation, by_set, atol=2e-3)


def plant_of(rates, valid=None, **options):
    def equations(s, _):
        return Equations(rates(s), valid=valid(s) if valid else {})

    states = list(rates(type("Zeros", (), {"__getattr__": lambda *_: 1.0})()))
    return NonlinearPlant(equations, states=states, **{"inputs": ["u"], **options})


def test_a_limit_on_an_accumulating_state_holds_through_a_gap_in_the_measurements():
    plant = plant_of(lambda s: {"i": s.u - s.i, "q": 0.1 * s.i}, accumulating=["q"])
    governor = optctl.NonlinearGovernor(plant, ["q <= 1", "abs(u) <= 2"], dt=0.5, horizon=20)
    q = simulate(plant, governor, {"u": 1.0}, duration=50, sensors="state", initial=[0, 0])["q"]
    assert 0.99 < q.max() <= 1 and governor.prediction.backup == {"u": 0.0}
    governor.reset()
    assert governor.step(1.0, [0.0, 0.0]) == 1
    assert [governor.step(1.0, [np.nan, 0.0])[0] for _ in range(12)] == [1.0] * 7 + [0.0] * 5


def test_the_backup_follows_a_measured_outflow_at_a_limited_rate():
    plant = plant_of(
        lambda s: {"level": (s.flow - s.out) / (20 + 2 * s.level), "flow": (s.u - s.flow) / 8},
        inputs=["u", "out"],
        disturbances=["out"],
        nominal={"level": 3, "flow": 2, "u": 2, "out": 2},
    )
    limits = ["1 <= level <= 6", "0 <= u <= 5", "abs(rate(u)) <= 0.2"]
    governor = ScalarGovernor(NonlinearPrediction(plant, limits, dt=1.0, demands={"u": (0, 5)}))
    profile = Profile.steps([0, 5, 15, 200], {"u": [2, 5, 5, 0], "out": [2, 2, 1, 1]}, duration=500)
    result = simulate(plant, governor, profile, sensors="state", limits=limits)
    assert worst(result) >= -1e-9 and result["u"].max() > 3.5
    assert result["level"][[199, -1]] == pytest.approx([6, 1], abs=0.02)


def test_a_stiff_plant_takes_few_substeps():
    plant = plant_of(lambda s: {"fast": 1e5 * (s.u - s.fast), "x": s.fast + s.fast**3 - s.x})
    governor = optctl.NonlinearGovernor(plant, "rate(x) <= 1", dt=0.1)
    result = simulate(
        plant, governor, {"u": 1.0}, duration=5, sensors="state", limits="rate(x) <= 1"
    )
    assert -1e-3 < worst(result) < 0.01 and result["u"][-1] == 1
    assert governor.rows.loop.model.most <= 64


LAG = plant_of(lambda s: {"x": s.u + s.w - s.x}, inputs=["u", "w"], disturbances=["w"])


def test_it_backs_away_from_a_disturbance_and_follows_again():
    governor = ScalarGovernor(NonlinearPrediction(LAG, "x <= 1", dt=0.1))
    profile = Profile.steps([0, 10, 20], {"u": [0.9] * 3, "w": [0, 0.6, 0]}, duration=30)
    result = simulate(LAG, governor, profile, sensors="state")
    assert result["x"].max() <= 1 and result["u"][199] == pytest.approx(0.4, abs=0.01)
    assert result["u"][-1] == 0.9


def test_a_start_outside_is_named_and_left():
    with pytest.warns(OptctlWarning, match="operating point breaks x <= -0.2 by 0.2"):
        governor = ScalarGovernor(NonlinearPrediction(LAG, "x <= -0.2", dt=0.1))
    result = simulate(LAG, governor, {"u": 0.0}, duration=15, sensors="state")
    assert result.status[0] == "outside" and result.status[-1] == "ok"
    assert result["u"][-1] == pytest.approx(-0.2, abs=0.01) and result["u"].min() > -1.5


def test_a_reference_with_a_faint_effect_neither_retreats_nor_is_held():
    plant = plant_of(lambda s: {"x": s.u + 0.002 * s.load - s.x}, inputs=["u", "load"])
    demands = {"u": (0, 2), "load": (0, 2)}
    prediction = NonlinearPrediction(plant, "x <= 1", dt=0.1, demands=demands)
    governor = optctl.CascadeGovernor(prediction)
    governor.reset([1.5, 1.0])
    result = simulate(
        plant,
        governor,
        {"u": 1.5, "load": 2.0},
        duration=10,
        sensors="state",
        initial={"u": 1.5, "load": 1.0},
    )
    assert result["load"].min() >= 1 and result["load"][5] == 2
    assert result["x"][-1] == pytest.approx(1, abs=0.01)


def test_an_adjustable_limit_acts_at_once_or_as_fast_as_it_can(tmp_path):
    path = tmp_path / "tank.toml"
    path.write_text("""
    system = { dt = 0.1, inputs = "u", derivatives.x = "u - x", operating_point.u = 0.5 }
    governor = { limits = ["x <= top"] }
    adjustable.top = { value = 1, range = [0.6, 2] }
    [profiles.p]
    time = [0, 10, 20]
    values = { u = [3, 3, 3], top = [1, 2, 0.7] }
    duration = 35
    """)
    for prediction in ("linear", "nonlinear"):
        result = compare(path, kinds=["scalar"], prediction=prediction).results["scalar"]
        assert result["x"][[99, 199, -1]] == pytest.approx([1, 2, 0.7], abs=0.03)
        assert result["u"][100] > 1.9 and (result["x"] <= result["top"])[:200].all()
        is_broken = result["x"] > result["top"] + 1e-9
        assert is_broken[200] and set(result.status[is_broken]) == {"outside"}
        assert result.status[-1] == "ok"


def test_a_prediction_that_fails_is_unsafe_and_says_where():
    plant = plant_of(lambda s: {"x": s.u - s.x, "z": casadi.sqrt(1 - s.x) - s.z}, nominal={"z": 1})
    with pytest.warns(OptctlWarning, match=r"NaN.*on the way to u = 1"):
        NonlinearPrediction(plant, "z <= 5", dt=0.1, demands={"u": (0, 2)})
    governor = ScalarGovernor(NonlinearPrediction(plant, "z <= 5", dt=0.1))
    result = simulate(plant, governor, {"u": 2.0}, duration=20, sensors="state")
    assert not result.stopped and 0.9 < result["x"][-1] < 1
    governor.step(2.0, [1.5, 1.0])
    assert governor.status == "outside" and "give NaN or leave their valid" in governor.info.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"epsilon": 2}, "below 1"),
        ({"demands": (0, 1)}, "demands is .* names"),
        ({"spans": 1.0}, "spans is .* names"),
        ({"backup": 0.5}, "backup is .* names"),
        ({"adjustable": ["top"]}, "adjustable is .* names"),
        ({"adjustable": {"x": 1.0}}, "has a signal 'x' too"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(InputError, match=words):
        NonlinearPrediction(LAG, "x <= 1", dt=0.1, **options)


def test_an_adjustable_number_moves_its_limit():
    governor = optctl.ScalarGovernor(
        NonlinearPrediction(LAG, "u <= top", dt=0.1, adjustable={"top": 1.0})
    )
    assert governor.ports.disturbances == ("w", "top")
    for top in (0.5, 0.8):
        assert_allclose(governor.step(2.0, governor.prediction.measurement, [0.0, top]), top)


def test_bad_designs_say_where():
    folding = plant_of(lambda s: {"x": s.y, "y": s.u - s.x - (1 - s.x) * s.y})
    with pytest.raises(UnstableError, match=r"unstable at the rest u = 1\.\d+, which keeps"):
        NonlinearPrediction(folding, "x <= 3", dt=0.1, demands={"u": (0, 2.1)})
    with pytest.raises(InputError, match=r"operating point \(u = 0, w = 0\).*NaN"):
        NonlinearPrediction(LAG, "log(x - 1) <= 1", dt=0.1)
    with pytest.raises(InputError, match="goes with no PlanningGovernor"):
        optctl.PlanningGovernor(NonlinearPrediction(LAG, "x <= 1", dt=0.1))
    with pytest.raises(InputError, match="runs every 0.2 s"):
        NonlinearPrediction(LAG, "x <= 1", controller=PID(1, dt=0.2, loops={"x": "u"}), dt=0.1)


def test_the_linear_prediction_says_when_it_has_failed():
    with pytest.warns(OptctlWarning, match="changes much"):
        notes = compare(FOLDER / "compressor.toml", kinds=["cascade"], prediction="linear").notes()
    assert any("surge" in note and "--prediction nonlinear" in note for note in notes)


@pytest.mark.parametrize("name", ["reactor", "fermenter"])
def test_the_whole_controller_is_saved(tmp_path, name):
    original = designed(name)[1]
    loaded = optctl.load(optctl.save(original, tmp_path / "c.json"))
    assert isinstance(loaded, Series)
    y = [designed(name)[0].model.operating_point[n] for n in original.ports.measurements]
    original.reset()
    for r in (1e3, 1e3, 0.0):
        assert_array_equal(loaded.step(r, y), original.step(r, y))


@needs_gcc
@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("name", ["reactor", "battery", "compressor"])
def test_the_c_follows_python_and_keeps_the_limits(tmp_path, name, precision):
    design, controller = designed(name)
    c, ports = Compiled(controller, tmp_path, precision=precision), controller.ports
    u, point = np.zeros(len(ports.outputs), c.real), design.model.operating_point

    class InC(optctl.Controller):
        def _reset(self, initial):
            u[:] = initial
            y, d = ([point[n] for n in names] for names in (ports.measurements, ports.disturbances))
            c("loop_reset", c.state, y, d, u)

        def _step(self, reference, measurement, disturbance):
            assert c("loop_step", c.state, reference, measurement, disturbance, u) < 2
            return u.astype(float)

    profile, expected = next(iter(design.profiles.values())), run(name)
    options = {"initial": design.model.x0, "sensors": design.sensors, "limits": design.limits}
    result = simulate(design.plant, InC(ports, controller.dt), profile, **options)
    for limit in design.limits:
        slack = limit.slack(result.traces)
        assert slack.min() >= -1e-3 * np.ptp(slack) * (precision == "float")
    for output in ports.outputs:
        error = np.abs(result[output] - expected[output]).mean() / np.ptp(expected[output])
        assert error < (1e-9 if precision == "double" else 0.01)
